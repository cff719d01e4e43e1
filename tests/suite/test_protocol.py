import numpy as np
import pytest
from scipy import integrate, stats

import qrbench
from qrbench import Estimate, Method, States, Symmetric
from qrbench.suite import scores
from qrbench.suite.protocol import EQUAL_COST, run_both_budgets, run_cell
from suite.coded import refused

AR1 = qrbench.scenarios()["ar1"]


class Returns(Method):
    name = "returns"
    Q: float = 1.0
    mode: str = ""

    def estimate(self, problem, rng):
        if self.mode == "raise":
            raise KeyError("oops")
        if self.mode == "skip":
            raise qrbench.NotApplicableError("not for me")
        return Estimate(Q=self.Q, R=1.0)


def test_the_oracle_reaches_the_long_run_scores_of_ar1():
    rows = [run_cell(AR1, qrbench.load_method("oracle"), 0, replicate).row for replicate in range(10)]
    assert np.mean([row["rmse_smoother"] for row in rows]) == pytest.approx(0.675, abs=0.02)
    assert np.mean([row["coverage_smoother"] for row in rows]) == pytest.approx(0.95, abs=0.015)
    # The steady innovation variance solves the Riccati equation: Pf² - 0.9025 Pf - 1 = 0.
    variance = 1 + max(np.roots([1, -0.9025, -1]))
    assert np.mean([row["loglik"] for row in rows]) == pytest.approx(
        -stats.norm(0, variance**0.5).entropy(), abs=0.02
    )


def test_the_frozen_score_depends_on_the_estimate_alone():
    class Truthful(Method):
        name = "truthful"

        def estimate(self, problem, rng):
            return Estimate(Q=0.05)

    scenario = qrbench.scenarios()["l63-additive"]
    ours, oracle = (
        run_cell(scenario, method, 0, 0).row for method in (Truthful(), qrbench.load_method("oracle"))
    )
    assert ours["rmse"] == pytest.approx(oracle["rmse"], rel=1e-9)
    assert ours["r_error"] is None


@pytest.mark.parametrize(
    ("method", "status", "reason"),
    [
        (Returns(mode="raise"), "failed", "KeyError: 'oops'"),
        (Returns(mode="skip"), "skipped", "not for me"),
        (Returns(Q=np.nan), "diverged", "Q"),
    ],
)
def test_a_fault_gives_a_row(method, status, reason):
    row = run_cell(AR1, method, 0, 0).row
    assert (row["status"], row["rmse"]) == (status, None)
    assert reason in row["reason"]


def test_a_cell_keeps_the_code_of_each_warning():
    class Warns(Method):
        def estimate(self, problem, rng):
            return Estimate(1.0, 1.0, warnings=[qrbench.Coded("at-bound", "Words."), "More words."])

    assert run_cell(AR1, Warns(), 0, 0).details["warning_codes"] == ["at-bound", "other"]


def test_a_negative_estimate_is_repaired_and_says_so():
    row = run_cell(AR1, Returns(Q=-1.0), 0, 0).row
    assert (row["status"], row["repaired"]) == ("ok", True)
    assert 0 < row["q_mean"] < 1e-4


def test_under_drift_the_headline_is_online_and_the_oracle_gains_by_it():
    row = run_cell(qrbench.scenarios()["ar1-drift"], qrbench.load_method("oracle"), 0, 0).row
    assert row["rmse_headline"] == row["rmse_online"] < row["rmse"]
    assert row["crps_headline"] == row["crps_online"] < row["crps"]
    assert row["coverage_online"] == pytest.approx(0.95, abs=0.02)


def test_a_slow_method_is_scored_at_both_budgets():
    scenario, em = AR1.with_overrides({"window": 200, "true_q": 0.01}), qrbench.load_method("em-eks")
    row = run_both_budgets(scenario, em, 1000, 0).row
    held = run_cell(scenario.with_overrides({"budget": EQUAL_COST}), em, 1000, 0).row
    assert row["filter_runs"] > EQUAL_COST >= held["filter_runs"]
    assert row["crps_equal_cost"] == held["crps"] != row["crps_headline"]


def test_a_method_that_counts_nothing_has_no_cost():
    class Counts(Method):
        def estimate(self, problem, rng):
            return Estimate(1.0, 1.0, passes=1)

    row = run_both_budgets(AR1, Returns(), 1000, 0).row
    assert (row["passes"], row["filter_runs"]) == (None, None) and row["crps_equal_cost"] == row["crps"]
    assert run_cell(AR1, Counts(), 1000, 0).row["passes"] == 1


def test_crps_equals_its_integral():
    below = integrate.quad(lambda x: stats.norm.cdf(x, 1, 2) ** 2, -np.inf, 2.5)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, 1, 2) ** 2, 2.5, np.inf)[0]
    assert scores.crps(States(np.array([1.0]), np.array([4.0])), np.array([2.5])) == pytest.approx(
        below + above
    )


def test_log_error_punishes_half_as_it_does_double():
    reference = Symmetric.of([[2, 0.5], [0.5, 1]])
    errors = [scores.log_error(reference.scaled(factor), reference) for factor in (0.5, 2)]
    assert errors == pytest.approx([np.log(2)] * 2, rel=0.01)


def test_settings_are_converted_from_text_or_refused():
    method = qrbench.load_method("em-enks")
    changed = method.with_settings({"members": "30", "tol": "1e-2", "prior": "true", "lag": "none"})
    assert (changed.members, changed.tol, changed.prior, changed.lag) == (30, 0.01, True, None)
    for settings, code, *named in [
        ({"member": 3}, "unknown-name", "members"),
        ({"members": "2.5"}, "bad-setting", "2.5"),
        ({"filter": "x"}, "bad-setting", "denkf"),
    ]:
        with refused(code, *named):
            method.with_settings(settings)
