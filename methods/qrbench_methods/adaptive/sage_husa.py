import numpy as np

from qrbench import Estimate, InputError, Method, Problem
from qrbench.toolkit import Filter, Indices, Vector, analyse, forecast, kernel, linalg, pseudo_inverse_of_G
from qrbench_methods._systems import counted_steps
from qrbench_methods.adaptive._moments import (
    FLOOR,
    add_increment,
    add_square,
    fade,
    refusal,
    spread,
    spread_per_step,
)


class SageHusa(Method):
    """Keeps fading means of d dᵀ − H Pᶠ Hᵀ for R, and of K d dᵀ Kᵀ + Pᵃ − F Pᵃ Fᵀ for Q.

    Update k has the weight (1 − b) / (1 − bᵏ⁺¹), where b is `forgetting`; 1 gives the running mean. The
    noises' means are taken as zero. An increment is shared among the model steps since the last analysis.
    Where there is a G, its pseudo-inverse takes Q's sample back from the state, with each variable in units
    of its forecast spread.

    It loses because both updates are driven by the one quantity d dᵀ − S, which cannot tell Q from R. Every
    pair that explains the innovation variance is a fixed point, so the starting value and chance decide which
    is reached, at any memory.
    """

    name = "sage-husa"
    family = "adaptive"
    mark = "published"
    online = True
    source = "Sage and Husa (1969), Joint Automatic Control Conference, in the fading-memory form"
    source_checked = "The usual textbook equations, and a third-party implementation for the weights."
    needs = "any filter; Q or R known, to find the other"
    cost = "one filter pass"
    assumes = ()
    tunable = {"forgetting": (0.95, 0.99, 0.997, 0.999)}
    revision = 3

    forgetting: float = 0.999

    def skip_reason(self, problem: Problem) -> str | None:
        return refusal(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if not 0 < self.forgetting <= 1:
            raise InputError(f"{self.name} needs 0 < forgetting <= 1.")
        f, floors = Filter(problem, rng), (FLOOR * problem.Q0.diagonal(), FLOOR * problem.R0.diagonal())
        _adapt(f, self.forgetting, counted_steps(problem), *floors)
        return f.result(self.estimates)


@kernel
def _adapt(f: Filter, b: float, steps: Indices, Q_floor: Vector, R_floor: Vector) -> None:
    Q, R, q = np.empty(len(f.Q.values)), np.empty(len(f.R.values)), np.empty(f.Q.size)
    memory = 1.0  # 1 + b + ... + bᵏ
    while forecast(f):
        taken = steps[f.time]
        if taken == 0:
            analyse(f)
            continue
        memory, inverse = 1.0 + b * memory, pseudo_inverse_of_G(f, taken)
        R.fill(0.0)
        add_square(f.R, f.innovation, 1.0, R)
        spread(f, True, -f.inflation, R)
        linalg.copy(f.Q.values, Q)
        spread_per_step(f, taken, inverse, -f.inflation, Q)  # Q − Pᶠ is −F Pᵃ Fᵀ
        analyse(f)
        spread_per_step(f, taken, inverse, 1.0, Q)
        add_increment(f, taken, inverse, 1.0, q, Q)
        fade(f.R, R, 1.0 / memory, f.seen, R_floor)
        fade(f.Q, Q, 1.0 / memory, f.seen[:0], Q_floor)
