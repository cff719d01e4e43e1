"""Errors and warnings are tested by their codes, and by the names and values that they mention."""

from contextlib import contextmanager

import pytest

from qrbench.errors import InputError, codes


@contextmanager
def refused(code, *named):
    with pytest.raises(InputError) as raised:
        yield
    assert code in (raised.value.code, None)
    assert all(name in str(raised.value) for name in named)


@contextmanager
def warned(code, *named):
    with pytest.warns(UserWarning) as said:
        yield said
    texts = [each.message.args[0] for each in said]
    assert code in codes(texts)
    assert all(name in texts[codes(texts).index(code)] for name in named)
