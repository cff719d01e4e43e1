import numpy as np
from scipy import sparse

from qrbench import NotApplicableError, Problem, Symmetric
from qrbench.toolkit import Filter, Vector, unit_weights
from qrbench_methods._systems import constant_H, require_still_sensors
from qrbench_methods.innovation._passes import Diagnosis, Iterated, Means, filled

# Pairs that localisation weakens more than this are too far apart to tell of zero separation.
_LEAST_TAPER = 0.1


class HollingsworthLonnberg(Iterated):
    """Takes the covariance between different sensors' innovations to be forecast error alone, extrapolates
    it to zero separation, and gives the rest of the innovation variance to R.

    The paper fits a smooth function of distance. That needs sensors much closer than the errors' length
    scale, whereas Lorenz-96 errors change sign within two grid points and the small models have no distances.
    So the curve here is the filter's own time-mean HPHᵀ times one fitted amplitude. The taper is taken out of
    it, and so is the spike that uncorrelated model error adds at zero separation, which no smooth curve has.
    The intercept sets an inflation, which alters the filter, so the fit is repeated with the steps of
    `desroziers-iterated`; `iterations=1` gives the single diagnosis of R. A variance falls at most fourfold
    in a pass, also where the intercept exceeds the innovation variance.

    Model error that is uncorrelated between sensors is mistaken for R. R comes out uncorrelated, and true
    correlations in it are mistaken for forecast error, of either sign as the curve has it. Sensors too far
    apart to share much forecast error give an erratic fit.
    """

    name = "hollingsworth-lonnberg"
    revision = 2
    mark = "improved"
    no_published_form = (
        "The paper fits a smooth function of distance to sensors much closer together than the errors' "
        "length scale. The small models have no distances, and the errors of Lorenz-96 change sign within "
        "two grid points."
    )
    source = "Hollingsworth and Lönnberg (1986)"
    source_checked = "The description in Tandeo et al. (2020), section 3a."
    needs = "two or more sensors with uncorrelated errors and correlated forecast errors"
    cost = "a filter pass an iteration"
    assumes = ()
    tunable = {"iterations": (1, 3, 6, 12)}

    iterations: int = 12

    def skip_reason(self, problem: Problem) -> str | None:
        if problem.p < 2:
            return "it needs the covariance between two sensors, and there is one"
        if "R" not in problem.unknown:
            return "it separates R from the forecast error, and R is known"
        if (problem.observe.span and not problem.observe.constant) or (problem.G and problem.G.span):
            return "it needs each step's model error to reach the sensors alike, and H, G or the errors vary"
        return None

    def diagnose(self, f: Filter) -> Diagnosis:
        require_still_sensors(f)
        means, units = Means(f), unit_weights(f.problem.R0)
        row, column = f.S.envelope.row, f.S.envelope.column
        taper = f.tapers.observation if f.localised else np.ones(len(row))
        curve = means.spread.values / np.maximum(taper, _LEAST_TAPER)
        weights = means.count.values * units[row] * units[column] * (taper >= _LEAST_TAPER)
        apart = weights * (row != column)
        if apart @ curve**2 <= 1e-12 * (weights @ curve**2):
            raise NotApplicableError(
                "no two sensors that report together have correlated forecast errors",
                code="uncorrelated-sensors",
            )
        amplitude = float(apart @ (curve * means.innovations.values) / (apart @ curve**2))
        spread = means.spread.diagonal()
        intercept = max(amplitude, 0.0) * np.maximum(spread - f.inflation * _nugget(f), 0.0)
        # A filter with R = 0 carries no error forward, which would leave the next fit without a curve.
        variances = np.maximum(means.innovations.diagonal() - intercept, f.R.diagonal() / 4)
        R = filled(Symmetric.of(variances), means.count, f)
        own = means.count.diagonal() * units
        return Diagnosis(
            R, float(own @ intercept / (own @ spread)), float(own @ means.innovations.diagonal())
        )


def _nugget(f: Filter) -> Vector:
    """Each sensor's share of the last step's model error, if no other sensor has a part in it."""
    problem, observe = f.problem, f.observe
    H = constant_H(problem).sparse if observe.constant else sparse.csr_array(observe.jacobian(f.mean))
    HQH = H @ problem.model_error(f.Q).sparse() @ H.T
    variances = HQH.diagonal()
    return variances * (abs(HQH).sum(axis=1) <= variances * (1 + 1e-6))
