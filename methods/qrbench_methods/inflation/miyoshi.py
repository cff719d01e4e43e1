import numpy as np

from qrbench import Coded, Estimate, InputError, Method, Problem
from qrbench.toolkit import Filter, Vector, analyse, forecast, kernel
from qrbench_methods.inflation._mean import LEAST_INFLATION, MeanInflation, apply_next


class InflationMiyoshi(Method):
    """Updates the inflation by a scalar Kalman filter, whose observation is the innovation variance that R
    leaves unexplained. With localisation, each variable has its own.

    `spread` is the fixed prior standard deviation of the inflation. By default it is 0.04, as in the author's
    code, where R is given, and 0.01 where R is a guess. The estimate is the time mean. It runs on any filter,
    not only the LETKF, and only R's diagonal is used.

    It takes R as known, and answers one that is too small by inflating. Where part of the state is not
    observed, that is worse than no inflation, and the filter can blow up. Even with the true R, the factor
    that fits the observed variables can be too low for the others.
    """

    name = "inflation-miyoshi"
    family = "inflation"
    mark = "improved"
    estimates = ("inflation",)
    online = True
    source = "Miyoshi (2011)"
    source_checked = "The formulas in the author's LETKF code."
    needs = "any filter; R with a positive diagonal"
    cost = "one filter pass; linear in the state if localised"
    assumes = ()
    tunable = {"spread": (None, 0.01, 0.04, 0.1)}

    spread: float | None = None
    members: int | None = None
    filter: str | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        return (
            None
            if problem.R0.diagonal().all()
            else Coded("singular", "it divides by R's variances, and one is zero")
        )

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        usual = 0.01 if "R" in problem.unknown else 0.04
        spread = usual if self.spread is None else self.spread
        if not 0 < spread < np.inf:
            raise InputError(f"{self.name} needs a positive spread, not {spread}.")
        f = Filter(problem, rng, self.filter, members=self.members)
        mean = MeanInflation(f, local=f.localised)
        _adapt(f, mean, spread**2, 1 / problem.R0.diagonal())
        return mean.result(f)


class InflationMiyoshiPublished(InflationMiyoshi):
    """Updates the inflation by Miyoshi's scalar Kalman filter, with the author's prior standard deviation of
    0.04.

    It differs from `inflation-miyoshi` only where R is a guess: it then answers a wrong R faster.
    """

    name = "inflation-miyoshi-published"
    revision = 1
    mark = "published"
    tunable = {}

    spread: float | None = 0.04


@kernel
def _adapt(f: Filter, mean: MeanInflation, prior_variance: float, precision: Vector) -> None:
    factors, rows = mean.values.copy(), f.tapers.rows
    while forecast(f):
        for i in range(len(factors)):
            count = misfit = spread = 0.0
            for s in range(rows.start[i], rows.start[i + 1]):
                j, weight = rows.columns[s], f.tapers.cross[s] if len(f.tapers.cross) else 1.0
                if f.seen[j]:
                    count += weight
                    misfit += weight * precision[j] * f.innovation[j] ** 2
                    spread += weight * precision[j] * f.HPH.values[f.HPH.envelope.diagonal[j]]
            if spread > 0.0:
                observed = (misfit - count) / spread
                observed_variance = 2.0 / count * (factors[i] + count / spread) ** 2
                gain = prior_variance / (prior_variance + observed_variance)
                factors[i] = max(factors[i] + gain * (observed - factors[i]), LEAST_INFLATION)
        analyse(f)
        apply_next(f, factors, mean)
