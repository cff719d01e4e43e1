import numpy as np

from qrbench import Estimate, Problem
from qrbench.toolkit import Filter, inline, kernel
from qrbench_methods.inflation._serial import (
    Evidence,
    Serial,
    likelihood_gain,
    likelihood_slope,
    next_evidence,
)
from qrbench_methods.inflation.anderson import InflationAnderson

_FASTEST_WIDENING = 1.05


class InflationGharamti(InflationAnderson):
    """Anderson's update with an inverse-gamma prior, which keeps the inflation positive, and a likelihood
    that allows for the ensemble's size.

    The prior's standard deviation starts at `spread`, may grow by 5% an observation, and stays above
    `least_spread`. Of the two roots for the mode it takes the one on the side that the likelihood
    favours, which is the nearer one except after an outlier. On a Kalman filter there is no term for the
    ensemble's size. The other deviations and limits are those of `inflation-anderson`, but under an R
    that is too small it inflates further, and with few sensors it can lose the state even with damping.
    """

    name = "inflation-gharamti"
    revision = 2
    mark = "improved"
    source = "El Gharamti (2018)"

    least_spread: float = 0.2

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem, rng, self.filter, members=self.members)
        sampling = 1 / f.members.shape[1] if f.ensemble else 0.0
        evidence = Evidence(least_spread=self.least_spread, sampling=sampling)
        serial = Serial(f, self.spread, self.damping, evidence)
        _adapt(f, serial)
        return serial.mean.result(f)


class InflationGharamtiPublished(InflationGharamti):
    """El Gharamti's update of each variable's inflation under an inverse-gamma prior, without damping.

    It differs from `inflation-gharamti` only in the damping. The paper's widths of the prior could not be
    checked, so they get the common search. The state is updated by the problem's filter, which takes all
    observations at once. With several at a time step, the correlations are thus the forecast's, where the
    author's serial filter has those left by the observations before.
    """

    name = "inflation-gharamti-published"
    revision = 1
    mark = "published"
    tunable = {"spread": (0.2, 0.6), "least_spread": (0.05, 0.2)}

    damping: float | None = 1.0


@kernel
def _adapt(f: Filter, s: Serial) -> None:
    while next_evidence(f, s):
        s.mode, s.spread = inverse_gamma_posterior(s.evidence, s.mode, s.spread)


@kernel
def inverse_gamma_posterior(e: Evidence, mode: float, spread: float) -> tuple[float, float]:
    """The mode under a linearised likelihood; the spread from the exact density one spread above it."""
    power = _shape((mode / spread) ** 2) + 1.0  # the prior is λ^-power exp(-scale / λ)
    scale, slope = power * mode, likelihood_slope(e, mode)
    a, b, c = slope * (1.0 - 1.0 / power), 1.0 - 2.0 * slope * mode / power, slope * mode**2 / power
    mode += 2.0 * c / (b + np.sqrt(b * b + 4.0 * a * c))
    if spread <= e.least_spread or mode <= 0.0:
        return mode, spread
    log_ratio, share = np.log1p(spread / mode), spread / (mode + spread)
    drop = power * log_ratio - scale * share / mode - likelihood_gain(e, mode, mode + spread)
    shape = drop / (log_ratio - share) - 1.0
    if not shape > 2.0:
        return mode, spread
    fitted = mode * (shape + 1.0) / ((shape - 1.0) * np.sqrt(shape - 2.0))
    return mode, fitted if fitted <= _FASTEST_WIDENING * spread else spread


@inline
def _shape(sharpness: float) -> float:
    """The inverse gamma's shape 2 + u at a given (mode / spread)², by Newton's method from below."""
    u = sharpness
    for _ in range(50):
        ratio = (u + 3.0) / (u + 1.0)
        step = (sharpness * ratio**2 - u) / (1.0 + 4.0 * sharpness * ratio / (u + 1.0) ** 2)
        u += step
        if step < 1e-6 * u:  # the next would be its square
            break
    return 2.0 + u
