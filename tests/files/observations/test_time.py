import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from qrbench.files.observations import ReadOptions, read_observations
from refusals import refused

VALUES = np.random.default_rng(0).normal(size=40).round(2)
SKIPPED = [5, 6, 20]


@pytest.fixture
def read(tmp_path):
    def read(header, times, separator=",", **options):
        rows = [f"{time}{separator}{value}" for time, value in zip(times, VALUES) if time is not None]
        (tmp_path / "data.csv").write_text("\n".join([header, *rows]))
        return read_observations(tmp_path / "data.csv", ReadOptions(**options))

    return read


def dates(frequency, form, start="2023-12-20"):
    return list(pd.date_range(start, periods=40, freq=frequency).strftime(form))


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("year,y", range(1900, 1940)),
        ("Time (s),y", [f"{0.1 * k:.1f}" for k in range(40)]),
        ("time,y", [f"{1990 + (k + 0.5) / 12:.2f}" for k in range(40)]),
        ("Jahrgang,y", range(1900, 1940)),
        ("", range(0, 400, 10)),
        ("when,y", dates("D", "%Y-%m-%d")),
        ("date,y", dates("D", "%d/%m/%Y")),
        ("date,y", dates("D", "%m/%d/%y")),
        ("date,y", dates("D", "%d.%m.%Y")),
        ("date,y", dates("D", "%d %b %Y")),
        ("date,y", dates("D", "%Y%m%d")),
        ("date,y", dates("MS", "%Y%m")),
        ("date,y", dates("MS", "%Y-%m")),
        ("date,y", dates("MS", "%b %Y")),
        ("date,y", dates("ME", "%Y-%m-%d")),
        ("date,y", dates("YS", "%Y-%m-%d")),
        ("date,y", [f"{2000 + k // 4}Q{k % 4 + 1}" for k in range(40)]),
        ("date,y", dates("6h", "%Y-%m-%dT%H:%M:%SZ")),
        ("date,y", dates("6h", "%m/%d/%Y %I:%M %p")),
        ("time,y", dates("h", "%H:%M")),
        ("date,time,y", dates("6h", "%Y-%m-%d,%H:%M")),
        ("date,hour,y", dates("6h", "%Y-%m-%d,%H")),
        ("year,month,y", dates("MS", "%Y,%m")),
        ("Year,Month,y", dates("MS", "%Y,%b")),
        ("year,month,day,y", dates("D", "%Y,%m,%d")),
        ("time,y", list(pd.date_range("2024-03-30 12:00", periods=40, freq="h", tz="Europe/Paris"))),
    ],
)
def test_skipped_times_become_missing_rows(read, header, times):
    assert_array_equal(read(header, times).values[:, 0], VALUES)
    holed = read(header, [None if k in SKIPPED else time for k, time in enumerate(times)])
    assert_array_equal(holed.values[:, 0], np.where(np.isin(np.arange(40), SKIPPED), np.nan, VALUES))
    assert any("3 skipped times" in note for note in holed.notes)
    assert len(holed.times) == 40 and (holed.times[1:] > holed.times[:-1]).all()


def test_date_and_clock_under_one_name_in_spaced_text(read):
    assert_array_equal(read("time y", dates("6h", "%Y-%m-%d %H:%M"), " ").values[:, 0], VALUES)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([3, 3, 3, 3, 3], ["repeated-time", "line 3"]),
        ([1, 2, 4, 3, 5], ["out-of-order", "line 5"]),
        ([1, 2, 3, 4.5, 5.5], ["uneven-times", "line 5"]),
        ([1990, 1991, 1992, 19930], ["uneven-times", "line 5"]),
        ([1, 2, "", 4, 5], ["missing", "line 4"]),
        (["2024-02-27", "2024-02-28", "2024-02-30"], ["bad-value", "line 4", "'2024-02-30'"]),
        (["01/02/2024", "02/02/2024", "04/02/2024"], ["ambiguous"]),
    ],
)
def test_faulty_times_are_refused_unless_ignored(read, times, cause):
    with refused(*cause):
        read("time,y", times)
    assert_array_equal(read("time,y", times, time="none").values[:, 0], VALUES[: len(times)])


def test_the_step_and_the_format_can_be_given(read):
    assert_array_equal(read("time,y", [0, 2, 5], time_step=1).times, np.arange(6))
    assert len(read("date,y", ["2024-01-01", "2024-01-02"], time_step="6h").values) == 5
    assert len(read("date,y", ["01/02/2024", "02/02/2024", "04/02/2024"], time_format="%d/%m/%Y").values) == 4
    with refused("bad-value"):
        read("date,y", ["2024-01-01", "2024-01-02"], time_step="6")
    with refused("too-large"):
        read("time,y", [0, 1, 1e12], time_step=1)


def test_a_sensor_named_like_a_clock_stays_a_sensor(read):
    assert read("T,y", VALUES[::-1]).names == ("T", "y")
    assert read("ramp,y", range(40), columns=["ramp", "y"]).times is None
