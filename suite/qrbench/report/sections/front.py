"""The front page: what was compared, which method to use, and at what cost."""

from collections import Counter

from qrbench.errors import counted
from qrbench.report.document import INDEX, Block, Cell, Heading, Line, Page, Paragraph, facts, listed
from qrbench.report.sections import cost, guide, leaderboards, method, runs, scenario, schemes, scorecard
from qrbench.report.sections.boards import standing
from qrbench.report.situations import Situation
from qrbench.report.study import Study, method_link
from qrbench.suite.ranking import wording
from qrbench.suite.ranking.entrants import BASELINES, ORACLE, opposed
from qrbench.suite.ranking.wording import span

MARKS = {"published": "as in their papers", "improved": "changed here"}
TITLE = "Estimators of Q and R compared"


def page(study: Study, found: list[Situation], on_records: list[Block]) -> Page:
    rows = study.entrants()
    blocks: list[Block] = [Heading("What was compared"), _scope(study)]
    if rows["value"].isna().all():
        blocks.append(Paragraph("No run finished, so there is nothing to rank."))
    elif not opposed(rows).any():
        blocks += [*_caveats(study), leaderboards.own_scores(study)]
    else:
        blocks += [
            *facts(_newcomers(study)),
            *facts(_terms(study)),
            *_caveats(study),
            *guide.section(study, found),
            *scorecard.section(study),
            *cost.front(study, found),
        ]
    closing: Line = [
        f"{runs.tally(study)} ",
        Cell("Runs and provenance", page=runs.PAGE),
        " gives the reasons.",
    ]
    return Page(INDEX, TITLE, [*blocks, *schemes.section(study), *on_records, Paragraph(closing)])


def _scope(study: Study) -> Paragraph:
    replicates = study.rows.groupby(["board", "method"]).size()
    count = span(str(replicates.min()), str(replicates.max()))
    edition = f", under edition {study.results.edition} of the protocol"
    return Paragraph(
        [
            "A filter needs the covariances of its model's error, Q, and of its observations' error, R. ",
            Cell(counted(len(set(study.rows["method"]) - set(BASELINES)), "method"), page=method.INDEX),
            " estimated them on ",
            Cell(counted(len(study.scenarios), "scenario"), page=scenario.INDEX),
            f" with a known truth, {count} replicate{'s' * int(replicates.max() > 1)} each{edition}. Each "
            "estimate then ran the scenario's reference filter on new data; where the errors drift, online "
            "methods kept adapting.",
        ]
    )


def _newcomers(study: Study) -> dict[str, Line]:
    return {
        "New" if len(study.featured) == 1 else f"New ({place})": [
            method_link(name),
            f", {method.rank(study, name)}.",
        ]
        for place, name in enumerate(study.featured, 1)
    }


def _terms(study: Study) -> dict[str, Line]:
    oracle = ", which is the same filter given the true Q and R" * (ORACLE in study.reference)
    marks = Counter(study.marks.values())
    ours = [name for name in sorted(study.marks) if study.marks[name] == "ours"]
    origin: list[str | Cell] = [
        f"{mark} ({marks[mark]}): {words}; " for mark, words in MARKS.items() if marks[mark]
    ]
    if ours:
        origin += ["ours (", *listed(map(method_link, ours)), "): developed here, beside the scenarios, "]
        origin.append("which favours them. So the best published method stands beside them throughout.")
    elif origin:
        origin[-1] = f"{str(origin[-1]).removesuffix('; ')}."
    overall = [part for block in standing(study, study.headline, "") for part in block.text]
    return {
        "Gap": f"how much larger a method's {study.metric.label} is than that of {study.reference}{oracle}.",
        "Cost": "its model steps, where 1× is one run of the reference filter over the same data.",
        "Marks": origin,
        "First overall": overall
        and [*overall, " See the ", Cell("leaderboards", page=leaderboards.PAGE), "."],
    }


def _caveats(study: Study) -> list[Block]:
    notes: list[str] = [*study.scope.notes(), *wording.caveats(study.field(), study.metric)]
    if study.methods_left_out:
        notes.append(
            f"{counted(study.methods_left_out, 'method')} left out: ranks are among the others only."
        )
    return [Paragraph(" ".join(notes), caveat=True)] if notes else []
