import numpy as np

from qrbench import DivergedError, Estimate, InputError, Method, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    adopt,
    affordable,
    analyse,
    forecast,
    kernel,
    linalg,
    maximise,
    smoother,
    window,
)
from qrbench_methods.likelihood.em_online import ensemble_refusal

_DAMPED_SHARE = 0.25
_FAINT_TAPER = 0.25


class EmMinibatch(Method):
    """A few iterations of EM on each short batch of observations, starting from the batch before.

    The review proposes this in two sentences; the rest is ours. A filter runs ahead on the estimates so
    far, so its analyses use no later observation, and gives each batch its prior. By default a `batch` is
    100 steps or 500 observed values, whichever is less, but at least 20 cycles and ten values a parameter.
    A remainder joins the last batch. One batch's estimate is noisy, so unless the problem drifts, the filter
    and the result take a mean over the batches, with weights that grow as the square of time. Where Q
    has free entries beyond the localisation's reach, a batch's noise in them makes EM overshoot and blow up,
    so each iteration takes a quarter of its step.

    Limits. The window allows `iterations` times the number of batches of EM's steps. Where EM needs more, as
    with many steps between observations, Q ends on the side of its starting value.
    """

    name = "em-minibatch"
    revision = 2
    family = "likelihood"
    mark = "improved"
    online = True
    source = "Tandeo et al. (2020), section 6b"
    source_read = True
    source_checked = "The review, which gives no algorithm or result for it."
    needs = "localisation, or more members than variables"
    cost = "a filter pass, and a smoother pass an iteration"
    assumes = ("one run",)
    tunable = {"iterations": (3, 5, 10, 20)}
    averages = True

    iterations: int = 20
    batch: int | None = None
    """In cycles."""
    members: int | None = None
    filter: str | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        return None if (self.filter or problem.filter) == "ekf" else ensemble_refusal(problem, self.members)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        size = _default_batch(problem) if self.batch is None else self.batch
        if size < 1 or self.iterations < 1:
            raise InputError(f"batch and iterations must be at least 1; got {size} and {self.iterations}.")
        f = Filter(problem, rng, self.filter, members=self.members)
        Q, R, batches = problem.Q0, problem.R0, max(problem.cycles // size, 1)
        share = _DAMPED_SHARE if _outreaches_taper(f) else 1.0
        turns = 0
        for number in range(1, batches + 1):
            start, mean, covariance = f.time, f.members.mean(axis=1), _covariance(f)
            _filter_to(f, problem.cycles if number == batches else number * size)
            first, stop = max(start, 0), f.time + 1
            rows = problem.observations[first:stop].copy()
            if start >= 0:
                rows[0] = np.nan  # the prior holds that row already
            batch = window(problem, first, stop, observations=rows, prior_mean=mean, prior_cov=covariance)
            expect = smoother(batch, rng, self.filter, self.members, increments=True).expect
            # Of a budget, later rows keep their share, and what it takes to filter them.
            later = problem.steps - stop
            spare = 1 - later / problem.steps / max(problem.passes_left, 1e-9)
            for _ in affordable(self.iterations, spare * len(rows) / (len(rows) + later)):
                turns += 1
                expected = expect(Q, R)
                full_step = maximise(problem.Q_structure, expected.Q_moment, Q)
                Q = Symmetric(Q.envelope, (1 - share) * Q.values + share * full_step.on(Q.envelope).values)
                R = maximise(problem.R_structure, expected.R_moment, R)
            weight = 3 / (number + 2) if self.averages and not problem.drifts else 1.0
            for running, latest in ((f.Q, Q), (f.R, R)):
                running.moment += weight * (latest.on(running.envelope).values - running.moment)
                adopt(running)
        _filter_to(f, problem.cycles + 1)  # through the rows after the last observation
        return f.result(self.estimates, passes=1 + round(turns / batches), notes=[f"batch: {size} cycles"])


class EmMinibatchPublished(EmMinibatch):
    """EM on each short batch of observations, starting from the batch before, with no mean over them.

    This is all that the review proposes. Unlike `em-minibatch`, its estimate is the last batch's, so it
    keeps one batch's noise. The rule for their size is the same, and so is the shorter step where Q has
    free entries beyond the localisation's reach.
    """

    name = "em-minibatch-published"
    revision = 1
    mark = "published"
    averages = False

    iterations: int = 5


def _default_batch(problem: Problem) -> int:
    values = np.isfinite(problem.observations).sum() / problem.cycles
    parameters = problem.Q_structure.count + problem.R_structure.count
    return round(max(min(100 * problem.cycles / problem.steps, 500 / values), 20, 10 * parameters / values))


def _outreaches_taper(f: Filter) -> bool:
    """Whether Q has entries of their own that the localisation mostly removes from the forecast."""
    structure, localisation = f.problem.Q_structure, f.problem.localisation
    if localisation is None or not f.ensemble or structure.tied or f.problem.G is not None:
        return False
    taper = localisation.state_taper.on(structure.envelope).values
    return bool((taper[structure.cell >= 0] < _FAINT_TAPER).any())


def _covariance(f: Filter) -> Symmetric:
    """Of the filter's state, localised."""
    if not np.isfinite(f.members.sum() + f.P.sum()):
        raise DivergedError("the filter's state is no longer finite")
    if not f.ensemble:
        # Rounding can leave a variance that the observations pin down just below zero.
        unit = np.sqrt(np.where(f.P.diagonal() > 0, f.P.diagonal(), 1))
        values, vectors = np.linalg.eigh(f.P / np.outer(unit, unit))
        root = unit[:, None] * vectors * np.sqrt(values.clip(0))
        return Symmetric.of(root @ root.T)
    (n, members), localisation = f.members.shape, f.problem.localisation
    taper = localisation.state_taper if localisation else Symmetric.of(np.ones((n, n)))
    covariance = Symmetric(taper.envelope)
    linalg.set_outer(covariance, f.members - f.members.mean(axis=1, keepdims=True), 1 / (members - 1))
    covariance.values *= taper.values
    return covariance


@kernel
def _filter_to(f: Filter, cycle: int) -> None:
    while f.cycle < cycle and forecast(f):
        analyse(f)
