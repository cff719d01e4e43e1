"""Why a method does not apply is tested by its code, never by its wording."""

from contextlib import contextmanager

import pytest

from qrbench import NotApplicableError


@contextmanager
def skipped(code, *named):
    """A `code` of None stands for any."""
    with pytest.raises(NotApplicableError) as skip:
        yield
    assert code in (None, skip.value.code), skip.value
    assert all(value in str(skip.value) for value in named), skip.value
