import math

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qrbench.systems.operators.function import Function
from qrbench.systems.operators.operator import tangent
from refusals import refused

F = np.array([[1, 0.5], [0, 0.5]])
F32 = F.astype(np.float32)


def single(x):
    return F32 @ x.astype(np.float32)


SINGLE = {
    "returned": single,
    "widened": lambda x: single(x).astype(float),
    "rounded at the end": lambda x: (F @ x).astype(np.float32),
    "in other units": lambda x: single(x * 0.3).astype(float) / 0.3,
    "an increment": lambda x: 0.9 * F @ x + 0.1 * single(x).astype(float),
    "numba": numba.njit(lambda x: np.array([np.float32(x[0] + 0.5 * x[1]), np.float32(0.5 * x[1])])),
}


@pytest.mark.parametrize("name", SINGLE)
def test_a_step_in_single_precision(name):
    model = Function(SINGLE[name], 2, 2)
    states = [[288, 0.7], [288, 0], [1e5, 3], [0, 0], *np.random.default_rng(1).normal([288, 0], 1, (100, 2))]
    for state in states:
        assert_allclose(model.jacobian(state), F, atol=5e-3, err_msg=str(state))


def test_a_curved_step_in_single_precision_along_any_directions():
    def step(x):
        a, b, c = x.astype(np.float32)
        return np.array([a + np.sin(b) * c, b * b - np.exp(c / 4)], np.float32)

    rng, out = np.random.default_rng(2), np.empty((2, 4))
    for _ in range(50):
        (_, b, c) = state = rng.normal([20, 0, 0], 2)
        exact = np.array([[1, np.cos(b) * c, np.sin(b)], [0, 2 * b, -np.exp(c / 4) / 4]])
        assert_allclose(Function(step, 3, 2).jacobian(state), exact, atol=5e-3)
        directions = rng.normal(size=(3, 4)) * [1, 1e-6, 1e3, 0]
        tangent(Function(step, 3, 2), state, directions, out)
        assert (abs(out - exact @ directions) <= 2e-2 * abs(directions).max(axis=0)).all()


@pytest.mark.parametrize("small", [1.0, 1e-1, 1e-3, 1e-8])
def test_variables_of_very_unlike_size(small):
    def step(x):
        return np.array([x[0] + 1e3 * math.log(x[1]), x[1] + small * np.tanh(x[1] / small), 1e-6 * x[0]])

    exact = [[1, 1e3 / small], [0, 2 - np.tanh(1) ** 2], [1e-6, 0]]
    assert_allclose(Function(step, 2, 3).jacobian([1e6, small]), exact, rtol=1e-5)


@pytest.mark.parametrize("tiny", [1e-9, 1e-13, 1e-30])
def test_a_tiny_state_under_a_large_offset(tiny):
    assert_allclose(Function(lambda x: F @ x + 288, 2, 2).jacobian([tiny, -tiny]), F, atol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e-6])
def test_a_bend_at_the_origin_in_small_units(unit):
    model = Function(lambda x: F @ x + unit * np.tanh(x / unit), 2, 2)
    assert_allclose(model.jacobian([0, 0]), F + np.eye(2), atol=1e-3)


def test_a_constant_and_a_clipped_variable_have_no_slope():
    model = Function(lambda x: np.array([1.0, min(x[1], 2.0), max(x[0], 0.99) ** 2]), 2, 3)
    assert_allclose(model.jacobian([1, 2.01]), [[0, 0], [0, 0], [2, 0]], atol=1e-8)


def test_a_double_precision_function_takes_the_usual_step_and_two_more_evaluations():
    def step(x):
        return np.array([x[0] * x[1], np.sin(x[2]) + x[0]])

    for state in np.random.default_rng(3).normal(2, 0.5, (50, 3)):
        model, moves = Function(step, 3, 2), np.diag(6e-6 * state)
        usual = np.transpose([(step(state + h) - step(state - h)) / (2 * h.sum()) for h in moves])
        assert_allclose(model.jacobian(state), usual, rtol=1e-9)
        assert model.evaluations == 8


def test_an_earlier_call_changes_nothing_and_a_fault_is_still_named():
    model = Function(single, 2, 2)
    first = model.jacobian([288, 0.7])
    model.jacobian([1e-3, 1e4])
    assert_array_equal(model.jacobian([288, 0.7]), first)
    with refused("bad-function"):
        Function(lambda x: [math.log(-x[1])], 2, 1).jacobian([1e6, 1e-8])
