"""Input that is easily misread: each must give the right values, or be refused with its cause."""

import re
import zipfile

import cftime
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import qrbench
from qrbench.files.observations import ReadOptions, read_observations
from refusals import refused

KEPT = np.delete(np.arange(70), [5, 6, 20, *range(40, 52)])
Y = np.random.default_rng(0).normal(size=len(KEPT)).round(2)
EXPECTED = np.full((70, 1), np.nan)
EXPECTED[KEPT, 0] = Y


def every(frequency):
    return pd.date_range("2024-01-01", periods=70, freq=frequency)[KEPT]


def read(data, **options):
    return read_observations(data, ReadOptions(**options))


DAYS, HOURS, MONTHS, WEEKS = every("D"), every("h"), every("MS"), every("W-MON")
TIMES = {
    "dates": DAYS.date,
    "datetimes": pd.Index(HOURS.to_pydatetime(), dtype=object),
    "datetimes with a zone": pd.Index(WEEKS.tz_localize("Europe/Paris").to_pydatetime(), dtype=object),
    "clock times": every("min").time,
    "ISO days": DAYS.strftime("%Y-%m-%d"),
    "ISO seconds": HOURS.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "ISO hours": HOURS.strftime("%Y-%m-%dT%H"),
    "ISO basic": HOURS.strftime("%Y%m%dT%H%M%S"),
    "ISO months": MONTHS.strftime("%Y-%m"),
    "ISO weeks": WEEKS.strftime("%G-W%V"),
    "categories": pd.CategoricalIndex(DAYS.date),
    "periods": MONTHS.to_period("M"),
    "period objects": WEEKS.to_period("W").astype(object),
    "periods as text": WEEKS.to_period("W").astype(str),
    "intervals": pd.IntervalIndex.from_arrays(DAYS, DAYS + pd.Timedelta("1D")),
    "timedeltas": HOURS - HOURS[0],
    "timedelta objects": pd.Index((HOURS - HOURS[0]).to_pytimedelta(), dtype=object),
    "timedeltas as text": (HOURS - HOURS[0]).astype(str),
    "cftime": cftime.num2date(KEPT, "days since 2024-01-01", "360_day"),
}
INDEXES = {
    "years as text": (1950 + KEPT).astype(str),
    "compact dates": DAYS.strftime("%Y%m%d").astype(int),
    "weekdays": DAYS.strftime("%a %d %B %Y"),
    "station and date": pd.MultiIndex.from_arrays([[7] * len(KEPT), DAYS.date]),
    "run and step": pd.MultiIndex.from_arrays([[7] * len(KEPT), KEPT]),
    "year and month": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
    "year and date": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.date], names=["year", None]),
    "date and clock": pd.MultiIndex.from_arrays([HOURS.date, HOURS.time]),
}


@pytest.mark.parametrize("form", TIMES | INDEXES)
def test_an_index_keeps_its_gaps(form):
    series = pd.Series(Y, index=(TIMES | INDEXES)[form])
    assert_array_equal(read(series).values, EXPECTED)
    assert_array_equal(read(series.to_frame("y")).values, EXPECTED)
    assert_array_equal(read(series, time="none").values, Y[:, None])


@pytest.mark.parametrize("form", TIMES)
def test_a_column_of_times_keeps_its_gaps(form):
    assert_array_equal(read(pd.DataFrame({"y": Y, "when": TIMES[form]})).values, EXPECTED)


def test_years_and_months_outrank_a_plain_index():
    frame = pd.DataFrame({"yr": MONTHS.year, "mo": MONTHS.month, "y": Y}, index=list(range(len(Y))))
    assert_array_equal(read(frame).values, EXPECTED)


def test_a_stacked_grid():
    grid = xr.DataArray(Y[:, None, None] * [[1, 2], [3, 4]], {"time": DAYS, "lat": [0, 5], "lon": [1, 2]})
    assert_array_equal(read(grid.stack(site=("lat", "lon"))).values, EXPECTED * [1, 2, 3, 4])


def test_records_with_months():
    assert_array_equal(read(np.rec.fromarrays([MONTHS.to_numpy().astype("M8[M]"), Y])).values, EXPECTED)


def test_q_is_per_day_under_an_index_of_dates():
    rng = np.random.default_rng(1)
    kept = np.flatnonzero(rng.random(1500) < 0.4)
    walk = (rng.normal(size=1500).cumsum() + rng.normal(0, 0.3, 1500))[kept]
    series = pd.Series(walk, index=pd.date_range("2020-01-01", periods=1500).date[kept])
    assert qrbench.estimate(series, {"model": {"F": [[1.0]]}}).Q[0, 0] == pytest.approx(1, abs=0.2)


def test_labels_that_are_no_time():
    for index in ([f"site {k}" for k in KEPT], np.random.default_rng(0).permutation(KEPT), KEPT[::-1]):
        assert_array_equal(read(pd.DataFrame({"y": Y}, index=index)).values, Y[:, None])
    with refused("repeated-time"):
        read(pd.Series(Y, index=pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month])))


CALENDARS = ["standard", "gregorian", "proleptic_gregorian", "julian", "noleap", "365_day", "all_leap"]
CALENDARS += ["366_day", "360_day"]


def forms(path, dataset):
    """The same data as a file, and as xarray opens it, decoded or not."""
    dataset.to_netcdf(path)
    decoded, raw = xr.load_dataset(path), xr.load_dataset(path, decode_cf=False)
    return [path, decoded, decoded["y"], raw, raw["y"]]


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.parametrize("calendar", CALENDARS)
def test_each_calendar_has_its_own_days_and_months(tmp_path, calendar):
    def dataset(times, units):
        time = ("t", times, {"units": units, "calendar": calendar})
        return xr.Dataset({"y": ("t", Y, {}, {"_FillValue": -5.0})}, {"t": time})

    for year in (2000, 1900, 1):
        for data in forms(tmp_path / "days.nc", dataset(24 * KEPT, f"hours since {year:04}-02-01")):
            assert_array_equal(read(data).values, EXPECTED)
            assert_array_equal(read(data, time_step="12h").values[::2], EXPECTED)
    months = [cftime.datetime(2000 + k // 12, k % 12 + 1, 15, calendar=calendar) for k in KEPT]
    units = "days since 1850-01-01"
    for data in forms(tmp_path / "months.nc", dataset(cftime.date2num(months, units), units)):
        found = read(data)
        assert_array_equal(found.values, EXPECTED)
        assert (found.time_step, str(found.times[-1])) == ("1 month", "2005-10")


@pytest.mark.parametrize(
    ("units", "start", "step", "first", "shown"),
    [
        ("days since 2024-01-01", 0, 1 / 24, "2024-01-01", "1 hour"),
        ("seconds since 1970-01-01T00:00:00Z", 1704067200, 600, "2024-01-01", "10 minutes"),
        ("minutes since 2024-01-01 06:00 +06:00", 0, 1, "2024-01-01", "1 minute"),
        ("hours since 1-1-1 00:00:0.0", 17067072, 6, "1948-01-01", "6 hours"),  # from a Julian date
    ],
)
def test_cf_units_are_decoded(tmp_path, units, start, step, first, shown):
    dataset = xr.Dataset({"y": ("t", Y)}, {"t": ("t", start + step * KEPT, {"units": units})})
    dataset.to_netcdf(tmp_path / "data.nc")
    for data in (tmp_path / "data.nc", dataset, dataset["y"]):
        found = read(data)
        assert (found.times[0], found.time_step) == (np.datetime64(first), shown)
        assert_array_equal(found.values, EXPECTED)
        assert_array_equal(read(data, time_step=step / 2).values[::2], EXPECTED)


@pytest.mark.parametrize(
    "time",
    [
        ("t", KEPT, {"units": "months since 2000-01-01"}),
        ("t", KEPT, {"units": "days since 2000-01-01", "calendar": "none"}),
        ("t", KEPT, {"axis": "T"}),
        ("t", list(TIMES["ISO days"])),
        ("t", np.array(TIMES["ISO days"], dtype="S")),
    ],
)
def test_other_times_of_a_dataset(tmp_path, time):
    dataset = xr.Dataset({"y": ("t", Y)}, {"when": time})
    dataset.to_netcdf(tmp_path / "data.nc")
    for data in (tmp_path / "data.nc", dataset, dataset["y"]):
        assert_array_equal(read(data).values, EXPECTED)


def test_coordinates_bounds_and_flags_are_not_sensors(tmp_path):
    time = ("time", KEPT, {"units": "days since 2024-01-01", "bounds": "edges"})
    dataset = xr.Dataset(
        {
            "edges": (("time", "side"), np.column_stack([KEPT, KEPT + 1])),
            "y": ("time", Y, {"ancillary_variables": "quality"}),
            "quality": ("time", KEPT % 3),
        },
        {"time": time, "latitude": ("time", 50 + Y), "height": 2.0},
    )
    simple = xr.decode_cf(dataset).drop_vars(["edges", "quality"])
    for data in (simple, *forms(tmp_path / "data.nc", dataset)):
        assert_array_equal(read(data).values, EXPECTED)
    for data in (tmp_path / "data.nc", dataset):
        assert all(name in " ".join(read(data).notes) for name in ("edges", "quality", "latitude"))
        assert_array_equal(read(data, columns=["latitude"]).values, 50 + EXPECTED)


def test_the_time_of_an_array_is_found_on_either_axis_and_its_sensors_keep_their_names():
    array = xr.DataArray([Y, 2 * Y], {"site": ["a", "b"], "valid": DAYS.to_numpy()})
    assert_array_equal(read(array, columns=["b"]).values, 2 * EXPECTED)
    assert_array_equal(read(array.to_dataset(name="y")).values, EXPECTED * [1, 2])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("length", [None, 7], ids=["records", "fixed"])
@pytest.mark.parametrize("types", [["i2"], ["i1", "i2", "f8"]], ids=["one", "several"])
def test_a_truncated_netcdf_file_is_refused(tmp_path, form, length, types):
    path, values = tmp_path / "data.nc", np.array([3.0, 1, 4, 1, 5, 9, 2])
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.title = "odd"
        dataset.createDimension("time", length)
        for kind in types:
            dataset.createVariable(kind, kind, ("time",))[:] = values
            dataset[kind].valid_range = np.array([0, 100], kind)
    whole = path.read_bytes()
    assert_array_equal(read(path).values.T, [values] * len(types))
    padding = 2 * (types == ["i2"])
    for size in range(len(whole) - padding - 1, 4, -997 if form == "NETCDF4" else -5):
        path.write_bytes(whole[:size])
        with refused("damaged"):
            read(path)


def test_other_truncated_files(tmp_path):
    xr.Dataset({"y": ("time", Y)}).to_netcdf(tmp_path / "y.nc", format="NETCDF3_CLASSIC")
    np.save(tmp_path / "y.npy", Y)
    np.savetxt(tmp_path / "y.csv", 100 + Y, "%.2f")
    assert not read(tmp_path / "y.csv").notes
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-5])
    assert "cut short" in read(tmp_path / "y.csv").notes[0]
    for data in (
        tmp_path / "y.npy",
        xr.load_dataset(tmp_path / "y.nc"),
        xr.load_dataarray(tmp_path / "y.nc"),
    ):
        with refused("damaged"):
            read(data)


def workbook(path, second, stored=None):
    """Columns a and b, and a total. `stored` is the type and value that each formula is saved with."""
    book = openpyxl.Workbook()
    for row in [("a", "b"), *zip([1.5, 2.5, 0.5, 4.5], second), ("Total", "=SUM(B2:B5)")]:
        book.active.append([None, *row])
    book.save(path)
    if stored:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            cell = r' t="{}">\1<v>{}</v>'.format(*stored)
            for name, text in parts.items():
                archive.writestr(name, re.sub(r">(<f>[^<]*</f>)(<v ?/>|<v></v>)", cell, text))
    return path


@pytest.mark.parametrize(
    ("cell", "stored", "cause"),
    [("=1+1", None, "--column"), ("=1+1", ("n", 0), "--column"), ("#REF!", None, "#REF!")],
)
@pytest.mark.parametrize("rows", [[0], [2], [3], [0, 1, 2, 3]])
def test_cells_without_a_value_are_refused_where_they_are_data(tmp_path, cell, stored, cause, rows):
    path = workbook(tmp_path / "book.xlsx", [cell if k in rows else k * k for k in range(4)], stored)
    with refused("bad-value", f"row {rows[0] + 2}", "'b'", cause):
        read(path)
    assert_array_equal(read(path, columns=["a"]).values[:, 0], [1.5, 2.5, 0.5, 4.5])


@pytest.mark.parametrize(
    ("stored", "value"),
    [(("n", 2), 2), (("str", ""), np.nan), (("e", "#N/A"), np.nan), (("e", "#NUM!"), np.nan)],
)
def test_formulas_with_a_stored_value(tmp_path, stored, value):
    path = workbook(tmp_path / "book.xlsx", [7, "=1+1", 9, 3], stored)
    assert_array_equal(read(path, missing=["#NUM!"]).values[:, 1], [7, value, 9, 3])
