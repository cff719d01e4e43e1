"""Errors that are correlated by the distance between their sensors, which may move."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use
from numpy.typing import ArrayLike
from scipy import sparse

from qrbench import checks
from qrbench.errors import InputError, NoCovarianceError, NotApplicableError
from qrbench.numerics.compiled import Indices, Matrix, Vector
from qrbench.numerics.compiled.kernels import callback
from qrbench.numerics.covariance import shapes
from qrbench.numerics.covariance.structure import SHORTEST_LENGTH, Structure
from qrbench.numerics.covariance.structures import LARGEST_FULL
from qrbench.numerics.linalg.addresses import view
from qrbench.numerics.linalg.correlation import OWNERS, Correlation
from qrbench.numerics.linalg.symmetric import Envelope, Symmetric, factorise
from qrbench.numerics.localisation import gaspari_cohn
from qrbench.numerics.sites import Sites

SHAPES = tuple(dict.fromkeys(("exponential", *shapes.SHAPES)))
# Past this many sensors there is a cutoff, so that no matrix is full. It takes in so many neighbours.
MOST_UNCUT, _NEIGHBOURS = 1000, 100
# Just short of 1, so that a matrix always shows its length.
_LARGEST_NUGGET = 0.999
_USUAL_NUGGET = 0.5
_DIFFERENCE_STEP = 1e-5
_LENGTHS_TRIED = 32
# Of the entries in all rows: up to this many, moving sensors' distances are kept from pass to pass.
_MOST_KEPT = 2_000_000
_MOVES = "it needs one R for all time steps, and the correlations of moving sensors change with time"


class Distance(Structure):
    """A structure for R: variance × (nugget × I + (1 − nugget) × correlation(distance / length)).

    Parameters
    ----------
    sites
        Where the sensors are. Lengths are in the units of their positions.
    shape, smoothness
        Of the correlation: "exponential", or as for `Fields`.
    length, nugget
        Held if given, and else estimated: one number, or one for each type. The nugget is the share of the
        variance, from 0 to 1, that belongs to each sensor alone.
    cutoff, expected_length
        The correlation is multiplied by a Gaspari-Cohn taper that reaches zero at the cutoff, which keeps the
        matrix sparse and positive definite. Past 1,000 sensors there always is one: by default the usual
        distance to the 100th neighbour, or ten times the expected length if that is more.
    types
        A name for each sensor. Each type has parameters of its own, and no correlation with the others.
    """

    kind = "distance"
    curved, compiled = True, False

    def __new__(cls, sites: Any = None, *_: Any, **more: Any) -> Any:
        return super().__new__(Moving if isinstance(sites, Sites) and sites.moves else cls)

    def __init__(
        self,
        sites: Sites,
        shape: str = "exponential",
        *,
        smoothness: float | None = None,
        length: ArrayLike | None = None,
        nugget: ArrayLike | None = None,
        cutoff: float | None = None,
        types: Sequence[str] | None = None,
        expected_length: float = 0.0,
    ) -> None:
        self.sites, self.shape = checks.instance(sites, Sites, "sites"), checks.choice(shape, "shape", SHAPES)
        self.smoothness = 1.5 if smoothness is None else checks.number(smoothness, "The smoothness")
        if smoothness is not None and (shape != "matern" or smoothness not in shapes.MATERN):
            raise InputError(
                'Only the shape "matern" has a smoothness, which is 0.5, 1.5 or 2.5.', code="conflict"
            )
        if types is not None and np.shape(types) != (sites.size,):
            raise InputError(f"types needs a name for each of the {sites.size} sensors.", code="bad-shape")
        labels, self.type_of = np.unique([""] * sites.size if types is None else types, return_inverse=True)
        self.types, self.spacing = labels.tolist(), sites.neighbour_distance(1)
        if not self.spacing:
            raise InputError(
                "A correlation by distance needs two sensors at different places at one time step.",
                code="conflict",
            )
        given = {"length": length, "nugget": nugget}
        self.held = {kind: self._checked(kind, value) for kind, value in given.items() if value is not None}
        if cutoff is None and sites.size > MOST_UNCUT:
            expected = np.max(
                [checks.number(expected_length, "expected_length"), *self.held.get("length", ())]
            )
            cutoff = max(sites.neighbour_distance(_NEIGHBOURS), 10 * expected)
        self.cutoff = None if cutoff is None else checks.number(cutoff, "The cutoff", positive=True)
        # Round a ring, only the plain exponential stays a correlation when distance is the short way.
        self._chords = not (sites.axes == 1 and shape == "exponential" and cutoff is None)
        self.length_unit = "km" if sites.sphere else ""
        longest = 10 * (self.cutoff or sites.extent)
        self._bounds = {
            "variance": (0.0, np.inf),
            "length": (SHORTEST_LENGTH * min(self.spacing, longest), longest),
            "nugget": (0.0, _LARGEST_NUGGET),
        }
        self._free = [kind for kind in self._bounds if kind not in self.held]
        self.kinds, self.count = np.repeat(self._free, len(labels)), len(self._free) * len(labels)
        self.lower, self.upper = np.array([self._bounds[kind] for kind in self.kinds]).T
        self._lay_out(self._envelope())

    def _envelope(self) -> Envelope:
        """One that holds the correlated pairs of every row."""
        first = np.zeros(self.sites.size, int) if self.cutoff is None else np.arange(self.sites.size)
        for row in range(len(self.sites.positions) if self.cutoff else 0):
            earlier, later, _ = self.sites.pairs(row, self.cutoff or 0.0, self._chords)
            np.minimum.at(first, later, earlier)
        if (entries := (np.arange(len(first)) - first + 1).sum()) > LARGEST_FULL**2:
            raise InputError(
                f"These correlations take {entries:,} entries, past the limit of {LARGEST_FULL**2:,}. Give a "
                "shorter cutoff, and list the sensors in order along the longest axis.",
                code="too-large",
            )
        return Envelope(first)

    def _near(self, envelope: Envelope, row: int) -> tuple[Indices, Vector]:
        """The entries off the diagonal that are correlated in this row, and their distances."""
        j, i, distances = self.sites.pairs(row, self.cutoff or np.inf, self._chords)
        alike = self.type_of[i] == self.type_of[j]
        return (envelope.diagonal[i] - i + j)[alike], distances[alike]

    def _lay_out(self, envelope: Envelope) -> None:
        """The cells are each type's variance, then each type's covariance at each distance."""
        near, distances = self._near(envelope, 0)
        cell, types = np.full(len(envelope.row), -1), len(self.types)
        cell[envelope.diagonal] = self.type_of
        self._curves: list[tuple[slice, Vector]] = []
        start = types
        for own in range(types):
            mine = self.type_of[envelope.row[near]] == own
            steps, which = np.unique((distances[mine] / self.spacing).round(12), return_inverse=True)
            cell[near[mine]] = start + which
            self._curves.append((slice(start, start := start + len(steps)), steps * self.spacing))
        super().__init__(envelope, cell)
        self.tied, self.unconstrained = True, False

    def distances(self) -> Symmetric:
        """Between fixed sensors, as the correlations take them; 0 where a pair is not correlated."""
        apart, (near, distances) = Symmetric(self.envelope), self._near(self.envelope, 0)
        apart.values[near] = distances
        return apart

    @property
    def names(self) -> list[str]:
        own = [f" {name}" for name in self.types] if len(self.types) > 1 else [""]
        return [f"[{kind}{name}]" for kind in self._free for name in own]

    @property
    def length_units(self) -> Vector:
        return np.full(len(self.lengths), self.spacing)

    @property
    def usual_length(self) -> float:
        """A starting value, where there is no other."""
        return min(2 * self.spacing, (self.cutoff or np.inf) / 4)

    def interior(self, parameters: Vector) -> Vector:
        longest = self._bounds["length"][1] / 10
        ranges = {
            "variance": (-np.inf, np.inf),
            "length": (self.spacing / 4, longest),
            "nugget": (0.02, 0.95),
        }
        return parameters.clip(*np.transpose([ranges[kind] for kind in self.kinds]))

    def _checked(self, kind: str, value: ArrayLike) -> Vector:
        """One number stands for all types."""
        array = checks.reals(value, f"The {kind}").ravel()
        if len(array) not in (1, len(self.types)):
            raise InputError(
                f"The {kind} takes one number, or one for each type of sensor ({len(self.types)}).",
                code="bad-shape",
            )
        good = (array > 0 if kind == "length" else array >= 0) & (array <= (1 if kind == "nugget" else 1e300))
        if not good.all():
            wanted = {"variance": "is not negative", "length": "is positive", "nugget": "lies from 0 to 1"}
            raise NoCovarianceError(f"A {kind} {wanted[kind]}; not {array[~good][0]:g}.", code="bad-value")
        return np.full(len(self.types), array)

    def covariance(
        self, variance: ArrayLike, length: ArrayLike | None = None, nugget: ArrayLike | None = None
    ) -> Symmetric:
        """From its parameters by kind: one number, or one for each type. What is held stays as it is."""
        given = {
            "variance": variance,
            "length": self.usual_length if length is None else length,
            "nugget": _USUAL_NUGGET if nugget is None else nugget,
        }
        return self.matrix(np.concatenate([self._checked(kind, given[kind]) for kind in self._free]))

    def _by_kind(self, parameters: Vector) -> tuple[Vector, Vector, Vector]:
        """The variances, lengths and nuggets. A search may step past a bound, where nothing more changes."""
        values = dict(zip(self._free, parameters.reshape(len(self._free), -1)))
        values |= {kind: values[kind].clip(*self._bounds[kind]) for kind in self._free[1:]}
        values.update(self.held)
        return values["variance"], values["length"], values["nugget"]

    def decay(self, distances: Vector, length: float | Vector) -> Vector:
        """The correlation at these distances if there is no nugget."""
        if self.shape == "exponential":
            found = np.exp(-distances / length)
        else:  # a smooth shape alone is singular to rounding
            found = (1 - shapes.NUGGET) * shapes._correlation(self.shape, self.smoothness, distances / length)
        return found if self.cutoff is None else found * gaspari_cohn(distances, self.cutoff / 2)

    def _slope(self, distances: Vector, length: float) -> Vector:
        """Of `decay` by the length."""
        step = _DIFFERENCE_STEP * length
        return (self.decay(distances, length + step) - self.decay(distances, length - step)) / (2 * step)

    def cells_of(self, parameters: Vector) -> Vector:
        variances, lengths, nuggets = self._by_kind(parameters)
        shared = variances * (1 - nuggets)
        curves = (
            size * self.decay(at, length) for (_, at), size, length in zip(self._curves, shared, lengths)
        )
        return np.concatenate([variances, *curves])

    def _cell_slopes(self, parameters: Vector) -> sparse.csr_array:
        types = len(self.types)
        slopes = np.zeros((len(self.cell_norm), len(self._free), types))
        for own, ((span, at), variance, length, nugget) in enumerate(
            zip(self._curves, *self._by_kind(parameters))
        ):
            decay = self.decay(at, length)
            by = {
                "variance": (1 - nugget) * decay,
                "length": variance * (1 - nugget) * self._slope(at, length),
                "nugget": -variance * decay,
            }
            slopes[own, 0, own], slopes[span, :, own] = 1.0, np.transpose([by[kind] for kind in self._free])
        return sparse.csr_array(slopes.reshape(len(slopes), -1))

    def fit(self, cells: Vector) -> Vector:
        """The variance is the diagonal's, and the rest is fitted to the correlations by least squares."""
        found = [
            (variance, *self._fit_curve(own, cells[span] / variance if variance > 0 else 0 * at))
            for own, (variance, (span, at)) in enumerate(zip(cells, self._curves))
        ]
        return np.transpose(found)[[kind in self._free for kind in self._bounds]].ravel()

    def _fit_curve(self, own: int, correlations: Vector) -> tuple[float, float]:
        """One type's length and nugget. For each length the best nugget is explicit."""
        span, at = self._curves[own]
        weights = self.cell_norm[span]

        def best(length: float) -> tuple[float, Vector]:
            decay = self.decay(at, length)
            nugget = 1 - (weights * decay) @ correlations / np.maximum(weights @ decay**2, 1e-300)
            nugget = self.held["nugget"][own] if "nugget" in self.held else nugget.clip(0, _LARGEST_NUGGET)
            return float(nugget), correlations - (1 - nugget) * decay

        def pull(length: float) -> float:
            return float((weights * best(length)[1]) @ self._slope(at, length))

        if "length" in self.held:
            length = self.held["length"][own]
        elif "nugget" not in self.held and not (correlations > 0).any():
            length = self.usual_length
        else:
            tried = np.geomspace(*self._bounds["length"], _LENGTHS_TRIED)
            nearest = int(np.argmin([weights @ best(length)[1] ** 2 for length in tried]))
            low, length, high = tried[np.clip([nearest - 1, nearest, nearest + 1], 0, len(tried) - 1)]
            low, high = (length, high) if pull(length) > 0 else (low, length)
            if pull(low) > 0 >= pull(high):
                length = scipy.optimize.brentq(pull, low, high, xtol=1e-14 * low)
        return length, best(length)[0]


class Moving(Distance):
    """What `Distance` makes of sensors that move. Its matrices are operators, and `at_row` writes one out.

    Where one matrix has to stand for all rows, as on a page, it is that of the row with the most sensors.
    """

    def _lay_out(self, envelope: Envelope) -> None:
        Structure.__init__(self, Envelope(np.arange(envelope.size)), self.type_of)
        self.operator, self.tied, self.unconstrained, self.row_envelope = True, True, False, envelope
        self._kept: dict[int, tuple[Indices, Vector]] = {}

    @cached_property
    def fullest_row(self) -> int:
        return int(np.isnan(self.sites.positions[..., 0]).sum(axis=1).argmin())

    @cached_property
    def _standing(self) -> Distance:
        sites = Sites(self.sites.at(self.fullest_row), self.sites.periods)
        given: dict[str, Any] = {"smoothness": self.smoothness} if self.shape == "matern" else {}
        types = [self.types[each] for each in self.type_of]
        given.update(self.held)
        return Distance(sites, self.shape, cutoff=self.cutoff, types=types, **given)

    def near(self, row: int) -> tuple[Indices, Vector]:
        """The entries of `row_envelope` that are correlated in this row, and their distances."""
        if row not in self._kept:
            if len(self.sites.positions) * len(self.row_envelope.row) > _MOST_KEPT:
                self._kept.clear()
            self._kept[row] = self._near(self.row_envelope, row)
        return self._kept[row]

    def matrix(self, parameters: ArrayLike) -> Symmetric:
        variances, lengths, nuggets = self._by_kind(self._vector(parameters))
        return Symmetric(self.envelope, variances[self.type_of], RowCorrelation(self, lengths, nuggets))

    def parameters(self, matrix: Symmetric | ArrayLike) -> Vector:
        """A stored matrix is taken for that of the fullest row."""
        matrix, counts = Symmetric.of(matrix, self.size), np.bincount(self.type_of)
        by_sensor = {"variance": matrix.diagonal(), "length": self.usual_length, "nugget": _LARGEST_NUGGET}
        if isinstance(own := matrix.correlation, RowCorrelation):
            type_of = own.structure.type_of
            by_sensor |= {"length": own.lengths[type_of], "nugget": own.nuggets[type_of]}
        elif len(matrix.values) > self.size:
            return self._standing.parameters(matrix).clip(self.lower, self.upper)
        sums = [np.bincount(self.type_of, np.full(self.size, by_sensor[kind])) for kind in self._free]
        return (
            (sums / counts).ravel().clip(np.where(self.kinds == "variance", -np.inf, self.lower), self.upper)
        )

    def basis(self, parameters: ArrayLike) -> sparse.csr_array:
        raise NotApplicableError(_MOVES, code="varying-r")

    def dense_basis(self, parameters: ArrayLike) -> Matrix:
        """By differences."""
        at = self._vector(parameters)
        steps = _DIFFERENCE_STEP * np.where((self.kinds != "nugget") & (at > 0), at, 1.0)
        below, above = ((at + sign * np.diag(steps)).clip(self.lower, self.upper) for sign in (-1, 1))
        return np.array(
            [(self.matrix(b).dense() - self.matrix(a).dense()) / (b - a).sum() for a, b in zip(below, above)]
        )


class RowCorrelation(Correlation):
    """That of moving sensors: another matrix in each row."""

    semidefinite = by_row = True

    def __init__(self, structure: Moving, lengths: Vector, nuggets: Vector) -> None:
        self.structure, self.lengths, self.nuggets = structure, lengths, nuggets
        self.size = self.white_size = structure.size

    def write(self, row: int, variances: Vector, out: Vector) -> None:
        """The covariance of this row, in the structure's `row_envelope`."""
        structure, envelope = self.structure, self.structure.row_envelope
        (near, distances), spreads = structure.near(row), np.sqrt(abs(variances))
        i, j = envelope.row[near], envelope.column[near]
        own = structure.type_of[i] if len(self.lengths) > 1 else 0
        out.fill(0.0)
        out[near] = (1 - self.nuggets[own]) * structure.decay(distances, self.lengths[own])
        out[near] *= spreads[i] * spreads[j]
        out[envelope.diagonal] = variances

    @cached_property
    def _fullest(self) -> Symmetric:
        matrix = Symmetric(self.structure.row_envelope)
        self.write(self.structure.fullest_row, np.ones(self.size), matrix.values)
        return matrix

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        i, j = np.maximum(rows, columns), np.minimum(rows, columns)
        if (i == j).all():
            return np.ones(len(i))
        envelope = self._fullest.envelope
        inside = j >= envelope.first[i]
        return self._fullest.values[(envelope.diagonal[i] - i + j) * inside] * inside

    def add_coloured(self, spreads: Vector, white: Matrix, out: Matrix) -> None:
        raise NotApplicableError(_MOVES, code="varying-r")

    def times(self, vectors: Matrix) -> Matrix:
        raise NotApplicableError(_MOVES, code="varying-r")


def moves(R: Any) -> bool:
    """Whether it is a covariance of moving sensors."""
    return isinstance(getattr(R, "correlation", None), RowCorrelation)


def row_envelope(R: Symmetric) -> Envelope:
    """One that holds R in every row."""
    return own.structure.row_envelope if isinstance(own := R.correlation, RowCorrelation) else R.envelope


def at_row(R: Symmetric, row: int) -> Symmetric:
    """For moving sensors, the stored and factorised matrix of this row. Any other R as it is."""
    if not isinstance(own := R.correlation, RowCorrelation):
        return R
    matrix = Symmetric(own.structure.row_envelope)
    own.write(row, R.values, matrix.values)
    factorise(matrix)
    return matrix


def sample_rows(R: Symmetric, rng: np.random.Generator, steps: int) -> Matrix:
    """The errors of the first `steps` rows, one a column."""
    if not moves(R):
        return R.sample(rng, steps)
    return np.hstack([at_row(R, row).sample(rng, 1) for row in range(steps)])


@callback
def write_row(handle: int, row: int, out: int, entries: int) -> None:
    R = OWNERS[handle]
    R.correlation.write(row, R.values, view(out, 1, entries)[0])
