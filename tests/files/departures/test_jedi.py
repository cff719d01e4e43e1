"""Files laid out as JEDI's source and its converters write them, each with a known R."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

from departure_cases import refused, write_ioda
from qrbench import diagnose
from qrbench.errors import codes

ROWS = 4000
# R = HBH = 1 and the optimal gain of a half.
_RNG = np.random.default_rng(0)
Y, OMB = 280 + _RNG.normal(size=ROWS), _RNG.normal(0, 2**0.5, ROWS)
HXB, HXA, R = Y - OMB, Y - OMB / 2, np.mean(OMB**2) / 2
BAD, ONES = np.arange(ROWS) % 5 == 0, np.ones(ROWS, int)
R_OF_GOOD = np.mean(OMB[~BAD] ** 2) / 2
SPOILT = {"ombg": np.where(BAD, 9, OMB), "oman": np.where(BAD, 9, OMB / 2)}
NOISE = _RNG.normal(size=ROWS)


@pytest.fixture
def found(tmp_path):
    return lambda groups, **options: diagnose(write_ioda(tmp_path / "x.nc", groups, variable="t"), **options)


@pytest.mark.parametrize(
    ("groups", "expected", "warning"),
    [
        (SPOILT | {"GsiUseFlag": ONES, "GsiEffectiveQC": 1 * BAD}, R_OF_GOOD, None),
        (SPOILT | {"GsiUseFlag": ONES, "GsiFinalObsError": np.where(BAD, 1e8, 1)}, R_OF_GOOD, None),
        (SPOILT | {"GsiUseFlag": ONES, "GsiFinalObsError": np.where(BAD, np.nan, 1)}, R_OF_GOOD, None),
        (SPOILT | {"GsiUseFlag": ONES, "GsiQCWeight": 4.0 * ~BAD}, R_OF_GOOD, None),
        (SPOILT | {"GsiEffectiveQCGes": 1 * BAD, "GsiEffectiveQCAnl": 0 * ONES}, R_OF_GOOD, None),
        (SPOILT | {"GsiUseFlagGes": ONES, "GsiUseFlagAnl": 1 - 2 * BAD}, R_OF_GOOD, None),
        ({"ObsValue": Y, "GsiHofXBcGes": HXB, "GsiHofXBcAnl": HXA, "GsiUseFlagGes": ONES}, R, None),
        ({"ombg": OMB, "oman": OMB / 2, "EffectiveQC0": 0 * ONES, "GsiEffectiveQC": ONES}, R, None),
        ({"ObsValue": Y + 3, "DerivedObsValue": Y, "hofx0": HXB, "hofx1": HXA}, R, "last-hofx"),
        ({"DerivedObsValue": Y, "hofx0": HXB, "oman": OMB / 2}, R, None),
    ],
)
def test_desroziers_has_the_right_rows_and_values(found, groups, expected, warning):
    result = found(groups)
    assert result.groups[0]["estimates"]["desroziers"]["R"] == pytest.approx(expected, 1e-4)
    assert warning is None or warning in result.warning_codes


def test_perturbations_are_taken_out_of_the_departures(found):
    perturbed = {"ombg": OMB + NOISE, "oman": (OMB + NOISE) / 2}
    assert found(perturbed).groups[0]["estimates"]["desroziers"]["R"] > 1.4
    result = found(perturbed | {"ObsValue": Y, "EffectiveObsValue": Y + NOISE})
    assert result.groups[0]["estimates"]["desroziers"]["R"] == pytest.approx(R, 0.04)
    assert "perturbed-observations" in result.warning_codes


@pytest.mark.parametrize("marks", [{"ombg": OMB}, {"innov1": 0.75 * OMB}])
def test_a_run_without_a_final_evaluation_has_no_analysis(found, marks):
    result = found({"ObsValue": Y, "hofx0": HXB, "hofx1": Y - 0.75 * OMB} | marks)
    assert not result.groups[0]["estimates"] and "no-final-evaluation" in codes(result.notes)
    assert result.groups[0]["omb_rms"] ** 2 == pytest.approx(2 * R, 1e-4)


@pytest.mark.parametrize(
    ("name", "levels"), [("height", [0, 1500, 3000]), ("depth", [5, 20, 100]), ("depth", [0.05, 0.1, 0.3])]
)
def test_levels_are_not_paired_as_neighbours(tmp_path, name, levels):
    rng, lon = np.random.default_rng(1), np.sort(np.random.default_rng(2).uniform(0, 12, 90))
    level = np.resize(levels, 90).astype(float)
    s = np.abs(lon - lon[:, None]) * 111.2 / 150
    root = np.linalg.cholesky(np.eye(90) + 1.5 * (1 + s) * np.exp(-s) * (level == level[:, None]))
    for cycle in range(12):
        groups = {"ombg": root @ rng.normal(size=90), f"MetaData/{name}": level, "MetaData/longitude": lon}
        groups |= {"MetaData/latitude": 0 * lon, "MetaData/pressure": np.nan * lon}
        write_ioda(tmp_path / f"sonde{cycle}.nc", groups, start=21600 * cycle, variable="t")
    fit = diagnose(tmp_path / "*.nc", method="dee-da-silva").groups[0]["estimates"]["dee-da-silva"]
    assert fit["R"] == pytest.approx(1, 0.15)


@pytest.mark.parametrize("named", [True, False])
def test_by_location_follows_stations_from_file_to_file(tmp_path, named):
    for cycle, order in enumerate(([0, 1, 2], [2, 0, 1], [1, 2])):
        groups = {"ombg": np.add(order, 1.0), "MetaData/latitude": np.add(order, 50.0)}
        groups["MetaData/longitude"] = np.zeros(len(order))
        groups |= {"MetaData/stationIdentification": np.array(["a ", "b", "c"])[order]} if named else {}
        write_ioda(tmp_path / f"{cycle}.nc", groups, start=21600 * cycle, variable="t")
    groups = diagnose(tmp_path / "*.nc", "location").groups
    assert [(group["count"], group["omb_rms"]) for group in groups] == [(2, 1), (3, 2), (3, 3)]
    assert not named or [group["name"] for group in groups] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("name", "starts", "cycles"),
    [
        ("amsua_20200101{cycle:02}_{k:04}.nc4", [0, 7000, 15000], 3),  # ranks, each with a part of the orbit
        ("instrument{k}_20200101{cycle:02}.nc4", [0, 2, 5], 3),
        ("amsua_20200101{cycle:02}_{k}.nc4", [0, 7000, 15000], 9),
        ("{cycle}/amsua_{k:02}00.nc4", [0, 3600, 7200], 9),  # times of day
    ],
)
def test_the_files_of_one_analysis_are_one_cycle(tmp_path, name, starts, cycles):
    for cycle in (0, 6, 12):
        for k, start in enumerate(starts):
            (path := tmp_path / name.format(cycle=cycle, k=k)).parent.mkdir(exist_ok=True)
            write_ioda(path, {"ombg": OMB[:50]}, start=3600 * cycle + start, variable="t")
    assert list(diagnose(tmp_path / "**/*.nc4").by_time["count"]) == [450 // cycles] * cycles


def test_files_that_are_numbered_by_cycle_are_not_ranks(tmp_path):
    for cycle in range(4):
        write_ioda(tmp_path / f"sonde_{cycle:04}.nc", {"ombg": OMB[:50]}, start=21600 * cycle, variable="t")
    assert len(diagnose(tmp_path / "*.nc").by_time) == 4


def test_channels_are_apart_by_default(tmp_path, found):
    omb = OMB[:, None] * [1, 3]
    path = write_ioda(tmp_path / "amsua.nc", {"ombg": omb, "oman": omb / 2}, [5, 9])
    result = diagnose(path)
    assert [group["by"]["channel"] for group in result.groups] == [5, 9]
    assert [group["estimates"]["desroziers"]["R"] for group in result.groups] == pytest.approx([R, 9 * R])
    assert len(diagnose(path, "type").groups) == 1 and found({"ombg": OMB}).by == ["type"]


def test_an_empty_observation_space_is_passed_over(tmp_path):
    with netCDF4.Dataset(tmp_path / "bare.nc", "w") as file:
        file.createDimension("Location", 0)
    write_ioda(tmp_path / "empty.nc", {"ObsValue": np.empty(0)}, variable="t")
    with refused("no-rows"):
        diagnose(tmp_path / "*.nc")
    write_ioda(tmp_path / "full.nc", {"ombg": OMB}, variable="t")
    result = diagnose(tmp_path / "*.nc")
    assert result.rows == ROWS and codes(result.notes).count("empty-file") == 2


def test_values_out_of_bounds_are_not_the_errors_tails(found):
    bounds, outliers = (found(SPOILT | {"EffectiveQC0": flag * BAD}) for flag in (12, 19))
    assert bounds.left_out == {"t": {"EffectiveQC 12, out of bounds": BAD.sum()}}
    assert "truncated" not in bounds.warning_codes and "truncated" in outliers.warning_codes
    assert found(SPOILT | {"EffectiveQC0": 12 * BAD}, keep=12).groups[0]["count"] == ROWS


def test_a_table_may_end_in_rows_of_commas(tmp_path):
    rows = pd.DataFrame({"time": pd.date_range("2020", periods=3), "type": "t", "omb": [1, 2, 6]})
    (path := tmp_path / "rows.csv").write_text(rows.to_csv(index=False) + ",,\n, ,\n")
    result = diagnose(path)
    assert (result.rows, result.groups[0]["omb_mean"], result.left_out) == (3, 3, {})
