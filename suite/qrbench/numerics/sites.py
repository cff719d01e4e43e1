"""Where sensors are, in a plane or on the Earth, and how far apart."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qrbench import checks
from qrbench.errors import InputError
from qrbench.numerics.compiled import Indices, Matrix, Vector

EARTH_RADIUS = 6371.0  # km
_SAMPLED_ROWS = 20


def cartesian(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """From degrees north and east to (..., 3) kilometres from the Earth's centre."""
    north, east = checks.reals(lat, "lat"), checks.reals(lon, "lon")
    if north.shape != east.shape:
        raise InputError(f"lat has the shape {north.shape}, but lon {east.shape}.", code="bad-shape")
    for name, degrees, most in (("latitude", north, 90), ("longitude", east, 360)):
        for value in degrees[abs(degrees) > most][:1]:
            raise InputError(
                f"A {name} lies from -{most} to {most} degrees; not {value:g}.", code="bad-value"
            )
    north, east = np.radians(north), np.radians(east)
    ring = np.cos(north)
    return EARTH_RADIUS * np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], axis=-1)


class Sites:
    """The positions of sensors. `Sites.on_sphere` makes them from latitudes and longitudes.

    Parameters
    ----------
    positions : array of shape (sensor,), (sensor, axis) or (time step, sensor, axis)
        The last is for sensors that move; NaN where one is absent. Sensors that keep their places whenever
        they are present are fixed, and the attribute then has one time step.
    periods
        The length of a ring: one for all axes or one for each, with 0 where it is bounded.
    sphere
        The positions are three Cartesian coordinates in kilometres, so that distances are chords.
    """

    def __init__(self, positions: ArrayLike, periods: ArrayLike = 0.0, sphere: bool = False) -> None:
        self.sphere = checks.flag(sphere, "sphere")
        given = checks.reals(positions, "positions")
        if not 1 <= given.ndim <= 3 or not given.size or np.isinf(given).any():
            raise InputError("positions needs finite numbers by (sensor, axis) or (time step, sensor, axis).")
        rows = np.array(given[:, None] if given.ndim == 1 else given, ndmin=3)
        rows[np.isnan(rows).any(axis=2)] = np.nan
        least, most = np.fmin.reduce(rows), np.fmax.reduce(rows)
        self.moves = bool((least < most).any())
        self.positions = rows if self.moves else least[None]
        _, self.size, self.axes = rows.shape
        lengths = checks.reals(periods, "periods", finite=True)
        if lengths.shape not in ((), (self.axes,)) or (lengths < 0).any():
            raise InputError(f"The period is one number, or {self.axes}: 0 where an axis is bounded.")
        self.periods = np.full(self.axes, lengths)

    @classmethod
    def on_sphere(cls, lat: ArrayLike, lon: ArrayLike) -> "Sites":
        """From degrees north and east, by (sensor,) or (row, sensor)."""
        return cls(cartesian(np.atleast_1d(lat), np.atleast_1d(lon)), sphere=True)

    def part(self, sensors: slice | Indices) -> "Sites":
        """Those of some sensors."""
        return Sites(self.positions[:, sensors], self.periods, self.sphere)

    def at(self, row: int) -> Matrix:
        """(sensor, axis)"""
        return self.positions[
            checks.whole(row, "The time step", 0, len(self.positions) - 1) if self.moves else 0
        ]

    def distances(self, row: int, first: Indices, second: Indices, chords: bool = False) -> Vector:
        """Between pairs of sensors; NaN where one is absent.

        Round a periodic axis it is the short way, or with `chords` straight across the ring.
        """
        squares = np.zeros(len(first))
        for along, period in zip(self.at(row).T.copy(), self.periods):
            gap = along[first] - along[second]
            if period and chords:
                gap = period / np.pi * np.sin(np.pi / period * gap)
            elif period:
                gap -= period * np.rint(gap / period)
            squares += gap * gap
        return np.sqrt(squares)

    def _tree(self, row: int, chords: bool) -> tuple[Any, Indices]:
        from scipy.spatial import KDTree  # a slow import, which most problems do not need

        present, ring = np.flatnonzero(~np.isnan(self.at(row)[:, 0])), self.periods > 0
        points, periods = self.at(row)[present], self.periods[ring]
        if chords:
            radii = periods / (2 * np.pi)
            angles = points[:, ring] / radii
            return KDTree(np.c_[points[:, ~ring], radii * np.cos(angles), radii * np.sin(angles)]), present
        # Twice, since a tiny negative number is rounded to the period itself.
        points[:, ring] = points[:, ring] % periods % periods
        return KDTree(points, boxsize=self.periods if ring.any() else None), present

    def pairs(self, row: int, reach: float, chords: bool = False) -> tuple[Indices, Indices, Vector]:
        """Each pair of sensors within reach once, with the lower number first, and their distances."""
        tree, present = self._tree(row, chords)
        first, second = present[tree.query_pairs(reach, output_type="ndarray")].T
        return first, second, self.distances(row, first, second, chords)

    def neighbour_distance(self, rank: int) -> float:
        """The usual distance from a place to its nearest other one (rank 1), or to a later one; 0 if none."""
        from scipy.spatial import KDTree

        crowded = np.flatnonzero((~np.isnan(self.positions[..., 0])).sum(axis=1) > 1)
        found = []
        for row in crowded[:: -(-len(crowded) // _SAMPLED_ROWS) or 1]:
            places = np.unique(self._tree(row, False)[0].data, axis=0)
            if len(places) > 1:
                tree = KDTree(places, boxsize=self.periods if self.periods.any() else None)
                found.append(tree.query(places[:: 1 + len(places) // 500], [min(rank + 1, len(places))])[0])
        return float(np.median(np.concatenate(found))) if found else 0.0

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box around all positions."""
        flat = self.positions.reshape(-1, self.axes)
        return float(np.linalg.norm(np.fmax.reduce(flat) - np.fmin.reduce(flat)))
