"""What the report's headers and tags mean. Each table shows the entries that it uses."""

from qrbench.suite.ranking.metrics import Metric

TAGS = {
    "ours": "developed here, beside the scenarios that score it, which favours it",
    "published": "its paper's algorithm and settings, as far as they are known",
    "improved": "its paper's algorithm or settings were changed here, for better or worse",
    "baseline": "a yardstick, which is not ranked",
}
BASELINES = {
    "oracle": "is given the true Q and R",
    "first-guess": "keeps the starting values of Q and R",
    "ideal": "also knows how the errors are biased, correlated or heavy-tailed",
    "persistence": "forecasts the last value",
    "climatology": "forecasts the mean",
}
_CRPS = (
    "The continuous ranked probability score, an error of the filter's state that also counts a wrong spread."
)
_RMSE = "The root mean square error of the filter's state."
_SIZE = "The size of the estimate less the truth, over the truth's size (Frobenius norms). 0 is exact."
_FACTOR = "The typical factor between the estimated and the true variances, either way. 1× is exact."
SCORES = {
    "CRPS": _CRPS,
    "CRPS at equal cost": f"{_CRPS} Each method is stopped at the same number of model steps.",
    "Frozen CRPS": "CRPS with the estimate held fixed, even where a method could go on adapting.",
    "RMSE": _RMSE,
    "Smoother RMSE": "The root mean square error of the smoother's state.",
    **dict.fromkeys(("Q error", "R error"), _SIZE),
    **dict.fromkeys(("Q off by", "R off by"), _FACTOR),
    "Bias error": "The error of the estimated bias, in true standard deviations.",
    "Autocorrelation error": "The error of the estimated autocorrelation in time.",
    "Tails error": "The error of the estimated weight of the tails, 1 over Student's degrees of freedom.",
    "Cross error": "The error of the estimated correlation of model and observation errors.",
    "Coverage": "The share of the truth inside the filter's 95% intervals. 0.95 is right.",
    "Log score": "The mean log density that the forecasts gave to the observed values. Higher is better.",
    "Seconds": "The time taken to estimate.",
    "Model steps": "How often a state was advanced by one time step, to estimate.",
}
BRIEF = {"CRPS": "an error that also counts a wrong spread", "RMSE": "its root mean square"}
COLUMNS = {
    **SCORES,
    "Rank": "The place by gap. Gaps within 0.1% share one.",
    "Rank range": "Where a repeat of the comparison would rank it, 9 times in 10.",
    "Tier": "The runs do not tell the methods of one tier apart.",
    "95% interval": "How far chance could move it. A bar draws it, on a scale that is stretched near 0.",
    "Win rate": "The share of single runs in which it beats another entry, averaged over those.",
    "Scenarios": "Those that it applies to.",
    "Runs": "A run is one method on one set of data.",
    "Substituted": "Runs that it skipped, failed or did not make. They score as the starting values do.",
    "Failed": "Runs that diverged, crashed or timed out. They score as the starting values do.",
    "Stopped early": "Runs that met a limit on iterations or cost before converging, scored as they were.",
    "Cost": "Its model steps, where 1× is one run of the filter over the same data.",
    "Machine": "Each machine's timings are ranked apart.",
    "Starting values": "The gap if Q and R are left as they were guessed.",
    "Gap to ideal": f"The same, but to the baseline ideal, which {BASELINES['ideal']}.",
    "Best method": "With its gap, among those that apply most widely.",
    "Best published": "The best of the methods that are as in their papers.",
}


def gap_meaning(metric: Metric, reference: str) -> str:
    """`reference` is "the oracle", or what stands in for it."""
    score = SCORES.get(metric.label, "")
    if metric.kind in ("ratio", "difference"):
        side = "above" if metric.kind == "ratio" else "below"
        whose = f"{reference}, the same filter with the true Q and R" if "oracle" in reference else reference
        most = f"{metric.gap(metric.worst):{'+.0%' if metric.kind == 'ratio' else '.2g'}}"
        label = metric.label.replace("Log", "log")
        return f"How far its {label} is {side} that of {whose}. Less is better; no run counts past {most}."
    lead = {
        "error": "A geometric mean over the runs.",
        "distance": f"The mean distance from {metric.target}.",
        "cost": "As a multiple of the median method's, on the runs made.",
    }
    return f"{score} {lead[metric.kind]}"


def gap_meanings(metric: Metric, reference: str) -> dict[str, str]:
    gap = gap_meaning(metric, reference)
    return {
        "Gap": f"{gap} {metric.label}: {SCORES[metric.label][0].lower()}{SCORES[metric.label][1:]}",
        "Gap where it applies": f"{gap} Scenarios that it skips altogether are left out.",
    }
