"""Computing cells on Dask distributed. Each worker thread supervises a process, as a local run does."""

import logging
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from qrbench.errors import InputError
from qrbench.suite.runner.sources import installation
from qrbench.suite.runner.supervisor import Supervisor
from qrbench.suite.runner.task import Task
from qrbench.suite.store.cells import Cell
from qrbench.suite.store.provenance import this_machine

_TASKS_A_THREAD = 4
_SECONDS_TO_CONNECT = 15

# On a Dask worker: the supervisor of each of its threads, and the run that it serves.
_supervisors: dict[int, tuple[str, Supervisor]] = {}


class Cluster:
    """A connection to a scheduler whose workers have this qrbench."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'qrbench[cluster]'") from None
        if not address.strip():
            raise InputError("--scheduler: the address is empty.")
        self.address = address
        try:
            self._client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {address}: cannot connect to a Dask scheduler ({error})."
            ) from None
        try:
            for worker, found in self._client.run(_installation_probe()).items():
                if found != installation():
                    raise _refusal(worker, found)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        # Dask logs a traceback when it stops looking for a lost scheduler, which `_lost` has reported.
        log = logging.getLogger("distributed.client")
        disabled, log.disabled = log.disabled, True
        try:
            self._client.close()
        finally:
            log.disabled = disabled

    def compute(self, tasks: Iterator[Task], meet: Callable[[str, dict[str, str]], None]) -> Generator[Cell]:
        """Each task's cell as it finishes; `meet` hears which machine computed it."""
        run = uuid.uuid4().hex
        running: dict[Any, Task] = {}
        finished: SimpleQueue[Any] = SimpleQueue()
        entry = _entry_point(installation(), run)
        threads, counted = self._threads(), time.monotonic()
        if not threads:
            warnings.warn(f"{self.address} has no workers yet. Waiting for them.", stacklevel=2)
        try:
            while True:
                if time.monotonic() - counted > 5:
                    threads, counted = self._threads(), time.monotonic()
                # Well beyond the present workers, so that an adaptive cluster sees a reason to grow.
                for task in islice(tasks, max(0, max(64, _TASKS_A_THREAD * threads) - len(running))):
                    future = self._client.submit(entry, pickle.dumps(task), key=f"qrbench-{uuid.uuid4().hex}")
                    running[future] = task
                    future.add_done_callback(finished.put)
                if not running:
                    return
                with suppress(Empty):
                    future = finished.get(timeout=0.5)
                    yield self._cell(future, running.pop(future), meet)
        finally:
            with suppress(Exception):  # the scheduler may be gone
                self._client.cancel(list(running))
                self._client.run(_release, run, on_error="ignore", callback_timeout=3)

    def _cell(self, future: Any, task: Task, meet: Callable[[str, dict[str, str]], None]) -> Cell:
        from distributed import KilledWorker

        try:
            worker, found, answer = future.result()
        except KilledWorker:
            return task.unfinished("failed", "every Dask worker that took this cell died")
        except Exception as error:
            raise self._lost(error) from None
        finally:
            future.release()
        if answer is None:
            raise _refusal(worker, found)
        cell, machine = answer
        meet(*machine)
        return cell

    def _threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost(error) from None

    def _lost(self, error: Exception) -> InputError:
        return InputError(
            f"--scheduler {self.address}: the cluster failed ({type(error).__name__}: {error}). "
            "The cells stored so far are kept: repeat the command to resume."
        )


def _refusal(worker: str, found: str) -> InputError:
    return InputError(
        f"Dask worker {worker} has qrbench {found}, but this run has {installation()}. "
        "Install the same version on every worker, and restart them.",
        code="other-version",
    )


# The two functions below return closures, which Dask sends by value: they run even on a worker that has
# another qrbench or none, and on a scheduler without it.


def _installation_probe() -> Callable[[], str]:
    def probe() -> str:
        try:
            from qrbench.suite.runner.sources import installation

            return installation()
        except Exception:
            return "missing or unusable"

    return probe


def _entry_point(expected: str, run: str) -> Callable[[bytes], tuple[str, str, Any]]:
    probe = _installation_probe()

    def compute(task: bytes) -> tuple[str, str, Any]:
        from distributed import get_worker

        found = probe()  # again, for workers that join later
        if found != expected:
            return get_worker().address, found, None
        from qrbench.suite.runner.cluster import serve

        return get_worker().address, found, serve(pickle.loads(task), run)

    return compute


def serve(task: Task, run: str) -> tuple[Cell, tuple[str, dict[str, str]]]:
    """Compute a task on a Dask worker. A new run gets a new process, which has seen no other run's files."""
    thread = threading.get_ident()
    served, supervisor = _supervisors.get(thread, (None, None))
    if supervisor is None or served != run:
        if supervisor is not None:
            supervisor.close(gently=True)
        supervisor = Supervisor()
        _supervisors[thread] = run, supervisor
    return supervisor.compute(task), this_machine()


def _release(run: str) -> None:
    for served, supervisor in list(_supervisors.values()):
        if served == run:
            threading.Thread(target=supervisor.close, args=(True,)).start()
