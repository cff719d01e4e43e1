import copy

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from qrbench import Function, Linear, Lorenz63, Lorenz96, Selection
from refusals import refused

RNG = np.random.default_rng(0)


def lorenz63(_, x):
    return [9 * (x[1] - x[0]), x[0] * (27 - x[2]) - x[1], x[0] * x[1] - 2.5 * x[2]]


def lorenz96(_, x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 7


@pytest.mark.parametrize(
    ("model", "slope"), [(Lorenz63(0.005, 9, 27, 2.5), lorenz63), (Lorenz96(7, 0.005, 7), lorenz96)]
)
def test_a_step_solves_the_differential_equation(model, slope):
    members = 5 * RNG.normal(size=(model.inputs, 4))
    exact = [solve_ivp(slope, (0, 0.005), x, rtol=1e-12, atol=1e-12).y[:, -1] for x in members.T]
    assert_allclose(model(members).T, exact, atol=1e-6)


@pytest.mark.parametrize(
    "model", [Lorenz63(0.05), Lorenz96(4), Lorenz96(9), Linear(RNG.normal(size=(2, 3))), Selection(5, [3, 0])]
)
def test_the_tangent_linear_is_that_of_the_discrete_step(model):
    x, steps = 5 * RNG.normal(size=(model.inputs, 1)), 1e-5 * np.eye(model.inputs)
    assert_allclose(model.jacobian(x[:, 0]), (model(x + steps) - model(x - steps)) / 2e-5, atol=1e-8)


def curved(x):
    return np.array([x[0] * x[1], np.sin(x[2])])


@pytest.mark.parametrize("function", [curved, numba.njit(curved)], ids=["plain", "numba"])
def test_a_users_function_gets_a_jacobian_by_differences(function):
    operator = copy.copy(Function(function, 3, 2))
    assert_allclose(operator([[2, 1], [3, 1], [0.5, 0]]), [[6, 1], [np.sin(0.5), 0]])
    assert_allclose(operator.jacobian([2, 3, 0]), [[3, 2, 0], [0, 0, 1]], atol=1e-8)


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda x: x[5], ["bad-function", "IndexError"]), (lambda x: x[:2], ["bad-shape", "(2,)", "(3,)"])],
)
def test_a_fault_in_a_users_function_comes_through_the_kernels(function, cause):
    with refused(*cause):
        Function(function, 3, 3).trajectory(np.ones(3), np.zeros((5, 3)))
