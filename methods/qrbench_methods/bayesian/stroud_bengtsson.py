"""One scale for Q and R together, with a conjugate inverse-gamma posterior."""

import numpy as np

from qrbench import Estimate, InputError, Method, Problem
from qrbench.toolkit import Filter, Flags, Schedule, analyse, forecast, kernel, linalg
from qrbench_methods._one_innovation.densities import retention
from qrbench_methods._systems import settled


class StroudBengtsson(Method):
    """Updates the inverse-gamma posterior of one factor on Q, R and the state's covariance.

    Deviations. All members carry the posterior mean of the factor, where the paper gives each its own
    draw. The gain does not depend on the factor, so on a linear problem the posterior is still exact.

    Limits. The ratio of Q to R stays that of the starting values, so on a linear problem the analyses are
    those of the starting value: only their stated uncertainty improves.
    """

    name = "stroud-bengtsson"
    family = "bayesian"
    mark = "improved"
    no_published_form = (
        "On a linear problem this is the paper's posterior already. Its ensemble step, with a draw of the "
        "factor for each member, is known here only from memory."
    )
    online = True
    source = "Stroud and Bengtsson (2007), Mon. Wea. Rev. 135"
    source_checked = "The paper's abstract, and Tandeo et al. (2020), section 4a."
    needs = "Q and R in a known ratio, or a perfect model"
    cost = "one filter pass"
    assumes = ()
    tunable = {"speed": (1.0, 2.0, 3.0, 5.0)}

    prior_weight: float = 1.0
    """The number of observed values that the first guess is worth."""
    speed: float = 1.0
    """1 is Bayes' rule; more forgets the early cycles."""
    memory: float = 200.0
    filter: str | None = None
    members: int | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        if problem.Q_structure.base.any() or problem.R_structure.base.any():
            return "its one factor multiplies all of Q and R, so what is fixed in either must be zero"
        return None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if not 0 < self.prior_weight < np.inf:
            raise InputError(f"The prior's weight must be positive, not {self.prior_weight}.")
        f = Filter(problem, rng, self.filter, members=self.members)
        _run(f, Schedule(problem, self.speed, memory=self.memory), self.prior_weight, settled(problem))
        return f.result(self.estimates)


@kernel
def _run(f: Filter, schedule: Schedule, weight: float, counts: Flags) -> None:
    """The factor is InverseGamma(ν / 2, s / 2), with ν = weight + 2 and s = weight times its mean."""
    while forecast(f):
        weight *= retention(schedule, f.cycle)
        analyse(f)
        if not counts[f.time]:
            continue
        square = 0.0
        for value in f.whitened:
            square += value * value
        change = (weight + square) / (weight + f.count)
        weight += f.count
        for covariance in (f.Q, f.R):
            linalg.rescale(covariance.values, change)
            linalg.factorise(covariance)
        linalg.rescale(f.P, change)
        if f.ensemble:
            stretch = np.sqrt(change)
            for i in range(len(f.mean)):
                for m in range(f.members.shape[1]):
                    f.members[i, m] = f.mean[i] + stretch * (f.members[i, m] - f.mean[i])
