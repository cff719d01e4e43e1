"""qrbench calibrate"""

import json
from pathlib import Path
from typing import Annotated

import typer

from qrbench.cli.estimate import _option
from qrbench.cli.terminal import say
from qrbench.text import printable


def command(
    experiment: Annotated[
        Path, typer.Argument(metavar="EXPERIMENT.toml", help="Your parameters, and a command, which is run.")
    ],
    out: Annotated[
        Path | None,
        _option("DIR", "Keep the runs and the page here, or resume.  [default: EXPERIMENT-calibration]"),
    ] = None,
    jobs: Annotated[int, _option("J", "How many runs go side by side.")] = 1,
    scheduler: Annotated[str | None, _option("ADDRESS", "Run on this Dask scheduler's workers.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = False,
    timeout: Annotated[float | None, _option("SECONDS", "Stop a run that takes longer.")] = None,
    max_runs: Annotated[int | None, _option("N", "The most runs.  [default: 40 for four parameters]")] = None,
    seed: Annotated[int | None, _option("S", "The seed of the simulated runs.  [default: 0]")] = None,
) -> None:
    """Tune the error parameters of a filter that you already run, by comparing it with simulated runs."""
    from qrbench.api import calibrate

    result = calibrate(
        experiment,
        out=out,
        jobs=jobs,
        scheduler=scheduler,
        timeout=timeout,
        max_runs=max_runs,
        seed=seed,
        log=say,
    )
    # Printed first, so that trouble with the page does not lose the estimates.
    print(json.dumps(result.to_dict()) if as_json else printable(result, keep_lines=True), flush=True)
    if as_json or result.waiting:
        for remark in (*result.notes, *(f"Warning: {text}" for text in result.warnings)):
            say(remark)
    if result.folder and not result.waiting:
        say(f"Diagnostics: {result.save(result.folder)}")
