"""A run's folder: its request, its log, its departures, and the record of how it ended."""

import glob
import hashlib
import json
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from qrbench.estimation.twins.search import Request
from qrbench.own_data.calibration.reading import as_table

REQUEST, LOG, FAILED = "request.json", "qrbench.log", "failed"
_OUTCOME, _STARTED = ".outcome.json", ".started"


@dataclass(frozen=True)
class RunFolder:
    """Its name holds a hash of the request, so a folder never answers another request than its own."""

    path: Path
    request: str
    pattern: str

    @classmethod
    def of(cls, request: Request, parent: Path, pattern: str) -> "RunFolder":
        text = json.dumps({"filter": request.filter, "truth": request.truth, "seed": request.seed})
        role, mark = "twin" if request.truth else "real", hashlib.sha256(text.encode()).hexdigest()[:10]
        return cls(parent / f"{request.round:02}-{role}-{mark}", text, pattern)

    def files(self) -> list[Path]:
        names = glob.glob(self.pattern, root_dir=self.path, recursive=True)  # noqa: PTH207
        paths = [self.path / name for name in sorted(names) if name not in (REQUEST, LOG, FAILED)]
        return [path for path in paths if path.is_file()]

    def outcome(self) -> dict[str, Any] | None:
        """None if the run is still to be made. A folder that somebody else filled has no record."""
        try:
            return json.loads((self.path / _OUTCOME).read_text())
        except (FileNotFoundError, ValueError):
            if (self.path / _STARTED).exists():
                return None
        return {"marked": True} if (self.path / FAILED).exists() else {"status": 0} if self.files() else None

    def record(self, outcome: dict[str, Any]) -> None:
        (self.path / _OUTCOME).write_text(json.dumps(outcome))

    def forget(self) -> None:
        """So that the run is made again. Its log stays until then."""
        (self.path / _OUTCOME).unlink(missing_ok=True)

    def prepare(self) -> None:
        """Without what an unfinished run left, which would pass for the new one's."""
        if (self.path / _STARTED).exists():
            shutil.rmtree(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        if not (self.path / REQUEST).exists():
            (self.path / REQUEST).write_text(self.request + "\n")

    @contextmanager
    def claimed(self) -> Iterator[bool]:
        """Whether it is still to be run. A Dask worker may yet be at it for a calibration that was killed."""
        with FileLock(self.path.parent / f".{self.path.name}.lock"):
            if wanted := self.outcome() is None:
                self.prepare()
                (self.path / _STARTED).touch()
                (self.path / REQUEST).write_text(self.request + "\n")
            yield wanted

    def last_words(self) -> str:
        """The last line of the log."""
        try:
            with (self.path / LOG).open("rb") as log:
                log.seek(max(0, log.seek(0, 2) - 300))
                return "".join(log.read().decode(errors="replace").strip().splitlines()[-1:])
        except OSError:
            return ""


def execute(folder: RunFolder, job: dict[str, Any], lifeline: int = subprocess.PIPE) -> None:
    """Run the job's command for this folder, under `keeper`. Closing the pipe `lifeline` ends it."""
    command = [word.replace("{folder}", str(folder.path)) for word in job["command"]]
    job = job | {"command": command, "outcome": str(folder.path / _OUTCOME)}
    keeper = [sys.executable, "-I", "-S", str(Path(__file__).with_name("keeper.py")), json.dumps(job)]
    with folder.claimed() as wanted:
        if wanted:
            with (
                (folder.path / LOG).open("wb") as log,
                subprocess.Popen(
                    keeper, stdin=lifeline, stdout=log, stderr=log, start_new_session=True
                ) as run,
            ):
                run.wait()


def fill(function: Callable[..., Any], folder: Path) -> None:
    """Answer a folder's request with a Python function."""
    request = json.loads((folder / REQUEST).read_text())
    table = as_table(function(request["filter"], request["truth"], request["seed"]))
    table.to_csv(folder / "departures.csv", index=any(table.index.names))
