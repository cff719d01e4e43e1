"""Forecasts that need no model: a filter that loses to them is not worth running."""

from collections.abc import Callable

import numpy as np

from qrbench.errors import NotApplicableError
from qrbench.estimation.held_out import Forecasts, Split
from qrbench.estimation.predictive import Predictive
from qrbench.numerics.compiled import Matrix, Vector

_HARMONICS = 2
_MOST_CORRELATED = 300  # sensors; more are taken to be independent


def persistence(split: Split) -> Forecasts:
    """Each sensor's last value. Its variance is that of such forecasts of the training rows."""
    values = _values(split)
    rows = np.arange(len(values))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(values), -1, rows))

    def errors(ahead: int) -> Matrix:
        source = np.where(rows >= ahead, np.roll(latest, ahead, axis=0), -1)
        return np.where(source >= 0, values - np.take_along_axis(values, source, axis=0), np.nan)

    return _forecasts(split, errors)


def climatology(split: Split) -> Forecasts:
    """Each sensor's mean and variance in the training rows, about its yearly cycle if it has one."""
    values = _values(split)
    departures = values - seasonal_mean(values, split.start, split.season)
    return _forecasts(split, lambda ahead: departures)


def seasonal_mean(values: Matrix, training: int, season: float | None) -> Matrix:
    """For every row, each column's mean and first two harmonics, fitted to the first `training` rows."""
    angles = np.outer(np.arange(len(values)), np.arange(1, _HARMONICS + 1) / season if season else [])
    waves = np.c_[np.ones(len(values)), np.cos(2 * np.pi * angles), np.sin(2 * np.pi * angles)]
    known = ~np.isnan(values[:training])
    weights = [
        np.linalg.lstsq(waves[:training][seen], column[seen])[0]
        for column, seen in zip(values[:training].T, known.T)
    ]
    return waves @ np.transpose(weights)


def _values(split: Split) -> Matrix:
    """With one column for each sensor, whatever the class of its readings."""
    return np.fmax.reduce(np.split(split.whole.observations, split.classes, axis=1))


def _forecasts(split: Split, errors_at: Callable[[int], Matrix]) -> Forecasts:
    """Gaussian, with the moments of the same forecast's errors in the training rows."""
    problem = split.whole

    def forecast(ahead: int) -> tuple[Matrix, Vector]:
        errors = errors_at(ahead)
        for column, period in zip(errors.T, () if problem.periods is None else problem.periods):
            if period:
                column -= period * np.rint(column / period)
        variances = (np.ma.masked_invalid(errors[: split.start]) ** 2).mean(axis=0).filled(0.0)
        tested = ~np.isnan(_values(split)[split.start :]).all(axis=0)
        if not variances[tested].all():
            raise NotApplicableError("a sensor has no changes in the training time steps")
        return errors, np.where(tested, variances, 1.0)

    def predictive(rows: np.ndarray, errors: Matrix, variances: Vector) -> Predictive:
        return Predictive.gaussian(errors[rows], np.broadcast_to(variances, errors[rows].shape))

    errors, variances = forecast(1)
    densities = _log_densities(errors / np.sqrt(variances), split)
    densities -= (
        ~np.isnan(errors[split.test_rows]) @ np.log(variances) / 2 + problem.log_jacobian[split.test_rows]
    )
    ahead = predictive(split.targets, *forecast(split.ahead)) if split.ahead and len(split.targets) else None
    return Forecasts(densities, predictive(split.test_rows, errors, variances), ahead)


def _log_densities(standard: Matrix, split: Split) -> Vector:
    """Of the test rows, under the training rows' correlations, shrunk as if by one more row a sensor."""
    tested, sensors = standard[split.test_rows], standard.shape[1]
    if sensors == 1 or sensors > _MOST_CORRELATED:
        return -np.nansum(tested**2 + np.log(2 * np.pi), axis=1) / 2
    early = np.nan_to_num(standard[: split.start])
    products = early.T @ early + sensors * np.eye(sensors)
    correlation = products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))
    densities = np.empty(len(tested))
    patterns, which = np.unique(~np.isnan(tested), axis=0, return_inverse=True)
    for index, seen in enumerate(patterns):
        rows, root = which.ravel() == index, np.linalg.cholesky(correlation[np.ix_(seen, seen)])
        squares = (np.linalg.solve(root, tested[rows][:, seen].T) ** 2).sum(axis=0)
        densities[rows] = -(squares + seen.sum() * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()
    return densities
