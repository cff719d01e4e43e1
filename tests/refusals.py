"""Refusals are tested by their cause and by the user's values that they name, never by their wording."""

from contextlib import contextmanager

import pytest

from qrbench import InputError


@contextmanager
def refused(code, *named):
    with pytest.raises(InputError) as refusal:
        yield refusal
    assert refusal.value.code == code, refusal.value
    for value in named:
        assert value in str(refusal.value)
