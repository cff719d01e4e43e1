"""The windows that slide over a series, and what a pass over them leaves."""

import numpy as np

from qrbench.assimilation.filters.descent import Descent
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.limits import MEMORY_LIMIT
from qrbench.errors import NotApplicableError
from qrbench.numerics.compiled import Flags, Indices, Matrix, Struct, Tensor, Vector, lean_kernel
from qrbench.systems.problem import Problem


class Windows(Struct):
    """One ends at each observed row and each run's end. It starts `window` ends before, or with the run."""

    firsts: Indices
    lasts: Indices
    opening: Flags  # whether it starts with its run, from the prior
    length: int  # of the longest; row k is stored at k % length
    descent: Descent

    # The filter's, then the smoother's.
    means: Tensor
    variances: Tensor
    innovations: Matrix
    innovation_variance: Matrix
    step_loglik: Vector

    def __init__(self, problem: Problem, numbers_a_row: int) -> None:
        settings, fresh = problem.variational, problem.fresh
        self.lasts = np.flatnonzero(~np.isnan(problem.observations).all(axis=1) | np.roll(fresh, -1))
        run_starts = np.flatnonzero(fresh)[np.cumsum(fresh)[self.lasts] - 1]
        back = np.arange(len(self.lasts)) - min(settings.window, problem.steps)
        earlier = np.where(back >= 0, self.lasts[back.clip(0)], -1)
        self.firsts, self.opening = np.maximum(earlier, run_starts), earlier < run_starts
        self.length = (self.lasts - self.firsts).max() + 1
        if (size := 8 * numbers_a_row * self.length) > MEMORY_LIMIT:
            raise NotApplicableError(
                f"a window of {self.length} time steps would store {size / 2**30:.1f} GiB, "
                f"past the limit of {MEMORY_LIMIT / 2**30:g} GiB"
            )
        self.descent = Descent(limit=1 if problem.linear else settings.iterations)
        self.means, self.variances = np.zeros((2, 2, problem.steps, problem.n))
        self.innovations, self.innovation_variance = np.full((2, problem.steps, problem.p), np.nan)
        self.step_loglik = np.zeros(problem.steps)


@lean_kernel
def record_innovation(f: Filter, w: Windows) -> None:
    """Call it in a window's first iteration, whose forecast has not seen the row: it is then a density."""
    w.step_loglik[f.time] = f.step_loglik
    for j in range(len(f.seen)):
        if f.seen[j]:
            w.innovations[f.time, j] = f.innovation[j]
            w.innovation_variance[f.time, j] = f.S.values[f.S.envelope.diagonal[j]]
