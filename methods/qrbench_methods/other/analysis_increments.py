from typing import Any, Literal

import numpy as np

from qrbench import Estimate, InputError, Method, Problem, Symmetric
from qrbench.toolkit import Matrix, Structure, affordable, history_row, linalg, nearest_valid, smoother
from qrbench_methods._systems import settled


class AnalysisIncrements(Method):
    """Takes a reanalysis for the truth: Q is the mean square of x(k) − f(x(k−1)) along it, and R that of
    y − h(x).

    The reanalysis is the filter's analyses under the starting values, whose increments are spread over all
    model steps; `states="smoothed"` takes the smoother's mean. No mean is removed, so a bias counts as error.

    With smoothed states this is EM's update without their covariances. Even at the true Q and R it is too
    small, by the share of each error that the observations leave unresolved. A starting value that is too
    large can offset that by chance; further `iterations` drive Q or R to zero.
    """

    name = "analysis-increments"
    revision = 2
    family = "other"
    mark = "published"
    source = "Leith (1978); Mitchell and Carrassi (2015); Bowler (2017)"
    source_checked = "Tandeo et al. (2020), eq. 22."
    needs = "a smoother; accurate, dense observations"
    cost = "one smoother pass"
    assumes = ("additive",)
    tunable = {"states": ("smoothed", "filtered"), "iterations": (1, 2)}

    states: Literal["smoothed", "filtered"] = "filtered"
    iterations: int = 1
    members: int | None = None
    filter: str | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.iterations < 1:
            raise InputError(f"{self.name} needs iterations >= 1.")
        reanalysis = smoother(problem, rng, self.filter, self.members)
        Q, R, history = problem.Q0, problem.R0, []
        # A filter's first increments in a run make up for its prior.
        counts = settled(problem) if self.states == "filtered" else np.ones(problem.steps, bool)
        for done in affordable(self.iterations):
            run = reanalysis.smooth(Q, R)
            history.append(history_row(done, Q, R, loglik=run.loglik))
            x = getattr(run, self.states).mean.T
            steps, rows = np.flatnonzero(counts & ~problem.fresh), np.arange(problem.steps)
            model_errors = x[:, steps] - _at_rows(problem.model, x[:, steps - 1], steps)
            Q, repaired_Q = _mean_square(model_errors, problem.Q_structure, Q)
            observation_errors = problem.observations.T - _at_rows(problem.observe, x, rows)
            observation_errors[:, ~counts] = np.nan
            R, repaired_R = _mean_square(observation_errors, problem.R_structure, R)
        history.append(history_row(done + 1, Q, R))
        return Estimate(Q, R, history=np.array(history), passes=done + 1, repaired=repaired_Q or repaired_R)


def _at_rows(operator: Any, states: Matrix, rows: np.ndarray) -> Matrix:
    if operator.span is None or not len(rows):
        return operator(states, 0)
    return np.transpose([operator(state, row) for state, row in zip(states.T, rows)])


def _mean_square(errors: Matrix, structure: Structure, guess: Symmetric) -> tuple[Symmetric, bool]:
    """Of errors with a column a time and NaN where missing. A parameter without a sample keeps its guess."""
    total, count = Symmetric(structure.envelope), Symmetric(structure.envelope)
    linalg.set_outer(total, np.ascontiguousarray(np.nan_to_num(errors)), 1.0)
    linalg.set_outer(count, np.ascontiguousarray(~np.isnan(errors), float), 1.0)
    basis = structure.cell_basis
    information = (basis**2).T @ (structure.multiplicity * count.values)
    misfit = basis.T @ (structure.multiplicity * (total.values - count.values * guess.values))
    change = np.divide(misfit, information, out=np.zeros_like(misfit), where=information > 0)
    return nearest_valid(structure, Symmetric(structure.envelope, guess.values + basis @ change), guess)
