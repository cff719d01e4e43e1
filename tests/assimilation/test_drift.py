"""The filter that follows factors on Q and R, and the test that calls for it."""

import itertools
import re

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import logsumexp

import linear_cases
import qrbench
import real_systems
from qrbench.assimilation.filters.cycle import run
from qrbench.assimilation.filters.filter import Filter
from qrbench.estimation.drift import Drift, find_drift, follow
from qrbench.estimation.drift.alarm import steadiness
from qrbench.estimation.drift.following import track
from qrbench.suite.protocol import true_filter
from qrbench.systems.budget import metered
from qrbench.toolkit.registry import load_method
from refusals import refused

BOTH = Drift(0.05, 0.05, 0.01, 0.01)
SMALL_L96 = {"model.size": 12, "members": 20, "localisation": 2.0, "window": 300, "windows.test": 100}


def twin_of(name, seed=3000, **overrides):
    return qrbench.scenarios()[name].with_overrides(overrides).simulate(seed, 0)


def jumping(q, r, share=0.5, name="ar1", **overrides):
    errors = {"process": "jump", "period": 500, "q_factor": q, "r_factor": r, "share": share}
    return twin_of(name, window=1000, **{"truth.errors": errors, "windows.test": 1000}, **overrides)


def scalar(y, F=0.9, **changes):
    one = qrbench.Linear([[1.0]])
    fields = {"Q0": 1.0, "R0": 1.0, "Q_structure": qrbench.Full(1), "R_structure": qrbench.Full(1)}
    return qrbench.Problem(qrbench.Linear([[F]]), one, y, 0.0, 1.0, **fields | changes)


def over_oracle(twin, found):
    followed = follow(twin.both_windows, found.Q, found.R, found.drift, 1).states
    best, test = (
        true_filter(twin, twin.both_windows, np.random.default_rng(1)),
        slice(twin.problem.steps, None),
    )
    return np.linalg.norm((followed.mean - twin.truth)[test]) / np.linalg.norm((best.mean - twin.truth)[test])


@pytest.mark.parametrize("scheme", ["ekf", "enkf", "denkf", "letkf"])
def test_without_drift_it_is_the_plain_filter(scheme):
    twin = twin_of("l96-sparse", **SMALL_L96 | {"window": 20, "filter.kind": scheme})
    f = Filter(twin.problem.replace(keep_states=True), 5, Q=twin.Q, R=twin.R)
    run(f)
    followed = follow(twin.problem, twin.Q, twin.R, Drift(), 5)
    np.testing.assert_allclose(followed.states, [f.record.means, f.record.variances], atol=1e-9)
    assert followed.loglik == pytest.approx(f.loglik)
    assert (followed.Q_scale == 1).all() and not followed.R_log_sd.any()


def test_its_analyses_are_those_of_statsmodels_with_the_factors_that_it_reports():
    """With gaps, empty rows, G, reported errors, and matrices that vary."""
    system = real_systems.varying(60)
    system.y[30:] *= 8
    followed = follow(real_systems.problem_of(system), real_systems.Q, linear_cases.R, BOTH)
    assert np.ptp(np.log(followed.Q_scale)) > 1 < np.ptp(np.log(followed.R_scale))
    system.G = system.G * np.sqrt(followed.Q_scale)[:, None, None]
    system.s = system.s * np.sqrt(followed.R_scale)[:, None]
    peer = real_systems.peer(system).filter()
    np.testing.assert_allclose(followed.states.mean, peer.filtered_state.T, atol=1e-8)
    np.testing.assert_allclose(followed.states.variance, peer.filtered_state_cov.diagonal(), atol=1e-8)


def test_its_likelihood_is_in_the_units_of_the_data():
    system = real_systems.varying()
    followed = follow(real_systems.problem_of(system), real_systems.Q, linear_cases.R, Drift())
    np.testing.assert_allclose(followed.step_loglik, real_systems.peer(system).filter().llf_obs, atol=1e-9)


def test_it_is_near_the_exact_mixture_over_all_stories_of_jumps():
    y, chance, (nodes, weights) = [0.4, -0.9, 0.3, 6.0, -5.0], 0.1, np.polynomial.hermite_e.hermegauss(9)
    levels, weights = 1.2 * nodes, weights / weights.sum()
    moves = (1 - chance) * np.eye(9) + chance * weights
    stories = np.array(list(itertools.product(range(9), repeat=len(y))))
    logp = np.log(weights[stories[:, 0]] * moves[stories[:, :-1], stories[:, 1:]].prod(axis=1))
    mean, variance = 0.0, 1.0
    for value, log_r in zip(y, levels[stories.T]):
        logp += stats.norm.logpdf(value, mean, np.sqrt(variance + np.exp(log_r)))
        gain = variance / (variance + np.exp(log_r))
        analysis = mean + gain * (value - mean)
        mean, variance = 0.9 * analysis, 0.81 * variance * (1 - gain) + 1
    posterior = np.exp(logp - logsumexp(logp))
    followed = follow(scalar(y), 1.0, 1.0, Drift(R_jumps=chance, spread=1.2))
    assert followed.loglik == pytest.approx(logsumexp(logp), abs=0.3)
    plain = follow(scalar(y), 1.0, 1.0, Drift())
    assert plain.loglik < logsumexp(logp) - 5
    # One filter stands for all stories, so this is near and not equal.
    sd = np.sqrt(np.cov(log_r, aweights=posterior, ddof=0))
    assert np.log(followed.R_scale[-1]) == pytest.approx(posterior @ log_r, abs=sd / 2)
    assert followed.R_log_sd[-1] == pytest.approx(sd, rel=0.15)
    near = pytest.approx(posterior @ analysis, abs=np.sqrt(posterior @ (variance - 1) / 0.81) / 2)
    assert followed.states.mean[-1, 0] == near != plain.states.mean[-1, 0]


def test_a_row_has_a_density_that_sums_to_one():
    past, values = [0.3, 2.0, -1.0, 0.5, 4.0], np.sinh(np.linspace(-5, 5, 120))
    density = [np.exp(follow(scalar([*past, y]), 1.0, 1.0, BOTH).step_loglik[-1]) for y in values]
    assert np.dot(density, np.gradient(values)) == pytest.approx(1, abs=0.01)


def test_one_sensor_tells_constant_Q_from_R_as_well_as_the_exact_likelihood():
    problem, _ = linear_cases.simulate(3000, F=[[0.9]], H=[[1.0]], Q=[[2.0]], R=[[0.5]])
    exact = qrbench.fit(load_method("em-fast"), problem, np.random.default_rng(0))
    followed, _ = track(
        problem, *problem.covariances(1.0, 1.0), Drift(), np.random.default_rng(0), (2.0, 2.0)
    )
    for scale, sd, best, error in (
        (followed.Q_scale, followed.Q_log_sd, exact.Q, exact.Q_stderr),
        (followed.R_scale, followed.R_log_sd, exact.R, exact.R_stderr),
    ):
        assert scale[-1] == pytest.approx(best.values[0], abs=error.values[0])
        assert scale[-1] * sd[-1] == pytest.approx(error.values[0], rel=0.25)


def test_it_is_causal():
    y = np.random.default_rng(0).normal(size=60)
    whole, part = (follow(scalar(rows), 1.0, 1.0, BOTH) for rows in (y, y[:40]))
    np.testing.assert_array_equal(whole.states.mean[:40], part.states.mean)
    np.testing.assert_array_equal(whole.step_loglik[:40], part.step_loglik)


def test_a_fixed_covariance_is_held():
    problem = jumping(1.0, 10.0).problem.replace(R0=1.0, R_structure=qrbench.Fixed(np.eye(1)))
    assert (follow(problem, 1.0, 1.0, BOTH).R_scale == 1).all()
    found = find_drift(problem, 1.0, 1.0)
    assert found.drift.moving == ("Q",) and found.R.values == 1


@pytest.mark.parametrize(
    ("q", "r", "share", "moving"),
    [(1, 10, 0.5, "R"), (20, 1, 0.5, "Q"), (1, 1e3, 0.2, "R"), (1e3, 1, 0.2, "Q")],
)
def test_a_jump_is_found_named_measured_and_followed(q, r, share, moving):
    twin = jumping(q, r, share)
    problem = twin.problem.replace(drifts=False)
    white = qrbench.fit(load_method("em-fast"), problem, np.random.default_rng(0))
    found = find_drift(problem, white.Q, white.R)
    size, error = map(float, re.search(r"of (\S+) ± (\S+)", found.sentence.replace(",", "")).groups())
    assert (
        found.sentence.code == "drift"
        and found.drift.moving[0] == moving
        and getattr(found.drift, f"{moving}_jumps")
    )
    assert abs(np.log(size / (q * r))) < 2 * error / size < 2
    assert found.gain == pytest.approx(found.followed.loglik - white.loglik)
    assert over_oracle(twin, found) < 1.05


def test_an_ensemble_follows_both_within_its_budget():
    twin = twin_of("l96-drift", **SMALL_L96 | {"truth.errors.period": 300})
    problem, passes = twin.problem, {}
    for budget in (3, 5, 8, 13):
        with metered(problem.model, budget, problem.pass_cost):
            found = find_drift(problem, twin.Q, twin.R)
            passes[budget] = found and found.passes
            assert problem.passes_left == pytest.approx(budget - (passes[budget] or 0))
        if found:
            R = found.R.values[0] * found.followed.R_scale / (twin.R.values[0] * twin.R_scale[:300])
            assert np.median(abs(np.log(R))) < 0.25
    assert passes == {3: None, 5: 4, 8: 7, 13: 13}


def test_a_nonlinear_system_says_nothing_of_a_negligible_Q():
    twin = twin_of("l96-sparse", **SMALL_L96 | {"window": 100})
    followed = follow(twin.problem, twin.Q.scaled(1e-12), twin.R, Drift(Q_wander=0.1))
    assert abs(np.log(followed.Q_scale)).max() < 0.01


def test_it_says_where_Q_and_R_cannot_be_told_apart():
    y = np.random.default_rng(0).normal(size=600) * np.repeat([1.0, 2.0], 300)
    assert "cannot tell a change in Q from one in R" in find_drift(scalar(y, F=0.0), 1.25, 1.25).sentence


def test_a_right_model_has_no_drift_unless_one_is_asked_for():
    twin = twin_of("linear-2d")
    assert find_drift(twin.problem, twin.Q, twin.R) is None
    found = find_drift(twin.problem, twin.Q, twin.R, asked=True)
    assert not found.evident and found.sentence.code == "no-clear-sign"
    assert over_oracle(twin, found) < 1.005


def alarms(noise, Q=1.0, R=1.0, runs=60):
    """How often the test fires on the innovations of a steady filter, given `noise(rng)` of both kinds."""
    rng, P = np.random.default_rng(0), 1.0
    for _ in range(200):
        P = 0.95**2 * P * R / (P + R) + Q
    series = (lfilter([1], [1, -0.95], eta) + eps for eta, eps in (noise(rng) for _ in range(runs)))
    return sum(steadiness(lfilter([1, -0.95], [1, -0.95 * R / (P + R)], y)[:, None]) < 0.005 for y in series)


def test_the_alarm_is_for_slow_changes_and_not_for_outliers():
    rows = np.arange(1500)
    assert alarms(lambda rng: rng.normal(size=(2, 1500))) <= 1
    assert alarms(lambda rng: rng.standard_t(2.5, (2, 1500))) <= 1
    assert alarms(lambda rng: rng.normal(size=(2, 1500)) + np.outer([0, 300], rows == 700), R=60.0) <= 1
    assert alarms(lambda rng: rng.normal(size=(2, 1500)) * np.where(rows > 700, [[1], [2]], 1), R=2.5) >= 57
    # Q / R moves, and the innovations keep their size.
    swap = np.sqrt(np.where(rows > 700, [[2.2], [0.15]], [[0.1], [1.7]]))
    assert alarms(lambda rng: rng.normal(size=(2, 1500)) * swap) >= 57


@pytest.mark.parametrize(
    "y", [[1.0], [np.nan, 2.0, np.nan], np.zeros(300), np.r_[np.ones(50), 1e12, np.ones(50)], np.arange(99.0)]
)
def test_odd_series_stay_finite(y):
    found = find_drift(scalar(y), 1.0, 1.0, asked=True)
    assert np.isfinite([*found.followed.states.mean[:, 0], *found.followed.R_log_sd, found.gain]).all()


def test_runs_with_a_diffuse_prior_in_any_units():
    twin = jumping(1.0, 10.0)
    found = []
    for unit in (1.0, 1e-9):
        problem = twin.problem.replace(
            observations=unit * twin.problem.observations, prior_cov=None, runs=np.arange(1000) // 100
        )
        found.append(find_drift(problem, twin.Q.scaled(unit**2), twin.R.scaled(unit**2)))
    assert found[0].sentence == found[1].sentence and found[0].drift.moving == ("R",)
    np.testing.assert_allclose(found[0].followed.R_scale, found[1].followed.R_scale, rtol=1e-4)


@pytest.mark.parametrize(
    "settings", [{"Q_wander": -1}, {"R_jumps": 0.7}, {"spread": 0}, {"coupling": 2}, {"R_wander": "a"}]
)
def test_bad_settings_are_refused(settings):
    with refused(None, next(iter(settings))):
        Drift(**settings)


@pytest.mark.parametrize("prior", [None, 100.0])
def test_an_r_that_spells_of_a_large_q_hid_comes_back_from_zero(prior):
    rng = np.random.default_rng(0)
    q = np.where(np.arange(1500) // 250 % 2, 100.0, 0.1)
    y = np.cumsum(np.sqrt(q) * rng.normal(size=len(q))) + rng.normal(size=len(q))
    one, structure = qrbench.Linear([[1.0]]), qrbench.Scalar(1)
    problem = qrbench.Problem(one, one, y, 0.0, prior, 1.0, 1.0, structure, structure)
    assert find_drift(problem, 50.0, 0.0, rng).R.diagonal()[0] == pytest.approx(1.0, abs=0.25)
