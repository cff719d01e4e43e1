"""R from the ensemble's likelihood and a Wishart prior."""

import numpy as np

from qrbench import Estimate, InputError, Method, Problem, Symmetric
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
)
from qrbench_methods._one_innovation.densities import normalise
from qrbench_methods._systems import settled


class BayesWishart(Method):
    """Takes each cycle's R as the posterior mode, from the members' likelihood and a prior on the last R.

    The likelihood is the mean over the forecast members of N(y; h(member), R), the precision has a
    Wishart prior, and the EM algorithm finds the mode.

    Deviations. The prior's degrees of freedom ν follow the common schedule of the online methods; the paper
    can also choose them by marginal likelihood. Each structure is a least-squares fit to the full update.

    Limits. Q is not estimated. With many observations a time step no member lies near them, one takes all the
    weight, and its whole distance from the truth is counted as observation error. That includes its own draw
    of model error, so too large a Q makes R larger still, where a Gaussian likelihood would make it smaller.
    The weights are not localised.
    """

    name = "bayes-wishart"
    family = "bayesian"
    mark = "published"
    estimates = ("R",)
    online = True
    source = "Ueno and Nakamura (2016), Q. J. R. Meteorol. Soc. 142"
    source_checked = "The paper's abstract, from which it was derived."
    needs = "an ensemble, and a good Q"
    cost = "one ensemble filter pass, and a few solves with R each cycle"
    assumes = ()
    tunable = {"speed": (1.0, 2.0, 3.0, 5.0)}

    iterations: int = 2
    """Of the EM algorithm, in each cycle."""
    speed: float = 3.0
    memory: float = 200.0
    filter: str | None = None
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        scheme = self.filter or ("enkf" if problem.filter == "ekf" else problem.filter)
        if scheme == "ekf" or self.iterations < 1:
            raise InputError("bayes-wishart needs an ensemble filter and at least one iteration.")
        f = Filter(problem, rng, scheme, members=self.members)
        schedule = Schedule(problem, self.speed, memory=self.memory)
        _run(f, schedule, self.iterations, settled(problem), Symmetric(f.R.envelope))
        return f.result(self.estimates)


@kernel
def _run(f: Filter, schedule: Schedule, iterations: int, counts: Flags, work: Symmetric) -> None:
    prior, misfit = np.empty_like(f.R.moment), np.empty_like(f.Y)
    log_weights, weights = np.empty(misfit.shape[1]), np.empty(misfit.shape[1])
    while forecast(f):
        linalg.copy(f.R.moment, prior)
        for _ in range(iterations if counts[f.time] else 0):
            # E step: how likely it is that each member is the true state.
            weights.fill(1.0)
            _misfits(f, weights, misfit)
            _observed_part(f, work)
            linalg.whiten(work, misfit)
            log_weights.fill(0.0)
            for j in range(len(misfit)):
                for m in range(len(weights)):
                    log_weights[m] -= 0.5 * misfit[j, m] ** 2
            normalise(log_weights, weights)
            # M step: the mode is (ν prior + Σ weight misfit misfitᵀ) / (ν + 1).
            for m in range(len(weights)):
                weights[m] = np.sqrt(weights[m])
            _misfits(f, weights, misfit)
            linalg.set_outer(work, misfit, 1.0)
            linalg.copy(prior, f.R.moment)
            blend(f.R, work.values, rate(schedule, f.cycle), f.seen)
            adopt(f.R)
        analyse(f)


@kernel
def _misfits(f: Filter, factors: Vector, out: Matrix) -> None:
    """y - h(member), times the member's factor."""
    stretch = np.sqrt(f.inflation)
    for j in range(len(out)):
        for m in range(len(factors)):
            out[j, m] = factors[m] * (f.innovation[j] - stretch * f.Y[j, m])


@kernel
def _observed_part(f: Filter, out: Symmetric) -> None:
    row, column = out.envelope.row, out.envelope.column
    for e in range(len(row)):
        out.values[e] = f.R.values[e] if f.seen[row[e]] and f.seen[column[e]] else 0.0
    linalg.factorise(out)
