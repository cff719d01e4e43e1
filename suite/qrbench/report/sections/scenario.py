"""A scenario's page."""

import numpy as np
import pandas as pd

from qrbench.report.document import (
    Block,
    Cell,
    Heading,
    Page,
    Paragraph,
    Table,
    facts,
    listed,
    prose,
    table,
)
from qrbench.report.sections import diagnostics, factors
from qrbench.report.sections.boards import best_published, board_table, leaders, standing
from qrbench.report.study import Study, method_link, scenario_page
from qrbench.suite.ranking import wording
from qrbench.suite.ranking.boards import scenario_board
from qrbench.suite.ranking.entrants import FIRST_GUESS, IDEAL, ORACLE, left_out
from qrbench.suite.ranking.metrics import METRICS
from qrbench.suite.ranking.wording import excess, number, rank_text

SCORES = (
    *("q_error", "r_error", "bias_error", "memory_error", "tails_error", "cross_error"),
    *("coverage", "rmse_headline", "rmse_smoother", "crps", "seconds", "model_steps"),
)
INDEX = "scenarios"
MOST_UNFOLDED = 12  # rows


def index(study: Study) -> Page:
    lines = []
    for name in study.scenarios:
        line: dict[str, Cell | str] = {"Scenario": study.scenario_cell(name)}
        line |= {
            "What it is": study.about(name).get("title", ""),
            "Group": study.about(name).get("group", ""),
        }
        if len(board := study.board(name)):
            published = best_published(study, board)
            line[f"First by {study.metric.label}"] = leaders(board, most=3)
            line["Best published"] = method_link(published) if published else ""
            oracle = number(board.set_index("method")["value"].get(ORACLE, np.nan))
            line[f"Oracle's {study.metric.label}"] = oracle
            for baseline, header in ((FIRST_GUESS, "First guess above it"), (IDEAL, "Ideal above it")):
                ratio = study.relative[name].get(baseline, np.nan)
                line[header] = excess(ratio) if oracle else ""
        lines.append(line)
    return Page(INDEX, "Scenarios", [table("scenarios", "Each scenario has its own page", lines)])


def page(study: Study, name: str) -> Page:
    about, stem, label = study.about(name), scenario_page(name), study.metric.label
    paragraphs = (about.get("description") or "").split("\n\n")
    blocks: list[Block] = [Paragraph(prose(text)) for text in paragraphs if text.strip()]
    if setup := facts({label: prose(text) for label, text in study.setup(name).lines().items()}):
        blocks += [Heading("Set-up"), *setup]
    if len(board := study.board(name)):
        rows = study.entered(name)
        notes: list[str] = [*wording.caveats(rows, study.metric)]
        if about.get("drifts"):
            notes.append(
                "The errors drift: the score of an online method is that of its own, adapting filter."
            )
        blocks += [Heading("Leaderboards"), *standing(study, board)]
        blocks += [Paragraph(" ".join(notes), caveat=True)] if notes else []
        blocks.append(
            board_table(study, rows, board, study.metric.name, f"{stem}.{label.lower()}", f"By {label}")
        )
        blocks += _other_scores(study, name, list(board["method"]))
        blocks += [*factors.of_scenario(study, name), *diagnostics.section(study, name, board)]
    if len(skipped := left_out(study.rows[study.rows["board"] == name])["method"].unique()):
        links = listed(map(method_link, skipped), most=len(skipped))
        blocks.append(Paragraph(["Skipped here, for the reasons on their pages: ", *links, "."]))
    return Page(stem, f"{name}: {about['title']}" if about.get("title") else name, blocks)


def _other_scores(study: Study, name: str, methods: list[str]) -> list[Table]:
    """The other boards side by side: a column each, which sorts into that board's order."""
    lines: dict[str, dict[str, Cell | str]] = {m: {"Method": study.method_cell(m)} for m in methods}
    numbers: dict[str, pd.Series] = {}
    for metric in (METRICS[score] for score in SCORES):
        rows = study.entered(name, metric.name)
        if rows["value"].isna().all() or metric == study.metric:
            continue
        for machine, board in scenario_board(rows, metric).groupby("machine", sort=False):
            where = f" on {machine}" if machine else ""
            for position, entry in enumerate(board[board["runs"] > 0].itertuples()):
                half = max(entry.high - entry.value, entry.value - entry.low)
                text = "failed" if np.isnan(entry.value) else number(entry.value, 3)
                text += f" ±{number(half, 2)}" if half > 1e-9 * abs(entry.value) else ""
                text += "" if np.isnan(entry.rank) else f" ({rank_text(entry)})"
                line = lines.setdefault(entry.method, {"Method": study.method_cell(entry.method)})
                line[metric.label + where] = Cell(text, position)
            for column in ("value", "low", "high", "rank"):
                numbers[f"{metric.name}_{column}{where}"] = board.set_index("method")[column]
    if not numbers:
        return []
    # Every line gets every column, so that their order does not depend on who comes first.
    headers = list(
        dict.fromkeys(
            h for s in SCORES for line in lines.values() for h in line if h.startswith(METRICS[s].label)
        )
    )
    full = [dict.fromkeys(["Method", *headers], "") | line for line in lines.values()]
    caption = (
        "Mean ± half its 95% interval (rank). Coverage is of the 95% interval, ranked by distance from 0.95."
    )
    data = pd.DataFrame(numbers).reindex(list(lines)).rename_axis("method").reset_index()
    return [
        table(
            f"{scenario_page(name)}.scores",
            "By the other scores",
            full,
            caption,
            data,
            folded=len(full) > MOST_UNFOLDED,
        )
    ]
