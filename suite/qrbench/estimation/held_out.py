"""Scores without a truth: freeze an estimate, run the reference filter on, and score what it predicts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrbench.assimilation.ahead import look_ahead
from qrbench.assimilation.estimate import Estimate, States, pair
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.smoothers import is_tuned, smooth, with_proper_prior
from qrbench.assimilation.smoothers.kalman.prior import proper_part
from qrbench.errors import Coded, DivergedError
from qrbench.estimation.predictive import Predictive
from qrbench.numerics.compiled import Indices, Matrix, Vector
from qrbench.systems.problem import Problem

# Forecasts further ahead are of at most so many rows: neighbours say much the same. They are drawn, always
# alike, as an even spacing could keep step with a season or with sensors that take turns.
_MOST_TARGETS = 300
# On top of the usual widening: a prior that is read off the training rows must not count them twice.
_FORGOTTEN = 1e4
_LEAST_COVERAGE = 0.85


@dataclass(frozen=True)
class Forecasts:
    """Of the test rows."""

    log_densities: Vector  # of each row that has values, given all rows before it
    next_row: Predictive
    ahead: Predictive | None  # None if no row lies that far ahead
    analyses: Predictive | None = None  # of the reference states, if the test rows have any

    @property
    def values(self) -> int:
        return len(self.next_row.errors)

    @property
    def log_score(self) -> float:
        return float(self.log_densities.sum()) / self.values

    @property
    def scores(self) -> dict[str, float]:
        scores = {"log_score": self.log_score}
        for suffix, forecast in (("", self.next_row), ("_ahead", self.ahead)):
            if forecast is not None:
                scores[f"forecast_crps{suffix}"] = forecast.crps
                scores[f"forecast_coverage{suffix}"] = forecast.coverage
        return scores | state_scores(self.analyses)


def against_reference(states: States, reference: Matrix) -> Predictive | None:
    """None if no reference state meets an analysis; one that is still diffuse is none."""
    errors = np.where(np.isfinite(states.variance), reference - states.mean, np.nan)
    return None if np.isnan(errors).all() else Predictive.gaussian(errors, states.variance)


def state_scores(analyses: Predictive | None) -> dict[str, float]:
    if analyses is None:
        return {}
    rmse = float(np.sqrt(np.mean(analyses.errors**2)))
    return {"rmse": rmse, "coverage": analyses.coverage, "crps": analyses.crps}


def reference_warnings(analyses: Predictive | None) -> list[str]:
    if analyses is None or analyses.coverage >= _LEAST_COVERAGE:
        return []
    text = (
        f"The filter's 95% intervals cover only {analyses.coverage:.0%} of the reference states. Errors that "
        "persist, such as a sensor's bias, hardly show in forecasts but move the state."
    )
    return [Coded("states-not-covered", text)]


@dataclass(frozen=True)
class Split:
    """A method gets `training`. The test rows are those of `whole` after its own."""

    training: Problem
    whole: Problem
    ahead: int | None = None  # how many rows, for the forecasts beyond the next row
    reference: Matrix | None = None  # the state in every row of `whole`, NaN where it is not known
    season: float | None = None  # the rows in a year, if the observations have a yearly cycle
    classes: int = 1  # each sensor has a column for each

    @property
    def start(self) -> int:
        return self.training.steps

    @cached_property
    def test_rows(self) -> Indices:
        """Those that have values."""
        return self.start + np.flatnonzero(~np.isnan(self.whole.observations[self.start :]).all(axis=1))

    @cached_property
    def targets(self) -> Indices:
        """The rows that are forecast from `ahead` rows before, which is the last training row at least."""
        rows = self.test_rows[self.test_rows >= self.start + (self.ahead or np.inf) - 1]
        return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_TARGETS])

    def forecasts(self, estimate: Estimate, extension: Extension | None, seed: int) -> Forecasts:
        """Those of the reference filter under an estimate and an extension. One seed serves all methods."""
        problem = self.whole.at(estimate.parameters)
        if extension is None or not extension.steady or problem.sequential is not problem:
            extension = Extension()
        tuned = is_tuned(problem, estimate.inflation, estimate.relaxation)
        # An inflation was found with the usual stand-in for a diffuse prior, and suits no other.
        forgets = problem.filter == "ekf" and not (tuned or problem.fresh[1:].any())
        proper = self._with_proper_prior(problem, estimate, _FORGOTTEN if forgets else 1.0)
        run = smooth(
            problem if problem.filter == "ekf" and not (extension.steady or tuned) else proper,
            *pair(estimate, problem),
            seed,
            inflation=estimate.inflation,
            relaxation=estimate.relaxation,
            start=self.start,
            extension=extension,
        )
        if not np.isfinite(run.step_loglik).all():
            raise DivergedError("the estimate gives a held-out observation no probability")

        def forecast(targets: Indices, rows: int) -> Predictive:
            found = look_ahead(proper, estimate, extension, targets.tolist(), rows, seed)
            return Predictive.of(found, extension, rows)

        # A run that starts diffuse has no forecast of its first values.
        errors = np.where(np.isfinite(run.innovation_variance), run.innovations, np.nan)
        gaussian = Predictive.gaussian(errors, run.innovation_variance)
        return Forecasts(
            run.step_loglik[self.test_rows - self.start],
            forecast(self.test_rows, 1) if extension.heavy else gaussian,
            forecast(self.targets, self.ahead) if self.ahead and len(self.targets) else None,
            None if self.reference is None else against_reference(run.filtered, self.reference[self.start :]),
        )

    def _with_proper_prior(self, problem: Problem, estimate: Estimate, widening: float) -> Problem:
        """In place of a diffuse one, and from the training rows alone."""
        if not problem.diffuse:
            return problem
        Q, R = pair(estimate, problem)
        early = with_proper_prior(self.training.at(estimate.parameters), Q, R)
        mean, covariance = early.prior_mean, widening * np.asarray(early.prior_cov)
        if (stable := problem.stationary) is not None:
            known = proper_part(problem)
            terms = known["G"].terms[known["G"].start :]
            mean = np.where(stable, known["prior_mean"], mean)
            covariance = covariance * np.outer(~stable, ~stable) + sum(G.T @ Q.dense() @ G for G in terms)
        return problem.replace(prior_mean=mean, prior_cov=(covariance + covariance.T) / 2, stationary=None)
