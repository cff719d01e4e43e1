"""The long form that loggers write: a row for each time and sensor."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.files.observations import limits
from qrbench.files.observations.cells import is_number
from qrbench.files.observations.labels import SENSOR_NAME, read_labels
from qrbench.files.observations.table import ReadOptions, Table, listed, matching, name_key, shorten, unknown
from qrbench.files.observations.time_axis import check_present, show_time
from qrbench.files.observations.time_columns import first_cells

_VALUE_NAME = re.compile(r"value|val|reading|measurement")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def long_columns(table: Table, options: ReadOptions) -> tuple[int, int] | None:
    """The columns of the sensors' names and of their values, as given or where the headers leave no doubt."""
    spoken_for = {name_key(name) for name in (*(options.columns or ()), *options.known, options.run or "")}

    def candidates(given: str | None, form: re.Pattern[str]) -> list[int]:
        keys = enumerate(map(name_key, table.names))
        return [table.find(given)] if given else [i for i, key in keys if form.fullmatch(key)]

    sensor, value = candidates(options.sensor, SENSOR_NAME), candidates(options.value, _VALUE_NAME)
    found = len(sensor) == len(value) == 1 and sensor != value
    if options.sensor or options.value:
        if not found:
            raise InputError(
                f"{table.source}: a long table needs two columns: observations.sensor (--sensor) has the "
                "sensors' names, and observations.value (--value) their readings."
            )
        return sensor[0], value[0]
    if not found or options.ignores_time or spoken_for & {name_key(table.names[c]) for c in sensor + value}:
        return None
    cells = table.columns[sensor[0]]
    words = cells.dtype == object and not any(map(is_number, first_cells(cells)))
    whole = all(re.fullmatch(r"\d+(\.0)?", str(cell).strip()) for cell in cells[:100])
    fewest = 2 if all(matching(name, table.names) for name in options.columns or ()) else 1
    if not fewest <= len(pd.unique(cells)) <= len(cells) / 2 or not (words or whole):
        return None
    table.notes.append(
        f"Read as a long table: {table.label(sensor[0])!r} names the sensor of each "
        f"{table.label(value[0])!r} (observations.sensor and observations.value)."
    )
    return sensor[0], value[0]


def _sort_key(label: str) -> list[Any]:
    """Digits count as numbers, so that s2 comes before s10."""
    if _NUMBER.fullmatch(label):
        return ["", float(label)]
    return [float(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", label))]


@dataclass
class LongForm:
    table: Table
    value: int
    codes: np.ndarray  # each row's sensor
    labels: list[str]
    sensors: list[int]  # in the order of H
    known: dict[str, tuple[int, int | None]]  # the column, and the sensor if only its rows are meant
    unordered: bool = False  # the sensors' order is neither stated nor plain

    @classmethod
    def of(cls, table: Table, sensor: int, value: int, options: ReadOptions) -> "LongForm":
        codes, labels = read_labels(table, sensor, "sensor")
        limits.check_shape(table.source, 1, len(labels))
        form = cls(table, value, codes, labels, [], {})
        form.known = {name: form._find_known(name) for name in options.known}
        for name in options.columns or ():
            if len(found := matching(name, labels)) != 1:
                raise unknown(table.source, "sensor", name, labels)
            if found[0] in form.sensors:
                raise InputError(f"{table.source}: sensor {name!r} is chosen twice.")
            form.sensors += found
        if not options.columns:
            free = [i for i in range(len(labels)) if (value, i) not in form.known.values()]
            form.sensors = sorted(free, key=lambda i: _sort_key(labels[i]))
            if not free:
                raise InputError(f"{table.source}: the model uses all of {listed(labels)}: none is a sensor.")
            form.unordered = not form._order_is_plain()
            table.notes.append(
                f"The sensors are in sorted order: {listed(form.names)}. "
                "observations.columns (--column) gives the order of H."
            )
        used = form.sensors + [
            own for column, own in form.known.values() if column == value and own is not None
        ]
        if len(set(used)) < len(labels):
            table.notes.append(f"Left out: {listed([s for i, s in enumerate(labels) if i not in used])}.")
        keep = np.isin(codes, used)
        table.keep_rows(keep)
        form.codes = codes[keep]
        return form

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.labels[sensor] for sensor in self.sensors)

    def _order_is_plain(self) -> bool:
        """Numbers are in order. Names are if sorting is unambiguous, and the table or the model agrees."""
        names = list(self.names)
        if all(map(_NUMBER.fullmatch, names)):
            return True
        mentioned = [own for column, own in self.known.values() if column != self.value and own is not None]
        agreed = self.sensors in (sorted(self.sensors), list(dict.fromkeys(mentioned)))
        counted = len({re.sub(r"\d+", "0", name) for name in names}) == 1 or max(map(len, names)) == 1
        return (agreed or counted) if names == sorted(names) else (agreed and counted)

    def headers(self) -> tuple[str, ...]:
        own = [f"{name}.{label}" for name in self.table.names[:100] if name for label in self.labels]
        return (*self.table.headers, *self.labels, *own)

    def _find_known(self, name: str) -> tuple[int, int | None]:
        if matching(name, self.table.names):
            return self.table.find(name), None
        if found := matching(name, self.labels):
            return self.value, found[0]
        for dot in re.finditer(r"\.", name):
            column, label = name[: dot.start()], name[dot.end() :]
            if matching(column, self.table.names) and (found := matching(label, self.labels)):
                return self.table.find(column), found[0]
        raise self.table.unknown_to_model(name, self.headers())

    def rows_by_sensor(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1])

    def restarts(self, starts: np.ndarray) -> np.ndarray:
        """The rows where time starts again: those of runs, and of sensors that come one after another."""
        changes = starts | (np.diff(self.codes, prepend=-1) != 0)
        blocks = len(np.unique(np.cumsum(starts) * len(self.labels) + self.codes))
        return changes if changes.sum() == blocks else starts

    def widen(
        self, clock: int, times: np.ndarray, runs: np.ndarray, numbers: Callable[[int], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, Callable[[str], np.ndarray]]:
        """The table's first row in each new row, the values, and a reader of the known columns.

        A time has one row, and a further one for each further reading of a sensor then.
        """
        self._check_times(clock, times, runs)
        table = self.table
        keys = pd.DataFrame({"run": runs, "time": times, "sensor": self.codes})
        keys["reading"] = keys.groupby(list(keys)).cumcount().where(keys["sensor"].isin(self.sensors), 0)
        rows = keys.groupby(["run", "time", "reading"]).ngroup().to_numpy()
        first = np.unique(rows, return_index=True)[1]
        moments = keys.groupby(["run", "time"]).ngroup().to_numpy()[first]
        limits.check_shape(table.source, len(first), len(self.sensors))

        def spread(column: int, sensor: int | None) -> np.ndarray:
            cells, wide = numbers(column), np.full(len(first), np.nan)
            meant = ~np.isnan(cells) & (sensor is None or self.codes == sensor)
            wide[rows[meant]] = cells[meant]
            if (differs := meant & (wide[rows] != cells)).any():
                each = listed([f"{table.label(column)}.{name}" for name in self.names])
                cause = (
                    f"the sensors differ in it at one time. Name it for each sensor: {each}."
                    if sensor is None
                    else f"the model uses {shorten(self.labels[sensor])}, which has two values. Keep one."
                )
                raise table.error(int(differs.argmax()), column, cause, "conflict")
            return wide

        def known(name: str) -> np.ndarray:
            """What is given once at a time holds for all its rows."""
            return pd.Series(spread(*self.known[name])).groupby(moments).ffill().to_numpy()

        values = np.column_stack([spread(self.value, sensor) for sensor in self.sensors])
        return first, values, known

    def _check_times(self, clock: int, times: np.ndarray, runs: np.ndarray) -> None:
        check_present(self.table, clock, times)
        order = np.lexsort((self.codes, runs))
        same = (np.diff(self.codes[order]) == 0) & (np.diff(runs[order]) == 0)
        steps = np.diff(times[order]).astype(float) * same
        if (wrong := steps < 0 if (steps > 0).sum() >= (steps < 0).sum() else steps > 0).any():
            before, row = order[wrong.argmax() :][:2]
            raise self.table.error(
                row,
                clock,
                f"the time {show_time(times[row])} of {shorten(self.labels[self.codes[row]])} is out of "
                f"order, after {show_time(times[before])} in {self.table.place(before)}. Sort the rows, or "
                "name a column of runs in observations.run.",
                "out-of-order",
            )
