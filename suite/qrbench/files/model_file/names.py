"""The matrices and vectors of [model] and [observations], which may hold names in place of numbers.

A name is a parameter, which is estimated, or a column of the data, which is known.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qrbench.errors import InputError
from qrbench.files.model_file.matrices import numbers, require_dense, shape_of
from qrbench.files.model_file.schema import place
from qrbench.files.observations.points import Points

Values = Mapping[str, Any]  # by name: a number, or one for each row
_LAGGED = "_previous"


@dataclass(frozen=True)
class Known:
    """What the data say of each row, beside its observations."""

    clock: np.ndarray
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    runs: np.ndarray | None = None
    seen: np.ndarray | None = None  # (row, sensor); all, if not given
    continuous: bool = True  # whether the model can take a step of no length
    points: Points | None = None

    @cached_property
    def stepped(self) -> np.ndarray:
        """The rows that the model steps to."""
        return self._follows & ~self.held

    @cached_property
    def held(self) -> np.ndarray:
        """The rows of further readings at one time, for which a model in whole steps must stand still."""
        return self._follows & (np.diff(self.clock, prepend=np.nan) == 0) & (not self.continuous)

    @cached_property
    def _follows(self) -> np.ndarray:
        runs = np.zeros(len(self.clock)) if self.runs is None else self.runs
        return np.r_[False, runs[1:] == runs[:-1]]

    @property
    def first_step(self) -> int:
        """The first row that time passes to."""
        return int((self.dt != 0).argmax())

    @cached_property
    def dt(self) -> np.ndarray:
        return np.where(self.stepped, np.diff(self.clock, prepend=self.clock[0]), 0.0)

    @cached_property
    def step_lengths(self) -> np.ndarray:
        """dt, with steps that are even but for rounding made so; the same in rows that have no step."""
        usual = self.dt[self.first_step]
        even = abs(self.dt - usual) <= 4 * np.spacing(abs(self.clock).max())
        return np.where(even | ~self.stepped, usual, self.dt)

    def observed(self, sensor: int | None = None) -> np.ndarray:
        """The rows where this sensor, or any, has a value."""
        if self.seen is None:
            return np.ones(len(self.clock), bool)
        return np.asarray((self.seen if sensor is None else self.seen[:, sensor : sensor + 1]).any(axis=1))

    def column(self, name: str, needed: np.ndarray) -> np.ndarray:
        """It may have gaps in rows that do not need it."""
        values = self.columns[column_of(name)]
        if name.endswith(_LAGGED):
            values = np.where(self.stepped, np.roll(values, 1), np.nan)
            values = values[np.flatnonzero(~self.held)][np.cumsum(~self.held) - 1]
        for row in np.flatnonzero(needed & ~np.isfinite(values))[:1]:
            raise InputError(
                f"{name!r} has no value in row {row + 1} (time {self.clock[row]:g}), where the model needs "
                "one. Only observations may be missing: fill the gap, or make each stretch a run.",
                code="missing",
            )
        return np.nan_to_num(values, posinf=0, neginf=0)


def column_of(name: str) -> str:
    return name.removesuffix(_LAGGED)


def names_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        if not _is_number(value):
            yield value.removeprefix("-").strip()
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value:
            yield from names_in(item)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class Entries:
    """An array of numbers and names. A named entry holds its sign, and in `slots` its place in `names`."""

    key: str
    base: np.ndarray
    slots: np.ndarray
    names: tuple[str, ...]

    @classmethod
    def of(cls, value: Any, key: str) -> "Entries":
        names = tuple(dict.fromkeys(names_in(value)))
        if not names:
            base = numbers(value, key)
            return cls(key, base, np.full(base.shape, -1), names)

        def replaced(item: Any, by_slot: bool) -> Any:
            if isinstance(item, list | tuple | np.ndarray):
                return [replaced(each, by_slot) for each in item]
            if isinstance(item, str) and not _is_number(item):
                return names.index(next(names_in(item))) if by_slot else 1 - 2 * item.startswith("-")
            return -1 if by_slot else item

        return cls(key, numbers(replaced(value, False), key), np.array(replaced(value, True)), names)

    def reshaped(self, *shape: int) -> "Entries":
        return Entries(self.key, self.base.reshape(shape), self.slots.reshape(shape), self.names)

    def spread(self, where: np.ndarray) -> "Entries":
        """A single entry at each place that is true."""
        return Entries(self.key, self.base * where, np.where(where, self.slots, -1), self.names)

    def rows_with(self, name: str) -> np.ndarray:
        return np.unique(np.nonzero(self.slots == self.names.index(name))[0])

    def at(self, values: Values) -> np.ndarray:
        """With a first axis of rows, if any name is a column."""
        rows = np.broadcast_shapes(*(np.shape(values[name]) for name in self.names))
        array = np.array(np.broadcast_to(self.base, (*rows, *self.base.shape)))
        for slot, name in enumerate(self.names):
            array[..., self.slots == slot] *= np.asarray(values[name])[..., None]
        return array


@dataclass
class Scope:
    """Finds what names stand for, and notes which parameters were asked for."""

    parameters: dict[str, float]
    known: Known | None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def rows(self, key: str) -> Known:
        if self.known is None:
            raise InputError(f"{key}: this varies in time, and there are no data to take it from.")
        return self.known

    def take(self, name: str, key: str, sensors: np.ndarray | list[None] | None = None) -> Any:
        """A column is needed where one of `sensors` has a value; without those, at each model step."""
        if name in self.parameters:
            self.used.add(name)
            return self.parameters[name]
        if self.known is None or column_of(name) not in self.known.columns:
            raise InputError(
                f"{key}: {name!r} is neither in [parameters] nor a column of the data.", code="unknown-name"
            )
        known = self.known
        needed = known.stepped if sensors is None else np.any([known.observed(j) for j in sensors], axis=0)
        with place(key):
            self.columns[name] = known.column(name, needed)
        return self.columns[name]

    def bind(self, entries: Entries, dimensions: int, by_sensor: bool = False) -> Entries:
        """Look up its names, and check that an array by row has all rows."""
        if entries.base.ndim > dimensions:
            rows = len(self.rows(entries.key).clock)
            if entries.names or len(entries.base) != rows:
                raise InputError(
                    f"{entries.key}: given by row, it needs numbers for all {rows} rows (skipped times and "
                    f"the first row count), but it has {len(entries.base)}.",
                    code="bad-shape",
                )
        for name in entries.names:
            self.take(name, entries.key, entries.rows_with(name) if by_sensor else None)
        return entries

    def at(self, parameters: Values) -> Values:
        return {**self.columns, **parameters}


def as_matrix(value: Any, key: str, size: int) -> Entries:
    """A list of rows, or an array of such by row. One entry stands for itself times I of this size."""
    entries = Entries.of(value, key)
    if entries.base.ndim == 0:
        require_dense(size, key)
        return entries.spread(np.eye(size, dtype=bool))
    return entries.reshaped(1, -1) if entries.base.ndim == 1 else entries


def as_tall(value: Any, key: str, rows: int, each: str, columns: int | None = None) -> Entries:
    """A matrix with this many rows. A flat list is its one column, unless it has one row."""
    entries = as_matrix(value, key, rows)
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


def as_list(value: Any, key: str, size: int) -> Entries:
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


def forcing_of(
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
    offset = as_list(0.0 if table.offset is None else table.offset, f"{section}.offset", size)
    scope.bind(offset, 1, by_sensor)
    if gain is None:
        return offset.at
    key, each = f"{section}.inputs", "sensor" if by_sensor else "variable"
    by_row = isinstance(table.inputs, np.ndarray) and table.inputs.dtype.kind in "iuf"
    inputs = Entries.of(table.inputs, key)
    inputs = inputs.reshaped(len(inputs.base), -1) if by_row else inputs.reshaped(-1)
    gain = as_tall(gain, f"{section}.{gain_key}", size, each, inputs.base.shape[-1])
    scope.bind(gain, 2, by_sensor)
    if by_row:
        scope.bind(inputs, 1)
    for name in inputs.names:
        acts = gain.base.reshape(-1, *gain.base.shape[-2:])[..., inputs.rows_with(name)].any(axis=(0, 2))
        scope.take(name, key, np.flatnonzero(acts) if by_sensor else None)
    return lambda values: offset.at(values) + (gain.at(values) @ inputs.at(values)[..., None])[..., 0]
