"""How the terminal and the report word a board's numbers and caveats."""

import math
from typing import Any

import pandas as pd

from qrbench.errors import Coded
from qrbench.suite.ranking.entrants import BASELINES, FIRST_GUESS, ORACLE
from qrbench.suite.ranking.gaps import scenario_pools
from qrbench.suite.ranking.metrics import Metric

FEW_REPLICATES = 5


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


def times(ratio: float) -> str:
    """A factor, to two digits."""
    return "" if math.isnan(ratio) else f"{float(f'{ratio:.2g}'):g}×"


def span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def rank_text(entry: Any) -> str:
    if math.isnan(entry.rank):
        return "ref" if entry.method in BASELINES else "-"
    return f"{entry.rank:.0f}"


def above(rows: pd.DataFrame) -> str:
    """What the entrants' score is relative to: with no oracle, the best of each run stands in."""
    return "above oracle" if rows.loc[rows["method"] == ORACLE, "value"].notna().any() else "above best"


def rank_span(entry: Any) -> str:
    return "" if math.isnan(entry.rank_low) else span(f"{entry.rank_low:.0f}", f"{entry.rank_high:.0f}")


def gap_text(value: float, metric: Metric) -> str:
    if metric.cost:
        return times(1 + value)
    text = excess(1 + value) if metric.kind == "ratio" else number(value, 3)
    return text + " or more" * bool(value > 0.9999 * metric.gap(metric.worst))


def board_line(entry: Any, metric: Metric) -> dict[str, str]:
    """What every table shows of a board's row."""
    return {
        "Rank": rank_text(entry),
        "Range": rank_span(entry),
        "Tier": "" if math.isnan(entry.tier) else f"{entry.tier:.0f}",
        "Method": entry.method,
        "Machine": entry.machine,
        "Gap": gap_text(entry.gap, metric),
        "95% interval": span(gap_text(entry.gap_low, metric), gap_text(entry.gap_high, metric)),
        "Substituted": str(entry.substituted or ""),
    }


def caveats(rows: pd.DataFrame, metric: Metric) -> list[Coded]:
    """What a reader must know before trusting a board made from these rows."""
    notes = {}
    replicates = rows[rows["common"]].drop_duplicates(["board", "seed", "replicate"]).groupby("board").size()
    single = pd.Series(scenario_pools(rows))[replicates.index[replicates == 1]]
    if single.value_counts().eq(1).any():
        notes["one-replicate"] = (
            "With one replicate there are no intervals or ties, and the order may be chance."
        )
    elif len(single):
        notes["joined-replicates"] = (
            f"{len(single)} scenarios have only one replicate. The scatter among those of a group stands in "
            "for their noise, which widens the intervals."
        )
    elif replicates.sum() < 2 * FEW_REPLICATES and replicates.min() < FEW_REPLICATES:
        notes["few-replicates"] = (
            f"Only {span(str(replicates.min()), str(replicates.max()))} replicates: intervals are rough, "
            "and a tie may just mean too few runs."
        )
    if not rows["common"].all():
        notes["uncommon-runs"] = "Replicates that most methods have not run are left out of the ranks."
    incomplete = rows.loc[rows["common"], "value"].count() < replicates.sum() * rows["method"].nunique()
    if incomplete and not metric.cost and FIRST_GUESS not in set(rows["method"]):
        notes["no-first-guess"] = (
            "first-guess has no score here, so a run without one counts as the worst possible."
        )
    if (
        len(rows)
        and metric.kind in ("ratio", "difference")
        and not metric.real
        and ORACLE not in set(rows["method"])
    ):
        notes["no-oracle"] = "oracle has no score here, so gaps are to the best method of each run."
    return [Coded(*note) for note in notes.items()]


def weights(rows: pd.DataFrame) -> str:
    """How the overall board of these rows weighs their scenarios; empty if all alike."""
    fixed = rows[~rows["drawn"]]
    sizes = fixed[fixed["scenario_group"] != fixed["board"]].groupby("scenario_group")["board"].nunique()
    groups = ", ".join(f"{name} ({size})" for name, size in sizes.items())
    said = ["Drawn scenarios have half the weight."] * (0 < len(fixed) < len(rows))
    return " ".join(said + [f"Each group of fixed scenarios weighs the same: {groups}."] * (len(sizes) > 1))


def legend(rows: pd.DataFrame, metric: Metric) -> str:
    reference = "the oracle's" if above(rows) == "above oracle" else "the best of each run"
    meaning = {
        "ratio": f"how far the {metric.label} is above {reference}",
        "error": "the typical error",
        "difference": f"how far it is below {reference}",
        "distance": f"the mean distance from {metric.target}",
        "cost": "the cost over the median method's, on the runs made",
    }
    return (
        f"Gap: {meaning[metric.kind]}. Range: where another run would rank it, 9 times in 10. Methods of one "
        "tier are not told apart."
        + " Substituted: runs skipped, failed or not made, which score as first-guess." * (not metric.cost)
        + " ref: a baseline, shown in its place but not ranked." * bool(rows["method"].isin(BASELINES).any())
    )
