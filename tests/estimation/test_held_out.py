"""The scores of forecasts, against a dense joint Gaussian, simulation and closed forms."""

import numpy as np
import pytest
from scipy import stats

import linear_cases
from linear_cases import JointGaussian, Q, R
from qrbench import Estimate, Extension, smooth
from qrbench.assimilation.ahead import Ahead
from qrbench.estimation.held_out import Split
from qrbench.estimation.naive import climatology, persistence, seasonal_mean
from qrbench.estimation.predictive import Predictive

WHOLE, TRUTH = linear_cases.simulate(30, missing=0.2)


def split_of(whole, start=18, ahead=3, **more):
    return Split(whole.replace(observations=whole.observations[:start]), whole, ahead, **more)


def test_forecasts_are_those_of_the_joint_gaussian():
    split, joint = split_of(WHOLE), JointGaussian(WHOLE, Q, R)
    found = split.forecasts(Estimate(*WHOLE.covariances(Q, R)), None, 0)
    rows, cov = np.nonzero(~np.isnan(WHOLE.observations))[0], joint.observed_cov
    for forecast, ahead in ((found.next_row, 1), (found.ahead, 3)):
        expected = []
        for value in np.flatnonzero(rows >= 17 + ahead):
            past = rows <= rows[value] - ahead
            weights = np.linalg.solve(cov[np.ix_(past, past)], cov[past, value])
            error = joint.innovation[value] - weights @ joint.innovation[past]
            expected.append([error, cov[value, value] - weights @ cov[past, value]])
        assert np.c_[forecast.errors, forecast.variances] == pytest.approx(np.array(expected))
    early = JointGaussian(split.training, Q, R)
    assert found.log_score == pytest.approx((joint.loglik - early.loglik) / (rows >= 18).sum())


@pytest.mark.parametrize(
    "changes, extension",
    [
        ({"errors": np.random.default_rng(0).uniform(0.5, 2, (30, 2)), "inflation": 1.2}, None),
        ({"runs": np.arange(30) // 11}, None),
        ({}, Extension(bias=np.array([0.3, 0, -0.2]), Q_memory=0.4, R_memory=0.6)),
        ({}, Extension(R_tails=4.0)),
    ],
)
def test_a_forecast_ahead_is_the_filter_s_own_across_a_gap(changes, extension):
    whole, estimate = WHOLE.replace(**changes), Estimate(*WHOLE.covariances(Q, R))
    split = split_of(whole)
    errors, variances = [], []
    for target in split.targets:
        hidden = whole.observations.copy()
        hidden[target - 2 : target] = np.nan
        run = smooth(whole.replace(observations=hidden), Q, R, extension=extension)
        seen = ~np.isnan(hidden[target])
        errors.extend(run.innovations[target, seen])
        variances.extend(run.innovation_variance[target, seen])
    found = split.forecasts(estimate, extension, 0).ahead
    assert found.errors == pytest.approx(errors)
    if found.variances.shape[1] == 1:
        assert found.variances[:, 0] == pytest.approx(variances)


def test_an_ensemble_s_forecasts_near_the_kalman_filter_s_and_read_no_row_on_the_way():
    whole, estimate = WHOLE.replace(filter="etkf", members=400), Estimate(*WHOLE.covariances(Q, R))
    extension = Extension(R_memory=0.8)
    exact, found = (split_of(each).forecasts(estimate, extension, 0).ahead for each in (WHOLE, whole))
    assert found.crps == pytest.approx(exact.crps, rel=0.05)
    changed = whole.observations.copy()
    changed[-3:-1] += 50
    moved = split_of(whole.replace(observations=changed)).forecasts(estimate, extension, 0).ahead
    assert moved.errors[-1] == found.errors[-1]


def test_a_diffuse_prior_is_not_read_off_the_test_rows():
    whole, estimate = WHOLE.replace(prior_cov=None), Estimate(*WHOLE.covariances(Q * 1e-6, R))
    changed = whole.observations.copy()
    changed[-1] = 1e6
    first, second = (
        split_of(each).forecasts(estimate, Extension(R_memory=0.5), 0).log_densities
        for each in (whole, whole.replace(observations=changed))
    )
    assert (first[:-1] == second[:-1]).all()


def test_crps_and_coverage_of_student_s_t_agree_with_its_own_distribution():
    errors, t = np.linspace(-9, 9, 181)[:, None], stats.t(4, scale=2)
    parts = (np.full_like(errors, variance) for variance in (0.0, 0.0, 4.0))
    found = Predictive.of(Ahead(errors, *parts), Extension(R_tails=4.0), 1)
    grid = np.linspace(-200, 200, 40_001)
    assert found.crps == pytest.approx(0.01 * ((t.cdf(grid) - (grid >= errors)) ** 2).sum(1).mean(), rel=5e-3)
    assert found.coverage == pytest.approx(np.mean(abs(errors) < t.ppf(0.975)), abs=0.012)
    assert Predictive.gaussian(errors, 4 + 0 * errors).coverage == np.mean(abs(errors) < 3.92)


def test_heavy_tailed_model_errors_are_covered_some_rows_ahead():
    rng = np.random.default_rng(1)
    walk = rng.standard_t(3, 3000).cumsum() + 0.3 * rng.normal(size=3000)
    whole = linear_cases.simulate(3, F=[[1.0]], H=[[1.0]], Q=[[1.0]], R=[[1.0]])[0].replace(observations=walk)
    estimate = Estimate(*whole.covariances(1.0, 0.09))
    heavy, white = (split_of(whole, 10, 8).forecasts(estimate, e, 0) for e in (Extension(Q_tails=3.0), None))
    assert heavy.next_row.coverage == pytest.approx(0.95, abs=0.012)
    assert heavy.ahead.coverage == pytest.approx(0.95, abs=0.03) and white.ahead.coverage < 0.88


def test_reference_states_are_scored_where_they_are_known():
    reference = np.where([True, False, True], TRUTH, np.nan)
    scores = (
        split_of(WHOLE, reference=reference).forecasts(Estimate(*WHOLE.covariances(Q, R)), None, 0).scores
    )
    errors = (smooth(WHOLE, Q, R).filtered.mean - TRUTH)[18:, ::2]
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_the_baselines_have_the_moments_of_the_training_rows():
    y = np.array([1.0, 3.0, 2.0, 6.0, 5.0, np.nan, 9.0, 7.0])
    whole = linear_cases.simulate(3, F=[[1.0]], H=[[1.0]], Q=[[1.0]], R=[[1.0]])[0].replace(observations=y)
    split = split_of(whole, 4, 2)
    assert persistence(split).log_densities == pytest.approx(stats.norm(0, 7**0.5).logpdf([-1, 4, -2]))
    assert persistence(split).ahead.errors == pytest.approx([4, 2])
    assert climatology(split).log_densities == pytest.approx(stats.norm(3, 3.5**0.5).logpdf([5, 9, 7]))
    logged = split_of(whole.replace(observations=np.log(y), logged=[True]), 4)
    density = stats.lognorm(np.log(y[:4]).std(), scale=stats.gmean(y[:4]))
    assert climatology(logged).log_densities == pytest.approx(density.logpdf([5, 9, 7]))


def test_climatology_allows_for_seasons_and_for_sensors_that_vary_together():
    rng, cov = np.random.default_rng(0), np.array([[4.0, -1.6], [-1.6, 1.0]])
    errors = rng.multivariate_normal([0, 0], cov, 6000)
    season = 5 + np.outer(np.sin(np.arange(6000) * 2 * np.pi / 12.5 + 1), [3, 7])
    assert seasonal_mean(season, 20, 12.5) == pytest.approx(season)
    found = climatology(split_of(WHOLE.replace(observations=season + errors), 5000, season=12.5))
    exact = stats.multivariate_normal([0, 0], cov).logpdf(errors[5000:])
    assert found.log_score == pytest.approx(exact.mean() / 2, abs=0.005)


@pytest.mark.parametrize("inflation", [0.7, 1.3])
def test_an_inflated_filter_with_a_diffuse_start_does_not_care_where_zero_is(inflation):
    trend = {"F": [[1.0, 1], [0, 1]], "H": [[1.0, 0]], "Q": np.diag([1, 0.01]), "R": [[1.0]]}
    whole = linear_cases.simulate(40, **trend, prior_cov=None)[0]
    estimate = Estimate(*whole.covariances(trend["Q"], 1.0), inflation=inflation)
    both = whole, whole.replace(observations=whole.observations + 1e4)
    near, far = (smooth(each, estimate.Q, estimate.R, inflation=inflation).step_loglik[5:] for each in both)
    assert far == pytest.approx(near)
    near, far = (split_of(each).forecasts(estimate, None, 0).log_score for each in both)
    assert far == pytest.approx(near)
