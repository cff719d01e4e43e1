"""The installed methods and scenarios: the manual's two tables, and each one in full for the terminal."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from qrbench.report.document import page_path
from qrbench.report.formats.markdown import escape
from qrbench.report.setups import Setup
from qrbench.report.study import GROUPS, method_page, scenario_page
from qrbench.suite.scenario import Scenario, scenarios
from qrbench.text import printable
from qrbench.toolkit.registry import methods

WIDTH = 100


def _tables(header: Sequence[str], rows: Iterable[tuple[str, list[str]]]) -> list[str]:
    """A heading and a table for each run of rows with the same key."""
    parts = []
    for key, same in groupby(rows, key=lambda row: row[0]):
        lines = [f"| {' | '.join(cells)} |" for cells in [header, *(cells for _, cells in same)]]
        parts += [f"## {escape(key)}", "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])]
    return parts


def _link(name: str, core: bool, page: str, root: Path) -> str:
    """To its page, unless it came after the committed report."""
    target = f"reports/{page_path(page, 'md')}"
    return (f"[{escape(name)}](../{target})" if (root / target).exists() else escape(name)) + "★" * core


def methods_page(root: Path = Path()) -> str:
    """docs/methods.md of the checkout at `root`."""
    rows = [
        (
            cls.family,
            [
                _link(name, cls.core, method_page(name), root),
                cls.mark,
                ", ".join(cls.estimates) + " (online)" * cls.online,
                escape(cls.needs),
                escape(cls.source),
            ],
        )
        for name, cls in methods().items()
    ]
    introduction = (
        "A link leads to a method's page in the report: its idea, scores, settings and limits. "
        "`qrbench list methods NAME` prints its full description, and `qrbench list methods --markdown` this "
        "page. ★ marks the core set; [the protocol](protocol.md#rules) defines the marks."
    )
    return (
        "\n\n".join(
            ["# Methods", introduction, *_tables(("method", "mark", "estimates", "needs", "source"), rows)]
        )
        + "\n"
    )


def _cells(scenario: Scenario) -> list[str]:
    if scenario.drawn:
        return [escape(scenario.title), "drawn", "drawn", "drawn"]
    if scenario.real:  # from its file alone, as its data may not be installed
        keys = scenario.definition
        kind, structures = keys["filter"]["kind"], f"{keys['Q']['structure']}/{keys['R']['structure']}"
        return [
            escape(scenario.title),
            "",
            structures,
            kind + f" {keys['filter']['members']}" * (kind != "ekf"),
        ]
    problem = scenario.simulate().problem
    ensemble = "" if problem.filter == "ekf" else f" {problem.members}"
    return [
        escape(scenario.title),
        f"{problem.n}/{problem.p}",
        f"{problem.Q_structure.kind}/{problem.R_structure.kind}",
        problem.filter + ensemble,
    ]


def scenarios_page(root: Path = Path()) -> str:
    """docs/scenarios.md of the checkout at `root`."""
    order = {group: place for place, group in enumerate(GROUPS)}
    rows = [
        (each.group, [_link(each.name, each.core, scenario_page(each.name), root), *_cells(each)])
        for each in sorted(
            scenarios().values(), key=lambda s: (order.get(s.group, len(order)), s.group, s.name)
        )
    ]
    introduction = (
        "A link leads to a scenario's page in the report: its set-up and its scores. "
        "`qrbench list scenarios NAME` prints its full description, and `qrbench list scenarios --markdown` "
        "this page. ★ marks the core set. Each is a commented [file](model-files.md) in "
        "`scenarios/qrbench_scenarios/`."
    )
    header = "scenario", "what it is", "variables/sensors", "Q/R", "filter, members"
    return "\n\n".join(["# Scenarios", introduction, *_tables(header, rows)]) + "\n"


def method_text(about: Mapping[str, Any]) -> str:
    """From an entry of `qrbench list methods --json`."""
    lines = {
        "Family": about["family"],
        "Mark": about["mark"],
        "Estimates": ", ".join(about["estimates"]) + " (online)" * about["online"],
        "Needs": about["needs"],
        "Cost": about["cost"],
        "Settings": ", ".join(f"{key}={value}" for key, value in about["settings"].items()),
        "Source": about["source"],
        "Source read in full": "" if not about["source"] else "yes" if about["source_read"] else "no",
        "Checked against": about["source_checked"],
        "No published form": about["no_published_form"],
    }
    return _text(about["name"], [about["summary"], *about["remarks"].split("\n\n")], lines)


def scenario_text(about: dict[str, Any]) -> str:
    """From an entry of `qrbench list scenarios --json`."""
    return _text(f"{about['name']}: {about['title']}", [about["description"]], Setup(about).lines())


def _text(title: str, paragraphs: Iterable[str], lines: Mapping[str, str]) -> str:
    def filled(text: str, indent: str = "") -> str:
        return textwrap.fill(printable(text), WIDTH, subsequent_indent=indent, break_on_hyphens=False)

    heading = f"{printable(title)}\n{'=' * min(len(title), WIDTH)}"
    said = "\n".join(filled(f"{label}: {text}", "    ") for label, text in lines.items() if text)
    return "\n\n".join(filter(None, [heading, *map(filled, paragraphs), said]))
