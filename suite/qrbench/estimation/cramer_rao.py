"""The Cramér-Rao bound of a linear Gaussian problem without gaps."""

import numpy as np

from qrbench.numerics.compiled import Matrix
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.problem import Problem

_FREQUENCIES = 1024
_MOST_PARAMETERS = 50


def expected_information(problem: Problem, Q: Symmetric, R: Symmetric) -> Matrix | None:
    """Of Q's parameters, then R's, by Whittle's formula, which neglects the window's ends.

    None where that does not hold (a nonlinear problem, missing values) or past 50 parameters.
    """
    F, H = problem.model.matrix, problem.observe.matrix
    count = problem.Q_structure.count + problem.R_structure.count
    if problem.departures or problem.parameters:
        return None
    if F is None or H is None or np.isnan(problem.observations).any() or not 0 < count <= _MOST_PARAMETERS:
        return None
    circle = np.exp(1j * np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)
    transfer = H @ np.linalg.inv(circle[:, None, None] * np.eye(problem.n) - F)
    adjoint = transfer.conj().swapaxes(1, 2)
    inverse_spectrum = np.linalg.pinv(transfer @ Q.dense() @ adjoint + R.dense(), hermitian=True)
    by_Q = problem.Q_structure.dense_basis(problem.Q_structure.parameters(Q))
    by_R = problem.R_structure.dense_basis(problem.R_structure.parameters(R))
    slopes = np.array(
        [inverse_spectrum @ slope for slope in [*(transfer @ C @ adjoint for C in by_Q), *by_R]]
    )
    return problem.steps / 2 * np.einsum("swij,twji->st", slopes, slopes, optimize=True).real / _FREQUENCIES


def error_in_bounds(
    problem: Problem, estimate: tuple[Symmetric, Symmetric], truth: tuple[Symmetric, Symmetric]
) -> float | None:
    """The squared error of the parameters, weighted by the information, per parameter.

    Over many replicates it averages 1 for an efficient unbiased estimator; its inverse is the efficiency.
    """
    information = expected_information(problem, *truth)
    if information is None:
        return None
    structures = problem.Q_structure, problem.R_structure
    error = np.concatenate(
        [s.parameters(a) - s.parameters(b) for s, a, b in zip(structures, estimate, truth)]
    )
    return float(error @ information @ error / len(error))
