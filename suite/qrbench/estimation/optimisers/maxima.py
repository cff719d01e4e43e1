"""Other maxima of a likelihood with parameters: a higher one beyond a saddle, or a twin that fits alike.

Climbs are dear, so they start only where single passes suggest another hill: at the peaks of a scan along
each parameter, and at the best of a few scattered points.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.errors import BudgetError, Coded, DivergedError, InputError
from qrbench.estimation.optimisers.newton import Point
from qrbench.estimation.optimisers.scoring import Scoring
from qrbench.numerics.compiled import Vector
from qrbench.systems.budget import steps_left
from qrbench.systems.problem import Problem

# In log-likelihood: what a likelihood-ratio test of one parameter cannot tell apart at 5%.
_ALIKE = 1.92
# A rough climb's steps, its tolerance in standard errors, and how far below the best it may end and go on.
_ROUGH_STEPS, _ROUGH_TOL, _HOPEFUL = 20, 0.3, 10.0
# A scan's points grow apart by this factor, from 3 standard errors to 5 of those that one value would give.
_WIDENING = 1.5
# In values handled by one step of a climb. Up to the first it restarts four times, and up to the second
# twice. Beyond, it looks only for a way off a saddle.
_SMALL, _LARGE = 200_000, 2_000_000
_SCATTERED = 8


class _Known(Exception):
    """A climb has come to a maximum that was found before."""


class _Restart(Scoring):
    known: list[Point] = []

    def evaluate(self, theta: Vector) -> Point:
        point = super().evaluate(theta)
        if any(_same(point, other) for other in self.known):
            raise _Known
        return point


def _same(point: Point, maximum: Point) -> bool:
    gap = point.theta - maximum.theta
    near = max(gap @ each.information @ gap for each in (point, maximum)) < 4
    return bool(near and point.loglik < maximum.loglik + 0.1)


class Maxima:
    """Those found so far, from a finished climb on. It spends at most half of what the budget has left."""

    def __init__(self, first: Scoring, estimate: Estimate, start: Vector) -> None:
        self.first, self.parameters, self.start = first, first.parameters, start
        self.found, self.climbs = [(first, estimate)], [first]
        self.reserve = steps_left() / 2 if steps_left() < np.inf else 0.0
        self.size = _step_size(first.smoother.given, first.smoother.ensemble) * self.parameters.count
        self.values = max(int(np.isfinite(first.smoother.given.observations).sum()), 1)
        self.constants = range(self.parameters.count)[self.parameters.rest]

    @property
    def cost(self) -> int:
        """In passes of the filter."""
        return sum(climb.cost for climb in self.climbs)

    @property
    def _top(self) -> Point:
        return max((climb.last for climb, _ in self.found), key=lambda point: point.loglik)

    def search(self, iterations: int, tol: float) -> None:
        with suppress(BudgetError):
            starts = self._starts(self._top)
            for _ in range(4 if self.size <= _SMALL else 2):
                if (theta := next(starts, None)) is None:
                    return
                before = self._top.loglik
                with suppress(_Known, DivergedError, InputError):
                    self._climb(theta, iterations, tol)
                if self._top.loglik > before + _ALIKE:
                    starts = self._starts(self._top)

    def _climb(self, theta: Vector, iterations: int, tol: float) -> None:
        for steps, close in ((min(_ROUGH_STEPS, iterations), max(_ROUGH_TOL, tol)), (iterations, tol)):
            climb = _Restart(self.first.smoother.given, self.first.smoother)
            climb.known = [each.last for each, _ in self.found]
            self.climbs.append(climb)
            if (steps := int(min(steps, self._spare() / (2 * len(theta) + 1)))) < 1:
                return
            estimate = climb.run_from(theta, steps, close)
            # Another point of a ridge is no other answer, and is slow to reach.
            if climb.last.loglik < self._top.loglik + (_ALIKE if climb.on_ridge else -_HOPEFUL):
                return
            theta = climb.last.theta
        if estimate.converged or climb.last.loglik > self._top.loglik + _ALIKE:
            climb.known = []
            self.found.append((climb, estimate))

    def _spare(self) -> float:
        """In passes of the filter."""
        problem = self.first.smoother.given
        each = problem.pass_cost if self.first.smoother.ensemble else (problem.n + 1) * problem.steps
        return (steps_left() - self.reserve) / each

    def _scaled(self, theta: Vector) -> tuple[float, Vector]:
        """About the log-likelihood once Q and R have their best common factor, and θ with that factor."""
        if self._spare() < 1:
            raise BudgetError("the rest is kept")
        with suppress(DivergedError, InputError), np.errstate(all="ignore"):
            found = self.first.predict(theta)
            square = float(np.nanmean((found.errors / found.spreads) ** 2))
            if not (self.parameters.problem.unknown and 0 < square < np.inf):
                return found.loglik, theta
            Q, R = (matrix.scaled(square) for matrix in self.parameters.matrices(theta))
            gain = self.values / 2 * (square - 1 - np.log(square))
            return found.loglik + gain, self.parameters.of(Q, R, self.parameters.constants(theta))
        return -np.inf, theta

    def _starts(self, top: Point) -> Iterator[Vector]:
        """The most hopeful first."""
        peaks, reach = [], np.zeros(len(top.theta))
        for i in self.constants:
            if (information := top.information[i, i]) > 0:
                error, through = information**-0.5, [top.theta] * (self.size <= _LARGE)
            else:  # on a saddle, or without effect as a variance has gone to zero
                error, through = self._noticed(i), [top.theta, self.start]
            reach[i] = error * self.values**0.5
            peaks += [peak for theta in through if error for peak in self._peaks(theta, i, error)]
        hopeful = [peak for peak in peaks if peak[0] > top.loglik - self.values / 4]
        yield from (theta for _, theta in sorted(hopeful, key=lambda peak: -peak[0]))
        if self.size <= _SMALL:
            reach = np.maximum(np.minimum(reach, 10 * abs(top.theta)), abs(top.theta))[self.parameters.rest]
            scattered = sorted(map(self._scaled, self._scattered(1.5 * reach)), key=lambda each: -each[0])
            yield from (theta for loglik, theta in scattered[:2] if loglik > -np.inf)

    def _scattered(self, reach: Vector) -> Iterator[Vector]:
        rest, rng = self.parameters.rest, np.random.default_rng(0)
        lower = np.maximum(self.start[rest] - reach, self.parameters.lower[rest])
        upper = np.minimum(self.start[rest] + reach, self.parameters.upper[rest])
        return (np.r_[self.start[: rest.start], rng.uniform(lower, upper)] for _ in range(_SCATTERED))

    def _noticed(self, i: int) -> float:
        """For want of a standard error, about the least change that the likelihood shows; else 0."""
        here = self._scaled(self.start)[0]
        for change in (abs(self.start[i]) or 1.0) * 10.0 ** np.arange(-6, 4):
            for sign in (1, -1):
                if 0.03 < abs(self._scaled(self._moved(self.start, i, sign * change))[0] - here) < np.inf:
                    return float(change)
        return 0.0

    def _moved(self, theta: Vector, i: int, change: float) -> Vector:
        """At most nearly to the bound."""
        room = 0.98 * (np.array([self.parameters.lower[i], self.parameters.upper[i]]) - theta[i])
        return theta + np.clip(change, *room) * (np.arange(len(theta)) == i)

    def _peaks(self, theta: Vector, i: int, error: float) -> Iterator[tuple[float, Vector]]:
        """Along parameter i, the points that are higher than their neighbours."""
        count = int(np.log(5 * self.values**0.5 / 3) / np.log(_WIDENING)) + 1
        centre = self._scaled(theta)
        for sign in (1, -1):
            line = [centre]
            for change in sign * 3 * error * _WIDENING ** np.arange(count):
                moved = self._moved(theta, i, change)
                if line[-1][0] == -np.inf or moved[i] == line[-1][1][i]:
                    break
                line.append(self._scaled(moved))
            heights = [loglik for loglik, _ in line] + [-np.inf]
            # A line that still rises at its end mostly tends to a limit, and counts only if that is higher.
            if heights[-2] < centre[0]:
                heights[-1] = np.inf
            yield from (line[k] for k in range(1, len(line)) if heights[k - 1] < heights[k] >= heights[k + 1])

    def nearest(self) -> tuple[Scoring, Estimate]:
        """Of those that fit alike, the one nearest the guess, with a warning that lists them all."""
        alike = [each for each in self.found if each[0].last.loglik >= self._top.loglik - _ALIKE]
        alike = [each for each in alike if each[1].converged] or alike[-1:]
        rest = self.parameters.rest
        offsets = np.array([climb.last.theta[rest] - self.start[rest] for climb, _ in alike])
        units = np.maximum(abs(offsets).max(axis=0), abs(self.start[rest])).clip(1e-300)
        # The nudge settles a tie, as between b and -b, for the larger value.
        alike = [alike[k] for k in np.argsort(((offsets / units - 0.01) ** 2).sum(axis=1), kind="stable")]
        # On a ridge every climb ends somewhere else, and the standard errors already say so.
        if len(alike) > 1 and not any(climb.on_ridge for climb, _ in alike):
            answers = "; ".join(
                f"({k}) {self._described(climb.last)}" for k, (climb, _) in enumerate(alike, 1)
            )
            text = (
                f"{len(alike)} answers fit the observations about equally well: {answers}. The first is "
                "nearest the starting values, and is the one given. "
                "Bounds on the parameters can rule the others out."
            )
            alike[0][1].warnings.append(Coded("several-maxima", text))
        return alike[0]

    def _described(self, point: Point) -> str:
        values = [f"{name} = {value:.4g}" for name, value in zip(self.parameters.names, point.theta)]
        entries = values[: self.parameters.rest.start]
        shown = values[self.parameters.rest] + entries * (len(entries) <= 4)
        return f"{', '.join(shown)}, with a log-likelihood of {point.loglik:.2f}"


def _step_size(problem: Problem, ensemble: bool) -> int:
    """The values that a pass handles. A nonlinear model runs for each member or direction, and is dearer."""
    columns = problem.members if ensemble else 1 if problem.linear else problem.n + 1
    return problem.steps * (problem.n + problem.p) * columns * (1 if problem.linear else 4)
