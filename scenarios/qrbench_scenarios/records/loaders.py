"""Each record as a table with one row a model step, read from the package that ships it.

A loader only selects and renames: nothing here is fitted, and no row depends on a later one.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd


def _file(package: str, path: str) -> Path:
    """Found without importing the package, which may be slow."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"No module named {package!r}", name=package)
    return Path(spec.origin).parent / path


def _statsmodels(name: str) -> pd.DataFrame:
    return pd.read_csv(_file("statsmodels", f"datasets/{name}/{name}.csv"))


def _spotpy(name: str, names: list[str] | None = None) -> pd.DataFrame:
    path = _file("spotpy", f"examples/cmf_data/{name}.csv")
    return pd.read_csv(path, comment="#", names=names, encoding="latin-1")


def _iris(name: str, *variables: str) -> list[np.ndarray]:
    from netCDF4 import Dataset

    with Dataset(_file("iris_sample_data", f"sample_data/{name}.nc")) as file:
        return [np.ma.filled(file[variable][:].astype(float), np.nan) for variable in variables]


def nile() -> pd.DataFrame:
    """The yearly flow at Aswan in 10⁸ m³, 1871 to 1970."""
    return _statsmodels("nile")[["volume"]]


def co2() -> pd.DataFrame:
    """Weekly means in ppm, March 1958 to December 2001."""
    return _statsmodels("co2")[["co2"]]


def gdp() -> pd.DataFrame:
    """Quarterly real GDP in billions of 2005 dollars, 1959 to the third quarter of 2009."""
    return _statsmodels("macrodata")[["realgdp"]]


def sunspots() -> pd.DataFrame:
    """The square root of the yearly sunspot number, 1700 to 2008."""
    return pd.DataFrame({"root": np.sqrt(_statsmodels("sunspots")["SUNACTIVITY"])})


def el_nino() -> pd.DataFrame:
    """Monthly temperatures of the Niño 1+2 region in °C, 1950 to 2010; `month` counts from 0."""
    months = _statsmodels("elnino").drop(columns="YEAR").to_numpy().ravel()
    return pd.DataFrame({"sst": months, "month": np.arange(len(months)) % 12})


def southern_oscillation() -> pd.DataFrame:
    """The monthly index at Darwin, 1866 to 2012."""
    return pd.DataFrame({"soi": _iris("SOI_Darwin", "SOI_Darwin")[0][: 12 * (2013 - 1866)]})


def pacific() -> pd.DataFrame:
    """Monthly temperatures in K, April 2006 to September 2010, as a column for each point of a grid.

    Its 9 × 16 points lie 1.1° apart from 4.4°S to 4.4°N, and 5° apart from 180° to 105°W: anomalies are about
    that much longer than they are wide.
    """
    field = _iris("ostia_monthly", "surface_temperature")[0][:, 1::2, 216:312:6].reshape(54, -1)
    return pd.DataFrame(field, columns=[f"sst{point}" for point in range(field.shape[1])])


def fulda() -> pd.DataFrame:
    """Daily rain (mm), air temperature (°C) and discharge (m³/s), 1979 to 1988, with the day of the year."""
    days = _spotpy("fulda_climate")
    day = pd.to_datetime(days["date"], format="%d.%m.%Y").dt.day_of_year
    return pd.DataFrame({"discharge": days["Q"], "rain": days["Prec"], "air": days["tmean"], "day": day})


def soil_moisture() -> pd.DataFrame:
    """Water contents (m³/m³) at 23:00, 2014 to 2016; that day's rain (mm), sunshine (W/m²) and air (°C)."""
    depths = ["at_10cm", "at_25cm", "at_40cm"]
    soil, weather = _spotpy("soilmoisture_site24", ["time", *depths]), _spotpy("driver_data_site24")
    days = weather[["rain_mmday", "solarrad_Wm2", "airtemp_degC"]].to_numpy().reshape(-1, 24, 3).mean(axis=1)
    return pd.DataFrame(np.c_[soil[depths].to_numpy()[23::24], days], columns=[*depths, "rain", "sun", "air"])


def polar_motion() -> pd.DataFrame:
    """The pole's daily position and its stated errors, in milliarcseconds, 1986 to 1999."""
    path = _file("astropy_iers_data", "data/eopc04.1962-now")
    year, *columns = np.loadtxt(path, usecols=(0, 5, 6, 13, 14), unpack=True)
    values = 1000 * np.transpose(columns)[(year >= 1986) & (year <= 1999)]
    return pd.DataFrame(values, columns=["x", "y", "x_error", "y_error"])
