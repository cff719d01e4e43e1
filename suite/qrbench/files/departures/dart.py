"""DART's obs_seq.final."""

import mmap
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.files.departures import batch
from qrbench.files.departures.dart_records import TAIL, BinarySequence, Header, TextSequence

_MISSING = -888888.0
_FLAG = "dart quality control"
_COPIES = ("truth", "prior ensemble mean", "posterior ensemble mean", "prior ensemble spread")
_REASONS: dict[float, str] = {
    1: "evaluated only",
    3: "evaluated only, posterior operator failed",
    4: "prior operator failed",
    5: "type not selected",
    6: "incoming flag above the threshold",
    7: "failed the outlier test",
    8: "vertical conversion failed",
}
_ASSIMILATED = (0, 2)
_PRESSURE, _HEIGHT = 2, 3
# Real data count days from 1601 and toy models from zero.
_EPOCH, _FIRST_REAL_DAY, _LAST_DAY = np.datetime64("1601-01-01", "s"), 36_500, 3_000_000


def read_dart(source: str, path: Path, wanted: Sequence[str], binary: bool) -> Iterator[batch.Batch]:
    sequence = None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        try:
            sequence = BinarySequence(data) if binary else TextSequence(file)
            chosen = _choose(source, sequence.header, wanted)
            numbers = array("d")
            for record in sequence.records(list(chosen.values())):
                numbers.extend(record)
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            where = f"at observation {sequence.read + 1:,}" if sequence else "in its header"
            raise InputError(
                f"{source}: the DART file is cut or damaged {where}: {error!s:.100}.", code="damaged"
            ) from None
    values = np.frombuffer(numbers).reshape(-1, len(chosen) + len(TAIL))
    values[values == _MISSING] = np.nan
    with np.errstate(all="ignore"):
        found = _batch(source, sequence.header, dict(zip([*chosen, *TAIL], values.T)), wanted)
    yield found


def _choose(source: str, header: Header, wanted: Sequence[str]) -> dict[str, int]:
    """Where the values that are needed stand in a record."""
    names = [name.lower() for name in header.names]
    observed = [index for index, name in enumerate(names[: header.copies]) if "observation" in name]
    if not observed or "prior ensemble mean" not in names:
        raise InputError(
            f"{source}: this DART file has no observation or no 'prior ensemble mean', so no departures. "
            "Give the obs_seq.final that filter writes.",
            code="no-departures",
        )
    chosen = {"observation": observed[0]} | {n: names.index(n) for n in (*_COPIES, _FLAG) if n in names}
    for name in batch.extra(wanted):
        chosen[f"own {name}"] = header.names.index(batch.find_column(source, name, header.names))
    return chosen


def _reason(flag: float) -> str:
    return "" if flag in _ASSIMILATED else f"QC {flag:g}, {_REASONS.get(flag, 'unknown')}"


def _batch(source: str, header: Header, v: dict[str, np.ndarray], wanted: Sequence[str]) -> batch.Batch:
    kinds, observed = v["kind"], v["observation"]
    if unlisted := set(np.unique(kinds[~(kinds < 0)])) - set(header.types):
        raise InputError(
            f"{source}: the DART file is damaged: type {min(unlisted):g} is not in its table.", code="damaged"
        )
    if not ((v["days"] >= 0) & (v["days"] < _LAST_DAY) & (np.abs(v["seconds"]) <= 86400)).all():
        raise InputError(f"{source}: the DART file is damaged: it has an impossible time.", code="damaged")
    rows = {"type": batch.named(kinds, lambda kind: header.types.get(int(kind), f"{kind:.0f}"))}
    rows |= {name: observed - v[copy] for name, copy in zip(("omt", "omb", "oma"), _COPIES) if copy in v}
    rows |= {"error": np.sqrt(v["variance"]), "spread": v.get("prior ensemble spread", np.nan)}
    seconds = 86400 * v["days"] + v["seconds"]
    if (v["days"] >= _FIRST_REAL_DAY).all():
        rows["time"] = _EPOCH + seconds.astype("m8[s]")
        if (cycle := batch.single_cycle(rows["time"])) is not None:
            rows["cycle"] = cycle
    else:
        rows["time"] = seconds / 3600
    ring = bool(np.isnan(v["latitude"]).all())
    if ring:
        rows["x"] = v["place"]
    else:
        code = v["vertical_code"]
        level = np.where(code > 0, v["vertical"], np.nan)
        thickness = np.select(
            [code == _PRESSURE, code == _HEIGHT], [batch.PRESSURE_LAYER, batch.HEIGHT_LAYER], 1
        )
        rows |= {"lon": np.degrees(v["place"]), "lat": np.degrees(v["latitude"])}
        rows |= {"level": level, "layer": batch.layers(level, thickness)}
    rows |= {name: v[f"own {name}"] for name in batch.extra(wanted)}
    if _FLAG in v:
        return batch.Batch(source, pd.DataFrame(rows), batch.named(v[_FLAG], _reason), ring)
    note = "A DART file has no 'DART quality control', so all its rows count as assimilated."
    return batch.Batch(source, pd.DataFrame(rows), batch.all_used(len(kinds)), ring, [note])
