"""Against filterpy and pykalman themselves."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pykalman
import pytest
from filterpy.common import Q_discrete_white_noise
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

import qrbench
from qrbench.errors import codes
from refusals import refused

rng = np.random.default_rng(2)
Y, U = rng.normal(size=(80, 2)).cumsum(axis=0) + rng.normal(size=(80, 2)), rng.normal(size=(80, 2))


def tracker(**changes):
    kf = KalmanFilter(3, 2)
    kf.x, kf.P = np.array([[1.0], [2.0], [3.0]]), np.diag([4.0, 1.0, 2.0])
    kf.F, kf.H = np.array([[1, 0.5, 0], [0, 0.9, 0.1], [0, 0, 1]]), np.array([[1.0, 0, 0], [0, 1, 1]])
    kf.Q, kf.R = np.pad(Q_discrete_white_noise(2, 0.5, 3.0), (0, 1)), np.diag([0.5, 2.0])
    vars(kf).update(changes)
    return kf


@pytest.mark.parametrize("B", [None, np.array([[1.0, 0], [2, -1], [0, 3]])])
def test_filterpy_likelihood(B):
    kf, total = tracker(B=B), 0.0
    data = Y if B is None else pd.DataFrame(np.c_[Y, U], columns=["a", "b", "u1", "u2"])
    ours = qrbench.estimate(data, kf, "first-guess")
    for y, u in zip(Y, U):
        kf.predict(u[:, None])
        kf.update(y)
        total += kf.log_likelihood
    assert ours.loglik == pytest.approx(total, rel=1e-9)
    assert "used-filter" in codes(qrbench.estimate(data, kf, "first-guess").warnings)


def test_filterpy_keeps_the_shape_of_Q_and_its_zeros():
    kf = tracker()
    ours = qrbench.estimate(Y, kf)
    factor = ours.Q[0, 0] / kf.Q[0, 0]
    assert pytest.approx(factor * kf.Q, abs=0) == ours.Q and abs(factor - 1) > 0.1 and ours.R[0, 1] == 0
    assert [block.kind for block in ours._problem.Q_structure.leaves] == ["scaled", "fixed"]


@pytest.mark.parametrize(
    ("kf", "cause"),
    [
        (tracker(B=np.ones((3, 1))), ["unknown-name", "'u'"]),
        (tracker(_alpha_sq=1.1), ["unsupported"]),
        (tracker(Q=0.1), ["bad-shape"]),
        (tracker(H=np.ones((3, 2))), ["bad-shape", "2 x 3"]),
        (KalmanFilter(2, 2), ["missing"]),
        (ExtendedKalmanFilter(2, 2), ["unsupported"]),
        (
            pykalman.KalmanFilter(np.ones((9, 2, 2)), n_dim_obs=2),
            ["bad-shape"],
        ),
    ],
)
def test_refusals(kf, cause):
    with refused(*cause):
        qrbench.estimate(Y, kf)


@pytest.mark.parametrize("steps", [(), (79,), (85,)])
def test_pykalman_likelihood_and_states(steps):
    rng, rows = np.random.default_rng(4), tuple(size + 1 for size in steps)
    kf = pykalman.KalmanFilter(
        transition_matrices=0.4 * rng.normal(size=(*steps, 3, 3)),
        transition_offsets=rng.normal(size=(*steps, 3)),
        observation_matrices=rng.normal(size=(*rows, 2, 3)),
        observation_offsets=rng.normal(size=(*rows, 2)),
        transition_covariance=np.eye(3) + 0.3,
        observation_covariance=np.diag([1.0, 2.0]),
        initial_state_mean=[1, 2, 3],
    )
    y = np.ma.array(Y)
    y[7] = np.ma.masked
    ours = qrbench.estimate(y, kf, "first-guess")
    assert ours.loglik == pytest.approx(kf.loglikelihood(y), rel=1e-9)
    assert ours.smoothed.smoothed.mean == pytest.approx(kf.smooth(y)[0])


@pytest.mark.parametrize(
    "free", [["transition_covariance", "observation_covariance"], ["transition_covariance"]]
)
def test_pykalman_defaults_give_a_fixed_point_of_its_em(free):
    ours = qrbench.estimate(Y, pykalman.KalmanFilter(n_dim_state=2, n_dim_obs=2, em_vars=free))
    kf = pykalman.KalmanFilter(transition_covariance=ours.Q, observation_covariance=ours.R, em_vars=free)
    kf.em(Y, n_iter=3)
    assert kf.transition_covariance == pytest.approx(ours.Q, abs=1e-3) and ours.Q[0, 1] != 0
    assert kf.observation_covariance == pytest.approx(ours.R, abs=1e-3)
    assert np.array_equal(ours.R, np.eye(2)) == (len(free) == 1)


def test_no_package_is_imported_unasked():
    code = "import sys, qrbench.files.adapters.dapper_setup; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"statsmodels", "filterpy", "pykalman", "dapper"} & set(loaded.split())
