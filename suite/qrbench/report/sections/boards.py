"""Boards as the report's tables, and the heat map that goes with them."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import counted
from qrbench.report.document import Cell, Figure, Paragraph, Table, listed, table
from qrbench.report.figures import maps
from qrbench.report.study import LEAST_COVERED, Study, method_page, widest
from qrbench.suite.ranking import wording
from qrbench.suite.ranking.boards import OVERALL, relative_to_oracle
from qrbench.suite.ranking.entrants import FIRST_GUESS, IDEAL
from qrbench.suite.ranking.gaps import capped
from qrbench.suite.ranking.metrics import METRICS
from qrbench.suite.ranking.wording import excess, gap, number, percent, rank_text

EXCESS_CLASSES = {1.01: "1%", 1.02: "2%", 1.05: "5%", 1.1: "10%", 1.25: "25%", 1.5: "50%", 2.0: "100%"}
MAP_KEY = "×: some runs failed, and the value is that of the others. Blank: skipped or not run."
CAPPED_KEY = "Capped: runs that a cap on passes, or the budget, stopped before they converged."
IDEAL_KEY = "The baseline ideal knows the true error process, whereas the oracle takes the errors as white."


def board_table(
    study: Study,
    rows: pd.DataFrame,
    board: pd.DataFrame,
    metric: str,
    name: str,
    title: str,
    folded: bool = False,
) -> Table:
    """The table of a board and the rows it was made from."""
    chosen, total = METRICS[metric], rows["board"].nunique()
    overall = board["scenario"].iloc[0] == OVERALL
    by_headline = chosen == study.metric
    medians = rows.groupby(["method", "board"])["value"].mean().groupby("method").median()
    stopped = capped(rows).groupby(rows["method"]).sum() * by_headline
    ideal = by_headline and not overall and rows.loc[rows["method"] == IDEAL, "value"].notna().any()
    above_ideal = relative_to_oracle(rows, IDEAL).iloc[:, 0] if ideal else None
    lines = []
    for position, entry in enumerate(board.itertuples()):
        texts = wording.board_line(entry, chosen)
        line: dict[str, Cell | str] = {
            **texts,
            "Rank": Cell(texts["Rank"], position),
            "Range": _sorted_by(texts["Range"], entry.rank_low),
            "Method": study.method_cell(entry.method),
            "Gap": _sorted_by(texts["Gap"], entry.gap),
            "95% interval": _sorted_by(texts["95% interval"], entry.gap_low),
            "Mark": study.marks[entry.method],
        }
        if overall:
            line["Median"] = "" if chosen.kind == "ratio" else number(medians[entry.method])
            line["Scenarios"] = share(entry.scenarios, total)
        else:
            line[chosen.label], line["Runs"] = number(entry.value), str(entry.runs)
            line["Above ideal"] = "" if above_ideal is None else excess(above_ideal[entry.method])
        line["Failed"] = share_of_runs(entry.failures, entry.runs)
        line["Capped"] = share_of_runs(stopped[entry.method], entry.runs)
        lines.append(line)
    caption = f"{chosen.label}: {chosen.direction}. {wording.legend(rows, chosen)}"
    if overall:
        caption = f"{caption} {wording.weights(rows)}".rstrip()
    caption += f" {IDEAL_KEY}" * bool(ideal) + f" {CAPPED_KEY}" * bool(stopped.any())
    if any(line["Mark"] for line in lines):
        caption += f" {wording.MARKS}"
        board = board.assign(mark=board["method"].map(study.marks))
    if board["machine"].any():
        caption += " Each machine's timings are ranked apart."
    return table(name, title, lines, caption, numbers_of(board), folded)


def numbers_of(board: pd.DataFrame) -> pd.DataFrame:
    """A board for a CSV file, without the columns that say nothing."""
    return board.drop(columns=["scenario"] + ([] if board["machine"].any() else ["machine"])).dropna(
        axis=1, how="all"
    )


def share(part: float, whole: int) -> Cell:
    return Cell(f"{part:g}/{whole}", part / max(whole, 1))


def share_of_runs(part: int, runs: int) -> Cell:
    """Blank for none, so that the others stand out."""
    return Cell(percent(part / runs) if part else "", part / max(runs, 1))


def gap_cell(ratio: float, symbols: str = "", strong: bool = False) -> Cell:
    if np.isnan(ratio):
        return Cell("")
    shade = int(np.digitize(ratio, list(EXCESS_CLASSES)))
    return Cell(f"{symbols} {gap(ratio)}".lstrip(), ratio, shade=shade, strong=strong)


def cost_cell(cost: float) -> Cell:
    return _sorted_by(wording.times(cost), cost)


def best_published(study: Study, board: pd.DataFrame) -> str:
    """The highest on a board that was not changed here, covers most scenarios and finished a run."""
    broad = board[~narrow(board["scenarios"]) & (board["failures"] < board["runs"]) & board["rank"].notna()]
    return next((method for method in broad["method"] if study.marks[method] == "published"), "")


def beside(study: Study, scores: pd.DataFrame) -> dict[str, Cell | str]:
    """The best method of some scores, the best published, and the first guess."""
    ranked = study.contenders(scores)
    line: dict[str, Cell | str] = {"First guess": gap(scores["ratio"].get(FIRST_GUESS, np.nan))}
    for header, field in {"Best method": ranked, "Best published": study.published(ranked)}.items():
        line[header] = ""
        for best in widest(field).head(1).itertuples():
            line[header] = Cell(f"{best.Index} ({gap(best.ratio)})", page=method_page(best.Index))
    return line


def standing(study: Study, board: pd.DataFrame, lead: str = "First: ") -> list[Paragraph]:
    """Who is first on a board, and the best published method beside them."""

    def link(method: str) -> Cell:
        return Cell(method, page=study.method_cell(method).page)

    if not (first := leaders(board)):
        return []
    line: list[str | Cell] = [f"{lead}{first}."]
    if ours := [m for m in board.loc[board["tier"] == 1, "method"] if study.marks[m] == "ours"]:
        line += [" Developed here: ", *listed(map(link, ours)), "."]
    if ours == [first]:
        line = [lead, link(first), ", which was developed here."]
    if published := best_published(study, board):
        ranks = {entry.method: rank_text(entry) for entry in board.itertuples()}
        line += [" Best published: ", link(published), f" (rank {ranks[published]})"]
        highest = next(method for method in ranks if study.marks[method] == "published")
        if ranks[highest] != ranks[published]:
            line += ["; on few scenarios, ", link(highest), f" (rank {ranks[highest]})"]
        line.append(".")
    return [Paragraph(line)]


def _sorted_by(text: str, order: float) -> Cell:
    return Cell(text, None if np.isnan(order) else order)


def narrow(scenarios: pd.Series) -> np.ndarray:
    """From the number of scenarios that each method covers, those that cover few."""
    return (scenarios < LEAST_COVERED * scenarios.max()).to_numpy()


def leaders(board: pd.DataFrame, most: int = 4) -> str:
    """The methods of the first tier, in words; empty if none of them finished a run and had an opponent."""
    first = board[(board["tier"] == 1) & (board["failures"] < board["runs"])]
    first = first[first["opponents"] > 0]
    few = set(board["method"][narrow(board["scenarios"])])
    names = [
        f"{entry.method} (on {counted(entry.scenarios, 'scenario')})" if entry.method in few else entry.method
        for entry in first.itertuples()
    ]
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more (tied)"
    return ", ".join(names) + (" (tied)" if len(names) > 1 else "")


def map_figure(
    study: Study,
    rows: pd.DataFrame,
    values: pd.DataFrame,
    texts: pd.DataFrame,
    heading: tuple[str, str, str],
    classes: Mapping[Any, str] = EXCESS_CLASSES,
    scale: str = "",
) -> Figure:
    """A heat map of `values` (methods by the entrants' boards). `heading` is its name, title and caption."""
    order = [method for method in study.methods if method in values.index]
    failed = rows["value"].isna().groupby([rows["method"], rows["board"]]).any().unstack(fill_value=False)
    failed = failed.reindex(index=order, columns=values.columns, fill_value=False)
    scale = scale or f"{study.metric.label} above the oracle's"
    families = [study.families[method] for method in order]
    draw = partial(maps.heat_map, values.loc[order], texts.loc[order], failed, families, classes, scale)
    name, title, caption = heading
    return Figure(name, title, f"{caption} {MAP_KEY}", draw)


def matrix_table(study: Study, name: str, title: str, values: pd.DataFrame) -> Table:
    """The numbers behind a heat map."""
    values = values.loc[[method for method in study.methods if method in values.index]]
    lines: list[dict[str, Cell | str]] = [
        {"Method": study.method_cell(str(method)), **{str(key): number(value) for key, value in line.items()}}
        for method, line in values.iterrows()
    ]
    return table(name, title, lines, folded=True)
