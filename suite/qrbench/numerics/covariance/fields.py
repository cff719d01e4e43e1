"""The structure of a covariance of fields on a grid."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qrbench import checks
from qrbench.errors import InputError, NoCovarianceError, NotApplicableError
from qrbench.numerics.compiled import Indices, Matrix, Vector
from qrbench.numerics.covariance.near import fit_coherence, fit_lengths, near_pairs
from qrbench.numerics.covariance.shapes import MATERN, SHAPES
from qrbench.numerics.covariance.spectral import FieldCorrelation
from qrbench.numerics.covariance.structure import SHORTEST_LENGTH, Structure
from qrbench.numerics.grid import Grid
from qrbench.numerics.linalg.correlation import NEEDS_ENTRIES
from qrbench.numerics.linalg.symmetric import Envelope, Symmetric, square_array

MOST_MODES = 10
# Of a coefficient of the log variance: one alone can then span four decades.
_WIDEST_VARIATION = 5.0
_DIFFERENCE_STEP = 1e-5


class Fields(Structure):
    """A variance and a length for each field, and a correlation for each pair; applied, and never stored.

    With `modes`, a field's log variance varies along each axis by that many waves, each with a coefficient
    (`variation`), and its `variance` is the mean. A `length` or `correlation` given here is held.
    Each parameter has one of `names` and of `kinds`, and lies between `lower` and `upper`.
    """

    kind = "fields"

    def __init__(
        self,
        grid: Grid,
        shape: str = "gaussian",
        *,
        smoothness: float | None = None,
        modes: int = 0,
        length: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
    ) -> None:
        self.grid, self.shape = checks.instance(grid, Grid, "The grid"), checks.choice(shape, "shape", SHAPES)
        self.smoothness = 1.5 if smoothness is None else checks.number(smoothness, "The smoothness")
        if smoothness is not None and (shape != "matern" or smoothness not in MATERN):
            raise InputError(
                'Only the shape "matern" has a smoothness, which is 0.5, 1.5 or 2.5.', code="conflict"
            )
        if grid.points < 2:
            raise InputError("A covariance of fields needs a grid of at least two points.")
        shortest = min(side for side in grid.shape if side > 1)
        self.modes = checks.whole(modes, "The number of modes", 0, min(MOST_MODES, (shortest - 1) // 2))
        self.longest, fields = shortest / 2, grid.fields
        super().__init__(Envelope(np.arange(grid.size)), np.arange(grid.size) // grid.points)
        self.operator, self.unconstrained, self.waves = True, False, _waves(grid, self.modes)
        own = [f" {name}" for name in fields] if len(fields) > 1 else [""]
        self._labels = {
            "variance": own,
            "length": own,
            "correlation": [f" {a}, {b}" for a, b in combinations(fields, 2)],
            "variation": [f"{field} {wave}" for field in own for wave in self.waves],
        }
        self._bounds = {
            "variance": (0.0, np.inf),
            "length": (SHORTEST_LENGTH, self.longest),
            "correlation": (-1.0, 1.0),
            "variation": (-_WIDEST_VARIATION, _WIDEST_VARIATION),
        }
        given = {"length": length, "correlation": correlation}
        self.held = {kind: self._checked(kind, value) for kind, value in given.items() if value is not None}
        self.kinds = np.array([k for k, labels in self._labels.items() if k not in self.held for _ in labels])
        self.lower, self.upper = np.array([self._bounds[kind] for kind in self.kinds]).T
        self.count = len(self.kinds)

    @property
    def names(self) -> list[str]:
        return [
            f"[{k}{label}]" for k, labels in self._labels.items() if k not in self.held for label in labels
        ]

    @property
    def lengths(self) -> Indices:
        return np.flatnonzero(self.kinds == "length")

    @property
    def usual_length(self) -> float:
        """A first guess, where there is no other."""
        return min(2.0, self.longest)

    def _checked(self, kind: str, value: ArrayLike) -> Vector:
        """One number stands for all, and one field's variation for that of each."""
        array, count = checks.reals(value, f"The {kind}").ravel(), len(self._labels[kind])
        if kind == "variation" and len(array) == len(self.waves):
            array = np.tile(array, len(self.grid.fields))
        if len(array) != count and not (len(array) == 1 and (count or not array.any())):
            raise InputError(
                f"On this grid the {kind} takes {count} number(s), not {len(array)}.", code="bad-shape"
            )
        least, most = self._bounds[kind]
        if (outside := ~((least <= array) & (array <= most) & np.isfinite(array))).any():
            why = " grid points, half the shortest side" if kind == "length" else ""
            raise NoCovarianceError(
                f"A {kind} lies from {least:g} to {most:g}{why}; not {array[outside][0]:g}.", code="bad-value"
            )
        return np.full(count, array)

    def covariance(
        self,
        variance: ArrayLike,
        length: ArrayLike | None = None,
        correlation: ArrayLike = 0.0,
        variation: ArrayLike = 0.0,
    ) -> Symmetric:
        """From its parameters by kind. What the structure holds stays as it is."""
        length = self.usual_length if length is None else length
        given = {"variance": variance, "length": length, "correlation": correlation, "variation": variation}
        values = {kind: self._checked(kind, value) for kind, value in (given | self.held).items()}
        variances = self._variances(values["variance"], values["variation"])
        return Symmetric(self.envelope, variances, self._correlation(values["length"], values["correlation"]))

    def _variances(self, means: Vector, variation: Vector) -> Vector:
        pattern = np.exp(variation.reshape(len(means), -1) @ self._design[1:])
        return (means[:, None] * pattern / pattern.mean(axis=1, keepdims=True)).ravel()

    @property
    def _design(self) -> Matrix:
        return np.array([np.ones(self.grid.points), *self.waves.values()])

    def _correlation(self, lengths: Vector, correlations: Vector) -> FieldCorrelation:
        above = np.zeros((len(lengths), len(lengths)))
        above[np.triu_indices(len(lengths), 1)] = correlations
        coherence = np.eye(len(lengths)) + above + above.T
        return FieldCorrelation(self.grid, self.shape, self.smoothness, lengths, coherence)

    def matrix(self, parameters: ArrayLike) -> Symmetric:
        """With three fields or more, it may be indefinite though each correlation is within its bounds."""
        parameters = self._vector(parameters)
        return self.covariance(**{kind: parameters[self.kinds == kind] for kind in self._labels})

    def parameters(self, matrix: Symmetric | ArrayLike) -> Vector:
        """Fitted to the variances, and to the correlations at near distances; always of a covariance."""
        if not isinstance(matrix, Symmetric):
            array = square_array(matrix, self.size, "The matrix")
            matrix = (array + array.T) / 2
        matrix = Symmetric.of(matrix, self.size)
        if not np.isfinite(matrix.values).all():
            raise NoCovarianceError("The matrix holds a value that is not finite.")
        variances = matrix.diagonal().reshape(len(self.grid.fields), -1).clip(0)
        found = {
            "variance": variances.mean(axis=1),
            "variation": np.ravel([*map(self._variation, variances)]),
        }
        if self.describes(own := matrix.correlation):
            assert isinstance(own, FieldCorrelation)
            lengths, coherence = own.lengths, own.coherence
        else:
            pairs, apart = near_pairs(self.grid), np.zeros(len(self._labels["correlation"]))
            near = pairs.correlations(matrix.on(pairs).values, self._variances(*found.values()))
            lengths = self.held.get("length", np.ones(len(variances)))
            if "length" not in self.held:
                lengths = fit_lengths(self._correlation(lengths, apart), near, *self._bounds["length"])
            coherence = fit_coherence(self._correlation(lengths, apart), near)
        found |= {"length": lengths, "correlation": coherence[np.triu_indices(len(lengths), 1)]}
        free = np.concatenate([found[kind] for kind in self._labels if kind not in self.held])
        return free.clip(self.lower, self.upper)

    def describes(self, other: Any) -> bool:
        """Whether a correlation has this grid and this shape."""
        own = self.grid, self.shape, self.smoothness
        return isinstance(other, FieldCorrelation) and (other.grid, other.shape, other.smoothness) == own

    def _variation(self, variances: Vector) -> Vector:
        """By the likelihood of independent errors, which unlike a fit to the logarithms bears noise."""
        if not self.modes or not variances.any():
            return np.zeros(len(self.waves))
        design, shares = self._design, variances / variances.mean()
        inverse = np.linalg.pinv(design)
        x = np.log(shares if shares.all() else shares + 0.01) @ inverse
        for _ in range(100):
            step = (shares * np.exp(-x @ design) - 1) @ inverse
            if abs(step).max() < 1e-12:
                break
            x += step / max(2 * abs(step).max(), 1.0)
        return x[1:]

    def basis(self, parameters: ArrayLike) -> sparse.csr_array:
        raise NotApplicableError(NEEDS_ENTRIES)

    def dense_basis(self, parameters: ArrayLike) -> Matrix:
        """By differences."""
        at = self._vector(parameters)
        steps = _DIFFERENCE_STEP * np.where(np.isin(self.kinds, ("variance", "length")) & (at > 0), at, 1.0)
        below, above = ((at + sign * np.diag(steps)).clip(self.lower, self.upper) for sign in (-1, 1))
        return np.array(
            [(self.matrix(b).dense() - self.matrix(a).dense()) / (b - a).sum() for a, b in zip(below, above)]
        )


def _waves(grid: Grid, modes: int) -> dict[str, Vector]:
    """Whole waves round a periodic axis, and half waves along a bounded one."""
    waves, positions = {}, grid.positions[: grid.points].T
    for axis, side, periodic, at in zip("yx"[-len(grid.shape) :], grid.shape, grid.periodic, positions):
        for k in range(1, modes + 1 if side > 1 else 0):
            angle = 2 * np.pi * k * at / side if periodic else np.pi * k * (at + 0.5) / side
            waves[f"cos {k}{axis}"] = np.cos(angle)
            if periodic:
                waves[f"sin {k}{axis}"] = np.sin(angle)
    return waves
