"""A sign of life from a fit that takes long."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from qrbench.assimilation.course import Course, following, working_time
from qrbench.numerics.covariance import Symmetric

# In seconds: the first line, and the time between later ones.
FIRST, LATER = 2.0, 5.0


@contextmanager
def showing_progress(
    name: str, log: Callable[[str], None] | None, interruptible: bool = False
) -> Iterator[None]:
    """To `log`; without one, to a terminal or a notebook."""
    watched = log or "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    started, working, due = time.perf_counter(), working_time(), FIRST

    def tell(course: Course) -> None:
        nonlocal due
        if (seconds := time.perf_counter() - started) < due:
            return
        due, parts = seconds + LATER, [course.stage, f"pass {course.passes:,}"]
        if working_time() - working < seconds / 2:
            parts = ["compiling, which is done only once"]
        for letter, matrix in zip("QR", course.latest or ()):
            if matrix is not None:
                parts.append(f"{letter} about {Symmetric.of(matrix).diagonal().mean():.3g}")
        left = max(course.deadlines[:1] or [math.inf]) - working_time()
        needed = (course.expected - course.passes) * (working_time() - working) / max(course.passes, 1)
        ending = f", at most {max(left, 0):.0f} s left" if left < math.inf else ""
        ending = f", about {needed:.0f} s left" if course.passes and 0 < needed < left else ending
        with suppress(RuntimeError):  # the stream was in the middle of another line
            (log or _to_stderr)(f"{name}: {', '.join(filter(None, parts))}; {seconds:.0f} s so far{ending}.")

    with following(Course(interruptible, tell if watched else None)):
        yield


def _to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
