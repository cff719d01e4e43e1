"""The worker process: tasks come on stdin and cells go back on stdout, as pickles."""

import ctypes
import faulthandler
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qrbench.suite.runner.parcels import Parcel
    from qrbench.suite.runner.task import Task
    from qrbench.suite.store.cells import Cell
    from qrbench.toolkit.method import Method

_PR_SET_PDEATHSIG = 1


def main(parent: int, stack_file: int | None) -> None:
    _end_with(parent)
    # Keep the pipes from the method: what it prints goes to stderr, and it reads nothing.
    tasks, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    warnings.showwarning = lambda message, *_, **__: _warn_once(str(message))
    if stack_file is not None:
        faulthandler.enable(stack_file)
        faulthandler.register(signal.SIGUSR1, stack_file, all_threads=False, chain=True)
    with suppress(OSError):  # when memory runs out, Linux is to kill a worker rather than the run
        Path("/proc/self/oom_score_adj").write_text("1000")

    def send(message: object) -> None:
        replies.write(pickle.dumps(message))
        replies.flush()

    _report_compilation(send)
    with suppress(EOFError, BrokenPipeError):
        while True:
            send(_compute(pickle.load(tasks), send))


@lru_cache(maxsize=1024)
def _warn_once(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _end_with(parent: int) -> None:
    """Leave no worker behind a killed run. Only the kernel can stop a compiled loop, which holds the GIL."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)
    elif os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _report_compilation(send: Callable[[object], None]) -> None:
    from qrbench.numerics.compiled.watch import observe_compiler
    from qrbench.suite.runner.task import CLOCK_RUNS, CLOCK_STOPS

    observe_compiler(lambda compiling: send(CLOCK_STOPS if compiling else CLOCK_RUNS))


def _compute(task: "Task", send: Callable[[object], None]) -> "Cell":
    from qrbench.suite.editions import LATEST
    from qrbench.suite.protocol import contract_outcome, run_both_budgets, run_cell
    from qrbench.suite.runner.task import CLOCK_RUNS, CONTRACT
    from qrbench.suite.store.cells import Cell
    from qrbench.suite.store.provenance import this_machine

    try:
        scenario, method = _scenario(task.scenario), _method(task.method)
        send(CLOCK_RUNS)
        if task.replicate == CONTRACT:
            outcome = contract_outcome(method)
        else:
            run = run_both_budgets if task.edition == LATEST else run_cell
            outcome = run(scenario, method, task.seed, task.replicate)
        machine = this_machine()[0]
        return Cell.of(task.series, task.replicate, machine, outcome.row, outcome.arrays, outcome.details)
    except BaseException as error:  # sys.exit() too
        return task.unfinished("failed", f"{type(error).__name__}: {error}", traceback=traceback.format_exc())


@lru_cache(maxsize=4)
def _scenario(pickled: bytes) -> Any:
    return pickle.loads(pickled)


def _method(pickled: bytes) -> "Method":
    """A new instance for each cell, so that no cell sees what another left behind."""
    parcel, fields = pickle.loads(pickled)
    return _method_class(parcel)(**fields)


@lru_cache(maxsize=256)
def _method_class(parcel: "Parcel") -> "type[Method]":
    kind = parcel.open()
    kind.name = kind.name or kind.__name__  # as the plan names it
    return kind


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else None)
