"""Classes of readings, logarithms, bounds and noisy inputs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qrbench
from refusals import refused

RNG = np.random.default_rng(0)
WALK = RNG.normal(size=(1500, 2)).cumsum(axis=0)
QUALITY = RNG.choice(["3", "A", "B"], 1500)
SIZES = pd.Series({"3": 0.5, "A": 2.0, "B": 6.0})
FIXES = pd.DataFrame(
    WALK + SIZES[QUALITY].to_numpy()[:, None] * RNG.normal(size=(1500, 2)), columns=["x", "y"]
)
FIXES["quality"] = QUALITY
TRACK = {"model": {"F": 1.0, "size": 2}, "Q": {"structure": "scalar"}, "R": {"structure": "scalar"}}


def test_each_class_gets_its_own_variance_and_the_likelihood_is_that_of_stated_errors(tmp_path):
    FIXES.assign(time=np.arange(1500)).drop(index=7).to_csv(tmp_path / "fixes.csv", index=False)
    found = qrbench.estimate(
        tmp_path / "fixes.csv", TRACK | {"observations": {"classes": "quality"}}, "em-fast"
    )
    assert found.observations.names == tuple(f"{axis} [{label}]" for label in "3AB" for axis in "xy")
    sizes = pd.Series(np.sqrt(found.R.diagonal()[::2]), SIZES.index)
    assert sizes.to_numpy() == pytest.approx(SIZES.to_numpy(), rel=0.15)
    stated = FIXES.assign(quality=sizes[QUALITY].to_numpy())
    stated.loc[7, ["x", "y"]] = np.nan
    given = {"observations": {"errors": ["quality"] * 2}, "Q": {"initial": found.Q}, "R": {"initial": 1.0}}
    assert qrbench.assess(stated, TRACK | given).loglik == pytest.approx(found.loglik)


def test_classes_wrap_any_observation_operator():
    held = {"prior": {"mean": [0, 0], "cov": 1}, "Q": {"initial": 1.0}, "R": {"initial": [2.0, 3.0]}}
    H = np.array([[1.0, 0.2], [-0.1, 1.0]])
    logliks = [
        qrbench.assess(FIXES[:60], TRACK | held | {"observations": sensors}).loglik
        for sensors in ({"H": H, "columns": ["x", "y"]}, {"function": lambda x: H @ x, "classes": "quality"})
    ]
    assert logliks[0] == pytest.approx(logliks[1])


def test_a_value_needs_a_class_and_a_column_of_numbers_is_none():
    model = TRACK | {"observations": {"classes": "quality"}}
    with refused("bad-value", "quality"):
        qrbench.estimate(FIXES.assign(quality=FIXES.quality.mask(FIXES.index == 5)), model)
    with refused("too-large", "quality"):
        qrbench.estimate(FIXES.assign(quality=WALK[:, 0]), model)


def test_the_likelihood_of_a_logged_sensor_is_that_of_its_values():
    y = np.c_[RNG.lognormal(1, 0.5, 40), RNG.normal(size=40)]
    model = {
        "model": {"F": 0.0},
        "observations": {"H": [[0], [0]], "offset": [1, 0], "transform": ["log", "none"]},
        "prior": {"mean": 0, "cov": 1},
        "Q": {"structure": "fixed", "initial": 1.0},
        "R": {"structure": "diagonal", "initial": [0.25, 1.0]},
    }
    rows = stats.lognorm(0.5, scale=np.e).logpdf(y[:, 0]) + stats.norm.logpdf(y[:, 1])
    assert qrbench.assess(y, model).loglik == pytest.approx(rows.sum())
    assert qrbench.assess(y, model | {"filter": {"kind": "etkf"}}).loglik == pytest.approx(rows.sum())
    chosen = qrbench.choose(y, model, "first-guess", test_share=0.25)
    assert chosen.methods.log_score[0] == pytest.approx(rows[30:].mean() / 2)
    with refused("bad-value", "column 2"):
        qrbench.assess(y, model | {"observations": model["observations"] | {"transform": "log"}})


@pytest.mark.parametrize("kind", ["ekf", "enkf"])
def test_a_bounded_tank_is_never_asked_for_the_root_of_a_negative_level(kind):
    def drain(level, pump):
        return level + pump - 0.6 * np.sqrt(level)

    rng, pump, levels = np.random.default_rng(1), np.arange(300) % 20 < 5, [1.0]
    for k in range(1, 300):
        levels.append(max(max(drain(levels[-1], pump[k]), 0) + 0.1 * rng.normal(), 0))
    data = pd.DataFrame({"gauge": levels + 0.2 * rng.normal(size=300), "pump": 1.0 * pump})
    model = {
        "model": {"kind": "python", "step": drain, "vectorised": True},
        "prior": {"mean": [1.0], "cov": 0.1},
        "Q": {"initial": 0.01},
        "R": {"initial": 0.04},
        "filter": {"kind": kind},
    }
    assert qrbench.assess(data, model).loglik is None
    found = qrbench.estimate(data, model | {"model": model["model"] | {"lower": 0}}, "first-guess")
    assert found.smoothed.filtered.mean.min() >= 0 and found.smoothed.smoothed.mean.min() >= 0
    assert np.std(found.smoothed.filtered.mean[:, 0] - levels) < 0.11


def test_noise_on_an_input_is_what_a_noise_matrix_gives_where_the_model_is_linear():
    F, B = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([0.5, 2.0])
    data = pd.DataFrame({"y": RNG.normal(size=40), "u": RNG.normal(size=40), "run": np.arange(40) // 20})
    rest = {"observations": {"H": [[1.0, 0.3]], "run": "run"}, "prior": {"mean": [0.5, 0], "cov": 1}}
    rest |= {"Q": {"structure": "diagonal", "initial": [0.1, 0.2, 0.7]}, "R": {"initial": 0.4}}
    linear = {"F": F, "inputs": ["u"], "B": B[:, None], "G": np.c_[np.eye(2), B]}
    python = {"kind": "python", "step": lambda x, u: F @ x + B * u, "noisy": {"u": "added"}}
    exact, found = (qrbench.estimate(data, rest | {"model": each}, "em-fast") for each in (linear, python))
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-3)
    logliks = [qrbench.assess(data, rest | {"model": each}).loglik for each in (linear, python)]
    assert logliks[0] == pytest.approx(logliks[1])
    with refused("unknown-name", "rain"):
        qrbench.assess(data, rest | {"model": python | {"noisy": {"rain": "added"}}})


def test_a_factor_on_the_rain_is_found_beside_a_parameter_and_is_per_row_whatever_dt():
    rng, store = np.random.default_rng(2), [0.0]
    rain = rng.exponential(5, 600) * (rng.random(600) < 0.4)
    for fallen in (rain * rng.lognormal(0, 0.2, 600))[1:]:
        store.append(0.8 * store[-1] + fallen + 0.1 * rng.normal())
    data = pd.DataFrame({"time": 4.0 * np.arange(600), "y": store + 0.1 * rng.normal(size=600), "rain": rain})
    model = {
        "model": {"kind": "python", "vectorised": True, "noisy": {"rain": "multiplied"}},
        "parameters": {"kept": 0.75},
        "prior": {"mean": [0.0], "cov": 0.01},
        "Q": {"structure": "diagonal", "initial": [0.01, 0.1]},
        "R": {"structure": "fixed", "initial": 0.01},
    }
    model["model"]["step"] = lambda x, dt, rain, kept: kept ** (dt / 4) * x + rain
    found = qrbench.estimate(data, model, "em-fast")
    assert found.Q.diagonal() == pytest.approx([0.01 / 4, 0.04], rel=0.3)
    assert found.parameters["kept"] == pytest.approx(0.8, abs=0.005)


def test_bad_bounds_and_references_are_refused_and_a_twin_takes_none_of_these_keys():
    model = TRACK | {"prior": {"mean": [0, 0], "cov": 1}, "observations": {"columns": ["x", "y"]}}
    for code, keys in {"wrong-size": {"lower": [0]}, "bad-value": {"lower": -1, "upper": [1, -2]}}.items():
        with refused(code, "model.lower"):
            qrbench.estimate(FIXES, model | {"model": TRACK["model"] | keys})
    with refused("bad-value", "reference"):
        qrbench.estimate(FIXES, model | {"reference": {"x": 2}})
    with refused("conflict", "model.lower"):
        qrbench.scenarios()["ar1"].with_overrides({"model.lower": 0})
