import numpy as np
import pytest
from numpy.testing import assert_allclose

import qrbench
from qrbench import (
    Diagonal,
    Fixed,
    Full,
    Linear,
    NotApplicableError,
    Problem,
    Scalar,
    Symmetric,
    fit,
    load_method,
)
from qrbench.suite.scenario import Setup
from qrbench_scenarios.processes import PerturbedTendencies

METHOD = load_method("twin-calibration")


def problem_with(Q, R, **fields):
    rng, model, observe = (
        np.random.default_rng(0),
        Linear([[0.8, 0.3], [-0.2, 0.7]]),
        Linear([[1, 0], [0.5, 1], [-1, 1]]),
    )
    truth = model.trajectory(np.zeros(2), Symmetric.of(Q, 2).sample(rng, 1000).T)
    y = (observe(truth.T) + Symmetric.of(R, 3).sample(rng, 1000)).T
    y[rng.random(y.shape) < 0.1] = np.nan
    return Problem(model, observe, y, np.zeros(2), 1.0, **fields)


def test_it_is_within_its_standard_errors_of_the_exact_likelihoods_maximum():
    problem = problem_with([1.0, 0.3], 0.5, Q0=0.2, R0=2.5, Q_structure=Diagonal(2), R_structure=Scalar(3))
    found, best = (fit(method, problem) for method in (METHOD, load_method("em-fast")))
    values = [np.append(each.Q.diagonal(), each.R.diagonal()[0]) for each in (found, best)]
    stderr = np.array(list(found.structure_stderr.values()))
    assert (np.abs(values[0] - values[1]) < 2 * stderr).all() and (stderr < 0.2 * values[0]).all()
    assert found.converged and not found.warnings


def test_free_covariances_are_scaled_and_a_budget_is_kept():
    Q, R = np.array([[1.0, 0.3], [0.3, 0.5]]), Symmetric.of(0.5, 3)
    problem = problem_with(Q, R, Q0=Q / 4, R0=R, Q_structure=Full(2), R_structure=Fixed(R), budget=10)
    found = fit(METHOD, problem)
    assert_allclose(found.Q.dense(), Q, 0.15)
    assert found.model_steps <= 10 * problem.pass_cost
    with pytest.raises(NotApplicableError):
        fit(METHOD, problem.replace(budget=3))


def test_perturbed_tendencies_have_their_amplitude_length_and_time_scale():
    rng, model, zero = np.random.default_rng(0), qrbench.Lorenz96(40), Symmetric.of(0.0, 40)
    setup = Setup(model, 8 + rng.normal(size=40), 3000, 0, 3000, zero, zero, 4.0, rng, rng)
    x = PerturbedTendencies(amplitude=0.1, length=2.0, time=3.0).simulate(setup).states
    pattern = np.diff(x, axis=0) / (model(x[:-1].T).T - x[:-1]) - 1
    products = [(pattern * np.roll(pattern, shift, (0, 1))).mean() for shift in ((0, 0), (0, 2), (3, 0))]
    assert_allclose(products, 0.2**2 * np.exp([0, -0.5, -1]), 0.1)
