"""qrbench export"""

from pathlib import Path
from typing import Annotated

import typer

from qrbench.cli.run import parse_sweep
from qrbench.text import printable


def command(
    scenario: Annotated[
        list[str], typer.Option(metavar="NAME|GLOB|FILE", help="A scenario. May be repeated.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")] = Path("problems"),
    replicates: Annotated[int, typer.Option(metavar="N", help="Simulated data sets for each scenario.")] = 2,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed, as in `qrbench run`.")] = 0,
    sweep: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=V1,V2", help="Change a scenario's key, as in `qrbench run`."),
    ] = None,
    edition: Annotated[
        int | None,
        typer.Option(
            metavar="1|2|3", help="The protocol's edition.  [default: the folder's; 3 for a new one]"
        ),
    ] = None,
) -> None:
    """Write scenarios' problems as plain files, for a method in another language."""
    from qrbench.suite.exchange import export

    folders = export(
        scenario, out, replicates=replicates, seed=seed, sweep=parse_sweep(sweep or []), edition=edition
    )
    print(printable(f"{len(folders)} problem(s) in {out}, such as {folders[0]}."))
    print(printable(f"Write Q.csv and R.csv into each, then run: qrbench score {out} --name NAME"))
