"""What a filter assumes, and where it is: its row, and its ensemble or its mean and covariance."""

from typing import Any

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import HISTORY_COLUMNS, LONGEST_HISTORY
from qrbench.assimilation.limits import LARGEST_DENSE
from qrbench.errors import InputError, NotApplicableError
from qrbench.numerics.compiled import Flags, Matrix, Struct, Tensor, Vector, lean_kernel
from qrbench.numerics.compiled.random import Random
from qrbench.numerics.covariance import Structure, Symmetric, covariance_matrix
from qrbench.numerics.covariance.adaptive import Covariance
from qrbench.numerics.covariance.validation import by_entries
from qrbench.numerics.linalg.symmetric import add_draws, add_to_dense, factorise
from qrbench.systems.noise import PLAIN, Noise
from qrbench.systems.operators import Operator
from qrbench.systems.problem import Problem


class Record(Struct):
    """Written as the filter leaves a row. `means` and `variances` have no rows unless they are kept."""

    means: Matrix
    variances: Matrix
    history: Matrix
    stride: int

    def __init__(self, problem: Problem) -> None:
        self.means, self.variances = np.zeros((2, problem.steps if problem.keep_states else 0, problem.n))
        self.history = np.full((LONGEST_HISTORY, len(HISTORY_COLUMNS)), np.nan)
        self.stride = -(-problem.steps // (LONGEST_HISTORY - 1))


class State(Struct):
    """`advance` and `perturb` move it. A method may change Q, R and the tuning at any time."""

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

    time: int  # the current row
    seen: Flags
    count: int  # of observations in this row

    ensemble: bool
    members: Matrix  # (variable, member); a Kalman filter's one column is its mean
    previous: Matrix  # the members before the last model step
    mean: Vector  # of the forecast after `measure`; of the analysis after `analyse`
    P: Matrix  # a Kalman filter's covariance
    square: Matrix  # scratch, shaped like P

    linearise: bool  # whether to keep Jacobians; a Kalman filter always does
    M: Matrix  # that of the last model step, at the mean that it started from
    identity: Matrix

    random: Random
    noise: Matrix  # the white noise of the last `perturb`, one row a variable; not of a bounded field
    errors: Tensor  # scratch for the way through G: two matrices with a row for each of Q's
    prior_mean: Vector
    prior: Symmetric
    record: Record

    def __init__(
        self,
        problem: Problem,
        Q: Symmetric | None,
        R: Symmetric | None,
        rng: np.random.Generator,
        columns: int,
        linearise: bool,
    ) -> None:
        """One column makes a Kalman filter."""
        n, self.ensemble, self.linearise = problem.n, columns > 1, linearise or columns == 1
        if self.linearise and n > LARGEST_DENSE:
            raise NotApplicableError(f"it needs n x n matrices, and {n} variables are past {LARGEST_DENSE}")
        if problem.prior_cov is None:
            raise InputError("This filter needs a prior; the problem's is diffuse.")
        self.problem, self.G, self.fresh = problem, problem.G or PLAIN, problem.fresh
        self.model, self.observe, self.observations = problem.model, problem.observe, problem.observations
        self.Q = _covariance(problem.Q_structure, problem.Q0, Q, "Q")
        self.R = _covariance(problem.R_structure, problem.R0, by_entries(R), "R")
        self.inflation, self.local_inflation = problem.inflation, np.empty(0)
        self.time, self.seen = -1, np.zeros(problem.p, bool)
        self.random, self.record = Random(rng), Record(problem)
        self.members, self.previous, self.noise = np.zeros((3, n, columns))
        self.mean = problem.prior_mean.copy() if self.ensemble else self.members[:, 0]
        self.P, self.square = np.zeros((2, 0, 0) if self.ensemble else (2, n, n))
        self.identity = np.eye(n if self.linearise else 0)
        constant = self.linearise and problem.model.constant
        self.M = problem.model.jacobian(np.zeros(n)) if constant else self.identity.copy()
        self.model.reserve(max(columns, len(self.identity)))
        self.errors = np.zeros((2, self.G.size, columns if self.ensemble else n))
        self.prior_mean, self.prior = problem.prior_mean, problem.prior_cov
        factorise(self.prior)
        start_run(self)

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


@lean_kernel
def start_run(f: State) -> None:
    for i in range(len(f.members)):
        f.members[i].fill(f.prior_mean[i])
    if f.ensemble:
        add_draws(f.prior, f.random, f.noise, f.members)
    else:
        f.P.fill(0.0)
        add_to_dense(f.prior, 1.0, f.P)
