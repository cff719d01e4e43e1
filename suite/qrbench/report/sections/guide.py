"""Which method to use in which situation."""

from collections.abc import Iterator

import pandas as pd

from qrbench.errors import counted
from qrbench.ranking.boards import relative_to_oracle
from qrbench.ranking.metrics import HEADLINE
from qrbench.ranking.rows import BASELINES, FIRST_GUESS
from qrbench.ranking.wording import excess, number
from qrbench.report.document import Block, Cell, Heading, Page, Paragraph, slug, table
from qrbench.report.sections.boards import board_table, leaders
from qrbench.report.study import Study, board_of

SITUATIONS = {
    "dense": "Dense observations",
    "sparse": "Sparse observations",
    "r-known": "R known",
    "r-wrong": "R wrong",
    "q-missing": "R known, Q overlooked",
    "large-state": "Large state",
    "small-ensemble": "Small ensemble",
    "drifting": "Drifting errors",
    "non-gaussian": "Non-Gaussian errors",
    "non-additive": "Non-additive model error",
    "linear": "Linear model",
    "nonlinear": "Nonlinear model",
}
PAGE = "situations"
Situation = tuple[str, str, pd.DataFrame, pd.DataFrame]  # title, evidence, entrants, board


def situations(study: Study) -> list[Situation]:
    return [
        (title, evidence, rows, board_of(rows, HEADLINE))
        for title, evidence, rows in _fields(study)
        if rows.loc[~rows["method"].isin(BASELINES), "value"].notna().any()
    ]


def _fields(study: Study) -> Iterator[tuple[str, str, pd.DataFrame]]:
    rows = study.entrants()
    contested = rows.loc[~rows["method"].isin(BASELINES), "board"].unique()
    rows = rows[rows["board"].isin(contested)]
    for tag, title in SITUATIONS.items():
        boards = [board for board in contested if tag in study.tags(board)]
        yield title, f"Scenarios: {', '.join(boards)}.", rows[rows["board"].isin(boards)]
    seconds = study.typical_cost("seconds")
    if len(seconds) > 3:  # so that at least two compete
        cheap = seconds[seconds <= seconds.quantile(1 / 3)]
        evidence = (
            f"The fastest third of the methods: up to {number(cheap.max(), 2)} s on a typical scenario."
        )
        yield "Tight budget", evidence, rows[rows["method"].isin([*cheap.index, *BASELINES])]


def section(found: list[Situation]) -> list[Block]:
    if not found:
        return []
    caption = (
        "From the leaderboard of each situation's scenarios alone. Above oracle: the median over the "
        "scenarios of the first method named. Where that method did not finish all of them, the best that "
        "did is named too."
    )
    lines = [_advice(*situation) for situation in found]
    return [Heading("Which method should I use?"), table("guide", "The best by situation", lines, caption)]


def _advice(title: str, _: str, rows: pd.DataFrame, board: pd.DataFrame) -> dict[str, Cell | str]:
    total = rows["board"].nunique()
    ranked = board[board["rank"].notna()]
    best = ranked.iloc[0]
    complete = ranked[(ranked["scenarios"] == total) & (ranked["failures"] == 0)]
    relative = relative_to_oracle(rows)
    own = relative.loc[:, relative.loc[best["method"]].notna()].median(axis=1)
    remarks = []
    if best["scenarios"] < total:
        remarks.append(f"{best['method']} ran on {best['scenarios']} of the {total}.")
    if best["failures"]:
        remarks.append(f"{best['method']} failed {counted(best['failures'], 'run')}.")
    if remarks:
        remarks.append(f"Best that finished all: {complete['method'].iloc[0] if len(complete) else 'none'}.")
    if FIRST_GUESS in set(board["method"].iloc[: int(ranked.index[0])]):
        remarks.append("No method is ahead of the first guess.")
    return {
        "Situation": Cell(title, page=PAGE),
        "Scenarios": str(total),
        "First": leaders(board),
        "Above oracle": excess(own[best["method"]]),
        "First guess above oracle": excess(own.get(FIRST_GUESS, float("nan"))),
        "Remarks": " ".join(remarks),
    }


def pages(study: Study, found: list[Situation]) -> list[Page]:
    blocks: list[Block] = []
    for title, evidence, rows, board in found:
        name = f"situation-{slug(title.lower().replace(' ', '-'))}"
        blocks += [
            Heading(title),
            Paragraph(evidence),
            board_table(study, rows, board, HEADLINE, name, "By RMSE"),
        ]
    return [Page(PAGE, "Leaderboards by situation", blocks)] if blocks else []
