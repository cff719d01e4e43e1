import numpy as np

from qrbench import Estimate, Linear, Method, Problem
from qrbench.toolkit import (
    Filter,
    Flags,
    Matrix,
    Schedule,
    Vector,
    adopt,
    analyse,
    blend,
    forecast,
    kernel,
    linalg,
    rate,
    unit_weights,
)
from qrbench_methods._systems import constant_H, settled
from qrbench_methods.innovation._diagnostics import sample_product
from qrbench_methods.innovation._observed_q import ObservedQ, lift


class Todling(Method):
    """Adapts HQHᵀ to E[(dˢ − dᵃ)dᵀ] and R to E[dᵃdᵀ], where dˢ is the residual of a forecast from the
    lag-1 smoother's state, dᵃ that of the analysis, and d the innovation.

    The smoother is not run: to first order dˢ − dᵃ = HQHᵀS⁻¹d, exactly so in a linear model. In an ensemble
    filter, HQHᵀ here is the covariance of the drawn model errors with the forecast. The lag is one model
    step, which makes Q per model step at any observation interval. The paper's is a diagnostic; here it
    is fed back into the filter as a running mean, and Q is fitted to HQHᵀ by least squares.

    Any Q and R that explain the innovation covariance are a fixed point, so one of them is found only if the
    other is known. With one observation, their ratio never leaves that of the starting values. The part of Q
    that H does not see stays at the starting value, and the part that it sees shrinks to make up for it, so
    the filter can end worse than it began.
    """

    name = "todling"
    family = "innovation"
    mark = "improved"
    online = True
    source = "Todling (2015)"
    source_checked = "An explicit lag-1 smoother. The equations were derived."
    needs = "a linear observation operator"
    cost = "one filter pass"
    assumes = ("additive",)
    tunable = {"speed": (3.0, 10.0, 30.0, 100.0)}
    feeds_back = True

    speed: float = 10.0
    memory: float = 200.0
    members: int | None = None
    filter: str | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        if problem.observe.constant:
            return None
        return "it estimates HQHᵀ, which needs a constant linear observation operator and no reported errors"

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem, rng, self.filter, members=self.members)
        observed = ObservedQ(constant_H(problem), problem.Q_structure, unit_weights(problem.R0))
        schedule = Schedule(problem, self.speed, 20.0 if self.feeds_back else 1.0, self.memory)
        _adapt(f, observed, schedule, settled(problem) & ~problem.fresh, self.feeds_back)
        return f.result(self.estimates)


class TodlingPublished(Todling):
    """Filters once with the starting values, and diagnoses HQHᵀ and R from the time means of the lag-1
    smoother's residual products.

    Unlike `todling`, it feeds nothing back into the filter. Q is fitted to HQHᵀ in the same way. A diagnosis
    goes only part of the way from a starting value that is wrong. The equations were derived, and could not
    be compared with the paper's.
    """

    name = "todling-published"
    revision = 1
    mark = "published"
    online = feeds_back = False
    tunable = {}

    speed: float = 1.0
    memory: float = 1e12

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return super().estimate(problem.replace(keep_states=False), rng)


@kernel
def _adapt(f: Filter, observed: ObservedQ, schedule: Schedule, counts: Flags, feeds_back: bool) -> None:
    Q, R, HQH, everywhere, samples = f.Q, f.R, observed.HQH, f.seen[:0], 0
    Q_sample, R_sample = np.empty(len(Q.values)), np.empty(len(R.values))
    HQH_sample, difference = np.empty(len(HQH.values)), np.empty(R.size)
    errors, observed_errors = np.empty_like(f.noise), np.empty_like(f.Y)
    products = np.empty((2, len(f.S.values)))
    while forecast(f):
        analyse(f)
        weight = rate(schedule, f.cycle if feeds_back else samples)
        samples += counts[f.time]
        if Q.free and counts[f.time]:
            linalg.apply(observed.forward, Q.values, HQH.values)
            difference.fill(0.0)
            if f.ensemble:
                _add_ensemble_difference(f, observed.H, errors, observed_errors, products, difference)
            else:
                linalg.add_product(HQH, f.weights, 1.0, difference)
            sample_product(f, difference, HQH, HQH_sample)
            lift(observed, Q, HQH_sample, Q_sample)
            blend(Q, Q_sample, weight, everywhere)
        if R.free and counts[f.time]:
            sample_product(f, f.residual, R, R_sample)
            blend(R, R_sample, weight, everywhere)
        if feeds_back and counts[f.time]:
            adopt(Q)
            adopt(R)
    if not feeds_back:
        adopt(Q)
        adopt(R)


@kernel
def _add_ensemble_difference(
    f: Filter, H: Linear, errors: Matrix, observed: Matrix, products: Matrix, out: Vector
) -> None:
    """out += dˢ − dᵃ = cov(Hη, Hx) S⁻¹d, from the model errors η that the members drew."""
    errors.fill(0.0)
    linalg.add_coloured(f.Q, f.noise, errors)
    linalg.apply(H, errors, observed)
    envelope, scale = f.S.envelope, 1 / ((errors.shape[1] - 1) * np.sqrt(f.inflation))
    linalg.sampled_product(f.S, observed, f.Y, f.tapers.observation, scale, products[0])
    linalg.sampled_product(f.S, f.Y, observed, f.tapers.observation, scale, products[1])
    for e in range(len(envelope.row)):
        i, j = envelope.row[e], envelope.column[e]
        out[i] += products[0, e] * f.weights[j]
        if i != j:
            out[j] += products[1, e] * f.weights[i]
