"""Forecasts of single observed values, and how well they came true."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from qrbench.assimilation.ahead import Ahead
from qrbench.assimilation.extension import Extension
from qrbench.numerics.compiled import Matrix, Vector

LEVEL = 0.95
# Heavy tails are a mixture of so many Gaussians, each the median of its share of the draws.
_COMPONENTS, _DRAWS = 128, 2**16


@dataclass(frozen=True)
class Predictive:
    """For each value, its forecast's error, and the variances of the equally likely Gaussians about it."""

    errors: Vector
    variances: Matrix  # (value, component)

    @classmethod
    def gaussian(cls, errors: Matrix, variances: Matrix) -> "Predictive":
        """Of the entries that are not missing."""
        seen = ~np.isnan(errors)
        return cls(errors[seen], variances[seen][:, None])

    @classmethod
    def of(cls, ahead: Ahead, extension: Extension, rows: int) -> "Predictive":
        """Each of the `rows` steps has its own heavy-tailed factor, and is taken to add alike."""
        if not extension.heavy:
            return cls.gaussian(ahead.errors, ahead.carried + ahead.added + ahead.observed)
        a, b = _factors(
            extension.Q_tails, extension.R_tails, extension.outlier_share, extension.outlier_size, rows
        )
        errors, carried, added, observed = (part[~np.isnan(ahead.errors)] for part in ahead)
        # The draws are ordered once for each value, as that depends on which part weighs more.
        shares, which = np.unique(np.round(added / (added + observed + 1e-300), 2), return_inverse=True)
        middles = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
        factors = np.array([np.quantile(share * a + (1 - share) * b, middles) for share in shares])
        return cls(errors, carried[:, None] + (added + observed)[:, None] * factors[which])

    @property
    def crps(self) -> float:
        """The mean of E|X − y| − E|X − X′| / 2 (Gneiting and Raftery 2007), in the values' units."""
        spreads = np.sqrt(self.variances).clip(1e-100)
        z = (self.errors[:, None] / spreads).clip(-40, 40)
        miss = self.errors[:, None] * (2 * ndtr(z) - 1) + spreads * np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)
        apart = np.mean([np.sqrt(self.variances + one[:, None]).mean() for one in self.variances.T])
        return float(miss.mean() - apart / np.sqrt(2 * np.pi))

    @property
    def coverage(self) -> float:
        """The share of the values inside the central 95% interval."""
        below = ndtr(abs(self.errors)[:, None] / np.sqrt(self.variances).clip(1e-100)).mean(axis=1)
        return float(np.mean(below <= (1 + LEVEL) / 2))


@lru_cache(4)
def _factors(
    Q_tails: float | None, R_tails: float | None, share: float | None, size: float | None, rows: int
) -> tuple[Vector, Vector]:
    """Draws of the factors on the model error's variance and on the sensor's; always the same ones."""
    rng = np.random.default_rng(0)

    def student(freedom: float | None) -> Vector:
        return np.ones(_DRAWS) if freedom is None else freedom / rng.chisquare(freedom, _DRAWS).clip(1e-30)

    of_model, of_sensor = sum(student(Q_tails) for _ in range(rows)) / rows, student(R_tails)
    if share and size:
        of_sensor = np.where(rng.random(_DRAWS) < share, size**2 * of_sensor, 1.0)
    return np.asarray(of_model), of_sensor
