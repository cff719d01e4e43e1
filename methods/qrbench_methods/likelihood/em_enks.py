from functools import partial
from typing import Literal

import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import iterate_em, smoother
from qrbench_methods.likelihood.em_online import ensemble_refusal


class EmEnks(Method):
    """Expectation-maximisation on the ensemble Kalman smoother.

    Every iteration uses the same random numbers, so the iterates converge. The noise has zero ensemble
    mean, and the moments of eqs. 44 and 45 use the unbiased ensemble covariance. With localisation,
    which the paper does not use, smoothed members leave the model's trajectories; the model error is
    then taken from the smoother's increments instead of eq. 44, as it is with `increments`. The
    prior's mean and covariance are estimated only with `prior`.

    A small localised ensemble biases Q upwards, and the iteration compounds that. The estimate can be far
    worse than the starting value. Where the model is far from linear between observations, eq. 44 counts that
    as model error too, and Q can grow until the filter diverges; `increments` avoids it.
    """

    name = "em-enks"
    revision = 2
    family = "likelihood"
    mark = "published"
    source = "Dreano et al. (2017), section 2.4; Tandeo et al. (2020), algorithm 4"
    source_read = True
    source_checked = "Both papers."
    needs = "localisation, or more members than variables"
    cost = "a smoother pass an iteration"
    assumes = ()
    fits_fields = True
    core = True

    iterations: int | None = None
    tol: float = 2e-3
    members: int | None = None
    filter: Literal["enkf", "denkf", "etkf", "letkf"] = "enkf"
    lag: int | None = None
    increments: bool = False
    prior: bool = False

    def skip_reason(self, problem: Problem) -> str | None:
        return ensemble_refusal(problem, self.members)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        seed = int(rng.integers(2**63))
        ensemble = partial(
            smoother,
            rng=seed,
            scheme=self.filter,
            members=self.members,
            lag=self.lag,
            increments=self.increments,
        )
        return iterate_em(problem, ensemble, self.iterations, self.tol, self.prior)
