import numpy as np
import pytest
from scipy import linalg

from linear_cases import F, H, JointGaussian, Q, R, simulate
from qrbench.assimilation.filters.filter import Filter
from qrbench.errors import codes
from qrbench.numerics.covariance import Diagonal, Fixed, Scalar
from qrbench.suite.protocol import run_cell
from qrbench.suite.scenario import scenarios
from qrbench.toolkit.fit_method import fit
from qrbench_methods.other.analysis_increments import AnalysisIncrements
from qrbench_methods.other.covariance_matching import CovarianceMatching
from qrbench_methods.other.efsr import Efsr, sensitivities
from skips import skipped

AR1 = {"F": [[0.95]], "H": [[1.0]], "Q": np.eye(1), "R": np.eye(1)}


def error(found, true):
    return np.linalg.norm(np.asarray(found) - true) / np.linalg.norm(true)


@pytest.mark.parametrize("interval", [1, 3])
def test_increments_are_those_of_the_exact_conditional_mean(interval):
    problem, _ = simulate(31, 1000, interval=interval)
    x = JointGaussian(problem, problem.Q0.dense(), problem.R0.dense()).mean
    increments, residuals = x[1:] - x[:-1] @ F.T, (problem.observations - x @ H.T)[::interval]
    estimate = fit(AnalysisIncrements(states="smoothed"), problem)
    np.testing.assert_allclose(estimate.Q, increments.T @ increments / 30, atol=1e-8)
    np.testing.assert_allclose(estimate.R, residuals.T @ residuals / len(residuals), atol=1e-8)


def test_increments_pool_only_the_residuals_that_exist():
    problem, _ = simulate(30, 1001, missing=0.4, R_structure=Scalar(2))
    x = JointGaussian(problem, problem.Q0.dense(), problem.R0.dense()).mean
    expected = np.nanmean((problem.observations - x @ H.T) ** 2)
    np.testing.assert_allclose(fit(AnalysisIncrements(states="smoothed"), problem).R.diagonal(), expected)


def test_increments_are_too_small_at_the_truth():
    estimate = fit(AnalysisIncrements(states="smoothed"), simulate(5000, 1002, **AR1, Q0=1.0, R0=1.0)[0])
    assert 0.3 < estimate.Q.values[0] < 0.7 and 0.3 < estimate.R.values[0] < 0.7


@pytest.mark.parametrize("gaps", [{}, {"interval": 2, "missing": 0.1}], ids=["complete", "gaps"])
def test_covariance_matching_recovers_Q_and_R(gaps):
    case = {"F": F[:2, :2], "H": np.array([[1, 0], [0.5, 1], [-1, 1]]), "Q": Q[:2, :2], "R": Q[::-1, ::-1]}
    estimate = fit(CovarianceMatching(), simulate(200_000, 1003, **case, **gaps)[0])
    assert error(estimate.Q, case["Q"]) < 0.06 and error(estimate.R, case["R"]) < 0.06
    assert not estimate.warnings


def test_covariance_matching_warns_of_what_it_cannot_separate():
    problem, _ = simulate(1000, 1004, **(AR1 | {"F": [[0.0]]}))
    assert codes(fit(CovarianceMatching(), problem).warnings) == ["not-identified"]


def test_covariance_matching_skips_a_random_walk():
    with skipped("unstable"):
        fit(CovarianceMatching(), simulate(100, **(AR1 | {"F": [[1.0]]}))[0])


def two_analyses(interval):
    return simulate(interval + 1, 1005, interval=interval, Q0=Q, R0=R.diagonal(), R_structure=Diagonal(2))[0]


@pytest.mark.parametrize("interval", [1, 3])
def test_efsr_sensitivity_equals_finite_differences(interval):
    problem = two_analyses(interval)
    x, P, noise = problem.prior_mean, problem.prior_cov.dense(), problem.R0.dense()
    verifying = JointGaussian(problem, Q, noise).mean[-1]

    def forecast_error(factors):
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + noise * factors)
        forecast = np.linalg.matrix_power(F, interval) @ (x + gain @ (problem.observations[0] - H @ x))
        return ((forecast - verifying) ** 2 / Q.diagonal()).sum()

    expected = [(forecast_error(1 + step) - forecast_error(1 - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(sensitivities(Filter(problem, 0)), expected, rtol=1e-5)


def test_efsr_on_a_large_ensemble_agrees_with_the_kalman_filter():
    problem = two_analyses(2)
    exact = sensitivities(Filter(problem, 0))
    assert error(sensitivities(Filter(problem, 0, "enkf", members=100_000)), exact) < 0.1


def test_efsr_finds_the_optimal_gain_when_R_is_known():
    problem, _ = simulate(20_000, 1006, **AR1, R0=1.0, R_structure=Fixed([[1.0]]))
    best = linalg.solve_discrete_are([[0.95]], [[1.0]], [[1.0]], [[1.0]]).item()
    estimate = fit(Efsr(), problem)
    assert estimate.converged
    assert estimate.inflation == pytest.approx(best / (0.95**2 * best / (best + 1) + 4), rel=0.1)


def test_efsr_steps_back_from_an_inflation_that_blows_the_filter_up():
    outcome = run_cell(scenarios(1)["l96-q-missing"], Efsr(), 1000, 0)
    _, _, _, inflation, loglik = outcome.arrays["history"].T
    assert np.isnan(loglik[1])
    assert inflation[:3] == pytest.approx([1, 2, 2**0.5])
    assert outcome.row["rmse"] < 0.4  # the first guess gives over 2


def test_efsr_moves_R_alone_to_the_optimal_gain():
    problem, _ = simulate(20_000, 1006, **AR1, Q0=3.0, R0=0.25)
    estimate = fit(Efsr(), problem)
    assert estimate.inflation == 1
    assert estimate.R.values[0] == pytest.approx(3, rel=0.15)
    both = fit(Efsr(inflate=True), problem)
    assert both.inflation * both.R.values[0] == pytest.approx(0.25)
