import netCDF4
import numpy as np
import pytest

from qrbench.files.departures import read_departures
from qrbench.files.observations import read_observations


@pytest.mark.parametrize(
    ("units", "values"),
    [
        ("hours since 2020-01-01 03:00:00 +03:00", [0, 6, 12]),
        ("seconds since 2020-01-01T00:00:00Z", [0, 21600, 43200]),
        ("nanoseconds since 2020-01-01", [0, 216e11, 432e11]),
        (
            "Days since 0001-01-01",
            [737426, 737426.25, 737426.5],
        ),  # a Julian date, two days from the Gregorian
    ],
)
def test_observations_and_departures_read_the_same_times(tmp_path, units, values):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "f8", "time")[:] = values
        file["time"].units = units
        file.createVariable("omb", "f8", "time")[:] = [1.0, 2.0, 4.0]
    expected = np.array(["2020-01-01T00", "2020-01-01T06", "2020-01-01T12"], "M8[ms]")
    [(_, batch)] = read_departures([tmp_path / "a.nc"])
    np.testing.assert_array_equal(batch.rows["time"], expected)
    np.testing.assert_array_equal(read_observations(tmp_path / "a.nc").times, expected)
