"""The rows that methods are measured against."""

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.systems.problem import Problem
from qrbench.toolkit.method import Method


class FirstGuess(Method):
    """The starting values of Q and R, unchanged: what a method has to improve on."""

    name = "first-guess"
    family = "baselines"
    estimates = ()
    cost = "none"
    assumes = ()
    core = diffuse = varying_R = True

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return Estimate(problem.Q0, problem.R0, passes=0)


class Oracle(Method):
    """The true Q and R. A reference, not a bound: an approximate filter can do better with a larger Q.

    The protocol fills in its estimate, so that no method ever holds a truth.
    """

    name = "oracle"
    family = "baselines"
    estimates = ()
    needs = "a simulated truth"
    cost = "none"
    core = True

    def skip_reason(self, problem: Problem) -> str:
        return "only a scenario knows its true Q and R"


class Ideal(Oracle):
    """The reference filter with the errors' true bias, autocorrelation, tails and cross-covariance.

    It is scored only where the errors are additive and differ from white Gaussian ones in those ways. With
    heavy tails, or an ensemble, its filter is an approximation.
    """

    name = "ideal"
    revision = 2


class Persistence(Oracle):
    """Forecasts each sensor's last value, with the errors that this made in the training time steps.

    It uses no model, and is scored only on real records.
    """

    name = "persistence"
    needs = "a real record"
    core = False

    def skip_reason(self, problem: Problem) -> str:
        return "it is a forecast without a model, and estimates nothing"


class Climatology(Persistence):
    """Forecasts the training time steps' mean and variance, with their yearly cycle if the record has one.

    It uses no model, and is scored only on real records.
    """

    name = "climatology"
