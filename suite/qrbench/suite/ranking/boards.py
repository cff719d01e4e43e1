"""Leaderboards as data frames."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from qrbench.suite.ranking.entrants import BASELINES, IDEAL, ORACLE, RUN, marks
from qrbench.suite.ranking.gaps import filled_losses, on_same_run, scenario_pools, scenario_weights
from qrbench.suite.ranking.metrics import Metric
from qrbench.suite.ranking.scope import Scope
from qrbench.suite.ranking.standings import LEVEL, NEGLIGIBLE, Block, mean_interval, standings

if TYPE_CHECKING:
    from qrbench.suite.store import Results

OVERALL = "(overall)"
COLUMNS = [
    *("scenario", "machine", "method", "rank", "tied", "rank_low", "rank_high", "value", "low", "high"),
    *("distance", "beats", "opponents", "scenarios", "runs", "failures"),
    *("gap", "gap_low", "gap_high", "tier", "substituted", "unranked"),
]


def leaderboard(
    results: Results | str | os.PathLike[str],
    metric: str | None = None,
    scenario: str | Sequence[str] | None = None,
    track: str | None = None,
) -> pd.DataFrame:
    """The boards of a result folder, one below the other, each best first.

    Parameters
    ----------
    results : Results or path
        A result folder.
    metric : str, optional
        A column of the scores. By default the headline: CRPS, or RMSE before the third edition.
    scenario : str or list of str, optional
        Names and globs. By default, all in the folder.
    track : str, optional
        In place of `scenario`: a fixed list of them, such as "linear".

    Returns
    -------
    DataFrame
        With several scenarios the first board is "(overall)". Among the columns are `scenario`,
        `method`, `rank` (1 is best), `tier` and `gap` (0.03 is 3%). docs/ranking.md explains them all.

    Examples
    --------
    >>> import qrbench
    >>> results = qrbench.run("ar1", ["oracle", "first-guess"], replicates=2, jobs=1, out="baselines")
    >>> qrbench.leaderboard(results)["method"].tolist()
    ['oracle', 'first-guess']
    """
    scope = Scope.of(results, metric, scenario, track)
    parts = scope.field.groupby("board", sort=False)
    own = [scenario_board(entered(part), scope.metric) for _, part in parts] if len(parts) > 1 else []
    return pd.concat(
        [scope_board(scope), *(_labelled(board, scope, True) for board in own)], ignore_index=True
    )


def scope_board(scope: Scope) -> pd.DataFrame:
    """The one board over all its scenarios."""
    board = board_of(scope.field, scope.metric) if len(scope.field) else pd.DataFrame(columns=COLUMNS)
    return _labelled(board, scope, scope.partial)


def _labelled(board: pd.DataFrame, scope: Scope, partial: bool) -> pd.DataFrame:
    return board.assign(
        mark=board["method"].map(marks(scope.results)),
        track=scope.track and scope.track.name,
        partial=partial,
        edition=scope.results.edition,
    )


def entered(rows: pd.DataFrame) -> pd.DataFrame:
    """A field, without the scenarios of which a method skipped all."""
    made = (rows["status"] != "skipped").groupby([rows["board"], rows["method"]])
    return rows[made.transform("any").astype(bool)]


def board_of(rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """The overall board of a field, or its scenario's own if it has only one."""
    return (overall_board if rows["board"].nunique() > 1 else scenario_board)(rows, metric)


def scenario_board(rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """The board of one scenario. Its `value` is the mean score of the finished runs."""
    found = []
    for machine, part in _by_machine(rows, metric):
        board = _board(part, metric).assign(scenario=rows["board"].iloc[0], machine=machine)
        values = part["value"].groupby(part["method"])
        half = values.sem() * stdtrit(np.maximum(values.count() - 1, 1), (1 + LEVEL) / 2)
        board["value"] = mean = values.mean()
        board["low"] = (mean - half).clip(lower=None if metric.higher_is_better else 0.0)
        board["high"] = (mean + half).clip(upper=None if metric.target is None else 1.0)
        if metric.target is not None:
            board["distance"] = (part["value"] - metric.target).abs().groupby(part["method"]).mean()
        found.append(board)
    return pd.concat(found).reset_index(names="method").reindex(columns=COLUMNS)


def overall_board(rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """The board over several scenarios. Its `value` is the share of runs won, averaged over opponents."""
    # `ideal` runs on few scenarios, and is the oracle on the others.
    if (rows["method"] != IDEAL).any():
        rows = rows[rows["method"] != IDEAL]
    found = [_board(part, metric).assign(machine=machine) for machine, part in _by_machine(rows, metric)]
    return pd.concat(found).reset_index(names="method").assign(scenario=OVERALL).reindex(columns=COLUMNS)


def relative_to_oracle(rows: pd.DataFrame) -> pd.DataFrame:
    """Methods by scenarios: the entrants' mean value over the oracle's on the same finished runs.

    Where the oracle has no score, the run's best value stands in.
    """
    run = [rows[key] for key in ("board", *RUN)]
    oracle = on_same_run(rows, ORACLE)
    reference = oracle.fillna(rows["value"].groupby(run).transform("min")).where(rows["value"].notna())
    means = rows.assign(reference=reference).groupby(["method", "board"])[["value", "reference"]].mean()
    ratios = means["value"] / means["reference"].where(means["reference"] > 0)
    return ratios.unstack().reindex(columns=rows["board"].unique())


def _by_machine(rows: pd.DataFrame, metric: Metric) -> list[tuple[str, pd.DataFrame]]:
    """Timings get a board for each machine, the busiest first."""
    if not metric.timed or rows["machine"].nunique() == 1:
        return [("", rows)]
    return sorted(((str(name), part) for name, part in rows.groupby("machine")), key=lambda m: -len(m[1]))


def _board(rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """By method, best first, but those that broke the contract last."""
    if not rows["common"].any():
        rows = rows.assign(common=True)
    table = filled_losses(rows, metric)
    losses, blocks = table.to_numpy(), blocks_of(rows[rows["common"]], table)
    mean, half = mean_interval(losses, blocks)
    floor = 0.0 if metric.kind in ("error", "distance") else -metric.worst
    finished = rows["value"].notna()
    made = finished | ~rows["status"].isin(["ok", "skipped"])

    places = table.index.get_indexer(rows["method"])

    def count(which: pd.Series) -> np.ndarray:
        return np.bincount(places[which.to_numpy(bool)], minlength=len(table))

    board = pd.DataFrame(
        {
            "gap": metric.gap(mean),
            "gap_low": metric.gap(np.maximum(mean - half, floor)),
            "gap_high": metric.gap(np.minimum(mean + half, metric.worst)),
            "scenarios": rows["board"].where(made).groupby(rows["method"]).nunique(),
            "runs": count(made),
            "failures": count(made & ~finished),
            "substituted": (losses.shape[1] - count(finished & rows["common"])) * (not metric.cost),
            "unranked": rows.groupby("method")["unranked"].first(),
            **_wins(losses, mean, blocks),
        },
        table.index,
    )
    ranked = (board["unranked"] == "").to_numpy() & ~table.index.isin(BASELINES)
    board = board.join(pd.DataFrame(standings(losses[ranked], blocks), table.index[ranked]))
    board["tied"] = board["tied"].isin([True])
    return board.iloc[np.lexsort((mean, board["unranked"] != ""))]


def blocks_of(rows: pd.DataFrame, table: pd.DataFrame) -> list[Block]:
    boards, weights = table.columns.get_level_values("board"), scenario_weights(rows)
    pools = scenario_pools(rows)
    return [Block(np.flatnonzero(boards == name), weights[name], pools[name]) for name in boards.unique()]


def _wins(losses: np.ndarray, mean: np.ndarray, blocks: list[Block]) -> dict[str, Any]:
    """Of opponents by the mean loss, and of single runs. A draw is half a win."""

    def won(own: np.ndarray) -> np.ndarray:
        lead = own[None] - own[:, None]
        return (lead >= NEGLIGIBLE).sum(axis=1) + ((np.abs(lead) < NEGLIGIBLE).sum(axis=1) - 1) / 2

    opponents = len(losses) - 1
    rate, half = mean_interval(won(losses) / (opponents or np.nan), blocks)
    # Runs that all agree show no spread, but one more might have gone the other way.
    half = np.maximum(half, 1 / losses.shape[1])
    low, high = np.maximum(rate - half, 0), np.minimum(rate + half, 1)
    return {"beats": won(mean), "opponents": opponents, "value": rate, "low": low, "high": high}
