"""NetCDF: JEDI's IODA files, and plain tables with a variable a column. Both are read a slice at a time."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.files.departures import batch
from qrbench.files.departures.plain import used_rows
from qrbench.files.netcdf import decoded, opened
from qrbench.files.observations.calendars import declared_units

_METADATA = {
    "time": ("dateTime", "datetime"),
    "lat": ("latitude",),
    "lon": ("longitude",),
    "level": ("pressure", "air_pressure"),
}
_FILL = 1e30  # JEDI's missing value is -3.3e38, and is not always declared


def read_netcdf(source: str, path: Path, wanted: Sequence[str]) -> Iterator[batch.Batch]:
    with opened(source, path) as dataset:
        read = _ioda if {"ombg", "ObsValue"} & set(dataset.groups) else _plain
        yield from read(source, dataset, wanted)


def _slices(shape: Sequence[int], variables: int = 1) -> list[slice]:
    step = max(1, batch.BATCH_ROWS // max(1, variables * int(np.prod(shape[1:]))))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


def _values(variable: Any, part: slice) -> tuple[np.ndarray, tuple[str, ...]]:
    """Floats with NaN where missing, dates or text, and the dimensions that they still have."""
    values = decoded(variable, part)
    if values.dtype != object:
        values[np.abs(values) > _FILL] = np.nan
        if units := declared_units(variable.__dict__):
            values = units.gregorian(values)
    elif variable.name.lower() in ("time", "datetime", "cycle"):
        dates = pd.to_datetime(values.ravel(), format="ISO8601", errors="coerce", utc=True)
        values = dates.tz_convert(None).to_numpy("M8[ms]").reshape(values.shape)
    return values, variable.dimensions[: values.ndim]


def _column(source: str, variable: Any, main: Any, part: slice) -> np.ndarray:
    """A value for each entry of `main[part]`, from a variable that has some of its dimensions."""
    along = variable.dimensions[:1] == main.dimensions[:1]
    values, dimensions = _values(variable, part if along else slice(None))
    if tuple(name for name in main.dimensions if name in dimensions) != dimensions:
        raise InputError(f"{source}: {variable.name} does not have the dimensions of {main.name}.")
    spread = values[tuple(slice(None) if name in dimensions else None for name in main.dimensions)]
    return np.broadcast_to(spread, (part.stop - part.start, *main.shape[1:])).ravel()


def _plain(source: str, dataset: Any, wanted: Sequence[str]) -> Iterator[batch.Batch]:
    own = dataset.variables
    chosen = {name.lower(): own[name] for name in own if name.lower() in batch.COLUMNS}
    chosen |= {name: own[batch.find_column(source, name, own)] for name in batch.extra(wanted)}
    if "omb" not in chosen and not batch.extra(wanted):
        raise InputError(f"{source}: this NetCDF file has neither IODA's groups nor a variable 'omb'.")
    main = chosen["omb"] if "omb" in chosen else max(chosen.values(), key=lambda variable: variable.size)
    for part in _slices(main.shape):
        rows = pd.DataFrame({name: _column(source, one, main, part) for name, one in chosen.items()})
        if text := [name for name in batch.MEASURES if name in rows and rows[name].dtype.kind != "f"]:
            raise InputError(f"{source}: {text[0]} does not hold numbers.")
        yield batch.Batch(source, rows, used_rows(source, rows))


def _numbered(groups: Mapping[str, Any], stem: str) -> list[str]:
    """The groups such as hofx0 and hofx1, in the order of the outer loops."""
    return sorted((name for name in groups if re.fullmatch(rf"{stem}\d*", name)), key=lambda n: (len(n), n))


def _ioda(source: str, dataset: Any, wanted: Sequence[str]) -> Iterator[batch.Batch]:
    groups = dataset.groups
    background = next((n for n in ("ombg", *_numbered(groups, "hofx"), "GsiHofXBc") if n in groups), None)
    if background is None or not groups[background].variables:
        raise InputError(
            f"{source}: this IODA file has no ombg or hofx, so no departures. Give JEDI's output."
        )
    variables = groups[background].variables
    shape = max((variable.shape for variable in variables.values()), key=len)
    metadata = groups["MetaData"].variables if "MetaData" in groups else {}
    shared = {ours: metadata[n] for ours, names in _METADATA.items() for n in names if n in metadata}
    parts, cycle = _slices(shape, len(variables)), None
    if "time" in shared and parts:
        times = (pd.Series(_values(shared["time"], part)[0]) for part in parts)
        cycle = batch.single_cycle(pd.concat(t.agg(["min", "max"]) for t in times).to_numpy())
    for part in parts:
        pieces = [_ioda_rows(source, dataset, main, shared, part, wanted) for main in variables.values()]
        rows = pd.concat([piece.rows for piece in pieces], ignore_index=True)
        if cycle is not None:
            rows["cycle"] = cycle
        unused = pd.api.types.union_categoricals([piece.unused for piece in pieces])
        notes = [note for piece in pieces for note in piece.notes]
        yield batch.Batch(source, rows, unused, notes=notes, vague_types=True)


def _ioda_rows(
    source: str, dataset: Any, main: Any, shared: Mapping[str, Any], part: slice, wanted: Sequence[str]
) -> batch.Batch:
    groups = {
        name: group[main.name] for name, group in dataset.groups.items() if main.name in group.variables
    }

    def read(variable: Any) -> np.ndarray:
        return _column(source, variable, main, part)

    rows = pd.DataFrame({name: read(variable) for name, variable in shared.items()})
    rows["omb"] = read(main) if "ombg" in groups else read(groups["ObsValue"]) - read(main)
    if "oman" in groups:
        rows["oma"] = read(groups["oman"])
    elif len(loops := _numbered(groups, "hofx")) > 1:
        rows["oma"] = read(groups["ObsValue"]) - read(groups[loops[-1]])
    if errors := [
        n for n in (*_numbered(groups, "EffectiveError"), "GsiFinalObsError", "ObsError") if n in groups
    ]:
        rows["error"] = read(groups[errors[0]])
    rows["location"] = np.repeat(np.arange(part.start, part.stop), len(rows) // (part.stop - part.start))
    instrument = []
    if main.ndim == 2:
        if main.dimensions[1] not in dataset.variables:
            raise InputError(
                f"{source}: there is no variable {main.dimensions[1]} with the channels' numbers."
            )
        rows["channel"] = read(dataset[main.dimensions[1]])
        instrument = [
            str(getattr(dataset, name)) for name in ("platform", "sensor") if hasattr(dataset, name)
        ]
    rows["type"] = batch.named(np.zeros(len(rows)), lambda _: " ".join([*instrument, main.name]))
    if "level" in rows:
        rows["layer"] = batch.layers(rows["level"].to_numpy(), batch.PRESSURE_LAYER)
    own = groups | {
        f"MetaData/{n}": v for n, v in getattr(dataset.groups.get("MetaData"), "variables", {}).items()
    }
    for name in batch.extra(wanted):
        rows[name] = read(own[batch.find_column(source, name, own)])
    if loops := _numbered(groups, "EffectiveQC"):
        flags = np.zeros(len(rows))
        for name in loops:  # the first reason counts
            flags = np.where(flags == 0, read(groups[name]), flags)
        return batch.Batch(source, rows, _flagged("EffectiveQC", flags))
    for name, good in (("GsiUseFlag", 1), ("GsiEffectiveQC", 0)):
        if name in groups:
            return batch.Batch(source, rows, _flagged(name, read(groups[name]), good))
    note = "An IODA file has no EffectiveQC, so all its rows count as assimilated."
    return batch.Batch(source, rows, batch.all_used(len(rows)), notes=[note])


def _flagged(name: str, flags: np.ndarray, good: int = 0) -> pd.Categorical:
    """By number alone: what JEDI's numbers mean has changed between its versions."""
    return batch.named(flags, lambda flag: "" if flag == good else f"{name} {flag:g}")
