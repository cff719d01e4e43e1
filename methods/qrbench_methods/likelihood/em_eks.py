from functools import partial

import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import iterate_em, kalman_refusal, smoother


class EmEks(Method):
    """Expectation-maximisation on the extended Kalman smoother; on a linear problem, Shumway and Stoffer's.

    The model error is linearised about the analysis throughout. The paper's eq. 33 linearises its
    covariance but takes its mean as x(k) - f(x(k-1)) of the smoothed states, which adds the smoother's
    linearisation error to Q. The prior's mean and covariance are estimated only with `prior`.

    Published form: `prior=true`, on a linear model.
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
