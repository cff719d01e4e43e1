import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from qrbench.files.observations import ReadOptions, limits, read_observations
from refusals import refused

VALUES = np.array([[1.5, 20], [-2.25, np.nan], [np.nan, np.nan], [0.125, 23], [3, 21], [1, 25], [2, 22]])
DAYS = pd.date_range("2024-02-26", periods=len(VALUES), name="date")
FRAME = pd.DataFrame(VALUES, columns=["a", "b"], index=DAYS)
HOLED = FRAME.dropna(how="all")
MASKED = np.ma.array(np.nan_to_num(VALUES, nan=1e20), mask=np.isnan(VALUES))

IN_MEMORY = {
    "array": VALUES,
    "masked": MASKED,
    "list of masked rows": list(MASKED),
    "lists with None": [[None if np.isnan(value) else value for value in row] for row in VALUES.tolist()],
    "frame": FRAME,
    "nullable": FRAME.astype("Float64"),
    "text": FRAME.astype(str),
    "dates skipped": HOLED,
    "dates in a column": HOLED.reset_index(),
    "periods": HOLED.to_period("D"),
    "time zone": HOLED.tz_localize("Asia/Tokyo"),
    "after dropna": FRAME.reset_index(drop=True).dropna(how="all"),
    "xarray": xr.DataArray(VALUES.T, dims=["sensor", "time"], coords={"time": DAYS.values}),
}


@pytest.mark.parametrize("form", IN_MEMORY)
def test_objects_in_memory(form):
    assert_array_equal(read_observations(IN_MEMORY[form]).values, VALUES)


def test_the_callers_array_is_not_changed():
    data = np.array([1.0, -999, 2])
    assert np.isnan(read_observations(data, ReadOptions(missing=[-999])).values[1, 0])
    assert data[1] == -999


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.zeros((2, 2, 2)), ["bad-shape"]),
        (None, ["bad-shape"]),
        ([[1, 2], [3]], ["bad-shape"]),
        ([], ["no-data"]),
        (np.array([1j, 2]), ["bad-value"]),
        ([1, np.inf], ["not-finite", "row 2"]),
    ],
)
def test_bad_objects(data, cause):
    with refused(*cause):
        read_observations(data)


def test_npy(tmp_path):
    np.save(tmp_path / "plain.npy", VALUES.astype(">f4"))
    np.save(tmp_path / "records.npy", HOLED.to_records())
    np.save(tmp_path / "pickled.npy", np.array([{}]), allow_pickle=True)
    assert_array_equal(read_observations(tmp_path / "plain.npy").values, VALUES)
    assert_array_equal(read_observations(tmp_path / "records.npy").values, VALUES)
    with refused("damaged"):
        read_observations(tmp_path / "pickled.npy")


def test_workbook_with_a_title_a_margin_and_other_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["Two gauges"]}).to_excel(writer, sheet_name="Notes", index=False)
        HOLED.to_excel(writer, sheet_name="Data", startrow=2, startcol=1)
        writer.sheets["Data"]["B1"] = "Gauges, 2024"
    assert_array_equal(read_observations(path).values, VALUES)

    book = openpyxl.load_workbook(path)
    book.copy_worksheet(book["Data"])
    book.save(path)
    with refused("ambiguous", "--sheet"):
        read_observations(path)
    assert_array_equal(read_observations(path, ReadOptions(sheet="data")).values, VALUES)
    path.write_bytes(path.read_bytes()[:900])
    with refused("damaged"):
        read_observations(path)


def test_an_empty_row_of_a_workbook_is_a_step(tmp_path):
    FRAME.to_excel(tmp_path / "book.xlsx", index=False)
    assert_array_equal(read_observations(tmp_path / "book.xlsx").values, VALUES)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_with_fill_values_packing_and_time_last(tmp_path, form):
    data = xr.Dataset(
        {"level": (("station", "time"), HOLED.to_numpy().T), "height": ("station", [3.0, 4.0])},
        coords={"time": HOLED.index.values},
    )
    packing = {"dtype": "int16", "scale_factor": 0.125, "_FillValue": -1}
    data.to_netcdf(tmp_path / "data.nc", format=form, encoding={"level": packing})
    assert_allclose(read_observations(tmp_path / "data.nc").values, VALUES)
    assert_allclose(read_observations(tmp_path / "data.nc", ReadOptions(columns=["Level"])).values, VALUES)
    second = read_observations(tmp_path / "data.nc", ReadOptions(columns=["level[1]"]))
    assert_allclose(second.values, VALUES[:, 1:])


def test_limits_are_checked_from_sizes_and_headers(tmp_path):
    """Each of these would take gigabytes if it were loaded; none takes space on disk."""
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as dataset:
        dataset.createDimension("time", 10**11)
        dataset.createVariable("y", "f8", ("time",), chunksizes=(1000,))
    for data in (tmp_path / "huge.csv", tmp_path / "huge.nc", np.broadcast_to(1.0, (10**11, 2))):
        with refused("too-large"):
            read_observations(data)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "npy"])
def test_the_limit_on_values_holds_for_each_format(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"data.{suffix}"
    {"csv": FRAME.to_csv, "xlsx": FRAME.to_excel, "npy": lambda path: np.save(path, VALUES)}[suffix](path)
    monkeypatch.setattr(limits, "MAX_VALUES", 10)
    with refused("too-large"):
        read_observations(path)


def test_unreadable_paths(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with refused("unreadable"):
            read_observations(path)
