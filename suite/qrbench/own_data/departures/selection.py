"""Which rows count, and the group and the cycle of each."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import Coded, InputError
from qrbench.files.departures import Batch

_MOST_GROUPS = 20_000
_TIMES_AS_CYCLES = Coded(
    "times-as-cycles", "Each distinct time counts as a cycle. If analyses span a window, give --cycle."
)

Key = tuple[Any, ...]


class Labels(dict[Key, int]):
    """Numbers the combinations of values in some columns, the same in every batch."""

    def codes(self, rows: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
        index, first = combinations(rows, columns)
        values = [
            rows[name].iloc[first].tolist() if name in rows else [None] * len(first) for name in columns
        ]
        keys = [tuple(_plain(column[i]) for column in values) for i in range(len(first))]
        return np.array([self.setdefault(key, len(self)) for key in keys], np.int64)[index]


def combinations(rows: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each row the number of its combination of values, and for each combination its first row."""
    index = np.zeros(len(rows), np.int64)
    for name in columns:
        if name in rows:
            codes, distinct = pd.factorize(rows[name], use_na_sentinel=False)
            index = pd.factorize(index * len(distinct) + codes)[0]
    return index, np.flatnonzero(np.diff(np.maximum.accumulate(index), prepend=-1))


def _plain(value: Any) -> Any:
    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def name_of(key: Key) -> str:
    return ", ".join(str(value) for value in key if value is not None) or ("none" if key else "all")


def in_order(key: Key) -> list[tuple[bool, Any]]:
    return [
        (True, str(value)) if value is None or isinstance(value, str) else (False, value) for value in key
    ]


class Selection:
    """Gives a batch's rows that count, with `group`, and with `when` and `moment`: the cycle and the row's
    own time as numbers, in seconds for dates."""

    def __init__(
        self, by: Sequence[str], start: Any, end: Any, cycle: Any, keep: Sequence[str], needed: Sequence[str]
    ) -> None:
        self.by, self._limits, self._step, self._keep, self._needed = by, (start, end), cycle, keep, needed
        self.groups, self.read, self.assimilated = Labels(), 0, False
        self.notes: dict[str, None] = {}
        self.warnings: dict[str, None] = {}
        self.kind: str | None = None  # of the times: dates, numbers or none
        self.left_out: defaultdict[int, Counter[str]] = defaultdict(Counter)
        # The count and the sum of squares of the departures that the system left out, by group and reason.
        self.rejected: defaultdict[int, defaultdict[str, np.ndarray]]
        self.rejected = defaultdict(lambda: defaultdict(lambda: np.zeros(2)))
        self.kept: Counter[str] = Counter()
        self.columns: set[str] = set()
        self.types: defaultdict[int, set[str]] = defaultdict(set)
        self.stems: defaultdict[int, set[str]] = defaultdict(set)  # of the files whose types are vague

    def __call__(self, batch: Batch, file: int) -> pd.DataFrame:
        rows = batch.rows
        self.notes |= dict.fromkeys(batch.notes)
        self.warnings |= dict.fromkeys(batch.warnings)
        if not len(rows):
            return rows
        self.read += len(rows)
        self.assimilated |= "" in batch.unused
        for name in self._needed:
            if name not in rows or rows[name].dtype.kind not in "fiu":
                raise InputError(f"{batch.source}: there is no column of numbers named {name!r}.")
        # An operational file's name has the instrument and the date.
        stem = re.sub(r"[-_.]*\d{4,}(t\d+z?)?", "", Path(batch.source).name, flags=re.IGNORECASE)
        for name, default in {"source": stem, "type": "all"}.items():
            if name not in rows:
                rows[name] = pd.Categorical([default]).repeat(len(rows))
        self._add_times(batch, file)
        self.columns |= {name for name in self.by if name in rows and rows[name].notna().any()}
        rows["group"] = self.groups.codes(rows, self.by)
        if len(self.groups) > _MOST_GROUPS:
            raise InputError(
                f"--by {', '.join(self.by)} makes over {_MOST_GROUPS:,} groups. Choose a coarser column."
            )
        counts = self._counted(batch)
        rows = rows[counts].reset_index(drop=True)
        for group, kind in rows[["group", "type"]].iloc[combinations(rows, ["group", "type"])[1]].to_numpy():
            self.types[group].add(str(kind))
            if batch.vague_types:
                self.stems[group].add(stem)
        return rows

    def _add_times(self, batch: Batch, file: int) -> None:
        rows = batch.rows
        clocks = [rows[name].to_numpy() for name in ("time", "cycle") if name in rows]
        if any(clock.dtype.kind not in "Mf" for clock in clocks):
            raise InputError(f"{batch.source}: time and cycle must be numbers or dates.")
        kind = "no times" if not clocks else "dates" if clocks[0].dtype.kind == "M" else "numbers for times"
        if self.kind not in (None, kind):
            raise InputError(
                f"{batch.source} has {kind}, and the files before it have {self.kind}.", code="mixed-times"
            )
        self.kind = kind
        if not clocks and (self._step is not None or self._limits != (None, None)):
            raise InputError(f"{batch.source}: --from, --to and --cycle need a column 'time'.")
        moment, when = (_seconds(clocks[i]) if clocks else np.full(len(rows), float(file)) for i in (0, -1))
        if self._step is not None:
            step = self._duration(self._step)
            when = np.ceil(moment / step - 0.5) * step  # a window includes its end and not its start
        elif kind == "dates" and "cycle" not in rows and (moment % 600 > 0).any():
            self.notes[_TIMES_AS_CYCLES] = None
        rows["moment"], rows["when"] = np.where(np.isfinite(moment), moment, when), when
        if "cycle" in self.by and clocks and (self._step is not None or "cycle" not in rows):
            rows["cycle"] = pd.to_datetime(when, unit="s") if kind == "dates" else when

    def _counted(self, batch: Batch) -> np.ndarray:
        """Whether each row counts. One that does not is put down to the first reason that applies."""
        rows, codes = batch.rows, batch.unused.codes
        groups, moment = rows["group"].to_numpy(), rows["moment"].to_numpy()
        counts = np.ones(len(rows), bool)

        def leave_out(reason: str, these: np.ndarray) -> np.ndarray:
            these = these & counts
            counts[these] = False
            for group, count in zip(*np.unique(groups[these], return_counts=True)):
                self.left_out[group][reason] += int(count)
            return these

        start, end = self._limits
        leave_out(
            "outside --from and --to",
            (moment < self._time("--from", start, -np.inf)) | (moment > self._time("--to", end, np.inf)),
        )
        for code, reason in enumerate(batch.unused.categories):
            if reason and any(_matches(word, reason) for word in self._keep):
                self.kept[reason] += int((counts & (codes == code)).sum())
            elif reason:
                these = leave_out(reason, codes == code)
                if "omb" in rows:
                    squares = (rows["omb"][these] ** 2).groupby(groups[these]).agg(["count", "sum"])
                    for group, sums in zip(squares.index, squares.to_numpy()):
                        self.rejected[group][reason] += sums
        for name in self._needed:
            leave_out(f"{name} is missing", ~(np.abs(rows[name].to_numpy()) < 1e100))
        leave_out("time is missing", ~np.isfinite(rows["when"].to_numpy()))
        return counts

    def _time(self, flag: str, given: Any, default: float) -> float:
        if given is None:
            return default
        text = str(given).strip()
        try:
            if self.kind != "dates":
                value = float(text)
            else:
                text = re.sub(r"^(\d{8})(\d\d)", r"\1T\2", text)
                value = pd.to_datetime(text, format="ISO8601", utc=True).timestamp()
                if flag == "--to" and re.fullmatch(r"\d{4}(-\d\d?){0,2}|\d{8}", text):
                    value = np.floor(pd.Period(text).end_time.timestamp() * 1000 - 1) / 1000
        except ValueError:
            value = np.nan
        if np.isnan(value):
            form = (
                "a date, such as 2019-12-01T21:00"
                if self.kind == "dates"
                else "a number, as the files' times are"
            )
            raise InputError(f"{flag} {given}: expected {form}.", code="bad-time")
        return value

    def _duration(self, given: Any) -> float:
        try:
            if self.kind != "dates":
                step = float(given)
            else:
                step = 0.0 if re.fullmatch(r"[\d.]+", str(given)) else pd.Timedelta(given).total_seconds()
        except (ValueError, TypeError):
            step = 0.0
        if not 0 < step < np.inf:
            form = "a length such as 6h" if self.kind == "dates" else "a positive number"
            raise InputError(f"--cycle {given}: expected {form}.", code="bad-time")
        return step

    def show(self, time: float) -> str:
        return pd.Timestamp(time, unit="s").isoformat() if self.kind == "dates" else f"{time:.12g}"


def _matches(word: str, reason: str) -> bool:
    return word == "all" or bool(re.search(rf"(?<![\w-]){re.escape(word)}\b", reason, re.IGNORECASE))


def _seconds(times: np.ndarray) -> np.ndarray:
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "s") if times.dtype.kind == "M" else times
