"""On which drawn systems a method does well: what tells a reader whether it suits theirs."""

import pandas as pd

from qrbench.report.document import Block, Cell, Heading, slug, table
from qrbench.report.sections.boards import gap_cell
from qrbench.report.study import Study, method_page, scenario_page
from qrbench.suite.ranking.entrants import FIRST_GUESS
from qrbench.suite.ranking.wording import gap

HEADING = "How the gap depends on the system"
WORDS = {
    "observed_share": "sensors per variable",
    "window": "observation times",
    "gaps": "share of values missing",
    "nonlinearity": "time between observations",
    "q_over_r": "Q over R",
    "q_structure": "form of Q",
    "q_guess": "starting Q over the truth",
    "r_guess": "starting R over the truth",
}
KEY = "*: the gap changes with the factor by more than chance, allowing for the number of tests."


def of_scenario(study: Study, name: str) -> list[Block]:
    """A table for each factor, of all methods."""
    blocks: list[Block] = []
    for factor, part in study.by_factor[study.by_factor["scenario"] == name].groupby("factor", sort=False):
        own = dict(list(part.groupby("method")))
        lines = [_line(study, method, own[method]) for method in study.methods if method in own]
        stem, title = (
            f"{scenario_page(name)}.by-{slug(factor.replace('_', '-'))}",
            f"By {WORDS.get(factor, factor)}",
        )
        blocks.append(
            table(stem, title, lines, f"In brackets: the number of systems. {KEY}", part, folded=True)
        )
    return [Heading(HEADING), *blocks] if blocks else []


def _line(study: Study, method: str, levels: pd.DataFrame) -> dict[str, Cell | str]:
    gaps = {f"{each.level} ({each.systems})": gap_cell(1 + each.gap) for each in levels.itertuples()}
    return {"Method": study.method_cell(method), **gaps, "Clear": "*" * bool(levels["clear"].any())}


def of_method(study: Study, name: str) -> list[Block]:
    found = study.by_factor
    guess = found[found["method"] == FIRST_GUESS].groupby(["scenario", "factor"])["gap"].agg(list)
    own = found[found["method"] == name].sort_values("clear", ascending=False, kind="stable")
    lines: list[dict[str, Cell | str]] = [
        {
            "Scenario": study.scenario_cell(scenario),
            "Factor": WORDS.get(factor, factor) + " *" * bool(levels["clear"].any()),
            "Levels": "; ".join(levels["level"]),
            "Gaps": "; ".join(gap(1 + value) for value in levels["gap"]),
            "First guess's": "; ".join(gap(1 + value) for value in guess.get((scenario, factor), ())),
        }
        for (scenario, factor), levels in own.groupby(["scenario", "factor"], sort=False)
    ]
    caption = f"A run that it skipped or failed scores as the first guess. {KEY}"
    listing = table(f"{method_page(name)}.factors", "By drawn factor", lines, caption, own, folded=True)
    return [Heading(HEADING), listing] if lines else []
