"""A method's page, and the list of methods."""

import shlex

import numpy as np
import pandas as pd

from qrbench.errors import counted
from qrbench.report.document import (
    Block,
    Cell,
    Code,
    Heading,
    Line,
    Page,
    Paragraph,
    facts,
    listed,
    prose,
    table,
)
from qrbench.report.sections import factors, guesses
from qrbench.report.sections.boards import CAPPED_KEY, beside, cost_cell, gap_cell, share, share_of_runs
from qrbench.report.sections.runs import flat
from qrbench.report.situations import Situation
from qrbench.report.study import Study, method_link, method_page
from qrbench.suite.editions import LATEST
from qrbench.suite.ranking.entrants import BASELINES, FAILURES, FIRST_GUESS, IDEAL, left_out
from qrbench.suite.ranking.wording import MARKS, gap, number, rank_text
from qrbench.suite.scenario import scenarios
from qrbench.toolkit.registry import methods

INDEX = "methods"
PUBLISHED = "-published"
ORIGINS = {
    "published": "its paper's algorithm and settings, as far as they are known",
    "improved": "its paper's algorithm or settings were changed here, for better or worse",
    "ours": "developed here, beside the scenarios that score it",
}
READ = "the review of Tandeo et al. (2020), Dreano et al. (2017) and Zhu et al. (2018)"
EXAMPLES = ("l96-sparse", "linear-2d")  # for the command, if the method runs there
CLOSE, CLEARLY = 1.01, 1.02  # ratios of scores: as good as the best; worse than the first guess


def index(study: Study) -> Page:
    lines = []
    names = sorted(study.families, key=lambda name: (study.families[name], name))
    for name in names:
        about = study.method(name)
        lines.append(
            {
                "Method": study.method_cell(name),
                "Family": study.families[name],
                "Mark": study.marks[name],
                "Estimates": ", ".join(about.get("estimates", ())),
                "Online": "yes" if about.get("online") else "",
                "Needs": about.get("needs") or "",
                "Source": about.get("source") or "",
            }
        )
    data = pd.DataFrame(lines).assign(Method=names)
    data["Settings"] = [flat(study.method(name).get("settings", {})) for name in names]
    listing = table("methods", "Each method has its own page", lines, MARKS * any(study.marks.values()), data)
    return Page(INDEX, "Methods", [*_sources(study), listing])


def _sources(study: Study) -> list[Block]:
    """Of the built-in methods, whose papers were read."""
    built_in = [name for name in sorted(study.families) if _built_in(study, name)]
    if not built_in:
        return []
    read = [name for name in built_in if study.method(name).get("source_read")]
    line: list[str | Cell] = [Cell("Sources.", strong=True), f" Three papers were read in full: {READ}."]
    line += [" They describe ", *listed(map(method_link, read)), "."] if read else []
    line.append(
        " The papers behind the other built-in methods and scenarios were not opened. Those rest on the "
        "review, on abstracts, on public code and on derivation, and may differ from their papers: each "
        "method's page says what it was checked against."
    )
    return [Paragraph(line)]


def _built_in(study: Study, name: str) -> bool:
    installed = methods().get(name)
    ours = installed is not None and installed.__module__.startswith("qrbench_methods.")
    return ours and methods()[name].family == study.families[name]


def page(study: Study, name: str, found: list[Situation]) -> Page:
    about = study.method(name)
    blocks: list[Block] = [Paragraph(prose(about["summary"]))] if about.get("summary") else []
    blocks += [*facts(_card(study, name)), _commands(study, name)]
    if name not in BASELINES:
        record = [*facts(_verdicts(study, name, found)), *_by_group(study, name), *_by_scenario(study, name)]
        blocks += [Heading("Where it wins and fails"), *record] if record else []
        blocks += [*factors.of_method(study, name), *guesses.section(study, name)]
    remarks: list[Block] = [Paragraph(prose(text)) for text in about.get("remarks", "").split("\n\n") if text]
    if settings := about.get("settings"):
        values = (f"{key}={'none' if value is None else value}" for key, value in settings.items())
        line = ["Settings: ", *listed((Cell(text, code=True) for text in values), most=len(settings)), "."]
        rule = " A value of none follows from the problem." * (None in settings.values())
        remarks.append(Paragraph([*line, rule * _built_in(study, name)]))
    if remarks and study.results.edition != LATEST and _built_in(study, name):
        remarks.append(
            Paragraph("The text describes the installed version, which may be newer.", caveat=True)
        )
    blocks += [Heading("Details, limits and settings"), *remarks] if remarks else []
    return Page(method_page(name), name, blocks)


def _card(study: Study, name: str) -> dict[str, Line]:
    about, mark = study.method(name), study.marks[name]
    estimates = ", ".join(about.get("estimates", ()))
    texts = {
        "Family": study.families[name],
        "Mark": f"{mark}: {ORIGINS[mark]}" if mark in ORIGINS else mark,
        "Estimates": estimates
        and f"{estimates}; {'online, as it filters' if about.get('online') else 'offline'}",
        "Needs": about.get("needs"),
        "Cost": about.get("cost"),
        "Source": about.get("source"),
        "Checked against": about.get("source_checked"),
        "No published form": about.get("no_published_form"),
    }
    card = {label: prose(text or "") for label, text in texts.items()}
    if mark != "ours" and _built_in(study, name):
        card["Source"] += [" (", Cell("which sources were read", page=INDEX), ")"]
    return {**card, **_other_form(study, name)}


def _other_form(study: Study, name: str) -> dict[str, Line]:
    """NAME-published is the form in which NAME's paper gives it."""
    published = name.endswith(PUBLISHED)
    other, label = (
        (name.removesuffix(PUBLISHED), "Improved form") if published else (name + PUBLISHED, "As published")
    )
    if other not in study.families:
        return {label: [Cell(other, code=True), ", which was not run here"]} if other in methods() else {}
    standing = rank(study, other)
    return {label: [method_link(other), f", {standing}" * bool(standing)]}


def _verdicts(study: Study, name: str, found: list[Situation]) -> dict[str, Line]:
    own = {board: scores for board, scores in study.by_scenario.items() if name in scores.index}
    close, worse = [], []
    for board, scores in own.items():
        ratio, rivals = (
            scores.loc[name, "ratio"],
            study.contenders(scores)["ratio"].drop(name, errors="ignore"),
        )
        guess = scores["ratio"].get(FIRST_GUESS, np.nan)
        if ratio > CLEARLY * guess:
            worse.append((ratio / guess, board))
        # To be near the best is no feat where the first guess is as near.
        elif ratio <= CLOSE * rivals.min() and not guess <= CLOSE * rivals.min():
            close.append(board)
    rows = study.rows[study.rows["method"] == name]
    verdicts: dict[str, Line] = {
        "Overall": rank(study, name),
        "Tracks": _on_tracks(study, name),
        "In the guide": _in_guide(name, found),
    }
    for label, boards in {
        f"Within {CLOSE - 1:.0%} of the best method": close,
        "Worse than the first guess": [board for _, board in sorted(worse, reverse=True)],
        "Diverged, failed or timed out": list(rows.loc[rows["status"].isin(FAILURES), "board"].unique()),
        "Stopped by a cap on passes": [board for board in own if own[board].loc[name, "capped"]],
    }.items():
        lead = f"on {len(boards)} of {counted(len(own), 'scenario')}: "
        verdicts[label] = [lead, *listed(map(study.scenario_cell, boards), most=7)] if boards else ""
    skipped = left_out(rows)
    reasons = [
        ["on ", *listed(map(study.scenario_cell, part["board"].unique()), 4), f", as {reason}" * bool(reason)]
        for reason, part in skipped.groupby(skipped["reason"].fillna(""))
    ]
    verdicts["Skipped"] = [piece for reason in reasons for piece in ("; ", *reason)][1:]
    return verdicts


def rank(study: Study, name: str) -> str:
    """Its place on the folder's overall board, in words; empty if it has no opponent."""
    if name in study.results.unranked:
        return f"not ranked: {study.results.unranked[name]}"
    place = _place(study.headline, name) if len(study.entrants()) else ""
    return place and f"{place} ({study.scope.title})"


def _place(board: pd.DataFrame, name: str) -> str:
    ranked = board.dropna(subset="rank")
    for entry in ranked[(ranked["method"] == name) & (ranked["opponents"] > 0)].itertuples():
        return f"rank {rank_text(entry)} of {len(ranked)}, gap {gap(1 + entry.gap)}"
    return ""


def _on_tracks(study: Study, name: str) -> str:
    places = {track: _place(board, name) for track, (_, board) in study.tracks.items()}
    return "; ".join(f"{track}: {place}" for track, place in places.items() if place)


def _in_guide(name: str, found: list[Situation]) -> Line:
    line: list[str | Cell] = []
    for situation in found:
        if roles := [role.lower() for role, method in situation.picks.items() if method == name]:
            line += ["; ", f"{' and '.join(roles)} for ", Cell(situation.brief, page=situation.page)]
    return line[1:]


def _own(scores: pd.DataFrame, name: str) -> dict[str, Cell | str]:
    own = scores.loc[name]
    return {
        "Cost": cost_cell(own["cost"]),
        "Failed": share_of_runs(own["failures"], own["runs"]),
        "Capped": share_of_runs(own["capped"], own["runs"]),
    }


def _by_group(study: Study, name: str) -> list[Block]:
    lines: list[dict[str, Cell | str]] = [
        {
            "Group": group,
            "Gap": gap_cell(scores.loc[name, "ratio"]),
            "Scenarios": share(scores.loc[name, "scenarios"], len(study.groups[group])),
            **_own(scores, name),
            **beside(study, scores),
        }
        for group, scores in study.by_group.items()
        if name in scores.index and len(scores) > 1
    ]
    caption = (
        f"Gap: {study.metric.label} above that of {study.reference}; those of the others are on all the "
        "scenarios that they ran. "
        f"Cost: model steps, in runs of the reference filter. {CAPPED_KEY}"
    )
    return [table(f"{method_page(name)}.groups", "By group", lines, caption)] if lines else []


def _by_scenario(study: Study, name: str) -> list[Block]:
    rows = study.entrants()
    columns = {"Q log error": "q_log_error", "R log error": "r_log_error"}
    columns |= {
        f"{kind.capitalize()} error": f"{kind}_error" for kind in ("bias", "memory", "tails", "cross")
    }
    errors = rows[rows["method"] == name].groupby("board")[list(columns.values())].mean()
    lines: list[dict[str, Cell | str]] = []
    for board, scores in study.by_scenario.items():
        if name in scores.index:
            entry = next(each for each in study.board(board).itertuples() if each.method == name)
            ratio, met = scores.loc[name, "ratio"], len(scores) > 1
            lines.append(
                {
                    "Scenario": study.scenario_cell(board),
                    study.metric.label: number(entry.value, 3),
                    "Gap": gap_cell(ratio) if met else "",
                    "Gap to ideal": gap(ratio / scores["ratio"].get(IDEAL, np.nan)),
                    "Rank": Cell(rank_text(entry), np.nan_to_num(entry.rank, nan=len(scores))) if met else "",
                    **{header: number(errors.loc[board, key], 2) for header, key in columns.items()},
                    **_own(scores, name),
                    "First guess": gap(scores["ratio"].get(FIRST_GUESS, np.nan)),
                }
            )
    caption = "A log error of 0.69 is a factor of two."
    return (
        [table(f"{method_page(name)}.scenarios", "By scenario", lines, caption, folded=True)] if lines else []
    )


def _commands(study: Study, name: str) -> Code:
    rows = study.everything[study.everything["method"] == name]
    ran = rows[rows["status"] == "ok"] if (rows["status"] == "ok").any() else rows
    scenario = next((each for each in EXAMPLES if each in set(ran["scenario"])), ran["scenario"].iloc[0])
    scenario = scenario if scenario in scenarios() else "FILE.toml"
    method = shlex.quote(name) if name in methods() else "FILE.py:Class"
    edition = f" --edition {study.results.edition}" * (study.results.edition != LATEST)
    lines = [f"qrbench run --method {method} --scenario {shlex.quote(scenario)}{edition}"]
    if name not in BASELINES:
        lines.append(f"qrbench estimate observations.csv --model model.toml --method {method}")
    return Code("\n".join(lines))
