"""Filters and smoothers on systems that vary, are driven, run in continuous time or come in several runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.statespace.initialization import Initialization

import qrbench
from linear_cases import F, R, simulate
from qrbench.assimilation.smoothers import KalmanSmoother
from qrbench.estimation.optimisers.parameters import Parameters
from qrbench.estimation.optimisers.scoring import Scoring
from qrbench.files.model_file import Known, ModelSource
from qrbench.systems.continuous import discretise
from qrbench.toolkit import smoother
from real_systems import Q, peer, peer_gradient, problem_of, varying
from skips import skipped

FLAT_VOLUME = 0.5 * np.log(2 * np.pi)  # for each diffuse variable, which statsmodels leaves out
DIAGONAL_R = np.diag(np.diag(R))


def agree(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("diffuse", [False, True])
def test_likelihood_and_states_equal_statsmodels(diffuse):
    system, R_ = varying(), DIAGONAL_R if diffuse else R
    ours, theirs = qrbench.smooth(problem_of(system, diffuse), Q, R_), peer(system, Q, R_, diffuse).smooth()
    agree(ours.loglik, theirs.llf + 3 * FLAT_VOLUME * diffuse)
    agree(smoother(problem_of(system, diffuse)).loglik(Q, R_), ours.loglik)
    # Where F varies, statsmodels' exact diffuse smoother is off in the first row, by its own wide prior.
    agree(ours.smoothed.mean[diffuse:], theirs.smoothed_state.T[diffuse:])
    agree(ours.smoothed.variance[diffuse:], np.diagonal(theirs.smoothed_state_cov)[diffuse:])
    if diffuse:
        wide = peer(system, Q, R_)
        wide.initialize_known(np.zeros(3), 1e6 * np.eye(3))
        assert_allclose(ours.smoothed.mean[0], wide.smooth().smoothed_state[:, 0], atol=1e-4)
    agree(ours.filtered.mean[5:], theirs.filtered_state.T[5:])
    if not diffuse:
        seen = ~np.isnan(system.y)
        agree(ours.innovations[seen], theirs.forecasts_error.T[seen])
        agree(ours.innovation_variance[seen], np.diagonal(theirs.forecasts_error_cov)[seen])


@pytest.mark.parametrize("diffuse", [False, True])
def test_runs_and_gradient_equal_statsmodels(diffuse):
    system, parts = varying(60), [slice(0, 25), slice(25, 41), slice(41, 60)]
    changes = {"R_structure": qrbench.Diagonal(2)} if diffuse else {}
    problem = problem_of(system, diffuse, runs=np.repeat(["a", "b", "a"], [25, 16, 19]), **changes)
    parameters = Parameters(problem)
    theta = parameters.of(problem.Q0, problem.R0)

    def loglik(theta):
        Q_, R_ = map(np.asarray, parameters.matrices(theta))
        return sum(
            peer(system, Q_, R_, diffuse, rows).loglike() + 3 * FLAT_VOLUME * diffuse for rows in parts
        )

    expected = KalmanSmoother(problem).expect(problem.Q0, problem.R0)
    agree(expected.loglik, loglik(theta))
    agree(parameters.score(theta, expected), peer_gradient(loglik, theta))
    states = [peer(system, Q, problem.R0.dense(), diffuse, rows).smooth() for rows in parts]
    ours = qrbench.smooth(problem, Q, problem.R0).smoothed
    rows = ~problem.fresh if diffuse else slice(None)
    agree(ours.mean[rows], np.vstack([each.smoothed_state.T for each in states])[rows])
    agree(ours.variance[rows], np.vstack([np.diagonal(each.smoothed_state_cov) for each in states])[rows])


@pytest.mark.parametrize("diffuse", [False, True])
def test_the_gradient_by_named_entries_equals_statsmodels(diffuse):
    system = varying()
    tables = {
        "model": {
            "F": [["a", 0.3, 0], [-0.2, "x", "-b"], [0.1, -0.4, "a"]],
            "G": system.G,
            "offset": system.c,
        },
        "observations": {"H": system.H, "offset": ["b", 0], "errors": system.s},
        "parameters": {"a": 0.6, "b": 0.2},
        "Q": {"initial": Q},
        "R": {"structure": "diagonal", "initial": DIAGONAL_R},
    } | ({} if diffuse else {"prior": {"mean": [0.5, 0, -0.5], "cov": np.eye(3) + 0.5}})
    x = np.linspace(0, 1, 40)
    problem = ModelSource.from_dict(tables).spec(Known(np.arange(40.0), {"x": x})).problem(system.y)
    scoring = Scoring(problem, KalmanSmoother(problem))
    theta = scoring.parameters.of(problem.Q0, problem.R0)

    def loglik(theta):
        a, b = theta[-2:]
        system.F = np.array([[[a, 0.3, 0], [-0.2, value, -b], [0.1, -0.4, a]] for value in x])
        system.d = np.tile([b, 0], (40, 1))
        return peer(system, *map(np.asarray, scoring.parameters.matrices(theta)), diffuse).loglike()

    agree(scoring.evaluate(theta).score, peer_gradient(loglik, theta))


def test_the_information_with_g_and_runs_is_that_of_the_dense_formula():
    system = varying(12)
    problem = problem_of(system, runs=np.arange(12) // 6)
    kalman, parameters = KalmanSmoother(problem), Parameters(problem)
    theta, seen = parameters.of(problem.Q0, problem.R0), ~np.isnan(system.y.ravel())

    def moments(theta):
        """Of all observations, from each state as a linear function of the start and the errors."""
        Q_, R_ = map(np.asarray, parameters.matrices(theta))
        sources = linalg.block_diag(*[np.eye(3) + 0.5] * 2, *[Q_] * 12)
        means, rows = [], []
        for k in range(12):
            if k % 6 == 0:
                mean, weights = problem.prior_mean, np.eye(3, 30, k // 2)
            else:
                mean = system.F[k] @ mean + system.c[k]
                weights = system.F[k] @ weights + system.G[k] @ np.eye(2, 30, 6 + 2 * k)
            means.append(system.H[k] @ mean + system.d[k])
            rows.append(system.H[k] @ weights)
        design = np.vstack(rows)
        noise = linalg.block_diag(*(np.outer(s, s) * R_ for s in system.s))
        return np.ravel(means)[seen], (design @ sources @ design.T + noise)[np.ix_(seen, seen)]

    mean, V = moments(theta)
    u = np.linalg.solve(V, system.y.ravel()[seen] - mean)
    working = np.array([(moments(theta + e)[1] - V) @ u for e in np.eye(len(theta))])
    kalman.expect(Q, R)
    agree(kalman.information(*parameters.split(theta)), working @ np.linalg.solve(V, working.T) / 2)


def test_a_stationary_start_beside_a_diffuse_one_equals_statsmodels():
    system = varying()
    # The first variable integrates the stable other two.
    transition = np.array([[1.0, 0.3, 0.0], [0.0, 0.7, 0.4], [0.0, -0.4, 0.5]])
    system.F[:], system.G[:], system.c[:] = transition, system.G[0], system.c[0]
    problem = problem_of(system, True, stationary=True, R_structure=qrbench.Diagonal(2))
    assert list(problem.stationary) == [False, True, True]
    parameters = Parameters(problem)

    def ssm(theta):
        model, start = peer(system, *map(np.asarray, parameters.matrices(theta))), Initialization(3)
        start.set(0, "diffuse")
        start.set((1, 3), "stationary")
        model.initialize(start)
        return model

    theta, expected = parameters.of(Q, DIAGONAL_R), KalmanSmoother(problem).expect(Q, DIAGONAL_R)
    agree(expected.loglik, ssm(theta).loglike() + FLAT_VOLUME)
    agree(parameters.score(theta, expected), peer_gradient(lambda at: ssm(at).loglike(), theta))
    agree(qrbench.smooth(problem, Q, DIAGONAL_R).smoothed.mean, ssm(theta).smooth().smoothed_state.T)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_continuous_step_equals_van_loans(unit):
    rng, dt = np.random.default_rng(1), np.array([0.0, 1e-3, 0.4, 3.0])
    A, G, units = (
        rng.normal(size=(3, 3)) - np.eye(3),
        rng.normal(size=(3, 2)),
        np.array([[unit], [1], [1 / unit]]),
    )
    for length, step, integral, terms in zip(dt, *discretise(A * units / units.T, G * units, dt)):
        block = linalg.expm(length * np.block([[-A, G @ Q @ G.T], [np.zeros((3, 3)), A.T]]))
        exact = block[3:, 3:].T
        agree(step / units * units.T, exact)
        agree(integral / units * units.T, np.linalg.solve(A, exact - np.eye(3)))
        agree(sum(term @ Q @ term.T for term in terms / units), exact @ block[:3, 3:])


def test_a_stiff_step_reaches_the_stationary_covariance():
    A, G = np.array([[-1e4, 3.0], [1.0, -2.0]]), np.array([[1.0, 0.2], [-0.5, 1.0]])
    terms = discretise(A, G, np.array([50.0]))[2][0]
    stationary = linalg.solve_continuous_lyapunov(A, -G @ Q @ G.T)
    assert_allclose(sum(term @ Q @ term.T for term in terms), stationary, rtol=1e-8)


@pytest.mark.parametrize("scheme", ["enkf", "etkf"])
def test_a_large_ensemble_agrees_with_the_kalman_smoother(scheme):
    problem = problem_of(varying(), runs=np.arange(40) // 20)
    exact, ensemble = smoother(problem), smoother(problem, 1, scheme, 20_000 if scheme == "enkf" else 1500)
    assert ensemble.loglik(Q, R) == pytest.approx(exact.loglik(Q, R), rel=0.02)
    ours, theirs = ensemble.smooth(Q, R).smoothed, exact.smooth(Q, R).smoothed
    assert np.sqrt(np.mean((ours.mean - theirs.mean) ** 2 / theirs.variance)) < 0.15
    ours, theirs = ensemble.expect(Q, R), exact.expect(Q, R)
    assert_allclose(ours.Q_moment, theirs.Q_moment, atol=0.08)
    assert_allclose(ours.R_moment, theirs.R_moment, atol=0.08)


@pytest.mark.parametrize(("scheme", "diffuse"), [("ekf", False), ("ekf", True), ("enkf", False)])
def test_wrapped_angles_give_what_the_unwrapped_series_gives(scheme, diffuse):
    problem = simulate(80, missing=0.1, filter=scheme, **({"prior_cov": None} if diffuse else {}))[0]
    wrapped = problem.observations.copy()
    wrapped[:, 1] %= 40
    angles = problem.replace(observations=wrapped, periods=[0, 40])
    assert smoother(angles).loglik(np.eye(3), R) == pytest.approx(smoother(problem).loglik(np.eye(3), R))
    assert (
        smoother(angles.replace(periods=None)).loglik(np.eye(3), R)
        < smoother(problem).loglik(np.eye(3), R) - 100
    )


def test_a_bearing_is_differenced_across_its_cut():
    bearing = qrbench.Function(lambda x: np.arctan2(x[1:2], x[0]), 3, 1)
    problem = qrbench.Problem(
        qrbench.Linear(F),
        bearing,
        [[3.1]],
        [-2, 0, 1],
        1,
        1,
        1,
        qrbench.Full(3),
        qrbench.Full(1),
        periods=2 * np.pi,
    )
    assert_allclose(problem.standardised.observe.jacobian([-2, 0, 1], 0), [[0, -0.5, 0]], atol=1e-6)


def test_a_method_with_a_filter_of_its_own_is_skipped_where_it_would_be_wrong():
    class OwnLoop(qrbench.Method):
        def estimate(self, problem, rng):
            return qrbench.Estimate(R=np.nanvar(problem.observations, axis=0))

    class OnTheSharedSmoother(qrbench.Method):
        def estimate(self, problem, rng):
            return qrbench.Estimate(R=smoother(problem).expect(problem.Q0, problem.R0).R_moment)

    class ByTheMatrix(qrbench.Method):
        def estimate(self, problem, rng):
            return qrbench.Estimate(Q=problem.model.matrix @ problem.model.matrix.T)

    class Constant(OnTheSharedSmoother):
        assumes = ("constant",)

    problem = problem_of(varying())
    assert_allclose(qrbench.fit(OnTheSharedSmoother(), problem).R, smoother(problem).expect(Q, R).R_moment)
    for method in (OwnLoop(), ByTheMatrix(), Constant()):
        with skipped("assumption"):
            qrbench.fit(method, problem)
