"""Whether Q or R changes with time, and how best to follow it."""

import copy
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from qrbench import checks
from qrbench.assimilation.filters.cycle import run_whitening
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.limits import LARGEST_DENSE
from qrbench.errors import Coded, DivergedError
from qrbench.estimation.drift.alarm import steadiness
from qrbench.estimation.drift.belief import AA, BB, A, B, replay
from qrbench.estimation.drift.choice import KINDS, PILOT, Choice, Form, doubt
from qrbench.estimation.drift.evidence import Evidence
from qrbench.estimation.drift.following import PASSES, Followed, prepared, track
from qrbench.estimation.drift.settings import Drift
from qrbench.estimation.few_members import too_few_members
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.problem import Problem

_LEVEL = 0.005
# In log-likelihood. The choice of settings gains a little by chance.
_LEAST_GAIN = 4.0
# R is as good as zero if three in four squared innovations are this many times as large.
_HIDDEN = 10.0
# In log-likelihood: an account of the data that is no further behind the best one is not ruled out.
_CLOSE = 3.0
# A factor's low and its high are those of so large a share of the rows.
_END = 0.05
_VERBS = {"wander": "drifts gradually", "jumps": "jumps"}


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
    sentence: Coded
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
        _sentence(drift, forms, evidence)
        if evident
        else f"The data show no change in {' or '.join(unknown)}."
    )
    if evident and "Q" in drift.moving and problem.filter != "ekf" and too_few_members(problem):
        text = text[:-1] + "; with so few members, sampling error may pass for a change in Q."
    return DriftFinding(
        drift, Q, R, gain, followed, Coded("drift" if evident else "no-clear-sign", text), evident, passes
    )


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


def _sentence(drift: Drift, forms: list[Form], evidence: Evidence) -> str:
    """`evidence` is that of a pass with `drift`."""
    top = max(form.score for form in forms)
    close = [form for form in forms if form.score > top - _CLOSE]
    either_kind = len({form.kind for form in close}) > 1
    means, variances = _both_ways(evidence, drift)
    clauses = []
    for name in drift.moving:
        verbs = " and ".join(verb for kind, verb in _VERBS.items() if getattr(drift, f"{name}_{kind}"))
        size = _size(means[:, "QR".index(name)], variances[:, "QR".index(name)])
        clauses.append(f"{name} {'changes' if either_kind else verbs} by a factor of {size}")
    text = f"{' and '.join(clauses)} between low and high"
    text += f", which the filter follows with a memory of about {drift.memory:,.0f} time steps"
    doubts = ["drift from jumps"] * either_kind
    if not set.intersection(*(set(form.names) for form in close)):
        doubts.insert(0, "a change in Q from one in R")
    return text + (f"; the data cannot tell {', or '.join(doubts)}." if doubts else ".")


def _both_ways(evidence: Evidence, drift: Drift) -> tuple[Matrix, Matrix]:
    """Each observed row's log factors and their variances, from the rows before it and those after it."""
    ahead = replay(evidence, drift).path
    back = replay(evidence.of(np.arange(len(ahead))[::-1]), drift).path[::-1]
    ahead, back = ahead[evidence.counts > 0], back[evidence.counts > 0]
    share = ahead[:, [AA, BB]] / np.maximum(ahead[:, [AA, BB]] + back[:, [AA, BB]], 1e-300)
    return (1 - share) * ahead[:, [A, B]] + share * back[:, [A, B]], share * back[:, [AA, BB]]


def _size(means: Vector, variances: Vector) -> str:
    """The ratio of a factor's high to its low, with the standard error that it has between two such rows."""
    ranked, count = np.argsort(means), max(int(2 * _END * len(means)), 1)
    low, high = ranked[:count], ranked[-count:]
    ratio = float(np.exp(np.median(means[high]) - np.median(means[low])))
    error = ratio * float(np.sqrt(np.median(variances[high]) + np.median(variances[low])))
    return with_error(ratio, error)


def with_error(value: float, error: float) -> str:
    """As "value ± error", to the error's second digit."""
    if not 0 < error < np.inf:
        return f"{value:.3g} (not identified)"
    places = 1 - int(np.floor(np.log10(error)))
    return f"{round(float(value), places) + 0.0:.8g} ± {round(float(error), places):g}"
