"""JEDI's IODA files: a group for each role, such as ombg, with a variable for each quantity observed."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import Coded, InputError
from qrbench.files.departures import batch, gsi
from qrbench.files.departures.netcdf import column, slices, values_of

_TIME = ("dateTime", "datetime")
_STATION = ("stationIdentification", "station_id")
_LEVELS: dict[tuple[str, ...], Callable[[np.ndarray], np.ndarray]] = {
    ("pressure", "air_pressure"): lambda levels: batch.layers(levels, batch.PRESSURE_LAYER),
    ("depth", "depthBelowWaterSurface", "depthBelowSoilSurface"): batch.depth_layers,
    ("height", "geopotentialHeight", "altitude", "impactHeightRO"): lambda levels: batch.layers(
        levels, batch.HEIGHT_LAYER
    ),
}
# As UFO's QCflags.h has numbered them since it knows passive observations.
_REASONS: dict[float, str] = {
    1: "passive",
    10: "missing",
    11: "rejected by the provider",
    12: "out of bounds",
    13: "outside the domain of use",
    14: "blacklisted",
    15: "operator failed",
    16: "thinned",
    19: "failed the outlier test against the background",
    22: "failed the buddy check",
}
# These rows have large departures because they are wrong, not because they are the errors' tails.
GROSS_ERRORS = frozenset(f"EffectiveQC {flag}, {_REASONS[flag]}" for flag in (10, 11, 12, 14, 15))
_NO_WEIGHT = 1e7  # GSI's converter writes an error of 1e8, or none, where GSI's inverse error is 0
_RANK = re.compile(r"_\d{4}(_\d+)?(?=(\.[^.]*)?$)")
_LONGEST_SHARED_WINDOW = np.timedelta64(12, "h")

_UNCHECKED = Coded(
    "no-quality-control", "An IODA file has no EffectiveQC, so all its rows count as assimilated."
)
_NO_ANALYSIS = Coded(
    "no-final-evaluation",
    "An IODA file has outer loops but no oman. Its last hofx comes before the last minimisation, so it is "
    "not taken for the analysis. Have JEDI evaluate the final state.",
)
_LAST_HOFX = Coded(
    "last-hofx",
    "An IODA file has neither ombg nor oman, so its last hofx is taken for the analysis. If the run had no "
    "final evaluation, it is not, and Desroziers' estimate is too high.",
)
_PERTURBED = Coded(
    "perturbed-observations",
    "An IODA file is from a run with perturbed observations (EffectiveObsValue). The perturbations were "
    "taken out of the departures. If its background is perturbed too, R is too high: use the control member.",
)

Window = tuple[np.datetime64, np.datetime64]


def is_ioda(dataset: Any) -> bool:
    return bool({"ombg", "ObsValue", "DerivedObsValue"} & set(dataset.groups)) or _is_empty(dataset)


def _is_empty(dataset: Any) -> bool:
    return any(name in ("Location", "nlocs") and not len(size) for name, size in dataset.dimensions.items())


def _metadata(dataset: Any) -> dict[str, Any]:
    """What a filter derived overshadows what was read, here as for the observations."""
    groups = [dataset.groups[name] for name in ("MetaData", "DerivedMetaData") if name in dataset.groups]
    return {name: variable for group in groups for name, variable in group.variables.items()}


def _first(found: Mapping[str, Any], names: Sequence[str]) -> Any:
    return next((found[name] for name in names if name in found), None)


def _numbered(groups: Mapping[str, Any], stem: str) -> list[str]:
    """The groups such as hofx0 and hofx1, in the order of the outer loops."""
    return sorted((name for name in groups if re.fullmatch(rf"{stem}\d*", name)), key=lambda n: (len(n), n))


def window(dataset: Any) -> Window | None:
    """The first and last date, if they are close enough to be the window of one analysis."""
    if (time := _first(_metadata(dataset), _TIME)) is None or not time.size:
        return None
    parts = (pd.Series(values_of(time, part)[0]) for part in slices(time.shape))
    ends = pd.concat(times.agg(["min", "max"]) for times in parts).dropna().to_numpy()
    return None if batch.single_cycle(ends) is None else (ends.min(), ends.max())


def shared_cycles(windows: Mapping[Path, Window]) -> dict[Path, np.datetime64]:
    """One cycle for the files of an analysis: those of its MPI ranks, and those of its other instruments."""
    ranks, windows = defaultdict(list), dict(windows)
    for path in windows:
        ranks[path.with_name(_RANK.sub("", path.name))].append(path)
    for paths in ranks.values():
        start, end = min(windows[path][0] for path in paths), max(windows[path][1] for path in paths)
        # Files that are numbered by cycle, or by the time of day, look like this too.
        numbers = {int(rank[0][1:5]) for path in paths if (rank := _RANK.search(path.name))}
        if end - start <= _LONGEST_SHARED_WINDOW and (
            len(numbers) < 2 or np.diff(sorted(numbers)).min() == 1
        ):
            windows |= dict.fromkeys(paths, (start, end))
    cycles, known = {}, np.empty((0, 2), "M8[ms]")
    for path, (start, end) in sorted(windows.items(), key=lambda item: item[1][0] - item[1][1]):
        inside = np.minimum(known[:, 1], end) - np.maximum(known[:, 0], start)
        if not (matches := np.flatnonzero(inside >= 0.8 * (end - start))).size:
            known, matches = np.vstack([known, np.array([start, end], known.dtype)]), np.array([-1])
        first, last = known[matches[0]]
        cycles[path] = first + (last - first) // 2
    return cycles


def read_ioda(
    source: str, dataset: Any, wanted: Sequence[str], cycle: np.datetime64 | None
) -> Iterator[batch.Batch]:
    groups = dataset.groups
    if _is_empty(dataset):
        yield batch.empty(source)
        return
    names = ("ombg", *_numbered(groups, "hofx"), "GsiHofXBcGes", "GsiHofXBc")
    if (background := _first(groups, names)) is None or not background.variables:
        raise InputError(
            f"{source}: this IODA file has no ombg or hofx, so no departures. Give JEDI's output.",
            code="no-departures",
        )
    if cycle is None and (ends := window(dataset)):
        cycle = batch.single_cycle(np.array(ends))
    variables = list(background.variables.values())
    for part in slices(max((variable.shape for variable in variables), key=len), len(variables)):
        pieces = [_Quantity(source, dataset, main, part).rows(wanted) for main in variables]
        yield batch.joined(pieces, cycle, vague_types=True)


class _Quantity:
    """A slice of one observed quantity, such as airTemperature, through all the groups."""

    def __init__(self, source: str, dataset: Any, main: Any, part: slice) -> None:
        self.source, self.dataset, self.main, self.part = source, dataset, main, part
        self.groups = {name: g[main.name] for name, g in dataset.groups.items() if main.name in g.variables}
        self.metadata = _metadata(dataset)
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def read(self, variable: Any) -> np.ndarray:
        return column(self.source, variable, self.main, self.part)

    def rows(self, wanted: Sequence[str]) -> batch.Batch:
        rows = pd.DataFrame(self._departures())
        errors = (*_numbered(self.groups, "EffectiveError"), "GsiFinalObsErrorGes", "GsiFinalObsError")
        known = {"error": _first(self.groups, (*errors, "DerivedObsError", "ObsError"))}
        for ours, names in {"time": _TIME, "lat": ("latitude",), "lon": ("longitude",)}.items():
            known[ours] = _first(self.metadata, names)
        rows = rows.assign(**{name: self.read(each) for name, each in known.items() if each is not None})
        self._add_levels(rows)
        self._add_labels(rows, by_station="location" in wanted)
        own = self.groups | {f"MetaData/{name}": variable for name, variable in self.metadata.items()}
        for name in batch.extra(wanted):
            rows[name] = self.read(own[batch.find_column(self.source, name, own)])
        return batch.Batch(self.source, rows, self._unused(), notes=self.notes, warnings=self.warnings)

    def _departures(self) -> dict[str, np.ndarray]:
        groups, loops = self.groups, _numbered(self.groups, "hofx")
        found = {ours: self.read(groups[n]) for ours, n in (("omb", "ombg"), ("oma", "oman")) if n in groups}
        if (variable := _first(groups, ("DerivedObsValue", "ObsValue"))) is None:
            if "omb" not in found or "EffectiveObsValue" in groups:
                raise InputError(
                    f"{self.source}: there is no ObsValue of {self.main.name}.", code="no-departures"
                )
            return found
        observed = self.read(variable)
        if "EffectiveObsValue" in groups:
            perturbation = self.read(groups["EffectiveObsValue"]) - observed
            found = {name: values - perturbation for name, values in found.items()}
            self.warnings += [_PERTURBED] * bool(np.nan_to_num(perturbation).any())
        if "omb" not in found:
            found["omb"] = observed - self.read(self.main)
        if "oma" not in found and len(loops) > 1:
            # JEDI writes oman when it evaluates the final state, and ombg or innovN in the loops before.
            if "ombg" in groups or _numbered(groups, "innov"):
                self.notes.append(_NO_ANALYSIS)
            else:
                found["oma"] = observed - self.read(groups[loops[-1]])
                self.warnings.append(_LAST_HOFX)
        elif "oma" not in found and "GsiHofXBcAnl" in groups and not loops:
            found["oma"] = observed - self.read(groups["GsiHofXBcAnl"])
        return found

    def _add_levels(self, rows: pd.DataFrame) -> None:
        """For each row the first vertical coordinate that it has."""
        for names, layers in _LEVELS.items():
            for variable in (self.metadata[name] for name in names if name in self.metadata):
                if set(variable.dimensions) <= set(self.main.dimensions):
                    levels = self.read(variable)
                    for name, values in (("level", levels), ("layer", layers(levels))):
                        rows[name] = (
                            np.where(rows[name].isna(), values, rows[name]) if name in rows else values
                        )

    def _add_labels(self, rows: pd.DataFrame, by_station: bool) -> None:
        if not by_station:  # the row's number, which tells the channels of one sounding
            locations = np.arange(self.part.start, self.part.stop)
            rows["location"] = np.repeat(locations, len(rows) // len(locations))
        elif (station := _first(self.metadata, _STATION)) is not None:
            rows["location"] = self.read(station)
        elif "lat" in rows and "lon" in rows:
            rows["location"] = [f"{lat:.4f} {lon:.4f}" for lat, lon in zip(rows["lat"], rows["lon"])]
        instrument = []
        if self.main.ndim == 2:
            if (name := self.main.dimensions[1]) not in self.dataset.variables:
                raise InputError(f"{self.source}: there is no variable {name} with the channels' numbers.")
            rows["channel"] = self.read(self.dataset[name])
            instrument = [
                str(vars(self.dataset)[n]) for n in ("platform", "sensor") if n in vars(self.dataset)
            ]
        rows["type"] = batch.named(np.zeros(len(rows)), lambda _: " ".join([*instrument, self.main.name]))

    def _unused(self) -> pd.Categorical:
        """JEDI's own verdict if it ran; else GSI's, on the guess and on the analysis."""
        verdicts = [
            batch.named(self.read(self.groups[n]), _reason) for n in _numbered(self.groups, "EffectiveQC")
        ]
        largest = 1 / gsi.LEAST_RADIANCE_WEIGHT if self.main.ndim == 2 else _NO_WEIGHT
        for suffix in () if verdicts else ("", "Ges", "Anl"):
            for stem, good in (("GsiUseFlag", 1), ("GsiEffectiveQC", 0)):
                if (name := stem + suffix) in self.groups:
                    verdicts.append(batch.flagged(name, self.read(self.groups[name]), good))
            if (name := f"GsiFinalObsError{suffix}") in self.groups:
                verdicts.append(batch.unless(self.read(self.groups[name]) <= largest, "no weight"))
            if (name := f"GsiQCWeight{suffix}") in self.groups:
                verdicts.append(batch.unless(self.read(self.groups[name]) != 0, "no weight"))
        if not verdicts:
            self.notes.append(_UNCHECKED)
        return batch.first_reason(
            verdicts, (self.part.stop - self.part.start) * int(np.prod(self.main.shape[1:]))
        )


def _reason(flag: float) -> str:
    return "" if flag == 0 else f"EffectiveQC {flag:g}" + (f", {_REASONS[flag]}" if flag in _REASONS else "")
