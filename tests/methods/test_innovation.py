import numpy as np
import pytest
from scipy import linalg

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench.errors import codes
from qrbench.numerics.covariance import Banded, Blocks, Diagonal, Fixed, Full, Homogeneous, Scalar, Symmetric
from qrbench.numerics.covariance.groups import ScaleGroups
from qrbench.suite.protocol import run_cell
from qrbench.systems.operators import Linear
from qrbench.toolkit.fit_method import fit
from qrbench_methods.innovation.desroziers import Desroziers
from qrbench_methods.innovation.desroziers_iterated import DesroziersIterated
from qrbench_methods.innovation.desroziers_ivanov import DesroziersIvanov, _invert_in_envelope
from qrbench_methods.innovation.hollingsworth_lonnberg import HollingsworthLonnberg
from qrbench_methods.innovation.todling import Todling
from refusals import refused
from skips import skipped

AR1 = {"F": [[0.95]], "H": [[1.0]], "Q": np.eye(1), "R": np.eye(1)}
# Four sensors of two variables: HPHᵀ has rank 2, so it differs in shape from a diagonal R.
REDUNDANT = {
    "F": F[:2, :2],
    "H": np.array([[1, 0], [0.5, 1], [-1, 1], [1, 2.0]]),
    "Q": Q[:2, :2],
    "R": np.diag([0.4, 0.8, 0.6, 1.5]),
    "Q0": Q[:2, :2],
    "R_structure": Diagonal(4),
}
INFLATING = [Desroziers(speed=10), DesroziersIterated(), DesroziersIvanov()]


def error(found, true):
    return np.linalg.norm(np.asarray(found) - true) / np.linalg.norm(true)


def weight(cycle, speed):
    return speed / (cycle + 20 * speed)


def symmetric(matrix):
    return (matrix + matrix.T) / 2


def test_desroziers_follows_the_reviews_algorithm():
    problem, _ = simulate(60, 1000, R0=1.0)
    x, P, noise, inflation = problem.prior_mean, problem.prior_cov.dense(), np.eye(2), 1.0
    for k, y in enumerate(problem.observations):
        if k:
            x, P = F @ x, F @ P @ F.T + problem.Q0.dense()
        d, spread = y - H @ x, np.trace(H @ P @ H.T)
        K = inflation * P @ H.T @ np.linalg.inv(inflation * H @ P @ H.T + noise)
        x, P = x + K @ d, inflation * (P - K @ H @ P)
        noise += weight(k + 1, 3) * (symmetric(np.outer(y - H @ x, d)) - noise)
        inflation += weight(k + 1, 3) * ((d @ d - np.trace(noise)) / spread - inflation)
    estimate = fit(Desroziers(guard=False), problem)
    np.testing.assert_allclose(estimate.R, noise, rtol=1e-9)
    assert estimate.inflation == pytest.approx(inflation, rel=1e-9)


def test_the_guard_keeps_the_spread_while_R_is_too_large():
    problem, _ = simulate(100, 1000, R0=10.0)
    guarded, plain = (fit(Desroziers(guard=guard), problem).history[:, 3].min() for guard in (True, False))
    assert plain < 0.01 and guarded > 0.1


@pytest.mark.parametrize("method", INFLATING, ids=lambda method: method.name)
@pytest.mark.parametrize("gaps", [{}, {"interval": 3, "missing": 0.2}], ids=["complete", "gaps"])
def test_recovers_R_where_its_shape_differs_from_the_forecast_errors(method, gaps):
    estimate = fit(method, simulate(60_000 if gaps else 20_000, 1000, **REDUNDANT, **gaps)[0])
    assert error(estimate.R, REDUNDANT["R"]) < 0.12
    assert estimate.inflation == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("method", INFLATING, ids=lambda method: method.name)
def test_deflates_to_the_optimal_forecast_variance_when_R_is_known(method):
    problem, _ = simulate(20_000, 1001, **AR1, R0=1.0, R_structure=Fixed([[1.0]]))
    best = linalg.solve_discrete_are([[0.95]], [[1.0]], [[1.0]], [[1.0]]).item()
    expected = best / (0.95**2 * best / (best + 1) + 4)
    assert fit(method, problem).inflation == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("method", INFLATING[1:], ids=lambda method: method.name)
def test_with_one_observation_the_first_guess_picks_the_fixed_point(method):
    low, high = (fit(method, simulate(3000, 1002, **AR1, Q0=1.0, R0=R0)[0]) for R0 in (0.1, 10.0))
    assert low.converged and high.converged
    assert low.R.values[0] < 0.6 and high.R.values[0] > 1.3


def test_ivanov_factor_is_the_observation_cost_over_its_expected_value():
    guess = np.array([[0.3, 0.1], [0.1, 0.4]])
    problem, _ = simulate(9, 1003, R0=guess, missing=0.2)
    x, P, cost, expected = problem.prior_mean, problem.prior_cov.dense(), 0.0, 0.0
    for k, y in enumerate(problem.observations):
        if k:
            x, P = F @ x, F @ P @ F.T + problem.Q0.dense()
        seen = ~np.isnan(y)
        h, noise = H[seen], guess[np.ix_(seen, seen)]
        K = P @ h.T @ np.linalg.inv(h @ P @ h.T + noise)
        x, P = x + K @ (y[seen] - h @ x), P - K @ h @ P
        cost += (y[seen] - h @ x) @ np.linalg.solve(noise, y[seen] - h @ x)
        expected += seen.sum() - np.trace(h @ K)
    np.testing.assert_allclose(fit(DesroziersIvanov(iterations=1), problem).R, guess * cost / expected)


def test_inverse_inside_a_periodic_band():
    envelope = Banded(11, 2, periodic=True).envelope
    matrix = Symmetric(envelope, np.random.default_rng(0).uniform(-1, 1, len(envelope.row)))
    matrix.values[envelope.diagonal] = 12
    assert matrix.is_semidefinite()
    inverse = Symmetric(envelope)
    _invert_in_envelope(matrix, inverse)
    np.testing.assert_allclose(inverse.values, np.linalg.inv(matrix)[envelope.row, envelope.column])


def test_scale_groups_follow_shared_parameters_and_correlations():
    structure = Blocks([Scalar(2), Diagonal(2), Fixed([[3.0]]), Full(2)])
    guess = linalg.block_diag(np.eye(4), 3, R)
    scaled = ScaleGroups(structure, Symmetric.of(guess)).scaled(np.array([2.0, 3, 4, 5, 6]))
    np.testing.assert_allclose(scaled, linalg.block_diag(np.diag([2, 2, 3, 4]), 3, 6 * R))


def test_an_inflation_that_blows_the_filter_up_is_taken_back():
    problem = qrbench.scenarios(1)["l96-sparser"].simulate(1000, 0).problem
    estimate = fit(DesroziersIterated(iterations=6), problem)
    assert codes(estimate.notes)[0] == "at-bound"
    assert estimate.R.diagonal().mean() > 2 * problem.R0.diagonal().mean()


@pytest.mark.parametrize("gaps", [{}, {"interval": 2, "missing": 0.2}], ids=["complete", "gaps"])
def test_hollingsworth_lonnberg_recovers_uncorrelated_R(gaps):
    problem, _ = simulate(20_000, 1004, **(REDUNDANT | {"Q0": 4 * Q[:2, :2]}), **gaps)
    assert error(fit(HollingsworthLonnberg(), problem).R, REDUNDANT["R"]) < 0.15


def test_hollingsworth_lonnberg_gives_uncorrelated_model_error_to_R():
    # A mixing model with a short memory, whose forecast error is mostly the last step's white Q.
    model = {"F": [[0.4, 0.4], [0.5, 0.3]], "H": np.eye(2), "Q": np.eye(2), "R": np.diag([0.5, 1.0])}
    problem, _ = simulate(40_000, 1005, **model, Q0=1.0, R0=model["R"])
    np.testing.assert_allclose(fit(HollingsworthLonnberg(iterations=1), problem).R.diagonal(), [1.5, 2], 0.05)


def test_hollingsworth_lonnberg_needs_correlated_forecast_errors():
    problem, _ = simulate(100, F=0.5 * np.eye(2), H=np.eye(2), Q=np.eye(2))
    with skipped("uncorrelated-sensors"):
        fit(HollingsworthLonnberg(), problem)


def test_todling_equals_the_diagnostic_of_an_explicit_lag_one_smoother():
    H = np.array([[1, 0.5, 0], [0, -1, 2], [0.3, 0, 1]])
    problem, _ = simulate(25, 1006, H=H, R=np.eye(3), R0=1.0)
    x, P, noise, model_noise = problem.prior_mean, problem.prior_cov.dense(), np.eye(3), problem.Q0.dense()
    for k, y in enumerate(problem.observations):
        before, P_before = x, P
        if k:
            x, P = F @ x, F @ P @ F.T + model_noise
        d, S = y - H @ x, H @ P @ H.T + noise
        K = P @ H.T @ np.linalg.inv(S)
        x, P = x + K @ d, P - K @ H @ P
        if k:
            smoothed = before + P_before @ F.T @ H.T @ np.linalg.solve(S, d)
            d_s, d_a, back = y - H @ F @ smoothed, y - H @ x, np.linalg.inv(H)
            change = symmetric(np.outer(d_s - d_a, d)) - H @ model_noise @ H.T
            model_noise = model_noise + weight(k + 1, 10) * back @ change @ back.T
            noise = noise + weight(k + 1, 10) * (symmetric(np.outer(d_a, d)) - noise)
    estimate = fit(Todling(), problem)
    np.testing.assert_allclose(estimate.Q, model_noise, rtol=1e-8)
    np.testing.assert_allclose(estimate.R, noise, rtol=1e-8)


@pytest.mark.parametrize(
    ("scheme", "gaps"), [("ekf", {}), ("ekf", {"interval": 3, "missing": 0.1}), ("enkf", {"interval": 2})]
)
def test_todling_recovers_Q_per_step_when_R_is_known(scheme, gaps):
    known = {"Q0": 3.0, "R0": REDUNDANT["R"], "R_structure": Fixed(REDUNDANT["R"])}
    problem, _ = simulate(40_000, 1007, **(REDUNDANT | known), **gaps)
    assert error(fit(Todling(filter=scheme), problem).Q, REDUNDANT["Q"]) < 0.12


def test_todling_fits_a_shared_parameter_from_the_observed_variables_alone():
    true = linalg.toeplitz([1.0, 0.4, 0.0])
    fields = {"H": np.eye(3)[:2], "Q": true, "R0": R, "R_structure": Fixed(R)}
    problem, _ = simulate(30_000, 1008, **fields, Q_structure=Homogeneous(3, 1))
    assert error(fit(Todling(), problem).Q, true) < 0.1


@pytest.mark.parametrize(
    "method", [*INFLATING, HollingsworthLonnberg(), Todling()], ids=lambda method: method.name
)
def test_a_sensors_units_do_not_matter(method):
    problem, _ = simulate(500, 1009, **REDUNDANT)
    units = np.array([1e-3, 1, 50, 1e4])
    rescaled = problem.replace(
        observe=Linear(units[:, None] * REDUNDANT["H"]),
        observations=problem.observations * units,
        R0=problem.R0.diagonal() * units**2,
    )
    np.testing.assert_allclose(
        fit(method, rescaled).R.diagonal(), fit(method, problem).R.diagonal() * units**2, rtol=1e-6
    )


def test_no_passes_is_refused():
    with refused(None, "iterations"):
        fit(DesroziersIterated(iterations=0), simulate(20)[0])


def test_hollingsworth_lonnberg_takes_back_a_deflation_that_loses_the_truth():
    scenario = qrbench.scenarios()["l96-sparse-misspecified-r"]
    outcome = run_cell(scenario, HollingsworthLonnberg(), 1000, 0)
    assert codes(outcome.details["notes"])[0] == "lost-track"
    assert outcome.row["rmse"] < 0.7


@pytest.mark.parametrize("method", [DesroziersIterated, DesroziersIvanov])
def test_too_large_an_R_does_not_deflate_the_filter_for_good(method):
    scenario = qrbench.scenarios()["l63-joint"].with_overrides({"window": 1000, "windows.test": 500})
    assert run_cell(scenario, method(), 1000, 0).row["rmse"] < 1.5
