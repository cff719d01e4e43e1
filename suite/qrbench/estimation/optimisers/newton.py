"""EM's fixed point by average-information steps (Gilmour et al. 1995), safeguarded by the likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrbench.assimilation.estimate import Estimate, history_row
from qrbench.assimilation.smoothers import Expectation, KalmanSmoother, Smoother
from qrbench.errors import BudgetError, DivergedError
from qrbench.estimation.optimisers.parameters import Parameters
from qrbench.estimation.optimisers.step import Stepper
from qrbench.estimation.optimisers.uncertainty import add_uncertainty
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.budget import steps_left
from qrbench.systems.problem import Problem

MOST_PARAMETERS = 300
_REMEMBERED_STEPS = 4
# An approximate smoother whose steps are refused this often does not behave as its information says.
_MOST_REFUSALS = 3
# In standard errors: within this distance the steps are near enough to linear to be extrapolated.
_NEAR = 6.0


@dataclass
class Point:
    theta: Vector
    loglik: float
    score: Vector
    information: Matrix
    matrices: tuple[Symmetric, Symmetric]


class Newton:
    """An ensemble smoother gives the score, and a Kalman smoother along its track the information."""

    def __init__(self, problem: Problem, smoother: Smoother) -> None:
        self.parameters, self.smoother = Parameters(problem), smoother
        # Only then is the score the likelihood's exact gradient.
        self.exact = smoother.exact
        self.passes = 0

    @property
    def cost(self) -> int:
        """In passes of the filter or the smoother."""
        return self.passes

    @cached_property
    def kalman(self) -> KalmanSmoother:
        smoother = self.smoother
        return smoother if isinstance(smoother, KalmanSmoother) else KalmanSmoother(smoother.problem)

    @staticmethod
    def applies(problem: Problem) -> bool:
        if problem.Q_structure.operator:
            return False
        return KalmanSmoother.refusal(problem) is None and Parameters(problem).count <= MOST_PARAMETERS

    def evaluate(self, theta: Vector) -> Point:
        self.passes += 1
        Q, R = self.parameters.matrices(theta)
        smoother = self.smoother
        expected = smoother.scores(Q, R) if isinstance(smoother, KalmanSmoother) else smoother.expect(Q, R)
        if not np.isfinite(expected.loglik):
            raise DivergedError("Q and R give an observation no probability")
        if isinstance(expected, Expectation):
            self.kalman.scores(Q, R, expected.track)
        information = self.kalman.information(*self.parameters.split(theta), rescaled=True)
        if not np.isfinite(information).all():
            raise DivergedError("the information is not finite")
        return Point(theta, expected.loglik, self.parameters.score(theta, expected), information, (Q, R))

    def run(self, Q: Symmetric, R: Symmetric, iterations: int, tol: float) -> Estimate:
        """Until the next step is shorter than `tol` standard errors."""
        parameters = self.parameters
        before = steps_left()
        point = self.evaluate(parameters.of(Q, R))
        if before < np.inf:
            iterations = min(iterations, int(before // max(before - steps_left(), 1)))
        history = [self._row(point)]
        damping, kept, refusals = 0.0, 0.05, 0
        recent: list[tuple[Vector, Vector]] = []
        while True:
            stepper = Stepper(parameters, point.theta, kept, point.information)
            step, walled = stepper.step(point.score, damping)
            distance = np.sqrt(max(float(point.score @ step), 0.0))
            converged = bool(distance < tol and damping < 1)
            if converged and self.passes < iterations and (freed := self._off_the_wall(point)):
                point, recent = freed, []
                history.append(self._row(point))
                continue
            if converged or self.passes >= iterations:
                break
            recent = (
                [*recent[1 - _REMEMBERED_STEPS :], (point.theta, step)]
                if distance < _NEAR and not walled
                else []
            )
            mixed = _anderson(recent, point.information) if len(recent) > 1 else step
            extrapolated = mixed is not step and stepper.allows(mixed)
            trial = self._accepted(
                point, point.theta + (mixed if extrapolated else step), distance, kept, damping
            )
            if trial is None and not extrapolated and self.passes < iterations:
                # Far from the maximum a step mostly overshoots, and part of it will do.
                history.append(self._row(point))
                trial, recent = self._accepted(point, point.theta + step / 2, distance, kept, damping), []
            if trial is not None:
                point, kept = trial, 0.01 if walled and distance < 1 else 0.05
                if damping > 0:
                    damping, recent = (damping / 3 if damping > 1e-6 else 0.0), []
            else:
                recent = []
                if not extrapolated:
                    damping = max(10 * damping, self._halving_damping(stepper, point, step))
                    refusals += 1
            history.append(self._row(point))
            if damping > 1e3 or (refusals >= _MOST_REFUSALS and not self.exact):
                break
        estimate = Estimate(*point.matrices, history=np.array(history), passes=self.passes)
        estimate.converged, estimate.loglik = converged, point.loglik
        estimate.parameters, self._last = parameters.constants(point.theta), point
        return estimate

    def _off_the_wall(self, point: Point) -> Point | None:
        """A variance that starts many decades too small takes such short steps that it seems settled."""
        curvature = np.diag(point.information)
        pressing = (point.score > 0) & (point.score**2 > curvature) & (curvature > 0)
        pressing[self.parameters.rest] = False
        if not (self.exact and pressing.any()):
            return None
        for share in (1.0, 0.01):
            theta = point.theta + share * np.divide(point.score, curvature, out=0 * curvature, where=pressing)
            if all(matrix.is_semidefinite() for matrix in self.parameters.matrices(theta)):
                trial = self._accepted(point, theta, 0.0, 0.05, 0.0)
                if trial and trial.loglik > point.loglik + 1e-3:
                    return trial
        return None

    def _row(self, point: Point) -> list[float]:
        constants = self.parameters.constants(point.theta)
        return history_row(self.passes - 1, *point.matrices, loglik=point.loglik, parameters=constants)

    def _halving_damping(self, stepper: Stepper, point: Point, step: Vector) -> float:
        """About the least damping that takes half off a step's promise."""
        promise = point.score @ step
        for damping in 10.0 ** np.arange(-7, 1):
            if point.score @ stepper.step(point.score, damping)[0] < 0.6 * promise:
                break
        return float(damping)

    def _accepted(
        self, point: Point, theta: Vector, distance: float, kept: float, damping: float
    ) -> Point | None:
        try:
            trial = self.evaluate(theta)
        except (DivergedError, BudgetError):
            return None
        loss = point.loglik - trial.loglik
        if loss <= 1e-12 * abs(point.loglik):
            return trial
        if self.exact:
            return None
        # An approximate smoother's fixed point lies a little off its likelihood's maximum. A step may
        # lose about as much as it promised to gain, if it does lead towards the fixed point.
        onward = Stepper(self.parameters, theta, kept, trial.information).step(trial.score, damping)[0]
        nearer = trial.score @ onward < distance**2
        return trial if nearer and loss < 10 * distance + distance**2 else None

    def add_uncertainty(self, estimate: Estimate, Q: Symmetric, R: Symmetric) -> None:
        """At Q and R, which costs a pass unless `run` ended there."""
        theta = self.parameters.of(Q, R, estimate.parameters)
        if not np.allclose(theta, self._last.theta, rtol=1e-6, atol=0):
            self._last = self.evaluate(theta)
            estimate.passes += 1
        information = self._last.information
        add_uncertainty(estimate, self.parameters, theta, information)


def _anderson(recent: list[tuple[Vector, Vector]], information: Matrix) -> Vector:
    """Anderson mixing: the step to where a linear model of the recent steps is zero."""
    points, steps = (np.array(part) for part in zip(*recent))
    moves, changes = np.diff(points, axis=0), np.diff(steps, axis=0)
    gram = changes @ information @ changes.T
    weights = np.linalg.lstsq(gram, changes @ information @ steps[-1], rcond=1e-6)[0]
    mixed = steps[-1] - weights @ (moves + changes)
    length, plain = mixed @ information @ mixed, steps[-1] @ information @ steps[-1]
    return mixed if length < 25 * plain and mixed @ information @ steps[-1] > 0 else steps[-1]
