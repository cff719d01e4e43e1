"""The command line. Each command is a module with a function `command`, which imports what it needs."""

import sys

import typer

from qrbench.cli import (
    assess,
    calibrate,
    check,
    choose,
    compare,
    diagnose,
    estimate,
    export,
    leaderboard,
    listing,
    merge,
    report,
    reproduce,
    run,
    score,
    tune,
)
from qrbench.cli.terminal import say
from qrbench.errors import InputError

app = typer.Typer(
    help="Compare estimators of the model and observation error covariances Q and R.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.command("run")(run.command)
app.command("leaderboard")(leaderboard.command)
app.command("report")(report.command)
app.command("list")(listing.command)
app.command("reproduce")(reproduce.command)
app.command("estimate")(estimate.command)
app.command("choose")(choose.command)
app.command("assess")(assess.command)
app.command("diagnose")(diagnose.command)
app.command("calibrate")(calibrate.command)
app.command("check")(check.command)
app.command("tune")(tune.command)
app.command("export")(export.command)
app.command("score")(score.command)
app.command("merge")(merge.command)
app.command("compare")(compare.command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"qrbench {version('qrbench')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version and exit."
    ),
) -> None:
    pass


def main() -> None:
    """Run the command line. Bad input and trouble with files end in one message and exit status 2."""
    import atexit
    import gc
    import warnings

    # The imports make half a million objects that live to the end. Searching them is a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    try:
        app(prog_name="qrbench")
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        say(f"Error: {place}{error.strerror or error}")
        sys.exit(2)
