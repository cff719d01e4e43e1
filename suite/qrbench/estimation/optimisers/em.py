"""The iteration of expectation-maximisation, over any smoother."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import Estimate, history_row
from qrbench.assimilation.smoothers import Smoother, checked_smoother
from qrbench.errors import BudgetError, Coded, NotApplicableError
from qrbench.estimation.optimisers.cap import pass_cap
from qrbench.estimation.optimisers.climbing import check_limits
from qrbench.numerics.compiled import Vector
from qrbench.numerics.covariance.maximise import maximise, relative_change
from qrbench.systems.budget import affordable
from qrbench.systems.problem import Problem

# While a fast parameter settles, the steps shrink for a pass or two and hide one that is still crawling.
_CALM_PASSES = 3
_ROUNDING = 1e-13
# Of the log-likelihood per observed value. An approximate smoother may lose less without harm.
_FALL = 0.1


def iterate_em(
    problem: Problem,
    smoother_for: Callable[[Problem], Smoother],
    iterations: int | None,
    tol: float,
    prior: bool,
) -> Estimate:
    """Plain expectation-maximisation, from the problem's starting values to an `Estimate`.

    Parameters
    ----------
    problem, smoother_for
        The problem, and a function that makes the smoother for a problem.
    iterations
        The most passes. None stands for `pass_cap`.
    tol
        EM crawls, so a small step is no sign of convergence: this bounds the sum of all steps to come, each a
        `relative_change`. With 0 it makes every pass.
    prior
        Also estimate the first state's mean and covariance, which needs one unbroken run.
    """
    if checks.instance(problem, Problem, "The problem").fresh[1:].any() and prior:
        raise NotApplicableError("estimating the prior needs one unbroken run", code="assumption")
    if problem.R_varies:
        raise NotApplicableError("EM averages over time steps, so it needs one R for all", code="varying-r")
    iterations = pass_cap(problem, iterations)
    check_limits(iterations, tol)
    smoother, Q, R = checked_smoother(smoother_for(problem)), problem.Q0, problem.R0
    history: list[list[float]] = []
    last_change, calm, converged = 0.0, 0, False
    for _ in affordable(iterations):
        expected = smoother.expect(Q, R, in_structure=True)
        history.append(history_row(len(history), Q, R, loglik=expected.loglik))
        next_Q = maximise(problem.Q_structure, expected.Q_moment, Q)
        next_R = maximise(problem.R_structure, expected.R_moment, R)
        change = max(relative_change(Q, next_Q), relative_change(R, next_R))
        # With steps that shrink by change / last_change, those to come add up to this.
        calm = calm + 1 if change**2 <= tol * (last_change - change) or change < _ROUNDING else 0
        converged = tol > 0 and calm >= _CALM_PASSES
        Q, R, last_change = next_Q, next_R, change
        if prior:
            smoother = smoother_for(
                problem.replace(
                    prior_mean=expected.initial_mean, prior_cov=expected.initial_cov, stationary=None
                )
            )
        if converged:
            break
    passes, loglik = len(history), None
    with suppress(BudgetError):
        loglik = smoother.loglik(Q, R)
    history.append(history_row(passes, Q, R, loglik=np.nan if loglik is None else loglik))
    rows = np.array(history)
    warnings = _falling(problem, rows[:, -1])
    return Estimate(Q, R, history=rows, passes=passes, converged=converged, loglik=loglik, warnings=warnings)


def _falling(problem: Problem, logliks: Vector) -> list[str]:
    """Exact EM never lowers the likelihood."""
    logliks = logliks[~np.isnan(logliks)]
    if not len(logliks) or logliks.max() - logliks[-1] <= _FALL * np.isfinite(problem.observations).sum():
        return []
    text = (
        f"The log-likelihood fell by {logliks.max() - logliks[-1]:,.0f} as EM went on: the smoother's own "
        "errors pass for Q or R, so the estimate is not to be trusted. Try auto."
    )
    return [Coded("likelihood-fell", text)]
