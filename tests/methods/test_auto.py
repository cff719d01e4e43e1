"""auto's stages one at a time, its acceptance test, and the systems on which it used to fail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import qrbench
from linear_cases import JointGaussian, Q, R, simulate
from qrbench import Diagonal, Estimate, Scalar, Symmetric, codes, fit, load_method
from qrbench.suite.protocol import run_cell
from qrbench.toolkit import HeldOut, bending, climb, linearised, rescale, shrink, smoother
from qrbench_methods.ours._plan import Plan

AUTO = load_method("auto")


def estimate_of(Q, R, n=3, p=2):
    return Estimate(Symmetric.of(Q, n), Symmetric.of(R, p))


def noisy_level(steps, seed, q=1.0, r=0.1, **changes):
    one = np.eye(1)
    return simulate(steps, seed, F=0.9 * one, H=one, Q=q * one, R=r * one, **changes)[0]


def swinging(steps, vectorised=True):
    """A driven pendulum in plain NumPy, seen through a sine."""
    push = np.cos(np.arange(steps) / 7)

    def step(x, push):
        return np.array([x[0] + 0.1 * x[1], 0.98 * x[1] - 0.1 * np.sin(x[0]) + 0.02 * push])

    model = qrbench.Function(step, 2, 2, vectorised=vectorised, keywords={"push": push})
    observe, rng = qrbench.Function(lambda x: np.sin(x[:1]), 2, 1, vectorised=True), np.random.default_rng(1)
    truth = np.r_[[[0.0, 0.0]], model.trajectory([0, 0], 0.01 * rng.normal(size=(steps - 1, 2)))]
    y = np.sin(truth[:, :1]) + 0.05 * rng.normal(size=(steps, 1))
    y[rng.random(steps) < 0.2] = np.nan
    return qrbench.Problem(model, observe, y, np.zeros(2), 0.01, 4e-4, 1e-3, Scalar(2), Scalar(1))


def test_the_held_out_score_is_the_likelihood_of_the_last_rows_given_the_first():
    problem = simulate(40, missing=0.2)[0]
    judge = HeldOut(problem)
    first, second = (judge.forecaster("", estimate_of(*each)) for each in ((Q, R), (3 * Q, R / 2)))
    whole, early = (
        JointGaussian(part, Q, R).loglik - JointGaussian(part, 3 * Q, R / 2).loglik
        for part in (problem, judge.training)
    )
    assert judge.training.cycles == problem.cycles - problem.cycles // 5
    assert judge.lead(first, second).total == pytest.approx(whole)
    assert judge.lead(first, second, held=True).total == pytest.approx(whole - early)


def test_choosing_does_not_see_the_held_out_rows():
    problem = simulate(200)[0]
    changed = problem.observations.copy()
    changed[160:] *= 5
    fits = [Plan(each, 0).choose().estimate for each in (problem, problem.replace(observations=changed))]
    assert_allclose(fits[0].Q.dense(), fits[1].Q.dense(), rtol=1e-12)


def test_a_well_determined_fit_is_the_likelihoods_maximum_on_all_rows():
    problem = simulate(1500, Q_structure=Scalar(3), missing=0.1)[0]
    found, top = fit(AUTO, problem), fit(load_method("em-fast"), problem)
    assert_allclose(found.R.dense(), top.R.dense(), rtol=1e-3)
    assert found.checks == {"acceptance": "passed"} and codes(found.notes) == ["chose-kalman"]


@pytest.mark.parametrize("wrong", [(Q, 25 * R), (np.zeros((3, 3)), np.zeros((2, 2)))])
def test_a_fit_that_forecasts_worse_than_the_first_guess_is_not_accepted(monkeypatch, wrong):
    problem = simulate(300, Q0=1.5 * Q, R0=R)[0]
    monkeypatch.setattr(Plan, "fitted", lambda *_, **__: estimate_of(*wrong))
    found = fit(AUTO, problem.replace(extensions=dict.fromkeys(qrbench.systems.problem.EXTENSIONS, False)))
    assert_allclose(found.R.dense(), R)
    assert found.checks["acceptance"] == "failed" and "no-gain" in codes(found.warnings)


def test_a_last_fit_that_goes_wrong_gives_way_to_an_earlier_one(monkeypatch):
    problem, fitted = simulate(300)[0], Plan.fitted
    spoiled = lambda *given, rough: fitted(*given, rough=True) if rough else estimate_of(Q, 25 * R)  # noqa: E731
    monkeypatch.setattr(Plan, "fitted", spoiled)
    found = fit(AUTO, problem)
    assert found.R.diagonal().max() < 3 and "part-fitted" in codes(found.notes)


def test_too_few_rows_or_passes_leave_the_test_not_run():
    for problem in (noisy_level(20, 0), noisy_level(200, 0, budget=4)):
        assert fit(AUTO, problem).checks == {"acceptance": "not run"}


def test_a_budget_pays_for_the_acceptance_test_too():
    problem = qrbench.scenarios()["l96-small-ensemble"].with_overrides({"window": 200}).simulate(1000).problem
    found = fit(AUTO, problem)
    assert found.checks == {"acceptance": "passed"} and found.model_steps <= 10 * problem.pass_cost


def test_shrinking_finds_the_top_of_likelihood_times_prior():
    problem = simulate(25, 4, Q_structure=Diagonal(3), R_structure=Scalar(2), Q0=0.5, R0=1.0)[0]
    on = smoother(problem)
    top = climb(on)
    found = shrink(on, top)

    def cost(logs):
        q, r = logs[:3], logs[3]
        prior = stats.t(4, scale=1.5).logpdf([q.mean(), r]).sum() + stats.t(4).logpdf(q - q.mean()).sum()
        return -prior - JointGaussian(problem, 0.5 * np.diag(np.exp(q)), np.exp(r) * np.eye(2)).loglik

    best = np.exp(optimize.minimize(cost, np.zeros(4)).x) * [0.5, 0.5, 0.5, 1]
    assert top.Q.diagonal().min() < 0.2 * best.min() and "shrunk" in codes(found.warnings)
    assert_allclose([*found.Q.diagonal(), found.R.diagonal()[0]], best, rtol=0.05)
    assert found.loglik == pytest.approx(JointGaussian(problem, found.Q.dense(), found.R.dense()).loglik)


def test_short_records_no_longer_give_a_variance_of_zero():
    problems = [noisy_level(40, seed, R0=0.4) for seed in range(12)]
    plain, held = ([fit(load_method(name), p).R.values[0] for p in problems] for name in ("em-fast", "auto"))
    assert min(plain) < 1e-4 and min(held) > 0.02


def test_a_zero_stands_where_a_long_record_rules_the_starting_value_out():
    problem = noisy_level(2000, 2, q=0.0, r=1.0, Q0=3.0)
    assert fit(AUTO, problem).Q.values[0] == pytest.approx(
        fit(load_method("em-fast"), problem).Q.values[0], abs=1e-4
    )


def test_rescaling_comes_near_the_maximum_of_an_exact_filter():
    problem = simulate(
        1500, Q_structure=qrbench.Scaled(Q), R_structure=qrbench.Scaled(R), Q0=8 * Q, R0=R / 5
    )[0]
    found, top = rescale(problem, Estimate()), climb(smoother(problem))
    start, reached = (
        smoother(problem).loglik(*each) for each in ((problem.Q0, problem.R0), (found.Q, found.R))
    )
    assert top.loglik - reached < 0.005 * (top.loglik - start)


def test_the_linear_stand_in_has_the_extended_filters_likelihood_and_calls_no_python():
    problem, at = swinging(1000), estimate_of(1e-4, 2.5e-3, 2, 1)
    tangents = linearised(problem, at)
    expected, calls = smoother(problem).loglik(at.Q, at.R), problem.model.evaluations
    assert smoother(tangents).loglik(at.Q, at.R) == pytest.approx(expected, rel=1e-8)
    assert problem.model.evaluations == calls
    assert 0 == bending(simulate(20)[0], Estimate()) < bending(problem, at) < 0.01


def test_reported_errors_go_with_a_nonlinear_model():
    problem = swinging(150).replace(errors=np.linspace(0.8, 1.2, 150), filter="enkf", members=20)
    assert fit(AUTO, problem).R.values[0] == pytest.approx(2.5e-3, rel=0.4)


# Both smoothers end far off on these: the first by 12%, the second by 39% in CRPS.
@pytest.mark.parametrize("replicate", [1, 6])
def test_where_both_smoothers_fail_the_filter_itself_is_tuned(replicate):
    scenario = qrbench.scenarios()["drawn-lorenz63"]
    auto, oracle = (run_cell(scenario, load_method(name), 1000, replicate) for name in ("auto", "oracle"))
    assert auto.row["crps"] < 1.08 * oracle.row["crps"]
    assert "tuned-to-filter" in codes(auto.details["warnings"])


@pytest.mark.parametrize(("name", "replicate"), [("drawn-linear", 19), ("drawn-lorenz96", 12)])
def test_a_q_that_the_data_hardly_show_neither_vanishes_nor_soars(name, replicate):
    twin = qrbench.scenarios()[name].simulate(3000, replicate)
    plan = Plan(twin.problem, 0)
    found = plan.fitted("kalman" if twin.problem.linear else "probe", twin.problem, None, rough=False)
    assert 0.15 < found.Q.values[0] / twin.Q.values[0] < 15


@pytest.mark.parametrize("name", ["auto", "em-fast"])
@pytest.mark.parametrize("guesses", [{"Q0": 1e-13, "R0": 1.0}, {"Q0": 1e8, "R0": 1e-13}])
def test_a_variance_that_starts_thirteen_decades_too_small_does_not_stay_there(name, guesses):
    problem = noisy_level(300, 0, r=1.0)
    found, top = fit(load_method(name), problem.replace(**guesses)), climb(smoother(problem))
    assert found.loglik == pytest.approx(top.loglik, abs=0.01)


def test_the_search_for_a_bias_costs_the_same_with_and_without_a_budget():
    problem = qrbench.scenarios()["ar1-bias"].simulate(1000, 0).problem
    free, held = (fit(load_method("auto"), problem.replace(budget=budget), 1) for budget in (None, 1e6))
    assert free.extension.bias is not None
    assert free.model_steps == pytest.approx(held.model_steps, rel=0.02)
