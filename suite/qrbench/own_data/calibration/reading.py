"""A run's files, or its table, as the departures that the search takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import DivergedError, InputError
from qrbench.estimation.twins.statistics import Departures
from qrbench.files.departures import read_departures
from qrbench.files.departures.sources import Source
from qrbench.files.observations import ReadOptions
from qrbench.own_data.calibration.experiment import Experiment
from qrbench.own_data.departures.sample import on_sphere
from qrbench.own_data.departures.selection import Labels, Selection, name_of

_COLUMNS = ("when", "type", "channel", "instrument", "location", "x", "lat", "lon", "layer", "omb")


def as_table(answer: Any) -> pd.DataFrame:
    """What a Python function gave."""
    if not isinstance(answer, pd.DataFrame | Mapping):
        raise InputError(f"it must return a DataFrame or a dict of columns, not {type(answer).__name__}.")
    try:
        return answer if isinstance(answer, pd.DataFrame) else pd.DataFrame(answer)
    except (TypeError, ValueError) as error:
        raise InputError(f"the columns that it returned make no table ({error}).") from None


def read_run(sources: Sequence[Source], experiment: Experiment) -> tuple[Departures, list[str]]:
    """The rows that were assimilated, and the readers' notes. A `DivergedError` if they end in NaN."""
    selection, parts, ring = Selection([], None, None, experiment.cycle, [], ["omb"]), [], False
    cycles = [np.empty(0)]
    for file, batch in read_departures(sources, options=ReadOptions.of(missing=["inf"])):
        if len(batch.rows):
            rows = selection(batch, file)
            if batch.vague_types and "channel" in rows:
                rows["instrument"] = rows["source"]
            parts.append(rows[[name for name in _COLUMNS if name in rows]])
            cycles.append(pd.unique(batch.rows["when"].to_numpy()[batch.unused == ""]))
            ring |= batch.ring
    if not selection.assimilated:
        raise InputError("its departures have no assimilated row.")
    if selection.kind == "no times" and len(sources) == 1:
        raise InputError("its departures need a column 'time'.")
    rows, times = pd.concat(parts, ignore_index=True), np.unique(np.concatenate(cycles))
    lost = times[times > rows["when"].max()] if len(rows) else times
    if len(lost) > max(3, len(times) / 50) or rows.empty:
        raise DivergedError(f"omb is not a finite number in its last {len(lost)} cycles")
    return _departures(rows, experiment.period or float(ring)), [*selection.notes, *selection.warnings]


def _departures(rows: pd.DataFrame, period: float) -> Departures:
    has = {name for name in rows if rows[name].notna().any()}
    columns = ["lat", "lon"] if has >= {"lat", "lon"} else ["x"] if "x" in has else []
    rows = rows.dropna(subset=columns)
    labels = Labels()
    index = labels.codes(rows, ["instrument", "type", "channel"])
    types = np.array([name_of(key) for key in labels])[index]
    if columns == ["x"]:
        place, space = rows[columns].to_numpy(), "flat"
    elif columns:
        place, space, period = on_sphere(*rows[columns].to_numpy().T), "sphere", 0.0
    else:  # stations by their names, or by their order in each cycle
        order = rows.groupby([rows["when"], index]).cumcount()
        stations = pd.factorize(rows["location"])[0] if "location" in has else order.to_numpy()
        place, space, period = stations[:, None], "labels", 0.0
    layer = pd.factorize(rows["layer"])[0] if "layer" in has else None
    return Departures(rows["when"].to_numpy(), types, place, rows["omb"].to_numpy(), period, layer, space)
