"""Bélanger's recursions: E[d(k-l) d(k)ᵀ] as a linear function of the cells of Q and R.

With K the gain that the filter used, optimal or not, the forecast error e and the innovation d obey

    d = H e + ε,    e ← M (e - K d) + η.

So the covariance of e, and its covariances with earlier innovations, follow linear recursions. They
run once for each cell, and once for all that is known: fixed entries and the prior. They are exact
for a linear model whose gains do not depend on the data.
"""

import numpy as np

from qrbench import DivergedError, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    Flags,
    Matrix,
    Struct,
    Tensor,
    Vector,
    advance,
    analyse,
    fit_cells,
    inline,
    kernel,
    linalg,
    measure,
    perturb,
    transposed_gain,
)
from qrbench_methods._systems import settled
from qrbench_methods.lag import _terms
from qrbench_methods.lag._regression import Regression, regress_model, regress_sensors
from qrbench_methods.lag._terms import carry

# At lag 0 each product appears twice, and a square has twice the variance of other products.
_LAG_ZERO_WEIGHT = float(np.sqrt(0.5))


def default_lags(problem: Problem, most: int) -> int:
    """A lag adds p² equations and costs in proportion, so many sensors get few lags."""
    return int(np.clip(-(-40 // problem.p), 2, most))


def cell_count(problem: Problem) -> int:
    return len(problem.Q_structure.cell_norm) + len(problem.R_structure.cell_norm)


class Products(Struct):
    """After each `next_cycle`, Σ cells[s] equations[s] is the expectation of equations[-1].

    Innovations are whitened by their predicted covariance if `weighted`, else only freed of their units.
    """

    weighted: bool
    regression: Regression
    Q_count: int
    spin_up: int
    counts: Flags  # the rows that give equations
    prior: Matrix
    equations: Matrix
    Q_terms: Tensor
    R_terms: Tensor
    units: Vector
    errors: Tensor  # E[e eᵀ] of each term
    lagged: Tensor  # E[d(k-l) eᵀ] by (lag, term and sensor, variable)
    analysed: Tensor  # the same for the analysis error
    expected: Tensor  # E[d(k-l) d(k)ᵀ] by (lag, term and sensor, sensor)
    innovations: Matrix  # by lag
    transition: Matrix
    # An innovation d enters as T d, where T⁻¹ is `root`; H and gain (Kᵀ) are changed to match.
    covariance: Symmetric
    T: Matrix
    root: Matrix
    H: Matrix
    gain: Matrix
    # Scratch.
    cells: Vector
    square: Matrix
    wide: Matrix
    small: Tensor

    def __init__(self, problem: Problem, lags: int, weighted: bool, regressed: bool = False) -> None:
        self.regression = Regression(problem, regressed)
        n, p, count = problem.n, problem.p, cell_count(problem) + 1
        Q_terms, R_terms = _terms.terms(problem.Q_structure), _terms.terms(problem.R_structure)
        self.weighted, self.Q_count, self.spin_up = weighted, len(Q_terms) - 1, _terms.spin_up(problem) + lags
        self.Q_terms = np.concatenate(
            [Q_terms[:-1], np.zeros((len(R_terms) - 1, *Q_terms.shape[1:])), Q_terms[-1:]]
        )
        self.R_terms, self.units = R_terms, _terms.observation_units(problem)
        self.errors = np.zeros((count, n, n))
        self.prior, self.counts = np.asarray(problem.prior_cov), settled(problem, 1 + lags)
        self.lagged, self.analysed = np.zeros((2, lags + 1, count * p, n))
        self.expected = np.zeros((lags + 1, count * p, p))
        self.equations = np.zeros((count, (lags + 1) * p * p))
        self.innovations, self.transition = np.zeros((lags + 1, p)), np.eye(n)
        self.covariance = linalg.zeros(p)
        self.T, self.root = np.zeros((2, p, p))
        self.H, self.gain, self.wide = np.zeros((3, p, n))
        self.cells, self.square, self.small = np.zeros(count - 1), np.zeros((n, n)), np.zeros((2, p, p))


@inline
def _stacked(a: Tensor) -> Matrix:
    return a.reshape((a.shape[0] * a.shape[1], a.shape[2]))


@kernel
def _predict_covariance(f: Filter, e: Products) -> None:
    """H P Hᵀ by the recursions, if the filter's Q and R were true."""
    fit_cells(f.Q.structure, f.Q.values, e.cells[: e.Q_count])
    fit_cells(f.R.structure, f.R.values, e.cells[e.Q_count :])
    linalg.copy(e.errors[-1], e.square)
    for s in range(len(e.cells)):
        linalg.add(e.errors[s], e.cells[s], e.square)
    linalg.product(f.H, e.square, e.wide)
    linalg.product_transposed(e.wide, f.H, e.small[0])


@kernel
def _change_units(f: Filter, e: Products) -> None:
    C, row, column = e.covariance, e.covariance.envelope.row, e.covariance.envelope.column
    if e.weighted:
        _predict_covariance(f, e)
    for k in range(len(row)):
        i, j = row[k], column[k]
        if e.weighted and f.seen[i] and f.seen[j]:
            C.values[k] = e.small[0, i, j] + linalg.entry(f.R, i, j)
        else:
            C.values[k] = e.units[i] ** 2 if i == j else 0.0
    linalg.factorise(C)
    for k in range(len(row)):
        e.root[row[k], column[k]] = C.factor[k]
        e.T[row[k], column[k]] = 1.0 if row[k] == column[k] and f.seen[row[k]] else 0.0
    linalg.whiten(C, e.T)
    linalg.product(e.T, f.H, e.H)
    transposed_gain(f, e.wide)
    linalg.transposed_product(e.root, e.wide, e.gain)
    for lag in range(len(e.innovations) - 1, 0, -1):
        linalg.copy(e.innovations[lag - 1], e.innovations[lag])
    linalg.product(e.T, f.innovation, e.innovations[0])


@kernel
def _expect(e: Products) -> None:
    """The expected products of this cycle."""
    p, lags = len(e.H), len(e.lagged) - 1
    linalg.product_transposed(_stacked(e.analysed[:lags]), e.transition, _stacked(e.lagged[1:]))
    for s in range(len(e.errors)):
        linalg.product(e.H, e.errors[s], e.lagged[0, s * p : (s + 1) * p])
    linalg.product_transposed(_stacked(e.lagged), e.H, _stacked(e.expected))
    for s in range(e.Q_count, len(e.errors)):
        linalg.product(e.T, e.R_terms[s - e.Q_count], e.small[0])
        linalg.product_transposed(e.small[0], e.T, e.small[1])
        linalg.add(e.small[1], 1.0, e.expected[0, s * p : (s + 1) * p])


@kernel
def _assimilate(e: Products) -> None:
    """Take the recursions through the analysis, e ← e - K d."""
    (p, n), lags = e.H.shape, len(e.lagged) - 1
    before, after = _stacked(e.lagged[:lags]), _stacked(e.analysed[:lags])
    linalg.product(_stacked(e.expected[:lags]), e.gain, after)
    for i in range(len(after)):
        for j in range(n):
            after[i, j] = before[i, j] - after[i, j]
    for s in range(len(e.errors)):
        # Joseph's form, regrouped: the covariance loses the symmetric part of K (E[d eᵀ] + E[d eᵃᵀ]).
        linalg.copy(before[s * p : (s + 1) * p], e.wide)
        linalg.add(after[s * p : (s + 1) * p], 1.0, e.wide)
        linalg.transposed_product(e.gain, e.wide, e.square)
        errors, loss = e.errors[s], e.square
        for i in range(n):
            for j in range(i + 1):
                errors[i, j] = errors[j, i] = errors[i, j] - 0.5 * (loss[i, j] + loss[j, i])


@kernel
def _write_equations(e: Products) -> None:
    p, total = len(e.H), 0.0
    for lag in range(len(e.expected)):
        weight = _LAG_ZERO_WEIGHT if e.weighted and lag == 0 else 1.0
        expected = e.expected[lag].reshape((len(e.equations), p * p))
        for s in range(len(expected)):
            source, out = expected[s], e.equations[s, lag * p * p : (lag + 1) * p * p]
            for k in range(len(out)):
                out[k] = weight * source[k]
                total += out[k]
        for i in range(p):
            for j in range(p):
                out[i * p + j] = weight * e.innovations[lag, i] * e.innovations[0, j] - out[i * p + j]
    if not abs(total) < 1e100:
        raise DivergedError("the linearised filter is unstable")


@kernel
def next_cycle(f: Filter, e: Products) -> bool:
    """Filter up to the next analysis past the spin-up, and set its equations. False if there is none."""
    while advance(f):
        regress_model(f, e.regression)
        perturb(f)
        if f.fresh[f.time]:
            e.errors.fill(0.0)
            e.transition.fill(0.0)
            linalg.copy(e.prior, e.errors[-1])
        else:
            carry(f, e.Q_terms, e.errors, e.transition, e.square)
        if f.count > 0:
            measure(f)
            regress_sensors(f, e.regression)
            analyse(f)
            _change_units(f, e)
            _expect(e)
            _assimilate(e)
            linalg.copy(f.identity, e.transition)
            if f.cycle > e.spin_up and e.counts[f.time]:
                _write_equations(e)
                return True
    return False
