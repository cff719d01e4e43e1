"""GSI's NetCDF diagnostics. A `ges` file has omb, and its `anl` twin has oma under the same name."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import Coded, InputError
from qrbench.files.departures import batch
from qrbench.files.departures.netcdf import slices
from qrbench.files.netcdf import decoded

LEAST_WEIGHT, LEAST_RADIANCE_WEIGHT = 1e-9, 3.2e-5  # inverse standard deviations
_DEPARTURE = "Obs_Minus_Forecast_adjusted"
_COMPONENTS = ("", "u_", "v_")
_FILL = 9e9  # -9.99e9 and 1e11 are not declared
_STAGE = re.compile(r"(?<![a-z])(ges|anl)(?![a-z])", re.IGNORECASE)
_SAME_IN_BOTH: tuple[str, ...] = ("Station_ID", "Observation_Class", "Observation_Type", "Channel_Index")
_SAME_IN_BOTH += ("Latitude", "Longitude", "Time", "Obs_Time")
_NO_TWIN = Coded(
    "no-anl-file", "A GSI file has no `anl` twin among the files given, so its rows have no oma."
)


def is_gsi(dataset: Any) -> bool:
    empty = "date_time" in vars(dataset) and not len(dataset.dimensions.get("nobs", [0]))
    return empty or any(prefix + _DEPARTURE in dataset.variables for prefix in _COMPONENTS)


def stage(path: Path) -> str | None:
    """Whether it is "ges" or "anl". Only the name tells, or else the name of its folder."""
    found = _STAGE.findall(path.name) or _STAGE.findall(path.absolute().parent.name)
    return found[-1].lower() if found else None


def twins(paths: Sequence[Path]) -> dict[Path, Path]:
    """For each `ges` file, the `anl` file whose path is otherwise the same."""

    def key(path: Path) -> str:
        return _STAGE.sub("*", str(path.absolute())).removesuffix(".gz")

    analyses = {key(path): path for path in paths if stage(path) == "anl"}
    return {path: analyses[key(path)] for path in paths if stage(path) == "ges" and key(path) in analyses}


def read_gsi(source: str, guess: Any, analysis: Any, wanted: Sequence[str]) -> Iterator[batch.Batch]:
    """`analysis` is the twin's dataset, or None."""
    components = [prefix for prefix in _COMPONENTS if prefix + _DEPARTURE in guess.variables]
    if not components or not (count := len(guess[components[0] + _DEPARTURE])):
        yield batch.empty(source)
        return
    if analysis is not None:
        twin = analysis.variables.get(components[0] + _DEPARTURE, ())
        if len(twin) != count or vars(analysis).get("date_time") != vars(guess).get("date_time"):
            raise _unpaired(source, "they differ in their date or their number of rows")
    if not re.fullmatch(r"\d{10}", date := str(vars(guess).get("date_time"))):
        raise InputError(f"{source}: this GSI file has no date_time such as 2020010100.", code="damaged")
    cycle = pd.to_datetime(date, format="%Y%m%d%H").to_datetime64().astype("M8[ms]")
    channels = len(guess["sensor_chan"]) if "Channel_Index" in guess.variables else 1
    for part in slices((-(-count // channels), channels), len(components)):  # whole soundings
        rows = slice(part.start * channels, min(part.stop * channels, count))
        files = [_Rows(source, each, rows) for each in (guess, analysis) if each is not None]
        files[0].check_twin(files[-1])
        table = files[0].labels(cycle, wanted)
        unused = batch.first_reason([verdict for each in files for verdict in each.verdicts()], len(table))
        pieces = []
        for prefix in components:
            departures = {name: each[prefix + _DEPARTURE] for name, each in zip(("omb", "oma"), files)}
            piece = table.assign(type=files[0].types(prefix), **departures)
            pieces.append(batch.Batch(source, piece, unused, notes=[_NO_TWIN] * (analysis is None)))
        yield batch.joined(pieces, cycle)


def _unpaired(source: str, cause: str) -> InputError:
    return InputError(
        f"{source}: its rows are not those of its `anl` twin: {cause}. Give the two files of one analysis.",
        code="unpaired-files",
    )


class _Rows:
    """A slice of one file."""

    def __init__(self, source: str, dataset: Any, part: slice) -> None:
        self.source, self.dataset, self.part = source, dataset, part

    def __contains__(self, name: str) -> bool:
        return name in self.dataset.variables

    def __getitem__(self, name: str) -> np.ndarray:
        values = decoded(self.dataset[name], self.part)
        return values if values.dtype == object else np.where(np.abs(values) < _FILL, values, np.nan)

    def _by_channel(self, name: str) -> np.ndarray:
        values, index = decoded(self.dataset[name]), self["Channel_Index"]
        if not ((index >= 1) & (index <= len(values))).all():
            raise InputError(f"{self.source}: Channel_Index must be from 1 to {len(values)}.", code="damaged")
        return values[index.astype(int) - 1]

    def check_twin(self, other: "_Rows") -> None:
        for name in _SAME_IN_BOTH:
            if other is not self and name in self and name in other:
                ours, theirs = self[name], other[name]
                text = ours.dtype == object
                if not (same := ours == theirs if text else np.isclose(ours, theirs, 0, 1e-3, True)).all():
                    raise _unpaired(
                        self.source, f"{name} differs in row {self.part.start + same.argmin() + 1:,}"
                    )

    def labels(self, cycle: np.datetime64, wanted: Sequence[str]) -> pd.DataFrame:
        names = {"lat": "Latitude", "lon": "Longitude", "location": "Station_ID"}
        rows = pd.DataFrame(index=range(self.part.stop - self.part.start))
        rows = rows.assign(**{ours: self[name] for ours, name in names.items() if name in self})
        with np.errstate(divide="ignore", invalid="ignore"):
            for name in {"Time", "Obs_Time"} & set(self.dataset.variables):
                rows["time"] = cycle + np.round(self[name] * 3600).astype("m8[s]")
            for name in ("Inverse_Observation_Error", "Errinv_Final"):
                if name in self:
                    rows["error"] = 1 / self[name]
        if "Channel_Index" in self:
            rows["channel"] = self._by_channel("sensor_chan")
            if "location" not in wanted:  # a sounding's number: a satellite has no stations
                rows["location"] = np.cumsum(np.diff(self["Channel_Index"], prepend=np.inf) <= 0)
        elif pressures := [name for name in ("Pressure", "Reference_Pressure") if name in self]:
            rows["level"] = 100 * self[pressures[0]]
            rows["layer"] = batch.layers(rows["level"].to_numpy(), batch.PRESSURE_LAYER)
        for name in batch.extra(wanted):
            own = batch.find_column(self.source, name, self.dataset.variables)
            by_channel = self.dataset[own].dimensions == ("nchans",)
            rows[name] = self._by_channel(own) if by_channel else self[own]
        return rows

    def types(self, component: str) -> pd.Categorical:
        if "Observation_Type" not in self or "Channel_Index" in self:
            name = str(vars(self.dataset).get("Satellite_Sensor", "all")).strip()
            return pd.Categorical([name]).repeat(self.part.stop - self.part.start)
        classes = (
            self["Observation_Class"] if "Observation_Class" in self and not component else component[:1]
        )
        pairs = pd.DataFrame({"class": classes, "type": np.nan_to_num(self["Observation_Type"])})
        index, distinct = pd.MultiIndex.from_frame(pairs).factorize()
        return pd.Categorical([f"{name} {number:g}".strip() for name, number in distinct]).take(index)

    def verdicts(self) -> Iterator[pd.Categorical]:
        if "Channel_Index" in self and "use_flag" in self:
            yield batch.flagged("use_flag", np.minimum(self._by_channel("use_flag"), 1), 1)
        for name, good in (("Analysis_Use_Flag", 1), ("QC_Flag", 0)):
            if name in self:
                yield batch.flagged(name, self[name], good)
        if "Errinv_Final" in self:
            yield batch.unless(self["Errinv_Final"] > LEAST_WEIGHT, "no weight")
        elif "Inverse_Observation_Error" in self:
            yield batch.unless(self["Inverse_Observation_Error"] >= LEAST_RADIANCE_WEIGHT, "no weight")
