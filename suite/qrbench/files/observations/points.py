"""Point observations: a long table with a place in each line, where no place need come twice.

A filter wants a fixed number of sensors. So each time's points of a type fill as many columns as the fullest
time needs, in order along the widest axis: neighbours in space then stay near the diagonal of every matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np
import pandas as pd

from qrbench.errors import InputError, counted, unknown_name
from qrbench.files.observations import limits
from qrbench.files.observations.labels import SENSOR_NAME, read_labels
from qrbench.files.observations.table import ReadOptions, Table, listed, matching, name_key
from qrbench.files.observations.time_axis import check_present

# For each role, the headers that are taken for it.
HEADERS = {
    "value": ("value",),
    "x": ("x",),
    "y": ("y",),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "long", "longitude"),
    "type": ("type",),
    "error": ("error",),
}
_MOST_TYPES = 30
# Places count as stations, with a column each, if that takes at most this many times the columns.
_STATIONS = 2


@dataclass(frozen=True)
class Points:
    """What goes with the values of point observations. All is by (row, column); NaN where there is none."""

    positions: np.ndarray  # with a last axis: x; or y and x; or latitude and longitude
    sphere: bool
    types: tuple[str, ...]  # of each column; empty names if the table has none
    errors: np.ndarray | None
    lines: np.ndarray  # in the source, for messages
    unit: str  # "line" or "row"

    def moved(self, change: Callable[[np.ndarray], np.ndarray]) -> "Points":
        """With this done to all that is by row."""
        errors = None if self.errors is None else change(self.errors)
        return replace(self, positions=change(self.positions), errors=errors, lines=change(self.lines))

    def place(self, row: int, column: int) -> str:
        return f"{self.unit} {self.lines[row, column]:.0f}"

    def describe(self, values: np.ndarray) -> str:
        seen, types = ~np.isnan(values), np.array(self.types)
        each = [
            f"{name!r} ({seen[:, types == name].sum():,})" for name in sorted(filter(None, set(self.types)))
        ]
        where = "lat and lon" if self.sphere else "y and x" if self.positions.shape[-1] == 2 else "x"
        # The ranges show a wrong unit, such as kilometres for grid points.
        ranges = [f"{axis.min():.4g} to {axis.max():.4g}" for axis in self.positions[seen].T if axis.size]
        where += f" ({', '.join(ranges)})"
        return (
            f"{counted(seen.sum(), 'point observation')} by {where} at {counted(len(values), 'time')}, "
            f"at most {seen.sum(axis=1).max():,} at once{', with errors' * (self.errors is not None)}"
            f"{'; types ' * bool(each)}{', '.join(each)}"
        )


def point_columns(table: Table, options: ReadOptions) -> dict[str, int] | None:
    """The column of each role, if the table is said to hold points or its headers leave no doubt."""
    if options.points is None:
        return None
    asked, named = options.variables is None, dict(options.points)
    if options.variables is not None and len(table.names) >= options.variables:
        return None  # it may have a column for each variable
    for role in named.keys() - HEADERS.keys():
        raise InputError(f"observations.points: {unknown_name('key', role, HEADERS)}", code="unknown-name")
    named |= {"value": options.value} if options.value else {}
    roles = {role: table.find(name) for role, name in named.items()}
    taken = {name_key(name) for name in (*options.known, *named.values(), options.time or "")}
    for role in [role for role in HEADERS if role not in roles]:
        found = [name for name in table.names if name_key(name) in set(HEADERS[role]) - taken]
        roles |= {role: table.find(found[0])} if found else {}
    if "lat" in roles and "lon" in roles and not named.keys() & {"x", "y"}:
        if "x" in roles and "lat" not in named:
            raise InputError(
                f"{table.source}: it has both x and lat, lon. Say which are the places, as in "
                'observations.points = { lat = "lat", lon = "lon" }.',
                code="ambiguous",
            )
        unused = "x", "y"
    else:
        unused = "lat", "lon"
    roles = {role: column for role, column in roles.items() if role not in unused}
    if "value" not in roles or not roles.keys() & {"x", "lat"}:
        if asked:
            raise InputError(
                f"{table.source}: point observations need the columns time, value, and x (and y) or lat and "
                f"lon; it has {listed(table.names)}. Name others in observations.points.",
                code="missing",
            )
        return None
    others = [name for column, name in enumerate(table.names) if column not in roles.values()]
    return roles if asked or not any(SENSOR_NAME.fullmatch(name_key(name)) for name in others) else None


@dataclass
class PointForm:
    """As `LongForm`, for a table of points. `widen` sets `points`."""

    table: Table
    roles: dict[str, int]
    codes: np.ndarray  # each line's type
    labels: list[str]
    known: dict[str, tuple[int, None]]
    ring: bool
    points: Points | None = None
    unordered = False

    @classmethod
    def of(cls, table: Table, roles: dict[str, int], options: ReadOptions) -> "PointForm":
        if options.columns or options.sensor:
            raise InputError(
                f"{table.source}: point observations have no sensors to choose by `columns` or `sensor`.",
                code="conflict",
            )
        if len(set(roles.values())) < len(roles):
            raise InputError(f"{table.source}: observations.points names a column twice.", code="conflict")
        codes, labels = np.zeros(len(table.places), int), [""]
        if "type" in roles:
            codes, spelt = read_labels(table, roles["type"], "type")
            distinct, which = np.unique([normalize("NFC", label) for label in spelt], return_inverse=True)
            codes, labels = which[codes], distinct.tolist()
        if len(labels) > _MOST_TYPES:
            raise InputError(
                f"{table.source}: {table.label(roles['type'])!r} has {len(labels):,} types, and the limit is "
                f"{_MOST_TYPES}. Each type gets a variance of its own.",
                code="too-large",
            )
        keys = [name_key(label) for label in labels]
        if alike := [label for label, key in zip(labels, keys) if keys.count(key) > 1]:
            note = f"The types {listed(alike)} are taken to differ, and each gets a variance of its own."
            table.doubt("alike-types", note)
        for name in options.known:
            if not matching(name, table.names):
                raise table.unknown_to_model(name, table.headers)
        known = {name: (table.find(name), None) for name in options.known}
        return cls(table, roles, codes, labels, known, options.ring)

    @property
    def value(self) -> int:
        return self.roles["value"]

    @property
    def names(self) -> tuple[str, ...]:
        assert self.points is not None
        return tuple(f"{name or 'point'} {number}" for number, name in enumerate(self.points.types, 1))

    def headers(self) -> tuple[str, ...]:
        return self.table.headers

    def rows_by_sensor(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.codes == code) for code in range(len(self.labels))]

    def restarts(self, starts: np.ndarray) -> np.ndarray:
        return starts

    def widen(
        self, clock: int, times: np.ndarray, runs: np.ndarray, numbers: Callable[[int], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, Callable[[str], np.ndarray]]:
        """The table's first line at each time, the values, and a reader of the known columns."""
        table, roles = self.table, self.roles
        check_present(table, clock, times)
        moments = pd.DataFrame({"run": runs, "time": times}).groupby(["run", "time"]).ngroup().to_numpy()
        first, kept = np.unique(moments, return_index=True)[1], np.flatnonzero(~np.isnan(numbers(self.value)))
        if not kept.size:
            raise InputError(f"{table.source}: {table.label(self.value)!r} has no values.", code="no-data")
        axes = [roles[role] for role in ("lat", "lon", "y", "x") if role in roles]
        places = np.column_stack([numbers(column)[kept] for column in axes])
        self._check(kept, numbers)
        rows, codes = moments[kept], self.codes[kept]
        self._check_copies(kept, np.c_[rows, codes, places, numbers(self.value)[kept]])
        columns, types = _lay_out(rows, codes, places, _sorting_key(places, "lat" in roles, self.ring))
        limits.check_size(table.source, len(first), len(types))

        def spread(cells: np.ndarray) -> np.ndarray:
            wide = np.full((len(first), len(types), *cells.shape[1:]), np.nan)
            wide[rows, columns] = cells
            return wide

        def known(name: str) -> np.ndarray:
            cells = numbers(column := self.known[name][0])
            once = pd.Series(cells).groupby(moments).first().to_numpy()
            for line in np.flatnonzero(~np.isnan(cells) & (once[moments] != cells))[:1]:
                raise table.error(line, column, "the model uses it, and it differs at one time.", "conflict")
            return once

        errors = spread(numbers(roles["error"])[kept]) if "error" in roles else None
        names = tuple(self.labels[code] for code in types)
        self.points = Points(
            spread(places), "lat" in roles, names, errors, spread(table.places[kept]), table.unit
        )
        return first, spread(numbers(self.value)[kept]), known

    def _check(self, kept: np.ndarray, numbers: Callable[[int], np.ndarray]) -> None:
        """Of the lines that have a value."""
        rules: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
            "lat": (lambda cells: abs(cells) <= 90, "a latitude from -90 to 90"),
            "lon": (lambda cells: abs(cells) <= 360, "a longitude from -360 to 360"),
            "y": (np.isfinite, "a place"),
            "x": (np.isfinite, "a place"),
            "error": (lambda cells: cells > 0, "a positive standard deviation"),
        }
        for role, (holds, wanted) in rules.items():
            for line in kept[~holds(numbers(self.roles[role])[kept])][:1] if role in self.roles else ():
                raise self.table.error(line, self.roles[role], f"the line has a value, so it needs {wanted}.")

    def _check_copies(self, kept: np.ndarray, lines: np.ndarray) -> None:
        if len(copies := kept[pd.DataFrame(lines).duplicated()]):
            self.table.doubt(
                "repeated-times",
                f"{counted(len(copies), 'point')}, the first in {self.table.place(copies[0])}, had the time, "
                "place and value of an earlier one. If those are copies, R comes out too small.",
            )


def _sorting_key(places: np.ndarray, sphere: bool, ring: bool) -> np.ndarray:
    """The position along the widest axis. A ring is folded flat, so that its two ends are neighbours."""
    if sphere:
        east = np.unique(places[:, 1] % 360)
        west = east[(np.diff(east, append=east[0] + 360).argmax() + 1) % len(east)]
        places = np.c_[places[:, 0], (places[:, 1] - west) % 360 * np.cos(np.radians(places[:, 0])).mean()]
    along = places[:, np.ptp(places, axis=0).argmax()]
    return abs(along - (along.min() + along.max()) / 2) if ring else along


def _lay_out(
    rows: np.ndarray, codes: np.ndarray, places: np.ndarray, key: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's column, and each column's type. Neither depends on the order of the table's lines."""
    counts = np.zeros((rows.max() + 1, codes.max() + 1), int)
    np.add.at(counts, (rows, codes), 1)
    most = counts.max(axis=0)
    points = pd.DataFrame(np.c_[key, places, codes])
    stations = points.groupby(list(points)).ngroup().to_numpy()
    if stations.max() < _STATIONS * most.sum() and not pd.DataFrame(np.c_[rows, stations]).duplicated().any():
        return stations, codes[np.unique(stations, return_index=True)[1]]
    rank = pd.Series(stations).groupby([rows, codes]).rank(method="first").to_numpy(int) - 1
    # The types' columns are interleaved. In each row, all types are spread over the same share of theirs.
    filled = (counts / most.clip(1)).max(axis=1)
    own = np.floor(rank * (filled[rows] * most[codes] / counts[rows, codes]) + 1e-6).astype(int)
    types = np.repeat(np.arange(len(most)), most)
    order = np.argsort(
        np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in most]), kind="stable"
    )
    return np.argsort(order)[(np.cumsum(most) - most)[codes] + own], types[order]
