"""The reference filters under errors that are not white, against dense Gaussians and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench import Extension, smooth
from qrbench.toolkit import extended
from refusals import refused
from skips import skipped

ROWS = 9
CROSS = np.array([[0.2, -0.1], [0.0, 0.25], [0.15, 0.1]])
CASES = {
    "biases": Extension(bias=[0.5, -0.3, 0.2], sensor_bias=[1.0, -2.0]),
    "model memory": Extension(Q_memory=[0.7, 0.5, 0.6]),
    "sensor memory": Extension(R_memory=[0.8, -0.2]),
    "cross": Extension(cross=CROSS),
    "all": Extension([0.5, 0, 1], [1, -2], Q_memory=0.4, R_memory=0.5, cross=CROSS / 2),
}


def conditioned(problem, extension, G, Q, errors):
    """The log-likelihood and the smoothed states, from the covariance of all rows' errors."""
    T, n, p, q = problem.steps, problem.n, problem.p, len(Q)
    filled = {"bias": n, "sensor_bias": p, "Q_memory": q, "R_memory": p, "cross": (q, p)}
    b, c, a, r, X = (
        np.full(size, 0.0 if (v := getattr(extension, k)) is None else v) for k, size in filled.items()
    )
    memory, both = np.r_[a, r], linalg.block_diag(Q, R)
    fresh = both * (1 - np.outer(memory, memory)) + np.block([[0 * Q, X], [X.T, 0 * R]])
    carry = np.block([[np.diag(memory ** max(k - j, 0)) * (j <= k) for j in range(T)] for k in range(T)])
    cov = linalg.block_diag(
        problem.prior_cov.dense(), carry @ linalg.block_diag(both, *[fresh] * (T - 1)) @ carry.T
    )
    pick = np.eye(len(cov))
    states, means, rows = [pick[:n]], [problem.prior_mean], []
    for k in range(T):
        own = pick[n + k * (q + p) : n + (k + 1) * (q + p)]
        if k:
            states.append(F @ states[-1] + G[k] @ own[:q])
            means.append(F @ means[-1] + b)
        rows.append(H @ states[-1] + errors[k][:, None] * own[q:])
    seen = np.isfinite(problem.observations.ravel())
    design, states = np.vstack(rows)[seen], np.vstack(states)
    miss = (problem.observations - np.array(means) @ H.T - c).ravel()[seen]
    S, C = design @ cov @ design.T, states @ cov @ design.T
    variance = np.diag(states @ cov @ states.T - C @ np.linalg.solve(S, C.T))
    mean = np.ravel(means) + C @ np.linalg.solve(S, miss)
    return stats.multivariate_normal(cov=S).logpdf(miss), mean.reshape(T, n), variance.reshape(T, n)


def assert_exact(problem, extension, G, Q=Q, errors=None):
    errors = np.ones((ROWS, 2)) if errors is None else errors
    loglik, mean, variance = conditioned(problem, extension, G, Q, errors)
    run = smooth(problem, Q, R, extension=extension)
    assert run.loglik == pytest.approx(loglik, abs=1e-5)
    assert_allclose(run.smoothed.mean, mean, atol=1e-5)
    assert_allclose(run.smoothed.variance, variance, atol=1e-5)
    assert_allclose(run.filtered.mean[-1], mean[-1], atol=1e-5)
    assert abs(smooth(problem, Q, R).smoothed.mean - mean).max() > 0.01


@pytest.mark.parametrize("reported", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_kalman_smoother_is_that_of_the_joint_gaussian(case, reported):
    errors = np.random.default_rng(1).uniform(0.5, 2, (ROWS, 2)) if reported else None
    problem = simulate(ROWS, missing=0.25, errors=errors)[0]
    assert_exact(problem, CASES[case], [np.eye(3)] * ROWS, errors=errors)


@pytest.mark.parametrize("varies", [False, True])
def test_with_a_noise_matrix(varies):
    G, q = np.random.default_rng(2).normal(size=(ROWS, 3, 2)), Q[:2, :2]
    changes = {"G": G if varies else G[0], "Q0": q, "Q_structure": qrbench.Full(2)}
    problem, all_three = (
        simulate(ROWS, missing=0.2, **changes)[0],
        Extension(None, None, 0.5, 0.3, cross=CROSS[:2]),
    )
    if varies:
        assert_exact(problem, CASES["sensor memory"], G, q)
        with skipped("varying-g"):
            smooth(problem, q, R, extension=all_three)
    else:
        assert_exact(problem, all_three, [G[0]] * ROWS, q)


@pytest.mark.parametrize("scheme", ["enkf", "etkf"])
def test_a_large_ensemble_comes_near_the_kalman_filter(scheme):
    problem = simulate(30, missing=0.2)[0]
    exact = smooth(problem, Q, R, extension=CASES["all"]).filtered
    found = smooth(problem.replace(filter=scheme, members=1500), Q, R, extension=CASES["all"]).filtered
    assert np.sqrt(np.mean((found.mean - exact.mean) ** 2)) < 0.12
    assert_allclose(found.variance, exact.variance, rtol=0.25)
    assert np.sqrt(np.mean((smooth(problem, Q, R).filtered.mean - exact.mean) ** 2)) > 0.5


def sampled_posterior(problem, extension, noise):
    """The second row's log-likelihood, mean and variance, by weighing draws from its forecast."""
    rng, count, y = np.random.default_rng(0), 400_000, problem.observations[1]
    first = rng.multivariate_normal(problem.prior_mean, problem.prior_cov.dense(), count)
    x = first @ F.T + stats.multivariate_t(shape=Q, df=extension.Q_tails or np.inf, seed=rng).rvs(count)
    if extension.outliers_apart:
        weights = stats.t(extension.R_tails, scale=np.sqrt(np.diag(noise))).pdf(y - x @ H.T).prod(axis=1)
    else:
        weights = stats.multivariate_t(shape=noise, df=extension.R_tails or np.inf).pdf(y - x @ H.T)
    mean = weights @ x / weights.sum()
    return np.log(weights.mean()), mean, weights @ (x - mean) ** 2 / weights.sum()


@pytest.mark.parametrize(
    ("extension", "y", "tolerance"),
    [
        (Extension(R_tails=3), [9.0, -1.0], 0.04),
        (Extension(Q_tails=4), [5.0, -6.0], 0.1),
        (Extension(Q_tails=4, R_tails=3), [6.0, 2.0], 0.1),
        (Extension(R_tails=3, outliers_apart=True), [14.0, -3.0], 0.15),
    ],
)
def test_heavy_tails_give_the_posterior_of_students_t(extension, y, tolerance):
    noise = np.diag(np.diag(R)) if extension.outliers_apart else R
    problem = simulate(2)[0].replace(observations=[[np.nan, np.nan], y])
    loglik, mean, variance = sampled_posterior(problem, extension, noise)
    run = smooth(problem, Q, noise, extension=extension)
    assert run.loglik == pytest.approx(loglik, abs=tolerance)
    assert_allclose(run.filtered.mean[1], mean, atol=1.5 * tolerance)
    assert_allclose(run.filtered.variance[1], variance, rtol=1.5 * tolerance)
    assert abs(smooth(problem, Q, noise).filtered.mean[1] - mean).max() > 2 * tolerance


@pytest.mark.parametrize("changes", [{}, {"filter": "enkf", "members": 200}, {"prior_cov": None}])
@pytest.mark.parametrize("apart", [False, True])
def test_a_gross_outlier_counts_as_missing(apart, changes):
    problem, noise = simulate(40, **changes)[0], np.diag(np.diag(R))
    spoilt, missing = problem.observations.copy(), problem.observations.copy()
    spoilt[30, 0], missing[30, 0 if apart else slice(None)] = 1e6, np.nan
    runs = [
        smooth(
            problem.replace(observations=y), Q, noise, extension=Extension(R_tails=3, outliers_apart=apart)
        )
        for y in (spoilt, missing)
    ]
    for kind in ("filtered", "smoothed"):
        found, wanted = (getattr(run, kind).mean[25:] for run in runs)
        assert_allclose(found, wanted, atol=0.5 if "members" in changes else 0.01)


def test_light_tails_give_the_kalman_smoother():
    problem = simulate(30, missing=0.3, interval=2)[0]
    light, plain = smooth(problem, Q, R, extension=Extension(Q_tails=1e8, R_tails=1e8)), smooth(problem, Q, R)
    assert light.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert_allclose([*light.filtered, *light.smoothed], [*plain.filtered, *plain.smoothed], atol=1e-3)


@pytest.mark.parametrize(
    ("extension", "code", "named"),
    [
        (Extension(bias=[1, 2]), "bad-shape", "bias"),
        (Extension(cross=CROSS.T), "bad-shape", "cross"),
        (Extension(R_memory=1), "bad-value", "R_memory"),
        (Extension(R_tails=0), None, "R_tails"),
        (Extension(cross=10 * CROSS), "indefinite", "cross"),
        (Extension(R_tails=3, outliers_apart=True), None, "outliers_apart"),
        (Extension(R_tails=3, R_memory=0.5), "conflict", "R_memory"),
        ({"bias": 1}, None, "Extension"),
    ],
)
def test_an_impossible_extension_is_refused(extension, code, named):
    with refused(code, named):
        smooth(simulate(5)[0], Q, R, extension=extension)


@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_the_form_for_ensembles_is_exact_too(missing):
    problem = simulate(ROWS, missing=missing, runs=np.arange(ROWS) // 5)[0]
    noise = np.diag(np.diag(R)) if missing else R
    extension = Extension(sensor_bias=[1, -2], Q_memory=0.5, R_memory=[0.8, -0.2] if missing else 0.8)
    white = extended(problem.replace(filter="enkf"), Q, noise, extension).replace(filter="ekf")
    found, wanted = smooth(white, white.Q0, white.R0), smooth(problem, Q, noise, extension=extension)
    assert white.errors is not None
    assert found.loglik == pytest.approx(wanted.loglik, abs=1e-5)
    assert_allclose(found.smoothed.mean[:, :3], wanted.smoothed.mean, atol=1e-5)
