"""The reference filter, with factors on Q and R that it learns as it goes."""

import copy
from dataclasses import dataclass

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import States
from qrbench.assimilation.filters.analysis import analyse, measure, weigh
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.filters.inflation import inflate
from qrbench.assimilation.filters.propagation import advance, perturb
from qrbench.assimilation.smoothers import with_proper_prior
from qrbench.errors import DivergedError
from qrbench.estimation.drift.belief import AA, BB, A, B, Belief, absorb, collapse, predict
from qrbench.estimation.drift.evidence import NUDGE, Evidence, note
from qrbench.estimation.drift.settings import Drift
from qrbench.numerics.compiled import Matrix, Vector, lean_inline, lean_kernel
from qrbench.numerics.covariance import Symmetric
from qrbench.numerics.linalg.dense import rescale
from qrbench.systems.budget import require_steps
from qrbench.systems.problem import Problem

# What following costs, in passes of the plain filter: its own, and its two companions'.
PASSES = 3
# Of a log factor. A sensor that sticks would otherwise take R to zero.
_FARTHEST = 20.0
# A row that raises the log of Q by more than this has its forecast widened; else Q waits for the next row.
_SUDDEN = 0.3


@dataclass(frozen=True)
class Followed:
    """A row a model step. The factors on Q and R are those that the filter used, from the rows so far.

    `Q_log_sd` and `R_log_sd` are the standard deviations of their logarithms. `step_loglik` is each row's
    predictive log-likelihood, which allows for that doubt.
    """

    states: States
    Q_scale: Vector
    R_scale: Vector
    Q_log_sd: Vector
    R_log_sd: Vector
    step_loglik: Vector

    @property
    def loglik(self) -> float:
        return float(self.step_loglik.sum())


def follow(
    problem: Problem, Q: Symmetric, R: Symmetric, drift: Drift, rng: np.random.Generator | int = 0
) -> Followed:
    """One causal pass. A covariance that the problem fixes is held, whatever `drift` says."""
    Q, R = checks.instance(problem, Problem, "The problem").covariances(Q, R)
    drift = checks.instance(drift, Drift, "The drift").only(problem.unknown)
    return track(prepared(problem, Q, R), Q, R, drift, checks.generator(rng))[0]


def prepared(problem: Problem, Q: Symmetric, R: Symmetric) -> Problem:
    """As a `Filter` needs it."""
    return with_proper_prior(problem, Q, R).sequential


def track(
    problem: Problem,
    Q: Symmetric,
    R: Symmetric,
    drift: Drift,
    rng: np.random.Generator,
    doubt: tuple[float, float] = (0.0, 0.0),
) -> tuple[Followed, Evidence]:
    """On a `prepared` problem. With `doubt`, a factor that is held is a constant to be learnt."""
    require_steps(PASSES * problem.pass_cost)
    # The companions draw the filter's own random numbers, so that they differ from it by the nudge alone.
    more_Q = Filter(problem, copy.deepcopy(rng), Q=Q.scaled(np.exp(NUDGE)), R=R)
    more_R = Filter(problem, copy.deepcopy(rng), Q=Q, R=R.scaled(np.exp(NUDGE)))
    f = Filter(problem.replace(keep_states=True), rng, Q=Q, R=R)
    belief, evidence = Belief(drift, problem.steps, doubt), Evidence.empty(problem.steps, problem.p)
    taken = np.zeros_like(belief.path)
    _run(f, more_Q, more_R, belief, evidence, taken)
    if not (np.isfinite(f.record.means).all() and np.isfinite(taken).all()):
        raise DivergedError("the filter that follows Q and R is no longer finite")
    scales, spreads = np.exp(taken.T[[A, B]]), np.sqrt(taken.T[[AA, BB]].clip(0))
    states, loglik = States(f.record.means, f.record.variances), belief.loglik - problem.log_units
    return Followed(states, scales[0], scales[1], spreads[0], spreads[1], loglik), evidence


@lean_kernel
def _multiply(c: Symmetric, factor: float) -> None:
    """Its Cholesky factor too."""
    rescale(c.values, factor)
    rescale(c.factor, np.sqrt(factor))
    rescale(c.pivots, 1.0 / np.sqrt(factor))


@lean_kernel
def _forecast(f: Filter, Q_factor: float, R_factor: float, inflation: float) -> None:
    _multiply(f.Q, Q_factor)
    _multiply(f.R, R_factor)
    advance(f)
    perturb(f)
    if f.count > 0:
        measure(f)
        if inflation != 1.0:
            inflate(f, inflation)
        weigh(f)


@lean_kernel
def _assimilate(f: Filter, Q_factor: float, R_factor: float) -> None:
    """With the factors that the row itself has brought. Model error can be added, but not taken back."""
    if Q_factor > 1.0:
        _multiply(f.Q, Q_factor - 1.0)
        perturb(f)
        _multiply(f.Q, Q_factor / (Q_factor - 1.0))
        measure(f)
    _multiply(f.R, R_factor)
    analyse(f)


@lean_inline
def _bounded(log_factor: float) -> float:
    return min(max(log_factor, -_FARTHEST), _FARTHEST)


@lean_kernel
def _run(f: Filter, more_Q: Filter, more_R: Filter, belief: Belief, e: Evidence, taken: Matrix) -> None:
    """`taken` gets each row's belief once it is seen, with the log factors that the analysis used."""
    # The forecast is inflated before it is weighed, and must not be again when it is analysed.
    inflation, f.inflation, more_Q.inflation, more_R.inflation = f.inflation, 1.0, 1.0, 1.0
    a = b = 0.0
    for row in range(len(e.counts)):
        predict(belief, row)
        used, now = e.used[row], taken[row]
        used[0], used[1] = _bounded(belief.path[row, A]), _bounded(belief.path[row, B])
        for each in (f, more_Q, more_R):
            _forecast(each, np.exp(used[0] - a), np.exp(used[1] - b), inflation)
        if f.count > 0:
            note(e, f, more_Q, more_R)
        absorb(belief, e, row)
        collapse(belief, now)
        a, b = _bounded(now[A]), _bounded(now[B])
        if a < used[0] + _SUDDEN:
            a = used[0]
        now[A], now[B] = a, b
        if f.count > 0:
            for each in (f, more_Q, more_R):
                _assimilate(each, np.exp(a - used[0]), np.exp(b - used[1]))
    advance(f)  # which records the last row
