import numpy as np
import pytest
from scipy import optimize

from linear_cases import F, JointGaussian, Q, R, simulate
from qrbench.assimilation.smoothers import KalmanSmoother
from qrbench.errors import InputError, codes
from qrbench.estimation.optimisers.coordinates import AllParameters
from qrbench.numerics.covariance import (
    Banded,
    Blocks,
    Diagonal,
    Fixed,
    Full,
    Homogeneous,
    Parametric,
    Scalar,
    Scaled,
)
from qrbench.numerics.localisation import Localisation
from qrbench.suite.scenario import scenarios
from qrbench.systems.operators import Lorenz96, Selection
from qrbench.systems.problem import Problem
from qrbench.toolkit.fit_method import fit
from qrbench_methods.likelihood.dee import Dee
from qrbench_methods.likelihood.em_eks import EmEks
from qrbench_methods.likelihood.em_minibatch import EmMinibatch
from qrbench_methods.likelihood.em_online import EmOnline
from qrbench_methods.likelihood.ml_gradient import MlGradient
from qrbench_methods.likelihood.ml_grid import MlGrid
from qrbench_methods.ours.em_fast import EmFast
from skips import skipped

# Two variables seen by three sensors, so that Q and R are both identifiable.
PAIR = {
    "F": F[:2, :2],
    "H": np.array([[1.0, 0.0], [0.5, 1.0], [-1.0, 1.0]]),
    "Q": Q[:2, :2],
    "R": np.diag([0.4, 0.8, 0.6]),
    "R_structure": Diagonal(3),
}


def error(found, truth):
    return np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth)


def ring_problem(n, steps, Q, R=0.1):
    rng, model, sensors = np.random.default_rng(5), Lorenz96(n), np.arange(n)
    start = model.trajectory(8 + rng.normal(size=n), np.zeros((300, n)))[-1]
    truth = model.trajectory(start, Q.sample(rng, steps).T)
    observations = truth + np.sqrt(R) * rng.normal(size=truth.shape)
    structures = Homogeneous(n, 1, periodic=True), Fixed(R * np.eye(n))
    return Problem(
        *(model, Selection(n, sensors), observations, truth[0], 1.0, 0.8, R, *structures),
        members=100,
        filter="enkf",
        localisation=Localisation(2, sensors, sensors, n),
    )


@pytest.mark.parametrize(
    ("method", "tolerance"), [(EmOnline(lag=2), 1e-9), (EmOnline(lag=2, filter="enkf", members=50_000), 0.02)]
)
def test_online_em_steps_towards_the_exact_moments_of_the_lagged_cycle(method, tolerance):
    # Three cycles of three steps, so with a lag of two only the first is ever due.
    problem, _ = simulate(10, Q0=Q, R0=R, interval=3)
    y = problem.observations.copy()
    y[0] = y[6, 1] = np.nan
    problem = problem.replace(observations=y)
    states = np.block(
        [[np.linalg.matrix_power(F, max(k - j, 0)) * (j <= k) for j in range(10)] for k in range(10)]
    )
    design = np.hstack([np.kron(np.eye(10), problem.observe.matrix) @ states, np.eye(20)])[
        ~np.isnan(y.ravel())
    ]
    joint = JointGaussian(problem, Q, R)
    weights = design.T @ np.linalg.solve(joint.observed_cov, joint.innovation)
    excess = np.outer(weights, weights) - design.T @ np.linalg.solve(joint.observed_cov, design)
    Q_excess = np.mean([Q @ excess[k : k + 3, k : k + 3] @ Q for k in (3, 6, 9)], axis=0)
    R_excess = R @ excess[36:38, 36:38] @ R
    estimate, step = fit(method, problem), 11**-0.4
    np.testing.assert_allclose((estimate.Q.dense() - Q) / step, Q_excess, atol=tolerance)
    np.testing.assert_allclose((estimate.R.dense() - R) / step, R_excess, atol=tolerance)


@pytest.mark.parametrize(
    "method", [EmOnline(exponent=0.6), EmOnline(exponent=0.6, filter="enkf"), EmMinibatch()]
)
@pytest.mark.parametrize("interval", [1, 3])
def test_sequential_em_recovers_both_covariances(method, interval):
    problem, _ = simulate(8000 * interval, **PAIR, missing=0.1, interval=interval)
    estimate = fit(method, problem)
    assert error(estimate.Q, PAIR["Q"]) < 0.2
    assert error(estimate.R, PAIR["R"]) < 0.2


def test_online_em_needs_a_lag_to_split_the_innovation_variance():
    problem, _ = simulate(20_000, F=[[0.95]], H=[[1.0]], Q=[[1.0]], R=[[1.0]])
    assert error(fit(EmOnline(exponent=0.6), problem).Q, 1) < 0.2
    assert error(fit(EmOnline(exponent=0.6, lag=0), problem).Q, 1) > 0.5


def test_online_em_is_stable_when_its_estimates_change_much_within_the_lag():
    problem, _ = simulate(2000, **PAIR)
    assert error(fit(EmOnline(exponent=0.3, lag=4), problem).Q, PAIR["Q"]) < 1


@pytest.mark.parametrize("method", [EmOnline(), EmOnline(lag=3), EmMinibatch()])
def test_localisation_lets_fewer_members_than_variables_find_a_correlated_q(method):
    truth = Homogeneous(120, 1, periodic=True).matrix([0.2, 0.06])
    assert error(fit(method, ring_problem(120, 200, truth)).Q, truth.dense()) < 0.25


@pytest.mark.parametrize("method", [EmOnline(), EmMinibatch()])
def test_a_small_ensemble_without_localisation_is_refused(method):
    problem = ring_problem(120, 5, Scalar(120).matrix([0.1])).replace(localisation=None)
    with skipped("few-members"):
        fit(method, problem)


def test_one_batch_is_plain_em():
    problem, _ = simulate(60, missing=0.2)
    batch, plain = fit(EmMinibatch(batch=60, iterations=4), problem), fit(EmEks(iterations=4, tol=0), problem)
    np.testing.assert_allclose(batch.Q, plain.Q, rtol=1e-8)
    np.testing.assert_allclose(batch.R, plain.R, rtol=1e-8)


@pytest.mark.parametrize("method", [EmOnline(), EmMinibatch(), Dee()])
def test_online_methods_follow_a_jump(method):
    problem, _ = simulate(6000, **PAIR, drifts=True)
    later, _ = simulate(2000, 1, **(PAIR | {"Q": 9 * PAIR["Q"]}))
    estimate = fit(method, problem.replace(observations=np.r_[problem.observations, later.observations]))
    assert error(estimate.Q, 9 * PAIR["Q"]) < 0.4


@pytest.mark.parametrize("interval", [1, 3])
def test_dee_recovers_q_where_r_is_known(interval):
    known = PAIR | {"R0": PAIR["R"], "R_structure": Fixed(PAIR["R"])}
    problem, _ = simulate(5000 * interval, **known, missing=0.1, interval=interval)
    assert error(fit(Dee(), problem).Q, PAIR["Q"]) < 0.15


def test_dee_leaves_a_first_guess_that_is_far_too_small():
    problem = scenarios()["l96-q-missing"].simulate(1000, 0).problem
    assert fit(Dee(), problem).Q.diagonal()[0] == pytest.approx(0.01, rel=0.6)


def test_dee_on_one_sample_is_its_maximum_likelihood():
    # With no model error and a known state, S = α I, whose maximum is the mean square.
    zero, sensors = np.zeros((1, 1)), np.ones((200, 1))
    problem, _ = simulate(2, F=zero, H=sensors, Q=zero, R=np.eye(200), Q0=0.0, R0=0.5)
    y = problem.observations
    problem = problem.replace(Q_structure=Fixed(zero), R_structure=Scalar(200))
    # The schedule gives the second cycle a weight of 3 / 61.
    expected = 0.5 + 3 / 61 * (np.mean(y[1] ** 2) - 0.5)
    assert fit(Dee(), problem).R.diagonal()[0] == pytest.approx(expected, abs=1e-4)


def test_dee_warns_where_one_innovation_cannot_tell_q_from_r():
    problem, _ = simulate(300, F=[[0.95]], H=[[1.0]], Q=[[1.0]], R=[[1.0]])
    assert "not-identified" in codes(fit(Dee(), problem).warnings)


STRUCTURES = [
    Full(5),
    Diagonal(5),
    Scalar(5),
    Banded(5, 1, periodic=True),
    Homogeneous(5, 2),
    Parametric(5),
    Blocks([Full(2), Fixed([[0.7]]), Parametric(2)]),
]


def five_variables(structure, steps):
    rng, distance = np.random.default_rng(3), abs(np.subtract.outer(range(5), range(5)))
    matrices = {"F": 0.3 * rng.normal(size=(5, 5)), "H": rng.normal(size=(6, 5)), "R": 0.3 * np.eye(6)}
    return simulate(
        steps, **matrices, Q=0.5**distance, missing=0.1, Q_structure=structure, R_structure=Scalar(6)
    )[0]


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.kind)
def test_the_search_coordinates_give_valid_matrices_and_the_true_gradient(structure):
    problem = five_variables(structure, 20)
    coordinates, kalman = AllParameters(problem, problem.Q0, problem.R0), KalmanSmoother(problem)
    x = np.random.default_rng(0).normal(size=len(coordinates.start))
    assert np.linalg.eigvalsh(coordinates.matrices(3 * x)[0].dense())[0] > 0
    score = coordinates.raw.score(coordinates.parameters(x), kalman.expect(*coordinates.matrices(x)))
    numerical = optimize.approx_fprime(x, lambda at: kalman.loglik(*coordinates.matrices(at)), 1e-7)
    np.testing.assert_allclose(coordinates.pull_back(x, score), numerical, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.kind)
def test_ml_gradient_finds_the_maximum_that_em_does(structure):
    problem = five_variables(structure, 400)
    direct, em = fit(MlGradient(), problem), fit(EmFast(), problem)
    assert direct.converged
    assert direct.loglik == pytest.approx(em.loglik, abs=1e-3)
    assert error(direct.Q, em.Q.dense()) < 2e-3
    np.testing.assert_allclose(direct.R_stderr, em.R_stderr, rtol=1e-2)


def test_ml_gradient_with_an_ensemble_comes_near_the_exact_maximum():
    problem, _ = simulate(400, **(PAIR | {"R_structure": Scalar(3)}))
    ensemble, exact = fit(MlGradient(filter="enkf", iterations=150), problem), fit(MlGradient(), problem)
    assert error(ensemble.Q, exact.Q.dense()) < 0.15
    assert error(ensemble.R, exact.R.dense()) < 0.15


@pytest.mark.parametrize("diffuse", [False, True])
def test_ml_grid_finds_the_best_factors_far_from_the_first_guess(diffuse):
    problem, _ = simulate(500, Q0=60 * Q, R0=R / 30, interval=2)
    problem = problem.replace(prior_cov=None) if diffuse else problem
    grid = fit(MlGrid(), problem)
    best = fit(EmFast(), problem.replace(Q_structure=Scaled(Q), R_structure=Scaled(R)))
    assert grid.converged
    assert error(grid.Q, best.Q.dense()) < 0.02
    assert error(grid.R, best.R.dense()) < 0.02


def test_ml_grid_finds_a_length_scale():
    problem = five_variables(Parametric(5), 400)
    assert error(fit(MlGrid(), problem).Q, fit(EmFast(), problem).Q.dense()) < 0.02


@pytest.mark.parametrize("method", [MlGrid(iterations=4), MlGradient(iterations=4, filter="enkf")])
def test_a_capped_search_says_that_it_has_not_converged(method):
    estimate = fit(method, simulate(100)[0])
    assert (estimate.passes, estimate.converged) == (4, False)


@pytest.mark.parametrize(
    "method",
    [
        EmOnline(lag=-1),
        EmOnline(exponent=0),
        EmMinibatch(batch=0),
        Dee(values=0),
        MlGrid(decades=-1),
        MlGradient(tol=-1),
    ],
)
def test_impossible_settings_are_refused(method):
    with pytest.raises(InputError):
        fit(method, simulate(20)[0])


@pytest.mark.parametrize("size", [0.7, 1.0, 1.2, 1.5])
def test_ml_grid_does_not_settle_on_the_plateau_where_r_vanishes(size):
    problem, _ = simulate(1000, F=[[0.95]], H=[[1.0]], Q=[[1.0]], R=[[1.0]], Q0=3 * size, R0=0.25 * size)
    assert fit(MlGrid(), problem).loglik == pytest.approx(fit(EmFast(), problem).loglik, abs=0.05)
