"""Models of water in a catchment and in the soil, in millimetres and days.

Their constants are calibrated as hydrologists do: a run without a filter is fitted to the training rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

Tables = dict[str, dict[str, Any]]
Step = Callable[..., np.ndarray]

_FLOW = 2976.41e6 / 1000 / 86400  # m³/s from 1 mm a day on the Fulda's 2,976 km²
_LATITUDE = np.radians(50.8)
_MELT = 3.0  # mm for each degree and day
_LATENT_HEAT = 2.45  # MJ/kg
_WARM_UP = 90  # days that the calibration does not count

_LAYERS = np.array([[175.0], [150.0], [150.0]])  # mm of soil around each sensor
_ROOTS = np.array([[0.5], [0.3], [0.2]])  # each layer's share of the evaporation
_POROSITY, _WILTING, _UNSTRESSED = 0.5, 0.15, 0.35


def _free_run(step: Step, start: np.ndarray, drivers: pd.DataFrame, constants: np.ndarray) -> np.ndarray:
    """(row, variable, member), for a column of constants a member."""
    states = [np.tile(start[:, None], constants.shape[1])]
    for row in drivers.to_dict("records")[1:]:
        states.append(step(states[-1], **row, constants=constants))
    return np.array(states)


def _calibrated(misfits: Callable[[np.ndarray], np.ndarray], ranges: list[tuple[float, float]]) -> np.ndarray:
    """Least squares from the middle of the ranges, rounded so that every machine finds the same."""
    low, high = np.transpose(ranges)[..., None]
    nudges = np.c_[np.zeros(len(ranges)), 1e-5 * np.eye(len(ranges))]

    def slopes(shares: np.ndarray) -> np.ndarray:
        found = misfits(low + (high - low) * (shares[:, None] + nudges))
        return (found[:, 1:] - found[:, :1]) / 1e-5

    def misfit(shares: np.ndarray) -> np.ndarray:
        return misfits(low + (high - low) * shares[:, None])[:, 0]

    shares = least_squares(misfit, np.full(len(ranges), 0.5), slopes, (0, 1), ftol=1e-4, max_nfev=30).x
    return low + (high - low) * shares.round(3)[:, None]


def _oudin(air: float, day: float) -> float:
    """Potential evaporation from the air's temperature and the sunshine above the atmosphere."""
    season = 2 * np.pi * day / 365
    sun = 0.409 * np.sin(season - 1.39)
    sunset = np.arccos(-np.tan(_LATITUDE) * np.tan(sun))
    height = sunset * np.sin(_LATITUDE) * np.sin(sun) + np.cos(_LATITUDE) * np.cos(sun) * np.sin(sunset)
    return float(37.6 * (1 + 0.033 * np.cos(season)) * height / _LATENT_HEAT * max(air + 5, 0) / 100)


def hymod_step(state: np.ndarray, rain: Any, air: float, day: float, *, constants: np.ndarray) -> np.ndarray:
    """Snow, a soil of many depths, and what spills from it through a slow store and three quick ones."""
    snow, soil, slow, *quick = state
    deepest, shape, quick_share, slow_rate, quick_rate = constants
    melt = np.minimum(snow + rain, _MELT * air + rain) if air > 0 else 0 * snow
    capacity = deepest / (1 + shape)
    empty = np.maximum(1 - soil / capacity, 0) ** (1 / (1 + shape))
    filled = capacity * (1 - np.maximum(empty - melt / deepest, 0) ** (1 + shape))
    spilt = melt - (filled - soil)
    # What leaves a store today is taken from it tomorrow, so that today's outflow shows in the state.
    stores = [
        snow + rain - melt,
        filled * (1 - _oudin(air, day) / capacity),
        (1 - slow_rate) * slow + (1 - quick_share) * spilt,
    ]
    inflow = quick_share * spilt
    for store in quick:
        stores.append((1 - quick_rate) * store + inflow)
        inflow = quick_rate * stores[-1]
    return np.array(stores)


def log_discharge(state: np.ndarray, *, constants: np.ndarray) -> np.ndarray:
    return np.log(_FLOW * (constants[3] * state[2] + constants[4] * state[5]))[None]


def hymod(training: pd.DataFrame) -> Tables:
    observed, drivers = np.log(training["discharge"].to_numpy()), training[["rain", "air", "day"]]
    start = np.array([0.0, 100.0, 30.0, 1.0, 1.0, 1.0])

    def misfits(constants: np.ndarray) -> np.ndarray:
        states = _free_run(hymod_step, start, drivers, constants).swapaxes(0, 1)
        return (log_discharge(states, constants=constants)[0] - observed[:, None])[_WARM_UP:]

    constants = _calibrated(misfits, [(100, 700), (0.1, 2), (0.1, 0.9), (0.001, 0.05), (0.2, 0.9)])
    usual = _free_run(hymod_step, start, drivers, constants)[_WARM_UP:, :, 0]
    return {
        "model": {"step": partial(hymod_step, constants=constants)},
        "observations": {"function": partial(log_discharge, constants=constants)},
        "prior": {"mean": usual.mean(axis=0), "cov": usual.var(axis=0)},
    }


def soil_step(water: np.ndarray, rain: float, sun: float, air: float, *, constants: np.ndarray) -> np.ndarray:
    """Three layers. Each drains by gravity at a power of its saturation, and loses water to the roots."""
    conductivity, power, crop, bypass = 10 ** constants[:3], constants[3], constants[4], constants[5]
    slope = 2503 * np.exp(17.27 * air / (air + 237.3)) / (air + 237.3) ** 2
    makkink = 0.65 * slope / (slope + 0.066) * sun * 0.0864 / _LATENT_HEAT
    stress = np.clip((water - _WILTING) / (_UNSTRESSED - _WILTING), 0, 1)
    water = water - crop * makkink * _ROOTS * stress / _LAYERS
    inflow = (1 - 2 * bypass) * rain
    for layer, depth in enumerate(_LAYERS):
        wet = np.minimum(water[layer] + (inflow + bypass * rain * (layer > 0)) / depth, _POROSITY) / _POROSITY
        # A day of d(wet)/dt = −rate × wet^power, solved exactly.
        rate = conductivity[layer] / (depth * _POROSITY)
        drained = wet * (1 + (power - 1) * rate * wet ** (power - 1)) ** (1 / (1 - power))
        water[layer], inflow = drained * _POROSITY, (wet - drained) * _POROSITY * depth
    return water


def soil(training: pd.DataFrame) -> Tables:
    observed, drivers = training.filter(like="cm").to_numpy(), training[["rain", "sun", "air"]]

    def misfits(constants: np.ndarray) -> np.ndarray:
        states = _free_run(soil_step, observed[0], drivers, constants)
        return (states - observed[..., None]).reshape(-1, constants.shape[1])

    constants = _calibrated(misfits, [*[(0, 6)] * 3, (5, 25), (0.2, 2), (0, 1 / 3)])
    return {
        "model": {"step": partial(soil_step, constants=constants)},
        "prior": {"mean": observed.mean(axis=0), "cov": observed.var(axis=0)},
    }
