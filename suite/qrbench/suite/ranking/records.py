"""Real records: differences with intervals that allow for autocorrelation, and agreement with twins."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from qrbench.estimation.forecasts import sum_stderr
from qrbench.suite.ranking.boards import blocks_of
from qrbench.suite.ranking.entrants import BASELINES, FIRST_GUESS, RUN
from qrbench.suite.ranking.gaps import filled_losses
from qrbench.suite.ranking.metrics import Metric
from qrbench.suite.ranking.standings import (
    LEVEL,
    NEGLIGIBLE,
    places,
    resampled_means,
    shows_noise,
    weighted_mean,
)

if TYPE_CHECKING:
    from qrbench.suite.store import Results

FEWEST_METHODS = 4  # for a correlation of ranks


def behind_the_best(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    """For one record's field, by method and best first: the `log_score` over all its test rows, how far that
    is `behind` the best method's, `half` that difference's interval, and whether it is `tied`.

    The test windows are joined in time, and the interval is Newey and West's, over stretches of them.
    A run without a score counts as the first guess's. Empty where the folder has no stretches.
    """
    rows = rows[rows["common"]]
    stored = {
        (row["method"], *(row[key] for key in RUN)): results.arrays(row).get("stretches")
        for row in rows.dropna(subset="value").to_dict("records")
    }
    runs = sorted(set(zip(*(rows[key] for key in RUN))), reverse=True)  # replicate 0 is the latest
    joined = {}
    for method in rows["method"].unique():
        parts = [stored.get((method, *run), stored.get((FIRST_GUESS, *run))) for run in runs]
        if all(part is not None for part in parts):
            joined[method] = np.hstack([np.asarray(part, float) for part in parts])
    table = pd.DataFrame(
        {"log_score": {m: sums.sum() / counts.sum() for m, (sums, counts) in joined.items()}}
    )
    table = table.sort_values("log_score", ascending=False, kind="stable")
    ranked = table.drop([*BASELINES, *results.unranked], errors="ignore")
    if ranked.empty:
        return pd.DataFrame(columns=["log_score", "behind", "half", "tied"])
    best, counts = joined[ranked.index[0]]
    quantile = stdtrit(max(len(counts) - 1, 1), (1 + LEVEL) / 2)
    table["behind"] = ranked["log_score"].iloc[0] - table["log_score"]
    table["half"] = [quantile * sum_stderr(best - joined[method][0]) / counts.sum() for method in table.index]
    return table.assign(tied=table["behind"].abs() <= table["half"].clip(lower=NEGLIGIBLE))


def agreement(
    twins: pd.DataFrame, by: Metric, records: pd.DataFrame, by_too: Metric, methods: list[str]
) -> tuple[float, float, float]:
    """Spearman's correlation of these methods' ranks in two fields, and its 95% range over resamples of both.

    Noise in either ranking lowers a correlation, so the range leans low. NaN where it cannot be had.
    """
    if len(methods) < FEWEST_METHODS:
        return np.nan, np.nan, np.nan
    ranks: list[pd.DataFrame] = []
    for rows, metric in ((twins, by), (records, by_too)):
        table = filled_losses(rows, metric).loc[methods]
        losses, blocks = table.to_numpy(), blocks_of(rows[rows["common"]], table)
        means = weighted_mean(losses, blocks)[0][None]
        if shows_noise(blocks):
            # The bootstrap's draws are the same each time, so those of one field are turned round.
            means = np.vstack([means, resampled_means(losses, blocks)[:: -1 if ranks else 1]])
        ranks.append(pd.DataFrame(places(means)).rank(axis=1))
    with np.errstate(all="ignore"):
        found = ranks[0].corrwith(ranks[1], axis=1)
    low, high = found[1:].quantile([(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return found[0], low, high
