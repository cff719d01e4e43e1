"""From a white-noise estimate to one that knows how the errors depart from it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.filters.augmentation import shifted
from qrbench.assimilation.smoothers import KalmanSmoother, with_proper_prior
from qrbench.errors import BudgetError, NotApplicableError
from qrbench.estimation.drift import find_drift
from qrbench.estimation.extending import wording
from qrbench.estimation.extending.likelihood import covariances
from qrbench.estimation.extending.search import Search
from qrbench.estimation.extending.selection import BIASES
from qrbench.systems.problem import EXTENSIONS, Problem

# The search takes the first rows only: so many, and so many times the cube of the errors' number.
_MOST_ROWS, _MOST_WORK = 20_000, 2e9
_FEWEST_ROWS, _FEWEST_OF_MORE = 30, 300
_SEARCH_PASSES = 100  # of the Kalman filter


def extend(problem: Problem, estimate: Estimate, rng: np.random.Generator | int = 0) -> Estimate:
    """The maximum-likelihood estimate, with the `extension` that the data support and its `findings`.

    Q and R stay as they are, unless `problem.extensions` asks for an extension: they then go with that one.
    """
    problem = checks.instance(problem, Problem, "The problem").standardised.sequential
    checks.instance(estimate, Estimate, "The estimate")
    seed = int(checks.generator(rng).integers(2**63))
    estimate = replace(estimate, findings=[], extension_stderr={}, white=True)
    wishes = dict(problem.extensions or {})
    allowed = [kind for kind in EXTENSIONS if wishes.get(kind, True)]
    asked = [kind for kind in allowed if kind in wishes and kind != "drift"]
    if "drift" in allowed and (problem.drifts or "drift" in wishes):  # which goes only with a bias
        allowed = [kind for kind in allowed if kind in (*BIASES, "drift", *asked)]
    Q, R = pair(estimate, problem)
    search, rows = None, _rows(problem)
    if reason := _refusal(problem, rows):
        if asked:
            raise NotApplicableError(f"it cannot fit {' and '.join(asked)}, as {reason}")
        estimate.findings += [wording.untested(reason)] * bool(allowed)
    elif set(allowed) - {"drift"}:
        with suppress(BudgetError):
            search = Search(with_proper_prior(problem.at(estimate.parameters), Q, R), rows, estimate, seed)
            search.run(allowed, asked)
    if "drift" in allowed and problem.cycles >= _FEWEST_ROWS:
        with suppress(BudgetError, NotApplicableError):
            _add_drift(problem, estimate, search, "drift" in wishes, seed)
    if search is not None and search.fit is not None:
        search.report()
    return estimate


def _rows(problem: Problem) -> int:
    return min(problem.steps, _MOST_ROWS, int(_MOST_WORK / (problem.n + problem.Q0.size + problem.p) ** 3))


def _refusal(problem: Problem, rows: int) -> str | None:
    if KalmanSmoother.refusal(problem) or problem.Q0.operator or rows < min(problem.steps, _FEWEST_OF_MORE):
        return "the system is too large"
    if np.isfinite(problem.observations[:rows]).any(axis=1).sum() < _FEWEST_ROWS:
        return f"there are fewer than {_FEWEST_ROWS} observed rows"
    if problem.passes_left * problem.pass_cost < _SEARCH_PASSES * (problem.n + 1) * rows:
        return "the budget is too small"
    return None


def _add_drift(problem: Problem, estimate: Estimate, search: Search | None, asked: bool, seed: int) -> None:
    """A drift goes with a bias. It passes for heavy tails, so it competes with all else by likelihood."""
    Q, R = pair(estimate, problem)
    rest = Extension(Q=Q, R=R, parameters=estimate.parameters)
    fit = kept = search and search.fit
    if search and fit:
        if others := set(fit.extension.kinds) - set(BIASES):
            if others & set(search.base.extension.kinds):
                return
            axes = [each for each in fit.axes if each.name in BIASES] + search.candidates.axes
            start = replace(rest, bias=fit.extension.bias, sensor_bias=fit.extension.sensor_bias)
            if (kept := search.likelihood.at(start, axes)) is None:
                return
            kept = search.selection.climb(kept)
        if kept and kept.extension.kinds:
            rest = kept.extension
    found = find_drift(shifted(problem, rest), *covariances(rest), seed, asked)
    estimate.passes += 1 if found is None else found.passes
    if found is None:
        return
    if search and fit and kept:
        share = search.reference.steps / problem.steps
        if not (asked or problem.drifts) and share * found.gain < fit.loglik - kept.loglik:
            return
        search.fit = kept
    estimate.extension = replace(rest, drift=found.drift, Q=found.Q, R=found.R)
    estimate.followed = found.followed
    estimate.findings.append(found.sentence)
