import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import (
    Filter,
    Flags,
    Schedule,
    Vector,
    adopt,
    analyse,
    blend,
    forecast,
    kernel,
    rate,
    unit_weights,
)
from qrbench_methods._systems import settled
from qrbench_methods.innovation._diagnostics import LEAST_INFLATION, sample_product

_RECENT_CYCLES = 20


class Desroziers(Method):
    """Adapts R to the product of analysis residual and innovation, and the inflation to the innovation
    variance that R leaves unexplained, at every analysis.

    Q stays at its starting value, so the inflation is free to fall below 1. Both raw estimates are smoothed
    with a decreasing weight, where the review has a constant one. More observations make the raw estimates
    less noisy, so the default `speed` is their number per analysis, kept between 3 and 30. The raw R is
    symmetrised and fitted to its structure. The traces of eq. 8 weigh each observation by its first-guess
    precision, which changes nothing if the starting value is a multiple of I.

    While R is too large, eq. 8 is negative: the spread collapses, and dividing by it blows the filter up. So
    while an unknown R has lately left less than half the spread unexplained, the `guard` takes the product of
    analysis increment and innovation for the numerator. That has the same mean at the true R.

    Where HPHᵀ and R have the same shape, as with one observation, every pair that explains the innovation
    variance is a fixed point, and the starting value decides which one is reached. One factor cannot suit
    both observed and unobserved variables: inflation can build up in those until the filter diverges, and
    deflation removes the spread that the dynamics give them. The spread also lags the inflation, so with a
    small Q, or after an outlier, that overshoots and can blow the filter up. A limit on its growth cures few
    such runs.
    """

    name = "desroziers"
    revision = 2
    family = "innovation"
    mark = "improved"
    estimates = ("R", "inflation")
    online = True
    core = True
    source = "Desroziers et al. (2005); Li et al. (2009); Miyoshi et al. (2013)"
    source_checked = "Tandeo et al. (2020), algorithm 1 and eqs. 6 and 8."
    needs = "any filter"
    cost = "one filter pass; linear in the state if localised"
    assumes = ()
    tunable = {"speed": (None, 3.0, 10.0, 30.0)}

    speed: float | None = None
    memory: float = 200.0
    members: int | None = None
    filter: str | None = None
    guard: bool = True

    def _schedule(self, problem: Problem, speed: float) -> Schedule:
        return Schedule(problem, speed, memory=self.memory)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem, rng, self.filter, members=self.members)
        per_analysis = np.isfinite(problem.observations).sum() / problem.cycles
        speed = float(np.clip(per_analysis, 3, 30)) if self.speed is None else self.speed
        _adapt(
            f, self._schedule(problem, speed), unit_weights(problem.R0), settled(problem), bool(self.guard)
        )
        return f.result(self.estimates)


class DesroziersPublished(Desroziers):
    """Adapts R and the inflation at every analysis by the review's eqs. 6 and 8, smoothed with a constant
    weight.

    Unlike `desroziers`, it has no guard against an R that is too large, and the weight does not fall. The
    review leaves the weight open: it is 1 / `patience`, and the huge `speed` holds it there. The estimate is
    the last value, so it keeps the noise of that weight. Li et al.'s own smoother, a scalar Kalman filter,
    could not be checked.
    """

    name = "desroziers-published"
    revision = 1
    mark = "published"
    core = False
    tunable = {"patience": (30.0, 100.0, 300.0, 1000.0)}  # type: ignore[dict-item]

    speed: float | None = 1e12
    guard: bool = False
    patience: float = 100.0

    def _schedule(self, problem: Problem, speed: float) -> Schedule:
        return Schedule(problem, speed, self.patience, self.memory)


@kernel
def _adapt(f: Filter, schedule: Schedule, units: Vector, counts: Flags, guard: bool) -> None:
    R, sample, recent_excess = f.R, np.empty(len(f.R.values)), 0.0
    while forecast(f):
        analyse(f)
        if not counts[f.time]:
            continue
        weight = rate(schedule, f.cycle)
        if R.free:
            sample_product(f, f.residual, R, sample)  # eq. 6b
            blend(R, sample, weight, f.seen[:0])
            adopt(R)
        excess = spread = increment = 0.0
        for j in range(len(units)):
            if f.seen[j]:
                excess += units[j] * (f.innovation[j] ** 2 - R.values[R.envelope.diagonal[j]])
                spread += units[j] * f.HPH.values[f.HPH.envelope.diagonal[j]]
                increment += units[j] * f.innovation[j] * (f.innovation[j] - f.residual[j])
        if spread > 0.0:
            recent_excess += (excess - recent_excess) / _RECENT_CYCLES
            if guard and R.free and recent_excess < 0.5 * spread:
                excess = increment
            raw = f.inflation * excess / spread  # eq. 8; `analyse` has inflated the spread
            f.inflation = max(f.inflation + weight * (raw - f.inflation), LEAST_INFLATION)
