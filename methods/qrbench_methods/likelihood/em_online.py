from typing import Literal

import numpy as np

from qrbench import Coded, Estimate, InputError, Method, Problem
from qrbench.toolkit import Filter, FixedLag, Schedule, adopt, kernel, next_errors

# A first step of 1 would erase the first guess and could leave Q singular.
_DELAY = 10
_FEW_PARAMETERS = 20
_LAG_WHERE_CONFOUNDED = 5


class EmOnline(Method):
    """Online expectation-maximisation: each cycle moves Q and R towards the second moments of its smoothed
    errors, by a step of cycle^(-exponent).

    The paper smooths a cycle's errors by that cycle's observations alone, which is `lag=0`. Then any Q and
    R that explain the innovation covariance are a fixed point. So where both are unknown, or Q is and there
    are fewer observations than variables, the default waits for five more cycles; elsewhere it is the
    paper's.

    Other deviations. The filter is the stochastic EnKF, or the Kalman filter where that is the problem's.
    The model error comes from the smoother's increments, since localised members do not stay on the
    model's trajectories; over several steps between observations its moment is averaged. The moments are
    fitted to the structures by least squares. The steps start ten cycles on, and where the problem drifts
    they stay above 1 / `memory`. The variant with importance sampling is not implemented.
    The authors' exponent is 0.6. Its steps add up to only 30 iterations of EM in 1000 cycles, so with at
    most 20 parameters, which can bear the noise of longer steps, the default is 0.4, and 0.3 for a
    nonlinear model, where EM is slower still. `em-online-published` has the authors' lag and steps.

    Limits. Where EM needs hundreds of iterations, as with many steps between observations or with Q far below
    the forecast error, Q ends well on the side of its starting value. A small ensemble's sampling error
    counts as model error. With thousands of parameters and a few hundred cycles, the last steps' noise
    outweighs the error of a good starting value.
    """

    name = "em-online"
    family = "likelihood"
    mark = "improved"
    online = True
    source = "Cocucci, Pulido, Lucini and Tandeo, arXiv:2003.02109, with the one-step smoother"
    source_checked = (
        "Formulas from chapter 3 of Cocucci's thesis; the exact Gaussian posterior, for the E-step."
    )
    needs = "localisation, or more members than variables"
    cost = "one pass of two to five times a filter's cost; linear in the state if localised"
    assumes = ()
    tunable = {"exponent": (None, 0.3, 0.5, 0.6)}

    exponent: float | None = None
    lag: int | None = None
    memory: float = 200.0
    members: int | None = None
    filter: Literal["ekf", "enkf"] | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        return ensemble_refusal(problem, self.members) if _scheme(problem, self.filter) == "enkf" else None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        confounded = "Q" in problem.unknown and ("R" in problem.unknown or problem.p < problem.n)
        lag = _LAG_WHERE_CONFOUNDED * confounded if self.lag is None else self.lag
        few = problem.Q_structure.count + problem.R_structure.count <= _FEW_PARAMETERS
        usual = (0.4 if problem.linear else 0.3) if few else 0.6
        exponent = usual if self.exponent is None else self.exponent
        if lag < 0 or not 0 < exponent <= 1:
            raise InputError(f"em-online needs lag >= 0 and 0 < exponent <= 1; got {lag} and {exponent}.")
        f = Filter(problem, rng, _scheme(problem, self.filter), members=self.members)
        errors = FixedLag(f, lag)
        _adapt(f, errors, exponent, _DELAY, Schedule(problem, memory=self.memory).least)
        return f.result(self.estimates, notes=[f"lag: {errors.lag} cycles; exponent: {exponent}"])


class EmOnlinePublished(Method):
    """Online expectation-maximisation with the one-step smoother: each cycle moves Q and R towards the second
    moments of its errors, given the observations so far, by a step of k^(-0.6).

    Choices. The starting value counts as k = 1, since a step of 1 would erase it and could leave Q singular.
    The filter, the moments and their fit to a structure are those of `em-online`. The moments come from the
    smoother's increments; for a linear model and many members they equal the authors' means over members. The
    variant with importance sampling is not implemented.

    Limits. Any Q and R that explain the innovation covariance are a fixed point, so where both are unknown
    the starting values decide the split. The steps add up to under 40 iterations of EM in 1000 cycles, which
    often leaves Q on the side of its starting value.
    """

    name = "em-online-published"
    family = "likelihood"
    mark = "published"
    online = True
    source = EmOnline.source
    source_checked = "Formulas from chapter 3 of Cocucci's thesis, run on a large ensemble."
    needs = EmOnline.needs
    cost = "one pass of about twice a filter's cost; linear in the state if localised"
    assumes = ()

    exponent: float = 0.6
    members: int | None = None
    filter: Literal["ekf", "enkf"] | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        return ensemble_refusal(problem, self.members) if _scheme(problem, self.filter) == "enkf" else None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if not 0 < self.exponent <= 1:
            raise InputError(f"{self.name} needs 0 < exponent <= 1, not {self.exponent}.")
        f = Filter(problem, rng, _scheme(problem, self.filter), members=self.members)
        _adapt(f, FixedLag(f, 0), self.exponent, 1, 0.0)
        return f.result(self.estimates)


def _scheme(problem: Problem, chosen: str | None) -> str:
    return chosen or ("ekf" if problem.filter == "ekf" else "enkf")


def ensemble_refusal(problem: Problem, members: int | None) -> str | None:
    if problem.localisation is None and (members or problem.members) <= problem.n + 1:
        return Coded("few-members", "without localisation, the smoother needs more members than variables")
    return None


@kernel
def _adapt(f: Filter, errors: FixedLag, exponent: float, offset: int, least_step: float) -> None:
    while next_errors(errors):  # the E step
        step = max(float(f.cycle - errors.lag + offset) ** -exponent, least_step)
        for c, moment in ((f.Q, errors.Q_moment), (f.R, errors.R_moment)):
            for e in range(len(moment)):
                c.moment[e] = (1.0 - step) * c.values[e] + step * moment[e]
            adopt(c)  # the M step
