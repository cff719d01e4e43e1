"""qrbench run"""

import shlex
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from qrbench.cli.terminal import say
from qrbench.errors import InputError
from qrbench.suite.runner.profiles import DEFAULT_TIMEOUT, default_folder
from qrbench.text import printable


def command(
    profile: Annotated[
        str | None,
        typer.Option(metavar="quick|full|sweeps", help="A set of scenarios, methods and replicates."),
    ] = None,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="NAME|GLOB|FILE", help="A scenario. May be repeated.")
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(metavar="NAME|GLOB|FILE.py:Class", help="A method. May be repeated.")
    ] = None,
    replicates: Annotated[
        int | None,
        typer.Option(metavar="N", help="Simulated data sets for each scenario.  [default: the profile's]"),
    ] = None,
    track: Annotated[
        str | None, typer.Option(metavar="NAME", help="A fixed list of scenarios: see `qrbench list tracks`.")
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="reference|DIR",
            help="Run only --method, and rank it among these scores. The track is linear unless named.",
        ),
    ] = None,
    seed: Annotated[
        str,
        typer.Option(metavar="S|commit", help="The random seed. A published run takes it from its commit."),
    ] = "0",
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=V1,V2",
            help="Try each value of a scenario's key or a method's setting. Several give every combination.",
        ),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="J", help="Local worker processes.  [default: all cores]")
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="S", help="Seconds that one method may take on one data set.")
    ] = DEFAULT_TIMEOUT,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The result folder.  [default: results/PROFILE]")
    ] = None,
    edition: Annotated[
        int | None,
        typer.Option(
            metavar="1|2|3", help="The protocol's edition.  [default: the folder's; 3 for a new one]"
        ),
    ] = None,
    report: Annotated[bool, typer.Option(help="End with the leaderboard and the report.")] = True,
) -> None:
    """Run methods on scenarios, then rank them. Alone, it runs the quick profile.

    Repeating a command computes only what is missing or out of date.
    """
    folder = out or default_folder(profile, bool(scenario or method or sweep), track, against is not None)
    # Batch systems announce the end of a job with SIGTERM: stop as tidily as on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from qrbench.suite.runner.api import run

        results = run(
            scenario,
            method,
            profile=profile,
            replicates=replicates,
            seed=int(seed) if seed.isdecimal() else seed,
            sweep=parse_sweep(sweep or []),
            jobs=jobs,
            timeout=timeout,
            scheduler=scheduler,
            out=folder,
            progress=True,
            edition=edition,
            track=track,
            against=against,
        )
        if report:
            from qrbench.report import write_report
            from qrbench.suite.ranking import print_leaderboard

            print_leaderboard(results, track=None if sweep else track)
        print(printable(f"Scores: {folder / 'scores.csv'}"), flush=True)
        if report:
            print(printable(f"Report: {write_report(folder, folder / 'report')}"))
    except KeyboardInterrupt:
        say(f"Interrupted. Finished cells are kept in {folder}. To resume, run the same command again:")
        say("  " + shlex.join(["qrbench", *sys.argv[1:]]))
        raise typer.Exit(130) from None


def parse_sweep(options: list[str]) -> dict[str, list[str]]:
    sweep: dict[str, list[str]] = {}
    for option in options:
        key, _, text = option.partition("=")
        values = [value.strip() for value in text.split(",")]
        if not key.strip() or not all(values):
            raise InputError(f"--set {option}: expected KEY=VALUE or KEY=V1,V2, such as members=20,40.")
        sweep.setdefault(key.strip(), []).extend(values)
    return sweep
