"""The matrices and vectors of [model] and [observations], which may hold names, brought to their shapes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qrbench.errors import InputError
from qrbench.files.model_file.matrices import require_dense, shape_of
from qrbench.files.model_file.names import Entries, Scope, Values


def matrix(value: Any, key: str, size: int) -> Entries:
    """A list of rows, or an array of such by row. One entry stands for itself times I of this size."""
    entries = Entries.of(value, key)
    if entries.base.ndim == 0:
        require_dense(size, key)
        return entries.spread(np.eye(size, dtype=bool))
    return entries.reshaped(1, -1) if entries.base.ndim == 1 else entries


def tall(value: Any, key: str, rows: int, each: str, columns: int | None = None) -> Entries:
    """A matrix with this many rows. A flat list is its one column, unless it has one row."""
    entries = matrix(value, key, rows)
    if np.ndim(np.array(value, object)) == 1 and rows > 1:
        entries = entries.reshaped(-1, 1)
    *by_row, height, width = entries.base.shape
    if len(by_row) > 1 or height != rows or columns not in (None, width):
        wanted = f" and {columns} column(s), one for each input" if columns else ""
        raise InputError(
            f"{key}: it needs {rows} row(s), one for each {each}{wanted}, "
            f"but it is {shape_of(entries.base)}.",
            code="bad-shape",
        )
    return entries


def listed(value: Any, key: str, size: int) -> Entries:
    """`size` entries, or an array of such by row. One entry stands for all."""
    entries = Entries.of(value, key)
    if entries.base.ndim == 0:
        return entries.spread(np.ones(size, bool))
    if entries.base.size == size == max(entries.base.shape):
        return entries.reshaped(size)
    if size == 1 and entries.base.ndim == 1 and isinstance(value, np.ndarray):
        return entries.reshaped(-1, 1)
    if entries.base.shape[1:] != (size,):
        raise InputError(f"{key}: expected a list of {size}, but it is {shape_of(entries.base)}.")
    return entries


def forcing(
    table: Any, section: str, gain_key: str, size: int, scope: Scope
) -> Callable[[Values], np.ndarray] | None:
    """A table's offset plus its matrix `gain_key` times its inputs; None if it has neither."""
    by_sensor, gain = section == "observations", getattr(table, gain_key)
    if (gain is None) != (table.inputs is None):
        raise InputError(
            f"{section}: give both `inputs` and `{gain_key}`, the matrix by which they act.", code="missing"
        )
    if gain is None and table.offset is None:
        return None
    offset = listed(0.0 if table.offset is None else table.offset, f"{section}.offset", size)
    scope.bind(offset, 1, by_sensor)
    if gain is None:
        return offset.at
    key, each = f"{section}.inputs", "sensor" if by_sensor else "variable"
    by_row = isinstance(table.inputs, np.ndarray) and table.inputs.dtype.kind in "iuf"
    inputs = Entries.of(table.inputs, key)
    inputs = inputs.reshaped(len(inputs.base), -1) if by_row else inputs.reshaped(-1)
    gain = tall(gain, f"{section}.{gain_key}", size, each, inputs.base.shape[-1])
    scope.bind(gain, 2, by_sensor)
    if by_row:
        scope.bind(inputs, 1)
    for name in inputs.names:
        acts = gain.base.reshape(-1, *gain.base.shape[-2:])[..., inputs.rows_with(name)].any(axis=(0, 2))
        scope.take(name, key, np.flatnonzero(acts) if by_sensor else None)
    return lambda values: offset.at(values) + (gain.at(values) @ inputs.at(values)[..., None])[..., 0]
