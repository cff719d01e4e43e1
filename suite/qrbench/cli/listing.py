"""qrbench list"""

import json
from dataclasses import asdict
from enum import StrEnum
from fnmatch import fnmatchcase
from typing import Annotated, Any

import typer

from qrbench.errors import InputError, unknown_name
from qrbench.suite.tracks import TRACKS
from qrbench.text import printable


class Kind(StrEnum):
    methods = "methods"
    scenarios = "scenarios"
    tracks = "tracks"


def command(
    kind: Annotated[Kind, typer.Argument(help="What to list.")],
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME|GLOB]...", help="Describe these in full.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list of objects.")] = False,
    markdown: Annotated[
        bool,
        typer.Option("--markdown", help="Print the manual's page, with links to the pages in ./reports."),
    ] = False,
) -> None:
    """List the installed methods, scenarios or tracks. A star marks the core set."""
    if markdown:
        if names or kind is Kind.tracks:
            raise InputError(
                "--markdown prints the page of all methods or all scenarios, and takes no names."
            )
        from qrbench.report.catalogue import methods_page, scenarios_page

        print(methods_page() if kind is Kind.methods else scenarios_page(), end="")
        return
    if kind is Kind.methods:
        entries, columns = _methods(), ["family", "mark", "estimates", "online", "summary"]
    elif kind is Kind.tracks:
        entries, columns = [asdict(track) for track in TRACKS.values()], ["title", "scenarios"]
    else:
        entries, columns = _scenarios(), ["title", "group", "tags"]
    if names:
        entries = _named(entries, names, kind)
    if as_json:
        print(json.dumps(entries, indent=2))
    elif names and kind is not Kind.tracks:
        from qrbench.report.catalogue import method_text, scenario_text

        print("\n\n".join(map(method_text if kind is Kind.methods else scenario_text, entries)))
    else:
        _print_table(entries, columns)


def _named(entries: list[dict[str, Any]], patterns: list[str], kind: Kind) -> list[dict[str, Any]]:
    known = {entry["name"]: entry for entry in entries}
    chosen: dict[str, dict[str, Any]] = {}
    for pattern in patterns:
        if not (matches := [name for name in known if name == pattern or fnmatchcase(name, pattern)]):
            raise unknown_name(kind.removesuffix("s"), pattern, known)
        chosen |= {name: known[name] for name in matches}
    return list(chosen.values())


def _methods() -> list[dict[str, Any]]:
    from qrbench.suite.store.manifest import describe_method
    from qrbench.toolkit.registry import methods

    return [
        {"name": name, "core": method.core, **describe_method(method())} for name, method in methods().items()
    ]


def _scenarios() -> list[dict[str, Any]]:
    from qrbench.suite.scenario import scenarios
    from qrbench.suite.store.manifest import describe_scenario

    return [
        {"name": name, "core": scenario.core, **describe_scenario(scenario)}
        for name, scenario in sorted(scenarios().items())
    ]


def _print_table(entries: list[dict[str, Any]], columns: list[str]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    def text(value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return printable(", ".join(value) if isinstance(value, list | tuple) else str(value))

    table = Table(
        Column("name", no_wrap=True), *(Column(name, overflow="fold") for name in columns), box=None
    )
    for entry in entries:
        table.add_row(
            text(entry["name"]) + " *" * entry.get("core", False), *(text(entry[name]) for name in columns)
        )
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 240  # one line an entry, for grep
    console.print(table)
