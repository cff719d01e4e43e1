"""Localisation on 2-D grids with several fields, and with sensors that move, against dense algebra."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

import qrbench
from qrbench import Interpolation, Localisation
from qrbench.assimilation.filters.analysis import analyse
from qrbench.assimilation.filters.cycle import forecast
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.smoothers import smoother
from qrbench.assimilation.smoothers.lagged import smooth_lagged
from qrbench.numerics.grid import Grid
from qrbench.numerics.localisation import gaspari_cohn
from refusals import refused
from skips import skipped

GRIDS = [Grid((7, 9), True, 2), Grid((9, 7), (False, True), 2), Grid((4, 6)), Grid(11, True), Grid(3)]


def wandering(grid, half_width=1.7, rows=6, sensors=5, moves=True, **changes):
    rng, n = np.random.default_rng(3), grid.size
    positions = rng.uniform(0, np.subtract(grid.shape, 1), (rows if moves else 1, sensors, len(grid.shape)))
    positions += np.where(grid.periodic, 5.5, 0)
    y = rng.normal(size=(rows, sensors))
    y[1, 0] = y[2, 1] = y[3] = np.nan
    if moves:
        positions[1, 0] = np.nan
    positions = positions if moves else positions[0]
    return qrbench.Problem(
        qrbench.Linear(0.6 * np.eye(n) + 0.3 * np.eye(n, k=1)),
        Interpolation(grid, positions, np.arange(sensors) % len(grid.fields)),
        y, 0.0, 1.0, 0.2, np.linspace(0.3, 0.6, sensors), qrbench.Scalar(n), qrbench.Diagonal(sensors),
        localisation=Localisation(half_width, grid.positions, positions, grid.periods),
        **{"members": 8, "filter": "denkf"} | changes,
    )  # fmt: skip


def taper(grid, first, second):
    return np.nan_to_num(gaspari_cohn(grid.distances(first[:, None], second), 1.7))


@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize("scheme", ["enkf", "denkf", "letkf"])
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_each_analysis_uses_the_taper_of_its_own_row(grid, scheme, moves):
    problem = pickle.loads(pickle.dumps(wandering(grid, moves=moves, sensors=min(grid.size, 5))))
    f = Filter(problem, 0, scheme)
    while forecast(f):
        seen, X = f.seen.copy(), f.members.copy()
        where, H = problem.localisation.sensors_at(f.time)[seen], problem.observe.sparse_at(f.time)[seen]
        A, R = X - X.mean(axis=1, keepdims=True), problem.R0.diagonal()[seen]
        Y, d = H @ A, problem.observations[f.time, seen] - H @ X.mean(axis=1)
        near = taper(grid, grid.positions, where)
        K = near * (A @ Y.T) @ np.linalg.inv(taper(grid, where, where) * (Y @ Y.T) + 7 * np.diag(R))
        analyse(f)
        if scheme == "letkf":
            for i, weights in enumerate(near / R):
                P = np.linalg.inv(7 * np.eye(8) + Y.T * weights @ Y)
                X[i] = X[i].mean() + A[i] @ P @ Y.T @ (weights * d) + A[i] @ sqrtm(7 * P).real
        else:
            X += K @ (d[:, None] + (f.perturbations[seen] - Y if scheme == "enkf" else -Y / 2))
        assert_allclose(f.members, X, atol=1e-7)
    assert f.cycle == 5


def test_pairs_of_sensors_are_found_across_rows():
    grid = GRIDS[1]
    where = wandering(grid).localisation
    distances = grid.distances(where.sensors_at(4)[:, None], where.sensors_at(1))
    i, j, found = where.sensor_pairs(4, 1, 3.0)
    assert sorted(zip(i, j)) == sorted(zip(*np.nonzero(distances <= 3))) and 0 < len(i) < 20
    assert_allclose(found, distances[i, j])


def test_both_smoothers_tend_to_the_kalman_smoother():
    problem = wandering(Grid((2, 3), fields=2), np.inf, members=20000, filter="enkf", runs=[0] * 4 + [1] * 2)
    Q, R = problem.Q0, problem.R0
    exact = qrbench.smooth(problem.replace(filter="ekf"), Q, R, start=1)
    assert abs(exact.smoothed.mean - exact.filtered.mean).max() > 0.15
    for found in (qrbench.smooth(problem, Q, R, start=1), smooth_lagged(Filter(problem, 0), 1)):
        assert_allclose(found.smoothed.variance, exact.smoothed.variance, atol=0.03)
        assert_allclose(found.smoothed.mean, exact.smoothed.mean, atol=0.05)
        assert_allclose(found.innovations, exact.innovations, atol=0.05)
        assert found.loglik == pytest.approx(exact.loglik, rel=0.02)


def test_the_lagged_smoother_tapers_as_the_filter_does():
    """Where the state stands still, the row before is smoothed to the next row's analysis."""
    problem = wandering(GRIDS[1]).replace(model=qrbench.Linear(np.eye(GRIDS[1].size)), Q0=0.0)
    found = smooth_lagged(Filter(problem, 0), 0, lag=1)
    assert_allclose(found.smoothed.mean[:-1], found.filtered.mean[1:], atol=1e-12)
    assert_allclose(found.smoothed.variance[:-1], found.filtered.variance[1:], atol=1e-12)


def test_a_large_grid_is_smoothed_with_a_lag_and_has_no_e_step():
    problem = wandering(Grid((20, 15), True, 2))
    late = problem.replace(observations=np.where(np.arange(6)[:, None] == 5, problem.observations, np.nan))
    found = smoother(late, lag=2).smooth(problem.Q0, problem.R0)
    moved = abs(found.smoothed.mean - found.filtered.mean).max(axis=1) > 1e-9
    assert moved.tolist() == [False, False, False, True, True, False]
    with skipped("too-large"):
        smoother(problem).expect(problem.Q0, problem.R0)


def test_positions_must_cover_every_value():
    problem = wandering(GRIDS[0])
    with refused(None, "step 2", "column 1"):
        problem.replace(observations=np.ones((6, 5)))
    short = Localisation(1.0, GRIDS[0].positions, problem.localisation.sensors[:4])
    with refused(None, "Localisation", "4"):
        problem.replace(localisation=short)
    with skipped("moving-sensors"):
        _ = short.state_observation


def test_the_finite_size_inflation_reaches_every_point_of_a_grid():
    estimate = qrbench.fit(qrbench.load_method("enkf-n"), wandering(GRIDS[0]))
    first, second = np.reshape(estimate.inflation, (2, -1))
    assert np.ptp(first) > 0 and first.min() > 0.5
    assert_allclose(first, second)
