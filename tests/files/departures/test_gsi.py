import gzip

import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from departure_cases import read, refused
from qrbench import diagnose
from qrbench.errors import codes
from qrbench.files.departures import batch

DEPARTURE = "Obs_Minus_Forecast_adjusted"
REPORTS = {
    "Station_ID": ["A", "B", "C", "D", "E"],
    "Observation_Class": ["      t"] * 5,
    "Observation_Type": [120, 120, 181, 181, 120],
    "Latitude": [1.0, 2, 3, 4, 5],
    "Longitude": [350.0, 2, 3, 4, 5],
    "Pressure": [500, 851, -9.99e9, 1000, 1e11],
    "Time": [-1.5, 0, 0, 1, 3],
    "Analysis_Use_Flag": [1.0, 1, -1, 1, 1],
    "Errinv_Final": [0.5, 2, 1, 0, 1],
}
OMB = np.array([1.0, -2, 30, 40, 1e11])


def write(path, columns, by_channel=None, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"date_time": np.int32(2020010106)} | attributes)
        for name, size in {"nobs": None, "letters": 8, "nchans": 3}.items():
            file.createDimension(name, size)
        for dimension, variables in {"nobs": columns, "nchans": by_channel or {}}.items():
            for name, values in variables.items():
                if (values := np.asarray(values)).dtype.kind == "U":
                    letters = np.char.ljust(values, 8).astype("S8").view("S1").reshape(-1, 8)
                    file.createVariable(name, "S1", (dimension, "letters"))[:] = letters
                else:
                    file.createVariable(name, values.dtype.kind + "4", dimension)[:] = values
    return path


@pytest.fixture
def pair(tmp_path):
    def pair(guess, analysis, by_channel=None, **attributes):
        return [
            write(tmp_path / f"diag_conv_{stage}.2020010106.nc4", columns, by_channel, **attributes)
            for stage, columns in (("anl", guess | analysis), ("ges", guess))
        ]

    return pair


def test_a_conventional_pair(pair, monkeypatch):
    monkeypatch.setattr(batch, "BATCH_ROWS", 2)
    paths = pair(REPORTS | {DEPARTURE: OMB}, {DEPARTURE: OMB / 4})
    rows = read(paths)
    assert_allclose(rows[["omb", "oma"]].T, [[1, -2, 30, 40, np.nan], [0.25, -0.5, 7.5, 10, np.nan]])
    assert_allclose(
        rows[["level", "layer", "error"]][:3], [[5e4, 5e4, 2], [85100, 85e3, 0.5], [np.nan, np.nan, 1]]
    )
    assert list(rows["unused"]) == ["", "", "Analysis_Use_Flag -1", "no weight", ""]
    assert list(rows["type"][1:3]) == ["t 120", "t 181"] and list(rows["location"]) == list("ABCDE")
    assert rows["time"][0] == pd.Timestamp("2020-01-01 04:30") and set(rows["cycle"]) == {rows["time"][1]}
    (group,) = diagnose(paths).groups
    assert (group["count"], group["estimates"]["desroziers"]["R"]) == (2, 0.625)


def test_winds_have_two_components_and_a_row_must_be_used_in_both_files(pair):
    guess = REPORTS | {f"u_{DEPARTURE}": OMB, f"v_{DEPARTURE}": 3 * OMB}
    analysis = {f"u_{DEPARTURE}": OMB / 2, f"v_{DEPARTURE}": OMB, "Analysis_Use_Flag": [-1.0, 1, 1, 1, 1]}
    found = {
        group["name"]: group["estimates"]["desroziers"]["R"]
        for group in diagnose(pair(guess, analysis)).groups
    }
    assert found == {"u 120": 2, "v 120": 12}


def test_radiances_count_their_channels_from_one(pair, monkeypatch):
    monkeypatch.setattr(batch, "BATCH_ROWS", 7)
    omb = np.arange(1.0, 13)
    guess = {"Channel_Index": [1, 2, 3] * 4, "Obs_Time": np.zeros(12), DEPARTURE: omb}
    guess |= {"QC_Flag": 3.0 * (omb == 4), "Inverse_Observation_Error": np.where(omb == 12, 3e-5, 2)}
    channels = {"sensor_chan": [7, 8, 16], "use_flag": [1, -1, 4]}
    paths = pair(guess, {DEPARTURE: omb / 2}, channels, Satellite_Sensor="amsua_n19   ")
    result = diagnose(paths)
    assert [(group["name"], group["omb_mean"]) for group in result.groups] == [
        ("amsua_n19, 7", 6),
        ("amsua_n19, 16", 6),
    ]
    assert result.left_out["amsua_n19, 8"] == {"use_flag -1": 4}
    assert result.matrices[0]["R_raw"][0, 1] == (1 * 3 + 7 * 9) / 4
    with refused("damaged"):
        read(pair(guess | {"Channel_Index": [0, 1, 2] * 4}, {}, channels))


@pytest.mark.parametrize(
    "change",
    [
        {"Station_ID": list("ABDCE")},
        {"Observation_Type": [120] * 5},
        {"Longitude": [350.0, 2, 3, 4, 5.01]},
        {"Time": [0.0] * 5},
        {name: values[:4] for name, values in (REPORTS | {DEPARTURE: OMB}).items()},
    ],
)
def test_files_whose_rows_differ_are_refused(pair, change):
    with refused("unpaired-files"):
        read(pair(REPORTS | {DEPARTURE: OMB}, change))


def test_only_the_names_tell_the_guess_from_the_analysis(pair, tmp_path):
    analysis, guess = pair(REPORTS | {DEPARTURE: OMB}, {DEPARTURE: OMB / 4})
    assert "oma" not in read(guess) and "no-anl-file" in codes(diagnose(guess).notes)
    for path in (analysis, write(tmp_path / "diag.nc4", REPORTS | {DEPARTURE: OMB})):
        with refused("unpaired-files"):
            read(path)
    (packed := tmp_path / f"{analysis.name}.gz").write_bytes(gzip.compress(analysis.read_bytes()))
    assert read([guess, packed, write(tmp_path / "diag_q_ges.nc4", {})])["oma"][0] == 0.25
