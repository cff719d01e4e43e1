"""Writers of small departure files, and twins whose R is known."""

import struct
from contextlib import contextmanager

import netCDF4
import numpy as np
import pandas as pd
import pytest

from qrbench import InputError
from qrbench.files.departures import find_sources, read_departures

TYPES = {66: "WIND", 4: "GPS", 9: "NEVER_USED"}
COPIES = ["observation", "prior ensemble member     1", "posterior ensemble mean", "prior ensemble mean"]
COPIES += ["prior ensemble spread"]
FLAGS = ["Data QC", "DART quality control"]
# Copies, flags, place, kind, seconds, days, variance.
RECORDS = [
    ([3.0, 9.0, 2.5, 1.0, 0.5], [1, 0], (np.pi, 0.5, 51000.0, 2), 66, 75603, 153005, 4.0),
    ([1.0, 9.0, 1.5, 2.0, 0.25], [1, 0], (1.0, -0.5, 2600.0, 3), 4, 75601, 153005, 0.25),
    ([2.0, 9.0, -888888.0, 3.0, 0.5], [1, 2], (2.0, 0.0, 51000.0, 2), 66, 75604, 153005, 4.0),
    ([50.0, 9.0, 2.0, 1.0, 0.5], [0, 7], (3.0, 0.0, 51000.0, 2), 66, 75602, 153005, 4.0),
    ([5.0, *[-888888.0] * 4], [0, 4], (4.0, 0.0, 2600.0, 3), 4, 75605, 153005, 1.0),
]


@contextmanager
def refused(code=None):
    """With this code; without one where the reader of observations raises the error."""
    with pytest.raises(InputError) as raised:
        yield
    assert code in (None, raised.value.code), raised.value


def read(data, wanted=()):
    batches = [found for _, found in read_departures(find_sources(data), wanted)]
    return pd.concat([found.rows.assign(unused=list(found.unused)) for found in batches], ignore_index=True)


def _links(records):
    order = sorted(range(len(records)), key=lambda i: records[i][5] * 86400 + records[i][4])
    keys = [-1, *(i + 1 for i in order), -1]
    return keys[1], keys[-2], {i: (keys[at], keys[at + 2], -1) for at, i in enumerate(order)}


def dart_text(records=RECORDS, flags=FLAGS, copies=COPIES, table="obs_type_definitions"):
    first, last, links = _links(records)
    lines = [" obs_sequence", table, f" {len(TYPES)}", *(f" {n} {name:31}" for n, name in TYPES.items())]
    lines += [f" num_copies: {len(copies)} num_qc: {len(flags)}"]
    lines += [f" num_obs: {len(records)} max_num_obs: {len(records)}", *(f"{n:64}" for n in copies + flags)]
    lines += [f" first: {first} last: {last}"]
    for i, (values, marks, place, kind, seconds, days, variance) in enumerate(records):
        lines += [f" OBS {i + 1}", *(f" {float(v)!r}" for v in [*values, *marks[: len(flags)]])]
        lines += [" ".join(map(str, links[i])), "obdef", "loc3d" if len(place) == 4 else "loc1d"]
        lines += [" ".join(map(repr, place)), "kind", f" {kind}"]
        lines += ["gpsroref 1", "0.0 0.0 0.0 0.0 0.0 0.0 GPSREF", "external_FO 2 1", "1.0 2.0"] * (kind == 4)
        lines += [f"{seconds} {days}", f" {variance!r}"]
    return ("\n".join(lines) + "\n").encode()


def dart_binary(records=RECORDS, order="<", real="d"):
    first, last, links = _links(records)
    parts = [("12s", b"obs_sequence"), ("20s", b"obs_type_definitions"), ("i", len(TYPES))]
    parts += [("i31s", n, f"{name:31}".encode()) for n, name in TYPES.items()]
    parts += [("4i", len(COPIES), len(FLAGS), len(records), len(records))]
    parts += [*(("64s", f"{name:64}".encode()) for name in COPIES + FLAGS), ("2i", first, last)]
    for i, (values, marks, place, kind, seconds, days, variance) in enumerate(records):
        parts += [*((real, value) for value in values + marks), ("3i", *links[i])]
        parts += [(f"3{real}i" if len(place) == 4 else real, *place), ("i", kind)]
        # The last two have the lengths of a time and a variance.
        parts += [("i", 1), (f"6{real}6s", *[0.0] * 6, b"GPSREF"), ("2i", 1, -123), (real, 1.0)] * (kind == 4)
        parts += [("2i", seconds, days), (real, variance)]
    bodies = [struct.pack(order + form, *values) for form, *values in parts]
    return b"".join((mark := struct.pack(order + "i", len(body))) + body + mark for body in bodies)


def write_ioda(path, groups, channels=None, start=0, variable="brightnessTemperature"):
    """`groups` maps a group's name, or Group/variable, to values by location, or by location and channel."""
    count = len(next(iter(groups.values())))
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", count)
        if channels is not None:
            file.createDimension("Channel", len(channels))
            file.createVariable("Channel", "i4", "Channel")[:] = channels
        time = file.createVariable("MetaData/dateTime", "i8", "Location")
        time.units, time[:] = "seconds since 2020-01-01T00:00:00Z", start + np.arange(count)
        for name, values in groups.items():
            values, name = np.asarray(values), name if "/" in name else f"{name}/{variable}"
            kind = {"f": "f4", "i": "i4", "U": str}[values.dtype.kind]
            made = file.createVariable(name, kind, ("Location", "Channel")[: values.ndim])
            made[:] = values.astype(object) if kind is str else np.ma.masked_invalid(values)
    return path


def channel_twin(seed, cycles=200, places=3):
    """Independent linear systems seen in four channels by the optimal Kalman filter, and their R."""
    rng = np.random.default_rng(seed)
    F, Q = np.array([[0.8, 0.3], [-0.2, 0.9]]), np.array([[0.5, 0.1], [0.1, 0.3]])
    H = np.array([[1.0, 0.0], [0.7, 0.5], [0.2, 1.0], [-0.4, 0.8]])
    sd = np.array([1.0, 0.5, 2.0, 0.8])
    R = np.outer(sd, sd) * 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
    P, error, omb, oma = Q, np.zeros((places, 2)), [], []
    etas = rng.multivariate_normal(np.zeros(2), Q, (30 + cycles, places))
    for eta, eps in zip(etas, rng.multivariate_normal(np.zeros(4), R, (30 + cycles, places))):
        P, error = F @ P @ F.T + Q, error @ F.T + eta
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        omb.append(error @ H.T + eps)
        P, error = P - K @ H @ P, error - omb[-1] @ K.T
        oma.append(error @ H.T + eps)
    index = pd.MultiIndex.from_product(
        [range(cycles), range(places), [3, 5, 10, 16]], names=["time", "location", "channel"]
    )
    rows = pd.DataFrame({"omb": np.ravel(omb[30:]), "oma": np.ravel(oma[30:])}, index).reset_index()
    return rows.assign(error=np.tile(sd, cycles * places)), R


def network_twin(seed, cycles=100, stations=30, R=0.6, HBH=1.5, R_length=0.0):
    """Stations on a line, a background error with SOAR correlation of length 2, and the optimal analysis."""
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, stations, stations))
    s = np.abs(np.subtract.outer(x, x))
    R = R * (np.exp(-s / R_length) if R_length else np.eye(stations))
    S = R + HBH * (1 + s / 2) * np.exp(-s / 2)
    omb = rng.normal(size=(cycles, stations)) @ np.linalg.cholesky(S).T
    columns = {"time": np.repeat(np.arange(cycles), stations), "x": np.tile(x, cycles), "omb": omb.ravel()}
    return pd.DataFrame(columns | {"oma": (omb @ np.linalg.solve(S, R)).ravel()})
