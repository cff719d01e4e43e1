"""The Kalman filter's likelihood of an `Extension`, and its maximum, by damped scoring on differences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from operator import add
from typing import Any

import numpy as np

from qrbench.assimilation.extension import Extension
from qrbench.assimilation.filters.augmentation import IN_STATE, Joined, shifted
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.filters.tails import Mixture, run_mixture
from qrbench.assimilation.smoothers import KalmanSmoother
from qrbench.assimilation.smoothers.passes import Predictions
from qrbench.errors import DivergedError, InputError
from qrbench.estimation.extending.coordinates import Axes, moved, numbers
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.problem import Problem

# Of a difference. The filter for heavy tails is less smooth.
_STEP, _HEAVY_STEP = 1e-5, 3e-3
_REACH, _LEAST_DAMPING = 1.5, 0.05  # of a step
_MOST_STEPS, _MOST_RETRIES = 30, 6
_OF_SYSTEM = ("bias", "sensor_bias", "parameters", *IN_STATE)


@dataclass(frozen=True)
class Run(Predictions):
    """One pass. With heavy tails there are `rows`, each one's log-likelihood, and `spreads` are nominal."""

    rows: Vector | None = None

    def change(self, centre: "Run") -> Matrix:
        """By row, terms whose squares sum to the information (Harvey 1989, or Berndt et al. 1974)."""
        if self.rows is not None and centre.rows is not None:
            return (self.rows - centre.rows)[:, None]
        means = (self.errors - centre.errors) / centre.spreads
        variances = np.sqrt(2) * np.log(self.spreads / centre.spreads)
        return np.nan_to_num(np.hstack([means, variances]), posinf=0, neginf=0)


@dataclass(frozen=True)
class Slopes:
    """Along some axes: the log-likelihood's derivatives, and those of `Run.change` as (axis, row, term).

    An axis is `pinned` where it is at a bound, beyond which the likelihood would rise.
    """

    score: Vector
    changes: np.ndarray
    pinned: np.ndarray

    def __add__(self, other: "Slopes") -> "Slopes":
        return Slopes(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def along(self, basis: Matrix) -> "Slopes":
        score = self.score @ basis
        return Slopes(score, np.tensordot(basis.T, self.changes, 1), np.zeros(len(score), bool))

    def information(self, first_row: int = 0) -> Matrix:
        terms = self.changes[:, first_row:].reshape(len(self.score), self.changes[:1, first_row:].size)
        return terms @ terms.T

    def step(self, damping: float | Vector = _LEAST_DAMPING) -> Vector:
        free = ~self.pinned
        curvature = self.information() * np.outer(free, free) + damping * np.eye(len(free))
        return np.linalg.solve(curvature, self.score * free).astype(float)

    def promise(self) -> float:
        """What the log-likelihood would gain if it were a parabola."""
        return float(self.score @ self.step()) / 2


@dataclass(frozen=True)
class Trial:
    """An `extension` that was tried, with its pass, and the `slopes` along `axes` there."""

    extension: Extension
    axes: tuple[Axes, ...]
    run: Run
    slopes: Slopes

    @property
    def loglik(self) -> float:
        return self.run.loglik

    def count(self, kind: str) -> int:
        return sum(each.count for each in self.axes if each.kind == kind)

    def stderr(self, name: str, ridge: float = 1e-6) -> Any:
        """Of a field, in its shape, by the delta method. The `ridge` is added to the information."""
        value, zero = getattr(self.extension, name), 0.0 * numbers(getattr(self.extension, name))
        slopes = [
            (numbers(each.move(value, step)) - numbers(value)) / step.sum() if each.name == name else zero
            for each in self.axes
            for step, *_ in each.small_steps(self.extension, _STEP)
        ]
        covariance = np.linalg.inv(self.slopes.information() + ridge * np.eye(len(slopes)))
        return np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes).clip(0))

    def at_bounds(self) -> list[str]:
        constants = list(self.extension.parameters or ())
        names = [n for a in self.axes for n in (constants if a.name == "parameters" else [a.name] * a.count)]
        return list(dict.fromkeys(compress(names, self.slopes.pinned)))


class Likelihood:
    """The problem has a proper prior and the Kalman filter. An extension here always has its Q and R.

    `barrier` times the log-determinants of Q and R is added: a prior against zero (Chung et al. 2013).
    A pass with heavy tails costs ten plain ones or more, so it may be `cut` to the first `heavy_rows`.
    """

    def __init__(self, problem: Problem, barrier: float = 0.0, heavy_rows: int | None = None) -> None:
        self.problem, self.barrier, self.passes = problem, barrier, 0
        self._last, self._smoother = Extension(), KalmanSmoother(problem)
        self._joined: Joined | None = None
        self.held: dict[Axes, np.ndarray] = {}
        self.heavy_rows = heavy_rows or problem.steps
        self.cut, self._later = self.heavy_rows < problem.steps, 0.0
        self.frozen: dict[str, Trial] = {}
        self._gaussian = 0.0

    def build_on(self, base: Trial) -> None:
        """Cut passes take the later rows' likelihood from this Gaussian fit, and leave its kinds alone."""
        errors, spreads = (each[self.heavy_rows :] for each in (base.run.errors, base.run.spreads))
        self._later = -float(np.nansum((errors / spreads) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * spreads)))
        self._gaussian = base.loglik
        self.frozen = {each.name: base for each in base.axes if each.name not in ("Q", "R")}

    def on_all_rows(self, fit: Trial) -> float:
        """The log-likelihood, if what cut passes gained were gained on the later rows too."""
        rest = self.problem.steps / self.heavy_rows - 1 if fit.extension.heavy else 0.0
        return fit.loglik + rest * (fit.loglik - self._gaussian)

    def run(self, extension: Extension) -> Run | None:
        """None where the extension is impossible."""
        self.passes += 1
        try:
            with np.errstate(all="ignore"):
                run = self._run(extension, *covariances(extension))
        except (DivergedError, InputError):
            return None
        if self.barrier:
            run = replace(run, loglik=run.loglik + self.barrier * sum(map(_log_size, covariances(extension))))
        return run if np.isfinite(run.loglik) else None

    def _run(self, extension: Extension, Q: Symmetric, R: Symmetric) -> Run:
        # Making a problem costs more than a pass over a small one, so it is kept while only Q and R move.
        if any(getattr(extension, name) is not getattr(self._last, name) for name in _OF_SYSTEM):
            system = shifted(self.problem, extension)
            joined = Joined(system, extension) if set(extension.kinds) & set(IN_STATE) else None
            smoother = KalmanSmoother(joined.problem(Q, R) if joined else system)
            self._last, self._joined, self._smoother = extension, joined, smoother
        smoother, white = self._smoother, self._smoother.problem
        if self._joined and white.prior_cov:
            prior, Q, R = self._joined.covariances(Q, R)
            white.prior_cov.values[:] = prior[white.prior_cov.envelope.row, white.prior_cov.envelope.column]
        before = white.model.evaluations
        try:
            return self._filter(extension, smoother, Q, R)
        finally:
            # A filter books a constant model's steps to the wrapper, but the costs are read off the model.
            booked, white.model.evaluations = white.model.evaluations - before, before
            self.problem.model.evaluations += booked

    def _filter(self, extension: Extension, smoother: KalmanSmoother, Q: Symmetric, R: Symmetric) -> Run:
        white = smoother.problem
        if not extension.heavy:
            found = smoother.predict(Q, R)
            return Run(found.loglik, found.errors, found.spreads)
        white = white.replace(observations=white.observations[: self.heavy_rows]) if self.cut else white
        f = Filter(white, 0, Q=Q, R=R)
        run_mixture(f, mixture := Mixture(f, extension))
        rows = mixture.step_loglik
        return Run(
            float(rows.sum()) + self._later, mixture.innovations, np.sqrt(mixture.innovation_variance), rows
        )

    def _slopes(self, extension: Extension, axes: Axes, centre: Run) -> Slopes:
        """By differences from the side that is possible; zero if neither is."""
        score, pinned = np.zeros(axes.count), np.zeros(axes.count, bool)
        if axes in self.held and not extension.heavy:
            errors = np.nan_to_num(centre.errors / centre.spreads)
            residuals = np.hstack([-errors, (errors**2 - 1) / np.sqrt(2)])
            return Slopes(np.tensordot(self.held[axes], residuals), self.held[axes], pinned)
        changes = np.zeros((axes.count, *centre.change(centre).shape))
        if extension.heavy and axes.name in self.frozen:
            return Slopes(score, changes, pinned)
        for i, steps in enumerate(axes.small_steps(extension, _HEAVY_STEP if extension.heavy else _STEP)):
            for step in steps:
                if run := self.run(moved(extension, [axes], step)):
                    with np.errstate(all="ignore"):
                        changes[i] = run.change(centre) / step[i]
                    score[i] = (run.loglik - centre.loglik) / step[i]
                    pinned[i] = len(steps) == 1 and run.loglik < centre.loglik
                    break
        if extension.heavy and axes.count:  # or one gross outlier would pass for most of the information
            limits = np.quantile(abs(changes), 0.99, axis=1, keepdims=True)
            changes = changes.clip(-2 * limits, 2 * limits)
        return Slopes(score, changes, pinned)

    def hold(self, fit: Trial) -> None:
        """Keep the changes along the last axes, and take their score from those: a pass each is saved."""
        if not fit.extension.heavy:
            self.held[fit.axes[-1]] = fit.slopes.changes[-fit.axes[-1].count :]

    def at(self, extension: Extension, axes: Sequence[Axes], run: Run | None = None) -> Trial | None:
        run = run or self.run(extension)
        if run is None:
            return None
        return Trial(
            extension, tuple(axes), run, reduce(add, (self._slopes(extension, a, run) for a in axes))
        )

    def climb(self, fit: Trial, tol: float, steps: int = _MOST_STEPS) -> Trial:
        """Until a step promises, or brings, less than `tol` in log-likelihood."""
        damping = 1.0
        for _ in range(steps):
            if fit.slopes.promise() < tol:
                break
            before, (fit, damping) = fit.loglik, self._step(fit, damping)
            if fit.loglik - before < tol / 4:
                break
        return fit

    def _step(self, fit: Trial, damping: float) -> tuple[Trial, float]:
        """Uphill, if there is such a step, and the damping for the next."""
        bounded, share = np.repeat([a.bounded for a in fit.axes], [a.count for a in fit.axes]), 1.0
        for _ in range(_MOST_RETRIES):
            while abs(bounded * (step := fit.slopes.step(np.where(bounded, damping, 1e-6)))).max() > _REACH:
                damping *= 2
            extension = moved(fit.extension, fit.axes, share * step)
            if (run := self.run(extension)) and run.loglik > fit.loglik:
                # Far from the top, the outer product of scores makes steps too short.
                further = moved(fit.extension, fit.axes, 2 * share * step)
                straight = run.loglik - fit.loglik > 0.7 * share * (step @ fit.slopes.score)
                if straight and (beyond := self.run(further)) and beyond.loglik > run.loglik:
                    extension, run = further, beyond
                return self.at(extension, fit.axes, run) or fit, max(damping / 4, _LEAST_DAMPING)
            damping, share = 4 * damping, share / 2
        return fit, damping


def _log_size(matrix: Symmetric) -> float:
    variances = matrix.diagonal()
    floor = np.diag(np.where(variances > 0, 1e-4 * variances, 1.0))
    return float(np.linalg.slogdet(matrix.dense() + floor)[1])


def covariances(extension: Extension) -> tuple[Symmetric, Symmetric]:
    assert extension.Q is not None
    assert extension.R is not None
    return extension.Q, extension.R
