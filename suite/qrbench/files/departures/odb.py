"""ECMWF's ODB-2 feedback files."""

import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.files.departures import batch

_MEASURES = {"omb": "fg_depar", "oma": "an_depar", "error": "obs_error", "spread": "fg_error"}
_PLACES = {"lat": "lat", "lon": "lon", "location": "seqno"}
_PLATFORM = ("obstype", "codetype", "sensor", "satellite_identifier")  # a reportype stands for all of these
_STATUSES = ("datum_status", "report_status")
_NEEDED = {
    *(*_MEASURES.values(), *_PLACES.values(), *_PLATFORM, *_STATUSES, "reportype", "varno", "latlon_rad"),
    *("date", "time", "andate", "antime", "vertco_type", "vertco_reference_1"),
}
_INACTIVE = {8: "blacklisted", 4: "rejected", 2: "passive"}
_PRESSURE, _CHANNEL, _RADIANCE = 1, 3, 119


class OdbReader:
    """Reads any number of files through one decoding process, which starts with the first."""

    _process: subprocess.Popen | None = None

    def close(self) -> None:
        if self._process:
            with suppress(BrokenPipeError), self._process:
                self._process.kill()

    def read(self, source: str, path: Path, wanted: Sequence[str]) -> Iterator[batch.Batch]:
        if not find_spec("codc"):
            raise InputError(f"{source}: reading ODB-2 needs: pip install 'qrbench[odb]'")
        script = [sys.executable, "-P", str(Path(__file__).with_name("odb_decoder.py"))]
        self._process = process = self._process or subprocess.Popen(
            script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        assert process.stdin and process.stdout
        short_names = _NEEDED | {name.split("@")[0].lower() for name in wanted}
        short_names |= {"statid"} if "location" in wanted else set()
        try:
            pickle.dump((str(path.resolve()), short_names, batch.BATCH_ROWS), process.stdin)
            process.stdin.flush()
            while isinstance(answer := pickle.load(process.stdout), tuple):
                yield _batch(source, answer[0], answer[1], wanted)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            answer = "the decoder stopped"
        if answer is not None:
            cause = "it ends early" if "end of file" in answer else answer.split("failure: ")[-1][:100]
            raise InputError(f"{source}: the ODB file is cut or damaged ({cause}).", code="damaged")


def _batch(source: str, names: list[str], frame: pd.DataFrame, wanted: Sequence[str]) -> batch.Batch:
    v: dict[str, np.ndarray] = {}
    # Where tables share a name, as lat@hdr and lat@sat may, the header's or the body's is meant.
    for name in sorted(frame, key=lambda name: name.endswith(("@hdr", "@body"))):
        v[name.split("@")[0].lower()] = pd.to_numeric(frame[name], errors="coerce").to_numpy(float)
    if "fg_depar" not in v:
        raise InputError(
            f"{source}: this ODB file has no fg_depar, so no departures. Give the feedback file.",
            code="no-departures",
        )
    rows = pd.DataFrame({ours: v[theirs] for ours, theirs in (_MEASURES | _PLACES).items() if theirs in v})
    if "latlon_rad" in v:
        for name in {"lat", "lon"} & set(rows):
            rows[name] = np.where(v["latlon_rad"] == 1, np.degrees(v[name]), v[name])
    if parts := [
        name for name in (*(["reportype"] if "reportype" in v else _PLATFORM), "varno") if name in v
    ]:
        index, distinct = pd.MultiIndex.from_arrays([np.nan_to_num(v[n], nan=-1) for n in parts]).factorize()
        types = [" ".join(f"{name} {n:.0f}" for name, n in zip(parts, key) if n >= 0) for key in distinct]
        rows["type"] = pd.Categorical(types).take(index)
    if (vertical := v.get("vertco_reference_1")) is not None:
        is_channel = (v.get("vertco_type") == _CHANNEL) | (v.get("varno") == _RADIANCE)
        rows["channel"] = np.where(is_channel, vertical, np.nan)
        rows["level"] = level = np.where(is_channel, np.nan, vertical)
        is_pressure = v.get("vertco_type", _PRESSURE) == _PRESSURE
        rows["layer"] = batch.layers(level, np.where(is_pressure, batch.PRESSURE_LAYER, batch.HEIGHT_LAYER))
    for ours, day, clock in (("cycle", "andate", "antime"), ("time", "date", "time")):
        if day in v:
            rows[ours] = _times(v[day], v.get(clock, np.zeros(len(rows))))
    if "cycle" not in rows and "time" in rows and (cycle := batch.single_cycle(rows["time"].to_numpy())):
        rows["cycle"] = cycle
    if "location" in wanted:  # seqno only numbers the reports
        stations = [name for name in frame if name.split("@")[0].lower() == "statid"]
        rows["location"] = frame[stations[0]].astype(str).str.strip() if stations else None
    for name in batch.extra(wanted):
        column = frame[batch.find_column(source, name, names)]
        rows[name] = column if column.dtype.kind in "biuf" else column.str.strip()
    statuses = [np.nan_to_num(v[name]).astype(np.int64) for name in _STATUSES if name in v]
    if not statuses:
        note = "An ODB file has no datum_status, so all its rows count as assimilated."
        return batch.Batch(source, rows, batch.all_used(len(rows)), notes=[note])
    status = np.bitwise_and.reduce(statuses) & 1 | np.bitwise_or.reduce(statuses) & ~1
    return batch.Batch(source, rows, batch.named(status, _reason))


def _reason(status: float) -> str:
    """Bit 0 is active; a row that is also marked otherwise was not assimilated."""
    found = [word for bit, word in _INACTIVE.items() if int(status) & bit]
    return found[0] if found else "" if int(status) & 1 else "not active"


def _times(day: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """From the integers YYYYMMDD and HHMMSS."""
    index, distinct = pd.factorize(day, use_na_sentinel=False)
    days = pd.to_datetime([f"{d:.0f}" for d in distinct], format="%Y%m%d", errors="coerce").to_numpy("M8[s]")
    seconds = clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    return days[index] + seconds.astype("m8[s]")
