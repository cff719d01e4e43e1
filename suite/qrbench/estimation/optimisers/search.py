"""The likelihood as a function of unbounded coordinates, for any general optimiser."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import Estimate, history_row
from qrbench.assimilation.smoothers import Smoother, checked_smoother
from qrbench.errors import BudgetError, DivergedError, InputError, NotApplicableError
from qrbench.estimation.optimisers.coordinates import AllParameters, Factors
from qrbench.estimation.optimisers.newton import Newton, Point
from qrbench.estimation.optimisers.scoring import Scoring
from qrbench.estimation.optimisers.step import Stepper
from qrbench.estimation.optimisers.uncertainty import add_uncertainty
from qrbench.numerics.compiled import Vector
from qrbench.numerics.covariance import Symmetric

# In log-likelihood. Where Newton's step promises more than this, an optimiser has stalled.
_STALLED = 0.02


class _OutOfPasses(Exception):
    pass


class Search:
    """The log-likelihood as a function of unbounded coordinates, for any optimiser.

    It counts the passes and keeps the best point for `result`. Where the filter diverges, the log-likelihood
    is -∞. The caller says whether it `converged`.

    Parameters
    ----------
    smoother
        Gives the log-likelihood. Its problem has the starting values.
    passes
        The most that the optimiser may spend inside `within_passes`.
    factors
        The coordinates are then the logarithms of a factor on each unknown matrix, then of `lengths` more, on
        length scales. Otherwise they reach every Q and R of the structures, and the problem's own parameters.

    Attributes
    ----------
    start : array of shape (coordinate,)
        Where the optimiser is to begin.
    """

    def __init__(self, smoother: Smoother, passes: int, factors: bool = False) -> None:
        self.smoother, self.most_passes = checked_smoother(smoother), checks.whole(passes, "passes", 1)
        problem, self.top, self.converged = smoother.given, -np.inf, False
        self.history: list[list[float]] = []
        self._best_row = history_row(0, problem.Q0, problem.R0)
        self._newton: Newton | None = None
        self._point: Point | None = None
        self._coordinates: Factors | AllParameters
        if checks.flag(factors, "factors"):
            self._coordinates = Factors(problem, problem.Q0, problem.R0)
            self.best, self.lengths = self._coordinates.start, len(self._coordinates.stretched)
            return
        if problem.R_varies:
            raise NotApplicableError("the gradient by R needs one R for all time steps", code="varying-r")
        if Newton.applies(problem):
            self._newton = (Scoring if problem.parameters else Newton)(problem, smoother)
        self._centre(problem.Q0, problem.R0, None)

    def _centre(self, Q: Symmetric, R: Symmetric, constants: dict[str, float] | None) -> None:
        newton, problem = self._newton, self.smoother.given
        self._coordinates = coordinates = AllParameters(problem, Q, R)
        if isinstance(newton, Scoring):
            theta = newton.parameters.of(Q, R, constants)
            coordinates.add_constants(theta, newton.evaluate(theta).information)
        self.best, self.lengths = coordinates.start, 0

    @property
    def start(self) -> Vector:
        return self._coordinates.start.copy()

    @contextmanager
    def within_passes(self) -> Iterator[None]:
        """Around the optimiser, which it stops when the passes or the budget run out."""
        try:
            yield
        except (_OutOfPasses, BudgetError):
            if not self.history:
                raise

    def loglik(self, x: Vector) -> float:
        """The log-likelihood at the coordinates `x`."""
        return self._evaluate(x, with_gradient=False)[0]

    def loglik_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        """The log-likelihood at the coordinates `x`, and its derivative by each."""
        return self._evaluate(x, with_gradient=True)

    def _evaluate(self, x: Vector, with_gradient: bool) -> tuple[float, Vector]:
        x, coordinates = checks.reals(x, "The coordinates"), self._coordinates
        if x.shape != self.best.shape or (with_gradient and isinstance(coordinates, Factors)):
            raise InputError(f"This search has {len(self.best)} coordinates; factors have no gradient.")
        if len(self.history) >= self.most_passes:
            raise _OutOfPasses
        (Q, R), loglik, gradient = coordinates.matrices(x), -np.inf, np.zeros(len(x))
        if Q.is_semidefinite() and R.is_semidefinite():
            # Parameters may leave the domain of a user's function.
            faults = (
                (DivergedError, InputError) if coordinates.constants(x) and self.history else (DivergedError,)
            )
            with suppress(*faults), np.errstate(over="ignore", invalid="ignore"):
                smoother = self.smoother.at(coordinates.constants(x))
                if with_gradient and isinstance(coordinates, AllParameters):
                    loglik, score = self._score(smoother, coordinates, coordinates.parameters(x))
                    gradient = coordinates.pull_back(x, score)
                else:
                    loglik = smoother.loglik(Q, R)
        if np.isfinite(loglik) and loglik > self.top:
            self.best, self.top = x.copy(), loglik
            self._best_row = history_row(0, Q, R, loglik=loglik, parameters=coordinates.constants(x))
            self._point = None
        self.history.append([len(self.history), *self._best_row[1:]])
        return (loglik, gradient) if np.isfinite(loglik) else (-np.inf, np.zeros(len(x)))

    def _score(self, smoother: Smoother, coordinates: AllParameters, theta: Vector) -> tuple[float, Vector]:
        raw = coordinates.raw
        expected = smoother.expect(*raw.matrices(theta), in_structure=True)
        by_constants = self._newton.constants_score(theta) if isinstance(self._newton, Scoring) else []
        return expected.loglik, np.r_[raw.score(theta, expected), by_constants]

    def _curvature(self) -> Point | None:
        """At the best point, where the filter gives one."""
        newton, coordinates = self._newton, self._coordinates
        if self._point is None and newton and isinstance(coordinates, AllParameters) and self.top > -np.inf:
            with suppress(DivergedError, BudgetError):
                self._point = newton.evaluate(coordinates.parameters(self.best))
        return self._point

    def restart(self) -> bool:
        """Whether the best point is no maximum, as on the plateau of a logarithm; `start` is then off it."""
        newton = self._newton
        if not (newton and newton.exact and (point := self._curvature())):
            return False
        step = Stepper(newton.parameters, point.theta, 0.05, point.information).step(point.score, 0.0)[0]
        if not point.score @ step > 2 * _STALLED:
            return False
        self.converged, kept, top = False, (self._coordinates, self.best), self.top
        for share in 0.5 ** np.arange(8):
            theta, constants = (
                point.theta + share * step,
                newton.parameters.constants(point.theta + share * step),
            )
            try:
                with suppress(DivergedError):
                    self._centre(*newton.parameters.matrices(theta), constants)
                    if self.loglik(self.best) > top:
                        return True
            finally:
                if self.top == top:
                    self._coordinates, self.best = kept
        return False

    def result(self, standard_errors: bool = False) -> Estimate:
        """The estimate at the best point so far."""
        if self.top == -np.inf:
            raise DivergedError("the filter diverged with every Q and R that was tried")
        coordinates, newton = self._coordinates, self._newton
        estimate = Estimate(*coordinates.matrices(self.best), history=np.array(self.history), loglik=self.top)
        estimate.parameters, estimate.notes = coordinates.constants(self.best), list(coordinates.notes)
        if standard_errors and newton and (point := self._curvature()):
            add_uncertainty(estimate, newton.parameters, point.theta, point.information)
        estimate.converged, estimate.passes = (
            self.converged,
            len(self.history) + (newton.cost if newton else 0),
        )
        return estimate
