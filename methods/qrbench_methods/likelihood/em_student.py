from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from qrbench import Coded, Estimate, Extension, InputError, Method, Problem, Symmetric
from qrbench.toolkit import (
    Matrix,
    WeightedSmoother,
    has_rounded_sensor,
    iterate_em,
    kalman_refusal,
    pass_cap,
    smoother,
)

# The range of ν: R must have a variance, and past the upper end no filter could tell it from a Gaussian.
_LEAST_FREEDOM, _MOST_FREEDOM = 2.1, 100.0
_DIFFERENCE, _LONGEST_STEP = 1e-3, 0.1  # in 1 / ν
# While the errors pass for Gaussian: the first pass that looks for tails, and the passes between two such.
_FIRST_LOOK, _BETWEEN_LOOKS = 3, 10


class EmStudent(Method):
    """Expectation-maximisation for observation errors that are Student's t: a Kalman smoother runs with
    R / w, and each weight w = (ν + m) / (ν + E[εᵀ R⁻¹ ε]) falls where its m values are far off.

    Q is updated as in `em-eks`, and R's scale is the mean of w E[ε εᵀ]. Where R is diagonal each value has
    its own weight (`apart`), and otherwise each time step. R is returned as the covariance, and the scale and
    ν in the extension; a known R is the covariance too. ν stays above 2.1, and at 100 counts as Gaussian.

    Deviations: the source replaces R by the matrix (ν R + E[ε εᵀ]) / (ν + 1). That is R / w for a single
    value; for several it widens R only along the outlier, where a time step's weight widens all of it. The
    source is given R's scale and ν (`freedom`). Here ν takes a Newton step towards the fixed point of EM's
    own slow update. The first three passes are Gaussian, lest a poor starting value make every value an
    outlier.

    Limits: the weights ignore that they and the state depend on each other. Unless the state is known well
    beside the errors, ν thus comes out too large and Q too small, and mild tails are missed. The model error
    stays Gaussian. So does the observation error, if a sensor is coarsely rounded and ν is not given.
    """

    name = "em-student"
    family = "likelihood"
    mark = "improved"
    no_published_form = (
        "The paper's method is given the scale and the degrees of freedom. As far as it is known "
        "here, it estimates neither Q nor a constant R."
    )
    source = "After Agamennoni, Nieto and Nebot (2012), IEEE Transactions on Signal Processing 60"
    source_checked = (
        "A third-party implementation (rebayes-mini), for the weights; a dense joint Gaussian, for the "
        "E-step; SciPy's fit of Student's t, where the state is known."
    )
    needs = "the tangent linear; at most 200 variables"
    tangent = True
    cost = "a smoother pass an iteration"
    assumes = ()
    fits_fields = True

    iterations: int | None = None
    tol: float = 2e-3
    freedom: float | None = None
    apart: bool | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        if self.freedom is not None and not 2 < self.freedom < np.inf:
            raise InputError(f"{self.name} needs a finite freedom above 2, not {self.freedom}.")
        if self.apart and not _diagonal(problem):
            return "a weight for each value needs a diagonal R"
        return kalman_refusal(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        apart = _diagonal(problem) if self.apart is None else self.apart
        passes = pass_cap(problem, self.iterations)
        if self.freedom is None and has_rounded_sensor(problem):
            found = iterate_em(problem, lambda each: smoother(each, scheme="ekf"), passes, self.tol, False)
            text = "No tails were fitted, as a sensor is coarsely rounded, which would pass for them."
            return replace(found, findings=[Coded("not-tested", text)])
        student = _Student(problem, apart, self.freedom, min(_FIRST_LOOK, passes))
        found = iterate_em(problem, lambda _: student, passes, self.tol, False)
        assert found.history is not None and found.R is not None
        found.loglik, found.history[:, -1] = None, np.nan  # that of a weighted Gaussian is not the t's
        if not student.misfits.any():
            found.warnings.append(Coded("not-tested", "It stopped before it could look for heavy tails."))
            return found
        if np.isinf(nu := student.freedom):
            text = "The observation errors show no tails heavier than a Gaussian's."
            found.findings.append(Coded("no-extension", text))
            return found
        found.warnings = []  # they are about that log-likelihood
        found.extension = Extension(R_tails=nu, outliers_apart=apart, R=found.R.scaled(1 - 2 / nu))
        text = f"The observation errors are taken as Student's t with {nu:.3g} degrees of freedom."
        found.findings.append(Coded("r-tails", text))
        if self.freedom is None and nu <= _LEAST_FREEDOM:
            text = "The errors may have no finite variance: trust the extension's scale, not R."
            found.warnings.append(Coded("no-variance", text))
        return found


def _diagonal(problem: Problem) -> bool:
    return len(problem.R_structure.cell) == problem.p


class _Student(WeightedSmoother):
    """Its E-step takes R as the covariance, and moves ν and the weights."""

    def __init__(self, problem: Problem, apart: bool, freedom: float | None, wait: int) -> None:
        super().__init__(problem)
        seen, self.apart, self.wanted = ~np.isnan(problem.observations), apart, freedom
        self.counts = 1 * seen if apart else seen.sum(axis=1, keepdims=True)
        self.used, self.sizes = self.counts > 0, np.bincount(self.counts.ravel())
        self.R_known = bool(problem.R_structure.base.any()) or "R" not in problem.unknown
        self.freedom, self.wait = np.inf, wait
        self.gaussian = smoother(problem, scheme="ekf")  # faster, since its gain may settle

    def expect(self, Q: Symmetric, R: Symmetric, *more: Any, **named: Any) -> Any:
        before, self.wait = 1 - 2 / self.freedom, self.wait - 1
        if self.wait > 0 and before == 1:
            return self.gaussian.expect(Q, R, *more, **named)
        expected, self.wait = super().expect(Q, R.scaled(before), *more, **named), _BETWEEN_LOOKS
        misfits = self.misfits if self.apart else self.misfits.sum(axis=1, keepdims=True)
        nu = self.freedom = self.wanted or self._next_freedom(misfits)
        if self.R_known:
            misfits = misfits * before / (1 - 2 / nu)
        self.weigh((1 + self.counts / nu) / (1 + misfits / nu))
        return replace(expected, R_moment=expected.R_moment.scaled(1 / (1 - 2 / nu)))

    def _next_freedom(self, misfits: Matrix) -> float:
        """A step up the t likelihood of the misfits, which holds the scale, or a known covariance."""
        now, m, misfits = 1 / self.freedom, self.counts[self.used], misfits[self.used]

        def loglik(inverse: float) -> float:
            nu, scale = 1 / inverse, (1 - 2 * inverse) / (1 - 2 * now) if self.R_known else 1.0
            half = np.arange(len(self.sizes)) / 2
            constants = gammaln(nu / 2 + half) - gammaln(nu / 2) - half * np.log(nu * scale)
            return float(self.sizes @ constants - (nu + m) @ np.log1p(misfits / (nu * scale)) / 2)

        start = max(now, 1 / _MOST_FREEDOM)
        below, here, above = (loglik(start + step) for step in (-_DIFFERENCE, 0.0, _DIFFERENCE))
        slope, bend = (above - below) / (2 * _DIFFERENCE), (2 * here - above - below) / _DIFFERENCE**2
        inverse = start + slope / max(bend, abs(slope) / _LONGEST_STEP, 1e-300)
        return max(1 / inverse, _LEAST_FREEDOM) if inverse > 1 / _MOST_FREEDOM else np.inf
