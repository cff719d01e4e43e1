from functools import partial
from typing import Any

import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import iterate_em, kalman_refusal, smoother
from qrbench_methods._systems import wide_prior


class EmEks(Method):
    """Expectation-maximisation on the extended Kalman smoother; on a linear problem, Shumway and Stoffer's.

    The model error is linearised about the analysis throughout. The paper's eq. 33 linearises its
    covariance but takes its mean as x(k) - f(x(k-1)) of the smoothed states, which adds the smoother's
    linearisation error to Q. The prior's mean and covariance are estimated only with `prior`.
    """

    name = "em-eks"
    revision = 2
    family = "likelihood"
    mark = "improved"
    source = "Dreano et al. (2017), section 2.3; Shumway and Stoffer (1982)"
    source_read = True
    source_checked = "Dreano et al. (2017), the only one of the two that was read."
    needs = "the tangent linear; at most 200 variables"
    tangent = True
    cost = "a smoother pass an iteration"
    assumes = ()
    fits_fields = True
    core = diffuse = True

    iterations: int | None = None
    tol: float = 2e-3
    prior: bool = False

    def skip_reason(self, problem: Problem) -> str | None:
        return kalman_refusal(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return iterate_em(problem, partial(smoother, scheme="ekf"), self.iterations, self.tol, self.prior)


class EmEksPublished(EmEks):
    """Expectation-maximisation on the extended Kalman smoother, by Dreano et al.'s eqs. 31 to 34.

    Unlike `em-eks`, it takes the mean model error as x(k) - f(x(k-1)) of the smoothed states, and it
    estimates the prior's mean and covariance too. The paper has neither a G nor several runs: with a G the
    model error is that of `em-eks`, and with several runs the prior is held. So is a very wide one, whose
    update would be lost to rounding.
    """

    name = "em-eks-published"
    revision = 1
    mark = "published"
    core = False

    prior: bool = True

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        def by_states(each: Problem) -> Any:
            kalman: Any = smoother(each, scheme="ekf")
            kalman.by_states = True
            return kalman

        prior = self.prior and not (problem.fresh[1:].any() or wide_prior(problem))
        return iterate_em(problem, by_states, self.iterations, self.tol, prior)
