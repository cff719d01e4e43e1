"""What Berry and Sauer's filter keeps between cycles. Equations are those of Tandeo et al. (2020)."""

import numpy as np

from qrbench import Problem, Symmetric
from qrbench.toolkit import Filter, Flags, Matrix, Struct, Tensor, Vector, fit_cells, kernel, linalg
from qrbench_methods._systems import settled
from qrbench_methods.lag import _terms
from qrbench_methods.lag._regression import Regression
from qrbench_methods.lag._terms import solve_normal

# Combinations of Q that eq. 13 sees this faintly, beside the clearest, move more slowly than the rate.
_DAMPING = 0.01


class LagOne(Struct):
    """What the update keeps from the cycle before, and its scratch memory."""

    invert: bool  # eq. 12 rather than eq. 13
    pooled: bool  # eq. 13 over the smoothing window rather than in each cycle
    regression: Regression
    spin_up: int
    counts: Flags  # the rows that give updates
    updates: int
    transition: Matrix  # the Jacobian of all model steps since the last analysis
    P: Matrix
    # Of the cycle before.
    innovation: Vector
    increment: Vector  # K d
    H: Matrix
    PH: Matrix  # P Hᵀ for eq. 13, P itself for eq. 12
    Q: Vector
    # For eq. 13, in the units of the first guess.
    terms: Tensor
    summed: Tensor  # Σ M term Mᵀ over the steps of this cycle
    summed_H: Tensor  # that of the cycle before, times Hᵀ
    cell_units: Vector
    units: Vector
    equations: Tensor  # the coefficients of each cell, and last the misfit
    gram: Matrix
    mean_gram: Matrix
    normal: Symmetric
    # Scratch.
    HM: Matrix
    square: Matrix
    lagged: Vector
    cells: Vector
    ridge: Vector
    Q_sample: Vector
    R_sample: Vector

    def __init__(self, problem: Problem, published: bool = False) -> None:
        self.pooled, self.regression = not published, Regression(problem, published)
        n, p, structure = problem.n, problem.p, problem.Q_structure
        self.invert, self.spin_up = invertible(problem), _terms.spin_up(problem)
        self.counts = settled(problem, 2)
        count = 0 if self.invert else len(structure.cell_norm)
        self.cell_units = _terms.cell_units(structure, problem.Q0)
        self.units = _terms.observation_units(problem)
        self.summed, self.summed_H = np.zeros((count, n, n)), np.zeros((count, n, p))
        self.terms = _terms.terms(structure)[:-1] * self.cell_units[:, None, None] if count else self.summed
        self.transition, self.P, self.square = np.zeros((3, n, n))
        self.innovation, self.lagged = np.zeros((2, p))
        self.H, self.HM = np.zeros((2, p, n))
        self.increment, self.PH = np.zeros(n), np.zeros((n, p))
        self.Q, self.Q_sample = np.zeros((2, len(structure.cell)))
        self.R_sample = np.zeros(len(problem.R_structure.cell))
        self.equations = np.zeros((count + 1, p, p))
        self.gram, self.mean_gram = np.zeros((2, count + 1, count + 1))
        self.cells, self.ridge = np.zeros((2, count))
        self.normal = linalg.zeros(count)

    def warnings(self) -> list[str]:
        if len(self.cells) == 0:
            return []
        strengths = np.linalg.eigvalsh(self.mean_gram[:-1, :-1])
        return _terms.undetermined(int((strengths <= 1e-3 * strengths[-1]).sum()), len(strengths))


def invertible(problem: Problem) -> bool:
    """Whether every step observes the whole state, through a model that can be inverted."""
    if problem.n != problem.p or np.isnan(problem.observations).any() or problem.G is not None:
        return False
    if any(each.span and not each.constant for each in (problem.model, problem.observe)):
        return False  # one row's Jacobian says nothing of another's
    units = _terms.deviations(problem.Q0.diagonal())
    M, H = (operator.jacobian(problem.prior_mean) * units for operator in (problem.model, problem.observe))
    scaled = M / units[:, None], H / _terms.observation_units(problem)[:, None]
    return all(np.linalg.svd(matrix, compute_uv=False)[-1] > 1e-3 for matrix in scaled)


@kernel
def remember(f: Filter, b: LagOne) -> None:
    linalg.copy(f.innovation, b.innovation)
    linalg.copy(f.mean, b.increment)
    linalg.add(f.forecast_mean, -1.0, b.increment)
    linalg.copy(f.Q.values, b.Q)
    linalg.copy(f.H, b.H)
    for j in range(len(b.H)):
        if not f.seen[j]:
            b.H[j].fill(0.0)
    if b.invert:
        linalg.copy(b.P, b.PH)
    else:
        linalg.product_transposed(b.P, b.H, b.PH)
    linalg.rescale(b.PH, f.inflation)
    for s in range(len(b.summed)):
        linalg.product_transposed(b.summed[s], b.H, b.summed_H[s])
    b.summed.fill(0.0)
    linalg.copy(f.identity, b.transition)


@kernel
def update_by_least_squares(f: Filter, b: LagOne, rho: float) -> None:
    """Where the state is not wholly observed: eq. 13 and 14a, as one step of recursive least squares."""
    count, structure, misfit = len(b.cells), f.Q.structure, b.equations[-1]
    linalg.product(b.HM, b.increment, b.lagged)
    linalg.product(b.HM, b.PH, misfit)
    for i in range(len(misfit)):
        for j in range(len(misfit)):
            misfit[i, j] = (f.innovation[i] + b.lagged[i]) * b.innovation[j] - misfit[i, j]
    # So far it is the misfit of the Q that the filter ran on; make it that of the running estimate.
    linalg.add(f.Q.moment, -1.0, b.Q)
    fit_cells(structure, b.Q, b.cells)
    for s in range(count):
        linalg.product(b.HM, b.summed_H[s], b.equations[s])
        linalg.add(b.equations[s], b.cells[s] / b.cell_units[s], misfit)
    for s in range(count + 1):
        for i in range(len(misfit)):
            for j in range(len(misfit)):
                b.equations[s, i, j] *= f.seen[i] / (b.units[i] * b.units[j])
    rows = b.equations.reshape((count + 1, -1))
    linalg.product_transposed(rows, rows, b.gram)
    weight = max(rho, 1.0 / b.updates)
    linalg.rescale(b.mean_gram, 1.0 - weight)
    linalg.add(b.gram, weight, b.mean_gram)
    gram, clearest = b.mean_gram if b.pooled else b.gram, 0.0
    for s in range(count):
        b.cells[s] = b.gram[s, count]
        clearest = max(clearest, b.mean_gram[s, s])
    b.ridge.fill(_DAMPING * clearest)
    solve_normal(gram, b.ridge, b.normal, b.cells)
    for e in range(len(b.Q)):
        cell = structure.cell[e]
        if cell >= 0:
            f.Q.moment[e] += rho * structure.weight[e] * b.cell_units[cell] * b.cells[cell]
