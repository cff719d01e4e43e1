"""The least-squares fit of Q and R to equations in their cells, with a wide prior at the first guess."""

import numpy as np

from qrbench import Problem, Symmetric
from qrbench.toolkit import (
    Covariance,
    Filter,
    Matrix,
    Struct,
    Vector,
    adopt,
    adopt_cells,
    blend,
    fit_cells,
    kernel,
    linalg,
)
from qrbench_methods.lag import _terms
from qrbench_methods.lag._terms import solve_normal

# ADMM's penalty, beside the weight of the clearest cell. It sets the speed of the search, not its end.
_PULL = 0.003


class CellFit(Struct):
    """`gram` holds the inner products of the equations' rows, the observed one last, per cycle."""

    gram: Matrix
    weight: float  # of one cycle in `gram`: 1 / weight cycles' worth of data stand behind it
    guess: Vector
    precision: Vector  # of the prior
    cells: Vector
    Q: Covariance
    R: Covariance
    feasible: Vector  # the last semidefinite fit
    excess: Vector  # ADMM's scaled multiplier
    metric: Vector  # of the repair: the Frobenius norm, in units of the first guess
    ridge: Vector
    normal: Symmetric

    def __init__(self, problem: Problem, spread: float) -> None:
        """The prior's standard deviations are `spread` times the first guess's variances."""
        _terms.require_at_least(1e-3, spread=spread)
        pairs = (problem.Q_structure, problem.Q0), (problem.R_structure, problem.R0)
        scratch = Filter(problem, 0, "enkf", members=2)
        self.Q, self.R = scratch.Q, scratch.R
        self.guess = np.concatenate([self.Q.cells, self.R.cells])
        self.precision = (spread * np.concatenate([_terms.cell_units(*pair) for pair in pairs])) ** -2.0
        count = len(self.guess)
        self.gram, self.weight = np.zeros((count + 1, count + 1)), 1.0
        self.cells, self.ridge, self.excess = np.zeros((3, count))
        self.feasible = self.guess.copy()
        self.metric = self.precision * np.concatenate([structure.cell_norm for structure, _ in pairs])
        self.normal = linalg.zeros(count)

    def warnings(self) -> list[str]:
        """Of combinations that the prior constrains more than the data do."""
        information = self.gram[:-1, :-1] / self.weight / np.sqrt(np.outer(self.precision, self.precision))
        return _terms.undetermined(int((np.linalg.eigvalsh(information) < 1).sum()), len(information))

    @property
    def repaired(self) -> bool:
        return self.Q.repairs + self.R.repairs > 0


@kernel
def solve_cells(fit: CellFit) -> None:
    for s in range(len(fit.cells)):
        fit.ridge[s] = fit.weight * fit.precision[s]
        fit.cells[s] = fit.gram[s, -1] + fit.ridge[s] * fit.guess[s]
    solve_normal(fit.gram, fit.ridge, fit.normal, fit.cells)


@kernel
def _adopt_fit(fit: CellFit) -> bool:
    """Turn the cells into Q and R, and those back into cells. False if either needed a repair."""
    repairs, first = fit.Q.repairs + fit.R.repairs, 0
    for c in (fit.Q, fit.R):
        own = fit.cells[first : first + len(c.cells)]
        first += len(own)
        if c.free:
            linalg.copy(own, c.cells)
            adopt_cells(c)
            fit_cells(c.structure, c.values, own)
    return fit.Q.repairs + fit.R.repairs == repairs


@kernel
def _step_towards_constrained_fit(fit: CellFit) -> None:
    """One step of ADMM for the best semidefinite fit; the cycles that follow supply the next steps.

    Merely clipping an indefinite fit would spill the noise of the combinations that the data hardly see
    into those that they see well, and the filter would feed that back.
    """
    count, split = len(fit.cells), len(fit.Q.cells)
    for first, stop in ((0, split), (split, count)):
        clearest = 0.0
        for s in range(first, stop):
            clearest = max(clearest, fit.gram[s, s] / fit.metric[s])
        for s in range(first, stop):
            prior, pull = fit.weight * fit.precision[s], _PULL * clearest * fit.metric[s]
            fit.ridge[s] = prior + pull
            fit.cells[s] = fit.gram[s, -1] + prior * fit.guess[s] + pull * (fit.feasible[s] - fit.excess[s])
    solve_normal(fit.gram, fit.ridge, fit.normal, fit.cells)
    linalg.add(fit.excess, 1.0, fit.cells)
    linalg.copy(fit.cells, fit.excess)
    _adopt_fit(fit)
    linalg.add(fit.cells, -1.0, fit.excess)


@kernel
def relax_towards(f: Filter, fit: CellFit, share: float) -> None:
    """Move the filter's Q and R by a share of the way to the fit, made semidefinite."""
    solve_cells(fit)
    if _adopt_fit(fit):
        fit.excess.fill(0.0)
    else:
        _step_towards_constrained_fit(fit)
    linalg.copy(fit.cells, fit.feasible)
    for used, fitted in ((f.Q, fit.Q), (f.R, fit.R)):
        blend(used, fitted.values, share, f.seen[:0])
        adopt(used)
