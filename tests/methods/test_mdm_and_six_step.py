"""Two lag methods against exact moments, finite differences and long simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench import Diagonal, Linear, Scalar, Symmetric
from qrbench.errors import codes
from qrbench_methods.lag import six_step
from skips import skipped

VARIANCES = np.diag(np.diag(Q))
QUICK = {"mdm": {}, "six-step": {"lags": 8, "iterations": 2}}


def run(name, problem, **settings):
    return qrbench.fit(qrbench.load_method(name).with_settings(settings), problem, 1)


def test_mdm_returns_q_and_r_from_exact_moments_of_a_varying_system_with_gaps():
    """Each run has one unit of one error, so that the runs' squares add up to the exact moments."""
    rng, length = np.random.default_rng(0), 7
    Fs, Hs = F + rng.normal(size=(length, 3, 3)) / 5, H + rng.normal(size=(length, 2, 3)) / 5
    root, runs = linalg.block_diag(*[np.linalg.cholesky(c) for c in (Q, R)] * length), []
    for errors in np.sqrt(len(root)) * root.T.reshape(-1, length, 5):
        x, y = 10 * rng.normal(size=3), []
        for k in range(length):
            x = Fs[k] @ x + errors[k, :3]
            y.append(Hs[k] @ x + errors[k, 3:])
        runs.append(y)
    y = np.array(runs)
    y[:, 2] = y[:, 4, 1] = np.nan
    problem = simulate(5)[0].replace(
        model=Linear(np.tile(Fs, (len(y), 1, 1))),
        observe=Linear(np.tile(Hs, (len(y), 1, 1))),
        observations=y.reshape(-1, 2),
        runs=np.repeat(np.arange(len(y)), length),
    )
    for found in run("mdm", problem), run("mdm", problem.replace(Q0=1e5, R0=1e-4)):
        assert_allclose(found.Q, Q, atol=1e-5)
        assert_allclose(found.R, R, atol=1e-5)


def test_mdm_is_the_unweighted_fit_to_the_distinct_products():
    """On noisy data, where other weights would give another answer. A stack is two values."""
    problem, _ = simulate(300, F=[[0.9]], H=[[1.0]], Q=[[1.0]], R=[[1.0]])
    y, stack = problem.observations[:, 0], np.array([[1.0], [0.9]])
    A = np.eye(2, 3, 1) - 0.9 * stack @ np.linalg.pinv(stack) @ np.eye(2, 3)
    differences, B = A @ [y[:-2], y[1:-1], y[2:]], A @ [[0.0, 0.0], [1.0, 0.0], [0.9, 1.0]]
    *design, squares = ((c @ c.T)[np.tril_indices(2)] for c in (B, A, differences / np.sqrt(298)))
    found = run("mdm", problem, stack=2)
    expected = np.linalg.lstsq(np.transpose(design), squares)[0]
    assert_allclose([found.Q.dense().item(), found.R.dense().item()], expected, 1e-8)


def test_mdm_refuses_a_state_that_it_cannot_observe():
    with skipped("not-observable"):
        run("mdm", simulate(50, F=0.5 * np.eye(3))[0])


def autocovariances(W, lags=6):
    closed = F - F @ W @ H
    PH = linalg.solve_discrete_lyapunov(closed, Q + F @ W @ R @ W.T @ F.T) @ H.T
    S = H @ PH + R
    return np.array([S, *(H @ np.linalg.matrix_power(closed, i) @ F @ (PH - W @ S) for i in range(lags))])


def test_the_gradient_is_that_of_the_exact_autocorrelations():
    W = np.array([[0.3, 0.1], [0.2, -0.1], [-0.1, 0.2]])
    C = autocovariances(W)

    def J(W):
        return (autocovariances(W)[1:] ** 2 / np.outer(C[0].diagonal(), C[0].diagonal())).sum() / 2

    value, gradient = six_step.correlation(C, F, H, W)
    assert value == pytest.approx(J(W))
    assert_allclose(
        gradient.ravel(), [(J(W + h) - J(W - h)) / 2e-6 for h in 1e-6 * np.eye(6).reshape(6, 3, 2)], 1e-5
    )


def test_the_optimal_gain_gives_q_and_r():
    problem, _ = simulate(50, Q_structure=Diagonal(3), Q0=[1.0, 2.0, 3.0])
    system = six_step._System(problem, np.random.default_rng(0), 5)
    P = linalg.solve_discrete_are(F.T, H.T, VARIANCES, R)
    S = H @ P @ H.T + R
    W = P @ H.T @ np.linalg.inv(S) * np.sqrt(system.R_units.diagonal()) / system.units[:, None]
    S = S / system.R_units
    assert_allclose(system.R_from(W, S)[0], R, 1e-8)
    assert_allclose(system.Q_from(W @ S @ W.T, Symmetric.of(R), 1e-9)[0], VARIANCES, 1e-4)


def test_a_worked_gain_through_g_gives_q_and_r():
    system = {"F": [[0.8, 1.0], [-0.4, 0.0]], "H": [[1.0, 0.0]], "Q": np.eye(2), "R": [[1.0]]}
    problem, _ = simulate(50, G=[[1.0], [0.5]], Q0=1.0, R0=1.0, Q_structure=Scalar(1), **system)
    system = six_step._System(problem, np.random.default_rng(0), 5)
    W = np.array([[0.654230], [0.088286]]) * np.sqrt(system.R_units) / system.units[:, None]
    S = 2.892100 / system.R_units
    assert_allclose(system.steady(problem.Q0, problem.R0)[0], W, 1e-5)
    assert_allclose([system.R_from(W, S)[0], system.Q_from(W @ S @ W.T, problem.R0, 1e-9)[0]], 1, 1e-4)


@pytest.mark.parametrize("interval", [1, 2])
@pytest.mark.parametrize("name", ["mdm", "six-step"])
def test_one_noise_through_g_is_found(name, interval):
    G, system = np.array([[1.0], [0.5]]), {"F": np.array([[0.8, 1.0], [-0.4, 0.0]]), "H": [[1.0, 0.0]]}
    problem, _ = simulate(20000, Q=G @ G.T, R=[[1.0]], interval=interval, **system)
    found = run(name, problem.replace(G=G, Q0=2.0, R0=0.5, Q_structure=Scalar(1)), **QUICK[name])
    assert_allclose([found.Q.dense().item(), found.R.dense().item()], 1, 0.15 * interval)
    assert not found.warnings


@pytest.mark.parametrize("name", ["mdm", "six-step"])
def test_what_the_data_leave_open_is_said(name):
    problem, _ = simulate(100, F=[[0.8, 1.0], [-0.4, 0.0]], H=[[1.0, 0.0]], Q=np.eye(2), R=[[1.0]])
    assert codes(run(name, problem, **QUICK[name]).warnings) == ["not-identified"]
