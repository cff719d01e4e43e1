"""Berry and Sauer's adaptive filter. Equation numbers are those of Tandeo et al. (2020)."""

import numpy as np

from qrbench import DivergedError, Estimate, Method, Problem
from qrbench.toolkit import (
    Filter,
    Matrix,
    Schedule,
    Vector,
    adopt,
    advance,
    analyse,
    blend,
    inline,
    kernel,
    linalg,
    measure,
    perturb,
    rate,
    state_covariance,
)
from qrbench_methods.lag import _terms
from qrbench_methods.lag._lag_one import LagOne, invertible, remember, update_by_least_squares
from qrbench_methods.lag._regression import regress_model, regress_sensors
from qrbench_methods.lag._terms import carry


@kernel
def _solved(a: Matrix, b: Vector) -> Vector:
    try:
        return np.linalg.solve(a, b)  # type: ignore[return-value]
    except Exception:  # numba can name no narrower class, nor raise from here
        pass
    raise DivergedError("the model or the observation operator cannot be inverted")


@kernel
def _update_by_inversion(f: Filter, b: LagOne, rho: float) -> None:
    """Eq. 12a, 12b and 14a. M Pᵃ Mᵀ is the forecast covariance less the Q that went into it."""
    left, right = _solved(b.HM, f.innovation), _solved(b.H, b.innovation)
    linalg.add(b.increment, 1.0, left)
    for e in range(len(b.Q)):
        i, j = f.Q.envelope.row[e], f.Q.envelope.column[e]
        b.Q_sample[e] = 0.5 * (left[i] * right[j] + left[j] * right[i]) - (b.PH[i, j] - b.Q[e])
    blend(f.Q, b.Q_sample, rho, f.seen[:0])


@inline
def _update_R(f: Filter, b: LagOne, rho: float) -> None:
    """Eq. 12c and 14b."""
    for e in range(len(b.R_sample)):
        i, j = f.R.envelope.row[e], f.R.envelope.column[e]
        b.R_sample[e] = f.innovation[i] * f.innovation[j] - linalg.entry(f.HPH, i, j)
    blend(f.R, b.R_sample, rho, f.seen)


@kernel
def adapt(f: Filter, b: LagOne, schedule: Schedule) -> None:
    while advance(f):
        regress_model(f, b.regression)
        perturb(f)
        carry(f, b.terms, b.summed, b.transition, b.square)
        if f.count == 0:
            continue
        measure(f)
        regress_sensors(f, b.regression)
        state_covariance(f, b.P)
        analyse(f)
        if f.cycle > b.spin_up + 1 and b.counts[f.time]:
            rho = rate(schedule, b.updates)
            b.updates += 1
            linalg.product(f.H, b.transition, b.HM)
            if f.Q.free and b.invert:
                _update_by_inversion(f, b, rho)
            elif f.Q.free:
                update_by_least_squares(f, b, rho)
            if f.R.free:
                _update_R(f, b, rho)
        remember(f, b)
        adopt(f.Q)
        adopt(f.R)


class BerrySauer(Method):
    """Reads Q from the product of consecutive innovations and R from their square, and smooths both in time.

    Where each step observes the whole state and the model is constant, invertible and has no G, this is the
    review's algorithm 2 (eq. 12); eq. 12b gives the Q of the step before. Otherwise Q solves the
    least-squares problem of eq. 13, in its structure, with Σ M Q Mᵀ over a cycle's steps in the place of Q.

    Deviations: the smoothing rate falls as speed / cycle instead of being constant. M is the tangent linear
    model at the mean, not a regression on the ensemble. Eq. 13 is solved recursively over the smoothing
    window, since one cycle alone may not determine Q; what it hardly sees stays near the starting value.

    Limits: one lag sees Q only through H M Q Hᵀ. With one sensor that is one number, so the rest of Q is not
    learned, and the filter can do worse than on the starting value. Q also absorbs what a small ensemble
    lacks in spread.
    """

    name = "berry-sauer"
    revision = 3
    family = "lag"
    mark = "improved"
    online = True
    core = True
    source = "Berry and Sauer (2013), Tellus A 65, 20331; Tandeo et al. (2020), algorithm 2"
    source_checked = "The paper's abstract, and Tandeo et al. (2020), section 3b and algorithm 2."
    needs = "The tangent linear model; at most 200 variables."
    tangent = True
    cost = "One filter pass with the Jacobian of each step."
    assumes = ()
    tunable = {"speed": (1.0, 1.25, 1.5, 2.0)}

    speed: float = 1.0
    patience: float = 20.0
    filter: str | None = None
    members: int | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        return _terms.out_of_reach(problem, 0, 1) or (
            None
            if invertible(problem)
            else _terms.out_of_reach(problem, len(problem.Q_structure.cell_norm), 0)
        )

    def _start(self, problem: Problem) -> tuple[LagOne, Schedule]:
        return LagOne(problem), Schedule(problem, self.speed, self.patience)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem, rng, self.filter, members=self.members, linearise=True)
        memory, schedule = self._start(problem)
        adapt(f, memory, schedule)
        return f.result(self.estimates, warnings=memory.warnings())


class BerrySauerPublished(BerrySauer):
    """Reads Q and R from consecutive innovations by the review's eqs. 12 to 14, and smooths them at a
    constant rate.

    Unlike `berry-sauer`, it solves eq. 13 in each cycle alone, and under an ensemble M and H are regressions
    on the members (eq. 5). A regression needs a quarter more members than variables, and at least five more.
    With fewer, the tangent linear stands in; its cost is counted throughout. A weak ridge keeps each cycle's
    fit finite.

    The source leaves the rate to the system; its 5e-5 for Lorenz-96 needs far longer records than these. Here
    the record is `spans` smoothing times long, each of at least `patience` cycles, and the huge `speed` holds
    the rate. With one span, 37% of the starting value is still in the estimate at the end.
    """

    name = "berry-sauer-published"
    revision = 1
    mark = "published"
    core = False
    tunable = {"spans": (0.25, 0.5, 1.0, 2.0)}

    speed: float = 1e12
    spans: float = 1.0

    def _start(self, problem: Problem) -> tuple[LagOne, Schedule]:
        _terms.require_at_least(1e-3, spans=self.spans)
        patience = max(self.patience, problem.cycles / self.spans)
        return LagOne(problem, published=True), Schedule(problem, self.speed, patience)
