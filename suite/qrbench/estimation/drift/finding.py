"""Whether Q or R changes with time, and how best to follow it."""

import copy
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from qrbench import checks
from qrbench.assimilation.filters.cycle import run_whitening
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.limits import LARGEST_DENSE
from qrbench.errors import DivergedError
from qrbench.estimation.drift.alarm import steadiness
from qrbench.estimation.drift.choice import KINDS, PILOT, Choice, Form, doubt
from qrbench.estimation.drift.following import PASSES, Followed, prepared, track
from qrbench.estimation.drift.settings import Drift
from qrbench.estimation.drift.wording import sentence
from qrbench.estimation.few_members import too_few_members
from qrbench.numerics.compiled import Matrix
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.problem import Problem

_LEVEL = 0.005
# In log-likelihood. The choice of settings gains a little by chance.
_LEAST_GAIN = 4.0
# R is as good as zero if three in four squared innovations are this many times as large.
_HIDDEN = 10.0


@dataclass(frozen=True)
class DriftFinding:
    """`followed` has the factors on this `Q` and `R`. `gain` is its log-likelihood less the plain filter's.

    `evident` is false where the drift was asked for, and the data do not show it. `passes` were spent.
    """

    drift: Drift
    Q: Symmetric
    R: Symmetric
    gain: float
    followed: Followed
    sentence: str
    evident: bool
    passes: int


def find_drift(
    problem: Problem, Q: Symmetric, R: Symmetric, rng: np.random.Generator | int = 0, asked: bool = False
) -> DriftFinding | None:
    """Given the best constant Q and R. One pass tests them; it takes three to twelve more to follow a drift.

    None if there is no sign of one, and neither `asked` nor `problem.drifts` wants it. Also None if nothing
    is unknown, if the budget does not pay for four passes, or if the filter diverges.
    """
    Q, R = checks.instance(problem, Problem, "The problem").covariances(Q, R)
    asked, rng = checks.flag(asked, "asked") or problem.drifts, checks.generator(rng)
    if not problem.unknown or problem.sequential.passes_left < 1 + PASSES + 2 * problem.diffuse:
        return None
    try:
        return _find(prepared(problem, Q, R), Q, R, np.random.default_rng(rng.integers(2**63)), asked)
    except DivergedError:
        return None


def _find(
    problem: Problem, Q: Symmetric, R: Symmetric, rng: np.random.Generator, asked: bool
) -> DriftFinding | None:
    # All passes draw the same numbers, so that an ensemble's luck is not taken for a gain.
    whitened, pivots, constant = _innovations(problem, Q, R, copy.deepcopy(rng))
    if not np.isfinite(constant) or not (asked or steadiness(whitened) < _LEVEL):
        return None
    unknown, small = problem.unknown, problem.n <= LARGEST_DENSE
    R = _off_zero(problem, R, whitened, pivots) if "R" in unknown else R
    movers = list(dict.fromkeys([unknown, *((name,) for name in unknown)]))
    # A pass that has blamed a large jump on the wrong one of Q and R hardly shows that it is wrong.
    tried = movers if small and problem.passes_left >= PASSES * (len(movers) + 1) else movers[:1]
    pilots = {
        each: track(problem, Q, R, PILOT.only(each), copy.deepcopy(rng), doubt(unknown)) for each in tried
    }
    choices = {each: Choice(evidence, unknown) for each, (_, evidence) in pilots.items()}
    forms = []
    for names, kind in product(movers, KINDS):
        choice = choices.get(names, choices[unknown])
        found = choice.form(names, kind)
        forms.append(Form(names, kind, found, choice.score(found)))
    best = max(forms, key=lambda form: form.score)
    source = best.names if best.names in tried else unknown
    drift, centre = choices[source].settled(best.drift)
    Q_factor, R_factor = np.exp(centre)
    Q, R, passes = Q.scaled(Q_factor), R.scaled(R_factor), 1 + PASSES * len(tried)
    if small and problem.passes_left >= PASSES:
        followed, evidence = track(problem, Q, R, drift, rng)
        passes += PASSES
    else:  # the pilot has to stand for the pass with the chosen settings
        followed, evidence = pilots[source]
        followed = replace(followed, Q_scale=followed.Q_scale / Q_factor, R_scale=followed.R_scale / R_factor)
        evidence.used -= centre
    gain = followed.loglik - constant
    evident = gain > _LEAST_GAIN
    if not (evident or asked):
        return None
    text = (
        sentence(drift, forms, evidence) if evident else f"The data show no change in {' or '.join(unknown)}."
    )
    if evident and "Q" in drift.moving and problem.filter != "ekf" and too_few_members(problem):
        text = text[:-1] + "; with so few members, sampling error may pass for a change in Q."
    return DriftFinding(drift, Q, R, gain, followed, text, evident, passes)


def _off_zero(problem: Problem, R: Symmetric, whitened: Matrix, pivots: Matrix) -> Symmetric:
    """Spells of a large Q can hide R from a constant filter, and no factor would bring it back from zero."""
    seen = pivots > 0
    squares, sensors = (whitened[seen] / pivots[seen]) ** 2, np.nonzero(seen)[1]
    now, guess = (
        np.quantile(squares / np.maximum(c.diagonal()[sensors], 1e-100), 0.25) for c in (R, problem.R0)
    )
    return problem.R0.scaled(guess / _HIDDEN) if now > _HIDDEN and problem.R0.diagonal().all() else R


def _innovations(
    problem: Problem, Q: Symmetric, R: Symmetric, rng: np.random.Generator
) -> tuple[Matrix, Matrix, float]:
    """The constant filter's, whitened and NaN where missing; 1 / their spreads; its log-likelihood."""
    f, (whitened, pivots) = Filter(problem, rng, Q=Q, R=R), np.zeros((2, problem.steps, problem.p))
    run_whitening(f, whitened, pivots)
    return np.where(pivots > 0, whitened, np.nan), pivots, f.loglik - float(problem.log_units.sum())
