import numpy as np
import pytest

import qrbench
from linear_cases import simulate
from qrbench.errors import codes
from qrbench.toolkit.fit_method import fit
from qrbench_methods.likelihood.em_eks import EmEks
from qrbench_methods.likelihood.em_enks import EmEnks
from qrbench_methods.ours.em_fast import EmFast

AR1 = {"F": [[0.95]], "H": [[1.0]], "Q": np.eye(1), "R": np.eye(1)}


@pytest.mark.parametrize("method", [EmEks, EmEnks])
def test_a_settled_Q_does_not_hide_a_crawling_R(method):
    estimate = fit(method(iterations=20), simulate(1000, 1000, **AR1, Q0=10.0, R0=0.01)[0])
    assert estimate.R.values[0] < 0.1
    assert not estimate.converged


def test_a_converged_estimate_is_within_tol_of_the_fixed_point():
    problem, _ = simulate(500, 1000, **AR1)
    stopped, limit = fit(EmEks(), problem), fit(EmEks(iterations=400, tol=0), problem)
    assert stopped.converged and not stopped.warnings
    np.testing.assert_allclose([stopped.Q, stopped.R], [limit.Q, limit.R], rtol=4e-3)


def growth(replicate):
    return qrbench.scenarios()["growth"].with_overrides({"window": 400}).simulate(1000, replicate).problem


def test_a_falling_likelihood_is_reported():
    assert fit(EmEnks(iterations=10), growth(0)).warnings[0].code == "likelihood-fell"


def test_an_extended_fit_that_is_less_likely_than_the_first_guess_is_dropped():
    estimate = fit(EmFast(iterations=12), growth(4))
    assert "lost-track" in codes(estimate.notes)
