"""How each method's gap depends on what was drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qrbench.suite.ranking.entrants import IDEAL, ORACLE, RUN
from qrbench.suite.ranking.gaps import filled_losses
from qrbench.suite.ranking.metrics import Metric
from qrbench.suite.ranking.standings import LEVEL
from qrbench.suite.ranking.wording import span

if TYPE_CHECKING:
    from qrbench.suite.store import Results

COLUMNS = ["scenario", "factor", "level", "systems", "method", "gap", "clear"]
FEWEST = 3  # systems in a level
_UNINFORMATIVE = ("refused",)


def by_factor(results: Results, rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """From a board's `field`: a row for each drawn scenario, factor, level of it and method.

    A number's levels are its lower, middle and upper third, or its halves if there are few systems. `clear`
    says that the method's gap changes with the factor by more than chance, allowing for the number of tests.
    """
    from scipy.stats import false_discovery_control

    found = []
    chances: list[float] = []
    for board, part in rows[rows["drawn"] & rows["common"]].groupby("board", sort=False):
        losses = filled_losses(part, metric).drop([IDEAL, ORACLE], errors="ignore").T.droplevel("board")
        for name, values in _factors(results, part).reindex(losses.index).items():
            levels = _levels(values.dropna())
            if len(levels) < 2:
                continue
            for method, own in losses.items():
                samples = [own.loc[runs] for runs in levels.values()]
                found += [
                    (board, name, level, len(sample), method, metric.gap(sample.mean()), len(chances))
                    for level, sample in zip(levels, samples)
                ]
                chances.append(_chance(own, values.dropna(), samples))
    table = pd.DataFrame(found, columns=COLUMNS)
    clear = false_discovery_control(chances) < 1 - LEVEL if chances else np.zeros(0, bool)
    return table.assign(clear=clear[table["clear"].to_numpy(int)])


def _factors(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    """By run. A cell that timed out has none, and of a reference's cells only the oracle's have."""
    found: dict[tuple, dict] = {}
    for row in rows[["scenario", "method", *RUN, *results.sweeps]].to_dict("records"):
        if factors := results.details(row).get("factors"):
            found[tuple(row[key] for key in RUN)] = factors
    index = pd.MultiIndex.from_tuples(list(found), names=RUN)
    return pd.DataFrame(list(found.values()), index).drop(columns=list(_UNINFORMATIVE), errors="ignore")


def _levels(values: pd.Series) -> dict[str, pd.Index]:
    """The runs of each level that has enough, in rising order."""
    if not pd.api.types.is_numeric_dtype(values):
        levels = {str(name): part.index for name, part in values.groupby(values.astype(str))}
    else:
        # Equal values share a rank, and so a level.
        share = (values.rank() - 0.5) / len(values) * (3 if len(values) >= 6 * FEWEST else 2)
        parts = (part for _, part in values.groupby(share.astype(int)))
        levels = {span(_short(part.min()), _short(part.max())): part.index for part in parts}
    return {name: runs for name, runs in levels.items() if len(runs) >= FEWEST}


def _short(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 10 else f"{value:.2g}"


def _chance(losses: pd.Series, values: pd.Series, samples: list[pd.Series]) -> float:
    """Of so strong a dependence: by Kendall's rank correlation, or Kruskal and Wallis's test for words."""
    from scipy.stats import kendalltau, kruskal

    if pd.concat(samples).nunique() < 2:
        return 1.0
    numeric = pd.api.types.is_numeric_dtype(values)
    return float((kendalltau(values, losses.loc[values.index]) if numeric else kruskal(*samples)).pvalue)
