"""The adaptive filters against one-step values worked from their formulas, and a dense transcription."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench import Diagonal, Fixed, Linear, NotApplicableError
from qrbench.systems.noise import Noise
from refusals import refused

NAMES = ["myers-tapley", "sage-husa", "akhlaghi", "variational-bayes"]


def run(name, problem, **settings):
    return qrbench.fit(qrbench.load_method(name).with_settings(settings), problem, 1)


def scalar(*y, **changes):
    """F = 0.9 and H = Q = R = 1. A first value 0 under a wide prior leaves the mean 0 and the variance 1."""
    rows = np.array([0.0, *y])[:, None]
    changes = {"Q_structure": Diagonal(1), "R_structure": Diagonal(1)} | changes
    return qrbench.Problem(Linear([[0.9]]), Linear([[1.0]]), rows, np.zeros(1), 1e8, 1.0, 1.0, **changes)


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("sage-husa", {"forgetting": 0.97}, (2.303674, 4.142132)),
        ("akhlaghi", {"covariance": "analysis"}, (2.913876, 1.548752)),
        ("akhlaghi", {"covariance": "forecast"}, (2.913876, 2.364862)),
        ("variational-bayes", {"rho": 1}, (1.935481 / 1.5,)),
        ("variational-bayes", {"rho": 1, "iterations": 60}, (1.621769,)),
    ],
)
def test_one_step(name, settings, expected):
    found = run(name, scalar(3.0), **settings)
    assert_allclose([c.dense().item() for c in (found.Q, found.R) if c is not None], expected, 2e-6)


def test_one_step_of_huangs_form():
    found = run("variational-bayes", scalar(3.0, keep_states=True), form="huang", rho=None)
    assert_allclose(np.ravel(found.states)[1::2], [2.077236, 0.810319], 2e-6)
    assert_allclose(found.R, 1.170285, 2e-6)


def test_one_window():
    y = 3.0, -1.0, 2.0, 0.0, 4.0
    assert_allclose(run("myers-tapley", scalar(*y, Q_structure=Fixed([[1.0]])), window=5).R, 5.942316, 1e-6)
    assert_allclose(run("myers-tapley", scalar(*y, R_structure=Fixed([[1.0]])), window=5).Q, 2.836441, 1e-6)


def transcribed(name, problem, window=30, b=0.99, a=0.3, rho=0.9):
    """Diagonal Q and R. Two cycles of spin-up give the three variables their three values."""
    x, Pa, Q0, R0 = problem.prior_mean, problem.prior_cov.dense(), problem.Q0.dense(), problem.R0.dense()
    Q, R, alpha, beta, past = Q0, R0, 1.0, np.diag(R0), []
    G = np.eye(3) if problem.G is None else problem.G.at(1)[0]

    def update(R):
        K = Pf @ H.T @ np.linalg.inv(H @ Pf @ H.T + R)
        return K @ d, d - H @ K @ d, Pf - K @ H @ Pf

    def floored(raw, guess):
        return np.diag(np.maximum(np.diag(raw), 1e-6 * np.diag(guess)))

    def matched(samples, excess):
        return np.diag(abs(np.diag(np.cov(np.transpose(samples)) - np.mean(excess, axis=0))))

    for row, y in enumerate(problem.observations):
        x, FPF = (F @ x, F @ Pa @ F.T) if row else (x, Pa - G @ Q @ G.T)
        Pf, d, k = FPF + G @ Q @ G.T, y - H @ x, row - 1
        units = np.sqrt(np.diag(Pf))
        T = np.linalg.pinv(G / units[:, None]) / units
        if name == "myers-tapley" and k >= 1:
            past = [*past[1 - window :], [d, H @ Pf @ H.T]]
            R = matched(*list(zip(*past))[:2]) if k >= window else R
        if name == "variational-bayes" and k >= 1:
            alpha, beta = rho * alpha + 0.5, rho * beta
            before = beta
            for _ in range(2):
                q, e, Pa = update(np.diag(beta / alpha))
                beta = before + (e**2 + np.diag(H @ Pa @ H.T)) / 2
            R = np.diag(beta / alpha)
        else:
            q, e, Pa = update(R)
        x = x + q
        if name == "myers-tapley" and k >= 1:
            past[-1] += [T @ q, T @ (FPF - Pa) @ T.T]
            Q = matched(*list(zip(*past))[2:]) if k >= window else Q
        if name == "sage-husa" and k >= 1:
            g = (1 - b) / (1 - b ** (k + 1))
            R = floored((1 - g) * R + g * (np.outer(d, d) - H @ Pf @ H.T), R0)
            Q = floored((1 - g) * Q + g * T @ (np.outer(q, q) + Pa - FPF) @ T.T, Q0)
        if name == "akhlaghi" and k >= 1:
            R = floored(a * R + (1 - a) * (np.outer(e, e) + H @ Pa @ H.T), R0)
            Q = floored(a * Q + (1 - a) * np.outer(T @ q, T @ q), Q0)
    return Q, R, x


TALL_G = np.array([[1.0, 0.2], [0.5, -1.0], [-0.3, 2.0]])
SETTINGS = [{"window": 30}, {"forgetting": 0.99}, {"covariance": "analysis"}, {"rho": 0.9}]


@pytest.mark.parametrize("G", [None, TALL_G])
@pytest.mark.parametrize(("name", "settings"), [*zip(NAMES, SETTINGS)])
def test_a_dense_transcription_agrees(name, settings, G):
    structures = {"Q_structure": Diagonal(3 if G is None else 2), "R_structure": Diagonal(2)}
    problem, _ = simulate(70, G=G, keep_states=True, **structures)
    found, (Q, R, x) = run(name, problem, **settings), transcribed(name, problem)
    assert_allclose(found.Q or problem.Q0, Q, 1e-6)
    assert_allclose(found.R, R, 1e-6)
    assert_allclose(found.states.mean[-1], x, 1e-6)


LONG_MEMORY = {
    "myers-tapley": {"window": 3000},
    "sage-husa": {"forgetting": 0.9995},
    "variational-bayes": {"rho": 1},
}


@pytest.mark.parametrize("scheme", ["ekf", "etkf"])
@pytest.mark.parametrize("name", LONG_MEMORY)
def test_with_q_known_a_full_r_is_found_through_gaps(name, scheme):
    problem, _ = simulate(9000, Q=Q / 10, missing=0.2, Q0=Q / 10, Q_structure=Fixed(Q / 10), R0=1.0)
    found = run(name, problem.replace(filter=scheme, members=25), **LONG_MEMORY[name])
    assert_allclose(found.R, R, atol=0.1)


@pytest.mark.parametrize("scheme", ["ekf", "etkf"])
@pytest.mark.parametrize("name", ["myers-tapley", "sage-husa"])
def test_with_r_known_q_is_found_from_every_third_step(name, scheme):
    system = {"F": 0.95 * np.eye(2), "H": np.array([[1.0, 0.5], [0.0, 1.0]]), "Q": Q[:2, :2]}
    problem, _ = simulate(24000, interval=3, R0=R, R_structure=Fixed(R), **system)
    found = run(name, problem.replace(filter=scheme, members=25), **LONG_MEMORY[name])
    assert_allclose(found.Q, Q[:2, :2], atol=0.12)


@pytest.mark.parametrize("scheme", ["ekf", "etkf"])
@pytest.mark.parametrize("name", ["myers-tapley", "sage-husa"])
def test_with_r_known_a_white_acceleration_is_found(name, scheme):
    """Two terms of G give its exact covariance, and only every other row is observed."""
    terms = np.array([[[0.5], [1.0]], [[12**-0.5], [0.0]]])
    system = {"F": [[1.0, 1.0], [0.0, 1.0]], "H": np.eye(2), "Q": 0.7 * np.array([[1 / 3, 0.5], [0.5, 1.0]])}
    fields = {
        "G": Noise(terms[None]),
        "Q0": 3.0,
        "Q_structure": Diagonal(1),
        "R0": R,
        "R_structure": Fixed(R),
    }
    problem, _ = simulate(16000, interval=2, filter=scheme, members=25, **system, **fields)
    assert_allclose(run(name, problem, **LONG_MEMORY[name]).Q, 0.7, 0.12)


@pytest.mark.parametrize(
    ("name", "setting"), [*zip(NAMES, [{"window": 1}, {"forgetting": 0}, {"alpha": 2}, {"rho": 1.5}])]
)
def test_a_bad_setting_is_refused(name, setting):
    with refused(None, next(iter(setting))):
        run(name, scalar(1.0, 2.0, 3.0), **setting)


@pytest.mark.parametrize("name", NAMES)
def test_one_row_does_not_pass_the_first_guess_for_an_estimate(name):
    with pytest.raises(NotApplicableError) as refusal:
        run(name, scalar())
    assert refusal.value.code == "too-few-rows"
