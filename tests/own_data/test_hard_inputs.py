"""Inputs that trip up Kalman and EM libraries: each gets the right answer or a clear message."""

import json

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import linear_cases
import qrbench
from linear_cases import JointGaussian
from refusals import by_code, refused

EXACT = ["auto", "em-fast", "em-eks"]
WALK = {"model": {"F": 1.0}}


def simulate(F, H, Q, R, steps, seed=0):
    F, H, Q, R = (np.atleast_2d(np.array(matrix, float)) for matrix in (F, H, Q, R))
    return np.array(linear_cases.simulate(steps, seed, F=F, H=H, Q=Q, R=R, R0=1.0)[0].observations)


def tables(F, H, **others):
    return {"model": {"F": F}, "observations": {"H": H}, **others}


def dense_loglik(y, model, Q, R):
    F, H = np.atleast_2d(model["model"]["F"]), np.atleast_2d(model["observations"]["H"])
    problem = linear_cases.simulate(2, F=F, H=H, Q=np.eye(len(F)), R=np.eye(len(H)))[0]
    prior = model["prior"]
    problem = problem.replace(observations=y, prior_mean=prior["mean"], prior_cov=prior["cov"])
    return JointGaussian(problem, Q, R).loglik


def dense_maximum(y, model, covariances, start):
    def loss(logs):
        return -dense_loglik(y, model, *covariances(np.exp(logs)))

    found = optimize.minimize(loss, np.log(start), method="L-BFGS-B")
    return -found.fun


PRIOR = {"mean": 0.0, "cov": 4.0}


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("sensors", [2, 3])
def test_sensors_that_take_turns_lose_no_row(method, sensors):
    H, R = np.arange(1.0, sensors + 1)[:, None], np.diag(np.linspace(1, 3, sensors))
    y = simulate(0.9, H, 1.0, R, 60)
    y[np.arange(60)[:, None] % sensors != np.arange(sensors)] = np.nan
    model = tables([[0.9]], H, prior=PRIOR, R={"structure": "diagonal"})
    result = qrbench.estimate(y, model, method)
    assert result.loglik == pytest.approx(dense_loglik(y, model, result.Q, result.R), abs=1e-7)
    start = np.r_[np.diag(result.Q), np.diag(result.R)]
    highest = dense_maximum(y, model, lambda v: (v[:1, None], np.diag(v[1:])), start)
    # With three sensors the maximum has a variance at zero, which plain EM only crawls towards.
    admits_it = method == "em-eks" and result.converged is False
    shrunk = "shrunk" in result.warning_codes
    assert shrunk == (method == "auto" and sensors == 3)
    assert result.loglik > highest - (1.5 if shrunk else 0.02) or admits_it


def test_the_covariance_of_sensors_never_seen_together_is_flagged():
    y = simulate(0.9, [[1], [1]], 1.0, np.eye(2), 200)
    y[::2, 0] = y[1::2, 1] = np.nan
    result = qrbench.estimate(y, tables([[0.9]], [[1], [1]]))
    assert "not-identified" in by_code(result.warnings)
    assert np.isinf(result.R_stderr[0, 1]) and np.isfinite(np.diag(result.R_stderr)).all()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["R_stderr"][0][1] is None


def test_gaps_as_nan_as_a_mask_and_as_absent_dates_agree():
    y = np.array(linear_cases.simulate(150, missing=0.3)[0].observations)
    y[[0, -1]] = 1.0
    model = tables(linear_cases.F, linear_cases.H, Q={"structure": "diagonal"})
    masked = np.ma.array(np.nan_to_num(y, nan=1e9), mask=np.isnan(y))
    frame = pd.DataFrame(y, pd.date_range("2020-01-01", periods=len(y))).dropna(how="all")
    assert len(frame) < len(y)
    expected = qrbench.estimate(y, model)
    for data in (masked, frame):
        result = qrbench.estimate(data, model)
        assert np.array_equal(result.Q, expected.Q) and np.array_equal(result.R, expected.R)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("prior", [{}, {"prior": {"mean": 0.0, "cov": 1e4}}], ids=["diffuse", "wide"])
@pytest.mark.parametrize(("length", "dt"), [(4, 1.0), (4, 0.1), (3, 1.0)])
def test_chains_of_integrators_keep_valid_covariances(method, prior, length, dt):
    F, H = linalg.expm(dt * np.eye(length, k=1)), np.eye(1, length)
    y = simulate(F, H, 0.01 * np.eye(length), 1.0, 200)
    options = {} if method == "auto" else {"iterations": 200, "tol": 0}
    result = qrbench.estimate(y, tables(F, H, **prior), method, options=options)
    for matrix in (result.Q, result.R):
        assert np.array_equal(matrix, matrix.T)
        assert np.linalg.eigvalsh(matrix)[0] >= -1e-12 * np.abs(matrix).max()
    assert not result._estimate.repaired
    variance = result.smoothed.smoothed.variance
    assert np.isfinite(variance).all() and (variance > 0).all()
    truth = {"Q": {"structure": "fixed", "initial": 0.01}, "R": {"structure": "fixed", "initial": 1.0}}
    at_truth = qrbench.estimate(y, tables(F, H, **prior, **truth), "first-guess").loglik
    # Plain EM is still on its way after 200 passes.
    assert method == "em-eks" or result.loglik > at_truth


@pytest.mark.parametrize("structure", ["diagonal", "scalar"])
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_likelihood_rises_each_pass_when_correlated_sensors_get_a_diagonal_r(structure, missing):
    H = [[1.0], [1.0], [0.5]]
    y = simulate(0.9, H, 1.0, 0.8 + 0.2 * np.eye(3), 200)
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    model = tables([[0.9]], H, R={"structure": structure})
    results = [
        qrbench.estimate(y, model, "em-eks", options={"iterations": passes, "tol": 0})
        for passes in range(1, 16)
    ]
    assert (np.diff([result.loglik for result in results]) > -1e-9).all()
    assert results[-1].loglik > results[0].loglik + 0.1
    assert not np.triu(results[-1].R, 1).any()


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("variances", [[0.0, 1.0], [1.0, 0.0], [0.0, 0.0]])
def test_sensors_without_error(method, variances):
    F, H, R = 0.8 * np.eye(2), [[1.0, 0.0], [1.0, 1.0]], np.diag(variances)
    y = simulate(F, H, np.diag([1.0, 2.0]), R, 60)
    held = {"R": {"structure": "fixed", "initial": R}, "Q": {"structure": "diagonal"}}
    model = tables(F, H, prior=PRIOR, **held)
    result = qrbench.estimate(y, model, method)
    assert np.array_equal(result.R, R) and result.R_stderr is None
    assert result.loglik == pytest.approx(dense_loglik(y, model, result.Q, R), abs=1e-6)
    assert result.loglik > dense_maximum(y, model, lambda v: (np.diag(v), R), np.diag(result.Q)) - 0.01
    for exact in (result, qrbench.estimate(y, tables(F, H, **held), method)):
        fitted = exact.smoothed.smoothed.mean @ np.transpose(H)
        assert_allclose(fitted[:, np.diag(R) == 0], y[:, np.diag(R) == 0], atol=1e-7)


def two_gauges(**replaced):
    frame = pd.DataFrame(simulate(1.0, [[1], [1]], 1.0, np.eye(2), 100), columns=["good", "bad"])
    return frame.assign(**replaced)


@pytest.mark.parametrize("structure", ["full", "diagonal"])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (0.0, ["stuck-sensor", "'bad'"]),
        (7.5, ["stuck-sensor", "'bad'"]),
        (np.nan, ["too-few-data", "'bad'"]),
        ([1.0] + [np.nan] * 99, ["too-few-data", "'bad'"]),
        (lambda frame: frame.good, ["dependent-sensor", "'bad'", "'good'"]),
        (lambda frame: frame.bad * 1e200, ["bad-value", "'bad'"]),
    ],
)
def test_a_sensor_that_cannot_give_its_variance_is_named(structure, bad, cause):
    with refused(*cause):
        qrbench.estimate(two_gauges(bad=bad), tables(1.0, [[1], [1]], R={"structure": structure}))


@pytest.mark.parametrize("R", [{"structure": "scalar"}, {"structure": "fixed", "initial": 1.0}])
def test_such_sensors_only_warn_where_their_variance_is_not_theirs_to_give(R):
    model = tables(1.0, [[1], [1]], R=R)
    empty = qrbench.estimate(two_gauges(bad=np.nan), model)
    alone = qrbench.estimate(two_gauges().good, tables(1.0, [[1]], R=R))
    assert "'bad'" in by_code(empty.warnings)["empty-sensor"]
    assert_allclose([empty.Q[0, 0], empty.loglik], [alone.Q[0, 0], alone.loglik], rtol=2e-3)
    assert "'bad'" in by_code(qrbench.estimate(two_gauges(bad=3.0), model).warnings)["stuck-sensor"]


def test_a_sensor_stuck_for_a_while_is_flagged_and_a_coarse_one_is_not():
    model = tables(1.0, [[1], [1]])
    stuck = two_gauges(bad=lambda frame: frame.bad.mask((frame.index >= 40) & (frame.index < 70), 2.5))
    warning = by_code(qrbench.estimate(stuck, model).warnings)["stuck-for-a-while"]
    assert all(value in warning for value in ("'bad'", "2.5", "30"))
    coarse = two_gauges(bad=lambda frame: 5 * (frame.bad / 5).round())
    assert "stuck-for-a-while" not in by_code(qrbench.estimate(coarse, model).warnings)


@pytest.mark.parametrize(
    ("rows", "sensors", "structure"),
    [(8, 10, "full"), (11, 10, "full"), (3, 2, "full"), (2, 2, "diagonal"), (3, 1, "full")],
)
def test_too_few_data_are_refused(rows, sensors, structure):
    y = np.random.default_rng(0).normal(size=(rows, sensors))
    with refused("too-few-data"):
        qrbench.estimate(y, tables(1.0, np.ones((sensors, 1)), R={"structure": structure}))


def test_few_data_give_finite_numbers_and_a_warning():
    y = np.random.default_rng(0).normal(size=(8, 10))
    result = qrbench.estimate(y, tables(1.0, np.ones((10, 1)), R={"structure": "diagonal"}))
    assert np.isfinite([result.loglik, *result.Q.ravel(), *result.R.ravel()]).all()
    assert "few-data" in by_code(result.warnings)


def test_a_number_is_that_multiple_of_the_identity():
    y = simulate(0.5 * np.eye(4), np.eye(4), 0.1 * np.eye(4), np.eye(4), 100)
    results = [
        qrbench.estimate(y, tables(0.5 * np.eye(4), np.eye(4), Q={"structure": "fixed", "initial": Q}))
        for Q in (0.1, [0.1] * 4, 0.1 * np.eye(4))
    ]
    for result in results:
        assert np.array_equal(result.Q, 0.1 * np.eye(4))
        assert_allclose(result.R, results[0].R)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"observations": {"H": linear_cases.H.T}}, ["bad-shape", "observations.H"]),
        ({"observations": {"H": linear_cases.H[:1]}}, ["bad-shape"]),
        ({"model": {"F": linear_cases.H}}, ["bad-shape", "model.F"]),
        ({"Q": {"initial": np.eye(2)}}, ["bad-shape", "Q.initial"]),
        ({"R": {"initial": [[1, 2], [2, 1]]}}, ["indefinite", "R.initial"]),
        ({"R": {"initial": [[1, 0.5], [0, 1]]}}, ["not-symmetric", "R.initial"]),
        ({"Q": {"initial": -0.1}}, ["indefinite", "Q.initial"]),
        ({"prior": {"mean": [0, 0], "cov": 1}}, ["bad-shape", "prior.mean"]),
        ({"Q": {"intial": 1}}, ["unknown-name", "Q"]),
        ({"observation": {}}, ["unknown-name"]),
    ],
)
def test_a_faulty_model_is_named_by_its_key(changes, cause):
    y = linear_cases.simulate(50)[0].observations
    with refused(*cause):
        qrbench.estimate(y, tables(linear_cases.F, linear_cases.H) | changes)


def test_transposed_observations_are_recognised():
    with refused("bad-shape"):
        qrbench.estimate(two_gauges().to_numpy().T, tables(1.0, [[1], [1]]))


def root(x):
    return np.sqrt(x)


@pytest.mark.parametrize("method", ["auto", "em-eks", "em-enks"])
@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"model": {"kind": "python", "step": lambda x: x * np.nan}}, ["not-finite", "model.step"]),
        ({"model": {"kind": "python", "step": root}}, ["bad-function"]),
        ({"model": {"kind": "python", "step": numba.njit(root)}}, ["bad-function"]),
        (WALK | {"observations": {"function": root}}, ["bad-function"]),
    ],
    ids=["at once", "later", "compiled", "observation"],
)
def test_a_function_that_returns_nan_is_named(method, parts, cause):
    y = np.linspace(2, -20, 60) + np.random.default_rng(0).normal(size=60)
    with refused(*cause):
        qrbench.estimate(y, parts | {"prior": {"mean": [2.0], "cov": 0.01}}, method)
