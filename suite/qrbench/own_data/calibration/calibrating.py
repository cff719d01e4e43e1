"""`qrbench.calibrate`."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from qrbench import checks
from qrbench.errors import Coded, InputError, counted
from qrbench.estimation.twins.search import (
    Match,
    NoStartError,
    Request,
    expected_runs,
    match_twins,
    run_limit,
)
from qrbench.own_data.calibration.experiment import read_experiment
from qrbench.own_data.calibration.folders import LOG
from qrbench.own_data.calibration.outcome import Calibrated
from qrbench.own_data.calibration.runs import Runs, Waiting


def calibrate(
    system: Callable[..., Any] | str | os.PathLike[str],
    parameters: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    period: float | None = None,
    cycle: Any = None,
    spin_up: int | None = None,
    timeout: float | None = None,
    max_runs: int | None = None,
    seed: int | None = None,
    log: Callable[[str], None] | None = None,
) -> Calibrated:
    """Find the error parameters of your own assimilation system, by running it and twins of it.

    Parameters
    ----------
    system : callable or path
        An experiment's TOML file, or a function of `(filter, truth, seed)`. The function assimilates with the
        values in the dict `filter`: the real observations if `truth` is None, else observations that it
        simulates with the values in `truth` and that seed. It returns a DataFrame or a dict of columns, with
        a row for each observation: `time`, `type`, `x` (or `lat` and `lon`) and `omb`.
    parameters : dict
        By name, a positive `guess` and a `kind`, which is "variance", "sd" or "length".
    out : path, optional
        Where the runs are kept, so that a second call resumes. For `NAME.toml` it is by default
        `NAME-calibration`, beside that file. A function's runs are by default not kept.
    jobs : int
        How many runs go side by side, each in a process of its own.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then make the runs.
    period, cycle, spin_up, timeout, max_runs, seed : optional
        As the keys of an experiment's file, which they override: the period of x; the time between
        analyses; the cycles to leave out; the seconds that a run may take; the most runs; the seed of the
        twins' seeds.
    log : callable, optional
        Is called with lines of progress.

    Returns
    -------
    Calibration
        With `parameters`, `parameters_stderr`, `runs` and `warnings`.

    Examples
    --------
    A random walk under a filter with a fixed gain. Its "real" observations have q = 0.5 and r = 1:

    >>> import numpy as np, qrbench
    >>> def system(filter, truth, seed):
    ...     errors, rng = truth or {"q": 0.5, "r": 1.0}, np.random.default_rng(seed if truth else 1)
    ...     gain, error, omb = filter["q"] / (filter["q"] + filter["r"]), 0.0, []
    ...     for eta, epsilon in rng.normal(size=(3000, 2)) * np.sqrt([errors["q"], errors["r"]]):
    ...         omb.append(error + eta + epsilon)
    ...         error += eta - gain * omb[-1]
    ...     return {"time": np.arange(3000), "omb": omb}
    >>> guesses = {"q": {"guess": 0.1, "kind": "variance"}, "r": {"guess": 5.0, "kind": "variance"}}
    >>> print("q = {q:.1f}, r = {r:.1f}".format(**qrbench.calibrate(system, guesses).parameters))
    q = 0.6, r = 0.9
    """
    if not callable(system) and not isinstance(system, str | os.PathLike):
        raise InputError(f"system must be a function or the path of an experiment, not {system!r:.60}.")
    if not isinstance(out, str | os.PathLike | None) or not isinstance(scheduler, str | None):
        raise InputError("out must be a path, and scheduler an address.")
    function, file = (system, None) if callable(system) else (None, Path(system))
    settings = {"period": period, "cycle": cycle, "spin_up": spin_up, "timeout": timeout, "seed": seed}
    experiment = read_experiment(file, settings | {"parameters": parameters, "max_runs": max_runs})
    jobs, say = checks.whole(jobs, "jobs", 1), log or (lambda _: None)
    guesses = {name: (each.guess, str(each.kind)) for name, each in experiment.parameters.items()}
    limit = run_limit(len(guesses), experiment.max_runs)
    folder = Path(out) if out is not None else file.with_name(f"{file.stem}-calibration") if file else None
    if function and scheduler is not None and folder is None:
        raise InputError("With a scheduler, give out: a folder that the workers can see.", code="needs-out")
    with ExitStack() as stack:
        parent = None if folder is None else _claimed(folder, stack)
        if parent is None and Runs.need_processes(experiment, jobs, scheduler):
            parent = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        runs = Runs(
            experiment, function, file.absolute().parent if file else Path.cwd(), parent, jobs, scheduler
        )
        say(
            f"Expect about {min(expected_runs(guesses), limit)} runs of the system, and at most {limit}. "
            f"{len(guesses) + 2} or more can go side by side."
        )
        try:
            match = match_twins(runs, guesses, experiment.seed, limit, experiment.spin_up, say)
        except Waiting as waiting:
            say(f"Fill these {counted(len(waiting.folders), 'folder')}, then repeat the command.")
            failed = [_failure(*each, runs, kept=True) for each in runs.failures]
            warnings: list[str] = [*_run_warnings(failed, 0, folder)]
            return Calibrated(runs.reused, folder, warnings=warnings, waiting=waiting.folders)
        except NoStartError as error:
            runs.forget_failures()
            first = _failure(*error.failures[0], runs, folder is not None)
            raise InputError(
                f"The system ran neither with the starting values nor near them. {_sentence(first)}",
                code=error.code,
            ) from None
        except InputError:
            runs.forget_failures()
            raise
        return _result(match, guesses, runs, folder)


def _claimed(folder: Path, stack: ExitStack) -> Path:
    """The folder of the runs, which no other calibration may use meanwhile."""
    parent = folder.absolute() / "runs"
    try:
        parent.mkdir(parents=True, exist_ok=True)
        stack.enter_context(FileLock(parent / ".lock", timeout=2))
    except Timeout:
        raise InputError(f"Another calibration is at work in {folder}.", code="in-use") from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}.", code="cannot-write"
        ) from None
    (parent / ".time-limit").unlink(missing_ok=True)
    return parent


def _failure(request: Request, reason: Coded, runs: Runs, kept: bool) -> dict[str, Any]:
    path = runs.folder(request).path if kept else None
    log = str(path / LOG) if path and (path / LOG).exists() else None
    return request._asdict() | {
        "code": reason.code,
        "reason": reason,
        "folder": path and str(path),
        "log": log,
    }


def _sentence(failure: Mapping[str, Any]) -> str:
    values = ", ".join(
        f"{name} = {value:g}" for name, value in (failure["truth"] or failure["filter"]).items()
    )
    run = (
        f"A twin of round {failure['round']}"
        if failure["truth"]
        else f"The real run of round {failure['round']}"
    )
    place = f" See {where}" if (where := failure["log"] or failure["folder"]) else ""
    return f"{run}, with {values}, is of no use: {failure['reason'].rstrip('.')}.{place}"


def _result(
    match: Match, guesses: dict[str, tuple[float, str]], runs: Runs, folder: Path | None
) -> Calibrated:
    failures = [_failure(request, reason, runs, folder is not None) for request, reason in match.failures]
    notes = list(runs.notes)
    if runs.reused and (runs.function or runs.experiment.command):
        notes.append(
            Coded(
                "resumed",
                f"{counted(runs.reused, 'finished run')} in {folder} served again. If the system or its "
                "observations have changed, choose another folder.",
            )
        )
    warnings: list[str] = [*match.warnings, *_run_warnings(failures, runs.stale, folder)]
    return Calibrated(
        match.runs,
        folder,
        match.parameters,
        match.stderr,
        match.converged,
        warnings,
        notes,
        match.rounds,
        failures,
        _guesses=guesses,
        _match=match,
    )


def _run_warnings(failures: list[dict[str, Any]], stale: int, folder: Path | None) -> Iterator[Coded]:
    yield from (Coded(failure["code"], _sentence(failure)) for failure in failures)
    if stale:
        yield Coded(
            "program-changed",
            f"The command, or a file that it names, has changed since {counted(stale, 'run')} in {folder} "
            "finished. They were used all the same. If the change affects them, choose another folder.",
        )
