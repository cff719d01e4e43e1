"""Autocovariance least squares."""

from dataclasses import replace

import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import (
    Filter,
    Matrix,
    affordable,
    history_row,
    kernel,
    linalg,
    nearest_valid,
    relative_change,
)
from qrbench_methods.lag import _terms
from qrbench_methods.lag._fit import CellFit, solve_cells
from qrbench_methods.lag._products import Products, cell_count, default_lags, next_cycle
from qrbench_methods.lag._semidefinite import nearest_feasible

# The papers have no ridge. That of `als` would bias an unweighted fit from a first guess that is far off.
_FAINT_RIDGE_SPREAD = 1e3


@kernel
def _sum_normal_equations(f: Filter, products: Products, gram: Matrix) -> None:
    one_cycle = np.empty_like(gram)
    gram.fill(0.0)
    while next_cycle(f, products):
        linalg.product_transposed(products.equations, products.equations, one_cycle)
        linalg.add(one_cycle, 1.0, gram)


def _fit_to_pass(problem: Problem, f: Filter, products: Products, fit: CellFit) -> Estimate:
    """Run a new filter, and find the semidefinite Q and R that best explain its products."""
    pairs = (problem.Q_structure, problem.Q0), (problem.R_structure, problem.R0)
    units = [_terms.deviations(guess.diagonal()) for _, guess in pairs]
    blocks = [_terms.terms(pair[0]) / np.outer(unit, unit) for pair, unit in zip(pairs, units)]
    _sum_normal_equations(f, products, fit.gram)
    solve_cells(fit)
    cells = nearest_feasible(fit.cells, fit.normal.dense(), fit.guess, blocks)
    (Q, Q_repaired), (R, R_repaired) = (
        nearest_valid(structure, _terms.matrix_of(structure, own), guess)
        for (structure, guess), own in zip(pairs, np.split(cells, [len(fit.Q.cells)]))
    )
    repaired = Q_repaired or R_repaired or not np.array_equal(cells, fit.cells)
    return Estimate(Q, R, repaired=repaired, warnings=fit.warnings())


class AutocovarianceLeastSquares(Method):
    """Filters with fixed Q and R, then fits both at once to the innovations' autocovariances.

    The fit is constrained to semidefinite matrices, and is repeated with the gain that it gives.
    `als-published` is the papers' form: one shot, and unweighted.

    Deviations: the autocovariances' coefficients come from Bélanger's time-varying recursions, which settle
    to the paper's on a time-invariant system and also cover gaps and, by the tangent linear model, nonlinear
    ones. Innovations are whitened, which is the optimal weighting once the gain is optimal. What the data do
    not determine is held by a weak ridge at the starting value, not by a penalty on the trace.

    By default it uses 15 lags, falling to 2 with 20 sensors or more. With an ensemble, sampling noise can
    keep successive fits further apart than `tol`, and on a barely constrained filter one bad pass can leave Q
    several times too large.
    """

    name = "als"
    family = "lag"
    mark = "improved"
    source = (
        "Odelson, Rajamani and Rawlings (2006), Automatica 42, 303-308; "
        "Rajamani and Rawlings (2009), Automatica 45, 142-148"
    )
    source_checked = "A dense joint Gaussian, and the steady-state autocovariances."
    needs = "The tangent linear model; at most 200 variables, and a few hundred unknowns."
    tangent = True
    cost = "Up to 3 filter passes, each with a covariance recursion for each unknown and lag."
    assumes = ()
    tunable = {"lags": (None, 4), "spread": (1.0, 10.0)}

    lags: int | None = None
    spread: float = 10.0
    iterations: int = 3
    tol: float = 0.05
    filter: str | None = None
    members: int | None = None

    def _lags(self, problem: Problem) -> int:
        _terms.require_at_least(1, lags=self.lags, iterations=self.iterations)
        _terms.require_at_least(0, tol=self.tol)
        return self.lags or default_lags(problem, 15)

    def skip_reason(self, problem: Problem) -> str | None:
        return _terms.out_of_reach(problem, cell_count(problem), self._lags(problem))

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        fit, Q, R = CellFit(problem, self.spread), problem.Q0, problem.R0
        history = [history_row(0, Q, R)]
        for passes, _ in enumerate(affordable(self.iterations), 1):
            tuned = problem.replace(Q0=Q, R0=R, keep_states=False)
            f = Filter(tuned, rng, self.filter, members=self.members, linearise=True)
            found = _fit_to_pass(problem, f, Products(problem, self._lags(problem), weighted=True), fit)
            assert found.Q is not None and found.R is not None
            Q, R = found.Q, found.R
            history.append(history_row(passes, Q, R))
            if converged := max(relative_change(tuned.Q0, Q), relative_change(tuned.R0, R)) < self.tol:
                break
        return replace(found, history=np.array(history), passes=passes, converged=converged)


class AlsPublished(Method):
    """Filters once with the starting values, and fits semidefinite Q and R to the innovations'
    autocovariances by unweighted least squares.

    Each lag counts once, as in the single-column form of 2009, and the trace is not penalised. The weights
    that later versions of the authors' package take from the data are not used.

    Choices. It uses up to `most_lags` lags (the package's example has 14), falling to 2 with 20 sensors or
    more. Each sensor is in units of its first-guess error. The coefficients are those of `als`, which allow
    for the filter's transient, so the package's first 100 cycles need not be dropped. A faint ridge holds
    what the data leave open at the starting value.

    Limits. The further the starting value's gain is from the optimal one, the noisier the fit.
    """

    name = "als-published"
    family = "lag"
    mark = "published"
    source = AutocovarianceLeastSquares.source
    source_checked = "The authors' ALS package, with identity weights, and a dense fit to the steady state."
    needs = AutocovarianceLeastSquares.needs
    tangent = True
    cost = "One filter pass, with a covariance recursion for each unknown and lag."
    assumes = ()
    tunable = {"most_lags": (2, 4, 8, 14)}

    lags: int | None = None
    filter: str | None = None
    members: int | None = None
    most_lags: int = 14

    def _lags(self, problem: Problem) -> int:
        _terms.require_at_least(1, lags=self.lags, most_lags=self.most_lags)
        return self.lags or default_lags(problem, self.most_lags)

    def skip_reason(self, problem: Problem) -> str | None:
        return _terms.out_of_reach(problem, cell_count(problem), self._lags(problem))

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem.replace(keep_states=False), rng, self.filter, members=self.members, linearise=True)
        products = Products(problem, self._lags(problem), weighted=False)
        return _fit_to_pass(problem, f, products, CellFit(problem, _FAINT_RIDGE_SPREAD))
