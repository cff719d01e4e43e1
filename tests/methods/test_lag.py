import numpy as np
import pytest
from scipy import linalg, optimize

from linear_cases import F, H, Q, R, simulate
from qrbench.assimilation.filters.analysis import analyse, transposed_gain
from qrbench.assimilation.filters.cycle import forecast
from qrbench.assimilation.filters.filter import Filter
from qrbench.errors import codes
from qrbench.numerics.covariance import Blocks, Diagonal, Fixed, Full, Parametric, Scalar, Symmetric
from qrbench.systems.operators import Linear, Lorenz63, Selection
from qrbench.systems.problem import Problem
from qrbench.toolkit.fit_method import fit
from qrbench.toolkit.registry import load_method
from qrbench_methods.lag import _terms
from qrbench_methods.lag._fit import CellFit, relax_towards
from qrbench_methods.lag._products import Products, next_cycle
from qrbench_methods.lag._semidefinite import nearest_feasible
from qrbench_methods.lag.mehra import three_steps
from refusals import refused
from skips import skipped

ONE_LAG = ["berry-sauer", "berry-sauer-iterated"]
TIME_VARYING = ["belanger", "zhen-harlim", "als"]
ALL = [*ONE_LAG, *TIME_VARYING, "mehra"]
SQUARE = {
    "F": np.array([[0.8, 0.4], [-0.2, 0.9]]),
    "H": np.array([[1.0, 0.4], [-0.2, 1.5]]),
    "Q": np.array([[1.0, -0.4], [-0.4, 0.6]]),
    "R": np.array([[0.9, 0.3], [0.3, 1.4]]),
}


def run(name, problem, **settings):
    return fit(load_method(name).with_settings(settings), problem, 1)


def error(found, truth):
    return np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth)


def true_cells(problem):
    pairs = (problem.Q_structure, Q), (problem.R_structure, R)
    return np.concatenate([_terms.cells_of(structure, Symmetric.of(truth)) for structure, truth in pairs])


def steady_autocovariances(K, lags):
    """E[d(k + l) d(k)ᵀ] at any stable gain, from the Lyapunov equation."""
    U, V = F - F @ K @ H, F @ K
    P = linalg.solve_discrete_lyapunov(U, Q + V @ R @ V.T)
    later = [H @ np.linalg.matrix_power(U, lag) @ (U @ P @ H.T - V @ R) for lag in range(lags)]
    return np.array([H @ P @ H.T + R, *later])


def innovations(problem):
    f, found = Filter(problem, 0), []
    while forecast(f):
        analyse(f)
        found.append(f.innovation.copy())
    return np.array(found)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("known_R", [False, True])
def test_expected_products_match_a_dense_joint_gaussian(weighted, known_R):
    known = {"R_structure": Fixed(R)} if known_R else {}
    problem, _ = simulate(24, missing=0.25, interval=2, prior_mean=np.zeros(3), **known)
    T, seen, lags = problem.steps, ~np.isnan(problem.observations), 3
    powers = [np.linalg.matrix_power(F, k) for k in range(T)]
    to_y = np.block([[H @ powers[k - j] * (j <= k) for j in range(T)] for k in range(T)])
    y_cov = to_y @ linalg.block_diag(problem.prior_cov.dense(), *[Q] * (T - 1)) @ to_y.T + np.kron(
        np.eye(T), R
    )
    # The innovations are linear in the observations: find that map by filtering unit vectors.
    pulses = np.where(seen, np.eye(2 * T).reshape(-1, T, 2), np.nan)
    to_d = np.stack([innovations(problem.replace(observations=pulse)) for pulse in pulses], axis=-1)

    f, products, scalings = Filter(problem, 0), Products(problem, lags, weighted), []
    products.spin_up, d = 0, innovations(problem)
    while next_cycle(f, products):
        scalings.append(products.T.copy())
        k = f.cycle - 1
        rows = products.equations.reshape(-1, lags + 1, 2, 2)
        misfit = rows[-1] - np.tensordot(true_cells(problem), rows[:-1], 1)
        for lag in range(min(lags, k) + 1):
            exact = np.outer(d[k - lag], d[k]) - to_d[k - lag] @ y_cov @ to_d[k].T
            weight = 0.5**0.5 if weighted and lag == 0 else 1.0
            np.testing.assert_allclose(
                misfit[lag], weight * scalings[k - lag] @ exact @ scalings[k].T, atol=1e-10
            )
        if weighted:
            np.testing.assert_allclose(products.T @ f.S.dense() @ products.T.T, np.diag(f.seen), atol=1e-10)
    assert len(scalings) == problem.cycles


def test_the_recursions_settle_to_the_steady_autocovariances():
    problem, _ = simulate(200)
    f, products, gain = Filter(problem, 0), Products(problem, 4, False), np.zeros((2, 3))
    while next_cycle(f, products):
        transposed_gain(f, gain)
    found = (true_cells(problem) @ products.equations[:-1]).reshape(5, 2, 2)
    expected = steady_autocovariances(gain.T, 4).transpose(0, 2, 1) / np.outer(products.units, products.units)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_mehra_returns_the_truth_from_exact_autocovariances():
    K = np.array([[0.3, 0.0], [0.1, -0.1], [0.0, 0.2]])
    found_R, design, target = three_steps(steady_autocovariances(K, 3), F, H, K, _terms.terms(Full(3)))
    np.testing.assert_allclose(found_R, R, atol=1e-10)
    np.testing.assert_allclose(design @ Q[np.tril_indices(3)], target, atol=1e-9)
    assert np.linalg.matrix_rank(design, 1e-8) == 5  # n p - p (p - 1) / 2


def test_berry_sauer_is_algorithm_2_of_the_review():
    problem, _ = simulate(150, Q0=1.0, R0=1.0, **SQUARE)
    M, H, inv, rho = SQUARE["F"], SQUARE["H"], np.linalg.inv, 0.004
    x, P, Q, R, past = problem.prior_mean, problem.prior_cov.dense(), np.eye(2), np.eye(2), []
    for k, y in enumerate(problem.observations):
        if k > 0:
            x, P = M @ x, M @ P @ M.T + Q
        d, K = y - H @ x, P @ H.T @ inv(H @ P @ H.T + R)
        if k > _terms.spin_up(problem):
            (_, _, older_P), (last_d, last_K, _) = past[-2:]
            raw_P = (inv(H @ M) @ np.outer(d, last_d) + last_K @ np.outer(last_d, last_d)) @ inv(H).T
            raw_Q = raw_P - M @ older_P @ M.T
            Q = rho * (raw_Q + raw_Q.T) / 2 + (1 - rho) * Q
            R = rho * (np.outer(d, d) - H @ P @ H.T) + (1 - rho) * R
        x, P = x + K @ d, P - K @ H @ P
        past.append((d, K, P))
    estimate = run("berry-sauer", problem, speed=1e12, patience=1 / rho)
    np.testing.assert_allclose(estimate.Q, Q, atol=1e-8)
    np.testing.assert_allclose(estimate.R, R, atol=1e-8)


@pytest.mark.parametrize("interval", [1, 3])
@pytest.mark.parametrize("name", ALL)
def test_recovers_q_per_step_and_r(name, interval):
    problem, _ = simulate(40_000 * interval, interval=interval, **SQUARE)
    estimate = run(name, problem)
    assert error(estimate.Q, SQUARE["Q"]) < 0.12
    assert error(estimate.R, SQUARE["R"]) < 0.15
    assert not estimate.warnings


@pytest.mark.parametrize("name", ONE_LAG + TIME_VARYING)
def test_recovers_the_truth_from_fewer_sensors_than_variables_with_gaps(name):
    truth = np.diag([1.0, 0.5, 0.8])
    problem, _ = simulate(60_000, Q=truth, missing=0.2, Q_structure=Diagonal(3), Q0=1.5)
    estimate = run(name, problem)
    assert error(estimate.Q, truth) < 0.15
    assert error(estimate.R, R) < 0.25


@pytest.mark.parametrize("name", ALL)
def test_honours_a_known_block_and_a_parametric_structure(name):
    true_Q, true_R = np.diag([1.0, 0.5, 0.5]), 0.8 * linalg.toeplitz(np.exp(-np.arange(3) / 1.5))
    structures = {"Q_structure": Blocks([Fixed([[1.0]]), Scalar(2)]), "R_structure": Parametric(3)}
    problem, _ = simulate(20_000, H=np.eye(3), Q=true_Q, R=true_R, **structures)
    estimate = run(name, problem)
    assert estimate.Q.dense()[0, 0] == 1.0
    assert error(estimate.Q, true_Q) < 0.1
    assert error(estimate.R, true_R) < 0.1


@pytest.mark.parametrize("name", [*TIME_VARYING, "mehra"])
def test_more_lags_identify_what_one_cannot(name):
    truth = np.diag([1.0, 2.0])
    oscillator = {"F": [[0.8, 0.5], [-0.5, 0.8]], "H": [[1.0, 0.0]], "R": [[0.5]]}
    problem, _ = simulate(20_000, Q=truth, Q_structure=Diagonal(2), **oscillator)
    many = run(name, problem)
    assert error(many.Q, truth) < 0.1
    assert not many.warnings
    one = run("berry-sauer", problem) if name == "mehra" else run(name, problem, lags=1, filter="ekf")
    assert error(one.Q, truth) > 3 * error(many.Q, truth)


def test_berry_sauer_says_what_it_cannot_see():
    problem, _ = simulate(500, F=SQUARE["F"], H=[[1.0, 0.0]], Q=np.eye(2), R=[[0.5]], Q_structure=Diagonal(2))
    estimate = run("berry-sauer", problem)
    assert estimate.Q.dense()[1, 1] == problem.Q0.dense()[1, 1]
    assert codes(estimate.warnings) == ["not-identified"]


@pytest.mark.parametrize("name", ALL)
def test_errors_fall_as_the_window_grows(name):
    short, long = (
        np.median([error(run(name, simulate(steps, seed, **SQUARE)[0]).Q, SQUARE["Q"]) for seed in range(7)])
        for steps in (1000, 10_000)
    )
    assert long < 0.6 * short


@pytest.mark.parametrize("name", ONE_LAG + TIME_VARYING)
def test_finds_q_per_step_of_lorenz63_with_an_ensemble(name):
    rng, model, steps = np.random.default_rng(3), Lorenz63(), 12_000
    truth = model.trajectory([1.5, -1.5, 25.0], 0.3 * rng.normal(size=(steps, 3)))
    y = truth + 0.5 * rng.normal(size=truth.shape)
    y[np.arange(steps) % 4 > 0] = np.nan
    problem = Problem(model, Selection(3, [0, 1, 2]), y, truth[0], 1.0, 0.5, 0.1, Scalar(3), Scalar(3))
    # At its tuned speed, berry-sauer has not yet forgotten a Q that was eleven times too large.
    estimate = run(name, problem, filter="enkf", **({"speed": 3.0} if "berry-sauer" in name else {}))
    assert error(estimate.Q, 0.09 * np.eye(3)) < 0.15
    assert error(estimate.R, 0.25 * np.eye(3)) < 0.15


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("name", ALL)
def test_units_do_not_matter(name, missing):
    problem, _ = simulate(600, missing=missing * (name != "mehra"), **SQUARE)
    x, y = np.array([1e4, 1e-3]), np.array([1e-5, 1e2])
    rescaled = problem.replace(
        model=Linear(x[:, None] * SQUARE["F"] / x),
        observe=Linear(y[:, None] * SQUARE["H"] / x),
        observations=problem.observations * y,
        prior_mean=problem.prior_mean * x,
        prior_cov=problem.prior_cov.dense() * np.outer(x, x),
        Q0=problem.Q0.dense() * np.outer(x, x),
        R0=problem.R0.dense() * np.outer(y, y),
    )
    plain, other = run(name, problem), run(name, rescaled)
    np.testing.assert_allclose(other.Q.dense() / np.outer(x, x), plain.Q, atol=1e-4)
    np.testing.assert_allclose(other.R.dense() / np.outer(y, y), plain.R, atol=1e-4)


@pytest.mark.parametrize("name", ALL)
def test_a_diffuse_prior_does_not_swamp_the_products(name):
    problem, _ = simulate(5000, F=[[1.0]], H=[[1.0]], Q=[[1.0]], R=[[2.0]], prior_cov=None)
    estimate = run(name, problem.replace(observations=problem.observations + 1e4))
    assert error(estimate.Q, [[1.0]]) < 0.25
    assert error(estimate.R, [[2.0]]) < 0.25


@pytest.mark.parametrize("name", ["berry-sauer", "belanger", "zhen-harlim"])
def test_online_methods_follow_a_drift(name):
    calm, rough = (simulate(3000, F=[[0.8]], H=[[1.0]], Q=[[q]], R=[[0.2]])[0] for q in (1.0, 9.0))
    both = calm.replace(observations=np.vstack([calm.observations, rough.observations[:1500]]), drifts=True)
    assert error(run(name, both).Q, [[9.0]]) < 0.25


def test_both_constrained_fits_agree_with_a_general_optimiser():
    problem, _ = simulate(10, Q0=1.0, R_structure=Fixed(np.eye(2)), **SQUARE)
    root, target = np.array([[9.0, 2, 0], [0, 4, -1], [0, 0, 3]]) * 5, np.array([1.0, 2.0, 0.5])
    metric = root.T @ root

    def cells(factor):
        return np.array([factor[0] ** 2, factor[0] * factor[1], factor[1] ** 2 + factor[2] ** 2])

    best = cells(optimize.least_squares(lambda factor: root @ (cells(factor) - target), np.ones(3)).x)
    barrier = nearest_feasible(target, metric, np.array([1.0, 0, 1]), [_terms.terms(Full(2))])
    np.testing.assert_allclose(barrier, best, atol=1e-3)
    f, recursive = Filter(problem, 0), CellFit(problem, 1e6)
    recursive.gram[:3] = np.c_[metric, metric @ target]
    for _ in range(3000):
        relax_towards(f, recursive, 1.0)
    np.testing.assert_allclose(f.Q.values, best, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"missing": 0.1}, "no-steady-gain"),
        ({"F": np.diag([0.9, 0.5, 0.0])}, "singular"),
        ({"F": 0.9 * np.eye(3)}, "not-observable"),
    ],
)
def test_mehra_says_why_it_does_not_apply(changes, reason):
    with skipped(reason):
        run("mehra", simulate(200, **changes)[0])


@pytest.mark.parametrize("name", ALL)
def test_refuses_a_series_too_short_for_its_lags(name):
    with skipped("too-few-rows"):
        run(name, simulate(4)[0])


@pytest.mark.parametrize(
    ("name", "setting"),
    [("als", "lags"), ("mehra", "iterations"), ("belanger", "delay"), ("berry-sauer-iterated", "iterations")],
)
def test_refuses_a_setting_of_zero(name, setting):
    with refused(None, setting):
        run(name, simulate(100)[0], **{setting: 0})
