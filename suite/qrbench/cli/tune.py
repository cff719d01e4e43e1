"""qrbench tune"""

from typing import Annotated

import typer

from qrbench.errors import InputError
from qrbench.text import inert


def command(
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|GLOB|FILE.py:Class", help="May be repeated.  [default: all]"),
    ] = None,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="NAME|GLOB|FILE", help="In place of the drawn families.")
    ] = None,
    reference: Annotated[
        bool, typer.Option("--filter", help="Tune each scenario's reference filter, and no method.")
    ] = False,
    members: Annotated[
        list[int] | None,
        typer.Option(metavar="N", min=2, help="With --filter: another ensemble size, for sweeps."),
    ] = None,
    write: Annotated[
        bool, typer.Option("--write", help="With --filter: put the outcome in the scenario's file.")
    ] = False,
    jobs: Annotated[
        int | None, typer.Option(metavar="J", min=1, help="Processes.  [default: all cores]")
    ] = None,
) -> None:
    """Try each method's candidate settings on an unscored seed, and print the outcome as CSV."""
    from qrbench.suite.filter_tuning import tune_filters
    from qrbench.suite.runner.local import available_cores
    from qrbench.suite.tuning import SCENARIOS, tune

    if reference and method:
        raise InputError("--filter tunes with the true Q and R, so it takes no --method.")
    if not reference and (members or write):
        raise InputError("--members and --write go with --filter.")
    if reference:
        table = tune_filters(scenario or ["*"], members or [], write, jobs or available_cores())
    else:
        table = tune(method or ["*"], scenario or SCENARIOS, jobs or available_cores())
    print(table.map(inert).to_csv(index=False, lineterminator="\n"), end="")
