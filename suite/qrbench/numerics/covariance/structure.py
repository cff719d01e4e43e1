"""What every covariance structure can do."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qrbench import checks
from qrbench.errors import InputError, NotApplicableError
from qrbench.numerics.compiled import Indices, Matrix, Struct, Vector, lean_inline, lean_kernel
from qrbench.numerics.linalg.correlation import NEEDS_ENTRIES, Correlation
from qrbench.numerics.linalg.symmetric import Envelope, Symmetric, square_array


class Structure(Struct):
    """Entry e of the matrix is base[e] + weight[e] * cells[cell[e]], where cell[e] >= 0.

    The cells are the parameters, except along a curve: there the cells from curve_start to
    curve_stop are variance * exp(-distance / length), and those two are the parameters. A curve's
    cells come in order of their distance, from 0.
    """

    size: int
    envelope: Envelope
    cell: Indices
    weight: Vector
    base: Vector
    cell_norm: Vector
    curve_start: Indices
    curve_stop: Indices  # followed by the cells' distances: see `distance_of`
    unconstrained: bool
    tied: bool
    kind: ClassVar[str]
    operator = False
    """Whether its matrices are operators. The entries above are then their variances."""
    correlation: Correlation | None = None

    def __init__(
        self, envelope: Envelope, cell: ArrayLike, weight: ArrayLike = 1.0, base: ArrayLike = 0.0
    ) -> None:
        entries = len(envelope.row)
        self.size, self.envelope = envelope.size, envelope
        self.cell = np.full(entries, cell, int)
        self.weight = np.where(self.cell >= 0, weight, 0.0)
        self.base = np.full(entries, base, float)
        free = self.cell >= 0
        self.multiplicity = np.where(envelope.row == envelope.column, 1.0, 2.0)
        self.cell_norm = np.bincount(self.cell[free], (self.multiplicity * self.weight**2)[free]).astype(
            float
        )
        self.tied = bool(free.sum() > len(self.cell_norm) or self.base.any())
        self.unconstrained = len(self.cell_norm) == self.size * (self.size + 1) // 2
        self._set_curves([], np.zeros(len(self.cell_norm)))

    def _set_curves(self, curves: list[tuple[int, int]], distance: Vector) -> None:
        """Each curve's first cell and its end, and the distance of every cell."""
        self.curves, self.distance = curves, distance
        self.curve_start, stops = np.array(curves, int).reshape(-1, 2).T
        self.curve_stop = np.r_[stops, distance.view(np.int64)] if curves else stops

    @cached_property
    def count(self) -> int:
        """The number of parameters."""
        return len(self.cell_norm) - sum(stop - start - 2 for start, stop in self.curves)

    @property
    def names(self) -> list[str]:
        """Of the parameters; rows and columns count from 1."""
        _, first_entries = np.unique(self.cell, return_index=True)
        entries = first_entries[self.cell[first_entries] >= 0]
        return [f"[{self.envelope.row[e] + 1},{self.envelope.column[e] + 1}]" for e in entries]

    @property
    def leaves(self) -> "list[Structure]":
        """The blocks along the diagonal, with blocks of blocks flattened."""
        return [self]

    @property
    def lengths(self) -> Indices:
        """Which parameters are length scales."""
        starts, stops = np.array(self.curves, int).reshape(-1, 2).T
        return stops - np.cumsum(stops - starts - 2) - 1

    @cached_property
    def cell_basis(self) -> sparse.csr_array:
        """The derivative of each entry (rows) by each cell (columns)."""
        free = np.flatnonzero(self.cell >= 0)
        return sparse.csr_array(
            (self.weight[free], (free, self.cell[free])), (len(self.cell), len(self.cell_norm))
        )

    def _expand(self, parameters: ArrayLike) -> tuple[Vector, sparse.csr_array]:
        """The cells, and their derivatives by the parameters."""
        rest, done = np.asarray(parameters, float), 0
        cells, blocks = [], []
        for start, stop in self.curves:
            plain, (variance, length), rest = np.split(rest, [start - done, start - done + 2])
            distance = self.distance[start:stop]
            length = max(length, SHORTEST_LENGTH * distance[1])
            decay = np.exp(-distance / length)
            cells += [plain, variance * decay]
            blocks += [sparse.eye_array(len(plain)), np.c_[decay, variance * decay * distance / length**2]]
            done = stop
        derivative = sparse.block_diag([*blocks, sparse.eye_array(len(rest))], format="csr")
        return np.concatenate([*cells, rest]), sparse.csr_array(derivative)

    def _vector(self, parameters: ArrayLike) -> Vector:
        parameters = np.atleast_1d(checks.reals(parameters, "The parameters"))
        if parameters.shape != (self.count,):
            raise InputError(f"{self!r} cannot take parameters of shape {parameters.shape}.")
        return parameters

    def matrix(self, parameters: ArrayLike) -> Symmetric:
        parameters = self._vector(parameters)
        cells = self._expand(parameters)[0] if self.curves else parameters
        # A held entry has no weight, whichever cell its -1 picks.
        values = self.base + self.weight * cells[self.cell] if len(cells) else self.base
        return Symmetric(self.envelope, values, self.correlation)

    def basis(self, parameters: ArrayLike) -> sparse.csr_array:
        """The derivative of each entry (rows) by each parameter (columns)."""
        if self.operator:
            raise NotApplicableError(NEEDS_ENTRIES)
        return self.cell_basis @ self._expand(parameters)[1] if self.curves else self.cell_basis

    def dense_basis(self, parameters: ArrayLike) -> Matrix:
        """The same as `count` matrices, for small states."""
        stack = np.zeros((self.count, self.size, self.size))
        if self.operator:
            return stack + self.matrix(np.ones(self.count)).dense()
        row, column = self.envelope.row, self.envelope.column
        stack[:, row, column] = stack[:, column, row] = self.basis(parameters).toarray().T
        return stack

    def parameters(self, matrix: Symmetric | ArrayLike) -> Vector:
        """Those of the nearest matrix with this structure, in the Frobenius norm; it may be indefinite."""
        if not isinstance(matrix, Symmetric):
            array = square_array(matrix, self.size, "The matrix")
            matrix = (array + array.T) / 2
        cells = np.empty(len(self.cell_norm))
        fit_cells(self, Symmetric.of(matrix, self.size).on(self.envelope).values, cells)
        for start, stop in self.curves[::-1]:
            variance, ratio = fit_curve(self, cells, start, stop)
            length = -self.distance[start + 1] / np.log(ratio)
            cells = np.concatenate([cells[:start], [variance, length], cells[stop:]])
        return cells

    def named(self, matrix: Symmetric, letter: str) -> dict[str, float]:
        """The parameters by their names, each after the letter of the matrix."""
        return {letter + name: value for name, value in zip(self.names, self.parameters(matrix).tolist())}

    def project(self, matrix: Symmetric | ArrayLike) -> Symmetric:
        return self.matrix(self.parameters(matrix))

    def holding(self, matrix: Symmetric) -> Symmetric:
        """A copy of a matrix that has this structure, stored as the structure's own are."""
        foreign = self.operator and matrix.envelope is not self.envelope
        return self.project(matrix) if foreign else matrix.on(self.envelope)

    def __repr__(self) -> str:
        return f"<{self.kind} structure, {self.size} x {self.size}, {self.count} parameters>"


# In units of the shortest distance. Neighbours then correlate by 2e-9: uncorrelated for all purposes.
SHORTEST_LENGTH = 0.05
_LEAST_RATIO, _LARGEST_RATIO = float(np.exp(-1 / SHORTEST_LENGTH)), 1 - 1e-6


@lean_kernel
def fit_cells(structure: Structure, values: Vector, cells: Vector) -> None:
    """Least squares for the cells, from entries in the structure's envelope. Curves are left free."""
    row, column = structure.envelope.row, structure.envelope.column
    cells.fill(0.0)
    for e in range(len(values)):
        if structure.cell[e] >= 0:
            cells[structure.cell[e]] += (
                (1.0 if row[e] == column[e] else 2.0) * structure.weight[e] * values[e]
            )
    for c in range(len(cells)):
        cells[c] /= structure.cell_norm[c]


@lean_inline
def distance_of(structure: Structure, cell: int) -> float:
    """For a cell of a curve."""
    return structure.curve_stop.view(np.float64)[len(structure.curve_start) + cell]


@lean_inline
def decay_to(structure: Structure, cell: int, start: int, ratio: float) -> float:
    """From the cell before, along the curve from `start`. `ratio` is the decay over its shortest distance."""
    if cell == start:
        return 1.0
    steps = (distance_of(structure, cell) - distance_of(structure, cell - 1)) / distance_of(
        structure, start + 1
    )
    return ratio if steps == 1.0 else ratio**steps


@lean_kernel
def _curve_fit_at(
    structure: Structure, cells: Vector, start: int, stop: int, ratio: float
) -> tuple[float, float]:
    """The best variance for this ratio between the nearest neighbours, and how the fit changes with it."""
    along = square = along_slope = square_slope = 0.0
    power, norm = 1.0, structure.cell_norm
    for c in range(start, stop):
        power *= decay_to(structure, c, start, ratio)
        if power < 1e-30:
            break
        distance = distance_of(structure, c)
        along += norm[c] * power * cells[c]
        square += norm[c] * power * power
        along_slope += distance * norm[c] * power * cells[c]
        square_slope += distance * norm[c] * power * power
    return along / square, along_slope * square - along * square_slope


@lean_kernel
def fit_curve(structure: Structure, cells: Vector, start: int, stop: int) -> tuple[float, float]:
    """Least squares for cell = variance * ratio ** (distance / the shortest), by bisection."""
    low, high = _LEAST_RATIO, _LARGEST_RATIO
    for _ in range(45):
        middle = 0.5 * (low + high)
        if _curve_fit_at(structure, cells, start, stop, middle)[1] > 0.0:
            low = middle
        else:
            high = middle
    return _curve_fit_at(structure, cells, start, stop, low)[0], low
