"""A count of the filters that are run inside a `with` block, kept apart for each thread."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_OPEN: ContextVar[tuple[Counter[int], ...]] = ContextVar("tallies", default=())


@contextmanager
def counting_filters() -> Iterator[Counter[int]]:
    """The passes so far, by their number of members. A Kalman filter has one."""
    tally: Counter[int] = Counter()
    token = _OPEN.set((*_OPEN.get(), tally))
    try:
        yield tally
    finally:
        _OPEN.reset(token)


def count_filter(members: int) -> None:
    for tally in _OPEN.get():
        tally[members] += 1
