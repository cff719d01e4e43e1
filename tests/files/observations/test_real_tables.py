"""Known columns, runs, uneven times and the long form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qrbench.files.observations import ReadOptions, read_observations
from refusals import refused

NAN = np.nan
Y = np.random.default_rng(0).normal(size=60).round(3)


@pytest.fixture(params=["csv", "xlsx", "netcdf", "frame", "xarray", "dict"])
def read(request, tmp_path):
    def read(columns, /, **options):
        frame, path = pd.DataFrame(columns), tmp_path / "data"
        data = {"frame": frame, "dict": columns}.get(request.param, path)
        if request.param == "csv":
            frame.to_csv(path, index=False)
        elif request.param == "xlsx":
            frame.to_excel(data := path.with_suffix(".xlsx"), index=False)
        elif request.param in ("xarray", "netcdf"):
            xarray = pytest.importorskip("xarray")
            data = xarray.Dataset({name: ("record", np.array(list(v))) for name, v in columns.items()})
            if request.param == "netcdf":
                data.to_netcdf(path)
                data = path
        return read_observations(data, ReadOptions.of(**options))

    return read


def from_dict(columns, /, **options):
    return read_observations(columns, ReadOptions.of(**options))


def test_known_columns_are_not_sensors_and_have_gaps_in_filled_rows(read):
    columns = {"ramp": [1.0, 2, 3, 4, 5], "time": [10, 11, 12, 14, 15], "y": Y[:5]}
    data = read(columns, known=["Ramp", "time"])
    assert data.names == ("y",) and set(data.headers) == set(columns) and data.runs is None
    assert_array_equal(data.known["Ramp"], [1, 2, 3, NAN, 4, 5])
    assert_array_equal(data.known["time"], np.arange(10, 16))
    assert_array_equal(data.clock, np.arange(10, 16))
    assert read(columns, known=["ramp"], columns=["y", "ramp"]).names == ("y", "ramp")
    assert read({"ramp": np.arange(9.0), "y": Y[:9]}, known=["ramp"]).times is None
    with refused("unknown-name", "'rmap'", "ramp"):
        read(columns, known=["rmap"])


def test_runs_are_grouped_and_filled_in_one_by_one(read):
    columns = {"trial": list("babab"), "time": [0, 5, 1, 6, 3], "u": [1.0, 2, 3, 4, 5], "y": Y[:5]}
    data = read(columns, run="trial", known=["u"])
    assert_array_equal(data.runs, [0, 0, 0, 0, 1, 1])
    assert_array_equal(data.clock, [0, 1, 2, 3, 5, 6])
    assert_array_equal(data.known["u"], [1, 3, NAN, 5, 2, 4])
    assert_array_equal(data.values[:, 0], [Y[0], Y[2], NAN, Y[4], Y[1], Y[3]])
    assert data.run_labels == ("b", "a") and "'trial'" in data.notes[0]
    assert "2 runs of 2 to 4 rows" in " ".join(data.describe())
    early = data.head(3)
    assert {len(part) for part in (early.values, early.runs, early.clock, early.times, early.known["u"])} == {
        3
    }


def test_the_long_form_with_sensors_at_unlike_times(read):
    columns = {
        "time": [0.0, 0.0, 0.0, 0.4, 1.5, 1.5],
        "who": ["gps", "baro", "rain", "gps", "gps", "baro"],
        "z": Y[:6],
        "sd": [1.0, 2, 0, 3, 4, 5],
        "wind": [7.0, 7, 7, 8, 9, 9],
    }
    keys = {"sensor": "who", "value": "z", "uneven": True}
    data = read(columns, known=["rain", "wind", "sd.baro"], **keys)
    assert data.names == ("baro", "gps") and "sd.gps" in data.headers
    assert_array_equal(data.clock, [0, 0.4, 1.5])
    assert_array_equal(data.values, [[Y[1], Y[0]], [NAN, Y[3]], [Y[5], Y[4]]])
    assert_array_equal(list(data.known.values()), [[Y[2], NAN, NAN], [7, 8, 9], [2, NAN, 5]])
    assert_array_equal(read(columns, columns=["gps", "baro"], **keys).values, data.values[:, ::-1])
    with refused("conflict", "'sd.baro'", "'sd.gps'"):
        read(columns, known=["sd"], **keys)
    twice = read(columns | {"time": [0, 0, 0, 1.5, 1.5, 1.5]}, columns=["gps", "baro"], **keys)
    assert_array_equal(twice.clock, [0, 1.5, 1.5])
    assert_array_equal(twice.values, [Y[:2], [Y[3], Y[5]], [Y[4], NAN]])


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("by_sensor", [False, True])
def test_a_long_table_is_detected_or_refused(uneven, by_sensor):
    wide = pd.DataFrame({"t": range(30), "b": Y[:30], "a": Y[30:]})
    long = wide.melt("t", var_name="sensor")
    long = long if by_sensor else long.sort_values("t")
    assert_array_equal(from_dict(long, uneven=uneven).values, wide[["a", "b"]])
    with refused("undeclared-labels", "--sensor", "'kind'", "--value"):
        from_dict(long.set_axis(["time", "kind", "z"], axis=1), uneven=uneven)


def test_uneven_times_are_kept():
    data = from_dict({"t": [0.5, 0.7, 0.7, 90], "y": Y[:4]}, uneven=True)
    assert_array_equal(data.clock, [0.5, 0.7, 0.7, 90])
    assert_array_equal(data.values[:, 0], Y[:4])
    with refused("out-of-order", "row 3"):
        from_dict({"time": [0, 2, 1, 3], "y": Y[:4]}, uneven=True)
    with refused("missing", "--time-step"):
        from_dict({"y": Y}, uneven=True)
    stacked = {"run": [7, 7, 7, 3, 3], "y": Y[:5]}
    assert_array_equal(from_dict(stacked, run="run").clock, [0, 1, 2, 0, 1])
    assert_array_equal(from_dict(stacked, run="run", uneven=True, time_step=0.5).clock, [0, 0.5, 1, 0, 0.5])
    assert from_dict(stacked, run="run", uneven=True, time_step="6h", time_unit="day").clock[1] == 0.25


@pytest.mark.parametrize(("unit", "seconds"), [(None, 1), ("min", 60), ("Days", 86400), ("6h", 21600)])
def test_dates_count_from_the_first_row(unit, seconds):
    columns = {"when": ["2024-02-28 00:00:00", "2024-02-28 00:00:30", "2024-03-01 00:00:00"], "y": Y[:3]}
    data = from_dict(columns, uneven=True, time_unit=unit, known=["when"])
    assert_allclose(data.clock * seconds, [0, 30, 2 * 86400])
    assert_array_equal(data.known["when"], data.clock)
    with refused("bad-value", "--time-unit"):
        from_dict(columns, uneven=True, time_unit="m")


def test_stacked_trials_do_not_pass_in_silence():
    stacked = {"trial": np.repeat([1, 2, 3], 20), "time": np.tile(np.arange(20), 3), "y": Y}
    for options in ({}, {"uneven": True}, {"time": "none"}, {"columns": ["y"]}):
        with refused("undeclared-labels", "observations.run") as refusal:
            from_dict(stacked, **options)
        assert "--time none" not in str(refusal.value)
    assert from_dict(stacked, time="none", columns=["y"]).doubts[0].code == "undeclared-runs"
    assert from_dict({"Versuch": stacked["trial"], "y": Y}).doubts[0].code == "undeclared-runs"
    assert not from_dict(stacked, run="trial").doubts


MONTHS = pd.date_range("1990-01-01", periods=60, freq="MS")
SHAKE = np.random.default_rng(1).uniform(-0.04, 0.04, 60)


@pytest.mark.parametrize(
    ("times", "noted"),
    [
        ((np.arange(60) + SHAKE).round(2), True),
        (2000 + np.arange(60) + SHAKE, True),
        (pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(60) + SHAKE, "s"), True),
        (30 * np.arange(60) + (30 * SHAKE).round(), True),
        (0.1 * np.arange(60), False),
        (1.7e9 + 0.001 * np.arange(60), False),
        ((np.arange(60) / 30).round(3), False),
        ((1990 + (np.arange(60) + 0.5) / 12).round(2), False),
        ((1990 + np.arange(60) / 12).astype(np.float32), False),
        (np.round(MONTHS.year + (MONTHS.day_of_year + 14) / 365.25, 4), False),
        (MONTHS, False),
        (pd.date_range("1990-01-01", periods=60, freq="BMS"), False),
        ((MONTHS - MONTHS[0]).days, False),
    ],
)
def test_jitter_is_noted_and_the_calendar_is_not(times, noted):
    assert from_dict({"time": times, "y": Y}).jittered == noted


@pytest.mark.parametrize("on_disk", [False, True])
def test_runs_along_a_dimension(on_disk, tmp_path):
    dates = pd.date_range("2024-01-01", periods=20, freq="6h")
    variables = {"y": (("time", "trial"), Y.reshape(3, 20).T), "dose": ("trial", [5.0, 6, 7])}
    data = pytest.importorskip("xarray").Dataset(variables, {"time": dates, "trial": list("cab")})
    if on_disk:
        data.to_netcdf(data := tmp_path / "data.nc")
    data = from_dict(data, run="trial", known=["dose"], time_unit="h")
    assert data.run_labels == tuple("cab")
    assert_array_equal(data.values, Y[:, None])
    assert_array_equal(data.known["dose"], np.repeat([5, 6, 7], 20))
    assert_array_equal(data.clock, np.tile(6 * np.arange(20), 3))


def test_row_numbers_are_not_taken_for_continuous_time():
    holed = pd.DataFrame({"y": [1.5, NAN, 2.5, 0.5, 1.0]}).dropna()
    assert_array_equal(from_dict(holed, uneven=True, time_step=0.5).clock, [0, 1, 1.5, 2])
    with refused("ambiguous", "'id'"):
        from_dict({"id": range(5), "stamp": [1, 2.3, 5, 6, 9.9], "y": Y[:5]}, uneven=True, columns="y")
    with refused("uneven-times"):
        from_dict({"t": [1, 2.3, 5, 6, 9.9], "y": Y[:5]}, columns="y")


def test_an_index_of_runs_and_steps_keeps_its_holes():
    index = pd.MultiIndex.from_product([[3, 4], [0, 1, 2, 4]], names=["trial", "k"])
    assert_array_equal(from_dict(pd.Series(Y[:8], index), run="trial").clock, [0, 1, 2, 3, 4] * 2)


def test_labels_are_no_footer_and_switches_are_numbers(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(
        "sensor,time,value,pump\nb,0,1.5,True\nmean,0,2.5,True\nb,1,3.5,False\nmean,1,4.5,False\n"
    )
    data = from_dict(path, known="pump")
    assert_array_equal(data.values, [[1.5, 2.5], [3.5, 4.5]])
    assert_array_equal(data.known["pump"], [1, 0])


def test_sensors_that_take_turns_in_one_column_are_doubted():
    columns = {"time": [0, 0.3, 1, 1.4], "who": list("abab"), "z": Y[:4]}
    [doubt] = from_dict(columns, uneven=True).doubts
    assert doubt.code == "undeclared-sensors" and "'who'" in doubt
