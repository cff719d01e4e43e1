"""Columns of labels: the runs that they mark, and the runs or sensors that nobody declared."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from qrbench.errors import InputError, counted
from qrbench.files.observations.cells import is_missing, is_words, tidy
from qrbench.files.observations.table import Table, name_key
from qrbench.files.observations.time_axis import show_time

_MOST_CLASSES = 30
_NUMBERED = r"([ _.-]?(id|no|nr|num|number|name|#))?"
_RUN_NAME = re.compile(
    r"(run|trial|rep|replicate|repeat|repetition|experiment|subject|patient|participant|animal|individual"
    rf"|session|batch|episode|track|trajectory|series|sequence|segment|flight|trip){_NUMBERED}|id"
)
SENSOR_NAME = re.compile(rf"(sensor|variable|channel|parameter|quantity|signal|metric|measurand){_NUMBERED}")
_SOURCE_NAME = re.compile(rf"(device|station|site|instrument|probe|node|tag){_NUMBERED}")


def _codes(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A number for each row, in order of first appearance, and the labels; -1 where there is none."""
    codes, distinct = pd.factorize(cells)
    texts = [tidy(label) if isinstance(label, str) else _spelt(label) for label in distinct]
    # "None" and "nil" are as likely to name a control.
    kept = [None if is_missing(text) and text.lower() not in ("none", "nil") else text for text in texts]
    merged, labels = pd.factorize(np.array([*kept, None], dtype=object))
    return merged[codes], list(labels)


def _spelt(label: np.generic) -> str:
    if isinstance(label, np.floating):
        return np.format_float_positional(label, trim="-")
    return show_time(label) if isinstance(label, np.datetime64) else str(label)


def read_labels(table: Table, column: int, what: str) -> tuple[np.ndarray, list[str]]:
    codes, labels = _codes(table.columns[column])
    if (codes < 0).any():
        raise table.error(int(codes.argmin()), column, f"the row names no {what}. Each row needs a label.")
    return codes, labels


def read_classes(table: Table, column: int, observed: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Like `read_labels`, in alphabetical order. Only the `observed` rows have a class; the others get -1."""
    codes, labels = _codes(table.columns[column])
    for row in np.flatnonzero(observed & (codes < 0))[:1]:
        raise table.error(row, column, "the row has a value, but no class.")
    used = sorted(np.unique(codes[observed]), key=lambda code: labels[code])
    if len(used) > _MOST_CLASSES:
        raise InputError(
            f"{table.source}: {table.label(column)!r} has {len(used):,} classes, and the limit is "
            f"{_MOST_CLASSES}. If it holds standard deviations, name it in observations.errors.",
            code="too-large",
        )
    places = np.full(len(labels) + 1, -1)
    places[used] = np.arange(len(used))
    return np.where(observed, places[codes], -1), [labels[code] for code in used]


def drop_blank_rows(table: Table, column: int) -> None:
    """Rows with nothing in them, as between the blocks of a sheet, need no label."""
    blank = np.flatnonzero(_codes(table.columns[column])[0] < 0)
    for position, cells in enumerate(table.columns):
        if position not in table.labels:
            blank = blank[_codes(cells[blank])[0] < 0]
    if 0 < len(blank) < len(table.places):
        table.keep_rows(np.delete(np.arange(len(table.places)), blank))


def group_runs(table: Table, column: int) -> None:
    runs, labels = read_labels(table, column, "run")
    if len(labels) == len(runs) > 1:
        raise InputError(
            f"{table.source}: each row has its own label in {table.label(column)!r}, so no run has two rows. "
            "observations.run names the column that tells which run a row belongs to."
        )
    if (np.diff(runs) < 0).any():
        table.keep_rows(np.argsort(runs, kind="stable"))
        table.notes.append(f"The rows were grouped by {table.label(column)!r}, in order of first appearance.")


def _label_columns(table: Table, columns: Collection[int]) -> Iterator[tuple[int, np.ndarray, int]]:
    """Those with a few words or whole numbers that recur: the column, its codes and their count."""
    for column in columns:
        cells = table.columns[column]
        if any(re.search(r"^-?\d*[.,]\d*[1-9]", str(cell)) for cell in cells[:20]):
            continue
        codes, labels = _codes(cells)
        if 2 <= len(labels) <= len(codes) / 2 and codes.min() >= 0:
            yield column, codes, len(labels)


def _in_blocks(codes: np.ndarray) -> bool:
    return bool((np.diff(codes) >= 0).all())


def _as_runs(name: str) -> str:
    return f"name it in observations.run (--run {name!r})"


def _as_sensors(name: str) -> str:
    return f"name it in observations.sensor (--sensor {name!r}), and the readings' column in value (--value)"


def check_repeats(table: Table, others: Collection[int], times: np.ndarray, starts: np.ndarray) -> None:
    """Refuse times that repeat or go back, if a column of labels accounts for all of that."""
    steps = np.diff(times).astype(float)[~starts[1:]]
    if (steps > 0).all() or (steps < 0).all() or pd.isna(times).any():
        return
    for column, codes, count in _label_columns(table, others):
        name, groups = table.label(column), np.cumsum(starts) * count + codes
        order = np.argsort(groups, kind="stable")
        within = np.diff(times[order]).astype(float)[np.diff(groups[order]) == 0]
        named = any(form.fullmatch(name_key(name)) for form in (_RUN_NAME, SENSOR_NAME, _SOURCE_NAME))
        telling = named or np.mean(steps <= 0) > 0.3 or ((steps < 0).any() and _in_blocks(codes))
        if not telling or name == "index" or not ((within > 0).all() or (within < 0).all()):
            continue
        raise InputError(
            f"{table.source}: the times repeat or start again for each of the {count:,} labels in {name!r}. "
            + _advice(name),
            code="undeclared-labels",
        )


def _advice(name: str) -> str:
    runs = f"If it marks independent runs, {_as_runs(name)}."
    sensors = f"If it tells which sensor a row is from, {_as_sensors(name)}."
    if _RUN_NAME.fullmatch(name_key(name)) and name_key(name) != "id":
        return runs
    return sensors if SENSOR_NAME.fullmatch(name_key(name)) else f"{runs} {sensors}"


def check_undeclared(table: Table, others: Collection[int], guessed: Collection[int]) -> None:
    """Labels of runs or sensors that the times did not give away. `guessed` are taken for sensors unasked."""
    for column in others:
        name = table.label(column)
        of_runs = _RUN_NAME.fullmatch(name_key(name))
        if not (of_runs or SENSOR_NAME.fullmatch(name_key(name)) or _SOURCE_NAME.fullmatch(name_key(name))):
            if column in guessed and _counts_blocks(table, column):
                table.doubt(
                    "undeclared-runs",
                    f"{name!r} is read as a sensor, but it numbers blocks of rows. "
                    f"If they are independent runs, {_as_runs(name)}.",
                )
            elif len(guessed) == 1 and column not in guessed and _takes_turns(table, column):
                table.doubt(
                    "undeclared-sensors",
                    f"The rows are read as one series, though {name!r} alternates. {_advice(name)}",
                )
            continue
        for _, codes, count in _label_columns(table, [column]):
            if column in guessed and of_runs and _in_blocks(codes):
                raise InputError(
                    f"{table.source}: {name!r} would be read as a sensor, but it labels {count:,} blocks of "
                    f"rows. {_advice(name)} If not, list the sensors in observations.columns (--column).",
                    code="undeclared-labels",
                )
            joined = f"The rows are read as one series, though {name!r} has {counted(count, 'label')}."
            table.doubt("undeclared-runs" if of_runs else "undeclared-sensors", f"{joined} {_advice(name)}")


def _takes_turns(table: Table, column: int) -> bool:
    cells = table.columns[column][:1000]
    if cells.dtype != object or not all(map(is_words, set(cells))):
        return False
    return len(set(cells)) <= len(cells) / 2 and np.mean(cells[1:] != cells[:-1]) > 0.5


def _counts_blocks(table: Table, column: int) -> bool:
    for _, codes, count in _label_columns(table, [column]):
        labels = _codes(table.columns[column])[1]
        return _in_blocks(codes) and labels in ([str(first + i) for i in range(count)] for first in (0, 1))
    return False
