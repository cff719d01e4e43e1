"""The methods for heavy tails, bias and a cross-covariance, against worked values and dense Gaussians."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench import Diagonal, Fixed, Linear, Scalar
from qrbench.toolkit import Filter, WeightedSmoother
from qrbench_methods.lag._correlated import Responses, run_correlated
from qrbench_methods.lag.berry_sauer_correlated import unknowns
from qrbench_methods.likelihood.em_student import _Student
from refusals import refused
from skips import skipped

X = np.array([[0.3, -0.2], [0.0, 0.35], [-0.25, 0.3]])


def run(name, problem, **settings):
    return qrbench.fit(qrbench.load_method(name).with_settings(settings), problem, 1)


def scalar(y, prior, **changes):
    fields = {"Q_structure": Diagonal(1), "R_structure": Diagonal(1)} | changes
    return qrbench.Problem(Linear([[0.9]]), Linear([[1.0]]), y, np.zeros(1), prior, 1.0, 1.0, **fields)


def design(problem):
    """The states, and the values that are seen, from all errors: (η, ε) by row, where η(0) is the prior's."""
    T = problem.steps
    states = np.block(
        [[np.linalg.matrix_power(F, k - j) @ np.eye(3, 5) * (j <= k) for j in range(T)] for k in range(T)]
    )
    seen = ~np.isnan(problem.observations.ravel())
    values = np.kron(np.eye(T), H) @ states + np.kron(np.eye(T), np.eye(2, 5, 3))
    return states, values[seen], problem.observations.ravel()[seen]


def errors(problem, Q, R, X, prior):
    return linalg.block_diag(prior, R, *[np.block([[Q, X], [X.T, R]])] * (problem.steps - 1))


@pytest.mark.parametrize("R", [R, np.diag(np.diag(R))], ids=["by row", "apart"])
def test_the_weighted_smoother_is_the_dense_posterior(R):
    full = bool(R[0, 1])
    problem, _ = simulate(12, missing=0.25, prior_mean=0.0, **{} if full else {"R_structure": Diagonal(2)})
    weights = np.random.default_rng(1).uniform(0.1, 2, (12, 1 if full else 2))
    smoother = WeightedSmoother(problem)
    smoother.expect(Q, 2 * R, in_structure=True)
    smoother.weigh(weights)
    found, (_, A, y) = smoother.expect(Q, R, in_structure=True), design(problem)
    sizes = np.c_[np.ones((12, 3)), np.ones(2) / np.sqrt(weights)].ravel()
    prior = errors(problem, Q, R, 0 * X, problem.prior_cov.dense()) * np.outer(sizes, sizes)
    gain = np.linalg.solve(A @ prior @ A.T, A @ prior).T
    second = (prior - gain @ A @ prior + np.outer(gain @ y, gain @ y)).reshape(12, 5, 12, 5)
    second, seen = np.einsum("kikj->kij", second), ~np.isnan(problem.observations)
    assert_allclose(found.Q_moment, second[1:, :3, :3].mean(axis=0), 1e-8)
    assert found.loglik == pytest.approx(stats.multivariate_normal(0 * y, A @ prior @ A.T).logpdf(y))
    for misfits, B, own in zip(smoother.misfits, second[:, 3:, 3:], seen):
        shares = np.linalg.solve(R[np.ix_(own, own)], B[np.ix_(own, own)]).diagonal()
        assert_allclose(misfits.sum() if full else misfits[own], shares.sum() if full else shares, 1e-8)


def test_one_value_settles_at_the_worked_weight():
    """The forecast variance is 1.81, the scale 1 and ν = 4, so the known covariance is 2."""
    problem = scalar([np.nan, 3.0], 1.0, R_structure=Fixed([[2.0]]), Q_structure=Fixed([[1.0]]))
    student = _Student(problem, False, 4.0, 0)
    for _ in range(60):
        student.expect(problem.Q0, problem.R0)
    assert_allclose((4 + student.misfits[1]) / 5, 1.247276, 1e-6)


def known_state(y, **fields):
    p = y.shape[1]
    fields = {"Q_structure": Fixed([[1e-12]]), "R_structure": Diagonal(p)} | fields
    return qrbench.Problem(Linear([[0.0]]), Linear(np.ones((p, 1))), y, 0.0, 1e-12, 1e-12, 9.0, **fields)


def test_with_the_state_known_it_is_the_t_fit():
    y = np.sqrt(2) * np.random.default_rng(0).standard_t(4, (1500, 1))
    nu, _, scale = stats.t.fit(y, floc=0)
    found = run("em-student", known_state(y), tol=1e-4)
    assert_allclose([found.extension.R_tails, found.extension.R.dense().item()], [nu, scale**2], 2e-3)
    assert_allclose(found.R, scale**2 * nu / (nu - 2), 2e-3)


def test_rows_that_are_outliers_together_give_a_full_scale():
    y = stats.multivariate_t(shape=R, df=4, seed=0).rvs(4000)
    y[::7, 0] = np.nan
    found = run("em-student", known_state(y, R_structure=qrbench.Full(2))).extension
    assert not found.outliers_apart and found.R_tails == pytest.approx(4, 0.1)
    assert_allclose(found.R, R, atol=0.04)


def test_outliers_are_found_under_a_known_variance():
    small = np.eye(3) / 50
    problem, _ = simulate(
        1500, Q=small, R=0 * R, Q0=0.1, Q_structure=Scalar(3), R_structure=Fixed(3 * np.eye(2))
    )
    y = problem.observations + np.random.default_rng(1).standard_t(3, (1500, 2))
    problem = problem.replace(observations=y)
    found = run("em-student", problem, iterations=60)
    assert found.R is None and 2.6 < found.extension.R_tails < 3.6
    assert_allclose(found.extension.moments(None, None)[1], 3 * np.eye(2))


def test_gaussian_errors_get_the_estimate_of_em_eks():
    problem, _ = simulate(200, missing=0.1)
    found, expected = (run(name, problem, iterations=15) for name in ("em-student", "em-eks"))
    assert found.extension is None and found.findings[0].code == "no-extension"
    assert_allclose(found.Q, expected.Q, 1e-6)
    assert_allclose(found.R, expected.R, 1e-6)


def test_rounding_is_not_taken_for_tails():
    y = np.round(np.random.default_rng(0).normal(0, 0.3, 300))
    found = run("em-student", scalar(y, 1.0), iterations=20)
    assert found.extension is None and found.findings[0].code == "not-tested"


def test_a_budget_that_ends_early_is_no_finding_of_gaussian_errors():
    found = run("em-student", simulate(50, budget=2.0)[0])
    assert not found.findings and found.warnings[0].code == "not-tested"


def test_one_step_of_the_bias_filter():
    """A first value 0 under a wide prior leaves the mean 0 and the variance 1; then Pᵇ = 0.5."""
    found = run("dee-da-silva", scalar([0.0, 3.0], 1e8, keep_states=True), multiple=0.5 / 1.81)
    assert_allclose([found.extension.bias[0], found.states.mean[1, 0]], [0.453172, 2.093656], 2e-6)


@pytest.mark.parametrize("inflation", [1.0, 1.2])
def test_its_analysis_is_a_kalman_one_on_the_sum_of_both_covariances(inflation):
    problem, _ = simulate(30, Q0=Q, R0=R, keep_states=True, inflation=inflation)
    x, P, b, biases = problem.prior_mean, problem.prior_cov.dense(), np.zeros(3), []

    def gain(P):
        return P @ H.T @ np.linalg.inv(H @ P @ H.T + R)

    for row, y in enumerate(problem.observations):
        x, P = (F @ x - b, inflation * (F @ P @ F.T + Q)) if row else (x, inflation * P)
        increment = gain(1.3 * P if row > 1 else P) @ (y - H @ x)
        x, P = x + increment, P - gain(P) @ H @ P
        if row > 1:
            biases.append(b := b - 0.3 / 1.3 * increment)
    found = run("dee-da-silva", problem, multiple=0.3)
    assert_allclose(found.states.mean[-1], x, 1e-8)
    assert_allclose(found.extension.bias, -np.mean(biases[14:], axis=0), 1e-8)
    assert found.warnings[0].code == "hardly-identified"


@pytest.mark.parametrize("scheme", ["ekf", "etkf"])
def test_the_bias_per_step_is_found_from_every_third_step(scheme):
    system, bias = {"F": F[:2, :2], "H": np.array([[1.0, 0.5], [0.0, -1.0]]), "Q": Q[:2, :2]}, [0.8, -0.5]
    problem, _ = simulate(
        9000, interval=3, missing=0.1, Q0=Q[:2, :2], R0=R, filter=scheme, members=20, **system
    )
    y = problem.observations + system["H"] @ np.linalg.solve(np.eye(2) - system["F"], bias)
    found = run("dee-da-silva", problem.replace(observations=y))
    assert_allclose(found.extension.bias, bias, atol=0.06)
    assert found.Q is None and not found.warnings
    assert run("dee-da-silva", problem.replace(observations=y[:300])).warnings[0].code == "not-settled"


def correlated_pass(problem, Q, R, X, lags):
    f = Filter(problem.replace(keep_states=True), 0, "ekf", Q=Q, R=R)
    run_correlated(
        f, np.ascontiguousarray(X.T), responses := Responses(*unknowns(problem, np.eye(problem.n)), lags)
    )
    return f, responses


@pytest.mark.parametrize(("cross", "K", "Pa"), [(-0.5, 0.704175, 0.852088), (0.5, 0.538329, 0.307494)])
def test_the_correlated_filter_settles_at_the_worked_gain(cross, K, Pa):
    f, _ = correlated_pass(scalar(np.r_[np.zeros(40), 1.0], 1.0), 1.0, 1.0, np.array([[cross]]), 1)
    assert_allclose([f.mean[0], f.P[0, 0]], [K, Pa], 2e-6)


def test_the_correlated_filter_and_its_equations_are_the_dense_ones():
    problem, _ = simulate(9, prior_mean=0.0, Q_structure=Diagonal(3))
    y = problem.observations.copy()
    y[2] = y[5] = y[4, 0] = np.nan
    problem = problem.replace(observations=y)
    (f, responses), (states, A, y) = correlated_pass(problem, Q, R, X, 2), design(problem)
    joint = errors(problem, Q, R, X, problem.prior_cov.dense())
    assert_allclose(f.mean, states[-3:] @ joint @ A.T @ np.linalg.solve(A @ joint @ A.T, y), 1e-8)
    whiten = np.linalg.inv(np.linalg.cholesky(A @ joint @ A.T))
    for Q_s, R_s, X_s, found in zip(responses.Q, responses.R, responses.X, responses.equations):
        moments = whiten @ A @ errors(problem, Q_s, R_s, X_s.T, 0 * Q) @ A.T @ whiten.T
        expected = [moments[-2:, -2:] / np.sqrt(2), moments[-4:-2, -2:], moments[-6:-4, -2:]]
        assert_allclose(found, np.ravel(expected), atol=1e-10)


def crossed(steps, F, H, Q, R, X, **fields):
    (p, n), rng = np.shape(H), np.random.default_rng(2)
    noise = rng.multivariate_normal(np.zeros(n + p), np.block([[Q, X], [X.T, R]]), steps)
    truth = Linear(F).trajectory(np.zeros(n), noise[:, :n])
    problem, _ = simulate(steps, F=F, H=H, Q=Q, R=R, **fields)
    return problem.replace(observations=truth @ np.transpose(H) + noise[:, n:])


def test_with_r_known_the_whole_cross_covariance_is_found():
    system = F[:2, :2], np.array([[1.0, 0.5], [0.0, -1.0]]), Q[:2, :2], R, X[:2]
    found = run("berry-sauer-correlated", crossed(8000, *system, R_structure=Fixed(R)))
    assert (abs(found.extension.cross - X[:2]) < 3 * found.extension_stderr["cross"]).all()
    assert found.extension_stderr["cross"].max() < 0.05 and found.converged and not found.warnings
    assert_allclose(found.Q, Q[:2, :2], atol=0.1)


def test_a_scalar_model_cannot_identify_it_and_says_so():
    one = np.ones((1, 1))
    found = run("berry-sauer-correlated", crossed(20000, 0.9 * one, one, one, one, one / 2))
    assert found.extension is None and "cannot identify 1 of 1" in found.warnings[0]
    assert_allclose([found.Q.dense().item(), found.R.dense().item()], [1 + 0.19 / 2, 1.5], atol=0.08)


def test_with_q_and_r_full_only_the_antisymmetric_part_is_identified():
    found = run("berry-sauer-correlated", crossed(8000, F[:2, :2], np.eye(2), Q[:2, :2], R, X[:2]))
    assert "cannot identify 3 of 4" in found.warnings[0] and not found.extension_stderr
    assert found.extension.cross[0, 1] - found.extension.cross[1, 0] == pytest.approx(-0.2, abs=0.07)


@pytest.mark.parametrize(("Q0", "R0"), [(1e-6, 1e4), (1e6, 1e-5)])
def test_a_first_guess_that_is_far_off_is_left_behind(Q0, R0):
    problem, _ = simulate(2000, F=[[0.9]], H=[[1.0]], Q=[[1.0]], R=[[1.0]], Q0=Q0, R0=R0)
    found = run("berry-sauer-correlated", problem)
    assert_allclose([found.Q.dense().item(), found.R.dense().item()], 1, 0.2)


def test_too_many_entries_are_a_reason_to_skip():
    eye = np.eye(11)
    with skipped("too-large"):
        run("berry-sauer-correlated", simulate(20, F=eye / 2, H=eye, Q=eye, R=eye)[0])


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("em-student", {"freedom": 2}),
        ("dee-da-silva", {"multiple": 0}),
        ("berry-sauer-correlated", {"lags": 0}),
    ],
)
def test_a_bad_setting_is_refused(name, setting):
    with refused(None, next(iter(setting))):
        run(name, simulate(30)[0], **setting)
