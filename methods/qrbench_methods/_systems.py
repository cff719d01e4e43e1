"""What several families need to know of a system that is driven, has several runs or a wide prior."""

import numpy as np

from qrbench import Linear, NotApplicableError, Problem, smooth
from qrbench.toolkit import LARGEST_DENSE, Filter, Flags, Indices, window

# A prior is wide from this many times the errors that its sensors see, or times its variable's model error.
_WIDE_AT_SENSORS, _WIDE = 1e3, 1e6


def constant_H(problem: Problem) -> Linear:
    """The Jacobian of a `constant` observation operator, without its offsets and angles."""
    observe = problem.observe
    return observe if isinstance(observe, Linear) else Linear(observe.jacobian(problem.prior_mean))


def require_still_sensors(f: Filter) -> None:
    if f.tapers.moves:
        raise NotApplicableError(
            "it needs one taper for all time steps, and the sensors move", code="moving-sensors"
        )


def wide_prior(problem: Problem) -> bool:
    """Whether the first innovations dwarf the later ones, and so would swamp a mean of squares."""
    prior, Q = problem.prior_cov, problem.model_error(problem.Q0).diagonal()
    if prior is None or (prior.diagonal() > _WIDE * Q)[Q > 0].any():
        return True
    if problem.n > LARGEST_DENSE or (prior.diagonal() < _WIDE_AT_SENSORS * Q).all():
        return False
    first = int(np.isnan(problem.observations).all(axis=1).argmin())
    squares = problem.standardised.observe.jacobian(problem.prior_mean, first) ** 2
    return bool((squares @ prior.diagonal() > _WIDE_AT_SENSORS * (squares @ Q + problem.R0.diagonal())).any())


def narrowed(problem: Problem) -> Problem:
    """With a wide prior drawn in around what the first rows say: a few particles could never cover it."""
    if problem.prior_cov is None or problem.n > LARGEST_DENSE or not wide_prior(problem):
        return problem
    if problem.fresh[1:].any():  # all runs share the prior, and may start far apart
        return problem
    rows = np.flatnonzero(~np.isnan(problem.observations).all(axis=1))[: 2 * problem.n + 2]
    first = smooth(window(problem, 0, rows[-1] + 1, filter="ekf"), problem.Q0, problem.R0).smoothed
    variance = 4 * (first.variance[0] + problem.model_error(problem.Q0).diagonal())
    wide = problem.prior_cov.diagonal() > 10 * variance
    covariance = problem.prior_cov.dense() * np.outer(~wide, ~wide) + np.diag(variance * wide)
    return problem.replace(prior_mean=np.where(wide, first.mean[0], problem.prior_mean), prior_cov=covariance)


def settled(problem: Problem, more: int = 0) -> Flags:
    """False in a run until it has had n values, and `more` cycles. The first waits only for a wide prior."""
    values, run = (~np.isnan(problem.observations)).sum(axis=1), problem.fresh.cumsum() - 1

    def earlier_in_run(counts: np.ndarray) -> np.ndarray:
        before = counts.cumsum() - counts
        return before - before[problem.fresh][run]

    observed, known = values > 0, earlier_in_run(values) >= problem.n
    if wide := wide_prior(problem):  # sensors may repeat each other, so n values need not reach all variables
        known &= earlier_in_run(1 * observed) >= min(problem.n, problem.cycles // (5 * (run[-1] + 1)))
    late = known & (earlier_in_run(1 * (known & observed)) >= more)
    if (wide or run.any()) and not (late & observed).any():
        raise NotApplicableError(
            "each run ends before the filter has forgotten the prior", code="too-few-rows"
        )
    return late if wide else late | (run == 0)


def averaged(problem: Problem) -> Flags:
    """The rows that enter time means. The first analyses tell of the prior."""
    cycles = (~np.isnan(problem.observations).all(axis=1)).cumsum()
    return settled(problem) & (cycles > min(problem.cycles // 10, 20))


def counted_steps(problem: Problem) -> Indices:
    """For each row, the model steps since the last analysis; 0 while the prior, which may be wide, rules."""
    values = (~np.isnan(problem.observations)).sum(axis=1)
    rows, steps = np.flatnonzero(values), np.zeros(problem.steps, np.int64)
    steps[rows[1:]] = np.diff(rows)
    spin_up = min(int(np.searchsorted(values[rows].cumsum(), problem.n)), len(rows) // 10) + 1
    steps[rows[:spin_up]] = 0
    if not steps.any():
        raise NotApplicableError("it needs observations at two times or more", code="too-few-rows")
    return steps * settled(problem)
