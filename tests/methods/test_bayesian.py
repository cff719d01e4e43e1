import numpy as np
import pytest
from scipy import stats

from linear_cases import F, JointGaussian, Q, R, simulate
from qrbench.assimilation.filters.cycle import run
from qrbench.assimilation.filters.filter import Filter
from qrbench.errors import InputError, codes
from qrbench.numerics.covariance import (
    Blocks,
    Diagonal,
    Fixed,
    Full,
    Homogeneous,
    Parametric,
    Scalar,
    Scaled,
    Symmetric,
)
from qrbench.numerics.localisation import Localisation
from qrbench.systems.operators import Function, Linear, Lorenz96, Selection
from qrbench.systems.problem import Problem
from qrbench.toolkit.fit_method import fit
from qrbench_methods._one_innovation.cycle import Cycle
from qrbench_methods._one_innovation.densities import log_likelihoods
from qrbench_methods._one_innovation.derivatives import Posterior, differentiate
from qrbench_methods._one_innovation.parameters import tabulate
from qrbench_methods.bayesian.augmentation import StateAugmentation
from qrbench_methods.bayesian.grid import BayesGrid
from qrbench_methods.bayesian.nested import NestedEnKF
from qrbench_methods.bayesian.normal import BayesNormal
from qrbench_methods.bayesian.particle import BayesParticle
from qrbench_methods.bayesian.stroud_bengtsson import StroudBengtsson
from qrbench_methods.bayesian.wishart import BayesWishart
from skips import skipped

ONE_STEP = [BayesGrid(), BayesNormal(), BayesParticle()]
KNOWN_Q = {"Q0": Q, "Q_structure": Fixed(Q)}
KNOWN_R = {"R0": R, "R_structure": Fixed(R)}
SCALAR = {"F": [[0.95]], "H": [[1.0]], "Q": np.eye(1), "R": np.eye(1)}


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: method.name)


def error(found, true):
    return np.linalg.norm(np.asarray(found) - true) / np.linalg.norm(true)


def covariances(cycle, column):
    p, f = cycle.parameters, cycle.f
    return (
        Symmetric(f.Q.envelope, p.Q_weight * column[p.Q_component]).dense(),
        Symmetric(f.R.envelope, p.R_weight * column[p.R_component]).dense(),
    )


def random_likelihoods(cycle, count):
    p = cycle.parameters
    points = np.random.default_rng(1).normal(p.prior_mean, 0.7, (count, p.size))
    table, found = np.empty((p.count, count)), np.empty(count)
    tabulate(p, points, table, np.empty_like(points))
    log_likelihoods(cycle.densities, table, found, np.empty(count))
    return table.T, found - cycle.f.count * np.log(2 * np.pi) / 2


def ring(n, steps, interval=1, **changes):
    rng, model, sensors = np.random.default_rng(3), Lorenz96(n), np.arange(n)
    start = model.trajectory(8 + rng.normal(size=n), np.zeros((200, n)))[-1]
    truth = model.trajectory(start, rng.normal(0, 0.1**0.5, (steps, n)))
    y = truth + rng.normal(0, 0.2**0.5, truth.shape)
    y[np.arange(steps) % interval > 0] = np.nan
    problem = Problem(
        model, Selection(n, sensors), y, truth[0], 0.2, 0.4, 0.2, Scalar(n), Fixed(0.2 * np.eye(n))
    )
    return problem.replace(
        members=40, filter="enkf", localisation=Localisation(3, sensors, sensors, n), **changes
    )


@pytest.mark.parametrize("missing", [[], [0]])
def test_a_cycles_likelihood_has_the_model_error_of_all_its_steps(missing):
    problem, _ = simulate(5, Q0=2 * Q, R0=R)
    y = problem.observations.copy()
    y[:4] = y[4, missing] = np.nan
    problem = problem.replace(observations=y)
    cycle = Cycle(problem, 0, None, None, 12, 1.0)
    assert np.allclose(covariances(cycle, cycle.parameters.current)[0], 2 * Q)
    for column, found in zip(*random_likelihoods(cycle, 70)):
        assert found == pytest.approx(JointGaussian(problem, *covariances(cycle, column)).loglik)


def test_a_localised_likelihood_equals_the_dense_one():
    problem = ring(30, 2, Q_structure=Homogeneous(30, 2, True), R_structure=Parametric(30, True, bandwidth=3))
    y = problem.observations.copy()
    y[1, [0, 7, 8, 29]] = np.nan
    cycle, seen = Cycle(problem.replace(observations=y), 0, None, None, 12, 1.0), ~np.isnan(y[1])
    members = problem.model(cycle.f.previous)
    background = np.cov(members) * problem.localisation.observation_observation.dense()
    for column, found in zip(*random_likelihoods(cycle, 10)):
        parts = covariances(cycle, column)
        assert all(np.linalg.eigvalsh(part)[0] > 0 for part in parts)
        S = (background + sum(parts))[seen][:, seen]
        assert found == pytest.approx(
            stats.multivariate_normal(members.mean(axis=1)[seen], S).logpdf(y[1, seen])
        )


def test_score_and_information_equal_their_closed_forms():
    problem, _ = simulate(2, Q_structure=Scaled(Q), Q0=Q, R_structure=Scaled(R), R0=R)
    cycle = Cycle(problem, 0, None, None, 2, 1.0)
    posterior, H, d = Posterior(cycle.parameters), problem.observe.matrix, cycle.f.innovation
    differentiate(cycle, posterior)
    inverse = np.linalg.inv(cycle.f.HPH.dense() + R)
    ratios = [inverse @ H @ Q @ H.T, inverse @ R]
    assert np.allclose(posterior.score, [(d @ a @ inverse @ d - np.trace(a)) / 2 for a in ratios], 1e-4)
    assert np.allclose(posterior.information, [[np.trace(a @ b) / 2 for a in ratios] for b in ratios], 1e-4)


def test_the_moving_grid_equals_a_fine_fixed_one():
    problem, _ = simulate(300, **SCALAR)
    logs = np.array(np.meshgrid(*[np.linspace(-11, 6, 300)] * 2)).reshape(2, -1)
    values, log_weights = np.exp(logs) * [[4], [0.25]], -0.5 * (logs**2).sum(axis=0) / np.log(10) ** 2
    x, P, (q, r) = problem.prior_mean[0], 1.5, (4, 0.25)
    for k, y in enumerate(problem.observations[:, 0]):
        if k:
            x, P = 0.95 * x, 0.95**2 * P
            S = P + values.sum(axis=0)
            log_weights -= 0.5 * (np.log(S) + (y - x) ** 2 / S)
            P += q
        x, P = x + P / (P + r) * (y - x), P * r / (P + r)
        if k:
            weights = np.exp(log_weights - log_weights.max())
            # The grid's coordinates are the logarithms of the sum and of the ratio.
            total, ratio = np.exp(
                np.log([values.sum(axis=0), values[1] / values[0]]) @ weights / weights.sum()
            )
            q, r = total / (1 + ratio), total * ratio / (1 + ratio)
    estimate = fit(BayesGrid(speed=1.0), problem)  # which is Bayes' rule
    assert [estimate.Q.values[0], estimate.R.values[0]] == pytest.approx([q, r], rel=0.01)


@each(ONE_STEP)
@pytest.mark.parametrize("interval", [1, 3])
def test_the_scale_of_Q_is_found_per_model_step(method, interval):
    problem, _ = simulate(
        8000 * interval, interval=interval, missing=0.2, Q_structure=Scaled(Q), Q0=10 * Q, **KNOWN_R
    )
    assert error(fit(method, problem).Q, Q) < 0.1


@pytest.mark.parametrize("interval", [1, 3])
def test_nested_filters_find_Q_per_model_step_where_forecasts_remember_the_gain(interval):
    slow, small = 0.98 * F / abs(np.linalg.eigvals(F)).max(), 0.02 * Q
    known = {"Q_structure": Scaled(Q), "Q0": 10 * small, **KNOWN_R}
    problem, _ = simulate(6000 * interval, F=slow, Q=small, interval=interval, missing=0.2, **known)
    assert error(fit(NestedEnKF(), problem).Q, small) < 0.2


@each([BayesNormal(), BayesParticle(), NestedEnKF()])
def test_a_full_Q_is_found_where_all_is_observed(method):
    noise, H = 0.5 * np.eye(3), [[1, 0.5, 0], [0, 1, 0], [0, -0.3, 1]]
    problem, _ = simulate(20000, H=H, R=noise, R0=noise, R_structure=Fixed(noise))
    assert error(fit(method, problem).Q, Q) < 0.2


@each([*ONE_STEP, BayesWishart(members=300)])
@pytest.mark.parametrize("interval", [1, 2])
def test_a_full_R_is_found(method, interval):
    small = 0.1 * Q
    problem, _ = simulate(
        5000 * interval, Q=small, Q0=small, Q_structure=Fixed(small), missing=0.1, interval=interval
    )
    assert error(fit(method, problem).R, R) < 0.12


@each(ONE_STEP)
def test_Q_and_R_of_one_shape_are_found_only_as_a_sum_and_with_a_warning(method):
    white = SCALAR | {"F": [[0.0]]}
    estimate = fit(method, simulate(4000, **white)[0])
    assert estimate.Q.values + estimate.R.values == pytest.approx(2, rel=0.08)
    assert codes(estimate.warnings) == ["not-identified"]
    assert not fit(method, simulate(50, Q_structure=Scalar(3), R_structure=Scalar(2))[0]).warnings


@pytest.mark.parametrize(("method", "factor"), [(BayesGrid(), 1e-4), (BayesNormal(), 1e-2)])
def test_a_first_guess_far_off_and_other_units(method, factor):
    problem, _ = simulate(4000, Q0=factor * Q, Q_structure=Scaled(Q), **KNOWN_R)
    found = fit(method, problem).Q.dense()
    assert error(found, Q) < 0.15
    tiny = problem.replace(
        observations=1e-9 * problem.observations,
        prior_mean=1e-9 * problem.prior_mean,
        prior_cov=problem.prior_cov.scaled(1e-18),
        Q0=1e-18 * factor * Q,
        R0=1e-18 * R,
        R_structure=Fixed(1e-18 * R),
    )
    assert error(1e18 * fit(method, tiny).Q.dense(), found) < 1e-3


def test_a_length_scale_is_found():
    true = Parametric(6).matrix([2.0, 3.0]).dense()
    model = {"F": 0.5 * np.eye(6, k=1), "H": np.eye(6), "Q": 0.1 * np.eye(6), "R": true}
    problem, _ = simulate(1500, **model, Q0=0.1, Q_structure=Fixed(model["Q"]), R_structure=Parametric(6))
    assert Parametric(6).parameters(fit(BayesGrid(), problem).R) == pytest.approx([2, 3], rel=0.12)


@each([*ONE_STEP, NestedEnKF(), StateAugmentation()])
def test_a_fixed_block_stays_and_a_reduction_is_noted(method):
    structure = Blocks([Fixed([[0.7]]), Full(2)])
    estimate = fit(method, simulate(200, Q_structure=structure, Q0=np.diag([0.7, 3, 3]))[0])
    assert np.allclose(estimate.Q.dense()[0], [0.7, 0, 0], 1e-12, 0)
    assert estimate.Q.dense()[1, 1] != 3
    assert estimate.notes or method.name == "nested-enkf"


def test_many_blocks_share_one_scale():
    Q_blocks = Blocks([Scalar(1)] * 3)
    estimate = fit(
        BayesGrid(), simulate(100, interval=2, Q_structure=Q_blocks, Q0=[1, 2, 3], R_structure=Diagonal(2))[0]
    )
    assert estimate.Q.diagonal() / estimate.Q.diagonal()[0] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(("n", "steps"), [(40, 400), (210, 120)])
def test_several_steps_of_a_chaotic_model(n, steps):
    estimate = fit(BayesGrid(), ring(n, steps, interval=2))
    assert estimate.Q.diagonal()[0] == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("scheme", ["ekf", "enkf"])
def test_a_nonlinear_observation_operator(scheme):
    _, truth = simulate(1500, Q=0.01 * Q)
    observe = Function(lambda x: np.array([3 * np.sin(x[0]) + x[1], np.exp(x[2])]), 3, 2)
    y = observe(truth.T).T + np.random.default_rng(2).normal(0, 0.1, (1500, 2))
    problem = simulate(1500, Q_structure=Scaled(Q), Q0=0.1 * Q, R_structure=Fixed(0.01 * np.eye(2)), R0=0.01)[
        0
    ]
    problem = problem.replace(
        observe=observe, observations=y, prior_mean=truth[0], prior_cov=0.01, members=30
    )
    assert error(fit(BayesGrid(filter=scheme), problem).Q, 0.01 * Q) < 0.2


@each([*ONE_STEP, NestedEnKF(), StroudBengtsson()])
def test_a_drifting_Q_is_followed(method):
    def stretch(scale):
        return simulate(3000, **SCALAR | {"Q": scale * np.eye(1)}, Q0=1.0, R0=1.0)[0]

    # Nested filters learn most where Q is small, so that is the past which they cling to.
    before, after = (0.05, 3) if method.name == "nested-enkf" else (10, 0.3)
    problem = stretch(after)
    problem = problem.replace(observations=np.r_[stretch(before).observations, problem.observations])
    if method.name != "stroud-bengtsson":
        problem = problem.replace(R_structure=Fixed(np.eye(1)))
    steady, following = (fit(method, problem.replace(drifts=drifts)).Q.values[0] for drifts in (False, True))
    assert abs(np.log(following / after)) < np.log(2.5) < abs(np.log(steady / after))


@pytest.mark.parametrize("method", [BayesGrid(), BayesParticle()])
def test_a_variance_that_one_step_does_not_show_stays_near_its_starting_value(method):
    """Q drives only the second variable, which reaches the sensor a step later."""
    rng, model = np.random.default_rng(1000), Linear([[0.5, 1.0], [0.0, 0.5]])
    y = model.trajectory([0, 0], rng.normal(size=(60, 2)) * [0, 1])[:, :1] + rng.normal(size=(60, 1))
    problem = Problem(
        model,
        Selection(2, [0]),
        y,
        [0, 0],
        1.0,
        1.0,
        1.0,
        Scalar(1),
        Fixed(Symmetric.of(1.0, 1)),
        G=[[0], [1]],
    )
    assert 0.5 < fit(method, problem, 1).Q.values[0] < 2


def test_stroud_bengtsson_gives_the_exact_posterior_mean():
    problem, _ = simulate(30, missing=0.2, interval=2, Q0=3 * Q, R0=3 * R)
    joint = JointGaussian(problem, 3 * Q, 3 * R)
    square = joint.innovation @ np.linalg.solve(joint.observed_cov, joint.innovation)
    posterior = stats.invgamma((3 + len(joint.innovation)) / 2, scale=(1 + square) / 2)
    estimate = fit(StroudBengtsson(), problem)
    assert np.allclose(estimate.Q, 3 * Q * posterior.mean())
    assert np.allclose(estimate.R, 3 * R * posterior.mean())


def test_stroud_bengtsson_applies_to_a_perfect_model_but_to_no_other_known_Q():
    perfect = {"Q": 1e-30 * Q, "Q0": 0 * Q, "Q_structure": Fixed(0 * Q)}
    problem, _ = simulate(2000, **perfect, R0=10 * R, R_structure=Scaled(R))
    assert error(fit(StroudBengtsson(), problem).R, R) < 0.1
    assert StroudBengtsson().skip_reason(problem.replace(**KNOWN_Q))


def test_stroud_bengtsson_finds_the_scale_with_an_ensemble():
    problem, _ = simulate(3000, interval=2, Q0=20 * Q, R0=20 * R)
    assert error(fit(StroudBengtsson(filter="enkf"), problem).Q, Q) < 0.1


def test_state_augmentation_filters_well_but_does_not_learn():
    problem, _ = simulate(
        300, missing=0.2, keep_states=True, **KNOWN_Q | {"Q_structure": Scaled(Q)}, **KNOWN_R
    )
    exact = Filter(problem, 0)
    run(exact)
    states = fit(StateAugmentation(spread=0.01, members=2000), problem).states
    assert error(states.mean, exact.record.means) < 0.08
    assert error(states.variance, exact.record.variances) < 0.08
    wrong = simulate(1000, Q_structure=Scaled(Q), Q0=10 * Q, **KNOWN_R)[0]
    errors = [error(fit(StateAugmentation(), wrong, seed).Q, Q) for seed in range(9)]
    assert np.median(errors) > 0.8


def test_model_error_that_one_step_hides_is_refused():
    hidden = np.diag([0.0, 0.0, 1.0])
    problem, _ = simulate(20, H=[[1, 0, 0], [0, 1, 0]], Q_structure=Scaled(hidden), Q0=hidden)
    with skipped("not-observable"):
        fit(BayesGrid(), problem)


@pytest.mark.parametrize(
    "method",
    [
        BayesGrid(points=2),
        BayesNormal(spread=0),
        BayesParticle(jitter=2),
        NestedEnKF(window=0),
        BayesWishart(filter="ekf"),
    ],
)
def test_bad_settings_are_refused(method):
    with pytest.raises(InputError):
        fit(method, simulate(20)[0])


@pytest.mark.parametrize("seed", range(12))
def test_the_grids_spacing_does_not_matter_where_a_small_R_is_a_cliff(seed):
    # More observations than variables: in one direction, R is all of the innovation variance.
    model = {"F": F[:2, :2], "H": [[1, 0], [0.5, 1], [-1, 1]], "Q": Q[:2, :2], "R": np.diag([0.4, 0.8, 0.6])}
    problem, _ = simulate(200, seed, **model, missing=0.25)
    coarse, fine = (fit(BayesGrid(points=points), problem) for points in (None, 41))
    assert error(coarse.Q, fine.Q.dense()) < 0.03
    assert error(coarse.R, fine.R.dense()) < 0.03


def test_interpolating_the_past_agrees_with_replaying_it(monkeypatch):
    problem, _ = simulate(3000, Q_structure=Scaled(Q), Q0=4 * Q, R_structure=Scaled(R), R0=R / 4)
    replayed = fit(BayesGrid(), problem)
    monkeypatch.setattr("qrbench_methods.bayesian.grid._LARGEST_REPLAY", 5e4)
    interpolated = fit(BayesGrid(), problem)
    assert 0 < error(interpolated.Q, replayed.Q.dense()) < 0.02
    assert error(interpolated.R, replayed.R.dense()) < 0.02
