"""The leaderboards across all scenarios."""

from functools import partial

import pandas as pd

from qrbench.errors import counted
from qrbench.report.document import Block, Cell, Heading, Paragraph, Table, slug, table
from qrbench.report.sections.boards import (
    CAPPED_KEY,
    best_published,
    board_table,
    cost_cell,
    gap_cell,
    leaders,
    map_figure,
    matrix_table,
    share,
    share_of_runs,
    standing,
)
from qrbench.report.study import Study
from qrbench.suite.protocol import EQUAL_COST as PASSES
from qrbench.suite.ranking import wording
from qrbench.suite.ranking.boards import board_of
from qrbench.suite.ranking.entrants import BASELINES, FIRST_GUESS, ORACLE, opposed
from qrbench.suite.ranking.metrics import EQUAL_COST, METRICS
from qrbench.suite.ranking.wording import excess, number, rank_text, span

PAGE = "leaderboards"
OTHER_SCORES = {
    EQUAL_COST: "CRPS at equal cost",
    "rmse_headline": "RMSE",
    "q_error": "Q error",
    "r_error": "R error",
    "coverage": "coverage",
    "seconds": "runtime",
}
BOUND_CLASSES = {1.5: "1.5", 2: "2", 4: "4", 10: "10", 30: "30", 100: "100", 1000: "1000"}
MOST_UNFOLDED = 12


def overall(study: Study) -> list[Block]:
    rows, label = study.entrants(), study.metric.label
    if not opposed(rows).any() or rows["value"].isna().all():
        return []
    notes = [*study.scope.notes(), *wording.caveats(study.field(), study.metric)]
    caption = (
        f"Mean {label} relative to the oracle's, the same filter with the true Q and R, on the same runs."
    )
    if rows.loc[rows["method"] == ORACLE, "board"].nunique() < rows["board"].nunique():
        caption += " Where the oracle has no score, the best method of each run stands in."
    heading = ("heat-map", "Methods by scenario", caption)
    title = f"Overall leaderboard: {study.scope.title}"
    return [
        *standing(study, study.headline),
        *([Paragraph(" ".join(notes), caveat=True)] if notes else []),
        board_table(study, study.field(), study.headline, study.metric.name, "leaderboard", title),
        map_figure(study, rows, study.relative, study.relative.map(_brief_excess), heading),
        matrix_table(study, "heat-map", f"{label} over the oracle's, as a table", study.relative),
    ]


def tracks(study: Study) -> list[Block]:
    tables: list[Block] = [
        board_table(study, scope.field, board, scope.metric.name, f"track-{name}", _titled(name, board), True)
        for name, (scope, board) in study.tracks.items()
    ]
    return [Heading("Tracks"), *tables] if tables else []


def _titled(title: str, board: pd.DataFrame) -> str:
    return f"{title}. First: {first}" if (first := leaders(board, most=3)) else title


def budgets(study: Study) -> list[Block]:
    """The methods that spend more than the equal cost, at both budgets."""
    rows = study.entrants()
    dear = rows[rows["method"].isin(rows.loc[rows["filter_runs"] > PASSES, "method"])]
    if dear.empty or study.field(EQUAL_COST)["value"].isna().all():
        return []
    held = board_of(study.field(EQUAL_COST), METRICS[EQUAL_COST])
    equal, scores = {entry.method: entry for entry in held.itertuples()}, study.scores(dear)
    lines: list[dict[str, Cell | str]] = [
        {
            "Method": study.method_cell(entry.method),
            "Gap at convergence": gap_cell(1 + entry.gap),
            "Rank there": rank_text(entry),
            "Cost there": cost_cell(scores.loc[entry.method, "cost"]),
            "Capped": share_of_runs(scores.loc[entry.method, "capped"], entry.runs),
            "Gap at equal cost": gap_cell(1 + equal[entry.method].gap),
            "Rank then": rank_text(equal[entry.method]),
        }
        for entry in study.headline.itertuples()
        if entry.method in scores.index
    ]
    caption = (
        f"At equal cost a method has the model steps of {PASSES} runs of the reference filter. Those not "
        f"listed never need more. {CAPPED_KEY}"
    )
    return [Heading("Two budgets"), table("budgets", "At convergence and at equal cost", lines, caption)]


def inflation(study: Study) -> list[Block]:
    """Inflation answers any excess in the innovations, so it needs the right R."""
    rows = study.field()
    right = rows["board"].isin([board for board in study.scenarios if study.setup(board).tagged("r-known")])
    own = [name for name in study.methods if study.families[name] == "inflation"]
    if not own or right.all() or rows.loc[right, "value"].isna().all():
        return []
    everywhere = study.headline.set_index("method")["gap"]
    lines: list[dict[str, Cell | str]] = [
        {
            "Method": study.method_cell(entry.method),
            "Rank": rank_text(entry),
            "Gap": gap_cell(1 + entry.gap),
            "Gap on all scenarios": gap_cell(1 + everywhere[entry.method]),
        }
        for entry in board_of(rows[right], study.metric).itertuples()
        if entry.method in (*own, FIRST_GUESS) or entry.rank == 1
    ]
    caption = (
        f"On the {counted(rows.loc[right, 'board'].nunique(), 'scenario')} where R is known, the job "
        "that they were made for. Ranks are among all methods; the first is shown too."
    )
    return [Heading("Inflation where R is right"), table("inflation", "Inflation methods", lines, caption)]


def own_scores(study: Study) -> Table:
    """In place of a leaderboard, where no two methods meet."""
    parts = study.entrants().groupby("board", sort=False)
    boards = pd.concat([board_of(part, study.metric) for _, part in parts])
    lines: list[dict[str, Cell | str]] = [
        {
            "Scenario": study.scenario_cell(entry.scenario),
            "Method": study.method_cell(entry.method),
            study.metric.label: number(entry.value),
            "95% interval": span(number(entry.low), number(entry.high)),
            "Failed": share(entry.failures, entry.runs),
        }
        for entry in boards.itertuples()
    ]
    numbers = boards[["scenario", "method", "value", "low", "high", "runs", "failures"]]
    return table("leaderboard", f"{study.metric.label} by scenario", lines, data=numbers)


def _brief_excess(ratio: float) -> str:
    return ">999%" if ratio >= 11 else f"{ratio - 1:+.0%}" if ratio >= 2 else excess(ratio)


def other_scores(study: Study) -> list[Block]:
    folded = len(study.methods) > MOST_UNFOLDED
    tables: list[Block] = []
    for metric, words in OTHER_SCORES.items():
        rows = study.field(metric)
        if rows["value"].notna().any() and metric != study.metric.name:
            board = board_of(rows, METRICS[metric])
            first = leaders(board, most=3) if folded and not board["machine"].any() else ""
            title = f"By {words}" + (f". First: {first}" if first else "")
            if first and (published := best_published(study, board)):
                title += f". Best published: {published}"
            name = f"leaderboard-{slug(metric.replace('_', '-'))}"
            tables.append(board_table(study, rows, board, metric, name, title, folded))
    return [Heading("Other leaderboards"), *tables] if tables else []


def efficiency(study: Study) -> list[Block]:
    rows = study.entrants("cramer_rao")
    rows = rows[~rows["method"].isin(BASELINES)]
    if rows["value"].isna().all():
        return []
    values = rows.groupby(["method", "board"])["value"].mean().unstack()
    caption = (
        "Mean squared error of the estimated parameters, in units of the Cramér-Rao bound, on the linear "
        "Gaussian scenarios. 1 is efficient; a biased estimator, or chance in few replicates, can give less."
    )
    heading = ("efficiency", "Error against the Cramér-Rao bound", caption)
    texts = values.map(partial(number, digits=3))
    return [
        Heading("Efficiency"),
        map_figure(study, rows, values, texts, heading, BOUND_CLASSES, METRICS["cramer_rao"].label),
        matrix_table(study, "efficiency", "Efficiency as a table", values),
    ]
