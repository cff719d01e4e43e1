"""By how much a method's score falls short of a baseline's, run by run and over several scenarios."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from qrbench.suite.ranking.entrants import FIRST_GUESS, ORACLE, RUN
from qrbench.suite.ranking.metrics import HEADLINE, LOST, METRICS, Metric
from qrbench.suite.ranking.standings import LEVEL, NEGLIGIBLE


def on_same_run(rows: pd.DataFrame, method: str, column: str = "value") -> pd.Series:
    """For each row, what `method` has in the column on the same run."""
    run = [rows[key] for key in ("board", *RUN)]
    return rows[column].where(rows["method"] == method).groupby(run).transform("min")


def common_runs(rows: pd.DataFrame) -> pd.DataFrame:
    """The runs that count. A method that has none of them on a scenario keeps its own."""
    return rows[rows["common"] | ~rows["common"].groupby([rows["board"], rows["method"]]).transform("any")]


def run_losses(rows: pd.DataFrame, metric: Metric, baseline: str = ORACLE) -> pd.Series:
    """Each row's excess over the baseline, else the oracle, else the run's best; NaN if it has no value."""
    run, values = [rows[key] for key in ("board", *RUN)], rows["value"]
    if metric.cost:
        reference = np.exp(np.log(values).groupby(run).transform("median"))
    else:
        best = "max" if metric.higher_is_better else "min"
        reference = on_same_run(rows, baseline).fillna(on_same_run(rows, ORACLE))
        for candidates in (values.where(rows["unranked"] == ""), values):
            reference = reference.fillna(candidates.groupby(run).transform(best))
    return pd.Series(metric.excess(values.to_numpy(), reference.to_numpy()), rows.index)


def filled_losses(rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """Methods by the runs that count. Where a method has no value it gets the first guess's, else the worst.

    Doing nothing is cheap, so on a board of costs a failure is as dear as the run's dearest, and a run that
    was not made leaves the method's mean as it is.
    """
    marked = rows.assign(loss=run_losses(rows, metric))
    if metric.cost:
        dearest = marked.groupby(["board", *RUN])["loss"].transform("max").fillna(0)
        marked["loss"] = marked["loss"].fillna(dearest)
    table = marked[rows["common"]].set_index(["board", *RUN, "method"])["loss"].unstack()
    table = table.reindex(columns=sorted(rows["method"].unique()))
    if metric.cost:
        return table.fillna(marked.groupby("method")["loss"].mean()).T
    guess = table[FIRST_GUESS] if FIRST_GUESS in table else pd.Series(np.nan, table.index)
    return table.where(table.notna(), guess.fillna(metric.worst), axis=0).T


def log_ratios(rows: pd.DataFrame, baseline: str = ORACLE) -> pd.Series:
    """The same for the entrants of a ratio, such as CRPS or RMSE, without the runs that they skipped."""
    metric = METRICS[HEADLINE]
    rows = rows.assign(loss=run_losses(rows, metric, baseline))
    return rows["loss"].fillna(on_same_run(rows, FIRST_GUESS, "loss")).fillna(metric.worst)


def scenario_weights(rows: pd.DataFrame) -> dict[str, float]:
    """Their sum is 1. Drawn scenarios share half of it, and groups of the others the rest, each alike."""
    about = {
        board: (drawn, group)
        for board, drawn, group in zip(rows["board"], rows["drawn"], rows["scenario_group"])
    }
    sizes = Counter(about.values())
    groups = Counter(drawn for drawn, _ in sizes)
    return {board: 1 / (len(groups) * groups[key[0]] * sizes[key]) for board, key in about.items()}


def balanced_means(rows: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """Each method's `mean` of the values that it has, by the scenarios' weights, and `half` its interval."""
    keys = [rows[key] for key in ("method", "board")]
    cells = values.groupby(keys).agg(["mean", "var", "count"]).query("count > 0")
    shares = pd.Series(cells.index.get_level_values("board").map(scenario_weights(rows)), cells.index, float)
    weights = shares / shares.groupby(level=0).transform("sum")
    variances = weights**2 * cells["var"] / cells["count"]
    variance = variances.groupby(level=0).sum().mask(variances.isna().groupby(level=0).any())
    # Satterthwaite's degrees of freedom: one noisy scenario can hold most of the variance.
    freedom = variance**2 / (variances**2 / (cells["count"] - 1)).groupby(level=0).sum()
    half = np.sqrt(variance) * stdtrit(freedom.fillna(1), (1 + LEVEL) / 2)
    return pd.DataFrame({"mean": (weights * cells["mean"]).groupby(level=0).sum(), "half": half})


def gaps(rows: pd.DataFrame, baseline: str = ORACLE) -> pd.DataFrame:
    """By method, the best first: the geometric mean `ratio` to the baseline, and what it rests on."""
    logs = log_ratios(rows, baseline)
    means, by_method = balanced_means(rows, logs), rows.groupby("method")
    found = {
        "ratio": np.exp(means["mean"]),
        "low": np.exp(means["mean"] - means["half"]).clip(lower=1 / LOST),
        "high": np.exp(means["mean"] + means["half"]).clip(upper=LOST),
        "scenarios": by_method["board"].nunique(),
        "runs": by_method.size(),
        "failures": by_method.size() - by_method["value"].count(),
        "capped": capped(rows).groupby(rows["method"]).sum(),
    }
    return pd.DataFrame(found).sort_values("ratio", kind="stable")


def capped(rows: pd.DataFrame) -> pd.Series:
    """Which runs stopped at a cap on passes or at the budget, and were scored as they stood."""
    return (rows["status"] == "ok") & rows["converged"].isin([False])


def behind(rows: pd.DataFrame, rival: str) -> pd.DataFrame:
    """By method, on shared runs: its `mean` log ratio to the rival, and if that is `clear`."""
    rows = rows.assign(log=log_ratios(rows))
    means = balanced_means(rows, rows["log"] - on_same_run(rows, rival, "log"))
    return means.assign(clear=means["mean"] > np.maximum(means["half"], NEGLIGIBLE))
