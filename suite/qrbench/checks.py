"""Checks for the public entries. Kernels check nothing, so whatever reaches them has passed these."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from qrbench.errors import InputError, unknown_name

T = TypeVar("T")


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def whole(value: Any, name: str, least: int = 0, most: float = np.inf) -> int:
    value = _plain(value)
    exact = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not exact or not least <= value <= most:
        span = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {span}; not {value!r:.60}.")
    return int(value)


def number(value: Any, name: str, positive: bool = False) -> float:
    value = _plain(value)
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not real or not (0 if positive else -np.inf) < float(value) < np.inf:
        raise InputError(
            f"{name} must be a {'positive' if positive else 'finite'} number, not {value!r:.60}."
        )
    return float(value)


def flag(value: Any, name: str) -> bool:
    value = _plain(value)
    if value is not None and not (isinstance(value, int) and value in (0, 1)):
        raise InputError(f"{name} must be true or false, not {value!r:.60}.")
    return bool(value)


def reals(value: Any, name: str, finite: bool = False) -> np.ndarray:
    """As floats; not a copy where it is that already. Masked values become NaN."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value
        array = np.asarray(array, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, in rows of equal length.", code="bad-value") from None
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds a value that is not finite.")
    return array


def instance(value: Any, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a qrbench {kind.__name__}, not {value!r:.60}.")
    return value


def choice(value: Any, kind: str, valid: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise unknown_name(kind, str(value), valid)
    return value


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng must be a NumPy Generator or a seed of 0 or more, not {rng!r:.60}.") from None
