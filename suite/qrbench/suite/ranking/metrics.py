"""The scores that can be ranked, and which way is better."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from qrbench.errors import unknown_name
from qrbench.suite.editions import LATEST

HEADLINE, EQUAL_COST, LOG_SCORE = "crps_headline", "crps_equal_cost", "log_score"
NOMINAL_COVERAGE = 0.95
# A filter this far above the oracle's score has lost the truth, and by how much more is chance.
LOST = 3.0
# No run counts as worse than this, so that one disaster cannot outweigh all the others.
_WORST = {
    "ratio": np.log(LOST),
    "error": np.log(20),
    "difference": 10.0,
    "distance": 1.0,
    "cost": np.log(1e6),
}


@dataclass(frozen=True)
class Metric:
    """A column of the scores. Its `kind` says what the gap is.

    ratio       the geometric mean of its ratio to the oracle's, less 1
    error       the geometric mean of 1 + the error, less 1: small errors count as they are, large ones less
    difference  the mean of what it lacks of the oracle's; higher scores are better
    distance    the mean distance from `target`
    cost        the geometric mean of its ratio to the median method's, less 1
    """

    name: str
    label: str
    kind: Literal["ratio", "error", "difference", "distance", "cost"] = "ratio"
    target: float | None = None
    needs: str | None = None  # "online", or what a method must estimate to have this score
    timed: bool = False
    real: bool = False  # a score of real records

    @property
    def higher_is_better(self) -> bool:
        return self.kind == "difference"

    @property
    def cost(self) -> bool:
        return self.kind == "cost"

    @property
    def worst(self) -> float:
        # Errors that are LOST times larger cost the log of that in log score.
        return float(_WORST["ratio" if self.name == LOG_SCORE else self.kind])

    def loss(self, values: np.ndarray) -> np.ndarray:
        """The values turned so that lower is better."""
        if self.target is not None:
            return np.abs(values - self.target)
        return -values if self.higher_is_better else values

    def excess(self, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The runs' losses on the scale on which they are averaged; NaN where there is no value."""
        with np.errstate(all="ignore"):
            if self.kind in ("ratio", "cost"):
                found = np.where(values == reference, 0.0, np.log(values / reference))
            elif self.kind == "error":
                found = np.log1p(values)
            else:
                found = reference - values if self.higher_is_better else self.loss(values)
        return found.clip(-self.worst, self.worst)

    def gap(self, excess: Any) -> Any:
        """From a mean of `excess`."""
        return excess if self.kind in ("difference", "distance") else np.expm1(excess)

    @property
    def direction(self) -> str:
        if self.target is not None:
            return f"nearer {self.target:g} is better"
        return "higher is better" if self.higher_is_better else "lower is better"


METRICS = {
    metric.name: metric
    for metric in (
        Metric(HEADLINE, "CRPS"),
        Metric(EQUAL_COST, "CRPS at equal cost"),
        Metric("crps", "Frozen CRPS"),
        Metric("crps_online", "Online CRPS", needs="online"),
        Metric("rmse_headline", "RMSE"),
        Metric("rmse", "Frozen RMSE"),
        Metric("rmse_smoother", "Smoother RMSE"),
        Metric("rmse_online", "Online RMSE", needs="online"),
        Metric("q_error", "Q error", "error", needs="Q"),
        Metric("r_error", "R error", "error", needs="R"),
        Metric("q_log_error", "Q log error", "error", needs="Q"),
        Metric("r_log_error", "R log error", "error", needs="R"),
        Metric("hqh_error", "HQH' error", "error", needs="Q"),
        Metric("bias_error", "Bias error", "error", needs="bias"),
        Metric("memory_error", "Autocorrelation error", "error", needs="memory"),
        Metric("tails_error", "Tails error", "error", needs="tails"),
        Metric("cross_error", "Cross error", "error", needs="cross"),
        Metric("cramer_rao", "Error / bound", "error", needs="Q"),
        Metric("coverage", "Coverage", "distance", NOMINAL_COVERAGE),
        Metric("coverage_smoother", "Smoother coverage", "distance", NOMINAL_COVERAGE),
        Metric("coverage_online", "Online coverage", "distance", NOMINAL_COVERAGE, needs="online"),
        Metric("loglik", "Log-likelihood", "difference"),
        Metric(LOG_SCORE, "Log score", "difference", real=True),
        Metric("forecast_crps", "Forecast CRPS", real=True),
        Metric("forecast_crps_ahead", "Forecast CRPS ahead", real=True),
        Metric("forecast_coverage", "Forecast coverage", "distance", NOMINAL_COVERAGE, real=True),
        Metric("forecast_coverage_ahead", "Forecast coverage ahead", "distance", NOMINAL_COVERAGE, real=True),
        Metric("seconds", "Seconds", "cost", timed=True),
        Metric("model_steps", "Model steps", "cost"),
        Metric("filter_runs", "Runs of the filter", "cost"),
        Metric("passes", "Passes", "cost"),
    )
}
ALIASES = {"runtime": "seconds"}


def headline(edition: int, real: bool = False) -> Metric:
    if real:
        return METRICS[LOG_SCORE]
    return METRICS[HEADLINE if edition == LATEST else "rmse_headline"]


def metric_named(name: str) -> Metric:
    try:
        return METRICS[ALIASES.get(name, name)]
    except KeyError:
        raise unknown_name("metric", name, METRICS) from None
