"""From H Q Hᵀ back to Q, with the spatial smoothing of Zhu et al. (2018, section 2.2)."""

import numpy as np
from scipy import sparse

from qrbench import Banded, Linear, NotApplicableError, Problem, Symmetric
from qrbench.toolkit import Covariance, Indices, Struct, Vector, adopt_cells, kernel, linalg, projection
from qrbench_methods._systems import constant_H

_MOST_COUPLED = 2000


class SmoothedQ(Struct):
    """Least squares for Q's structure. What H does not see of Q stays at the first guess."""

    project: Linear  # Q's entries -> those of H Q Hᵀ
    gather: Linear  # entries of H Q Hᵀ -> the right side of the normal equations
    invert: Linear  # -> Q's cells, smoothed
    offset: Vector
    gathered: Vector

    def __init__(self, problem: Problem, Q: Covariance, HQH: Symmetric, window: int, radius: int) -> None:
        structure, envelope = Q.structure, HQH.envelope
        project = projection(constant_H(problem), Q, HQH)
        design = project @ structure.cell_basis
        weight = np.where(envelope.row == envelope.column, 1.0, 2.0) * _seen_together(
            problem, envelope.row, envelope.column
        )
        gather = design.T @ sparse.diags_array(weight)
        normal = sparse.csr_array(gather @ design)
        nearby, kept = sparse.eye_array(len(Q.cells), format="csr"), np.ones(len(Q.cells))
        if isinstance(structure, Banded) and problem.localisation is not None:
            periodic = structure.periodic or problem.localisation.period is not None
            nearby, kept = _along_diagonals(structure, periodic, window, radius)
        if normal.count_nonzero() == np.count_nonzero(normal.diagonal()):
            # Weighted by what is known of each cell, so that unobserved ones take their neighbours' values.
            invert = _reciprocal(nearby @ normal.diagonal()) @ nearby
        elif len(kept) <= _MOST_COUPLED:
            inverse = sparse.csr_array(np.linalg.pinv(normal.toarray(), 1e-12, hermitian=True))
            invert = _reciprocal(nearby.sum(axis=1)) @ nearby @ inverse
        else:
            raise NotApplicableError(
                f"H mixes {len(kept)} parameters of Q, past the limit of {_MOST_COUPLED}"
            )
        invert = sparse.diags_array(kept) @ invert
        self.project, self.gather, self.invert = Linear(project), Linear(gather), Linear(invert)
        self.offset = kept * Q.cells - invert @ (gather @ (project @ Q.values))
        self.gathered = np.zeros(len(kept))


def _reciprocal(values: Vector) -> sparse.dia_array:
    return sparse.diags_array(np.divide(1, values, out=np.zeros(len(values)), where=values > 0))


def _seen_together(problem: Problem, row: Indices, column: Indices) -> Vector:
    """For each pair of sensors, the share of rows that have both."""
    seen = np.packbits(~np.isnan(problem.observations), axis=0)
    both = sum(np.bitwise_count(rows[row] & rows[column]).astype(float) for rows in seen)
    return np.asarray(both) / problem.cycles


def _along_diagonals(
    structure: Banded, periodic: bool, window: int, radius: int
) -> tuple[sparse.csr_array, Vector]:
    """The weights of a centred moving average over the cells, and 1 for the cells within the radius."""
    envelope, n = structure.envelope, structure.size
    free = np.flatnonzero(structure.cell >= 0)
    row, column, count = envelope.row[free], envelope.column[free], len(free)
    distance = np.minimum(row - column, n - row + column) if periodic else row - column
    reach = min(window // 2, n // 2 if periodic else n - 1)
    weights = sparse.csr_array((count, count))
    for shift in range(-reach, reach + 1):
        a, b = ((row + shift) % n, (column + shift) % n) if periodic else (row + shift, column + shift)
        i, j = np.clip(np.maximum(a, b), 0, n - 1), np.minimum(a, b)
        here = np.flatnonzero((np.maximum(a, b) < n) & (j >= envelope.first[i]))
        there = structure.cell[(envelope.diagonal[i] - i + j)[here]]
        here, there = here[there >= 0], there[there >= 0]
        weight = min((window + 1) / 2 - abs(shift), 1.0)  # an even window has half weights at both ends
        weights += sparse.csr_array((np.full(len(here), weight), (here, there)), (count, count))
    return weights, (distance <= radius).astype(float)


@kernel
def adopt_observed(fit: SmoothedQ, HQH: Vector, Q: Covariance) -> None:
    linalg.apply(fit.gather, HQH, fit.gathered)
    linalg.apply(fit.invert, fit.gathered, Q.cells)
    linalg.add(fit.offset, 1.0, Q.cells)
    adopt_cells(Q)
