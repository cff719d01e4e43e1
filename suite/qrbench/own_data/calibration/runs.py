"""Making the runs that the search asks for: here, side by side, on Dask, or by leaving them to the user."""

import hashlib
import os
import pickle
import shutil
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from qrbench.errors import Coded, DivergedError, InputError
from qrbench.estimation.twins.search import Request
from qrbench.estimation.twins.statistics import Departures
from qrbench.files.departures.sources import Source
from qrbench.own_data.calibration.experiment import Experiment
from qrbench.own_data.calibration.folders import FAILED, LOG, RunFolder, execute, fill
from qrbench.own_data.calibration.reading import as_table, read_run

# Without a timeout, a run may take this many times the longest so far, and at least so many seconds.
_PATIENCE, _LEAST_SECONDS = 10, 60.0
_LARGEST_HASHED = 2**24


class Waiting(Exception):
    """There is no command, and these folders are still to be filled."""

    def __init__(self, folders: list[Path]) -> None:
        self.folders = folders


@dataclass
class Runs:
    """A `Runner`. A finished run is read from its folder and never made again."""

    experiment: Experiment
    function: Callable[..., Any] | None
    home: Path  # where the command runs
    parent: Path | None  # of the runs' folders; None for a function whose tables stay in memory
    jobs: int
    scheduler: str | None
    notes: dict[str, None] = field(default_factory=dict)
    answered: int = 0
    reused: int = 0
    stale: int = 0  # made by another version of the program
    failures: list[tuple[Request, Coded]] = field(default_factory=list)
    _longest: float = 0.0

    def __post_init__(self) -> None:
        self._program = _fingerprint(self.experiment.command, self.home)

    @staticmethod
    def need_processes(experiment: Experiment, jobs: int, scheduler: str | None) -> bool:
        return jobs > 1 or scheduler is not None or experiment.timeout is not None

    def __call__(self, requests: Sequence[Request]) -> Iterator[Departures | Coded]:
        if self.parent is None:
            answers = map(self._in_memory, requests)
        else:
            folders = [self.folder(request) for request in requests]
            self._make([folder for folder in folders if not self._finished(folder)])
            answers = map(self._from_folder, folders)
        first, twins = not self.answered, set()
        for request, answer in zip(requests, answers):
            self.answered += 1
            if isinstance(answer, Coded):
                self.failures.append((request, answer))
            elif first and request.truth and answer.omb.std() > 0:
                twins.add(hashlib.sha256(answer.omb.tobytes()).digest())
            yield answer
        if len(twins) == 1 and not self.failures:
            raise InputError(
                "Changing the values in `truth` changed no departure. The system must simulate its "
                "observations with those, not with the values in `filter`. Mend it, and use a new folder.",
                code="truth-ignored",
            )
        unread = [reason for _, reason in self.failures if reason.code == "run-unreadable"]
        if len(unread) == self.answered:  # other values would not help
            raise InputError(f"No run of the first round can be used: {unread[0]}.", code="run-unreadable")

    def folder(self, request: Request) -> RunFolder:
        assert self.parent
        return RunFolder.of(request, self.parent, self.experiment.departures)

    def forget_failures(self) -> None:
        for request, _ in self.failures if self.parent else []:
            self.folder(request).forget()

    def _finished(self, folder: RunFolder) -> bool:
        if (outcome := folder.outcome()) is None:
            return False
        if self._program and outcome.get("program") not in (None, self._program):
            if outcome.get("status") != 0:  # the change may be its cure
                folder.forget()
                return False
            self.stale += 1
        self.reused += 1
        self._time(folder)
        return True

    def _time(self, folder: RunFolder) -> None:
        if (outcome := folder.outcome() or {}).get("status") == 0 and outcome.get(
            "seconds", 0
        ) > self._longest:
            self._longest = outcome["seconds"]
            limit = folder.path.with_name(".time-limit.partial")
            limit.write_text(str(max(_LEAST_SECONDS, _PATIENCE * self._longest)))
            limit.replace(folder.path.with_name(".time-limit"))

    def _make(self, folders: list[RunFolder]) -> None:
        if not folders:
            return
        if not self.function and not self.experiment.command:
            for folder in folders:
                folder.prepare()
            raise Waiting([folder.path for folder in folders])
        if self.function and not self.need_processes(self.experiment, self.jobs, self.scheduler):
            for folder in folders:
                self._call(folder)
        elif self.scheduler is None:
            self._side_by_side(folders, self._job())
        else:
            from qrbench.own_data.calibration.workers import Workers  # a slow import

            with closing(Workers(self.scheduler)) as workers:
                for folder in workers.execute(folders, self._job()):
                    self._time(folder)

    def _job(self) -> dict[str, Any]:
        assert self.parent
        command = list(self.experiment.command or [])
        if self.function:
            try:
                pickled = pickle.dumps(sys.path) + cloudpickle.dumps(partial(fill, self.function))
            except (TypeError, ValueError, pickle.PicklingError) as error:
                raise InputError(
                    f"With jobs, scheduler or timeout, the function must be fit to pickle: {error}.",
                    code="not-picklable",
                ) from None
            (path := self.parent / ".function.pickle").write_bytes(pickled)
            command = [sys.executable, "-P", str(Path(__file__).with_name("call.py")), str(path), "{folder}"]
        elif command[0] == "python" and not shutil.which("python"):
            command[0] = sys.executable
        limits = {"timeout": self.experiment.timeout, "limit_file": str(self.parent / ".time-limit")}
        return {"command": command, "cwd": str(self.home), "program": self._program, **limits}

    def _side_by_side(self, folders: list[RunFolder], job: dict[str, Any]) -> None:
        lifeline, our_end = os.pipe()
        threads = ThreadPoolExecutor(self.jobs)
        try:
            running = {threads.submit(execute, folder, job, lifeline): folder for folder in folders}
            for future in as_completed(running):
                future.result()
                self._time(running[future])
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            os.close(our_end)
            threads.shutdown()
            os.close(lifeline)

    def _call(self, folder: RunFolder) -> None:
        assert self.function
        with folder.claimed() as wanted:
            if wanted:
                try:
                    fill(self.function, folder.path)
                    folder.record({"status": 0})
                except Exception:
                    (folder.path / LOG).write_text(traceback.format_exc(), "utf-8")
                    folder.record({"status": 1})

    def _in_memory(self, request: Request) -> Departures | Coded:
        assert self.function
        try:
            answer = self.function(dict(request.filter), request.truth and dict(request.truth), request.seed)
        except Exception as error:
            return Coded("run-failed", f"it raised {type(error).__name__}: {error}")
        return self._read(lambda: [as_table(answer)])

    def _from_folder(self, folder: RunFolder) -> Departures | Coded:
        outcome = folder.outcome()
        if outcome is None or "not_started" in outcome:
            folder.forget()
            cause = outcome["not_started"] if outcome else "it was stopped from outside"
            program = (self.experiment.command or ["The function"])[0]
            raise InputError(f"{program} could not be run for {folder.path}: {cause}.", code="cannot-run")
        said = f", after the words: {words}" if (words := folder.last_words()) else ""
        if "marked" in outcome:
            return Coded("run-failed", f"its folder has a file named {FAILED!r}")
        if "timed_out" in outcome:
            return Coded("run-timed-out", f"it was stopped after {outcome['timed_out']:.0f} s{said}")
        if outcome["status"]:
            return Coded("run-failed", f"it ended with status {outcome['status']}{said}")
        if files := folder.files():
            return self._read(lambda: files)
        return Coded("run-unreadable", f"it left no file {folder.pattern!r} in {folder.path}")

    def _read(self, sources: Callable[[], Sequence[Source]]) -> Departures | Coded:
        try:
            departures, notes = read_run(sources(), self.experiment)
        except InputError as error:
            return Coded("run-unreadable", str(error).rstrip("."))
        except DivergedError as error:
            return Coded("run-blew-up", str(error))
        if not self.answered:
            self.notes = dict.fromkeys(notes)
        return departures


def _fingerprint(command: list[str] | None, home: Path) -> str | None:
    """Of the command, and of the files beside the experiment that it names."""
    if command is None:
        return None
    digest = hashlib.sha256(repr(command).encode())
    for word in command:
        if os.path.isfile(path := home / word) and path.stat().st_size < _LARGEST_HASHED:  # noqa: PTH113
            digest.update(path.read_bytes())
    return digest.hexdigest()
