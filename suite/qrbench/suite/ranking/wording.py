"""How the terminal and the report word a board's numbers and caveats."""

import math
from typing import Any

import pandas as pd

from qrbench.suite.ranking.entrants import BASELINES, ORACLE, opposed

FEW_REPLICATES = 5
FAILED_RUNS = "A failed run ranks last; means are over the finished runs."
MARKS = "Mark: a paper's algorithm as published, or improved here, or ours, which was developed here."


def number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    if 10 ** (digits - 1) <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if 1e-4 <= abs(value) < 1e6 else f"{value:.2e}"


def percent(value: float) -> str:
    if math.isnan(value):
        return ""
    return "<1%" if 0 < value < 0.005 else f"{value:.0%}"


def excess(ratio: float) -> str:
    """A ratio to the oracle, as a percentage above it; a huge one as a factor."""
    if ratio >= 100:
        return times(ratio)
    return "" if math.isnan(ratio) else f"{round(100 * (ratio - 1), 1) + 0.0:+.1f}%"


def gap(ratio: float) -> str:
    """The same, to two digits."""
    return f"{ratio - 1:+.0%}" if abs(ratio - 1) >= 0.0995 else excess(ratio)


def times(ratio: float) -> str:
    """A factor, to two digits."""
    return "" if math.isnan(ratio) else f"{float(f'{ratio:.2g}'):g}×"


def span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def rank_text(entry: Any) -> str:
    if math.isnan(entry.rank):
        return "ref" if entry.method in BASELINES else "-"
    return f"{entry.rank:.0f}{'=' if entry.tied else ''}"


def above(rows: pd.DataFrame) -> str:
    """What the entrants' RMSE is relative to: with no oracle, the best of each run stands in."""
    return "above oracle" if rows.loc[rows["method"] == ORACLE, "value"].notna().any() else "above best"


def rank_span(entry: Any) -> str:
    return "" if math.isnan(entry.rank_low) else span(f"{entry.rank_low:.0f}", f"{entry.rank_high:.0f}")


def caveats(rows: pd.DataFrame) -> list[str]:
    """What a reader must know before trusting a board made from these entrants."""
    notes = []
    if alone := sorted(set(rows["method"]) - set(rows.loc[opposed(rows), "method"])):
        verb = "shares" if len(alone) == 1 else "share"
        notes.append(f"{', '.join(alone)} {verb} no run with another method: there is nothing to rank by.")
    replicates = rows.groupby(["board", "method"]).size()
    if replicates.max() == 1:
        notes.append("One replicate: there are no intervals or tests for ties, and the order may be chance.")
    elif replicates.min() < FEW_REPLICATES:
        notes.append(
            f"Only {span(str(replicates.min()), str(replicates.max()))} replicates: intervals are rough, "
            "and a tie may just mean too few runs."
        )
    if (replicates.groupby("board").nunique() > 1).any():
        notes.append("Methods differ in their replicates: each pair is compared on those it shares.")
    if rows["value"].isna().any():
        notes.append(FAILED_RUNS)
    return notes


def weights(rows: pd.DataFrame) -> str:
    """How the overall board of these entrants weighs their scenarios; empty if it has no groups."""
    sizes = rows[rows["scenario_group"] != rows["board"]].groupby("scenario_group")["board"].nunique()
    groups = ", ".join(f"{name} ({size})" for name, size in sizes.items())
    return f"Each group of scenarios weighs the same: {groups}." if len(sizes) > 1 else ""


def legend(rows: pd.DataFrame) -> str:
    reference = " ref: a baseline, shown in its place but not ranked."
    return "=: tied, within noise or 0.1%." + (reference if rows["method"].isin(BASELINES).any() else "")
