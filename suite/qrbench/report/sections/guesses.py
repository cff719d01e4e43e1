"""How much a method's result depends on its first guess."""

from functools import lru_cache, partial

import numpy as np
import pandas as pd

from qrbench.errors import counted
from qrbench.report.colours import colour
from qrbench.report.document import Block, Cell, Figure, Heading, Paragraph, slug, table
from qrbench.report.figures import curves
from qrbench.report.sections.boards import gap_cell, share_of_runs
from qrbench.report.study import Study, method_page
from qrbench.suite.ranking.entrants import FIRST_GUESS, entrants, opposed
from qrbench.suite.ranking.gaps import common_runs, gaps
from qrbench.suite.ranking.wording import gap, times

SWEPT = {"first_guess": "Q", "first_guess_r": "R"}
FURTHEST = 100.0  # an estimate further than this from the truth counts as this far
LEAST_SPREAD = 0.3  # of a scenario's log guesses: below it they were not drawn, and only the truth varies


def section(study: Study, name: str) -> list[Block]:
    blocks = [*_drawn(study, name), *_swept(study, name)]
    return [Heading("Sensitivity to the first guess"), *blocks] if blocks else []


def log_errors(study: Study, name: str, symbol: str) -> pd.DataFrame:
    """The method's finished runs with drawn guesses: the logarithms of `guess` and `found` over the truth."""
    rows = study.over_truth
    rows = rows[(rows["method"] == name) & (rows["setting"] == "") & (rows["status"] == "ok")]
    pairs = rows[[f"{symbol}_guess", f"{symbol}_found"]].set_axis(["guess", "found"], axis=1).dropna()
    pairs = np.log(pairs.clip(1 / FURTHEST, FURTHEST)).assign(board=rows["board"]).dropna()
    return pairs[pairs.groupby("board")["guess"].transform("std") > LEAST_SPREAD]


def kept(pairs: pd.DataFrame) -> float:
    """The share of the guess's log error that is left in the estimate: the median slope of the scenarios."""
    return float(np.median([np.polyfit(p["guess"], p["found"], 1)[0] for _, p in pairs.groupby("board")]))


def _drawn(study: Study, name: str) -> list[Block]:
    found = {symbol: pairs for symbol in "QR" if len(pairs := log_errors(study, name, symbol))}
    if not found:
        return []
    shares = " and ".join(
        f"{round(100 * kept(pairs))}% in {symbol} ({counted(pairs['board'].nunique(), 'scenario')})"
        for symbol, pairs in found.items()
    )
    text = (
        f"Of the first guess's error, on a logarithmic scale, its estimate keeps {shares}, on the median "
        "scenario. At 0% it forgets where it began; at 100% it never left."
    )
    caption = (
        "A dot is a run, with mean variances over the truth's. On the level line the estimate is right; on "
        "the dashed one it is still the first guess. Dots off the scale lie on its edge."
    )
    points = {symbol: pairs[["guess", "found"]].to_numpy() for symbol, pairs in found.items()}
    draw = partial(curves.memory, points, colour(study.families[name]))
    return [Paragraph(text), Figure(f"{method_page(name)}.guesses", "From drawn guesses", caption, draw)]


@lru_cache(maxsize=1)  # every method's page asks
def _sweeps(study: Study) -> list[tuple[str, str, list[tuple[pd.DataFrame, pd.DataFrame]]]]:
    """Each key and scenario, with the entrants and their gaps at each value."""
    found = []
    for key in (key for key in SWEPT if key in study.results.sweeps):
        rows = entrants(study.results, study.swept(key, study.over_truth), study.metric)
        for scenario, part in common_runs(rows).groupby("scenario"):
            found.append((key, str(scenario), [(runs, gaps(runs)) for _, runs in part.groupby(key)]))
    return found


def _swept(study: Study, name: str) -> list[Block]:
    blocks: list[Block] = []
    for key, scenario, points in _sweeps(study):
        lines = [_line(rows, scores, name, key) for rows, scores in points if name in scores.index]
        caption = f"The guess of {SWEPT[key]} is multiplied by the factor. Estimates are medians."
        stem = f"{method_page(name)}.{SWEPT[key].lower()}-{slug(scenario)}"
        blocks += [table(stem, f"From a swept guess, on {scenario}", lines, caption)] if lines else []
    return blocks


def _line(rows: pd.DataFrame, scores: pd.DataFrame, name: str, key: str) -> dict[str, Cell | str]:
    own = rows[rows["method"] == name]
    ratios = {symbol: own[f"{symbol}_found"].dropna() for symbol in "QR"}
    return {
        "Factor": Cell(times(factor := float(own[key].iloc[0])), factor),
        "Gap": gap_cell(scores.loc[name, "ratio"]) if opposed(rows).any() else "",
        "First guess's gap": gap(scores["ratio"].get(FIRST_GUESS, np.nan)),
        **{
            f"{s} over the truth": Cell(times(r.median()), r.median()) if len(r) else ""
            for s, r in ratios.items()
        },
        "Failed": share_of_runs(scores.loc[name, "failures"], len(own)),
        "Capped": share_of_runs(scores.loc[name, "capped"], len(own)),
    }
