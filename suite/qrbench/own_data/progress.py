"""A sign of life from a fit that takes long."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from qrbench.assimilation.tally import counting_filters
from qrbench.numerics.compiled import compile_seconds

# In seconds: the first line, and the time between later ones.
FIRST, LATER = 2.0, 5.0


@contextmanager
def showing_progress(name: str, log: Callable[[str], None] | None) -> Iterator[None]:
    """To `log`; without one, to a terminal or a notebook."""
    if log is None and not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        yield
        return
    started, compiled = time.perf_counter(), compile_seconds()

    def tell(*_: object) -> None:
        seconds = time.perf_counter() - started
        compiling = compile_seconds() - compiled > seconds / 2
        doing = "compiling, which is done only once" if compiling else f"pass {filters.total():,}"
        with suppress(RuntimeError):  # the stream was in the middle of another line
            (log or _to_stderr)(f"{name}: {doing}, {seconds:.0f} s so far.")

    with counting_filters() as filters, (_by_alarm if _alarm_is_free() else _by_thread)(tell):
        yield


def _to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _alarm_is_free() -> bool:
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        return False
    return signal.getsignal(signal.SIGALRM) is signal.SIG_DFL and not signal.getitimer(signal.ITIMER_REAL)[0]


@contextmanager
def _by_alarm(tell: Callable[..., None]) -> Iterator[None]:
    """A kernel lets no thread run, but it answers signals."""
    signal.signal(signal.SIGALRM, tell)
    signal.siginterrupt(signal.SIGALRM, False)
    signal.setitimer(signal.ITIMER_REAL, FIRST, LATER)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)


@contextmanager
def _by_thread(tell: Callable[..., None]) -> Iterator[None]:
    done = threading.Event()

    def wait() -> None:
        seconds = FIRST
        while not done.wait(seconds):
            tell()
            seconds = LATER

    threading.Thread(target=wait, daemon=True).start()
    try:
        yield
    finally:
        done.set()
