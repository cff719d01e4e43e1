"""The static covariance B, as columns Z with B = Z Zᵀ."""

from collections.abc import Callable

import numpy as np

from qrbench.assimilation.filters.analysis import analyse
from qrbench.assimilation.filters.base import BaseFilter
from qrbench.assimilation.filters.cycle import forecast
from qrbench.assimilation.limits import LARGEST_DENSE, MEMORY_LIMIT
from qrbench.errors import DivergedError, NotApplicableError
from qrbench.numerics.compiled import Matrix
from qrbench.numerics.covariance import Symmetric
from qrbench.numerics.covariance.validation import by_entries
from qrbench.numerics.linalg.symmetric import add_coloured, factorise

# Cycles in each stage of a calibration. Five short ones find B's size, and the last averages out the flow.
STAGES = (10, 20, 20, 30, 60, 360)


def root_of(B: Symmetric) -> Matrix:
    if 3 * 8 * B.size**2 > MEMORY_LIMIT:
        raise NotApplicableError(
            f"a given B needs n x n matrices, and {B.size} variables are too many", code="too-large"
        )
    B, root = by_entries(B), np.zeros((B.size, B.size))
    factorise(B)
    add_coloured(B, np.eye(B.size), root)
    return root


class Average:
    """Of ensembles' covariances over cycles: exact for a small state, and by 200 members for a large one."""

    def __init__(self, n: int, cycles: int) -> None:
        self.dense, self.cycles, self.count = n <= LARGEST_DENSE, cycles, 0
        self.total = np.zeros((n, min(n, LARGEST_DENSE)))

    def add(self, anomalies: Matrix) -> None:
        N = anomalies.shape[1]
        if self.dense:
            self.total += anomalies @ anomalies.T / ((N - 1) * self.cycles)
        else:
            first, stop = (LARGEST_DENSE * k // self.cycles for k in (self.count, self.count + 1))
            chosen = anomalies[:, np.arange(first, stop) % N]
            self.total[:, first:stop] = chosen * np.sqrt(N / (N - 1) / LARGEST_DENSE)
        self.count += 1

    def root(self) -> Matrix:
        if not np.isfinite(self.total).all():
            raise DivergedError("the ensemble that calibrates B is no longer finite")
        return root_of(Symmetric.of(np.tril(self.total))) if self.dense else self.total


def calibrate(
    start: Callable[[Matrix], BaseFilter], use: Callable[..., None], n: int
) -> tuple[Matrix, Matrix]:
    """The time-mean covariances of the forecast and of the analysis, when B is the first of them.

    `start(Z)` makes an ensemble of perturbed analyses, and `use(f, Z)` changes its B. Each stage runs on the
    last one's mean. On a constant linear system they tend to those of the steady Kalman filter.
    """
    root = analysis = np.empty((n, 0))
    f = start(root)
    for cycles in STAGES:
        before, after = Average(n, cycles), Average(n, cycles)
        while before.count < cycles:
            if not forecast(f):
                f = start(root)
                continue
            analyse(f)
            # A run's first analysis is of the prior, and tells nothing of B, unless there is no other.
            if not f.fresh[f.time] or f.problem.cycles <= f.fresh.sum():
                before.add(f.anomalies)
                after.add(f.members - f.mean[:, None])
        root, analysis = before.root(), after.root()
        use(f, root)
    return root, analysis
