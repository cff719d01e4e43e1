"""Refusals and warnings are tested by their cause and the values that they name, never by their wording."""

from contextlib import contextmanager

import pytest

from qrbench import InputError
from qrbench.errors import codes


@contextmanager
def refused(code, *named):
    """A `code` of None stands for any."""
    with pytest.raises(InputError) as refusal:
        yield refusal
    assert code in (None, refusal.value.code), refusal.value
    for value in named:
        assert value in str(refusal.value)


def by_code(warnings):
    return dict(zip(codes(warnings), warnings))
