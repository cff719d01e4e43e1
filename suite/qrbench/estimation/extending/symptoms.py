"""Quick tests of standardised innovations, which are NaN where missing. Each gives a p-value."""

import numpy as np
from scipy.special import chdtrc, ndtr

from qrbench.numerics.compiled import Matrix

_LAGS, _DECAYS = 20, (0.0, 0.6, 0.9)
# Less is not worth a fit, and correlated sensors give it by chance.
_LEAST_KURTOSIS = 0.2
_LARGEST = 4.0  # standard deviations; no outlier counts for more in a mean or a correlation


def biased(innovations: Matrix) -> float:
    values = innovations.clip(-_LARGEST, _LARGEST)
    squares = np.nansum(values**2, axis=0)
    scores = np.nansum(values, axis=0)[squares > 0] ** 2 / squares[squares > 0]
    return float(chdtrc(len(scores), scores.sum())) if len(scores) else 1.0


def correlated(innovations: Matrix) -> float:
    """Of each sensor with its own past, one by one and together, at one lag and over many."""
    rows = np.nan_to_num(innovations[np.isfinite(innovations).any(axis=1)].clip(-_LARGEST, _LARGEST))
    products = [rows[lag:] * rows[:-lag] for lag in range(1, _LAGS + 1)]
    sums, squares = (np.array([(each**power).sum(axis=0) for each in products]) for power in (1, 2))
    weights = np.array([decay ** np.arange(_LAGS) for decay in _DECAYS])
    weights = np.vstack([weights, np.roll(weights, 1, axis=1) * (np.arange(_LAGS) > 0)])
    sums, squares = weights @ sums, (weights**2 @ squares).clip(1e-300)
    apart = chdtrc(rows.shape[1], (sums**2 / squares).sum(axis=1))
    together = chdtrc(1, sums.sum(axis=1) ** 2 / squares.sum(axis=1))
    return float(min(apart.min(), together.min()) * len(weights))


def heavy(innovations: Matrix) -> float:
    """By the kurtosis, each sensor in its own units: too tight a structure of R must not pass for tails."""
    squares, seen = innovations**2, np.isfinite(innovations)
    squares = squares / (np.nansum(squares, axis=0) / seen.sum(axis=0).clip(1)).clip(1e-300)
    excess = np.nansum(squares**2) / seen.sum() - 3
    return float(ndtr(-excess * np.sqrt(seen.sum() / 24))) if excess > _LEAST_KURTOSIS else 1.0
