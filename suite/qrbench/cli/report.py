"""qrbench report"""

from pathlib import Path
from typing import Annotated

import typer

from qrbench.text import printable


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write it.  [default: DIR/report]")
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|GLOB", help="Only these methods, with the baselines. May be repeated."),
    ] = None,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="NAME|GLOB", help="Only these scenarios. May be repeated.")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            metavar="J", min=1, help="Processes for a large report's figures.  [default: all cores]"
        ),
    ] = None,
    downloads: Annotated[
        bool, typer.Option(help="Also write each figure as PDF, and each table as CSV and LaTeX.")
    ] = True,
) -> None:
    """Write the report of a result folder: HTML, Markdown, figures and tables."""
    from qrbench.report import write_report
    from qrbench.suite.runner.local import available_cores

    index = write_report(
        folder, out, jobs or available_cores(), downloads, methods=method, scenarios=scenario
    )
    print(printable(f"Report: {index}"))
