import numpy as np
import pytest

import linear_cases
import qrbench
from linear_cases import JointGaussian
from qrbench import Estimate, InputError, Method
from qrbench.estimation.forecasts import sum_stderr

PROBLEM = linear_cases.simulate(120, missing=0.1)[0]
MODEL = {
    "model": {"F": linear_cases.F},
    "observations": {"H": linear_cases.H},
    "prior": {"mean": PROBLEM.prior_mean, "cov": PROBLEM.prior_cov.dense()},
    "Q": {"structure": "scalar", "initial": 50.0},
    "R": {"structure": "diagonal", "initial": 50.0},
}


class Truthful(Method):
    name = "truthful"

    def estimate(self, problem, rng):
        return Estimate(linear_cases.Q, linear_cases.R, passes=problem.steps)


class Broken(Method):
    name = "broken"

    def estimate(self, problem, rng):
        raise KeyError("a bug")


class Unstable(Method):
    name = "unstable"

    def estimate(self, problem, rng):
        return Estimate(np.full((3, 3), np.nan))


def test_the_score_is_the_likelihood_of_the_last_rows_given_the_first():
    result = qrbench.estimate(PROBLEM.observations, MODEL, ["first-guess", Truthful()], holdout=0.5)
    split = np.flatnonzero(np.isfinite(PROBLEM.observations).any(axis=1))[-round(PROBLEM.cycles / 2)]
    early = PROBLEM.replace(observations=PROBLEM.observations[:split])
    whole, first = (JointGaussian(p, linear_cases.Q, linear_cases.R).loglik for p in (PROBLEM, early))
    best, other = result.comparison.itertuples()
    assert best.method == result.method == "truthful"
    assert best.loglik == pytest.approx((whole - first) / np.isfinite(PROBLEM.observations[split:]).sum())
    assert other.behind == pytest.approx(best.loglik - other.loglik) and not other.tied
    assert result.passes == PROBLEM.steps and result.loglik == pytest.approx(whole)


def test_no_method_sees_the_held_out_rows():
    changed = np.array(PROBLEM.observations)
    changed[-20:] *= 100
    seen = []

    class Spy(Method):
        name = "spy"

        def estimate(self, problem, rng):
            seen.append((np.nansum(problem.observations), problem.Q0.diagonal().sum()))
            raise ArithmeticError

    for y in (PROBLEM.observations, changed):
        qrbench.estimate(y, MODEL | {"Q": {}}, ["first-guess", Spy()])
    assert seen[0] == seen[1]


def test_every_method_gets_a_row_and_the_same_maximum_is_a_tie():
    methods = [Broken(), Unstable(), "oracle", "first-guess", "em-eks", "em-fast"]
    result = qrbench.estimate(PROBLEM.observations, MODEL, methods)
    rows = result.comparison.set_index("method")
    assert list(rows.status) == ["ok", "ok", "ok", "failed", "diverged", "skipped"]
    assert rows.tied["em-eks"] and rows.tied["em-fast"] and not rows.tied["first-guess"]
    assert "a bug" in rows.reason["broken"] and rows.reason["broken"] in str(result)
    assert result.to_dict()["comparison"][-1]["loglik"] is None
    with pytest.raises(InputError, match=r"No method gave.*a bug"):
        qrbench.estimate(PROBLEM.observations, MODEL, [Broken(), "oracle"])


def test_options_go_to_the_methods_that_have_them():
    y, methods = PROBLEM.observations, ["first-guess", "em-eks"]
    assert qrbench.estimate(y, MODEL, methods, options={"iterations": "3"}).passes == 3
    result = qrbench.estimate(y, MODEL, methods, options={"em-eks.iterations": 2, "iterations": 3})
    assert result.passes == 2 and "not-converged" in result.warning_codes
    with pytest.raises(InputError, match="iterations") as error:
        qrbench.estimate(y, MODEL, methods, options={"iteration": 3})
    assert error.value.code == "unknown-name"


def test_the_standard_error_allows_for_serial_correlation():
    noise = np.random.default_rng(0).normal(size=100_001)
    assert sum_stderr(noise) == pytest.approx(np.sqrt(1e5), rel=0.05)
    assert sum_stderr(noise[1:] + noise[:-1]) == pytest.approx(2 * np.sqrt(1e5), rel=0.05)
