"""The pages of `qrbench choose --out` and `qrbench assess --out`."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib.figure
import numpy as np

from qrbench.own_data import choice_summary, summary
from qrbench.own_data.assessing import Assessed
from qrbench.own_data.choosing import Chosen
from qrbench.report.document import INDEX, Block, Figure, Heading, Page, Paragraph, table
from qrbench.report.figures.canvas import DPI, FAINT, label
from qrbench.report.own_data.folder import write_page
from qrbench.report.own_data.page import innovation_blocks, state_blocks

_MOST_CURVES, _MOST_VARIANCES = 6, 4


def write_choice(result: Chosen, folder: Path) -> Path:
    scores, caption = choice_summary.score_lines(result), choice_summary.score_caption(result)
    blocks: list[Block] = [Paragraph(" ".join([result.advice, *choice_summary.next_step(result)]))]
    blocks += [Paragraph(warning, caveat=True) for warning in result.warnings]
    blocks.append(table("scores", "Forecasts", scores, caption, data=choice_summary.score_table(result)))
    if len(result.methods) > 1:
        caption = (
            "The sum so far of each one's log-likelihood less the best method's. A step means that a few "
            "rows decide. The best few are drawn, and the first guess. The axis is logarithmic past 10."
        )
        blocks.append(Figure("lead", "Where the lead comes from", caption, partial(_lead_figure, result)))
    caption = "As fitted to the first rows. choice.json has the whole matrices."
    blocks += [
        table("variances", "Variances in Q and R", _variances(result), caption),
        Paragraph(summary.MEANING),
    ]
    if len(result.left_out):
        lines = [{str(key): text for key, text in row.items()} for row in result.left_out.to_dict("records")]
        blocks.append(table("left-out", "Methods that gave no estimate", lines))
    blocks += [Heading("Observations"), *map(Paragraph, [*result.observations.describe(), *result.notes])]
    page = Page(INDEX, "Which method to use", blocks)
    return write_page(page, folder, {"choice.json": json.dumps(result.to_dict()) + "\n"})


def write_assessment(result: Assessed, folder: Path) -> Path:
    found = result._found
    blocks: list[Block] = [Paragraph(" ".join([*choice_summary.assessment_lines(result), *result.notes]))]
    blocks += [Paragraph(warning, caveat=True) for warning in result.warnings]
    given = summary.entry_lines(replace(found, parameters={}), found._problem, most=200)
    lines = [{"value" if key == "estimate" else key: text for key, text in line.items()} for line in given]
    blocks.append(table("given", "The given Q and R", lines))
    if result.loglik is not None:
        blocks += [Heading("Innovations"), *innovation_blocks(found), *state_blocks(found, found._problem)]
    blocks += [Heading("Observations"), *map(Paragraph, found.observations.describe())]
    page = Page(INDEX, "Do this Q and R fit?", blocks)
    return write_page(page, folder, {"assessment.json": json.dumps(result.to_dict()) + "\n"})


def _variances(result: Chosen) -> list[dict[str, str]]:
    def line(row: dict) -> dict[str, str]:
        diagonals = {key: np.diag(row[key])[:_MOST_VARIANCES] for key in "QR" if row[key] is not None}
        return {"method": row["method"]} | {
            f"{key}[{i},{i}]": f"{value:.4g}"
            for key, each in diagonals.items()
            for i, value in enumerate(each, 1)
        }

    return [line(row) for row in result.methods.to_dict("records")]


def _lead_figure(result: Chosen) -> matplotlib.figure.Figure:
    figure = matplotlib.figure.Figure(figsize=(10, 3.2), dpi=DPI, layout="constrained")
    axes, (best, *others) = figure.subplots(), result._trials
    axes.axhline(0, color=FAINT, linewidth=1)
    for place, trial in enumerate(others, 1):
        if place < _MOST_CURVES or trial.method == "first-guess":
            behind = np.cumsum(trial.forecasts.log_densities - best.forecasts.log_densities)
            axes.plot(result._split.test_rows + 1, behind, linewidth=1, label=label(trial.method))
    axes.set_yscale("symlog", linthresh=10)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="row", ylabel=f"log-likelihood less {label(best.method)}'s")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
