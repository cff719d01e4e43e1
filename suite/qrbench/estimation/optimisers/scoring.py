"""Fisher scoring where a system has unknown constants, by differences of the filter's predictions.

With each value's prediction error v and its standard deviation σ, given all earlier values, the information
is Σ (∂v ∂vᵀ / σ² + 2 ∂log σ ∂log σᵀ) (Harvey 1989, section 3.4). It is singular exactly where the
observations cannot tell parameters apart. A constant may stand anywhere, in a user's function too, so all
derivatives are central differences, with steps of a small share of a standard error.
"""

from contextlib import suppress

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.assimilation.smoothers import Smoother
from qrbench.assimilation.smoothers.passes import Predictions
from qrbench.errors import DivergedError, InputError
from qrbench.estimation.optimisers.newton import Newton, Point
from qrbench.estimation.optimisers.parameters import unit_diagonal
from qrbench.numerics.compiled import Vector
from qrbench.systems.problem import Problem

# In standard errors: the steps that are aimed at. A differenced Jacobian is noisy, so it needs longer ones.
_EXACT_AIM, _AIM = 1e-4, 3e-3
_MOST_TRIES = 10
# Of the information with a unit diagonal. Along a direction below this, the likelihood is not climbed.
_FLAT = 1e-10


class Scoring(Newton):
    def __init__(self, problem: Problem, smoother: Smoother) -> None:
        super().__init__(problem, smoother)
        self.exact = True  # whatever the filter, the score is the gradient of its likelihood
        self.steps, self.filter_passes = np.zeros(self.parameters.count), 0
        self._latest = smoother

    @property
    def cost(self) -> int:
        return self.filter_passes

    @property
    def last(self) -> Point:
        """Where `run` ended."""
        return self._last

    @property
    def on_ridge(self) -> bool:
        """Whether the observations leave a combination of the unknowns open there."""
        return bool(np.linalg.eigvalsh(unit_diagonal(self._last.information)[0])[0] < _FLAT)

    def run_from(self, theta: Vector, iterations: int, tol: float) -> Estimate:
        """As `run`, with the constants too starting from θ."""
        self.parameters.guesses = self.parameters.constants(theta) or {}
        return self.run(*self.parameters.matrices(theta), iterations, tol)

    def constants_score(self, theta: Vector) -> list[float]:
        centre = self.predict(theta)
        return [self.slope(theta, i, centre)[0] for i in range(len(theta))[self.parameters.rest]]

    def predict(self, theta: Vector) -> Predictions:
        self.filter_passes += 1
        self._latest = self._latest.at(self.parameters.constants(theta))
        found = self._latest.predict(*self.parameters.matrices(theta))
        if not np.isfinite(found.loglik):
            raise DivergedError("the parameters give an observation no probability")
        return found

    def _moved(self, theta: Vector, i: int, step: float) -> Predictions | None:
        moved = theta.copy()
        moved[i] += step
        if self.parameters.lower[i] <= moved[i] <= self.parameters.upper[i]:
            with suppress(DivergedError, InputError):  # outside the domain of a user's function
                return self.predict(moved)
        return None

    def evaluate(self, theta: Vector) -> Point:
        self.passes += 1
        try:
            centre = self.predict(theta)
        except InputError as error:
            if self.passes == 1:
                raise
            raise DivergedError(str(error)) from error  # the step left the domain of a user's function
        slopes = np.array([self.slope(theta, i, centre) for i in range(len(theta))])
        score, information = slopes[:, 0], slopes[:, 1:] @ slopes[:, 1:].T
        # A flat prior's volume can go on rising along a ridge that the observations say nothing about.
        scaled, unit = unit_diagonal(information)
        values, vectors = np.linalg.eigh(scaled)
        flat = vectors[:, values < _FLAT]
        score -= unit * (flat @ (flat.T @ (score / unit)))
        return Point(theta, centre.loglik, score, information, self.parameters.matrices(theta))

    def slope(self, theta: Vector, i: int, centre: Predictions) -> Vector:
        """By parameter i, the derivative of the log-likelihood and of the predictions. Zero if none shows."""
        step, widenings = self.steps[i] or 1e-5 * (abs(theta[i]) or 1.0), 0
        aim = _EXACT_AIM if self.smoother.exact else _AIM
        for _ in range(_MOST_TRIES):
            if (differences := self._differences(theta, i, step, centre)) is None:
                step /= 1e3
                continue
            first, second = (float(np.linalg.norm(difference[1:])) for difference in differences)
            clear = first > 3 * second  # rounding alone makes the second difference the larger
            if max(first, second) > 3 * aim and (clear or not widenings):
                step *= aim / max(first, second)
            elif clear and (first > aim / 10 or widenings >= 3):
                self.steps[i] = step * np.clip(aim / first, 0.1, 10)
                return differences[0] / step
            elif widenings < 3:
                step, widenings = step * (aim / first if clear else 1e3), widenings + 1
            else:
                break
        return np.zeros(1 + 2 * centre.errors.size)

    def _differences(
        self, theta: Vector, i: int, step: float, centre: Predictions
    ) -> tuple[Vector, Vector] | None:
        """The first and the second; from one side where the other is out of bounds."""
        ahead, behind = self._moved(theta, i, step), self._moved(theta, i, -step)
        if ahead and behind:
            a, b = _change(ahead, centre), _change(behind, centre)
            return (a - b) / 2, a + b
        near, sign = (ahead, 1) if ahead else (behind, -1)
        if near and (far := self._moved(theta, i, 2 * sign * step)):
            a, b = _change(near, centre), _change(far, centre)
            return sign * (2 * a - b / 2), b - 2 * a
        return None


def _change(moved: Predictions, centre: Predictions) -> Vector:
    """Of the log-likelihood, then of the predictions in the metric of the information."""
    with np.errstate(all="ignore"):
        parts = (
            (moved.errors - centre.errors) / centre.spreads,
            np.sqrt(2) * np.log(moved.spreads / centre.spreads),
        )
    return np.r_[moved.loglik - centre.loglik, np.nan_to_num(np.ravel(parts), posinf=0, neginf=0)]
