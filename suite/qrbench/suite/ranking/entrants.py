"""Choosing the rows of a result folder that go on a board."""

from __future__ import annotations

import os
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qrbench.errors import unknown_name
from qrbench.suite.ranking.metrics import METRICS, Metric

if TYPE_CHECKING:
    from qrbench.suite.store import Results

IDEAL, ORACLE, FIRST_GUESS = "ideal", "oracle", "first-guess"
PERSISTENCE, CLIMATOLOGY = "persistence", "climatology"
BASELINES = (IDEAL, ORACLE, FIRST_GUESS, PERSISTENCE, CLIMATOLOGY)
FAILURES = ("diverged", "failed", "timeout")
RUN = ["seed", "replicate"]  # rows that agree in these saw the same truth and observations


def opened(results: Results | str | os.PathLike[str]) -> Results:
    if isinstance(results, str | os.PathLike):
        from qrbench.suite.store import load_results

        return load_results(Path(results))
    return results


def marks(results: Results) -> dict[str, str]:
    """Of each method in the scores: "published", "improved", "ours", or none."""
    return {name: results.methods.get(name, {}).get("mark", "") for name in results.scores["method"].unique()}


def setting_text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def all_rows(results: Results) -> pd.DataFrame:
    """The scores, sorted, with `setting` (the swept values, or "") and `board` (scenario and setting)."""
    rows = results.scores.copy()
    for name in METRICS:
        rows[name] = rows[name].astype(float) if name in rows else np.nan  # earlier folders lack some
    keys = list(results.sweeps)
    rows["setting"] = [
        ", ".join(f"{key}={setting_text(v)}" for key, v in zip(keys, values) if pd.notna(v) and v != "")
        for values in rows[keys].to_numpy(dtype=object)
    ]
    rows["board"] = [f"{name} [{at}]" if at else name for name, at in zip(rows["scenario"], rows["setting"])]
    # The first edition has no groups: each board weighs the same.
    groups = rows["scenario"].map({name: about.get("group") for name, about in results.scenarios.items()})
    rows["scenario_group"] = groups.where(groups.notna(), rows["board"])
    rows["machine"] = rows["machine"].fillna("unknown")
    for key, usual in (("drawn", False), ("real", False), ("installed", True)):
        rows[key] = np.array(
            [results.scenarios.get(name, {}).get(key, usual) for name in rows["scenario"]], bool
        )
    rows["unranked"] = [
        results.unranked[name].code if name in results.unranked else "" for name in rows["method"]
    ]
    # Real records have no oracle, and the baselines without a model are only theirs.
    of_twins, of_records = (
        rows["method"].isin([IDEAL, ORACLE]),
        rows["method"].isin([PERSISTENCE, CLIMATOLOGY]),
    )
    idle = of_twins.where(rows["real"], of_records).astype(bool)
    rows = rows if idle.all() else rows[~idle].copy()
    rows["common"] = _common(rows)
    return rows.sort_values(["scenario", *keys, "method", *RUN], kind="stable")


def _common(rows: pd.DataFrame) -> pd.Series:
    """The runs that count: those that most of a scenario's methods made, or all if there are no such.

    So no method can make the others miss runs by making more.
    """
    rival = rows["method"].mask(rows["method"].isin(BASELINES))
    made = rival.groupby([rows[key] for key in ("board", *RUN)]).transform("nunique")
    common = 2 * made > rival.groupby(rows["board"]).transform("nunique")
    return (common | ~common.groupby(rows["board"]).transform("any")).astype(bool)


def named_rows(rows: pd.DataFrame, column: str, patterns: str | Sequence[str] | None) -> pd.DataFrame:
    """Those whose "scenario" or "method" matches a name or a glob; all if none is given."""
    names, chosen = list(rows[column].unique()), []
    for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
        if not (matches := [name for name in names if name == pattern or fnmatchcase(name, pattern)]):
            raise unknown_name(column, pattern, names)
        chosen += matches
    return rows[rows[column].isin(chosen)] if chosen else rows


def main_rows(rows: pd.DataFrame, scenario: str | Sequence[str] | None = None) -> pd.DataFrame:
    """The unswept rows of the chosen scenarios; if these were only swept, each setting is a board."""
    rows = named_rows(rows, "scenario", scenario)
    unswept = rows[rows["setting"] == ""]
    return unswept if len(unswept) else rows


def entrants(results: Results, rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """The rows that compete on a metric, with their `value`, which is NaN if the run failed.

    A failed run competes wherever it would have had a score had it finished.
    """
    if metric.cost:
        rows = rows[~rows["method"].isin(BASELINES)]
    ok = rows["status"] == "ok"
    # A cost of nothing is a cost that was not counted.
    scored = ok & (rows[metric.name] > 0 if metric.cost else rows[metric.name].notna())
    cell = [rows["board"], rows["method"]]
    would_score = rows["method"].map({m: _offers(results, m, metric) for m in rows["method"].unique()})
    if metric.needs is not None:
        would_score = would_score.astype(bool) & scored.groupby(rows["board"]).transform("any")
    never_finished = ~ok.groupby(cell).transform("any")
    expected = scored.groupby(cell).transform("any") | (never_finished & would_score.astype(bool))
    rows = rows[scored | (rows["status"].isin(FAILURES) & expected)]
    value = rows[metric.name].where((rows["status"] == "ok") & np.isfinite(rows[metric.name])).to_numpy()
    return rows.assign(value=value)


def field(results: Results, rows: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """The entrants, and with no `value` the other rows of their runs that score as the first guess."""
    competing = entrants(results, rows, metric)
    if metric.cost:
        return competing
    methods = {*competing["method"], *(m for m in rows["method"].unique() if _offers(results, m, metric))}
    methods -= set(BASELINES) - set(competing["method"])
    scored = pd.Series(rows.index.isin(competing.index), rows.index)
    wanted = scored.groupby([rows[key] for key in ("board", *RUN)]).transform("any").astype(bool)
    return rows[wanted & rows["method"].isin(methods)].assign(
        value=lambda kept: competing["value"].reindex(kept.index)
    )


def left_out(rows: pd.DataFrame) -> pd.DataFrame:
    """The skipped runs. Those of `ideal` need no remark: it is skipped wherever it equals the oracle."""
    return rows[(rows["status"] == "skipped") & (rows["method"] != IDEAL)]


def opposed(rows: pd.DataFrame) -> pd.Series:
    """Which entrants share their run with another method."""
    return rows.duplicated(["board", *RUN], keep=False)


def _offers(results: Results, method: str, metric: Metric) -> bool:
    about = results.methods.get(method, {})
    if metric.needs == "online":
        return bool(about.get("online"))
    return metric.needs is None or metric.needs in about.get("estimates", ("Q", "R"))
