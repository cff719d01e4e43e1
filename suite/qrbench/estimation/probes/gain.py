"""The gain that moved a filter's mean, applied to other innovations."""

import copy

import numpy as np

from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.filters.local import gather, most_observations
from qrbench.numerics.compiled import Matrix, Vector, inline, kernel, poll
from qrbench.numerics.linalg.sparse import multiply_add
from qrbench.numerics.linalg.symmetric import back_substitute


def subtract_gain(f: Filter, innovations: Matrix, whitened: Matrix, errors: Matrix) -> None:
    """errors -= K innovations, after `analyse`. `whitened` is L⁻¹ innovations, where S = L Lᵀ."""
    if not f.ensemble:
        errors -= f.Y.T @ whitened
    elif f.localised and f.scheme in ("etkf", "letkf"):
        # `gather` weighs each column of Y as the LETKF weighs the innovation.
        wide = copy.copy(f)
        wide.Y = np.hstack([f.Y, innovations])
        _subtract_local_gain(wide, errors)
    else:
        weights = whitened.copy()
        back_substitute(f.S, weights)
        multiply_add(f.tapers.rows, f.cross, weights, -1.0, errors)


@kernel
def _subtract_local_gain(f: Filter, errors: Matrix) -> None:
    """A variable with anomalies a gains aᵀ (I + Zᵀ Z)⁻¹ Zᵀ W d."""
    N, width, most = f.anomalies.shape[1], f.Y.shape[1], most_observations(f)
    Z, misfit, factor = np.zeros((most, width)), np.zeros(most), np.empty((most, most))
    scale = (width - 1) / (N - 1)  # `gather` took all columns for members
    precision, solution = np.empty((N, N)), np.empty(N)
    for i in range(len(errors)):
        poll(width)
        count = gather(f, i, Z, misfit, factor)
        precision.fill(0.0)
        for a in range(N):
            solution[a], precision[a, a] = f.anomalies[i, a], 1.0
            for j in range(count):
                weight = scale * Z[j, a]
                for b in range(N):
                    precision[a, b] += weight * Z[j, b]
        _eliminate(precision, solution)
        for j in range(count):
            weight = 0.0
            for a in range(N):
                weight += scale * Z[j, a] * solution[a]
            for c in range(errors.shape[1]):
                errors[i, c] -= weight * Z[j, N + c]


@inline
def _eliminate(matrix: Matrix, b: Vector) -> None:
    """b ← matrix⁻¹ b. The matrix is positive definite, and is spoilt."""
    for k in range(len(b)):
        for i in range(k + 1, len(b)):
            share = matrix[k, i] / matrix[k, k]
            b[i] -= share * b[k]
            for j in range(i, len(b)):
                matrix[i, j] -= share * matrix[k, j]
    for k in range(len(b) - 1, -1, -1):
        for j in range(k + 1, len(b)):
            b[k] -= matrix[k, j] * b[j]
        b[k] /= matrix[k, k]
