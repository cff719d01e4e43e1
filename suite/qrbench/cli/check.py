"""qrbench check"""

from pathlib import Path
from typing import Annotated

import typer

from qrbench.text import printable


def command(
    methods: Annotated[
        list[str], typer.Argument(metavar="NAME|GLOB|FILE.py:Class...", help="Methods to check.")
    ],
    results: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Also compute a random sample of their scores in this folder again."
        ),
    ] = None,
    sample: Annotated[
        int,
        typer.Option(metavar="N", min=1, help="With --results: how many scores to check for each method."),
    ] = 10,
) -> None:
    """Check methods for determinism, valid output, missing values, fixed structures and causality.

    Exit 1 on a fault, if no check could run, or if a stored score does not come back.
    """
    from qrbench.suite.runner.verifying import verify
    from qrbench.toolkit.baselines import Oracle
    from qrbench.toolkit.contract import check_method, summed_up
    from qrbench.toolkit.registry import select_methods

    failed = False
    for method in select_methods(methods):
        verdicts = check_method(method)
        for problem, verdict in verdicts.items():
            print(printable(f"{method.name} on {problem}: {verdict}", keep_lines=True), flush=True)
        if (outcome := summed_up(verdicts)).code != "ok" and type(method).__module__ != Oracle.__module__:
            print(printable(f"{method.name} would not be ranked: {outcome}."), flush=True)
            failed = True
        for repeat in verify(results, method, sample) if results else ():
            print(printable(repeat), flush=True)
            failed |= repeat.code != "same"
    raise typer.Exit(int(failed))
