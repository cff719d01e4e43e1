"""What a smoother's pass gives."""

from dataclasses import dataclass, replace

import numpy as np

from qrbench.assimilation.estimate import States
from qrbench.numerics.compiled import Matrix, Tensor, Vector
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.operators.bounded import Bounded
from qrbench.systems.problem import Problem


@dataclass(frozen=True)
class Smoothed:
    """A row a model step. Innovations are NaN where missing; log-likelihoods include the 2π term."""

    filtered: States
    smoothed: States
    innovations: Matrix
    innovation_variance: Matrix
    step_loglik: Vector

    @property
    def loglik(self) -> float:
        return float(self.step_loglik.sum())

    def within_bounds(self, problem: Problem) -> "Smoothed":
        """With its means clipped as the model clips a state, if that has bounds."""
        if not isinstance(model := problem.model, Bounded):
            return self
        filtered, smoothed = (
            States(mean.clip(model.lower, model.upper), variance)
            for mean, variance in (self.filtered, self.smoothed)
        )
        return replace(self, filtered=filtered, smoothed=smoothed)

    def in_units_of(self, problem: Problem) -> "Smoothed":
        """From those of the standardised problem, whose last rows these are."""
        if problem.errors is None and problem.logged is None:
            return self
        rows = slice(problem.steps - len(self.innovations), problem.steps)
        errors = 1.0 if problem.errors is None else problem.errors[rows]
        return replace(
            self,
            innovations=self.innovations * errors,
            innovation_variance=self.innovation_variance * errors**2,
            step_loglik=self.step_loglik - problem.log_units[rows],
        )


@dataclass(frozen=True)
class Scores:
    """The log-likelihood, and its derivatives by the entries of Q and R."""

    loglik: float
    Q_score: Matrix
    R_score: Matrix


@dataclass(frozen=True)
class Expectation:
    """The E-step: the mean of ηηᵀ over model steps and of εεᵀ over observed rows, given all observations.

    A moment is full on small problems, and has the envelope of its structure on large ones. A Kalman
    smoother also gives the derivatives of the log-likelihood by the entries of Q and R; an ensemble
    smoother, on small problems, its `track`: the forecast means and the analysis means.
    """

    loglik: float
    Q_moment: Symmetric
    R_moment: Symmetric
    initial_mean: Vector
    initial_cov: Symmetric
    Q_score: Matrix | None = None
    R_score: Matrix | None = None
    track: Tensor | None = None


@dataclass(frozen=True)
class Predictions:
    """Each value's error, given all values before it, and that error's standard deviation; NaN if unknown."""

    loglik: float
    errors: Matrix
    spreads: Matrix

    @classmethod
    def of(cls, loglik: float, whitened: Matrix, pivots: Matrix) -> "Predictions":
        spreads = 1 / np.where(pivots > 0, pivots, np.nan)
        return cls(loglik, whitened * spreads, spreads)
