"""Run a method on a problem: check that it applies, measure its cost, and check what it returns."""

import numpy as np

from qrbench import checks
from qrbench.assimilation.course import Course, counting_filters, stoppable
from qrbench.assimilation.estimate import HISTORY_COLUMNS, LONGEST_HISTORY, Estimate, name_numbers
from qrbench.assimilation.extension import checked_extension
from qrbench.assimilation.smoothers import with_proper_prior
from qrbench.errors import Coded, DivergedError, InputError, NotApplicableError, codes
from qrbench.estimation.few_members import warn_of_few_members
from qrbench.numerics.covariance import Structure, Symmetric
from qrbench.numerics.covariance.adaptive import nearest_valid
from qrbench.numerics.linalg.symmetric import is_asymmetric, square_array
from qrbench.systems.budget import metered
from qrbench.systems.problem import ASSUMPTIONS, Problem
from qrbench.toolkit.method import Method
from qrbench.toolkit.stopwatch import working_seconds


def fit(
    method: Method, problem: Problem, rng: np.random.Generator | int = 0, *, max_seconds: float | None = None
) -> Estimate:
    """Run a method on a problem, with the checks that `run` makes.

    Parameters
    ----------
    method
        As from `load_method`. If it does not apply, `NotApplicableError` says why.
    problem
        The system and its observations.
    rng
        A generator or a seed, for all that the method draws.
    max_seconds
        After so long, compiling aside, the result is the best estimate so far, with the warning "unfinished".

    Returns
    -------
    Estimate
        Its Q and R are each a semidefinite `Symmetric`, or None if fixed or not estimated.

    Examples
    --------
    The true Q and R of this scenario are both 1:

    >>> import qrbench
    >>> problem = qrbench.scenarios()["ar1"].simulate(seed=1).problem
    >>> estimate = qrbench.fit(qrbench.load_method("em-fast"), problem)
    >>> print(estimate.Q.dense().round(1), estimate.R.dense().round(1))
    [[1.]] [[1.]]
    """
    checks.instance(method, Method, "The method")
    checks.instance(problem, Problem, "The problem")
    all_fixed = method.estimates and not set(method.estimates) - ({"Q", "R"} - set(problem.unknown))
    if all_fixed and not (problem.parameters and method.fits_parameters):
        raise NotApplicableError(
            f"it estimates only {' and '.join(method.estimates)}, which the problem fixes"
        )
    if "Q" in method.estimates and not method.fits_fields and "entries" in problem.departures:
        raise NotApplicableError(
            f"as implemented here, it needs {ASSUMPTIONS['entries']}", code="needs-entries"
        )
    if problem.R_varies and not method.varying_R:
        cause = (
            "its correlations move with the sensors" if problem.R0.operator else "it is relative to the value"
        )
        raise NotApplicableError(f"it needs one R for all time steps, and here {cause}", code="varying-r")
    for name in method.assumes or ():
        if checks.choice(name, "assumption", ASSUMPTIONS) in problem.departures:
            raise NotApplicableError(f"its theory needs {ASSUMPTIONS[name]}", code="assumption")
    log_units, problem = float(problem.log_units.sum()), problem.standardised
    problem = problem if method.variational else problem.sequential
    if problem.diffuse and not method.diffuse:
        problem = with_proper_prior(problem)
    if reason := method.skip_reason(problem):
        raise NotApplicableError(reason, code=codes([reason])[0])
    steps, started = problem.model.evaluations, working_seconds()
    rng = checks.generator(rng)
    # A method that says nothing of its assumptions may have been written before a system could break them.
    untold = next(iter(problem.departures.values()), None) if method.assumes is None else None
    estimate = None
    try:
        with (
            metered(problem.model, problem.budget, problem.pass_cost),
            counting_filters() as filters,
            stoppable(max_seconds) as course,
        ):
            course.stopped, course.latest, course.filter = False, None, None
            course.enter("")
            estimate = method.estimate(problem, rng)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if untold is None or isinstance(error, DivergedError):
            raise
        raise NotApplicableError(
            f"it sets no `assumes` and raised {type(error).__name__} ({error}), so it may need {untold}",
            code="assumption",
        ) from error
    seconds = working_seconds() - started
    if course.stopped:
        estimate = estimate or _so_far(course, method, problem, filters.total())
        estimate.converged, course.stopped = False, False
        estimate.warnings.append(
            Coded(
                "unfinished", f"{method.name} was stopped after {seconds:.2g} s: this is its estimate so far."
            )
        )
    if not isinstance(estimate, Estimate):
        raise TypeError(f"{method.name} returned {type(estimate).__name__}, not an Estimate")
    if untold and not filters and "unfinished" not in codes(estimate.warnings):
        raise NotApplicableError(
            f"it runs no shared filter and sets no `assumes`, so it is taken to need {untold}",
            code="assumption",
        )
    if method.trusts_spread and filters:
        warn_of_few_members(estimate, problem, min(filters))
    if estimate.loglik is not None:
        estimate.loglik -= log_units
    if problem.parameters and estimate.parameters is None:
        held = ", ".join(f"{name} = {value:g}" for name, value in problem.parameters.values.items())
        estimate.warnings.append(f"{method.name} did not estimate the parameters, and held them at {held}.")
    estimate.seconds = seconds
    estimate.model_steps = problem.model.evaluations - steps
    name_numbers(validated(estimate, problem), problem)
    if estimate.history is not None:
        estimate.history[:, HISTORY_COLUMNS.index("loglik")] -= log_units
    return estimate


def _so_far(course: Course, method: Method, problem: Problem, passes: int) -> Estimate:
    """Its last iterate, or where its filter had come to, or else the first guess."""
    if course.latest:
        return Estimate(*course.latest[:2], parameters=course.latest[2], passes=passes)
    if method.online and course.filter is not None and course.filter.mean.size == problem.n:
        return course.filter.result(method.estimates, states=None)
    return Estimate(problem.Q0, problem.R0, passes=passes, notes=["These are still the starting values."])


def validated(estimate: Estimate, problem: Problem) -> Estimate:
    """Convert, check and if need be repair an estimate, in place."""
    estimate.Q, repaired_Q = _valid_covariance(estimate.Q, problem.Q_structure, problem.Q0, "Q")
    estimate.R, repaired_R = _valid_covariance(estimate.R, problem.R_structure, problem.R0, "R")
    estimate.repaired = bool(estimate.repaired or repaired_Q or repaired_R)
    if estimate.inflation is not None:
        if np.shape(estimate.inflation) not in ((), (problem.n,)):
            raise InputError(f"The inflation must be one number or {problem.n}.")
        if not (np.isfinite(estimate.inflation) & np.greater(estimate.inflation, 0)).all():
            raise DivergedError("the inflation is not a positive number")
    if estimate.relaxation is not None and not np.isfinite(estimate.relaxation):
        raise DivergedError("the relaxation is not finite")
    if estimate.extension is not None:
        estimate.extension = checked_extension(estimate.extension, problem)
        for kind in estimate.extension.kinds:
            if (problem.extensions or {}).get(kind) is False:
                raise NotApplicableError(f"it estimates {kind}, which the problem forbids")
    if estimate.history is not None:
        history = np.array(estimate.history, float).reshape(-1, len(HISTORY_COLUMNS))
        kept = np.linspace(0, len(history) - 1, min(len(history), LONGEST_HISTORY)).round().astype(int)
        estimate.history = history[kept]
        for column, value in enumerate((estimate.Q, estimate.R, estimate.inflation), 1):
            if value is None:
                estimate.history[:, column] = np.nan
    return estimate


def _valid_covariance(
    value: Symmetric | None, structure: Structure, guess: Symmetric, name: str
) -> tuple[Symmetric | None, bool]:
    if value is None or structure.count == 0:
        return None, False
    size, repaired = structure.size, False
    if not isinstance(value, Symmetric):
        array = square_array(value, size, f"The estimate of {name}")
        value, repaired = (array + array.T) / 2, is_asymmetric(array)
    value = Symmetric.of(value, size, f"The estimate of {name}")
    if not np.isfinite(value.values).all():
        raise DivergedError(f"the estimate of {name} is not finite")
    if value.is_semidefinite():
        return value.on(value.envelope), repaired
    return nearest_valid(structure, value, guess)[0], True
