"""Which columns tell the time, and the times that they tell."""

import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from qrbench.files.observations.cells import CLOCK, is_missing, is_number, is_time, tidy
from qrbench.files.observations.numbers import parse_number, read_numbers
from qrbench.files.observations.table import ReadOptions, Table, name_key, shorten

_TIME_NAME = re.compile(
    r"(time|times|date|dates|date[ _/]?time|time[ _]?stamp|time[ _]?step|year|zeit|datum|jahr|année|annee"
    r"|fecha|año)([ _](s|ms|h|d|sec|min|seconds|minutes|hours|days|utc))?( ?[\[(].*[\])])?"
)
# These also name sensors (T is a temperature), so they count only if the values advance like a clock.
_COUNTER_NAME = re.compile(
    r"(|t|k|n|i|id|step|index|row|day|week|month|hour|period|epoch|sample|unnamed: 0)( ?[\[(].*[\])])?"
)
_UNEVEN_NAME = re.compile(r"(t|day|week|month|hour|epoch|(second|minute|hour|day)s)( ?[\[(].*[\])])?")
_CALENDAR = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "month": ("month", "mon", "mo", "monat"),
    "day": ("day", "dy", "dd", "tag"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute",),
    "second": ("second",),
}
_DURATION = re.compile(r"-?\d+ days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?")  # as pandas writes them
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}


def has_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(name_key(name)) is not None


def is_counter(name: str) -> bool:
    """A name for the rows' numbers, which says nothing of a unit of time."""
    key = name_key(name)
    return bool(_COUNTER_NAME.fullmatch(key) and not _UNEVEN_NAME.fullmatch(key))


def first_cells(cells: np.ndarray, count: int = 20) -> list[str]:
    """The first few cells of a text column that are not missing."""
    found: list[str] = []
    for cell in cells:
        if cell and not is_missing(cell):
            found.append(tidy(cell))
            if len(found) == count:
                break
    return found


def find_time_columns(
    table: Table, taken: Collection[int], known: Collection[int], starts: np.ndarray, options: ReadOptions
) -> list[int]:
    """Every column that is about time rather than a sensor, the most telling first.

    A `known` column counts only if its name or its dates say so. Time starts again at the rows of `starts`.
    """
    free = [column for column in range(len(table.names)) if column not in taken]
    found = [] if table.time_column is None else [table.time_column]
    marked: list[int] = []
    if found and (options.besides_sensors or options.uneven):
        # An index that only counts the rows gives way to a column that tells the time.
        plain = table.columns[found[0]].dtype.kind == "f" and found[0] in table.labels
        if found[0] in taken or (plain and found[0] in known):
            found = []
        elif plain and table.names[found[0]] == "index":
            found, marked = [], found
    if options.time and not options.ignores_time:
        found.insert(0, table.find(options.time))
    dated = [column for column in free if column in table.time_units or holds_times(table.columns[column])]
    found += sorted(dated, key=lambda column: _holds_clock(table.columns[column]))
    found += [column for column in free if has_time_name(table.names[column])]
    parts = calendar_parts(table, free)
    if found or {"year", "month"} <= parts.keys():
        found += parts.values()
    if table.guess_time and len(table.names) > 1:
        counters = [c for c in free if c == 0 or _COUNTER_NAME.fullmatch(name_key(table.names[c]))]
        counters = [c for c in counters if c not in table.labels or table.names[c] != "index"]
        named = [
            c for c in counters if (c == 0 or table.names[c]) and (c not in known or table.names[c] == "t")
        ]
        even = [column for column in named if advances_evenly(table.columns[column], starts)]
        if not found:
            timed = [c for c in free if _UNEVEN_NAME.fullmatch(name_key(table.names[c]))]
            timed = [c for c in timed if c not in known or table.names[c] == "t"]
            if options.uneven:
                found += [c for c in timed if _mostly_rises(table.columns[c], starts)]
            elif not even:  # such times are refused as uneven, rather than taken for a sensor
                found += [c for c in timed if table.names[c] != "T" and _rises(table.columns[c], starts)]
        found += even
    if options.run and not found:  # the level of an index beside that of the runs
        levels = [c for c in table.labels if c in free and c not in known and is_counter(table.names[c])]
        found += [column for column in levels if _rises(table.columns[column], starts)]
    return list(dict.fromkeys(found + marked))


def calendar_parts(table: Table, columns: Collection[int]) -> dict[str, int]:
    keys = {name_key(table.names[column]): column for column in columns}
    return {part: keys[name] for part, names in _CALENDAR.items() for name in names if name in keys}


def holds_times(cells: np.ndarray) -> bool:
    if cells.dtype != object:
        return cells.dtype.kind in "mM"
    sample = first_cells(cells)
    return 2 * sum(map(_tells_time, sample)) > len(sample)


def _tells_time(cell: str) -> bool:
    return (is_time(cell) and not is_number(cell)) or _DURATION.fullmatch(cell) is not None


def spells_a_date(cell: str) -> bool:
    """Whether pandas sees a year and a month in it, however they are written."""
    form = _guessed_format(cell) or ""
    return "%y" in form.lower() and re.search("%[mbB]", form) is not None


def _guessed_format(cell: str) -> str | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return guess_datetime_format(cell)


def _holds_clock(cells: np.ndarray) -> bool:
    return cells.dtype == object and all(CLOCK.fullmatch(cell) for cell in first_cells(cells))


def _first_steps(cells: np.ndarray, starts: np.ndarray | None) -> np.ndarray:
    if cells.dtype == object:
        parsed = [parse_number(cell.replace(",", "."), "point") for cell in first_cells(cells, 500)]
        values = np.array(parsed, dtype=float)
    else:
        values = cells[:500].astype(float)
    with np.errstate(invalid="ignore"):
        steps = np.diff(values)
    return steps if starts is None else steps[~starts[1 : len(values)]]


def _rises(cells: np.ndarray, starts: np.ndarray) -> bool:
    steps = _first_steps(cells, starts)
    return len(steps) >= 2 and bool((steps > 0).all())


def _mostly_rises(cells: np.ndarray, starts: np.ndarray) -> bool:
    steps = _first_steps(cells, starts)
    return bool((steps > 0).any() and np.mean(steps >= 0) >= 0.9)


def advances_evenly(cells: np.ndarray, starts: np.ndarray | None = None) -> bool:
    """Whether most steps are the same and not zero, which no noisy sensor's are."""
    steps = _first_steps(cells, starts)
    if len(steps) < 3 or not np.isfinite(steps).all():
        return False
    usual = np.sort(steps)[len(steps) // 2]
    return usual != 0 and np.mean(np.abs(steps - usual) <= 1e-6 * abs(usual)) >= 0.7


def read_times(
    table: Table, columns: list[int], decimal: str, starts: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """The time of each row, as floats or datetime64, from the first of `columns` and any that refine it."""
    main = columns[0]
    parts = calendar_parts(table, columns)
    if parts.get("year") == main and "month" in parts:
        return _from_calendar(table, parts, decimal)
    times = _read_column(table, main, decimal, starts, options)
    if times.dtype.kind == "M":
        for column in columns[1:]:
            if _holds_clock(table.columns[column]):
                return times.astype("datetime64[D]") + _clock_times(table, column)
        if "hour" in parts and (times == times.astype("datetime64[D]")).all():
            for part, seconds in (("hour", 3600), ("minute", 60), ("second", 1)):
                if part in parts:
                    times = times + (read_numbers(table, parts[part], decimal) * seconds).astype("m8[s]")
    return times


def _from_calendar(table: Table, parts: dict[str, int], decimal: str) -> np.ndarray:
    fields = {"day": np.ones(len(table.places))}
    for part, column in parts.items():
        cells = table.columns[column]
        if part == "month" and cells.dtype == object and not any(map(is_number, first_cells(cells))):
            months = pd.to_datetime([cell.strip()[:3] for cell in cells], format="%b", errors="coerce")
            fields[part] = months.month.to_numpy(dtype=float)
        else:
            fields[part] = read_numbers(table, column, decimal)
    times = pd.to_datetime(pd.DataFrame(fields), errors="coerce").to_numpy()
    if np.isnat(times).any():
        raise table.error(
            int(np.isnat(times).argmax()), parts["month"], "this is not a date of the calendar."
        )
    return times


def _read_column(
    table: Table, column: int, decimal: str, starts: np.ndarray, options: ReadOptions
) -> np.ndarray:
    cells = table.columns[column]
    if cells.dtype.kind == "M":
        return cells
    if (units := table.time_units.get(column)) and cells.dtype != object:
        times = units.decode(cells, monthly=options.time_step is None and not options.uneven)
        if times.dtype.kind != "M":
            table.notes.append(f"Times are {units.units}, in the {units.calendar} calendar.")
        return times
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "s")
    if cells.dtype == object:
        sample = first_cells(cells)
        if any(map(_DURATION.fullmatch, sample)):
            return pd.to_timedelta(cells, errors="coerce").total_seconds().to_numpy()
        if sample and not options.time_format and _holds_clock(cells):
            seconds = _clock_times(table, column) / np.timedelta64(1, "s")
            midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43200)
            return seconds + 86400 * (midnights - midnights[starts][np.cumsum(starts) - 1])
        if options.time_format or 2 * sum(map(is_number, sample)) < len(sample):
            return _dates(table, column, options)
    values = read_numbers(table, column, decimal)
    compact = _compact_dates(values)
    return values if compact is None else compact


def _compact_dates(values: np.ndarray) -> np.ndarray | None:
    """Whole numbers such as 20240131 as dates, if all of them are dates."""
    if not np.isfinite(values).all() or (values != np.round(values)).any():
        return None
    digits = len(str(int(values[0])))
    if digits not in _COMPACT or not 1700 <= values[0] // 10 ** (digits - 4) <= 2200:
        return None
    text = values.astype(np.int64).astype(str)
    times = pd.to_datetime(text, format=_COMPACT[digits], errors="coerce").to_numpy()
    return None if np.isnat(times).any() else times


def _clock_times(table: Table, column: int) -> np.ndarray:
    codes, distinct = pd.factorize(table.columns[column])
    clock = [re.sub(r"^24(:00(:00)?)$", r"00\1", tidy(cell).replace(",", ".")) for cell in distinct]
    times = pd.to_datetime([f"2000-01-01 {cell}" for cell in clock], format="mixed", errors="coerce")
    unread = np.array([CLOCK.fullmatch(cell) is None for cell in clock]) | times.isna()
    if unread.any():
        row = int(unread[codes].argmax())
        raise table.error(row, column, f"{shorten(table.columns[column][row])} is not a time of day.")
    next_day = np.array([tidy(cell).startswith("24:") for cell in distinct]).astype("m8[D]")
    return (times.to_numpy() - np.datetime64("2000-01-01") + next_day)[codes]


def _dates(table: Table, column: int, options: ReadOptions) -> np.ndarray:
    cells = np.array([tidy(cell) for cell in table.columns[column]], dtype=object)
    if not options.time_format and re.search(r"[wW]\d\d$|/\d{4}-", cells[0]):
        cells = np.array([_week_start(cell) for cell in cells], dtype=object)
    formats = [options.time_format] if options.time_format else _formats(cells[0])
    if not options.time_format and re.fullmatch(r"\d{4}[- ]?[qQ][1-4]", cells[0]):
        cells = np.array([re.sub(r"[- ]?[qQ]([1-4])$", _quarter_start, cell) for cell in cells], dtype=object)
    readings: dict[str, np.ndarray] = {}
    furthest = 0
    for form in formats:
        try:
            times = pd.to_datetime(cells, format=form, errors="coerce", utc=True).tz_convert(None).to_numpy()
        except (ValueError, re.error) as error:
            raise table.error(0, column, f"cannot read dates as {form!r} ({error}).") from None
        if np.isnat(times).any():
            furthest = max(furthest, int(np.isnat(times).argmax()))
        else:
            readings[form] = times
    if not readings:
        raise table.error(
            furthest,
            column,
            f"cannot read {shorten(cells[furthest])} as a time. Correct it, or give --time-format "
            "(such as %d/%m/%Y).",
        )
    return _one_reading(table, column, readings)


def _quarter_start(match: re.Match[str]) -> str:
    return f"-{3 * int(match[1]) - 2:02}"


def _week_start(cell: str) -> str:
    """The first day of 2024-W05, or of 2024-01-29/2024-02-04."""
    return re.sub(r"-?[wW](\d\d)$", r"-W\1-1", cell.partition("/")[0])


def _formats(cell: str) -> list[str]:
    if re.match(r"\d{4}-W", cell):
        return ["%G-W%V-%u"]
    if re.match(r"\d{4}(-\d\d|[- ]?[qQ]|\d{4}T)", cell):
        return ["ISO8601"]
    day = re.match(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)\b", cell)
    if day:
        mark, year = day[1], "%Y" if len(day[2]) == 4 else "%y"
        rest = cell[day.end() :].lower()
        clock = ["", " %H:%M", " %H:%M:%S"][min(rest.count(":"), 2)] + (".%f" if "." in rest else "")
        clock = clock.replace("%H", "%I") + " %p" if rest.endswith("m") else clock
        orders = [f"%d{mark}%m{mark}"] + ([] if mark == "." else [f"%m{mark}%d{mark}"])
        return [order + year + clock for order in orders]
    guess = _guessed_format(cell)
    # "May" is both a short and a full month name.
    guesses = [guess, guess.replace("%B", "%b"), guess.replace("%b", "%B")] if guess else []
    return list(dict.fromkeys([*guesses, "%YM%m", "%m/%Y", "%b-%y", "%d-%b-%y", "%b %Y", "%B %Y"]))


def _one_reading(table: Table, column: int, readings: dict[str, np.ndarray]) -> np.ndarray:
    """Day first or month first. Where both read, the one that leaves no gaps wins, and is reported."""
    times, *others = readings.values()
    if all((other == times).all() for other in others):
        return times

    def even(times: np.ndarray) -> bool:
        steps = np.diff(pd.unique(times)).astype(float)
        return bool(steps.size == 0 or np.abs(steps - steps[0]).max() <= 0.15 * abs(steps[0]))

    regular = [form for form, times in readings.items() if even(times)]
    if not regular:
        choices = " or ".join(f"--time-format '{form}'" for form in readings)
        cell = shorten(table.columns[column][0])
        raise table.error(
            0, column, f"dates such as {cell} may be day first or month first. Give {choices}.", "ambiguous"
        )
    table.notes.append(f"Dates read as {regular[0]}, which spaces them evenly; --time-format changes that.")
    return readings[regular[0]]
