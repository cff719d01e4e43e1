"""NetCDF variables as columns, a slice at a time, and plain tables that have a variable for each column."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.files.departures import batch
from qrbench.files.departures.plain import used_rows
from qrbench.files.netcdf import decoded
from qrbench.files.observations.calendars import declared_units

_FILL = 1e30  # JEDI's missing value is -3.3e38, and is not always declared


def slices(shape: Sequence[int], variables: int = 1) -> list[slice]:
    step = max(1, batch.BATCH_ROWS // max(1, variables * int(np.prod(shape[1:]))))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


def values_of(variable: Any, part: slice) -> tuple[np.ndarray, tuple[str, ...]]:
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


def column(source: str, variable: Any, main: Any, part: slice) -> np.ndarray:
    """A value for each entry of `main[part]`, from a variable that has some of its dimensions."""
    along = variable.dimensions[:1] == main.dimensions[:1]
    values, dimensions = values_of(variable, part if along else slice(None))
    if tuple(name for name in main.dimensions if name in dimensions) != dimensions:
        raise InputError(f"{source}: {variable.name} does not have the dimensions of {main.name}.")
    spread = values[tuple(slice(None) if name in dimensions else None for name in main.dimensions)]
    return np.broadcast_to(spread, (part.stop - part.start, *main.shape[1:])).ravel()


def read_plain(source: str, dataset: Any, wanted: Sequence[str]) -> Iterator[batch.Batch]:
    own = dataset.variables
    chosen = {name.lower(): own[name] for name in own if name.lower() in batch.COLUMNS}
    chosen |= {name: own[batch.find_column(source, name, own)] for name in batch.extra(wanted)}
    if "omb" not in chosen and not batch.extra(wanted):
        raise InputError(
            f"{source}: this NetCDF file is not IODA's or GSI's, and has no variable 'omb'.",
            code="no-departures",
        )
    main = chosen["omb"] if "omb" in chosen else max(chosen.values(), key=lambda variable: variable.size)
    for part in slices(main.shape):
        rows = pd.DataFrame({name: column(source, one, main, part) for name, one in chosen.items()})
        if text := [name for name in batch.MEASURES if name in rows and rows[name].dtype.kind != "f"]:
            raise InputError(f"{source}: {text[0]} does not hold numbers.")
        yield batch.Batch(source, rows, used_rows(source, rows))
