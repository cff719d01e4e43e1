"""From a white-noise estimate to one that knows how the errors depart from it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.filters.augmentation import shifted
from qrbench.assimilation.limits import LARGEST_DENSE
from qrbench.assimilation.smoothers import KalmanSmoother, smooth, with_proper_prior
from qrbench.errors import BudgetError, Coded, DivergedError, NotApplicableError
from qrbench.estimation.drift import find_drift
from qrbench.estimation.extending.candidates import Candidates, is_dear
from qrbench.estimation.extending.findings import not_fitted, say, write_findings
from qrbench.estimation.extending.large import Refit, search_large
from qrbench.estimation.extending.likelihood import Likelihood, Trial, covariances
from qrbench.estimation.extending.selection import BIASES, TAILS, Selection
from qrbench.estimation.forecasts import lead
from qrbench.estimation.innovations import has_rounded_sensor
from qrbench.estimation.tracking import lost_track
from qrbench.systems.problem import EXTENSIONS, Problem

# The search takes the first rows only: so many, and so many times the cube of the errors' number.
_MOST_ROWS, _MOST_WORK = 20_000, 2e9
_FEWEST_ROWS, _FEWEST_OF_MORE = 30, 300
# Where passes are dear, those with heavy tails stop after both so many rows and so many values.
_ENOUGH_ROWS, _ENOUGH_VALUES = 1000, 10_000
_SEARCH_PASSES = 100  # of the Kalman filter
_ROUNDED = "a sensor is coarsely rounded, which would pass for heavy tails or a drift"


def extend(
    problem: Problem, estimate: Estimate, rng: np.random.Generator | int = 0, refit: Refit | None = None
) -> Estimate:
    """Test for bias, autocorrelation, heavy tails and drift, and fit those that the data support.

    Parameters
    ----------
    problem
        Its `extensions` may ask for some, or forbid them.
    estimate
        The maximum-likelihood estimate with white errors.
    rng
        A generator or a seed.
    refit
        A large state is searched with probes. If it is biased, this is called with the problem less that
        bias, and returns the estimate whose Q and R go with it.

    Returns
    -------
    Estimate
        A copy, with the `extension` and its `findings`. Q and R stay as they are, unless the problem asks for
        an extension: they then go with that one.
    """
    rounded = has_rounded_sensor(problem)
    problem, seed = problem.standardised.sequential, int(checks.generator(rng).integers(2**63))
    checks.instance(estimate, Estimate, "The estimate")
    estimate = replace(estimate, findings=[], warnings=[*estimate.warnings], extension_stderr={}, white=True)
    wishes = dict(problem.extensions or {})
    drifts = wishes.get("drift", problem.drifts)
    if rounded:
        estimate.warnings += [not_fitted(kind, _ROUNDED) for kind in TAILS if wishes.get(kind)]
        estimate.findings.append(Coded("not-tested", f"Tails were not tested, as {_ROUNDED}."))
        wishes |= dict.fromkeys(TAILS, False) | ({} if drifts else {"drift": False})
        problem = problem.replace(extensions=wishes)
    # A drift goes only with a bias.
    allowed = [kind for kind in EXTENSIONS if wishes.get(kind, not drifts or kind in (*BIASES, "drift"))]
    allowed = (
        [*EXTENSIONS] if problem.R_varies else allowed
    )  # no filter takes one then, but they are looked for
    asked, selection = [kind for kind in allowed if wishes.get(kind) and kind != "drift"], None
    if set(allowed) - {"drift"}:
        try:
            if rows := _rows_to_search(problem):
                selection = _select(problem, estimate, allowed, asked, rows, seed)
            elif asked:
                raise NotApplicableError("the system is too large")
            else:
                search_large(problem, estimate, allowed, seed, refit)
        except NotApplicableError as reason:
            if asked and not isinstance(reason, BudgetError):
                raise NotApplicableError(f"it cannot fit {' and '.join(asked)}, as {reason}") from None
            text = f"Bias, autocorrelation and tails were not tested, as {reason}."
            estimate.findings.append(Coded("not-tested", text))
    beyond = problem.n > LARGEST_DENSE or problem.R_varies or (estimate.extension and not selection)
    if "drift" in allowed and beyond:
        estimate.findings += say("not-tested", "a drift")
    elif "drift" in allowed and problem.cycles >= _FEWEST_ROWS:
        with suppress(BudgetError, NotApplicableError):
            _add_drift(problem, estimate, selection, drifts, seed)
    if selection:
        write_findings(estimate, selection, problem.steps)
    if wishes.get("drift") and estimate.followed is None:
        estimate.warnings.append(not_fitted("drift", "it needs a steady filter, and goes only with a bias"))
    return estimate


def _rows_to_search(problem: Problem) -> int:
    """With the Kalman filter; none if probes must do it."""
    rows = min(problem.steps, _MOST_ROWS, int(_MOST_WORK / (problem.n + problem.Q0.size + problem.p) ** 3))
    operator = problem.Q0.operator or problem.R_varies
    if KalmanSmoother.refusal(problem) or operator or rows < min(problem.steps, _FEWEST_OF_MORE):
        return 0
    return rows


def _rows_for_tails(problem: Problem, asked: list[str]) -> int:
    if asked or not is_dear(problem):
        return problem.steps
    enough = int(np.searchsorted(np.isfinite(problem.observations).sum(axis=1).cumsum(), _ENOUGH_VALUES))
    return min(problem.steps, max(enough, _ENOUGH_ROWS))


def _select(
    problem: Problem, estimate: Estimate, allowed: list[str], asked: list[str], rows: int, seed: int
) -> Selection:
    """It fits with the Kalman filter. An ensemble reference then has to confirm what that found."""
    if (seen := np.isfinite(problem.observations[:rows])).any(axis=1).sum() < _FEWEST_ROWS:
        raise NotApplicableError(f"there are fewer than {_FEWEST_ROWS} observed time steps")
    if problem.passes_left * problem.pass_cost < _SEARCH_PASSES * (problem.n + 1) * rows:
        raise NotApplicableError("the budget is too small")
    reference = with_proper_prior(problem.at(estimate.parameters), *pair(estimate, problem))
    reference = reference.replace(observations=problem.observations[:rows])
    kalman = reference.replace(filter="ekf", inflation=1.0, localisation=None, keep_states=False)
    candidates = Candidates(Likelihood(kalman, heavy_rows=_rows_for_tails(kalman, asked)), estimate)
    selection = Selection(candidates, allowed)
    white = candidates.likelihood.at(candidates.white, candidates.axes)
    white, behind = white and selection.climb(white), 0.0
    if white and not problem.linear and problem.filter != "ekf" and estimate.loglik is not None:
        behind = estimate.loglik * rows / problem.steps - white.loglik
    if white is None or lost_track(ratio=np.exp(min(2 * behind / seen.sum(), 10))):
        raise NotApplicableError("the Kalman filter loses track")
    selection.run(white, asked)
    base, best = selection.base.extension, selection.best.extension
    if best is not base and problem.filter != "ekf":
        estimate.passes += 2
        selection.confirmed = _predicts_better(
            reference, best, base if base.kinds else candidates.white, seed
        )
        if not selection.confirmed:
            selection.unconfirmed = [kind for kind in best.kinds if kind not in base.kinds]
            selection.best = selection.base
    return selection


def _predicts_better(problem: Problem, first: Extension, second: Extension, seed: int) -> bool:
    try:
        runs = [smooth(problem, *covariances(each), seed, extension=each) for each in (first, second)]
    except (DivergedError, NotApplicableError):
        return False
    ahead, behind = (run.step_loglik for run in runs)
    # A few gross outliers would swell the standard error as much as the lead.
    return lead(np.minimum(ahead, behind + np.quantile(abs(ahead - behind), 0.99)), behind).beyond()


def _add_drift(
    problem: Problem, estimate: Estimate, selection: Selection | None, sure: bool, seed: int
) -> None:
    """A drift goes with a bias. It passes for heavy tails, so unless it is `sure` it competes with them."""
    Q, R = pair(estimate, problem)
    rest, loss = Extension(Q=Q, R=R, parameters=estimate.parameters), -np.inf
    kept: Trial | None = None
    if selection:
        if (kept := selection.only_biases()) is None:
            return
        rest = kept.extension if kept.extension.kinds else rest
        searched = selection.candidates.likelihood
        loss = (searched.on_all_rows(selection.best) - kept.loglik) * problem.steps / searched.problem.steps
    found = find_drift(shifted(problem, rest), *covariances(rest), seed, sure)
    estimate.passes += 1 if found is None else found.passes
    if found is None or (not sure and found.gain < loss):
        return
    if selection and kept:
        selection.best = kept
    estimate.extension = replace(rest, drift=found.drift, Q=found.Q, R=found.R)
    estimate.followed = found.followed
    estimate.findings.append(found.sentence)
