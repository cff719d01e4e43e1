"""The likelihood's maximum in few passes, by whichever steps the problem allows."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.limits import LARGEST_DENSE
from qrbench.assimilation.smoothers import KalmanSmoother, Smoother, checked_smoother
from qrbench.errors import BudgetError, Coded, DivergedError, InputError, NotApplicableError
from qrbench.estimation.few_members import warn_of_few_members
from qrbench.estimation.optimisers.cap import FEWEST_PASSES, pass_cap
from qrbench.estimation.optimisers.field_scoring import score_fields, scores_fields
from qrbench.estimation.optimisers.maxima import Maxima
from qrbench.estimation.optimisers.newton import MOST_PARAMETERS, Newton
from qrbench.estimation.optimisers.scoring import Scoring
from qrbench.estimation.optimisers.squarem import squarem
from qrbench.estimation.tracking import lost_track
from qrbench.numerics.covariance import Structure, Symmetric
from qrbench.systems.budget import steps_left
from qrbench.systems.problem import Problem

# SQUAREM's tolerance is a relative change; this takes a standard error to be a tenth of the value.
_RELATIVE_PER_STANDARD_ERROR = 0.1
_FEWEST_KALMAN_PASSES = 6


def check_limits(iterations: int, tol: float) -> None:
    """Raise InputError unless `iterations` is a whole number of at least 1, and `tol` is at least 0."""
    if checks.whole(iterations, "iterations", -(2**63)) < 1 or not tol >= 0:
        raise InputError(f"iterations must be at least 1 and tol at least 0; got {iterations} and {tol}.")


def climb(
    smoother: Smoother,
    start: tuple[Symmetric, Symmetric] | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    restarts: bool = True,
) -> Estimate:
    """The fixed point of EM on a smoother, by Newton steps where the problem is small enough.

    With parameters of its own, or an R that varies, it is the maximum of the filter's likelihood.

    Parameters
    ----------
    smoother
        Holds the problem.
    start
        A Q and an R. By default, the problem's starting values.
    iterations
        The most passes, or in those two cases the most steps. By default, `pass_cap`.
    tol
        How near to come, in standard errors. By default from 0.001, on an exact smoother, to 0.03.
    restarts
        In those two cases, look for other maxima too, and return the highest. Of several that fit alike, it
        returns the one nearest the parameters' starting values, and lists them all in a warning.

    Returns
    -------
    Estimate
        With standard errors where it can give them.
    """
    problem = checked_smoother(smoother).given
    start = problem.covariances(*start or (problem.Q0, problem.R0))
    scoring = (problem.parameters is not None or problem.R_varies) and Newton.applies(problem)
    of_fields = scores_fields(smoother)
    if problem.R_varies and not (scoring or of_fields):
        raise NotApplicableError(
            "with an R that varies in time, it needs a small state and few parameters",
            code="varying-r",
        )
    iterations = pass_cap(problem, iterations)
    # Beside an ensemble's sampling noise, more digits would mean nothing.
    close = 1e-3 if smoother.exact else 0.03 if smoother.ensemble or problem.filter != "ekf" else 0.01
    tol = close if tol is None else tol
    check_limits(iterations, tol)
    if iterations > 1:
        start = _off_the_bounds(problem.Q_structure, start[0]), _off_the_bounds(problem.R_structure, start[1])
    if of_fields:
        return score_fields(smoother, *start, iterations, tol)
    dear = smoother.ensemble and not scoring and _short_of_kalman_passes(problem)
    if dear or not Newton.applies(problem):
        estimate = squarem(problem, smoother, start, iterations, _RELATIVE_PER_STANDARD_ERROR * tol)
        limit = f"past {LARGEST_DENSE} variables or {MOST_PARAMETERS} parameters"
        limit = "within the budget" if dear else limit
        estimate.notes.append(
            f"No standard errors {'for fields' if problem.Q_structure.operator else limit}."
        )
        return estimate
    newton = (Scoring if scoring else Newton)(problem, smoother)
    estimate = newton.run(*start, iterations, tol)
    # A climb that its cap has cut short is no maximum to compare others with.
    ended = estimate.converged or estimate.passes < iterations or iterations >= FEWEST_PASSES
    if checks.flag(restarts, "restarts") and isinstance(newton, Scoring) and ended:
        newton, estimate = _restarted(newton, estimate, start, iterations, tol)
    with suppress(BudgetError):
        if not (newton.exact or estimate.converged) and (left := iterations - estimate.passes - 1) >= 3:
            rest = squarem(
                problem, smoother, pair(estimate, problem), left, _RELATIVE_PER_STANDARD_ERROR * tol
            )
            estimate = joined(estimate, rest)
        newton.add_uncertainty(estimate, *pair(estimate, problem))
    estimate.passes += newton.cost - newton.passes
    return estimate


def _off_the_bounds(structure: Structure, matrix: Symmetric) -> Symmetric:
    if not structure.curved:
        return matrix
    inside = structure.interior(parameters := structure.parameters(matrix))
    return matrix if (inside == parameters).all() else structure.matrix(inside)


def _restarted(
    first: Scoring, estimate: Estimate, start: tuple[Symmetric, Symmetric], iterations: int, tol: float
) -> tuple[Scoring, Estimate]:
    maxima = Maxima(first, estimate, first.parameters.of(*start))
    maxima.search(iterations, tol)
    chosen, found = maxima.nearest()
    found = found if chosen is first else joined(estimate, found)
    found.passes = chosen.passes + maxima.cost - chosen.cost  # `climb` adds the chosen one's other passes
    return chosen, found


def _short_of_kalman_passes(problem: Problem) -> bool:
    """Whether the budget is better spent on the ensemble alone than on too few passes with tangents."""
    return steps_left() < _FEWEST_KALMAN_PASSES * ((problem.n + 1) * problem.steps + problem.pass_cost)


def extended_first(problem: Problem, ensemble: Smoother, fit: Callable[[Smoother], Estimate]) -> Estimate:
    """The fit on the extended Kalman smoother, or on the ensemble where that is too large or loses track.

    Parameters
    ----------
    problem, ensemble
        A problem and its own smoother. If that is a Kalman smoother already, it is simply used.
    fit
        Takes a smoother and returns its estimate, as `climb` does.
    """
    if (
        not checked_smoother(ensemble).ensemble
        or KalmanSmoother.refusal(problem)
        or _short_of_kalman_passes(problem)
    ):
        return fit(ensemble)
    extended = Estimate()
    try:
        extended = fit(KalmanSmoother(problem))
        extended.passes += 1
        rival = ensemble.at(extended.parameters).loglik(*pair(extended, problem))
        with suppress(DivergedError, BudgetError):  # where the fit has gone astray, both filters are lost
            rival = max(rival, ensemble.loglik(problem.Q0, problem.R0))
            extended.passes += 1
        if extended.loglik is not None and not lost_track(
            behind=rival - extended.loglik, cycles=problem.cycles
        ):
            return extended
    except DivergedError:
        pass
    except BudgetError:
        extended.notes.append("The budget left no pass to check the extended Kalman filter by the ensemble.")
        return extended
    estimate = joined(extended, warn_of_few_members(fit(ensemble), problem, getattr(ensemble, "members", 1)))
    estimate.notes.append(
        Coded("lost-track", "The extended Kalman filter lost track, so the ensemble was used.")
    )
    return estimate


def joined(earlier: Estimate, later: Estimate) -> Estimate:
    """The later estimate, with the earlier one's passes and history before its own."""
    if earlier.history is not None and later.history is not None:
        later.history[:, 0] += earlier.passes
        later.history = np.concatenate([earlier.history, later.history])
    later.passes += earlier.passes
    return later
