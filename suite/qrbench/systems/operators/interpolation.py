"""Sensors that read a field of a grid, at positions that may change from row to row."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qrbench import checks
from qrbench.errors import InputError
from qrbench.numerics.compiled import Indices, Matrix, Tensor, Vector, lean_kernel
from qrbench.numerics.grid import Grid
from qrbench.numerics.linalg.dense import add
from qrbench.systems.operators.linear import Linear
from qrbench.systems.operators.operator import Operator


class Interpolation(Operator):
    """An observation operator: each sensor interpolates its field linearly between the points around it.

    Parameters
    ----------
    grid
        Of the state.
    positions : array of shape (sensor, axis) or (time step, sensor, axis)
        In grid points, and in the grid's order of axes. NaN where a sensor is absent; it then gives zero.
    fields
        The name or the number (from 0) of one field for all sensors, or of one for each.
    """

    corners: Indices  # the variables, laid out as `weights`
    weights: Tensor  # (row, sensor, corner)

    def __init__(self, grid: Grid, positions: ArrayLike, fields: int | str | Sequence[int | str] = 0) -> None:
        axes, given = len(checks.instance(grid, Grid, "The grid").shape), checks.reals(positions, "positions")
        given = given[:, None] if given.ndim == axes == 1 else given
        if given.ndim not in (2, 3) or given.shape[-1] != axes or not given.size:
            raise InputError(
                f"positions needs {axes} coordinate(s) for each sensor, or those for each time step; "
                f"its shape is {given.shape}."
            )
        super().__init__(grid.size, given.shape[-2])
        self.positions = np.array(given, ndmin=3)
        self.absent = np.isnan(self.positions).any(axis=2)
        self.fields, self.field_size = _field_numbers(grid, fields, self.outputs), grid.points
        self.linear, self.constant = True, given.ndim == 2
        self.span = None if self.constant else len(given)
        points, self.weights = _stencils(grid, self.positions)
        self.corners = (points + grid.points * self.fields[:, None]).ravel()

    def sparse_at(self, row: int | None = None) -> sparse.csr_array:
        self._go_to(row)
        at, (_, sensors, corners) = self.row % len(self.weights), self.weights.shape
        where = np.arange(sensors).repeat(corners), self.corners.reshape(-1, sensors * corners)[at]
        matrix = sparse.csr_array((self.weights[at].ravel(), where), (sensors, self.inputs))
        matrix.eliminate_zeros()
        return matrix


class Stations(Linear):
    """An interpolation that is the same in every row, as the matrix that it then is."""

    def __init__(self, sensors: Interpolation) -> None:
        super().__init__(sensors.sparse_at())
        self.fields, self.field_size = sensors.fields, sensors.field_size


def _field_numbers(grid: Grid, fields: int | str | Sequence[int | str], sensors: int) -> Indices:
    each = list(fields) if isinstance(fields, list | tuple | np.ndarray) else [fields] * sensors
    if len(each) != sensors:
        raise InputError(f"fields needs one field, or one for each of the {sensors} sensors.")
    return np.array([
        grid.fields.index(checks.choice(field, "field", grid.fields))
        if isinstance(field, str)
        else checks.whole(field, "A field's number", 0, len(grid.fields) - 1)
        for field in each
    ])  # fmt: skip


def _stencils(grid: Grid, positions: Tensor) -> tuple[Indices, Tensor]:
    """The points around each position, and their weights."""
    present = ~np.isnan(positions).any(axis=2, keepdims=True)
    known = np.where(present, positions, 0.0)
    outside = np.where(grid.periodic, np.isinf(known), (known < 0) | (known > np.subtract(grid.shape, 1)))
    for row, sensor in np.argwhere(outside.any(axis=2))[:1]:
        raise InputError(
            f"Sensor {sensor + 1} is at {known[row, sensor].tolist()} at time step {row + 1}, "
            f"outside the grid of {' x '.join(map(str, grid.shape))} points. Positions count points from 0."
        )
    below, part = np.divmod(known[:, :, None] % grid.shape, 1.0)
    steps = np.array(list(itertools.product((0, 1), repeat=len(grid.shape))))
    points = np.ravel_multi_index(tuple(np.moveaxis(below.astype(int) + steps, -1, 0)), grid.shape, "wrap")
    return points, np.where(steps, part, 1 - part).prod(axis=-1) * present


@lean_kernel
def _apply(operator: Interpolation, x: Matrix, out: Matrix) -> None:
    row = operator.row % len(operator.weights)
    weights = operator.weights[row]
    corners = operator.corners[row * weights.size :]
    out.fill(0.0)
    for j in range(len(out)):
        for c in range(weights.shape[1]):
            if weights[j, c] != 0.0:
                add(x[corners[j * weights.shape[1] + c]], weights[j, c], out[j])


@lean_kernel
def _tangent(operator: Interpolation, state: Vector, directions: Matrix, out: Matrix) -> None:
    _apply(operator, directions, out)


Interpolation.kernels = (_apply, _tangent)
