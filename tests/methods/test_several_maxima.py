"""Likelihoods with a twin answer or a saddle, where the problem has parameters of its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import qrbench
from qrbench.errors import codes
from qrbench.toolkit import climb, smoother


def arma(seed, theta=0.1):
    y = lfilter([1, 0.5], [1, -0.7], np.sqrt(2) * np.random.default_rng(seed).normal(size=700))[100:]
    model = {
        "model": {"F": [["phi", 1], [0, 0]], "G": [[1], ["theta"]]},
        "observations": {"H": [[1, 0]]},
        "parameters": {"phi": 0.1, "theta": theta},
        "R": {"structure": "fixed", "initial": 0},
        "prior": {"kind": "stationary"},
    }
    return pd.DataFrame({"y": y}), model


def cycle(seed, b):
    rng, F = np.random.default_rng(seed), [[1, 0, 0], [0, 0.8, 0.5], [0, -0.5, 0.8]]
    x = qrbench.Linear(F).trajectory(np.zeros(3), rng.normal(size=(300, 3)) * [0.3, 1, 1])
    model = {
        "model": {"F": [[1, 0, 0], [0, "a", "b"], [0, "-b", "a"]], "G": [[0.3, 0, 0], [0, 1, 0], [0, 0, 1]]},
        "observations": {"H": [[1, 1, 0]]},
        "parameters": {"a": 0.5, "b": b},
        "Q": {"structure": "scalar"},
        "prior": {"kind": "stationary"},
    }
    return pd.DataFrame({"y": x[:, 0] + x[:, 1] + 0.7 * rng.normal(size=300)}), model


def fitted(case):
    return qrbench.estimate(*case, "em-fast")


def test_of_an_arma_models_twins_the_one_nearest_the_guess_is_given():
    seed = 1  # one climb alone ends at θ = 1.93
    found = fitted(arma(seed))
    phi, theta, Q = SARIMAX(arma(seed)[0]["y"], order=(1, 0, 1)).fit(disp=False).params
    assert_allclose([*found.parameters.values(), found.Q.item()], [phi, theta, Q], 2e-3)
    assert codes(found.warnings) == ["several-maxima"]
    twin = fitted(arma(seed, theta=3.0))
    assert_allclose([twin.parameters["theta"], twin.Q.item()], [1 / theta, Q * theta**2], 2e-3)
    assert f"{twin.parameters['theta']:.4f}"[:4] in found.warnings[0]


def test_a_bound_that_rules_the_twin_out_leaves_no_warning():
    found = fitted(arma(1, {"initial": 0.1, "lower": -1, "upper": 1}))
    assert found.parameters["theta"] == pytest.approx(0.517, abs=1e-3) and not found.warnings


def test_a_cycle_leaves_the_saddle_of_no_frequency():
    found = fitted(cycle(0, 0.0))
    assert found.parameters == pytest.approx({"a": 0.8, "b": 0.5}, abs=0.03)
    assert codes(found.warnings) == ["several-maxima"]  # -b is the same cycle


def test_restarts_can_be_turned_off_and_keep_within_a_budget():
    class Keeper(qrbench.Method):
        assumes, diffuse = (), True

        def estimate(self, problem, rng):
            kept.append(problem)
            return qrbench.Estimate(problem.Q0)

    kept = []
    qrbench.estimate(*arma(1), Keeper())
    problem = kept[0]
    once = climb(smoother(problem), restarts=False)
    assert once.parameters["theta"] > 1 and not once.warnings
    method = qrbench.load_method("em-fast")
    free = qrbench.fit(method, problem.replace(budget=1e6))
    held = qrbench.fit(method, problem.replace(budget=0.5 * free.model_steps / problem.pass_cost))
    assert once.passes < held.passes < 0.45 * free.passes and held.loglik == pytest.approx(free.loglik)
