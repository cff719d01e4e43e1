from contextlib import suppress

import numpy as np

from qrbench import Coded, DivergedError, Estimate, InputError, Method, NotApplicableError, Problem
from qrbench.toolkit import (
    Coordinates,
    CrossValidation,
    ScaleGroups,
    affordable,
    check_limits,
    history_row,
    kalman_refusal,
    pass_cap,
    smoother,
    unit_weights,
)
from qrbench_methods._systems import settled

# The authors' factors on the step size, after a step that lowered the error and after one that did not.
_LONGER, _SHORTER = 1.5, 0.5
_TRIES_TO_STOP = 8
_FEWEST_VALUES = 10
# Where log(error) has less slope than this by log(Q), these factors on Q are tried as well.
_FLAT, _FAR_FACTORS = 2e-3, 10.0 ** np.r_[3:19:3, -3:-19:-3]


class BarrattBoyd(Method):
    """Hides some of the values, and moves Q and R downhill on the Kalman smoother's squared error in
    predicting them.

    A random `fraction` of the values is hidden, once. A step along the gradient is taken if it lowers the
    error, and the step size then grows by half; otherwise it is halved. It stops when eight tries together
    gain less than `tol`, in units of twice the error for each hidden value.

    Deviations. That error is the same when Q and R are multiplied by one number, so the authors' method
    leaves the filter's spread to the starting values. Where both are unknown, we choose that number to give
    the problem's filter normalised innovations with a mean square of 1.

    The other deviations are shared with `barratt-boyd-published`. Steps are in the logarithms of variances,
    and coordinates of correlations that keep the structure, where the authors step in the inverse square
    roots of Q and R and project. Each sensor's errors count in units of its starting value. The dynamics and
    the sensors, which the authors can also fit, are held, and there is no penalty. The problem's prior
    replaces their flat one, and no value is hidden while a wide one rules. The stopping rule is ours; their
    code makes a set number of steps. It hides half of the values, and its driving example a fifth; here
    `fraction` is from the common search.

    Limits. The source is for linear systems. Others get the extended smoother, which can lose track or
    diverge, and whose gradient leaves out how Q and R move its linearisation. The error is flat where Q and R
    are many decades apart, so starting values that far off may stay so. If the error is flat at the starting
    values, and clearly lower with Q a thousand times larger or smaller, or more, there is a warning.
    """

    name = "barratt-boyd"
    revision = 2
    family = "other"
    mark = "improved"
    source = "Barratt and Boyd (2020), Fitting a Kalman smoother to data"
    source_checked = (
        "The authors' code (cvxgrp/auto_ks: the smoother, the tuning loop and two examples), not the paper. "
        "The error is checked against their least-squares problem, and its gradient by differences."
    )
    needs = "the tangent linear; at most 200 variables"
    tangent = True
    cost = "20 to 300 Kalman smoother passes"
    assumes = ()
    tunable = {"fraction": (0.1, 0.2, 0.35, 0.5)}
    sets_scale = True

    fraction: float = 0.2
    iterations: int | None = None
    tol: float = 0.02

    def skip_reason(self, problem: Problem) -> str | None:
        return (reason := kalman_refusal(problem)) and Coded("too-large", reason)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        check_limits(passes := pass_cap(problem, self.iterations), self.tol)
        hidden, coordinates = self._hidden(problem, rng), Coordinates(problem)
        validation = CrossValidation(problem, hidden * unit_weights(problem.R0))
        # An ensemble's gain depends a little on the size, and much if it loses track.
        rounds = (self.sets_scale and _size_is_open(problem)) * (1 if problem.filter == "ekf" else 3)

        turns = affordable(max(passes - rounds, 1), 1 - rounds / problem.passes_left)
        x, history, converged, overshot = coordinates.start, [], False, False
        for turn in turns:
            if turn == 0:
                value, by_Q, by_R = validation.loss(*coordinates.matrices(x))
                gradient, step, values = coordinates.gradient(x, by_Q, by_R), 1 / max(value, 1e-300), []
                first, flat = value, abs(np.vdot(by_Q, problem.Q0.dense())) < _FLAT * value
            else:
                try:
                    tried, by_Q, by_R = validation.loss(*coordinates.matrices(ahead := x - step * gradient))
                except DivergedError:
                    tried = np.inf
                if tried < value:
                    x, value, step = ahead, tried, step * _LONGER
                    gradient = coordinates.gradient(x, by_Q, by_R)
                else:
                    step, overshot = step * _SHORTER, True
            history.append(history_row(turn, *coordinates.matrices(x)))
            # Until a step has been too long, small gains may only mean that steps are too short.
            values += [value] * overshot
            if len(values) > _TRIES_TO_STOP:
                gain = values[-1 - _TRIES_TO_STOP] - value
                if converged := bool(hidden.sum() * gain <= 2 * self.tol * value):
                    break
        Q, R = coordinates.matrices(x)
        reference, rounds = smoother(problem, rng), int(min(rounds, problem.passes_left))
        for _ in range(rounds):
            predicted = reference.predict(Q, R)
            size = float(np.nanmean((predicted.errors / predicted.spreads)[settled(problem)] ** 2))
            Q, R = Q.scaled(size), R.scaled(size)
        found = Estimate(Q, R, history=np.array(history), passes=len(history) + rounds, converged=converged)
        if flat and converged:
            # Twice the standard error of a mean of squares.
            _warn_of_far_start(found, problem, validation, first / (1 + np.sqrt(8 / hidden.sum())))
        return found

    def _hidden(self, problem: Problem, rng: np.random.Generator) -> np.ndarray:
        if not 0 < self.fraction < 1:
            raise InputError(f"{self.name} needs 0 < fraction < 1, not {self.fraction}.")
        y = problem.observations
        places = np.flatnonzero(~np.isnan(y) & settled(problem)[:, None])
        if not (count := int(self.fraction * len(places))) or len(places) < _FEWEST_VALUES:
            raise NotApplicableError("it has too few values to hide some", code="too-few-rows")
        hidden = np.zeros(y.shape, bool)
        hidden.flat[rng.choice(places, count, replace=False)] = True
        return hidden


class BarrattBoydPublished(BarrattBoyd):
    """Hides some of the values, and moves Q and R downhill on the Kalman smoother's squared error in
    predicting them.

    Unlike `barratt-boyd`, it does not set the common size of Q and R, of which that error says nothing. So
    unless one of them is known it finds the gain, and its spread is as wrong as the starting values together.
    The other deviations are the same.
    """

    name = "barratt-boyd-published"
    revision = 2
    mark = "published"
    sets_scale = False

    fraction: float = 0.35


def _warn_of_far_start(found: Estimate, problem: Problem, validation: CrossValidation, bar: float) -> None:
    """If a far multiple of Q's first guess has an error below `bar`."""
    errors = np.full(len(_FAR_FACTORS), np.inf)
    for turn in range(int(min(len(errors), problem.passes_left))):
        found.passes = (found.passes or 0) + 1
        with suppress(DivergedError):
            errors[turn] = validation.loss(problem.Q0.scaled(_FAR_FACTORS[turn]), problem.R0)[0]
    if errors.min() < bar:
        direction = "small" if _FAR_FACTORS[errors.argmin()] > 1 else "large"
        text = (
            f"The starting value of Q is far too {direction} beside that of R. The error on the hidden "
            "values is flat there, so the estimate may be stuck many decades off."
        )
        found.warnings.append(Coded("far-start", text))
        found.converged = False


def _size_is_open(problem: Problem) -> bool:
    """Whether no variance is known, but for zeros."""
    both = ScaleGroups(problem.Q_structure, problem.Q0), ScaleGroups(problem.R_structure, problem.R0)
    return not any(groups.totals(groups.guess.diagonal())[~groups.free].any() for groups in both)
