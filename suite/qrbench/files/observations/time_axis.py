"""Lay rows on the time axis, and give each the time that the model sees.

On an even axis, jitter is rounded away and skipped times become rows of missing values.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qrbench.errors import InputError, counted
from qrbench.files.observations.table import ReadOptions, Table, shorten
from qrbench.files.observations.time_columns import holds_times, is_counter

# Calendar months, rounded decimal years and loggers' clocks all stray from an even step by less than this.
_TOLERANCE = 0.15
ANY_TIMES = "continuous time (A in place of F), or a Python step that takes dt"
_NEGLIGIBLE = 1e-4  # of a step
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


@dataclass(frozen=True)
class TimeAxis:
    positions: np.ndarray  # the model step of each row of the table
    times: np.ndarray  # the time of each row of the table
    step: str

    def all_times(self) -> np.ndarray:
        """The time of every model step, skipped ones included."""
        order = np.argsort(self.positions)
        positions, times = self.positions[order], self.times[order]
        if positions[-1] + 1 == len(positions):
            return times
        offsets = np.interp(np.arange(positions[-1] + 1), positions, (times - times[0]).astype(float))
        if times.dtype.kind == "M":
            offsets = np.round(offsets).astype((times[0] - times[0]).dtype)
        filled = times[0] + offsets
        filled[positions] = times
        return filled


def check_present(table: Table, column: int, times: np.ndarray) -> None:
    if (absent := pd.isna(times)).any():
        raise table.error(
            int(absent.argmax()), column, "the row has no time. Add it, or delete the row.", "missing"
        )


def _seconds_in_unit(table: Table, column: int) -> float:
    """The unit of a time column that is read as numbers; NaN where the source does not tell it."""
    if column in table.time_units:
        return table.time_units[column].seconds
    return 1.0 if holds_times(table.columns[column]) else np.nan


def time_axis(
    table: Table, column: int, times: np.ndarray, starts: np.ndarray, options: ReadOptions
) -> TimeAxis:
    """Each run, from its row of `starts`, follows the one before without a gap. All share one step."""
    check_present(table, column, times)
    if times.dtype.kind == "M" and options.time_step is None and not options.uneven:
        times = _in_months(times, starts)
    rows = np.flatnonzero(~starts)  # those with a row before them in their run
    if not rows.size:
        return TimeAxis(np.arange(len(times)), times, "")
    gaps = _gaps(times)[rows - 1]
    backwards = bool((gaps < 0).sum() > (gaps > 0).sum())
    gaps = -gaps if backwards else gaps
    _check_order(table, column, times, starts, rows[gaps < 0])
    steps, span, later = np.ones(len(times)), "", gaps > 0
    if not options.uneven:
        if not later.any():
            cause = "all rows have this time. Name another column with --time, or give --time none."
            raise table.error(rows[0], column, cause, "repeated-time")
        steps[rows[later]], span = _whole_steps(table, column, times, rows[later], gaps[later], options)
        table.jittered &= bool(later.all())  # the check of its effect takes each row for a step
    positions = np.minimum(np.cumsum(steps) - 1, 2.0**62).astype(np.int64)
    if backwards:
        ends = positions[starts] + positions[np.roll(starts, -1)]
        positions = ends[np.cumsum(starts) - 1] - positions
        table.notes.append("The rows run from the latest time to the earliest, and were reversed.")
    if skipped := int(positions.max()) + 1 - len(times):
        first = table.place(int((steps > 1).argmax()) - 1)
        table.notes.append(
            f"{counted(skipped, 'skipped time')} filled in as missing, the first after {first}."
        )
    return TimeAxis(positions, times, span)


def _whole_steps(
    table: Table, column: int, times: np.ndarray, rows: np.ndarray, gaps: np.ndarray, options: ReadOptions
) -> tuple[np.ndarray, str]:
    """How many model steps each gap spans, and the step in words."""
    unit = _seconds_in_unit(table, column)
    if options.time_step is None:
        step = _usual_step(gaps)
    else:
        counts = column in table.time_units or times.dtype.kind != "M"
        step = _given_step(options.time_step, times, unit if counts else np.nan)
    steps = np.round(gaps / step)
    uneven = (steps < 1) | (np.abs(gaps / step - steps) > _TOLERANCE)
    if uneven.any():
        row, gap = rows[uneven.argmax()], gaps[uneven.argmax()]
        raise table.error(
            row,
            column,
            f"the times are uneven: {show_time(times[row])} is {_span(gap, times)} from the row "
            f"before, which is not a whole number of steps of {_span(step, times)}. "
            f"Rows at any times need {ANY_TIMES}. If the model has a shorter step, give --time-step.",
            "uneven-times",
        )
    if options.time_step is None and steps.sum() > 20 * len(times):
        row = rows[steps.argmax()]
        raise table.error(
            row,
            column,
            f"the time jumps by {steps.max():,.0f} steps of {_span(step, times)}, to "
            f"{show_time(times[row])}. Correct it, confirm the step with --time-step, or use {ANY_TIMES}.",
            "uneven-times",
        )
    if not _is_monthly(times) and (
        size := _jitter(times, gaps, steps, 1.0 if times.dtype.kind == "M" else unit)
    ):
        table.jittered = True
        table.notes.append(
            f"Jitter is rounded away: the intervals stray from whole steps by up to {_span(size, times)} "
            f"({100 * size / step:.2g}% of a step). If the values were taken at the very times given, and "
            f"change quickly, R comes out too large: use {ANY_TIMES}."
        )
    return steps, _span(step, times)


def _in_months(times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Monthly, quarterly and yearly dates counted in months, where the steps are exactly even."""
    gaps = np.abs(np.diff(times))[~starts[1:] & (times[1:] != times[:-1])]
    if not gaps.size or _is_monthly(times) or gaps.min() < np.timedelta64(28, "D"):
        return times
    dates = pd.DatetimeIndex(times)
    return times.astype("datetime64[M]") if dates.is_month_end.all() or np.ptp(dates.day) <= 2 else times


def _is_monthly(times: np.ndarray | np.generic) -> bool:
    return times.dtype == np.dtype("datetime64[M]")


def _gaps(times: np.ndarray) -> np.ndarray:
    """In months, seconds or the column's own unit."""
    if times.dtype.kind == "M" and not _is_monthly(times):
        return np.diff(times) / np.timedelta64(1, "s")
    return np.diff(times).astype(float)


def _check_order(table: Table, column: int, times: np.ndarray, starts: np.ndarray, wrong: np.ndarray) -> None:
    if not wrong.size:
        return
    row = int(wrong[0])
    first = np.flatnonzero(starts[:row])[-1]
    runs = "If independent runs are stacked, label them in a column and name it in observations.run (--run)."
    if times[row] == times[first]:
        cause = f"goes back, and repeats that of {table.place(first)}. {runs}"
    else:
        cause = f"is out of order, after {show_time(times[row - 1])}. Correct it, or sort the rows. {runs}"
    raise table.error(row, column, f"the time {show_time(times[row])} {cause}", "out-of-order")


def _usual_step(gaps: np.ndarray) -> float:
    # The lower quartile is one step unless three gaps in four span several.
    typical = np.sort(gaps)[(len(gaps) - 1) // 4]
    return float(gaps[np.abs(gaps - typical) <= 2 * _TOLERANCE * typical].mean())


def _given_step(step: str | float, times: np.ndarray, unit: float) -> float:
    """If the source's `unit` of time is known, in seconds, a number of those and a duration both do."""
    dated = times.dtype.kind == "M"
    try:
        size = float(step) * (unit if dated else 1)
    except ValueError:
        try:
            size = pd.Timedelta(step).total_seconds() / (1 if dated else unit)
        except ValueError:
            size = np.nan
    if not 0 < size < np.inf:
        expected = "a duration such as 6h or 1D" if dated else "a positive number, in the time column's unit"
        raise InputError(f"--time-step is {expected}, not {shorten(step)}.", code="bad-value")
    return size


def _span(size: float, times: np.ndarray) -> str:
    if times.dtype.kind != "M":
        return f"{size:.6g}"
    units = (
        [(12, "year"), (1, "month")]
        if _is_monthly(times)
        else [(86400, "day"), (3600, "hour"), (60, "minute")]
    )
    length, unit = next(((length, unit) for length, unit in units if size >= length), (1, "second"))
    amount = f"{size / length:.4g}"
    return f"{amount} {unit}{'' if amount == '1' else 's'}"


def show_time(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(time) if _is_monthly(time) else np.datetime_as_string(time, "auto")
    return f"{time:.12g}"


def _jitter(times: np.ndarray, gaps: np.ndarray, steps: np.ndarray, unit: float) -> float:
    """The most by which a gap misses its whole number of steps, or 0. `unit` is the gaps', in seconds."""
    step = gaps.sum() / steps.sum()
    strays = gaps - steps * step
    size, noise = float(np.abs(strays).max()), _stored_precision(times)
    if size <= max(_NEGLIGIBLE * step, noise):
        return 0.0
    digit = _last_digit(gaps, noise) + noise
    # Rounding an even step, as 1/30 to 0.033, leaves two sizes of gap; jitter leaves more.
    if size <= digit and np.ptp(strays[steps == steps.min()]) <= digit:
        return 0.0
    if np.isnan(unit) and 1000 <= times.min() <= times.max() <= 3000 and step < 1.01:  # decimal years
        calendar = 3 / 365 if _whole_months(step * 365.25) else 0.003 * gaps
        if (np.abs(strays) <= calendar + digit).all():
            return 0.0
    days = 1.0 if np.isnan(unit) else unit / 86400
    return 0.0 if _whole_months(step * days) and size * days <= 3.5 else size


def _whole_months(days: float) -> bool:
    months = days * 86400 / _MONTH
    return bool(round(months) >= 1 and abs(months - round(months)) <= 0.01 * min(months, 3))


def _stored_precision(times: np.ndarray) -> float:
    if times.dtype.kind == "M":
        return 1e-9
    with np.errstate(over="ignore"):
        single = (times.astype(np.float32) == times).all() and (times * 16 % 1).any()
    largest = np.abs(times).max()
    return 2 * float(np.spacing(np.float32(largest) if single else largest))


def _last_digit(gaps: np.ndarray, noise: float) -> float:
    """The largest power of ten of which all gaps are multiples."""
    distinct = np.unique(gaps)
    for digit in 10.0 ** (np.floor(np.log10(distinct[0])) - np.arange(7)):
        if (np.abs(distinct - digit * np.round(distinct / digit)) <= noise + 1e-6 * digit).all():
            return float(digit * 1.001)
    return 0.0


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
        if seconds % _MONTH == 0 and _is_monthly(months := _in_months(times, starts)):
            return (months - months[0]).astype(float) * _MONTH / seconds, unit
        dates = times.astype("M8[s]") if _is_monthly(times) else times
        return (dates - dates[0]) / np.timedelta64(1, "s") / seconds, unit
    own = _seconds_in_unit(table, column)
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
    plain = np.isnan(_seconds_in_unit(table, column))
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
