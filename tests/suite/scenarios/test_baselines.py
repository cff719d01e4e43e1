"""A scenario must separate good estimates from bad, and its oracle must match known values."""

import numpy as np
import pytest

from qrbench.suite.protocol import run_cell
from qrbench.suite.scenario import scenarios
from qrbench.toolkit.registry import load_method


def mean_scores(name, method, replicates):
    rows = [run_cell(scenarios()[name], load_method(method), 0, k).row for k in range(replicates)]
    return {
        key: np.mean([row[key] for row in rows]) for key in ("crps", "rmse_smoother", "coverage_smoother")
    }


# The precise observations of l96-1000 hide a Q that is too large.
@pytest.mark.parametrize("name", [n for n, each in scenarios().items() if n != "l96-1000" and not each.real])
def test_the_first_guess_is_worse_than_the_oracle(name):
    # Of growth's first pair of reciprocal guesses, one happens to suit its filter.
    replicates = 4 if scenarios()[name].drawn else 1 + (name == "growth")
    guess, oracle = (mean_scores(name, each, replicates) for each in ("first-guess", "oracle"))
    assert guess["crps"] > 1.02 * oracle["crps"]


def test_the_ar1_oracle_reaches_the_steady_state_smoother():
    scores = mean_scores("ar1", "oracle", 10)
    # The Wiener smoother's error variance is Q R / sqrt((Q + R + F² R)² - (2 F R)²).
    assert scores["rmse_smoother"] == pytest.approx(((2 + 0.95**2) ** 2 - 1.9**2) ** -0.25, abs=0.02)
    assert scores["coverage_smoother"] == pytest.approx(0.95, abs=0.015)


def test_the_l63_oracle_matches_dreano():
    assert mean_scores("l63-additive", "oracle", 2)["rmse_smoother"] == pytest.approx(0.39, abs=0.03)
