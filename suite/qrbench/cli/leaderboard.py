"""qrbench leaderboard"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from qrbench.cli.terminal import say


class Format(StrEnum):
    text = "text"
    csv = "csv"
    json = "json"
    latex = "latex"


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    track: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="See `qrbench list tracks`.  [default: all the scenarios in DIR]"),
    ] = None,
    metric: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A score, such as crps_equal_cost, rmse_headline, q_error, r_error, coverage or seconds.  "
            "[default: the headline, crps_headline]",
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="GLOB", help="Only these scenarios. May be repeated.")
    ] = None,
    form: Annotated[
        Format, typer.Option("--format", help="All but text give one table, and any remarks on stderr.")
    ] = Format.text,
) -> None:
    """Rank the methods in a result folder, with intervals and ties."""
    from qrbench.suite.ranking import print_leaderboard

    if form is Format.text:
        print_leaderboard(folder, metric, scenario, track=track)
        return
    from qrbench.report.formats.leaderboard import written
    from qrbench.suite.ranking.scope import Scope
    from qrbench.suite.ranking.wording import caveats

    scope = Scope.of(folder, metric, scenario, track)
    print(written(scope, form), end="")
    for note in [*caveats(scope.field, scope.metric), *scope.notes()]:
        say(note)
