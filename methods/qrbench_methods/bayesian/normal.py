"""The Bayesian adaptive filter with a normal posterior."""

import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import Flags, Schedule, Vector, kernel, linalg
from qrbench_methods._one_innovation.cycle import Cycle, finish_cycle
from qrbench_methods._one_innovation.densities import retention
from qrbench_methods._one_innovation.derivatives import Posterior, differentiate
from qrbench_methods._one_innovation.parameters import coefficients

_MOST_STEPS, _LONGEST_STEP, _SMALL_STEP = 30, 0.7, 0.05


class BayesNormal(Method):
    """Keeps a normal posterior of the parameters: its mode and curvature after each innovation.

    Deviations. The likelihood is that of bayes-grid, and the filter runs on the mode, where the paper gives
    each member its own draw and gain. Only the likelihood's part is made normal, in the variances and in
    unbounded forms of the correlations; the log-normal prior stays exact and keeps the variances positive.
    The curvature is the Fisher information, which is never indefinite. Each starting value is only scaled if
    there are too many parameters, if the structure is banded, or if one step cannot tell them apart.

    Limits. As for bayes-grid, the split of H Q Hᵀ + R into terms of the same shape is not learned. The
    curvature of early cycles is taken at poor estimates and never revised, so a starting value that is off by
    decades leaves a bias that the grid does not have.
    """

    name = "bayes-normal"
    family = "bayesian"
    mark = "improved"
    no_published_form = (
        "The paper gives each member its own draw of Q and R, and so its own gain. The shared filters have "
        "one gain for all members, and the paper's parameters and prior are not known here."
    )
    online = True
    source = "Stroud, Katzfuss and Wikle (2018), Mon. Wea. Rev. 146, EnKF-Normal"
    source_checked = "The paper's abstract, and Tandeo et al. (2020), section 4a."
    needs = "few parameters; the tangent linear model where time steps have no observations"
    tangent = True
    cost = "one filter pass, and d² + d + 1 Cholesky factorisations a cycle for d parameters"
    assumes = ()
    tunable = {"speed": (1.0, 2.0, 3.0, 5.0)}

    most_parameters: int = 12
    spread: float = 1.0
    """The prior's standard deviation of each variance, in decades."""
    speed: float = 1.0
    """1 is Bayes' rule; more forgets the early cycles."""
    memory: float = 200.0
    filter: str | None = None
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        schedule = Schedule(problem, self.speed, memory=self.memory)
        cycle = Cycle(problem, rng, self.filter, self.members, self.most_parameters, self.spread)
        _run(cycle, Posterior(cycle.parameters), schedule)
        return cycle.result()


@kernel
def _run(c: Cycle, p: Posterior, schedule: Schedule) -> None:
    step, anchor = np.empty_like(p.phi), np.empty_like(p.phi)
    while True:
        kept = retention(schedule, c.f.cycle)
        linalg.rescale(p.precision.values, kept)
        linalg.rescale(p.pull, kept)
        p.cycles *= kept
        for _ in range(_MOST_STEPS):
            differentiate(c, p)
            linalg.copy(p.phi, anchor)
            if _newton_step(p, c.parameters.amplitude, step) < _SMALL_STEP:
                break
        linalg.add(p.information.values, 1.0, p.precision.values)
        linalg.add(p.score, 1.0, p.pull)
        linalg.add_product(p.information, anchor, 1.0, p.pull)
        p.cycles += 1.0
        coefficients(c.parameters, p.theta, c.parameters.current)
        if not finish_cycle(c):
            return


@kernel
def _newton_step(p: Posterior, amplitude: Flags, step: Vector) -> float:
    """Move towards the mode of prior, past and latest cycle. Returns the step's relative length."""
    linalg.copy(p.score, step)
    linalg.add(p.pull, 1.0, step)
    linalg.add_product(p.precision, p.phi, -1.0, step)
    linalg.copy(p.precision.values, p.curvature.values)
    linalg.add(p.information.values, 1.0, p.curvature.values)
    for i in range(len(step)):
        unit, below = p.phi[i] if amplitude[i] else 1.0, p.prior_mean[i] - p.theta[i]
        barrier = max(below, 0.0) if amplitude[i] else 0.0
        step[i] += p.prior_precision[i] * below / unit
        p.curvature.values[p.curvature.envelope.diagonal[i]] += (
            p.prior_precision[i] * (1.0 + barrier) / unit**2
        )
    linalg.factorise(p.curvature)
    linalg.solve(p.curvature, step)
    longest = 0.0
    for i in range(len(step)):
        longest = max(longest, abs(step[i]) / (p.phi[i] if amplitude[i] else 1.0))
    linalg.add(step, _LONGEST_STEP / max(longest, _LONGEST_STEP), p.phi)
    for i in range(len(step)):
        p.theta[i] = np.log(p.phi[i]) if amplitude[i] else p.phi[i]
    return longest
