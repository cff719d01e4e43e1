"""Models of the tropical Pacific's anomalies. Each function gets the training rows, and gives its tables."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

Tables = dict[str, dict[str, Any]]
_HEAT_KEPT = 11 / 12  # of the thermocline's anomaly, from month to month
_LATITUDES, _LONGITUDES = 9, 16


def _terms(sst: np.ndarray, heat: np.ndarray, month: Any) -> np.ndarray:
    season = 2 * np.pi * month / 12
    return np.array([sst, sst * np.cos(season), sst * np.sin(season), heat, sst**2, sst**3])


def recharge_step(state: np.ndarray, month: float, *, weights: np.ndarray) -> np.ndarray:
    """A warm sea drains the heat below it, and that cools it later. Growth depends on the season."""
    sst, heat = state
    return np.array([weights @ _terms(sst, heat, month), _HEAT_KEPT * heat - sst / 12])


def recharge(training: pd.DataFrame) -> Tables:
    """By regression, with the heat that the temperatures so far imply. The cubic term may only damp."""
    sst, month = training["sst"].to_numpy(), training["month"].to_numpy()
    heat = lfilter([0, -1 / 12], [1, -_HEAT_KEPT], sst)
    bounds = [-np.inf, -np.inf, -np.inf, 0, -np.inf, -np.inf], [*[np.inf] * 5, 0]
    weights = lsq_linear(_terms(sst[:-1], heat[:-1], month[1:]).T, sst[1:], bounds, method="bvls").x
    return {
        "model": {"step": partial(recharge_step, weights=weights)},
        "prior": {"mean": [0.0, 0.0], "cov": [sst.var(), heat.var()]},
    }


def damped_field(training: pd.DataFrame) -> Tables:
    """Anomalies fade at one rate. Moorings see 5 × 5 of the points; the others are reference states."""
    field = training.to_numpy()
    damping = np.sum(field[1:] * field[:-1]) / np.sum(field[:-1] ** 2)
    moorings = np.arange(_LATITUDES * _LONGITUDES).reshape(_LATITUDES, _LONGITUDES)[::2, 1::3].ravel()
    return {
        "model": {"F": damping, "size": field.shape[1]},
        "observations": {"variables": moorings, "columns": list(training.columns[moorings])},
        "prior": {"mean": 0.0, "cov": {"variance": field.var(), "length": 4}},
        "filter": {"positions": np.argwhere(np.ones((_LATITUDES, _LONGITUDES)))},
        "reference": {name: point for point, name in enumerate(training.columns) if point not in moorings},
    }
