import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import qrbench
from linear_cases import Q, R, simulate
from numpy_reference import em_iteration
from qrbench.assimilation.smoothers import EnsembleSmoother, KalmanSmoother
from qrbench.errors import codes
from qrbench.estimation.cramer_rao import expected_information
from qrbench.estimation.optimisers.parameters import Parameters
from qrbench.estimation.optimisers.squarem import squarem
from qrbench.numerics.compiled.random import Random, fill_normal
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

STRUCTURES = [
    Scalar(3),
    Scaled(Q),
    Diagonal(3),
    Full(3),
    Banded(3, 1),
    Homogeneous(3, 2),
    Parametric(3),
    Blocks([Full(2), Fixed([[0.8]])]),
]
SENSORS = {"H": np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0], [0.3, 0.0, 1.0]]), "R": np.diag([0.3, 0.5, 0.2])}


def fit(name, problem, **settings):
    return qrbench.fit(qrbench.load_method(name).with_settings(settings), problem, 1)


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.kind)
def test_em_climbs_to_the_maximum_and_em_fast_gets_there_sooner(structure):
    problem, _ = simulate(300, missing=0.1, **SENSORS, Q_structure=structure, R_structure=Scalar(3))
    plain, fast = fit("em-eks", problem, iterations=2000, tol=1e-4), fit("em-fast", problem)
    assert np.diff(plain.history[:, -1]).min() > -1e-9
    assert np.diff(fast.history[:, -1]).min() > -1e-9
    assert plain.converged
    assert fast.converged
    assert fast.passes < plain.passes / 2
    assert_allclose(fast.Q, plain.Q, atol=2e-3)
    assert_allclose(fast.R, plain.R, atol=2e-3)
    # A search that uses neither scores nor moments finds nothing higher.
    parameters, smoother = Parameters(problem), KalmanSmoother(problem)
    best = optimize.minimize(
        lambda theta: -smoother.loglik(*parameters.matrices(theta)),
        parameters.of(fast.Q, fast.R),
        method="Nelder-Mead",
        options={"maxfev": 150},
    )
    assert -best.fun < fast.loglik + 1e-5


def test_em_with_the_prior_never_lowers_the_likelihood():
    problem, _ = simulate(60, missing=0.3, R_structure=Diagonal(2))
    with_prior, without = (fit("em-eks", problem, iterations=40, tol=0, prior=flag) for flag in (True, False))
    assert np.diff(with_prior.history[:, -1]).min() > 0
    assert with_prior.loglik > without.loglik


@pytest.mark.parametrize("name", ["em-eks", "em-enks", "em-fast", "auto"])
def test_recovers_q_per_model_step_with_observations_every_third_step(name):
    known = Fixed(SENSORS["R"])
    problem, _ = simulate(6000, interval=3, **SENSORS, Q_structure=Scaled(Q), R_structure=known)
    assert_allclose(fit(name, problem).Q, Q, rtol=0.1)


def test_compiled_ensemble_iteration_equals_plain_numpy_on_the_same_noise():
    class SameNoise:
        def __init__(self, seed):
            self.random = Random(seed)

        def standard_normal(self, shape):
            numbers = np.empty(shape)
            fill_normal(self.random, numbers)
            return numbers

    problem = qrbench.scenarios()["l63-joint"].simulate(1, 0).problem
    rows = problem.observations[:150, :2].copy()
    rows[1::3] = np.nan
    problem = problem.replace(
        observations=rows, observe=qrbench.Linear([[1, 0.5, 0], [0, -1, 2]]), R0=R, R_structure=Full(2)
    )
    smoother, Q0 = EnsembleSmoother(problem, 5), qrbench.Symmetric.of(Q)
    ours = smoother.expect(Q0, problem.R0)
    next_Q, next_R, loglik = em_iteration(problem, Q, R, 100, SameNoise(smoother.seed))
    assert_allclose(ours.Q_moment, next_Q, rtol=1e-6)
    assert_allclose(ours.R_moment, next_R, rtol=1e-6)
    assert ours.loglik == pytest.approx(loglik, rel=1e-7)


@pytest.mark.parametrize("increments", [False, True])
def test_em_fast_on_an_ensemble_finds_em_enks_fixed_point(increments):
    problem, _ = simulate(400, **SENSORS, R_structure=Fixed(SENSORS["R"]))
    plain = fit("em-enks", problem, tol=1e-4, increments=increments)
    assert_allclose(fit("em-fast", problem, filter="enkf", increments=increments).Q, plain.Q, atol=3e-3)


def test_squarem_finds_the_same_maximum():
    problem, _ = simulate(300, **SENSORS, R_structure=Scalar(3))
    leaps = squarem(problem, KalmanSmoother(problem), (problem.Q0, problem.R0), 200, 1e-5)
    assert leaps.converged
    assert leaps.passes < fit("em-eks", problem, iterations=2000, tol=1e-5).passes / 2
    assert_allclose(leaps.Q, fit("em-fast", problem).Q, atol=1e-3)


def test_a_variance_whose_maximum_is_at_zero_converges():
    # Differenced noise is more negatively correlated than any random walk plus noise can be.
    y = np.diff(np.random.default_rng(0).normal(size=301))
    problem, _ = simulate(300, F=np.eye(1), H=np.eye(1), Q=np.eye(1), R=np.eye(1), prior_cov=None)
    estimate = fit("em-fast", problem.replace(observations=y))
    assert estimate.converged
    assert estimate.passes < 25
    assert estimate.Q.values[0] < 1e-8
    assert estimate.R.values[0] == pytest.approx(y.var(ddof=1), rel=1e-3)
    assert codes(estimate.warnings)[0] == "at-zero" and "Q[1,1]" in estimate.warnings[0]


@pytest.mark.parametrize(
    ("q_factor", "r_factor"), [(1e4, 1), (1e-4, 1), (1e3, 1e-3), (1e-3, 1e3), (1e-5, 1e-5)]
)
def test_the_first_guess_does_not_matter(q_factor, r_factor):
    problem, _ = simulate(300, **SENSORS, R_structure=Diagonal(3))
    far = fit("em-fast", problem.replace(Q0=q_factor, R0=r_factor))
    assert far.loglik == pytest.approx(fit("em-fast", problem).loglik, abs=1e-4)
    assert far.passes < 45


def test_standard_errors_match_the_cramer_rao_bound():
    problem, _ = simulate(20_000, **SENSORS, R_structure=Diagonal(3))
    estimate = fit("em-fast", problem)
    bound = np.sqrt(np.diag(np.linalg.inv(expected_information(problem, estimate.Q, estimate.R))))
    assert_allclose(np.r_[estimate.Q_stderr.values, estimate.R_stderr.values], bound, rtol=0.05)
    assert not estimate.warnings


def test_cramer_rao_bound_of_white_noise_is_the_textbook_one():
    problem, _ = simulate(
        500, F=np.zeros((1, 1)), H=np.eye(1), Q=np.eye(1), R=np.eye(1), Q_structure=Fixed([[1.0]])
    )
    information = expected_information(problem, problem.Q0, qrbench.Symmetric.of([2.0]))
    assert_allclose(information, [[500 / (2 * 3.0**2)]])


def test_names_what_the_observations_cannot_identify():
    # The third variable never reaches a sensor.
    problem, _ = simulate(
        300, F=np.diag([0.9, 0.5, 0.7]), H=np.eye(2, 3), Q_structure=Diagonal(3), R_structure=Diagonal(2)
    )
    estimate = fit("em-fast", problem)
    assert codes(estimate.warnings)[0] == "not-identified" and "Q[3,3]" in estimate.warnings[0]
    assert list(np.isfinite(estimate.Q_stderr.diagonal())) == [True, True, False]
    assert estimate.Q.diagonal()[2] == pytest.approx(problem.Q0.diagonal()[2])


def test_auto_shrinks_a_q_that_one_sensor_cannot_determine():
    problem = qrbench.scenarios()["l63-additive-x1"].simulate(1000, 1).problem
    chosen, full = fit("auto", problem), fit("em-fast", problem)
    errors = [np.linalg.norm(estimate.Q.dense() - 0.05 * np.eye(3)) for estimate in (chosen, full)]
    assert errors[0] < errors[1] / 2
    assert "shrunk" in qrbench.codes(chosen.warnings)


def test_em_fast_turns_to_the_ensemble_where_the_extended_filter_loses_track():
    estimate = fit("em-fast", qrbench.scenarios(1)["l96-sparser"].simulate(1000, 0).problem)
    assert codes(estimate.notes)[-1] == "lost-track"
    assert 0.005 < estimate.Q.diagonal().mean() < 0.02


def test_em_does_not_take_the_end_of_a_fast_mode_for_convergence():
    # R settles in a pass or two, while the weakly observed Q has barely begun to move.
    problem, _ = simulate(
        2000, F=np.array([[0.9]]), H=np.eye(1), Q=np.array([[0.01]]), R=np.eye(1), Q0=0.002, R0=5.0
    )
    assert not fit("em-eks", problem, iterations=30).converged
