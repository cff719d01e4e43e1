"""The probes' machinery against exact recursions and the filters' own analyses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench import toolkit
from qrbench.estimation.probes.gain import subtract_gain
from qrbench.numerics.linalg.symmetric import whiten
from refusals import refused


def belanger(problem, Q, R, bases, lags):
    """Σ over rows of E[w(k) w(k-l)ᵀ] for whitened innovations w, for each (prior, Q, R) of `bases`."""
    P, sums = problem.prior_cov.dense(), np.zeros((len(bases), lags + 1, 2, 2))
    errors, crosses, whiteners = [prior for prior, _, _ in bases], [[] for _ in bases], []
    for k in range(problem.steps):
        S = H @ P @ H.T + R
        K, W = P @ H.T @ np.linalg.inv(S), np.linalg.inv(np.linalg.cholesky(S))
        U, V, whiteners = F @ (np.eye(3) - K @ H), F @ K, [W, *whiteners]
        for s, (_, Qs, Rs) in enumerate(bases):
            moments = [H @ errors[s] @ H.T + Rs, *(H @ G for G in crosses[s])]
            for lag, moment in enumerate(moments if k >= 10 else []):
                sums[s, lag] += W @ moment @ whiteners[lag].T
            crosses[s] = [U @ errors[s] @ H.T - V @ Rs, *(U @ G for G in crosses[s])][:lags]
            errors[s] = U @ errors[s] @ U.T + Qs + V @ Rs @ V.T
        P = U @ P @ F.T + Q
    return sums


def test_the_simulated_coefficients_are_belangers():
    structure = qrbench.Parametric(3)
    theta, assumed = [2.0, 1.5], 0.3 * R  # far from optimal, so that the lagged moments are large
    problem = simulate(200, Q_structure=structure, Q0=structure.matrix(theta), R0=assumed)[0]
    problem = problem.replace(observations=np.zeros((200, 2)), prior_mean=np.zeros(3))
    probes = toolkit.Probes(problem, 0, lags=2)
    batches = list(probes.sweep(3000, even=True))
    none, guess = (np.zeros((3, 3)), np.zeros((2, 2))), problem.Q0.dense()
    by_Q = structure.dense_basis(theta) * np.reshape(theta, (2, 1, 1))
    by_R = problem.R_structure.dense_basis(np.ones(3)) * batches[0].units[2:, None, None]
    bases = [(problem.prior_cov.dense(), guess, assumed), *((none[0], each, none[1]) for each in by_Q)]
    exact = belanger(problem, guess, assumed, bases + [(none[0], none[0], each) for each in by_R], 2)
    lag, now, then, equation = probes.pairs.fixed
    simulated = sum(np.c_[-batch.misfit, batch.slopes] for batch in batches)[equation].T
    assert_allclose(simulated / 190, exact[:, lag, now, then] / 190, atol=0.012)
    assert abs(exact[1:, 1:]).max() / 190 > 0.04  # or that tolerance would let anything pass
    assert_allclose(simulated[3:] / 190, exact[3:, lag, now, then] / 190, atol=0.002)


@pytest.mark.parametrize("scheme", ["ekf", "enkf", "denkf", "etkf", "letkf", "hybrid"])
def test_probes_take_the_gain_that_moved_the_mean(scheme):
    rng, sensors = np.random.default_rng(0), np.arange(0, 16, 2)
    y = rng.normal(2, 1, (6, 8))
    y[3, 2] = np.nan
    banded = np.eye(8) + 0.3 * (np.eye(8, k=1) + np.eye(8, k=-1))
    problem = qrbench.Problem(
        *(qrbench.Lorenz96(16), qrbench.Selection(16, sensors), y, rng.normal(2, 1, 16), 1.0, 0.1, banded),
        *(qrbench.Scalar(16), qrbench.Fixed(banded)),
        members=6,
        filter=scheme,
        inflation=1.2,
        localisation=None if scheme == "etkf" else qrbench.Localisation(2.0, np.arange(16), sensors, 16),
        variational={"B": 0.5} if scheme == "hybrid" else None,
    )
    f = toolkit.Filter(problem, 0)
    while toolkit.forecast(f):
        toolkit.analyse(f)
        innovations, errors = np.outer(f.innovation, [1.0, -2.0]), np.zeros((16, 2))
        whitened = innovations.copy()
        whiten(f.S, whitened)
        subtract_gain(f, innovations, whitened, errors)
        assert_allclose(-errors, np.outer(f.mean - f.forecast_mean, [1.0, -2.0]), atol=1e-7)


def test_pairs_of_moving_sensors_fall_where_those_of_fixed_ones_do():
    places = np.arange(0.0, 30, 3)
    problem = qrbench.Problem(
        *(qrbench.Advection(30), qrbench.Selection(30, places.astype(int)), np.zeros((20, 10)), 0, 1, 1, 1),
        *(qrbench.Scalar(30), qrbench.Scalar(10)),
        localisation=qrbench.Localisation(4.0, np.arange(30), places, 30),
    )
    turning = np.array([np.roll(places, row) for row in range(20)])[:, :, None]
    moving = problem.replace(localisation=qrbench.Localisation(4.0, np.arange(30), turning, 30))
    sizes = []
    for each in (problem, moving):
        lag, now, then, equation = toolkit.Probes(each, 0, lags=2).pairs.at([7, 5, 4])
        at = np.array([each.localisation.sensors_at(row)[:, 0] for row in (7, 5, 4)])
        apart = (at[lag, then] - at[0, now] + 15) % 30 - 15
        keys = np.c_[lag, np.where(lag > 0, apart, abs(apart))]
        assert all(len(np.unique(keys[equation == e], axis=0)) == 1 for e in np.unique(equation))
        sizes.append(np.unique(keys, axis=0, return_counts=True)[1])
    assert_allclose(*sizes)


def test_a_step_between_the_batches_of_a_conclusion_is_refused():
    probes = toolkit.Probes(simulate(60, Q0=Q)[0], 0)
    batches = []
    for batch in probes.sweep(20, even=True):
        batches.append(batch)
        probes.follow(batch)
    with refused("out-of-order"):
        probes.conclude(batches)
