"""Gaspari-Cohn localisation, as sparse tapers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qrbench import checks
from qrbench.errors import InputError, NotApplicableError
from qrbench.numerics.compiled import Indices, Matrix, Tensor, Vector
from qrbench.numerics.linalg.symmetric import Envelope, Symmetric

REACH = 2 * (1 - 1e-3)  # in half-widths: beyond it the taper is below 1e-11, and taken to be zero
# With two axes or more, a tapered covariance of more variables takes too long to factorise at each row.
_LARGEST_FACTORISED = 500
# A filter takes about 100 bytes for each entry of the sensors' envelope.
_MOST_SENSOR_ENTRIES, _SENSORS_AT_ONCE = 20_000_000, 2000


def gaspari_cohn(distance: ArrayLike, half_width: float) -> Vector:
    """Gaspari and Cohn (1999), eq. 4.10: 1 at distance 0, and 0 from twice the half-width."""
    z = np.abs(np.asarray(distance, float)) / half_width
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = 4 - 5 * z + z**2 * (5 / 3 + z * (5 / 8 + z * (z / 12 - 1 / 2))) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0.0))


@dataclass(frozen=True, eq=False)
class Localisation:
    """Where the variables and sensors are, so that an ensemble's covariances can be damped with distance.

    On a line or a ring with the positions in increasing order, the cost is linear.

    Parameters
    ----------
    half_width
        Of the Gaspari-Cohn taper, which is zero from twice this distance on. It is in the positions' unit,
        and at most a quarter of a period.
    state_positions : array of shape (variable,) or (variable, axis)
        Where each variable is.
    observation_positions : array of shape (sensor,), (sensor, axis) or (time step, sensor, axis)
        The last is for sensors that move, with NaN where they are absent.
    period
        The length of a ring: one for all axes or one for each, with 0 where it is bounded.
    """

    half_width: float
    state_positions: ArrayLike
    observation_positions: ArrayLike
    period: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.half_width, float) and self.half_width == np.inf):
            checks.number(self.half_width, "The localisation half-width", positive=True)
        if self.sensors.shape[2] != self.axes:
            raise InputError(f"observation_positions needs {self.axes} coordinate(s), as the state has.")
        for period in self.periods[(self.periods > 0) & (self.half_width > self.periods / 4)]:
            raise InputError(
                f"A localisation half-width of {self.half_width} is more than a quarter of the ring "
                f"({period:g}), so the taper would be no correlation."
            )

    @cached_property
    def variables(self) -> Matrix:
        """Their positions: (variable, axis)."""
        positions = checks.reals(self.state_positions, "state_positions", finite=True)
        return positions if positions.ndim == 2 and min(positions.shape) > 1 else _line(positions, "state")

    @cached_property
    def sensors(self) -> Tensor:
        """Their positions: (row, sensor, axis), with one row if they stay."""
        positions = checks.reals(self.observation_positions, "observation_positions")
        by_row = positions.ndim == 3 and positions.size > 0 and positions.shape[2] == self.axes
        checks.reals(positions[~np.isnan(positions)] if by_row else positions, "observation_positions", True)
        if by_row or (self.axes > 1 and positions.ndim == 2 and positions.size):
            return np.array(positions, ndmin=3)
        return _line(positions, "observation")[None]

    @cached_property
    def periods(self) -> Vector:
        """Of each axis; 0 where it is bounded."""
        if self.period is None or not isinstance(self.period, list | tuple | np.ndarray):
            return np.full(
                self.axes, 0.0 if self.period is None else checks.number(self.period, "The period", True)
            )
        periods = checks.reals(self.period, "The period", finite=True)
        if periods.shape not in ((), (self.axes,)) or (periods < 0).any():
            raise InputError(f"The period is one number, or {self.axes}: 0 where an axis is bounded.")
        return np.full(self.axes, periods)

    @property
    def axes(self) -> int:
        return self.variables.shape[1]

    @cached_property
    def moves(self) -> bool:
        return len(self.sensors) > 1 or bool(np.isnan(self.sensors).any())

    def sensors_at(self, row: int) -> Matrix:
        """Their positions in this row: (sensor, axis)."""
        last = len(self.sensors) - 1 if len(self.sensors) > 1 else np.inf
        return self.sensors[checks.whole(row, "The time step", 0, last) % len(self.sensors)]

    def sensor_pairs(self, row: int, other_row: int, reach: float) -> tuple[Indices, Indices, Vector]:
        """Each sensor of `row` with each sensor of `other_row` within reach of it, and their distances."""
        reach = checks.number(reach, "The reach")
        return self._pairs(self.sensors_at(row), self.sensors_at(other_row), reach)

    def wrapped(self, positions: np.ndarray) -> np.ndarray:
        """From 0 up to the period, on axes that have one."""
        periods = np.where(self.periods > 0, self.periods, 1.0)
        # Twice, since a tiny negative number is rounded to the period itself.
        return np.where(self.periods > 0, positions % periods % periods, positions)

    def _tree(self, positions: Matrix) -> tuple[Any, Indices]:
        from scipy.spatial import KDTree  # a slow import, which most problems do not need

        present = np.flatnonzero(~np.isnan(positions).any(axis=1))
        box = self.periods if self.periods.any() else None
        return KDTree(self.wrapped(positions[present]), boxsize=box), present

    def _pairs(self, first: Matrix, second: Matrix, reach: float) -> tuple[Indices, Indices, Vector]:
        (left, rows), (right, columns) = self._tree(first), self._tree(second)
        near = left.sparse_distance_matrix(right, reach, output_type="ndarray")
        return rows[near["i"]], columns[near["j"]], near["v"]

    def _taper(self, rows: Matrix, columns: Matrix) -> sparse.csr_array:
        i, j, distance = self._pairs(rows, columns, REACH * self.half_width)
        taper = sparse.csr_array((gaspari_cohn(distance, self.half_width), (i, j)), (len(rows), len(columns)))
        taper.sort_indices()
        return taper

    @property
    def _stations(self) -> Matrix:
        if self.moves:
            raise NotApplicableError(
                "it needs one taper for all time steps, and the sensors move", code="moving-sensors"
            )
        return self.sensors[0]

    @cached_property
    def state_observation(self) -> sparse.csr_array:
        return self._taper(self.variables, self._stations)

    @cached_property
    def observation_observation(self) -> Symmetric:
        return Symmetric.of(self._taper(self._stations, self._stations))

    @cached_property
    def sensor_envelope(self) -> Envelope:
        """One that holds every pair of sensors that the taper joins in any row."""
        first = np.arange(self.sensors.shape[1])
        for positions in self.sensors:
            for start in range(0, len(first), _SENSORS_AT_ONCE):
                stop = start + _SENSORS_AT_ONCE
                i, j, _ = self._pairs(positions[start:stop], positions[:stop], 2 * self.half_width)
                np.minimum.at(first, start + i, j)
                if (np.arange(len(first)) - first).sum() > _MOST_SENSOR_ENTRIES:
                    raise NotApplicableError(
                        f"so many of the {len(first):,} sensors lie within the taper's reach that "
                        "their covariance would pass 2 GB. Thin or average them, or localise more tightly",
                        code="too-large",
                    )
        return Envelope(first)

    @cached_property
    def state_state(self) -> sparse.csr_array:
        return self._taper(self.variables, self.variables)

    @property
    def factorisable(self) -> bool:
        """Whether a tapered covariance of the state is cheap enough to factorise."""
        return self.axes == 1 or len(self.variables) <= _LARGEST_FACTORISED

    @cached_property
    def state_taper(self) -> Symmetric:
        if not self.factorisable:
            raise NotApplicableError(
                f"it factorises a tapered covariance of the state, which on a {self.axes}-D grid is too "
                f"costly past {_LARGEST_FACTORISED} variables",
                code="too-large",
            )
        return Symmetric.of(self.state_state)


def _line(positions: np.ndarray, name: str) -> Matrix:
    if positions.size == 0 or positions.size != max(positions.shape, default=1):
        raise InputError(f"{name}_positions must be a list of numbers; its shape is {positions.shape}.")
    return positions.reshape(-1, 1)
