"""A script that runs one command, records how it ended, and lets it outlive neither its time nor qrbench.

Its standard input closes when qrbench ends, even by a signal that cannot be caught. It imports nothing of
qrbench, so that it starts at once.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

_SECONDS_TO_TIDY = 2.0


def _limit(job: dict[str, Any]) -> float:
    """Without a given one, the file has it as soon as any run has finished."""
    try:
        return job["timeout"] or float(Path(job["limit_file"]).read_text())
    except (OSError, ValueError):
        return float("inf")


def _end(process: subprocess.Popen) -> None:
    """With all that it started. It is asked first, so that mpirun can end its ranks on other machines."""
    if not hasattr(os, "killpg"):
        process.kill()
        return
    for request in (signal.SIGTERM, signal.SIGKILL):
        with suppress(OSError, subprocess.TimeoutExpired):
            os.killpg(process.pid, request)
            process.wait(_SECONDS_TO_TIDY)


def keep(job: dict[str, Any]) -> dict[str, Any] | None:
    """How the command ended; None if qrbench ended first."""
    abandoned, started = threading.Event(), time.monotonic()

    def watch() -> None:
        os.read(0, 1)
        abandoned.set()

    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: abandoned.set())
    try:
        process = subprocess.Popen(
            job["command"], cwd=job["cwd"], stdin=subprocess.DEVNULL, start_new_session=True
        )
    except OSError as error:
        return {"not_started": error.strerror or str(error)}
    while True:
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.05)
        seconds = time.monotonic() - started
        if process.returncode == 0 or (process.returncode and not abandoned.is_set()):
            return {"status": process.returncode, "seconds": seconds}
        if abandoned.is_set() or seconds > _limit(job):
            _end(process)
            return None if abandoned.is_set() else {"timed_out": seconds}


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    if outcome := keep(job):
        partial = Path(f"{job['outcome']}.partial")
        partial.write_text(json.dumps(outcome | {"program": job["program"]}))
        partial.replace(job["outcome"])
