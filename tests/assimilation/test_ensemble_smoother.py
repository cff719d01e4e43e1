import numpy as np
import pytest
from numpy.testing import assert_allclose

from linear_cases import JointGaussian, Q, R, simulate
from qrbench.assimilation.smoothers import EnsembleSmoother, ensemble, smooth
from qrbench.errors import NotApplicableError
from qrbench.numerics.covariance import Symmetric
from qrbench.numerics.localisation import Localisation

TRUE = Symmetric.of(Q), Symmetric.of(R)
# So wide that it changes no covariance, though it takes the localised code's path.
NO_TAPER = Localisation(1e5, [0, 1, 2], [0, 1])


@pytest.mark.parametrize("localisation", [None, NO_TAPER], ids=["global", "localised"])
def test_large_ensemble_reaches_the_joint_gaussian(localisation):
    problem, _ = simulate(25, missing=0.35, localisation=localisation)
    smoother, exact = EnsembleSmoother(problem, 1, "enkf", 40_000), JointGaussian(problem, Q, R)
    states, expected = smoother.smooth(*TRUE), smoother.expect(*TRUE)
    assert_allclose(states.smoothed.mean, exact.mean, atol=0.06)
    assert_allclose(states.smoothed.variance, exact.variance, rtol=0.05)
    assert states.loglik == pytest.approx(exact.loglik, abs=0.2)
    assert_allclose(expected.Q_moment, exact.Q_moment, atol=0.01)
    assert_allclose(expected.R_moment, exact.R_moment, atol=0.01)
    assert_allclose(expected.initial_mean, exact.mean[0], atol=0.04)


def test_fixed_lag_lies_between_the_filter_and_the_full_smoother():
    problem, _ = simulate(203, missing=0.2, filter="enkf")
    full = EnsembleSmoother(problem).smooth(*TRUE)
    gaps = [
        abs(EnsembleSmoother(problem, lag=lag).smooth(*TRUE).smoothed.mean - full.smoothed.mean).mean()
        for lag in (1, 5, 40)
    ]
    assert abs(full.filtered.mean - full.smoothed.mean).mean() > gaps[0] > 3 * gaps[1] > 0
    assert gaps[2] < 1e-3
    assert_allclose(
        EnsembleSmoother(problem, lag=40).expect(*TRUE).Q_moment,
        EnsembleSmoother(problem).expect(*TRUE).Q_moment,
        atol=1e-4,
    )


def test_short_of_memory_it_takes_a_lag_or_refuses(monkeypatch):
    problem, _ = simulate(300, filter="enkf")
    monkeypatch.setattr(ensemble, "MEMORY_LIMIT", 60 * 8 * 309)
    lagged = EnsembleSmoother(problem, lag=30).smooth(*TRUE)
    assert_allclose(EnsembleSmoother(problem).smooth(*TRUE).smoothed.mean, lagged.smoothed.mean)
    monkeypatch.setattr(ensemble, "MEMORY_LIMIT", 5 * 8 * 309)
    with pytest.raises(NotApplicableError) as refusal:
        EnsembleSmoother(problem).smooth(*TRUE)
    assert refusal.value.code == "too-large"


@pytest.mark.parametrize(
    "tuning",
    [{"inflation": 1.5}, {"inflation": np.array([0.6, 1.0, 1.5])}, {"relaxation": 0.5}],
    ids=["inflation", "local inflation", "relaxation"],
)
@pytest.mark.parametrize("localisation", [None, NO_TAPER], ids=["global", "localised"])
def test_tuning_means_the_same_to_the_kalman_and_the_ensemble_filter(tuning, localisation):
    problem, _ = simulate(20, missing=0.2, members=40_000, localisation=localisation)
    exact, sampled = (
        smooth(problem.replace(filter=name), Q, R, **tuning, start=5) for name in ("ekf", "enkf")
    )
    assert not np.allclose(
        exact.filtered.variance, smooth(problem, Q, R, start=5).filtered.variance, rtol=0.1
    )
    assert_allclose(sampled.filtered.mean, exact.filtered.mean, atol=0.1)
    assert_allclose(sampled.filtered.variance, exact.filtered.variance, rtol=0.06)
    if "inflation" in tuning:
        assert_allclose(sampled.smoothed.mean, exact.smoothed.mean, atol=0.1)
        assert_allclose(sampled.smoothed.variance, exact.smoothed.variance, rtol=0.06)
