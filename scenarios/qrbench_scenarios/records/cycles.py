"""Linear models of trends and cycles. Each function gets the training rows, and gives a model's tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, expm

Tables = dict[str, dict[str, Any]]
_YEAR = 365.25  # days


def _rotation(period: float) -> np.ndarray:
    cosine, sine = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return np.array([[cosine, sine], [-sine, cosine]])


def _autoregression(series: np.ndarray) -> np.ndarray:
    """The companion matrix of an AR(2), by Yule and Walker's equations, whose solution is always stable."""
    centred = series - series.mean()
    c = [centred[lag:] @ centred[: len(centred) - lag] for lag in range(3)]
    return np.array([np.linalg.solve([[c[0], c[1]], [c[1], c[0]]], c[1:]), [1.0, 0.0]])


def trend_and_season(training: pd.DataFrame) -> Tables:
    """A level, its slope, and the yearly and half-yearly waves, for weekly rows."""
    F = block_diag([[1.0, 1.0], [0.0, 1.0]], _rotation(_YEAR / 7), _rotation(_YEAR / 14))
    return {"model": {"F": F}}


def trend_and_cycle(training: pd.DataFrame) -> Tables:
    """The log of output is a trend whose growth wanders, and an AR(2) fitted about a straight line."""
    output, rows = np.log(training["realgdp"].to_numpy()), np.arange(len(training))
    cycle = output - np.polyval(np.polyfit(rows, output, 1), rows)
    return {"model": {"F": block_diag([[1.0, 1.0], [0.0, 1.0]], _autoregression(cycle))}}


def pendulum(training: pd.DataFrame) -> Tables:
    """Yule's disturbed pendulum, an AR(2)."""
    return {"model": {"F": _autoregression(training["root"].to_numpy())}}


def red_noise(training: pd.DataFrame) -> Tables:
    """An AR(1), whose memory is read from lags 1 to 6: white noise on top of it does not reach those."""
    index = training["soi"].to_numpy()
    c = np.array([index[lag:] @ index[:-lag] for lag in range(1, 7)])
    return {"model": {"F": [[c[1:].sum() / c[:-1].sum()]]}}


def wobble(training: pd.DataFrame) -> Tables:
    """The pole p = x − iy circles its excitation χ: dp/dt = iσ(p − χ), with σ = 2π(1 + i/2q) / 433 days.

    χ is a random walk, and a yearly wave in each direction. The state is x and y of p and of those three.
    """
    turn, quality = np.array([[0.0, 1.0], [-1.0, 0.0]]), 170
    chandler, yearly = 2 * np.pi / 433 * (turn - np.eye(2) / (2 * quality)), 2 * np.pi / _YEAR * turn
    A = block_diag(chandler, np.zeros((2, 2)), yearly, -yearly)
    A[:2, 2:] = np.tile(-chandler, 3)
    return {"model": {"F": expm(A)}}
