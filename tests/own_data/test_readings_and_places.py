"""Several readings at one time, the order of a long table's sensors, positions, and spare rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, stats

import qrbench
from linear_cases import F, H, Q, R
from qrbench.errors import codes
from qrbench.files.model_file import ModelSource, ModelSpec
from qrbench.numerics.covariance.adaptive import Covariance, nearest_valid, set_parameters
from qrbench.systems.scales import data_scales
from refusals import refused

RNG = np.random.default_rng(1001)
MEAN, COV = np.array([0.5, 0.0, -0.5]), np.eye(3) + 0.5
HELD = {"Q": {"structure": "fixed", "initial": Q}, "R": {"structure": "fixed", "initial": R}}
HELD |= {"observations": {"H": H}, "prior": {"mean": MEAN, "cov": COV}}
TIMES = np.array([0, 0, 1, 2, 2, 2, 3, 5, 5, 6])
Y = 2 * RNG.normal(size=(len(TIMES), 2))
Y[[1, 4, 5], [0, 1, 1]] = np.nan


def dense_loglik(step, noise, mean=MEAN, cov=COV, push=lambda time: 0):
    """Each reading sees the state of its time. Errors are correlated within a row."""
    means, covs = [mean], [cov]
    for time in range(1, TIMES[-1] + 1):
        means.append(step @ means[-1] + push(time))
        covs.append(step @ covs[-1] @ step.T + noise)

    def between(a, b):
        return H @ np.linalg.matrix_power(step, a - b) @ covs[b] @ H.T if a >= b else between(b, a).T

    joint = np.block([[between(a, b) for b in TIMES] for a in TIMES]) + np.kron(np.eye(len(TIMES)), R)
    seen = ~np.isnan(Y.ravel())
    centre = np.ravel([H @ means[time] for time in TIMES])
    return stats.multivariate_normal(centre[seen], joint[np.ix_(seen, seen)]).logpdf(Y.ravel()[seen])


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("kind", ["F", "A", "python", "stationary F", "stationary A"])
def test_every_reading_at_one_time_is_used(kind, long):
    data = pd.DataFrame({"time": TIMES, "a": Y[:, 0], "b": Y[:, 1]})
    data = data.melt("time", var_name="sensor") if long else data
    model, noise, prior = {"F": F}, Q, {}
    if kind.endswith("A"):
        model = {"A": (A := linalg.logm(F))}
        noise = (lasting := linalg.solve_continuous_lyapunov(A, -Q)) - F @ lasting @ F.T
    if kind == "python":
        model = {"kind": "python", "step": lambda x: F @ x}
    tables = HELD | {"model": model}
    if kind.startswith("stationary"):
        tables["prior"] = {"kind": "stationary"}
        prior = {"mean": np.zeros(3), "cov": linalg.solve_discrete_lyapunov(F, noise)}
    result = qrbench.estimate(data, tables, "first-guess")
    assert result.loglik == pytest.approx(dense_loglik(F, noise, **prior), abs=1e-6)
    assert ("repeated-times" in codes(result.warnings)) == ("A" not in model)


def test_an_input_acts_once_however_many_readings_there_are():
    rain, B = RNG.normal(size=7), np.array([1.0, -2.0, 0.5])
    wide = pd.DataFrame({"time": TIMES, "a": Y[:, 0], "b": Y[:, 1]}).melt("time", var_name="sensor")
    data = pd.concat([wide, pd.DataFrame({"time": range(7), "sensor": "rain", "value": rain})])
    tables = HELD | {"model": {"F": F, "inputs": ["rain_previous"], "B": B}}
    expected = dense_loglik(F, Q, push=lambda time: B * rain[time - 1])
    assert qrbench.estimate(data, tables, "first-guess").loglik == pytest.approx(expected)
    with refused("conflict", "bias"):
        qrbench.estimate(data, tables | {"extensions": {"bias": True}})


@pytest.mark.parametrize("method", ["auto", "em-fast"])
def test_pairs_of_readings_fit_as_two_like_sensors_do(method):
    y = RNG.normal(size=(150, 1)).cumsum(axis=0) + RNG.normal(size=(150, 2))
    alike = {"model": {"F": 1.0}, "observations": {"H": [[1], [1]]}, "R": {"structure": "scalar"}}
    expected = qrbench.estimate(y, alike, "em-fast")
    data = {"time": np.repeat(np.arange(150), 2), "y": y.ravel()}
    found = qrbench.estimate(data, {"model": {"F": 1.0}}, method)
    assert found.loglik == pytest.approx(expected.loglik, abs=0.1)
    assert_allclose([found.Q[0, 0], found.R[0, 0]], [expected.Q[0, 0], expected.R[0, 0]], 0.05)
    with refused("repeated-time"):
        qrbench.estimate(data | {"y": np.repeat(y[:, 0], 2)}, {"model": {"F": 1.0}})


def sensors_read(names, H=None, **reading):
    data = pd.DataFrame(RNG.normal(size=(30, len(names))), columns=names).assign(time=range(30))
    H = np.arange(1.0, len(names) + 1)[:, None] if H is None else H
    model = {"model": {"F": 0.5}, "observations": {"H": H}, "R": {"structure": "diagonal"}}
    long = data.melt("time", var_name="sensor")
    return list(qrbench.estimate(long, model, "first-guess", **reading).observations.names)


def test_the_sensors_of_a_long_table_need_a_plain_or_stated_order():
    counted = [f"s{i}" for i in range(11)]
    assert sensors_read(counted) == counted
    assert sensors_read(["10", "2", "7"]) == ["2", "7", "10"]
    assert sensors_read(["y", "x"]) == ["x", "y"] and sensors_read(["t2", "t1"]) == ["t1", "t2"]
    assert sensors_read(["baro", "gps"]) == ["baro", "gps"]
    for names in (sorted(counted), ["gps", "baro"], ["a2", "a10", "b"]):
        with refused("ambiguous", "observations.columns"):
            sensors_read(names)
        assert sensors_read(names, columns=names) == names
        assert set(sensors_read(names, np.ones((len(names), 1)))) == set(names)


@pytest.mark.parametrize(
    "tables",
    [
        {"model": {"F": 0.9, "size": 4000}},
        {"model": {"kind": "lorenz96"}, "prior": {"mean": np.zeros(4000), "cov": 1.0}},
        {"model": {"kind": "shallow-water", "shape": [40, 40]}},
        {"model": {"F": 0.9}, "observations": {"H": [[1.0]] * 4000}},
    ],
)
def test_a_model_past_the_limit_is_refused_before_it_is_built(tables, monkeypatch):
    monkeypatch.delattr(ModelSpec, "build")
    with refused("too-large", "3,000"):
        qrbench.estimate(RNG.normal(size=50), tables)


def spec_of(size, R, positions, **tables):
    model = {"model": {"F": 0.5, "size": size}, "observations": {"positions": positions}, "R": R}
    return ModelSource.from_dict(model | tables).spec()


def apart(positions, period=np.inf):
    gaps = abs(positions[:, None] - positions).reshape(len(positions), len(positions), -1)
    return np.linalg.norm(np.minimum(gaps, period - gaps), axis=-1)


@pytest.mark.parametrize(("axes", "period"), [(1, None), (1, 5e4), (2, None)])
def test_a_parametric_r_measures_distance_between_the_positions(axes, period):
    positions, rows = RNG.uniform(0, 5e4, (9, axes)), 300
    distances = apart(positions, period or np.inf)
    y = RNG.multivariate_normal(np.zeros(9), 2 * np.exp(-distances / 1.2e4) + 0.3, rows)
    model = {
        "model": {"F": 0.0},
        "observations": {"H": np.ones((9, 1)), "positions": positions},
        "prior": {"mean": 0.0, "cov": 0.3},
        "Q": {"structure": "fixed", "initial": 0.3},
        "R": {"structure": "parametric", "periodic": bool(period)},
        "filter": {"period": period},
    }

    def covariance(logs):
        return np.exp(logs[0] - distances / np.exp(logs[1]))

    def loss(logs):
        return -stats.multivariate_normal(cov=covariance(logs) + 0.3).logpdf(y).sum()

    best = optimize.minimize(loss, np.log([2, 1.2e4]), method="Nelder-Mead")
    for method in ("em-fast", "ml-gradient"):
        result = qrbench.estimate(y, model, method)
        assert result.loglik == pytest.approx(-best.fun, abs=0.02)
        assert_allclose(result.R, covariance(best.x), atol=0.02)


def test_kernels_and_written_covariances_use_the_positions_too():
    positions = RNG.uniform(0, 30, (7, 2))
    true = linalg.block_diag(*(2 * np.exp(-apart(part) / 9) for part in np.split(positions, [3])))
    each = {"structure": "parametric", "initial": {"variance": 2.0, "length": 9.0}}
    table = {"structure": "blocks", "blocks": [each | {"size": 3}, each | {"size": 4}]}
    own = spec_of(7, table, None, Q=table, filter={"positions": positions})
    for spec in (spec_of(7, table, positions).R, own.Q, own.R):
        guess, structure = spec.first_guess(np.ones(7)), spec.structure
        assert_allclose(guess.dense(), true)
        assert_allclose(nearest_valid(structure, true, guess)[0].dense(), true, 1e-8)
        set_parameters(moved := Covariance(structure, guess.scaled(3.0)), structure.parameters(true))
        assert_allclose(moved.current().dense(), true, 1e-8)
        assert structure.blocks[1].named(true[3:, 3:], "R")["R[length]"] == pytest.approx(9)


def test_positions_that_cannot_be_honoured_are_refused():
    banded, homogeneous = ({"structure": kind, "bandwidth": 1} for kind in ("banded", "homogeneous"))
    ring = {"structure": "parametric", "periodic": True}
    for table, positions, code in [
        (banded, [0, 5, 2, 7], "conflict"),
        (homogeneous, [0, 1, 2, 7], "conflict"),
        ({"initial": {"bands": [1.0, 0.2]}}, [[0, 0], [0, 1], [1, 0], [1, 1]], "conflict"),
        ({"structure": "parametric"}, [0, 1, 1, 3], "conflict"),
        (ring, [0, 1, 2, 7], "missing"),
    ]:
        with refused(code, "R"):
            spec_of(4, table, positions)
    assert spec_of(4, banded, [0, 1, 2, 7]).R.structure.count == 7
    for table in (homogeneous, ring):
        placed, plain = (spec_of(4, table, positions).R.structure for positions in ([8, 6, 4, 2], None))
        assert_array_equal(placed.cell, plain.cell)


def test_reported_errors_may_have_rows_to_spare():
    sd = RNG.uniform(0.5, 2, 200)
    data = {"y": np.sin(np.arange(200) / 5) + 0.3 * sd * RNG.normal(size=200), "sd": sd}
    tables = {
        "model": {"kind": "python", "step": lambda x: x - 0.1 * np.tanh(x), "vectorised": True},
        "observations": {"errors": "sd"},
        "prior": {"mean": [0.0], "cov": 1.0},
    }
    result = qrbench.estimate(data, tables)
    assert result.R[0, 0] == pytest.approx(0.09, rel=0.5)
    problem = result._problem
    cut = problem.standardised.replace(observations=problem.standardised.observations[:50])
    assert_allclose(
        data_scales(cut), data_scales(problem.replace(observations=data["y"][:50], errors=sd[:50]))
    )
