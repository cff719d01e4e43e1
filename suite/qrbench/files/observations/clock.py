"""The time as the model sees it: a number for each row."""

import re

import numpy as np

from qrbench.errors import InputError
from qrbench.files.observations.table import ReadOptions, Table, shorten
from qrbench.files.observations.time_axis import in_months, seconds_in_unit
from qrbench.files.observations.time_columns import is_counter

_MONTH = 365.25 * 86400 / 12
_UNITS = {  # the length in seconds, and the short forms
    "nanosecond": (1e-9, "ns"),
    "microsecond": (1e-6, "us µs"),
    "millisecond": (1e-3, "ms"),
    "second": (1.0, "s sec secs"),
    "minute": (60.0, "min mins"),
    "hour": (3600.0, "h hr hrs"),
    "day": (86400.0, "d"),
    "week": (604800.0, "w wk"),
    "month": (_MONTH, "mo"),
    "year": (12 * _MONTH, "y yr"),
}


def _duration(text: str, flag: str) -> tuple[float, str]:
    """In seconds, and in words."""
    parts = re.fullmatch(r"(\d+\.?\d*|\.\d+)? *(\D+)", text.strip().lower())
    for name, (seconds, short) in _UNITS.items():
        if parts and parts[2] in (name, f"{name}s", *short.split()) and (count := float(parts[1] or 1)):
            return count * seconds, f"{count:g} {name}{'s' * (count != 1)}"
    raise InputError(
        f"{flag} is a length of time such as s, min, h, day or 6h, not {shorten(text)}.", code="bad-value"
    )


def clock_from_times(
    table: Table, column: int, times: np.ndarray, starts: np.ndarray, options: ReadOptions
) -> tuple[np.ndarray, str | None]:
    """The clock and its unit. Dates count from the first row; plain numbers stay as they are."""
    seconds, unit = _duration(options.time_unit or "s", "--time-unit")
    if options.uneven and times.dtype.kind != "M" and _numbers_the_rows(table, column, times, options):
        if options.time_step is None:
            raise InputError(
                f"{table.source}: the model needs the time between rows, and {table.label(column)!r} seems "
                "only to number them. Name the time column with --time, or give --time-step.",
                code="ambiguous",
            )
        return _in_steps(table, times, options)
    if options.uneven and options.time_step is not None:
        table.notes.append("The time step is not used: the time column tells how far apart the rows are.")
    if times.dtype.kind == "M":
        if seconds % _MONTH == 0 and (months := in_months(times, starts)).dtype == np.dtype("M8[M]"):
            return (months - months[0]).astype(float) * _MONTH / seconds, unit
        dates = times.astype("M8[s]") if times.dtype == np.dtype("M8[M]") else times
        return (dates - dates[0]) / np.timedelta64(1, "s") / seconds, unit
    own = seconds_in_unit(table, column)
    if np.isfinite(own):
        return (times - (times[0] if column in table.time_units else 0)) * own / seconds, unit
    if options.time_unit:
        table.notes.append(f"The time unit is not used: {table.label(column)!r} holds numbers, not dates.")
    return times.astype(float), None


def clock_by_row(table: Table, starts: np.ndarray, options: ReadOptions) -> tuple[np.ndarray, str | None]:
    """With no time column: the row's number in its run, times the step if there is one."""
    rows = (np.arange(len(starts)) - np.flatnonzero(starts)[np.cumsum(starts) - 1]).astype(float)
    return _in_steps(table, rows, options)


def _numbers_the_rows(table: Table, column: int, times: np.ndarray, options: ReadOptions) -> bool:
    counts = (times == times.round()).all() and (np.diff(times) == 1).any()
    plain = np.isnan(seconds_in_unit(table, column))
    return bool(counts and plain and not options.time and is_counter(table.names[column]))


def _in_steps(table: Table, rows: np.ndarray, options: ReadOptions) -> tuple[np.ndarray, str | None]:
    seconds, unit = _duration(options.time_unit or "s", "--time-unit")
    try:
        step = 1.0 if options.time_step is None else float(options.time_step)
    except ValueError:
        return rows * _duration(str(options.time_step), "--time-step")[0] / seconds, unit
    if not 0 < step < np.inf:
        raise InputError(f"--time-step is a positive number or a duration, not {shorten(options.time_step)}.")
    if options.time_unit:
        table.notes.append("The time unit is not used: there are no dates.")
    return rows * step, None
