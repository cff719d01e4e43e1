"""Sources that already hold numbers: arrays, masked arrays, DataFrames and .npy files."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.files.observations import limits
from qrbench.files.observations.calendars import TimeUnits, count_days
from qrbench.files.observations.table import Table
from qrbench.files.observations.time_columns import (
    calendar_parts,
    first_cells,
    has_time_name,
    holds_times,
    spells_a_date,
)


def from_array(source: str, data: Any, *, guess_time: bool = False) -> Table:
    try:
        array = np.ma.array(data) if isinstance(data, list | tuple) else np.asanyarray(data)
    except ValueError:
        raise InputError(
            f"{source}: the rows differ in length. Write NaN for a missing value.", code="bad-shape"
        ) from None
    if array.ndim not in (1, 2) or (array.dtype.names and array.ndim != 1):
        raise InputError(
            f"{source}: expected shape (times,) or (times, sensors), not {array.shape}.", code="bad-shape"
        )
    if array.dtype.names:
        names = list(array.dtype.names)
        limits.check_shape(source, len(array), len(names))
        columns = [array[name] for name in names]
    else:
        array = array[:, None] if array.ndim == 1 else array
        limits.check_shape(source, *array.shape)
        names = [""] * array.shape[1]
        columns = list((np.asarray(array) if isinstance(array, np.matrix) else array).T)
    table = Table(source, [], [], np.arange(1, len(array) + 1), guess_time=guess_time)
    for name, column in zip(names, columns):
        add_column(table, name, column)
    return table


def add_column(table: Table, name: str, values: np.ndarray | pd.Series | pd.Index) -> int:
    """Append the values as floats with NaN where masked, times, or text, and return the column's number."""
    column = values if isinstance(values, np.ndarray) else _from_pandas(values)
    if column.ndim != 1 or column.dtype.kind in "cV":
        raise InputError(
            f"{table.source}: observations are real numbers, not {column.dtype}.", code="bad-value"
        )
    if column.dtype == object and (counted := count_days(column)):
        column, table.time_units[len(table.columns)] = counted
    table.names.append(name)
    table.columns.append(_plain(column))
    return len(table.columns) - 1


def _plain(column: np.ndarray) -> np.ndarray:
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column)
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column).to_numpy()
        if kind in ("period", "interval"):
            starts = [getattr(cell, "start_time" if kind == "period" else "left", None) for cell in column]
            return _plain(_from_pandas(pd.Index(starts)))
    if column.dtype.kind in "mM":
        if np.datetime_data(column.dtype)[0] in ("Y", "M"):  # these have no fixed length
            column = column.astype(f"{column.dtype.kind}8[s]")
        return np.ma.filled(column, column.dtype.type("NaT"))
    if column.dtype.kind in "biuf":
        return np.ma.filled(column.astype(float), np.nan)
    cells = column.astype(str).tolist() if column.dtype.kind == "S" else column.tolist()
    return np.array(["" if cell is None else str(cell) for cell in cells], dtype=object)


def from_frame(
    source: str,
    data: pd.DataFrame | pd.Series,
    coordinates: Mapping[str, np.ndarray] | None = None,
    time_units: Mapping[str, TimeUnits] | None = None,
) -> Table:
    """The index and further `coordinates` label the rows: they may be the time, but are not sensors."""
    frame = (
        data.to_frame(name="" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    )
    limits.check_shape(source, *frame.shape)
    names = ["" if isinstance(frame.columns, pd.RangeIndex) else str(name).strip() for name in frame.columns]
    table = Table(source, [], [], np.arange(1, len(frame) + 1), guess_time=any(names))
    for position, name in enumerate(names):
        add_column(table, name, frame.iloc[:, position])
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    index = [
        add_column(table, str(level.name or "index"), _as_numbers(level))
        for level in levels
        if not isinstance(level, pd.RangeIndex)
        or has_time_name(str(level.name))
        or level.name in (time_units or ())
    ]
    table.labels = index + [add_column(table, name, values) for name, values in (coordinates or {}).items()]
    table.time_units |= {
        column: time_units[name]
        for column, name in enumerate(table.names)
        if time_units and name in time_units
    }
    table.time_column = _time_in_index(table, index)
    return table


def from_mapping(source: str, data: Mapping[Any, Any]) -> Table:
    """Columns by name. An array of two dimensions gives name[0], name[1], …"""
    if data and all(isinstance(column, pd.Series) for column in data.values()):
        return from_frame(source, pd.DataFrame(data))
    table = Table(source, [], [], np.empty(0))
    for name, values in data.items():
        plain = _from_pandas(values) if isinstance(values, pd.Series | pd.Index) else values
        part = from_array(f"{source}[{name!r}]", plain)
        if table.columns and len(part.places) != len(table.places):
            raise InputError(
                f"{source}: {name!r} has {len(part.places):,} rows, and {table.names[0]!r} has "
                f"{len(table.places):,}. Write NaN for a missing value."
            )
        table.time_units |= {len(table.columns) + i: units for i, units in part.time_units.items()}
        several = len(part.columns) > 1
        table.names += [f"{name}[{i}]" if several else str(name).strip() for i in range(len(part.columns))]
        table.columns += part.columns
        table.places = part.places
    limits.check_shape(source, len(table.places), len(table.columns))
    return table


def _as_numbers(level: pd.Index) -> pd.Index:
    """Labels such as "1990" or "20240131" as numbers; any others as they are."""
    if level.inferred_type in ("string", "integer", "floating", "mixed-integer-float", "decimal"):
        with contextlib.suppress(ValueError, TypeError):
            return pd.Index(pd.to_numeric(level))
    return level


def _time_in_index(table: Table, index: list[int]) -> int | None:
    def dated(column: int) -> bool:
        named = has_time_name(table.names[column])
        return named or column in table.time_units or holds_times(table.columns[column])

    def spelt_out(cells: np.ndarray) -> bool:
        return cells.dtype == object and any(map(spells_a_date, first_cells(cells, 1)))

    varying = [column for column in index if len(pd.unique(table.columns[column])) > 1] or index
    if found := [column for column in varying if dated(column)]:
        # Of several levels, such as a date and a clock time, the rules for columns pick the leading one.
        return found[0] if len(found) == 1 else None
    others = [column for column in range(len(table.columns)) if column not in index]
    if any(map(dated, others)) or {"year", "month"} <= calendar_parts(table, others).keys():
        return None
    if found := [column for column in varying if spelt_out(table.columns[column])]:
        return found[0]
    counts = [column for column in varying if table.columns[column].dtype.kind == "f"]
    # A plain index with holes is what dropna() leaves: the holes are time steps. Several levels of numbers,
    # such as unnamed years and months, are refused as repeated times rather than read without their gaps.
    rising = [column for column in counts if (np.diff(table.columns[column]) > 0).all()]
    return rising[0] if rising else counts[0] if len(counts) > 1 else None


def _from_pandas(values: pd.Series | pd.Index) -> np.ndarray:
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values).to_timestamp().to_numpy()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        local = pd.DatetimeIndex(values).tz_localize(None)
        whole_days = (local == local.normalize()).all()
        return (local if whole_days else pd.DatetimeIndex(values).tz_convert(None)).to_numpy()
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.to_numpy()


def read_npy(source: str, path: Path) -> Table:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError, SyntaxError) as error:
        raise InputError(
            f"{source}: not a complete .npy file of numbers ({error}).", code="damaged"
        ) from None
    return from_array(source, array, guess_time=True)
