"""Unbounded coordinates in which to search for Q and R."""

import numpy as np

from qrbench.estimation.optimisers.parameters import Parameters
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.numerics.covariance import Fields, Structure, Symmetric
from qrbench.numerics.covariance.groups import ScaleGroups
from qrbench.systems.problem import Problem

# Factors stay within e to this power either way, 11 decades, clear of rounding error.
_WIDEST = 25.0
# In `length_units`. Well below this all lengths look alike, so a search that began there would stay.
_SHORTEST_START = 1.0
# A step in a field's other coordinates then changes the likelihood about as one in its log variance does.
_GENTLE = 0.5
# At a circle the score by the angle is zero, and would hide an ellipse along a diagonal.
_OFF_ROUND = 0.99


def _factor(x: Vector) -> Vector:
    return np.exp(np.clip(x, -_WIDEST, _WIDEST))


def _starting_lengths(structure: Structure, parameters: Vector) -> Vector:
    return parameters[structure.lengths].clip(_SHORTEST_START * structure.length_units)


class Factors:
    """The logarithms of one factor on each unknown matrix, then of one on its length scales if it has any."""

    def __init__(self, problem: Problem, Q: Symmetric, R: Symmetric) -> None:
        self.structures = problem.Q_structure, problem.R_structure
        self.groups = ScaleGroups(problem.Q_structure, Q), ScaleGroups(problem.R_structure, R)
        self.scaled = [i for i, structure in enumerate(self.structures) if structure.count]
        self.stretched = [i for i, structure in enumerate(self.structures) if len(structure.lengths)]
        self.start = np.zeros(len(self.scaled) + len(self.stretched))
        self.notes = [
            f"{name} has {structure.count} parameters; only factors on its starting value were estimated."
            for i, (name, structure) in enumerate(zip("QR", self.structures))
            if structure.count > 1 + (i in self.stretched)
        ]

    def constants(self, x: Vector) -> None:
        """They are held."""

    def matrices(self, x: Vector) -> tuple[Symmetric, Symmetric]:
        factors, found = _factor(x), [groups.guess for groups in self.groups]
        for i, factor in zip(self.scaled, factors):
            found[i] = self.groups[i].scaled(factor)
        for i, factor in zip(self.stretched, factors[len(self.scaled) :]):
            structure = self.structures[i]
            parameters = structure.parameters(found[i])
            parameters[structure.lengths] = factor * _starting_lengths(structure, parameters)
            found[i] = structure.matrix(parameters.clip(structure.lower, structure.upper))
        return found[0], found[1]


class _OneByOne:
    """Log factors on variances, scales and lengths; for fields, atanh of correlations, and the variation."""

    def __init__(self, structure: Structure, guess: Vector) -> None:
        bounded = np.isfinite(structure.lower).any()
        kinds = structure.kinds if bounded else np.full(structure.count, "variance")
        self.bounds, self.shares = (structure.lower, structure.upper), kinds == "nugget"
        self.positive, self.squashed = np.isin(kinds, ("variance", "length")), kinds == "correlation"
        self.rate, self.start = np.where(kinds == "variance", 1.0, _GENTLE), np.zeros(structure.count)
        self.guess = guess.copy()
        self.guess[structure.lengths] = _starting_lengths(structure, guess)
        self.fields = structure if isinstance(structure, Fields) and len(structure.ellipses) else None
        if self.fields:
            self.guess[self.fields.ellipses[:, 0]] *= _OFF_ROUND
            self.guess = self.fields.unfolded(self.guess)
        self.guess[self.shares] = np.arctanh(2 * guess[self.shares].clip(0.05, 0.95) - 1)
        self.guess[self.squashed] = np.arctanh(guess[self.squashed].clip(-0.99, 0.99))

    def _unbounded(self, x: Vector) -> Vector:
        moved, stretched = self.guess + self.rate * x, self.guess * _factor(self.rate * x)
        moved = np.where(self.shares, (1 + np.tanh(moved)) / 2, moved)
        return np.where(self.positive, stretched, np.where(self.squashed, np.tanh(moved), moved))

    def parameters(self, x: Vector) -> Vector:
        return self._folded(x).clip(*self.bounds)

    def _folded(self, x: Vector) -> Vector:
        return self.fields.folded(self._unbounded(x)) if self.fields else self._unbounded(x)

    def pull_back(self, x: Vector, score: Vector) -> Vector:
        score = score * (self.parameters(x) == self._folded(x))
        if self.fields:
            score = score @ self.fields.folding_slopes(self._folded(x))
        at = self._unbounded(x)
        slope = np.where(self.positive, at, np.where(self.squashed, 1 - at**2, 1.0))
        slope = np.where(self.shares, 2 * at * (1 - at), slope)
        return score * slope * self.rate


class _Correlated:
    """Log factors on the variances, and the correlation matrix I + T / √(1 + m²).

    T has the structure's entries off the diagonal, and -m is its least eigenvalue. As T ranges freely, this
    gives every positive definite matrix of the structure once, which no banded factor does on a ring.
    """

    def __init__(self, structure: Structure, guess: Vector) -> None:
        self.structure, self.guess = structure, guess
        envelope, cell = structure.envelope, structure.cell
        cells, entries = np.unique(cell, return_index=True)
        entries = entries[cells >= 0]
        # For each parameter, those of the two variances that it lies between.
        self.left, self.right = (cell[envelope.diagonal[i[entries]]] for i in (envelope.row, envelope.column))
        self.off = envelope.row[entries] != envelope.column[entries]
        unit = self._units(np.zeros(len(guess)))
        correlations = np.divide(guess, unit, out=np.zeros(len(guess)), where=self.off & (unit > 0))
        self.start = correlations / np.sqrt(max(1 - self._least(correlations)[0] ** 2, 0.01))

    def _units(self, x: Vector) -> Vector:
        spread = np.sqrt(abs(self.guess) * _factor(x))
        return spread[self.left] * spread[self.right]

    def _least(self, x: Vector) -> tuple[float, Vector]:
        values, vectors = np.linalg.eigh(self.structure.matrix(x * self.off).dense())
        return -values[0], vectors[:, 0]

    def parameters(self, x: Vector) -> Vector:
        return self._units(x) * np.where(self.off, x / np.hypot(1, self._least(x)[0]), 1)

    def pull_back(self, x: Vector, score: Vector) -> Vector:
        (m, vector), envelope = self._least(x), self.structure.envelope
        shrink, by_correlation = 1 / np.hypot(1, m), score * self._units(x)
        halves = by_correlation * np.where(self.off, x * shrink, 1) / 2
        by_log = np.bincount(self.left, halves, len(x)) + np.bincount(self.right, halves, len(x))
        m_slope = -2 * (vector[envelope.row] * vector[envelope.column]) @ self.structure.cell_basis
        by_entry = shrink * by_correlation - (by_correlation @ (x * self.off)) * m * shrink**3 * m_slope
        return np.where(self.off, by_entry, by_log)


class _Constants:
    """Linear, in units that give each about the curvature of a log variance, and squashed near a bound."""

    def __init__(self, guess: Vector, unit: Vector, lower: Vector, upper: Vector) -> None:
        self.guess, self.unit, self.start = guess, unit, np.zeros(len(guess))
        self.below, self.above = guess - lower, upper - guess

    def _share(self, x: Vector) -> Vector:
        """Of the way to the bound that lies ahead."""
        return abs(self.unit * x) / np.where(x > 0, self.above, self.below).clip(1e-300)

    def parameters(self, x: Vector) -> Vector:
        share = self._share(x).clip(1e-9, 1e100)
        return self.guess + self.unit * x * np.tanh(share) / share

    def pull_back(self, x: Vector, score: Vector) -> Vector:
        return score * self.unit * (1 - np.tanh(self._share(x)) ** 2)


class AllParameters:
    """Every parameter of both structures."""

    notes: list[str] = []

    def __init__(self, problem: Problem, Q: Symmetric, R: Symmetric) -> None:
        self.raw = Parameters(problem)
        leaves = [leaf for leaf in problem.Q_structure.leaves + problem.R_structure.leaves if leaf.count]
        self.cuts = np.cumsum([leaf.count for leaf in leaves], dtype=int)
        self.parts: list[_OneByOne | _Correlated | _Constants] = []
        for leaf, guess in zip(leaves, np.split(self.raw.of(Q, R), self.cuts)):
            plain = leaf.count == 1 or len(leaf.cell) == leaf.size or leaf.curved
            self.parts.append(_OneByOne(leaf, guess) if plain else _Correlated(leaf, guess))

    def add_constants(self, theta: Vector, information: Matrix) -> None:
        raw, rest = self.raw, self.raw.rest
        curvature = np.diag(information)[rest] / raw.samples[1] * 2
        unit = np.divide(1, np.sqrt(curvature), out=np.ones(len(curvature)), where=curvature > 0)
        self.parts.append(_Constants(theta[rest], unit, raw.lower[rest], raw.upper[rest]))

    @property
    def start(self) -> Vector:
        return np.concatenate([part.start for part in self.parts])

    def parameters(self, x: Vector) -> Vector:
        return np.concatenate([p.parameters(piece) for p, piece in zip(self.parts, np.split(x, self.cuts))])

    def constants(self, x: Vector) -> dict[str, float] | None:
        return self.raw.constants(self.parameters(x)) if isinstance(self.parts[-1], _Constants) else None

    def matrices(self, x: Vector) -> tuple[Symmetric, Symmetric]:
        return self.raw.matrices(self.parameters(x))

    def pull_back(self, x: Vector, score: Vector) -> Vector:
        """The gradient by the coordinates, from that by the parameters."""
        pieces = zip(self.parts, np.split(x, self.cuts), np.split(score, self.cuts))
        return np.concatenate([part.pull_back(at, slope) for part, at, slope in pieces])
