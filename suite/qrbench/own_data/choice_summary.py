"""What `choose` and `assess` found, in words and lines of a table, for the terminal and their pages."""

from typing import Any

import pandas as pd

from qrbench.errors import counted
from qrbench.own_data.assessing import Assessed
from qrbench.own_data.choosing import Chosen
from qrbench.own_data.summary import Line, _aligned, checks_line


def score_table(result: Chosen) -> pd.DataFrame:
    """Methods and baselines together, best first."""
    scores = [key for key in result.methods if result.methods[key].dtype.kind in "fb" or key == "method"]
    rows = pd.concat([result.methods[scores], result.baselines], ignore_index=True)
    return rows.sort_values("log_score", ascending=False, kind="stable")


def score_lines(result: Chosen) -> list[Line]:
    top, ahead = result.methods["method"].iloc[0], result._split.ahead
    shown = {
        "forecast_crps": ("CRPS", ".4g"),
        "forecast_coverage": ("covered", ".1%"),
        "forecast_crps_ahead": (f"CRPS +{ahead}", ".4g"),
        "forecast_coverage_ahead": (f"covered +{ahead}", ".1%"),
        "rmse": ("state RMSE", ".4g"),
        "coverage": ("states covered", ".1%"),
        "seconds": ("seconds", ".2g"),
    }

    def line(row: dict[Any, Any]) -> Line:
        behind = "" if row["method"] == top else f"{row['behind']:.4f} ± {row['behind_stderr']:.4f}"
        cells = {"method": row["method"], "log score": f"{row['log_score']:.4f}", f"behind {top}": behind}
        return cells | {
            name: format(row[key], form) for key, (name, form) in shown.items() if pd.notna(row.get(key))
        }

    return [line(row) for row in score_table(result).to_dict("records")]


def score_caption(result: Chosen) -> str:
    split = result._split
    rows = split.whole.steps - split.start
    return (
        f"Fitted to {counted(split.start, 'row')} and scored on the next {rows:,}. A higher log score is "
        "better, and ± is one standard error. A lower CRPS is better. "
        f"95% should be covered. +{split.ahead} marks forecasts so many rows ahead."
    )


def next_step(result: Chosen) -> list[str]:
    if result.best == "first-guess":
        return []
    return [f"To fit it to all rows, run `qrbench estimate` with --method {result.best}."]


def choice_summary(result: Chosen) -> str:
    left_out = [f"{row.method}: {row.status}, {row.reason}." for row in result.left_out.itertuples()]
    remarks = [*result.notes, *(f"Warning: {warning}" for warning in result.warnings), *next_step(result)]
    parts = _aligned(score_lines(result)), score_caption(result), "\n".join(left_out), "\n".join(remarks)
    return "\n\n".join(filter(None, [*parts, result.advice]))


def assessment_lines(result: Assessed) -> list[str]:
    loglik = "" if result.loglik is None else f"Log-likelihood {result.loglik:.4f} at the given Q and R. "
    lines = [loglik + checks_line(result._found)]
    if scores := result.scores:
        lines.append(
            f"Against the reference states the RMSE is {scores['rmse']:.4g}, and the 95% intervals cover "
            f"{scores['coverage']:.1%}."
        )
    return lines


def assessment_summary(result: Assessed) -> str:
    return "\n".join([*assessment_lines(result), *result.notes, *(f"Warning: {w}" for w in result.warnings)])
