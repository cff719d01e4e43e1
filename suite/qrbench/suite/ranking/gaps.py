"""By how much a method's score falls short of a baseline's, run by run and over several scenarios."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from qrbench.suite.ranking.entrants import FIRST_GUESS, ORACLE, RUN
from qrbench.suite.ranking.metrics import HEADLINE, LOST, METRICS, Metric
from qrbench.suite.ranking.standings import LEVEL, NEGLIGIBLE


def _run_numbers(rows: pd.DataFrame) -> np.ndarray:
    return rows.groupby(["board", *RUN]).ngroup().to_numpy()


def _least(values: np.ndarray, runs: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
    """For each row, the least of its run's values; NaN if there is none."""
    least = np.full(len(runs), np.nan)
    np.fmin.at(least, runs, np.where(among, values, np.nan))
    return least[runs]


def on_same_run(rows: pd.DataFrame, method: str, column: str = "value") -> pd.Series:
    """For each row, what `method` has in the column on the same run."""
    own = (rows["method"] == method).to_numpy()
    return pd.Series(_least(rows[column].to_numpy(float), _run_numbers(rows), own), rows.index)


def common_runs(rows: pd.DataFrame) -> pd.DataFrame:
    """The runs that count. A method that has none of them on a scenario keeps its own."""
    return rows[rows["common"] | ~rows["common"].groupby([rows["board"], rows["method"]]).transform("any")]


def run_losses(rows: pd.DataFrame, metric: Metric, baseline: str = ORACLE) -> pd.Series:
    """Each row's excess over the baseline, else the oracle, else the run's best; NaN if it has no value."""
    runs, values, methods = _run_numbers(rows), rows["value"].to_numpy(float), rows["method"].to_numpy()
    if metric.cost:
        reference = np.exp(np.log(rows["value"]).groupby(runs).transform("median").to_numpy())
    else:
        reference, sign = np.full(len(rows), np.nan), -1 if metric.higher_is_better else 1
        for among in (methods == baseline, methods == ORACLE, (rows["unranked"] == "").to_numpy(), True):
            reference = np.where(np.isnan(reference), sign * _least(sign * values, runs, among), reference)
    return pd.Series(metric.excess(values, reference), rows.index)


def filled_losses(rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """Methods by the runs that count. Where a method has no value it gets the first guess's, else the worst.

    Doing nothing is cheap, so on a board of costs a failure is as dear as the run's dearest, and a run that
    was not made leaves the method's mean as it is.
    """
    loss = run_losses(rows, metric)
    if metric.cost:
        loss = loss.fillna(loss.groupby(_run_numbers(rows)).transform("max").fillna(0))
    common, (places, methods) = rows["common"].to_numpy(bool), pd.factorize(rows["method"], sort=True)
    runs = rows.loc[common, ["board", *RUN]].groupby(["board", *RUN])
    table = np.full((len(methods), runs.ngroups), np.nan)
    table[places[common], runs.ngroup()] = loss.to_numpy()[common]
    if metric.cost:
        stand_in = loss.groupby(places).mean().to_numpy()[:, None]
    else:
        guess = table[methods.get_loc(FIRST_GUESS)] if FIRST_GUESS in methods else np.nan
        stand_in = np.nan_to_num(guess, nan=metric.worst)
    return pd.DataFrame(
        np.where(np.isnan(table), stand_in, table), methods.rename("method"), runs.size().index
    )


def log_ratios(rows: pd.DataFrame, baseline: str = ORACLE) -> pd.Series:
    """The same for a ratio, such as CRPS or RMSE. A row without a value has the first guess's."""
    metric = METRICS[HEADLINE]
    rows = rows.assign(loss=run_losses(rows, metric, baseline))
    return rows["loss"].fillna(on_same_run(rows, FIRST_GUESS, "loss")).fillna(metric.worst)


def scenario_weights(rows: pd.DataFrame) -> dict[str, float]:
    """Their sum is 1. Drawn scenarios share half of it, and groups of the others the rest, each alike."""
    boards, drawn, groups_of = (rows[key].tolist() for key in ("board", "drawn", "scenario_group"))
    about = dict(zip(boards, zip(drawn, groups_of)))
    sizes = Counter(about.values())
    groups = Counter(drawn for drawn, _ in sizes)
    return {board: 1 / (len(groups) * groups[key[0]] * sizes[key]) for board, key in about.items()}


def scenario_pools(rows: pd.DataFrame) -> dict[str, str]:
    """A drawn scenario is a pool of its own: to resample its replicates is to resample its systems."""
    pools = rows["board"].where(rows["drawn"], rows["scenario_group"])
    return dict(zip(rows["board"].tolist(), pools.tolist()))


def balanced_means(rows: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """Each method's `mean` of the values that it has, by the scenarios' weights, and `half` its interval."""
    (places, methods), (columns, boards) = (pd.factorize(rows[key], sort=True) for key in ("method", "board"))
    numbers = values.to_numpy(float)
    known, shape = ~np.isnan(numbers), (len(methods), len(boards))
    cells, numbers = (places * len(boards) + columns)[known], numbers[known]

    def summed(terms: np.ndarray | None) -> np.ndarray:
        return np.bincount(cells, terms, shape[0] * shape[1]).reshape(shape)

    counts, shares = summed(None), scenario_weights(rows)
    with np.errstate(all="ignore"):
        weights = (counts > 0) * np.array([shares[board] for board in boards])
        weights /= weights.sum(axis=1, keepdims=True)
        means = summed(numbers) / np.maximum(counts, 1)
        squares = summed((numbers - means.ravel()[cells]) ** 2)
        variances = np.where(counts > 1, weights**2 * squares / (counts * (counts - 1)), 0)
        # Scenarios with one run are joined within their pool, as in `standings.strata`.
        pools = pd.Series(scenario_pools(rows))[boards].to_numpy()
        single, together = counts == 1, (pools[:, None] == pools).astype(float)
        joined = single @ together
        scatter = (weights * (means - (single * means) @ together / joined)) ** 2 * joined / (joined - 1)
        pooled = np.where(single, np.nan_to_num(scatter) * single @ together, 0)
        first = single & (single @ np.triu(together) == 1)  # a pool is counted once
        variances += np.where(first, np.where(joined > 1, pooled, np.nan), 0)
        variance, sizes = variances.sum(axis=1), np.where(single, joined, counts)
        # Satterthwaite's degrees of freedom: one noisy scenario can hold most of the variance.
        freedom = variance**2 / (variances**2 / np.maximum(sizes - 1, 1)).sum(axis=1)
    half = np.sqrt(variance) * stdtrit(np.nan_to_num(freedom, nan=1), (1 + LEVEL) / 2)
    found = pd.DataFrame({"mean": (weights * means).sum(axis=1), "half": half}, methods.rename("method"))
    return found[counts.any(axis=1)]


def gaps(rows: pd.DataFrame, baseline: str = ORACLE) -> pd.DataFrame:
    """By method, the best first: the geometric mean `ratio` to the baseline, and what it rests on."""
    logs = log_ratios(rows, baseline)
    means, by_method = balanced_means(rows, logs), rows.groupby("method")
    made = (rows["status"] != "skipped").groupby(rows["method"]).sum()
    found = {
        "ratio": np.exp(means["mean"]),
        "low": np.exp(means["mean"] - means["half"]).clip(lower=1 / LOST),
        "high": np.exp(means["mean"] + means["half"]).clip(upper=LOST),
        "scenarios": by_method["board"].nunique(),
        "runs": made,
        "failures": made - by_method["value"].count(),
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
