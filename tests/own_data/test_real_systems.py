"""Models with inputs, parameters, uneven times and runs, from a few lines of model file to the estimate."""

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import qrbench
from refusals import by_code, refused

RNG = np.random.default_rng(5)
RAIN = RNG.exponential(2, 300)
STORE = qrbench.Linear([[0.8]]).trajectory([4], (0.5 * RAIN + 0.6 * RNG.normal(size=300))[:, None])[:, 0]
DATA = pd.DataFrame(
    {"time": np.arange(300), "rain": RAIN, "flow": STORE + 0.2 * RAIN + 0.4 * RNG.normal(size=300)}
)
DRIVEN = {
    "model": {"F": "a", "inputs": ["rain"], "B": "b"},
    "observations": {"inputs": ["rain"], "D": 0.2},
    "parameters": {"a": 0.3, "b": 0.0},
    "prior": {"mean": 4, "cov": 9},
}


def python_model(step, **model):
    observations = {"function": lambda x, rain: x + 0.2 * rain}
    return DRIVEN | {
        "model": {"kind": "python", "size": 1, "step": step, **model},
        "observations": observations,
    }


def numbers(result):
    return np.r_[result.Q.ravel(), result.R.ravel(), list(result.parameters.values()), result.loglik]


@pytest.fixture(scope="module")
def driven():
    return qrbench.estimate(DATA, DRIVEN, "em-fast")


@pytest.mark.parametrize("method", ["auto", "em-fast", "ml-gradient"])
def test_parameters_and_their_errors_equal_statsmodels(method):
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    y = (
        qrbench.Linear([[0.85]]).trajectory([0], rng.normal(size=(400, 1)))[:, 0]
        + 2 * x
        + rng.normal(size=400)
    )
    y[rng.random(400) < 0.1] = np.nan
    model = {
        "model": {"F": "phi"},
        "observations": {"inputs": "x", "D": "beta"},
        "parameters": {"beta": 0, "phi": 0},
        "prior": {"kind": "stationary"},
    }
    ours = qrbench.estimate(pd.DataFrame({"x": x, "y": y}), model, method)
    theirs = SARIMAX(y, x, order=(1, 0, 0), measurement_error=True).fit(
        disp=False, cov_type="oim", pgtol=1e-9, factr=10
    )
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-5)
    assert_allclose([*ours.parameters.values(), ours.R[0, 0], ours.Q[0, 0]], theirs.params, rtol=1e-3)
    errors = [*ours.parameters_stderr.values(), ours.R_stderr[0, 0], ours.Q_stderr[0, 0]]
    assert_allclose(errors, theirs.bse, rtol=0.1)


@pytest.mark.parametrize("compile", [lambda function: function, numba.njit])
def test_a_function_of_columns_and_parameters_gives_what_matrices_give(driven, compile):
    result = qrbench.estimate(DATA, python_model(compile(lambda x, rain, a, b=7.0: a * x + b * rain)))
    assert_allclose(numbers(result), numbers(driven), rtol=3e-3)


def test_an_ensemble_finds_the_parameters_too(driven):
    result = qrbench.estimate(DATA, DRIVEN, "em-fast", options={"filter": "etkf", "members": 200})
    for name, value in driven.parameters.items():
        assert abs(result.parameters[name] - value) < driven.parameters_stderr[name]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_parameters_follow_the_units(driven, unit):
    model = DRIVEN | {"observations": {"inputs": "rain", "D": 0.2 / unit}}
    result = qrbench.estimate(DATA.assign(rain=RAIN * unit), model)
    assert result.parameters["b"] * unit == pytest.approx(driven.parameters["b"], rel=1e-4)
    assert result.parameters_stderr["b"] * unit == pytest.approx(driven.parameters_stderr["b"], rel=1e-3)


@pytest.mark.parametrize("method", ["em-fast", "ml-gradient"])
def test_a_bound_holds_and_is_reported(method):
    bounded = DRIVEN | {"parameters": {"a": {"initial": 0.3, "upper": 0.6}, "b": 0}}
    held = DRIVEN | {"model": DRIVEN["model"] | {"F": 0.6}, "parameters": {"b": 0}}
    result = qrbench.estimate(DATA, bounded, method)
    assert 0.5999 < result.parameters["a"] <= 0.6
    assert result.loglik == pytest.approx(qrbench.estimate(DATA, held).loglik, abs=1e-3)
    assert "at-bound" in by_code(result.warnings)


def test_parameters_that_cannot_be_told_apart_are_named():
    model = python_model(lambda x, rain, a, b, c: a * x + b * c * rain) | {
        "parameters": {"a": 0.3, "b": 1, "c": 1}
    }
    result = qrbench.estimate(DATA, model)
    assert "b, c" in by_code(result.warnings)["not-identified"]
    assert result.to_dict()["parameters_stderr"]["b"] is None
    assert result.parameters_stderr["a"] < 0.05


def test_an_offset_that_a_diffuse_level_absorbs_is_not_identified():
    model = {"model": {"F": 1}, "observations": {"offset": "c"}, "parameters": {"c": 0}}
    assert "not-identified" in by_code(qrbench.estimate(STORE + 100, model).warnings)


def test_parameters_alone_are_estimated_where_q_and_r_are_fixed(driven):
    fixed = {name: {"structure": "fixed", "initial": getattr(driven, name)} for name in "QR"}
    for method in ("auto", "ml-gradient"):
        assert qrbench.estimate(DATA, DRIVEN | fixed, method).parameters == pytest.approx(
            driven.parameters, rel=1e-3
        )


def test_other_methods_hold_the_parameters_and_say_so():
    result = qrbench.estimate(DATA, DRIVEN, "em-eks", options={"iterations": 3})
    assert result.parameters == {"a": 0.3, "b": 0.0} and result.parameters_stderr is None
    assert any("a = 0.3, b = 0" in warning for warning in result.warnings)
    assert (
        qrbench.estimate(DATA, DRIVEN, ["em-eks", "em-fast"], options={"em-eks.iterations": 3}).method
        == "em-fast"
    )


def test_the_previous_row_of_a_column_and_arrays_by_row():
    held = {"observations": {"columns": "flow"}, "prior": DRIVEN["prior"]}
    lagged = qrbench.estimate(DATA, held | {"model": {"F": 0.8, "inputs": "rain_previous", "B": 0.5}})
    by_row = {"F": np.full((300, 1, 1), 0.8), "offset": 0.5 * np.roll(RAIN, 1)[:, None]}
    assert_allclose(numbers(lagged), numbers(qrbench.estimate(DATA, held | {"model": by_row})), rtol=1e-6)


def test_continuous_time_and_a_step_that_takes_dt_agree_with_skipped_rows():
    walk = pd.DataFrame({"time": 0.25 * np.arange(300), "y": RAIN + np.sin(np.arange(300) ** 2).cumsum()})
    walk, prior = walk[np.sin(np.arange(300) ** 3) > -0.5], {"prior": {"mean": [0], "cov": 9}}
    skipped = qrbench.estimate(walk, {"model": {"F": 1, "offset": 0.05}} | prior, time_step=0.25)
    for model in ({"A": 0, "offset": 0.2}, {"kind": "python", "step": lambda x, dt: x + 0.2 * dt}):
        result = qrbench.estimate(walk, {"model": model} | prior)
        assert_allclose(numbers(result), numbers(skipped) * [4, 1, 1], rtol=5e-3)


def test_t_is_the_time_of_the_row_that_is_stepped_to():
    forced = DATA.assign(rain=np.cos(DATA.time), time=DATA.time + 10)
    by_column = python_model(lambda x, rain, a, b: a * x + b * rain)
    by_time = python_model(lambda x, t, a, b: a * x + b * np.cos(t - 10))
    assert_allclose(
        *(numbers(qrbench.estimate(forced[:80], model)) for model in (by_column, by_time)), rtol=1e-5
    )


def test_an_argument_with_a_default_keeps_it():
    said, model = [], {"observations": {"columns": "flow"}, "prior": {"mean": [4], "cov": 9}}
    python = {"kind": "python", "step": lambda x, dt=0.2: (1 - dt) * x}
    result = qrbench.estimate(DATA, model | {"model": python}, log=said.append)
    assert_allclose(
        numbers(result), numbers(qrbench.estimate(DATA, model | {"model": {"F": 0.8}})), rtol=5e-3, atol=1e-5
    )
    assert "'dt'" in " ".join(said) and "vectorised = true" in " ".join(said)


def test_runs_equal_one_column_a_run():
    trials = (STORE + RAIN).reshape(6, 50) + 40 * np.arange(6)[:, None]
    stacked = pd.DataFrame(
        {"trial": np.arange(6).repeat(50), "time": np.tile(np.arange(50), 6), "y": trials.ravel()}
    )
    runs = qrbench.estimate(stacked, {"model": {"F": 1}, "observations": {"run": "trial"}})
    scalar = {"structure": "scalar"}
    wide = qrbench.estimate(trials.T, {"model": {"F": 1, "size": 6}, "Q": scalar, "R": scalar})
    assert_allclose(
        [runs.Q[0, 0], runs.R[0, 0], runs.loglik], [wide.Q[0, 0], wide.R[0, 0], wide.loglik], rtol=1e-3
    )
    assert runs.Q_stderr[0, 0] == pytest.approx(wide.Q_stderr[0, 0], rel=0.05)


def test_a_fast_steady_rotation_is_followed_from_a_diffuse_start():
    turning = 170 + 100 * np.arange(300) + 0.01 * STORE.cumsum() + RAIN
    model = {"model": {"F": [[1, 1], [0, 1]], "G": [0, 1]}, "observations": {"H": [1, 0]}}
    wrapped = model | {"observations": {"H": [1, 0], "periods": 360}}
    assert_allclose(
        *(numbers(qrbench.estimate(*each)) for each in ((turning % 360, wrapped), (turning, model))),
        rtol=2e-3,
    )


def test_a_vectorised_step_gets_whole_ensembles_and_gives_the_same():
    shapes = set()

    def step(x):
        shapes.add(x.shape)
        return np.array([0.8 * x[0] + np.sin(x[1]), 0.5 * x[1]])

    def fitted(**more):
        shapes.clear()
        model = {"model": {"kind": "python", "step": step, **more}, "observations": {"variables": [0]}}
        model |= {"prior": {"mean": [4, 0], "cov": 1}, "Q": {"structure": "scalar"}, "filter": {"members": 9}}
        return numbers(qrbench.estimate(STORE[:60], model, "em-enks", options={"iterations": 2}))

    assert_allclose(fitted(), fitted(vectorised=True), rtol=1e-9)
    assert (2, 9) in shapes


@pytest.mark.parametrize("step", [lambda x: np.roll(x, 1), lambda x: x - x.mean(), lambda x: x + np.ones(4)])
def test_a_step_that_mixes_members_is_refused(step):
    model = {
        "model": {"kind": "python", "step": step, "vectorised": True},
        "prior": {"mean": [0, 1, 2, 3], "cov": 1},
    }
    with refused(None, "model.step"):
        qrbench.estimate(STORE.reshape(-1, 4), model)


def changed(**tables):
    return DRIVEN | {name: DRIVEN.get(name, {}) | keys for name, keys in tables.items()}


@pytest.mark.parametrize(
    ("data", "model", "cause"),
    [
        (DATA, changed(model={"inputs": "rian"}), ["unknown-name", "'rian'"]),
        (DATA, changed(model={"G": "g"}), ["unknown-name", "'g'"]),
        (
            DATA.assign(rain=DATA.rain.mask(DATA.time == 9)),
            DRIVEN,
            ["missing", "model.inputs", "'rain'", "row 10"],
        ),
        (DATA.drop(9), DRIVEN, ["missing", "'rain'", "row 10"]),
        (DATA, changed(parameters={"rain": 1}), ["ambiguous", "'rain'"]),
        (DATA, changed(parameters={"c": 1}), ["unused", "parameters.c"]),
        (DATA, changed(parameters={"a": {"initial": 1, "upper": 1}}), ["bad-value", "parameters.a"]),
        (DATA, changed(model={"A": 0}), ["conflict", "model"]),
        (DATA, changed(model={"B": None}), ["missing", "model"]),
        (DATA, changed(model={"B": [["b", 1]]}), ["bad-shape", "model.B"]),
        (DATA, changed(model={"G": [[1], [1]]}), ["bad-shape", "model.G"]),
        (DATA, changed(model={"offset": np.ones((299, 1))}), ["bad-shape", "model.offset"]),
        (DATA, changed(observations={"periods": [-1]}), ["bad-value"]),
        (
            DATA.assign(sd=DATA.time),
            changed(observations={"errors": "sd"}),
            ["bad-value", "step 1"],
        ),
        (DATA.assign(t=1.0), python_model(lambda x, t, a, b: x), ["ambiguous", "'t'"]),
        (
            DATA[["time", "flow"]].assign(time=DATA.time % 200),
            {"model": {"A": 0}},
            ["out-of-order", "row 201"],
        ),
        (DATA[["time", "flow"]].assign(time=DATA.time * 1e4), {"model": {"A": 1}}, ["not-finite"]),
        (STORE, {"model": {"F": 1}, "prior": {"kind": "stationary"}}, ["conflict", "prior.kind"]),
    ],
)
def test_bad_input_gets_one_clear_message(data, model, cause):
    with refused(*cause):
        qrbench.estimate(data, model)
