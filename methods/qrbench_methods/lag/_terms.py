"""Q and R as sums of known matrices with unknown factors, the cells of their structures."""

import numpy as np

from qrbench import Coded, InputError, Problem, Symmetric
from qrbench.toolkit import (
    LARGEST_DENSE,
    Filter,
    Matrix,
    Structure,
    Tensor,
    Vector,
    add_model_error,
    fit_cells,
    inline,
    kernel,
    linalg,
)

_MOST_MULTIPLICATIONS = 3e8


def terms(structure: Structure) -> Tensor:
    """The matrix of each cell, and last the part that is known."""
    stack = np.zeros((len(structure.cell_norm) + 1, structure.size, structure.size))
    row, column = structure.envelope.row, structure.envelope.column
    entries = np.vstack([structure.cell_basis.toarray().T, structure.base])
    stack[:, row, column] = stack[:, column, row] = entries
    return stack


def cells_of(structure: Structure, matrix: Symmetric) -> Vector:
    cells = np.empty(len(structure.cell_norm))
    fit_cells(structure, matrix.on(structure.envelope).values, cells)
    return cells


def matrix_of(structure: Structure, cells: Vector) -> Symmetric:
    return Symmetric(structure.envelope, structure.base + structure.cell_basis @ cells)


def deviations(variances: Vector) -> Vector:
    """Standard deviations to divide by: the others' stand in for one that is zero."""
    return np.sqrt(np.where(variances > 0, variances, variances.mean() or 1.0))


def cell_units(structure: Structure, guess: Symmetric) -> Vector:
    """The size of each cell at which its entries are as large as the first guess's variances."""
    spread = deviations(guess.diagonal())
    sizes = spread[structure.envelope.row] * spread[structure.envelope.column]
    return abs(structure.cell_basis).T @ (structure.multiplicity * sizes) / structure.cell_norm


def observation_units(problem: Problem) -> Vector:
    """Dividing by these keeps an unweighted fit free of the sensors' units."""
    observe, Q = problem.observe, problem.model_error(problem.Q0)
    first_seen = np.isnan(problem.observations).argmin(axis=0) * (observe.span is not None)
    jacobians = {row: observe.jacobian(problem.prior_mean, row) for row in set(first_seen.tolist())}
    H = np.array([jacobians[row][j] for j, row in enumerate(first_seen.tolist())])
    return deviations(problem.R0.diagonal() + np.einsum("ij,ji->i", H, Q.sparse() @ H.T))


def spin_up(problem: Problem) -> int:
    """Cycles whose innovations reflect the prior, which may be very wide, more than Q and R."""
    return -(-problem.n // problem.p) + 1


def out_of_reach(problem: Problem, cells: int, lags: int) -> str | None:
    """Why a problem is too short, or too large for a recursion on this many cells."""
    size = max(problem.n, problem.p)
    if size > LARGEST_DENSE:
        return f"it needs dense matrices, and {size} variables or sensors are past {LARGEST_DENSE}"
    if (lags + 1) * cells * (4 * size**3 + cells * problem.p**2) + cells**3 / 6 > _MOST_MULTIPLICATIONS:
        return (
            f"{cells} unknown entries of this size take over {_MOST_MULTIPLICATIONS:.0e} multiplications "
            "a cycle; give Q and R a tighter structure"
        )
    if problem.cycles < (least := spin_up(problem) + 2 * lags + 2):
        return Coded("too-few-rows", f"it needs observations at {least} times or more")
    return None


def require_at_least(least: float, **settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not value >= least:
            raise InputError(f"The setting {name} must be at least {least}, not {value}.", code="bad-setting")


def undetermined(count: int, cells: int) -> list[str]:
    if count == 0:
        return []
    warning = Coded(
        "not-identified",
        f"The lagged innovations leave {count} of {cells} combinations of the unknowns undetermined; "
        "those reflect the starting value.",
    )
    return [warning]


@kernel
def carry(f: Filter, added: Tensor, covariances: Tensor, transition: Matrix, work: Matrix) -> None:
    """One model step: each covariance ← M covariance Mᵀ + its term of Q, and transition ← M transition."""
    M = f.M
    for s in range(len(covariances)):
        linalg.product(M, covariances[s], work)
        linalg.product_transposed(work, M, covariances[s])
        add_model_error(f, added[s], covariances[s])
    linalg.product(M, transition, work)
    linalg.copy(work, transition)


@inline
def solve_normal(gram: Matrix, ridge: Vector, normal: Symmetric, right: Vector) -> None:
    """right ← (gram's leading block + diag(ridge))⁻¹ right; `normal` is scratch."""
    row, column = normal.envelope.row, normal.envelope.column
    for e in range(len(row)):
        normal.values[e] = gram[row[e], column[e]] + (ridge[row[e]] if row[e] == column[e] else 0.0)
    linalg.factorise(normal)
    linalg.solve(normal, right)
