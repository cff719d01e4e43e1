import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import qrbench
from qrbench import Diagonal, Estimate, Linear
from qrbench.errors import Coded, codes
from qrbench.estimation import misfit
from qrbench.estimation.innovations import check_innovations, rounding_step
from qrbench.own_data.summary import checks_line, headline

WALK = {"model": {"F": [[1.0]]}}
NOISE = np.random.default_rng(1).normal(size=(3, 400))
LEVEL = NOISE[0].cumsum()
STEPS = np.arange(400)


def told(data, model=WALK, **options):
    return qrbench.estimate(data, model, **{"method": "em-fast"} | options).warning_codes


def walks(y, Q=1.0, R=1.0):
    eye = np.eye(p := y.shape[1])
    return qrbench.Problem(Linear(eye), Linear(eye), y, np.zeros(p), None, Q, R, Diagonal(p), Diagonal(p))


class Gives(qrbench.Method):
    name = "gives"
    diffuse = True
    assumes = ()

    def estimate(self, problem, rng):
        return self.given


def given(y, model=WALK, **fields):
    method = type("Gives", (Gives,), {"given": Estimate(**{"Q": [[1.0]], "R": [[1.0]]} | fields)})
    return qrbench.estimate(y, model, method())


def test_bias_and_tails_agree_with_scipy():
    values = signal.lfilter([1, -0.3], [1], np.random.default_rng(0).standard_t(6, 200) + 0.1)
    check = check_innovations(values)
    assert check.kurtosis_p == pytest.approx(stats.kurtosistest(values, alternative="greater").pvalue)
    assert check.bias_p == pytest.approx(stats.ttest_1samp(values, 0).pvalue)


@pytest.mark.parametrize(("rows", "sensors", "missing"), [(15, 1, 0), (60, 4, 0), (200, 1, 0.6)])
def test_false_alarms_are_rare(rows, sensors, missing):
    rng = np.random.default_rng(0)
    problem, verdicts = walks(rng.normal(size=(rows, sensors))), [misfit.Verdict() for _ in range(600)]
    series = np.where(
        rng.random((600, rows, sensors)) < missing, np.nan, rng.normal(size=(600, rows, sensors))
    )
    for verdict, values in zip(verdicts, series):
        misfit.judge(verdict, values, problem, misfit.Labels(), heavy=False, erratic=False)
    assert 0 < np.mean([bool(verdict.warnings) for verdict in verdicts]) < 0.04


@pytest.mark.parametrize(
    ("fault", "code", "check"),
    [
        (0.4 * STEPS, "biased", "bias"),
        (2 * np.sin(STEPS / 2), "not-white", "whiteness"),
        (12.0 * (STEPS == 99), "outlier", "tails"),
        (NOISE[2] ** 3, "heavy-tails", "tails"),
    ],
)
def test_each_fault_is_named(fault, code, check):
    result = qrbench.estimate(LEVEL + NOISE[1] + fault, WALK, "em-fast").to_dict()
    assert code in result["warning_codes"] and result["checks"][check] == "failed"
    assert len(result["warning_codes"]) == len(result["warnings"])
    assert code != "outlier" or "step 100" in result["warnings"][result["warning_codes"].index(code)]


def test_a_given_q_and_r_are_checked_without_a_fit():
    y = (LEVEL + NOISE[1])[:, None]
    right, wrong = (misfit.check_fit(walks(y, size, size), Estimate()) for size in (1.0, 3.0))
    assert right.checks == dict.fromkeys(misfit.CHECKS, "passed") and not right.warnings + right.notes
    assert codes(wrong.warnings) == ["wrong-size"] and wrong.loglik < right.loglik


@pytest.mark.parametrize(
    ("method", "model"), [("em-student", WALK), ("auto", WALK | {"extensions": {"R_tails": True}})]
)
def test_under_heavy_tails_only_the_checks_that_hold_are_run(method, model, tmp_path):
    y = LEVEL + 2 * np.random.default_rng(0).standard_t(2.5, 400)
    right, wrong = (qrbench.estimate(y + cycle * np.sin(STEPS / 4), model, method) for cycle in (0, 8))
    assert [right.checks[name] for name in misfit.CHECKS[:4]] == ["passed", "passed", "not run", "not run"]
    assert not right.warnings and wrong.checks["whiteness"] == "failed"
    page, reason = (
        right.save(tmp_path).read_text("utf-8"),
        right.notes[codes(right.notes).index("not-checked")],
    )
    assert all(text in page and text in str(right) for text in (checks_line(right), reason))
    assert "tails p" not in page


def test_what_an_erratic_filter_causes_by_itself_is_no_misfit_and_no_pass():
    twin = qrbench.scenarios()["l63-every40"].simulate(1000, 0)
    problem = twin.problem
    for spike, state in ((6.5, "not run"), (20.0, "failed")):
        values, verdicts = NOISE.T.copy(), [misfit.Verdict(), misfit.Verdict()]
        values[99, 0] = spike
        for verdict, erratic in zip(verdicts, (False, True)):
            misfit.judge(verdict, values, walks(NOISE.T), misfit.Labels(), heavy=False, erratic=erratic)
        assert [verdict.checks["tails"] for verdict in verdicts] == ["failed", state]
    assert not misfit.check_fit(problem, Estimate(twin.Q, twin.R)).warnings
    assert "wrong-size" in codes(misfit.check_fit(problem, Estimate(twin.Q, twin.R.scaled(20))).warnings)


def test_too_few_values_pass_no_check():
    result = given(LEVEL[:4])
    assert set(result.checks.values()) == {"not run"} and "not-checked" in codes(result.notes)
    y = np.c_[LEVEL + NOISE[1], np.where(STEPS < 3, NOISE[2], np.nan)]
    assert codes(misfit.check_fit(walks(y), Estimate()).notes) == ["not-checked"]


@pytest.mark.parametrize("size", [1e-40, 1e-3])
def test_absurd_innovations_are_never_converged(size):
    result = given(LEVEL + 2 * NOISE[1], Q=[[size]], R=[[size]], converged=True)
    assert result.converged is False and result.warning_codes[0] == "absurd-fit"
    assert given(1e40 * (LEVEL + NOISE[1]), Q=[[1e80]], R=[[1e80]], converged=True).converged


def test_an_unfinished_estimate_says_so_once_and_keeps_its_own_checks():
    y, stopped = LEVEL + NOISE[1], [Coded("unfinished", "Stopped.")]
    result = given(y, converged=False, warnings=stopped, checks={"acceptance": "not run"})
    assert result.to_dict()["unfinished"] is True and result.warning_codes == ["unfinished"]
    assert "unfinished" in headline(result) and result.checks["acceptance"] == "not run"
    other = given(y, converged=False)
    assert other.to_dict()["unfinished"] is False and other.warning_codes == ["not-converged"]


def test_a_memory_that_was_asked_for_and_is_exactly_zero_counts_as_fitted():
    zero = qrbench.Extension(Q_memory=0.0)
    model = WALK | {"extensions": {"Q_memory": True}}
    result = given(LEVEL + NOISE[1], model, extension=zero, adopted=zero, white=True)
    assert result.to_dict()["extension"] == {"Q_memory": 0} and not result.warnings


def test_only_coarse_rounding_is_named():
    slow = 0.02 * LEVEL + 0.05 * NOISE[1]
    result = qrbench.estimate(np.round(2 * slow) / 2, WALK, "em-fast")
    assert "rounded" in result.warning_codes and result.checks["tails"] == "not run"
    assert rounding_step(np.round(2 * slow) / 2 + 0.1) == pytest.approx(0.5)
    rain = np.round(np.maximum(5 * NOISE[2] - 2, 0), 1)
    assert not any(map(rounding_step, (slow, np.round(slow, 2), np.round(LEVEL + NOISE[1]), rain, 0 * slow)))


def test_a_prior_far_from_the_data_is_named():
    model = {"model": {"F": [[0.0]]}, "Q": {"structure": "fixed", "initial": 0.5}}
    assert "first-outlier" in told(NOISE[1], model | {"prior": {"mean": [12.0], "cov": 0.5}})


def test_a_wrong_prior_that_fades_slowly_is_not_taken_for_heavy_tails():
    model = {"model": {"F": [[1.0]]}, "prior": {"mean": [0.0], "cov": 1.0}}
    model |= {"Q": {"initial": 0.01}, "R": {"initial": 1.0}}
    assert "first-outlier" in qrbench.assess(300 + 0.1 * LEVEL + NOISE[1], model).warning_codes


@pytest.mark.parametrize(("period", "name"), [(360, "360"), (2 * np.pi, "6.28")])
def test_an_angle_that_wraps_is_named_until_it_has_its_period(period, name):
    heading = (LEVEL + NOISE[1] - np.median(LEVEL)) * period / 200 % period
    result = qrbench.estimate(heading, WALK, "em-fast")
    assert [code for code in result.warning_codes if code in misfit.MISFIT_CODES] == ["angle-wraps"]
    assert name in result.warnings[-1] and result.checks["bias"] == "not run"
    assert told(heading, WALK | {"observations": {"periods": [period]}}) == []


def test_a_first_value_that_is_a_turn_away_is_no_angle():
    y = np.r_[6.0, 0.1 * NOISE[1]][:, None]
    assert misfit.check_fit(walks(y, 0.01, 0.01), Estimate()).checks["readings"] == "passed"


def test_jitter_is_a_warning_only_if_the_values_follow_it():
    times = STEPS + 0.02 * NOISE[2]
    model = {
        "model": {"F": [[1, 1], [0, 1]]},
        "observations": {"H": [[1, 0]]},
        "Q": {"structure": "diagonal"},
    }
    rest = 0.1 * LEVEL.cumsum() + 0.05 * NOISE[1]
    assert "follows-jitter" in told({"time": times, "y": 15 * times + rest}, model)
    assert "follows-jitter" not in told({"time": times, "y": 15 * STEPS + rest}, model)


def test_no_lag_reaches_into_the_next_run():
    values = np.repeat(NOISE[0, :201], 2)[1:-1]  # each run starts as the one before ended
    assert check_innovations(values).near_p < 1e-6
    assert check_innovations(values, STEPS // 2).near_p > 0.01


def test_a_long_series_gets_the_same_verdicts_from_the_forward_pass(monkeypatch):
    y = LEVEL + NOISE[2] ** 3 + 0.5 * STEPS
    smoothed = told(y)
    monkeypatch.setattr(misfit, "_LONGEST_SMOOTHED", 10)
    assert "biased" in smoothed and told(y) == smoothed


def test_a_failing_check_costs_no_estimate(monkeypatch):
    monkeypatch.setattr(misfit, "check_sensors", lambda *_: 1 / 0)
    result = given(LEVEL + NOISE[1])
    assert result.warning_codes == ["not-checked"] and set(result.checks.values()) == {"not run"}


def test_undeclared_runs_reach_the_warnings():
    result = qrbench.estimate({"trial": STEPS // 100, "y": LEVEL + NOISE[1]}, WALK, "em-fast", columns="y")
    assert result.warnings == list(result.observations.doubts) != []


def test_the_folder_shows_runs(tmp_path):
    columns = {"trial": np.repeat(["=a", "b"], 20), "y": (LEVEL + NOISE[1])[:40]}
    qrbench.estimate(columns, WALK, run="trial").save(tmp_path)
    states = pd.read_csv(tmp_path / "states.csv")
    assert states[["run", "step"]].iloc[[0, 19, 20]].values.tolist() == [["'=a", 1], ["'=a", 20], ["b", 1]]
