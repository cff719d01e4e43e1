"""One method on one replicate of one scenario: the row of scores that it earns."""

import hashlib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qrbench.assimilation.estimate import UNCOUNTED, Estimate, States, pair
from qrbench.assimilation.filters.augmentation import shifted
from qrbench.assimilation.filters.cycle import run_scaled
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.smoothers import smooth
from qrbench.errors import DivergedError, NotApplicableError, codes
from qrbench.estimation.cramer_rao import error_in_bounds
from qrbench.estimation.drift import follow
from qrbench.estimation.held_out import Forecasts, Split
from qrbench.estimation.naive import climatology, persistence
from qrbench.estimation.optimisers.cap import scored_work
from qrbench.numerics.covariance import Fixed, Symmetric
from qrbench.suite import scores
from qrbench.suite.extension_errors import extension_errors
from qrbench.suite.scenario import Scenario, Twin
from qrbench.suite.scenario.code import is_built_in
from qrbench.systems.operators import Linear
from qrbench.systems.problem import Problem
from qrbench.toolkit.baselines import Climatology, Ideal, Oracle, Persistence
from qrbench.toolkit.chain import Chain, Chained
from qrbench.toolkit.contract import check_method, summed_up
from qrbench.toolkit.fit_method import fit
from qrbench.toolkit.method import Method

COLUMNS = (
    *("scenario", "method", "replicate", "status", "reason"),
    *("q_error", "r_error", "q_log_error", "r_log_error", "hqh_error", "q_mean", "r_mean", "inflation"),
    *("rmse", "rmse_smoother", "coverage", "coverage_smoother", "crps", "loglik"),
    *("rmse_online", "coverage_online", "rmse_headline", "cramer_rao"),
    *("seconds", "model_steps", "passes", "converged", "repaired"),
    *("bias_error", "memory_error", "tails_error", "cross_error"),
    *("crps_online", "crps_headline", "crps_equal_cost", "filter_runs", "causal"),
    *("log_score", "forecast_crps", "forecast_coverage", "forecast_crps_ahead", "forecast_coverage_ahead"),
)
EQUAL_COST = 30  # the model steps of so many passes of the reference filter
_STORED_BLOCK = 40
_STORED_STEPS = 200
_STORED_STRETCHES = 20  # of a real record's test rows


@dataclass
class Outcome:
    row: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(COLUMNS))
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


def stream(seed: int, scenario: str, replicate: int, purpose: str) -> np.random.Generator:
    """Random numbers that depend on these four and nothing else."""
    digest = hashlib.sha256(repr((int(seed), scenario, int(replicate), purpose)).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16]))


def run_cell(scenario: Scenario, method: Method, seed: int, replicate: int, r_given: bool = False) -> Outcome:
    """One fit under the short cap on passes, as in tuning and in the first two editions.

    A method's fault gives a row with its status and reason, never an exception. With `r_given`, the method is
    told the true R.
    """
    with scored_work():
        if scenario.real:
            return _forecast(scenario, method, seed, replicate)
        twin = scenario.simulate(seed, replicate)
        if r_given:
            twin = replace(twin, problem=twin.problem.replace(R0=twin.R, R_structure=Fixed(twin.R)))
        return _outcome(scenario, twin, method.name, seed, replicate, method)


def run_both_budgets(scenario: Scenario, method: Method, seed: int, replicate: int) -> Outcome:
    """The third edition's cell: a fit to convergence, and another at equal cost if that spent more."""
    if scenario.real:
        return _forecast(scenario, method, seed, replicate)
    twin = scenario.simulate(seed, replicate)
    # A check of causality costs another run, so it is made where it decides the headline, and once elsewhere.
    watched = twin.problem.drifts or replicate == 0
    outcome = _outcome(scenario, twin, method.name, seed, replicate, method, watched)
    row = at_equal_cost = outcome.row
    if row["status"] == "ok" and (row["filter_runs"] or 0) > EQUAL_COST:
        held = replace(twin, problem=twin.problem.replace(budget=EQUAL_COST))
        at_equal_cost = _outcome(scenario, held, method.name, seed, replicate, method).row
    row["crps_equal_cost"] = at_equal_cost["crps_headline"]
    return outcome


def contract_outcome(method: Method) -> Outcome:
    """The contract's verdict as a row, whose status is the verdict's code."""
    with scored_work():
        verdict = summed_up(check_method(method))
    return Outcome({"status": verdict.code, "reason": str(verdict)})


def score_estimate(scenario: Scenario, name: str, seed: int, replicate: int, estimate: Estimate) -> Outcome:
    """The row of an estimate that was made elsewhere, and has been through `fitting.validated`."""
    return _outcome(scenario, scenario.simulate(seed, replicate), name, seed, replicate, estimate)


def _outcome(
    scenario: Scenario,
    twin: Twin,
    name: str,
    seed: int,
    replicate: int,
    source: Method | Estimate,
    watched: bool = False,
) -> Outcome:
    outcome = Outcome(details={"factors": twin.factors} if twin.factors else {})
    row, problem = outcome.row, twin.problem
    row.update(scenario=scenario.name, method=name, replicate=replicate, status="ok")
    outcome.details.update(q_reference_mean=_mean_variance(twin.Q), r_reference_mean=_mean_variance(twin.R))
    both_windows = twin.both_windows
    own_stream = (seed, scenario.name, replicate, f"method {name}")
    reference_stream = (seed, scenario.name, replicate, "reference")
    with _faults_in(outcome) as stages:
        if isinstance(source, Estimate):
            estimate = source
        elif type(source) is Oracle:
            estimate = Estimate(twin.Q, twin.R, passes=0, parameters=twin.parameters)
        elif type(source) is Ideal:
            estimate = _ideal(twin)
        else:
            estimate = fit(source, problem, stream(*own_stream))
            row.update(_costs(source, estimate, problem))
            outcome.details["history_unit"] = "step" if source.online else "pass"
        _describe(outcome, twin, estimate, efficiency=type(source) not in (Oracle, Ideal))
        stages.append("in the reference filter")
        _score_frozen(outcome, twin, both_windows, estimate, stream(*reference_stream))
        stages.append("running on through the test window")
        states = None
        adaptive, onward = _last_stage(source, estimate, both_windows)
        if isinstance(adaptive, Method) and adaptive.online:
            states = fit(adaptive, onward.replace(keep_states=True), stream(*own_stream)).states
            if watched and states is not None:
                row["causal"] = _is_causal(adaptive, onward, twin, states, own_stream)
        elif (found := estimate.extension) is not None and found.drift is not None:
            Q, R = found.Q or estimate.Q or problem.Q0, found.R or estimate.R or problem.R0
            unbiased = shifted(both_windows.at(estimate.parameters), found)
            states = follow(unbiased, Q, R, found.drift, stream(*reference_stream)).states
        elif type(source) is Oracle and problem.drifts:
            states = true_filter(twin, both_windows, stream(*reference_stream))
        _score_online(row, twin, states)
    return outcome


def _last_stage(
    source: Method | Estimate, estimate: Estimate, problem: Problem
) -> tuple[Method | Estimate, Problem]:
    """Only a chain's last method runs on through the test window, so the first never sees that."""
    if isinstance(source, Chain) and isinstance(estimate, Chained):
        return _last_stage(source.stage("second"), estimate.end, source.started(problem, estimate.start))
    return source, problem


def _forecast(scenario: Scenario, method: Method, seed: int, replicate: int) -> Outcome:
    """A real record's cell. Online methods are frozen too: without a truth, their states say nothing."""
    split, outcome, cell = scenario.split(replicate), Outcome(), (seed, scenario.name, replicate)
    outcome.row.update(scenario=scenario.name, method=method.name, replicate=replicate, status="ok")
    with _faults_in(outcome) as stages:
        if isinstance(method, Persistence):
            forecasts = (climatology if isinstance(method, Climatology) else persistence)(split)
        else:
            estimate = fit(method, split.training, stream(*cell, f"method {method.name}"))
            outcome.row.update(_costs(method, estimate, split.training))
            _note(outcome, estimate)
            for name in split.training.unknown:
                if (found := getattr(estimate, name)) is not None:
                    outcome.row[f"{name.lower()}_mean"] = _mean_variance(found)
                    outcome.arrays[name] = scores.leading_block(found, _STORED_BLOCK)
            stages.append("in the reference filter")
            shared = int(stream(*cell, "reference").integers(2**63))
            forecasts = split.forecasts(estimate, estimate.extension, shared)
        outcome.row.update(forecasts.scores)
        outcome.arrays["stretches"] = _stretches(split, forecasts)
    return outcome


def _stretches(split: Split, forecasts: Forecasts) -> np.ndarray:
    """The log-likelihood of each stretch of the test rows, and its number of values."""
    counts = np.isfinite(split.whole.observations[split.test_rows]).sum(axis=1)
    starts = np.unique(np.arange(_STORED_STRETCHES) * len(counts) // _STORED_STRETCHES)
    return np.add.reduceat(np.array([forecasts.log_densities, counts]), starts, axis=1)


@contextmanager
def _faults_in(outcome: Outcome) -> Iterator[list[str]]:
    """A fault becomes the row's status. A divergence names the last of the stages."""
    row, stages = outcome.row, ["estimating"]
    try:
        yield stages
    except NotApplicableError as error:
        row.update(status="skipped", reason=str(error))
        outcome.details["reason_code"] = error.code
    except DivergedError as error:
        row.update(status="diverged", reason=f"{stages[-1]}: {error}")
    except (Exception, SystemExit) as error:
        row.update(status="failed", reason=f"{type(error).__name__}: {error}")
        outcome.details["traceback"] = traceback.format_exc()


def _costs(method: Method, estimate: Estimate, problem: Problem) -> dict[str, float | None]:
    """What was not counted is left empty: a method's own rewrite of the model takes no steps of ours."""
    counted = estimate.passes is not UNCOUNTED or method.online or is_built_in(type(method))
    return {
        "seconds": estimate.seconds,
        "model_steps": estimate.model_steps,
        "filter_runs": estimate.model_steps / problem.pass_cost or None,
        "passes": int(estimate.passes) if counted else None,
    }


def _is_causal(
    method: Method, problem: Problem, twin: Twin, states: States, own: tuple[int, str, int, str]
) -> bool | None:
    """Whether its states before a random row of the test window ignore the observations from there on."""
    rng = stream(*own[:3], "causality")
    if problem.diffuse:  # qrbench itself then finds the first state from the whole window
        return None
    start, observations = twin.problem.steps, problem.observations.copy()
    observed = start + np.flatnonzero(np.isfinite(observations[start:]).any(axis=1))
    row = rng.choice(observed[len(observed) // 2 :])
    later = observations[row:]
    later += 0.01 * np.sqrt(twin.R.diagonal()) * rng.standard_normal(later.shape)
    try:
        again = fit(method, problem.replace(observations=observations, keep_states=True), stream(*own)).states
    except DivergedError:  # by bad luck, after that row
        return None
    rounding = 1e-8 * np.nanstd(states.mean[:row])
    return (
        again is not None
        and np.allclose(again.mean[:row], states.mean[:row], rtol=0, atol=rounding, equal_nan=True)
        and np.allclose(again.variance[:row], states.variance[:row], rtol=1e-8, atol=0, equal_nan=True)
    )


def _ideal(twin: Twin) -> Estimate:
    if twin.extension is None or not twin.extension.kinds:
        raise NotApplicableError("the errors have no known bias, autocorrelation, tails or cross-covariance")
    if twin.problem.sequential is not twin.problem:
        raise NotApplicableError("a variational reference takes errors to be white")
    return Estimate(twin.Q, twin.R, passes=0, parameters=twin.parameters, extension=twin.extension)


def _mean_variance(matrix: Symmetric) -> float:
    return float(matrix.diagonal().mean())


def _note(outcome: Outcome, estimate: Estimate) -> None:
    """What needs no truth."""
    row = outcome.row
    row.update(converged=estimate.converged, repaired=estimate.repaired)
    if estimate.inflation is not None:
        row["inflation"] = float(np.mean(estimate.inflation))
    outcome.details.update(
        warnings=list(estimate.warnings), warning_codes=codes(estimate.warnings), notes=list(estimate.notes)
    )
    if estimate.history is not None:
        outcome.arrays["history"] = estimate.history
    if estimate.extension is not None:
        small = replace(estimate.extension, Q=None, R=None)
        outcome.details["extension"] = small.to_dict()
    if estimate.findings:
        outcome.details["findings"] = list(estimate.findings)


def _describe(outcome: Outcome, twin: Twin, estimate: Estimate, efficiency: bool) -> None:
    row, problem = outcome.row, twin.problem
    _note(outcome, estimate)
    Q, R = estimate.Q, estimate.R
    if estimate.extension is not None:
        Q, R = estimate.extension.moments(Q, R)
        row.update(extension_errors(estimate.extension, twin))
    pairs = {"Q": (Q, twin.Q), "R": (R, twin.R)}
    for name in problem.unknown:
        found, reference = pairs[name]
        if found is not None:
            row[f"{name.lower()}_error"] = scores.matrix_error(found, reference)
            row[f"{name.lower()}_log_error"] = scores.log_error(found, reference)
            row[f"{name.lower()}_mean"] = _mean_variance(found)
            outcome.arrays[name] = scores.leading_block(found, _STORED_BLOCK)
            outcome.arrays[f"{name}_reference"] = scores.leading_block(reference, _STORED_BLOCK)
    if "Q" in problem.unknown and Q is not None and isinstance(problem.observe, Linear) and not problem.G:
        row["hqh_error"] = scores.observed_error(problem.observe, Q, twin.Q)
    if "Q" in problem.unknown and estimate.Q is not None and problem.Q_structure.operator:
        for key, matrix in (("q_parameters", estimate.Q), ("q_reference_parameters", twin.Q)):
            outcome.details[key] = problem.Q_structure.named(matrix, "Q")
    if efficiency and twin.gaussian and all(pairs[name][0] is not None for name in problem.unknown):
        found_pair = pair(estimate, problem)
        row["cramer_rao"] = error_in_bounds(problem.at(twin.parameters), found_pair, (twin.Q, twin.R))


def _score_frozen(
    outcome: Outcome, twin: Twin, problem: Problem, estimate: Estimate, rng: np.random.Generator
) -> None:
    start = twin.problem.steps
    truth, (Q, R) = twin.truth[start:], pair(estimate, problem)
    run = smooth(
        problem.at(estimate.parameters),
        Q,
        R,
        rng,
        inflation=estimate.inflation,
        relaxation=estimate.relaxation,
        start=start,
        extension=estimate.extension,
    )
    if not np.isfinite(run.loglik):
        raise DivergedError("the estimate gives an observation no probability")
    outcome.row.update(
        rmse=scores.rmse(run.filtered, truth, twin.units),
        rmse_smoother=scores.rmse(run.smoothed, truth, twin.units),
        coverage=scores.coverage(run.filtered, truth),
        coverage_smoother=scores.coverage(run.smoothed, truth),
        crps=scores.crps(run.filtered, truth, twin.units),
        loglik=run.loglik / int(np.isfinite(twin.test_observations).sum()),
    )
    outcome.arrays["calibration"] = scores.calibration(run.filtered, truth)
    if outcome.row["replicate"] == 0:
        # The first sensor is shown only if it observes the first variable and nothing else.
        observe = problem.observe
        direct = isinstance(observe, Linear) and observe.selects and observe.rows.columns[0] == 0
        sensor = twin.test_observations[:, 0] if direct else np.full(len(truth), np.nan)
        stretch = [truth[:, 0], run.filtered.mean[:, 0], np.sqrt(run.filtered.variance[:, 0]), sensor]
        outcome.arrays["trajectory"] = np.array(stretch)[:, :_STORED_STEPS]


def true_filter(twin: Twin, problem: Problem, rng: np.random.Generator) -> States:
    """The analyses of the reference filter when it knows Q and R at every step."""
    steady = np.ones(problem.steps)
    f = Filter(problem.at(twin.parameters).sequential.replace(keep_states=True), rng, Q=twin.Q, R=twin.R)
    run_scaled(
        f, steady if twin.Q_scale is None else twin.Q_scale, steady if twin.R_scale is None else twin.R_scale
    )
    return States(f.record.means, f.record.variances)


def _score_online(row: dict[str, Any], twin: Twin, states: States | None) -> None:
    if states is not None:
        start = twin.problem.steps
        test, truth = States(states.mean[start:], states.variance[start:]), twin.truth[start:]
        if not np.isfinite(test.mean).all():
            raise DivergedError("its analyses are not finite")
        row.update(
            rmse_online=scores.rmse(test, truth, twin.units),
            crps_online=scores.crps(test, truth, twin.units),
            coverage_online=scores.coverage(test, truth),
        )
    # An online method's own analyses are its fallback's, which do not compare with a variational reference's.
    online = twin.problem.drifts and states is not None and twin.problem.sequential is twin.problem
    for score in ("rmse", "crps"):
        row[f"{score}_headline"] = row[f"{score}_online" if online else score]
