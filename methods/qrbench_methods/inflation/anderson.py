import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import Filter, kernel
from qrbench_methods.inflation._serial import (
    Evidence,
    Serial,
    likelihood_gain,
    likelihood_slope,
    next_evidence,
)


class InflationAnderson(Method):
    """Gives each variable's inflation a Gaussian prior, and updates it with each observation in turn, as
    far as the two are correlated.

    The prior's standard deviation starts at `spread` and shrinks to no less than `least_spread`. The
    inflation may fall below 1, and the estimate is its time mean. Each cycle multiplies its excess over 1
    by `damping`, as DART does; deflation is not damped. The state is updated by all observations at once,
    so the correlations are the forecast's, where a serial filter has those left by the observations
    before. Only R's diagonal is used.

    It takes R as known, and answers one that is too large by deflating, which can lose the state, and one
    that is too small by inflating. Where part of the state is not observed, that is worse than no inflation,
    and without damping the filter can blow up. But where R is right and Q too small, damping holds back an
    inflation that is needed. So by default it is 1 (none) where R is given, and 0.9 where R is a guess. Like
    `inflation-miyoshi`, it can deflate unobserved variables too far.
    """

    name = "inflation-anderson"
    revision = 2
    family = "inflation"
    mark = "improved"
    estimates = ("inflation",)
    online = True
    source = "Anderson (2009)"
    source_checked = "DART's adaptive inflation module."
    needs = "any filter"
    cost = "one filter pass; linear in the state if localised"
    assumes = ()
    tunable = {"spread": (0.2, 0.6), "damping": (None, 0.9)}

    spread: float = 0.2
    least_spread: float = 0.05
    damping: float | None = None
    members: int | None = None
    filter: str | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem, rng, self.filter, members=self.members)
        serial = Serial(f, self.spread, self.damping, Evidence(least_spread=self.least_spread))
        _adapt(f, serial)
        return serial.mean.result(f)


class InflationAndersonPublished(InflationAnderson):
    """Anderson's update of each variable's inflation under a Gaussian prior, without damping.

    It differs from `inflation-anderson` only in the damping. The paper's widths of the prior could not be
    checked, so they get the common search. The state is updated by the problem's filter, which takes all
    observations at once. With several at a time step, the correlations are thus the forecast's, where the
    author's serial filter has those left by the observations before.
    """

    name = "inflation-anderson-published"
    revision = 1
    mark = "published"
    tunable = {"spread": (0.2, 0.6), "least_spread": (0.05, 0.2)}

    damping: float | None = 1.0


@kernel
def _adapt(f: Filter, s: Serial) -> None:
    while next_evidence(f, s):
        s.mode, s.spread = gaussian_posterior(s.evidence, s.mode, s.spread)


@kernel
def gaussian_posterior(e: Evidence, mode: float, spread: float) -> tuple[float, float]:
    """The mode under a linearised likelihood; the spread from the exact density one spread above it."""
    slope = likelihood_slope(e, mode)
    step = 2.0 * spread**2 * slope / (1.0 + np.sqrt(1.0 + (2.0 * spread * slope) ** 2))
    mode += step
    if spread <= e.least_spread or mode <= 0.0:
        return mode, spread
    drop = 0.5 + step / spread - likelihood_gain(e, mode, mode + spread)
    return mode, spread / np.sqrt(2.0 * drop) if drop > 0.5 else spread
