"""CF times: numbers with units such as "days since 1850-01-01", in a named calendar."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

_GREGORIAN_FROM = {"proleptic_gregorian": (1, 1, 1), "standard": (1582, 10, 15)}


@dataclass(frozen=True)
class TimeUnits:
    units: str
    calendar: str

    @property
    def seconds(self) -> float:
        """The length of one unit; NaN if it has none, as months have not, or the calendar is unknown."""
        try:
            start, end = self._dates(np.array([0, 1000]))
        except (ValueError, TypeError, OverflowError, ImportError):
            return np.nan
        return (end - start).total_seconds() / 1000

    def gregorian(self, values: np.ndarray) -> np.ndarray:
        """As dates to the millisecond, NaT where missing. Times of any other calendar stay numbers."""
        seconds = self.seconds
        if np.isnan(seconds) or (epoch := self._dates(np.zeros(1))[0]).calendar not in _GREGORIAN_FROM:
            return values
        offset = (epoch - type(epoch)(1970, 1, 1, has_year_zero=epoch.has_year_zero)).total_seconds()
        with np.errstate(invalid="ignore"):
            return np.round((values * seconds + offset) * 1e3).astype("M8[ms]")

    def decode(self, values: np.ndarray, *, monthly: bool) -> np.ndarray:
        """As datetime64 where that keeps their spacing: Gregorian dates, or months of any calendar.

        Other times stay numbers, since a calendar of 360 or 365 days has no place among real dates.
        """
        seconds = self.seconds
        if not np.isfinite(values).all() or not np.abs(values).max() * seconds < 1e12:
            return values
        first, last = self._dates(np.array([values.min(), values.max()]))
        if first.year < 1 or last.year > 9999:
            return values
        if (first.year, first.month, first.day) >= _GREGORIAN_FROM.get(first.calendar, (np.inf,)):
            offsets = np.round((values - values.min()) * seconds * 1e6).astype("m8[us]")
            times = np.datetime64(first.isoformat(), "us") + offsets
            # Fractions of a day miss the full second by their rounding.
            rounded = (times + np.timedelta64(500, "ms")).astype("M8[s]")
            return rounded if np.abs(times - rounded).max() < np.timedelta64(100, "us") else times
        if monthly and len(values) > 1 and np.abs(np.diff(values)).min() * seconds >= 28 * 86400:
            dates = self._dates(values)
            if np.ptp([date.day for date in dates]) <= 2 or all(d.day == d.daysinmonth for d in dates):
                return np.array([f"{date.year:04}-{date.month:02}" for date in dates], dtype="M8[M]")
        return values

    def _dates(self, values: np.ndarray) -> np.ndarray:
        import cftime

        if self.units.startswith("nano"):  # xarray writes them; cftime stops at microseconds
            return cftime.num2date(values / 1000, self.units.replace("nano", "micro", 1), self.calendar)
        return cftime.num2date(values, self.units, self.calendar)


def declared_units(attributes: Mapping[str, object]) -> TimeUnits | None:
    units = " ".join(str(attributes.get("units", "")).split())
    calendar = str(attributes.get("calendar", "standard")).strip().lower()
    return TimeUnits(units, calendar) if " since " in units.lower() else None


def count_days(cells: np.ndarray) -> tuple[np.ndarray, TimeUnits] | None:
    """A column of cftime dates as days since its first; None for any other column."""
    first = next((cell for cell in cells[:100] if type(cell).__module__.startswith("cftime")), None)
    if first is None or not hasattr(first, "calendar"):
        return None
    seconds = [(cell - first).total_seconds() if hasattr(cell, "calendar") else np.nan for cell in cells]
    return np.array(seconds) / 86400, TimeUnits(f"days since {first}", first.calendar)
