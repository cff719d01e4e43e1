"""What a filter takes to be true. A method may change Q, R and the tuning at any time."""

from typing import Any

import numpy as np

from qrbench import checks
from qrbench.errors import InputError
from qrbench.numerics.compiled import Flags, Matrix, Struct, Vector
from qrbench.numerics.covariance import Structure, Symmetric, covariance_matrix
from qrbench.numerics.covariance.adaptive import Covariance
from qrbench.numerics.covariance.validation import by_entries
from qrbench.systems.noise import PLAIN, Noise
from qrbench.systems.operators import Operator
from qrbench.systems.problem import Problem


class Assumptions(Struct):
    model: Operator
    observe: Operator
    observations: Matrix
    Q: Covariance
    R: Covariance
    G: Noise  # without terms if Q is added as it is
    fresh: Flags  # the rows that start a run

    # The tuning, which `analyse` applies. Inflation multiplies variances.
    inflation: float
    local_inflation: Vector  # one factor a variable; empty if none
    additive_inflation: float  # a variance added to each variable of the forecast
    rtpp: float
    rtps: float
    rotate: bool  # of the square-root schemes: a random rotation of the analysis

    def __init__(self, problem: Problem, Q: Symmetric | None, R: Symmetric | None) -> None:
        self.problem, self.G, self.fresh = problem, problem.G or PLAIN, problem.fresh
        self.model, self.observe, self.observations = problem.model, problem.observe, problem.observations
        self.Q = _covariance(problem.Q_structure, problem.Q0, Q, "Q")
        self.R = _covariance(problem.R_structure, problem.R0, by_entries(R), "R")
        self.inflation, self.local_inflation = problem.inflation, np.empty(0)

    def tune(self, inflation: float | Vector | None, relaxation: float | None = None) -> None:
        """Take over an estimate's inflation and relaxation."""
        n = self.problem.n
        if inflation is not None:
            factors = checks.reals(inflation, "The inflation", finite=True)
            if factors.shape not in ((), (n,)) or not (factors > 0).all():
                raise InputError(f"The inflation must be one positive number, or {n} of them.")
            self.inflation = 1.0 if factors.ndim else factors.item()
            self.local_inflation = factors if factors.ndim else np.empty(0)
        self.rtps = 0.0 if relaxation is None else checks.number(relaxation, "The relaxation")


def _covariance(structure: Structure, guess: Symmetric, given: Any, name: str) -> Covariance:
    if given is None:
        return Covariance(structure, guess)
    return Covariance.fixed(covariance_matrix(given, structure.size, name))
