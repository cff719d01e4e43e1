import numpy as np

from qrbench import Estimate, InputError, Method, Problem
from qrbench.toolkit import Schedule, kernel, linalg, rate
from qrbench_methods._one_innovation.cycle import Cycle, finish_cycle
from qrbench_methods._one_innovation.derivatives import Posterior, differentiate
from qrbench_methods._one_innovation.parameters import coefficients

# The width of the penalty that holds still what a sample does not determine.
_SPREAD = 1.0
# A sample leaves a variance at least this share of its value, and this share of its first guess.
_LEAST_KEPT, _FLOOR = 0.3, 1e-3


class Dee(Method):
    """Fits a few parameters of Q and R to the likelihood of the current innovation alone, and smooths
    these single-sample estimates in time.

    Deviations. Dee asks for far more observations than parameters, so cycles are pooled until a sample has
    `values` for each parameter; with that many in one cycle, nothing is pooled. The sample's estimate is one
    step of Fisher scoring from the running one. That has the full maximum's precision on a large sample, and
    on a small one is not cut off at zero variance, which would bias the mean over time. A weak penalty keeps
    the step finite; it fades as samples add up, or it would hold a starting value that is far too small. The
    running variances stay positive. The parameters are those of bayes-normal: past `most_parameters`, or
    where one innovation cannot tell them apart, the starting values are only scaled. Each analysis uses the
    estimate from before its own innovation.

    Limits. One innovation sees only H Q Hᵀ + R. Where the two terms have the same shape, the starting values
    decide the split, and the estimate carries a warning. Q can then end further from the truth than it began,
    as it takes up the variance that too small an R leaves unexplained.
    """

    name = "dee"
    family = "likelihood"
    mark = "improved"
    no_published_form = (
        "The paper asks for 100 to 1000 observed values a parameter in every cycle, which few problems have. "
        "It is known here only from a review, which gives neither its optimiser nor its smoothing."
    )
    online = True
    source = "Dee (1995), Mon. Wea. Rev. 123, 1128-1145"
    source_checked = "The description in Tandeo et al. (2020)."
    needs = "few parameters; the tangent linear model where time steps have no observations"
    tangent = True
    cost = "one filter pass, and d² + d + 1 Cholesky factorisations a cycle for d parameters"
    assumes = ()
    tunable = {"values": (30, 100), "speed": (3.0, 6.0)}

    values: int = 30
    most_parameters: int = 6
    speed: float = 3.0
    memory: float = 200.0
    members: int | None = None
    filter: str | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.values < 1:
            raise InputError(f"A sample needs at least 1 value a parameter, not {self.values}.")
        schedule = Schedule(problem, self.speed, memory=self.memory)
        cycle = Cycle(problem, rng, self.filter, self.members, self.most_parameters, _SPREAD)
        _run(cycle, Posterior(cycle.parameters), schedule, self.values * cycle.parameters.size)
        return cycle.result()


@kernel
def _run(c: Cycle, p: Posterior, schedule: Schedule, sample_size: int) -> None:
    """`p.phi` is the running estimate, with variances where `p.theta` has their logarithms."""
    step, guess, information = np.zeros(len(p.phi)), p.phi.copy(), p.curvature
    is_variance, values, kept = c.parameters.amplitude, 0, 1.0
    while True:
        differentiate(c, p)
        linalg.add(p.score, 1.0, step)
        linalg.add(p.information.values, 1.0, information.values)
        values += c.f.count
        kept *= 1.0 - rate(schedule, c.f.cycle)
        if values >= sample_size:
            for i in range(len(step)):
                unit = max(p.phi[i], guess[i]) if is_variance[i] else 1.0
                penalty = (1.0 - kept) * p.prior_precision[i] / unit**2
                information.values[information.envelope.diagonal[i]] += penalty
            linalg.factorise(information)
            linalg.solve(information, step)  # the sample's estimate, less the running one
            for i in range(len(step)):
                least = max(_LEAST_KEPT * p.phi[i], _FLOOR * guess[i]) if is_variance[i] else -np.inf
                p.phi[i] = max(p.phi[i] + (1.0 - kept) * step[i], least)
                p.theta[i] = np.log(p.phi[i]) if is_variance[i] else p.phi[i]
            coefficients(c.parameters, p.theta, c.parameters.current)
            information.values.fill(0.0)
            step.fill(0.0)
            values, kept = 0, 1.0
        if not finish_cycle(c):
            return
