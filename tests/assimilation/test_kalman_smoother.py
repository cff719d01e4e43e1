import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother as Statsmodels

from linear_cases import F, H, JointGaussian, Q, R, simulate
from qrbench.assimilation.smoothers import KalmanSmoother, smooth
from qrbench.errors import NotApplicableError
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.operators import Function

TRUE = Symmetric.of(Q), Symmetric.of(R)


def statsmodels_run(problem, R=R):
    reference = Statsmodels(
        2, 3, design=H, transition=F, selection=np.eye(3), state_cov=Q, obs_cov=R, tolerance=0
    )
    reference.bind(problem.observations.copy())
    if problem.diffuse:
        reference.initialize_diffuse()
    else:
        reference.initialize_known(problem.prior_mean, problem.prior_cov.dense())
    return reference.smooth()


def diagonals(covariances):
    return np.einsum("iik->ki", covariances)


def test_equals_statsmodels_with_partly_missing_rows():
    problem, _ = simulate(200, missing=0.3)
    ours, theirs = smooth(problem, *TRUE), statsmodels_run(problem)
    assert_allclose(ours.step_loglik, theirs.llf_obs, rtol=0, atol=1e-10)
    assert_allclose(ours.filtered.mean, theirs.filtered_state.T, rtol=0, atol=1e-10)
    assert_allclose(ours.filtered.variance, diagonals(theirs.filtered_state_cov), rtol=0, atol=1e-10)
    assert_allclose(ours.smoothed.mean, theirs.smoothed_state.T, rtol=0, atol=1e-10)
    assert_allclose(ours.smoothed.variance, diagonals(theirs.smoothed_state_cov), rtol=0, atol=1e-10)


@pytest.mark.parametrize("steps", [40, 1500])
def test_diffuse_start_equals_statsmodels(steps):
    problem, _ = simulate(steps, missing=0.3, prior_cov=None)
    noise = np.diag([0.5, 0.9])
    ours, theirs = smooth(problem, Q, noise), statsmodels_run(problem, noise)
    # statsmodels counts a 2π term for each of the three observations that the start uses up.
    expected = theirs.llf_obs.sum() + 1.5 * np.log(2 * np.pi)
    assert ours.loglik == pytest.approx(expected, abs=1e-8)
    assert KalmanSmoother(problem).loglik(TRUE[0], Symmetric.of(noise)) == pytest.approx(expected, abs=1e-8)
    assert_allclose(ours.smoothed.mean, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(ours.smoothed.variance, diagonals(theirs.smoothed_state_cov), atol=1e-8)
    known = theirs.nobs_diffuse
    assert np.isinf(ours.filtered.variance[0]).any()
    assert_allclose(ours.filtered.mean[known:], theirs.filtered_state.T[known:], atol=1e-8)
    assert_allclose(ours.filtered.variance[known:], diagonals(theirs.filtered_state_cov)[known:], atol=1e-8)
    assert_allclose(ours.step_loglik[known:], theirs.llf_obs[known:], atol=1e-8)


@pytest.mark.parametrize("noise", [R, np.diag([0.0, 1.0])], ids=["correlated", "one exact sensor"])
def test_expectation_equals_the_joint_gaussian(noise):
    problem, _ = simulate(25, missing=0.35)
    ours = KalmanSmoother(problem).expect(TRUE[0], Symmetric.of(noise))
    exact = JointGaussian(problem, Q, noise)
    assert ours.loglik == pytest.approx(exact.loglik)
    assert_allclose(ours.Q_moment, exact.Q_moment, atol=1e-10)
    assert_allclose(ours.R_moment, exact.R_moment, atol=1e-10)
    assert_allclose(ours.initial_mean, exact.mean[0])
    assert_allclose(ours.initial_cov.diagonal(), exact.variance[0])


@pytest.mark.parametrize("prior", [{}, {"prior_cov": None}], ids=["proper", "diffuse"])
def test_scores_are_the_likelihoods_derivatives(prior):
    smoother = KalmanSmoother(simulate(60, missing=0.2, **prior)[0])
    expected, step = smoother.expect(*TRUE), 1e-5
    along_Q, along_R = np.array([[1, 2, -1], [2, 0, 3], [-1, 3, 1]]), np.array([[1, -2], [-2, 3]])
    up, down = (
        smoother.loglik(Symmetric.of(Q + h * along_Q), Symmetric.of(R + h * along_R)) for h in (step, -step)
    )
    slope = (expected.Q_score * along_Q).sum() + (expected.R_score * along_R).sum()
    assert slope == pytest.approx((up - down) / (2 * step), rel=1e-6)


def test_average_information_equals_its_dense_formula():
    problem, _ = simulate(20, missing=0.2)
    smoother, exact = KalmanSmoother(problem), JointGaussian(problem, Q, R)
    q, r = problem.Q_structure.parameters(Q), problem.R_structure.parameters(R)
    moved = [JointGaussian(problem, Q + 0.1 * C, R) for C in problem.Q_structure.dense_basis(q)]
    moved += [JointGaussian(problem, Q, R + 0.1 * C) for C in problem.R_structure.dense_basis(r)]
    precision = np.linalg.inv(exact.observed_cov)
    variates = np.array(
        [10 * (m.observed_cov - exact.observed_cov) @ precision @ exact.innovation for m in moved]
    )
    smoother.expect(*TRUE)
    assert_allclose(smoother.information(q, r), variates @ precision @ variates.T / 2, atol=1e-9)


def test_python_functions_give_the_linear_answer():
    problem, _ = simulate(30, missing=0.2)
    wrapped = problem.replace(model=Function(lambda x: F @ x, 3, 3), observe=Function(lambda x: H @ x, 3, 2))
    assert_allclose(smooth(wrapped, *TRUE).smoothed.mean, smooth(problem, *TRUE).smoothed.mean, atol=1e-7)


def test_refuses_at_once_what_would_not_fit_in_memory():
    problem, _ = simulate(10, F=0.5 * np.eye(150), H=np.eye(1, 150), Q=np.eye(150), R=np.eye(1))
    with pytest.raises(NotApplicableError) as refusal:
        KalmanSmoother(problem.replace(observations=np.zeros((100_000, 1))))
    assert refusal.value.code == "too-large"
