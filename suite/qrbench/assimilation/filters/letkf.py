"""The analysis of the local ensemble transform Kalman filter (Hunt et al. 2007).

A variable with anomalies a needs only B⁻¹ a and B^-½ a, where B = I + Zᵀ Z is its local precision among
members. A few Lanczos steps from a give both, for much less than B's eigenvectors would cost. Where the
problem is not localised, `Filter` takes the ETKF's analysis instead.
"""

import numpy as np

from qrbench.assimilation.filters.base import BaseFilter
from qrbench.assimilation.filters.local import gather, most_observations
from qrbench.assimilation.filters.rotation import rotate
from qrbench.numerics.compiled import Matrix, Vector, inline, kernel, poll
from qrbench.numerics.linalg.dense import row_dot

_TOLERANCE = 1e-9

# x^-½ = (2 / π) ∫ cosh t / (x + sinh² t) dt over t > 0. The midpoint rule is good to 1e-9 for x from 1 to
# 1e13, if the last node also takes the geometric tail beyond it. Node 0, of no weight, gives 1 / x.
_STEP, _NODES = 0.45, 56
_POSITIONS = _STEP * (np.arange(_NODES) - 0.5).clip(0)
_SHIFTS = np.sinh(_POSITIONS) ** 2
_WEIGHTS = 2 / np.pi * _STEP * np.cosh(_POSITIONS) * np.r_[0, np.ones(_NODES - 2), -1 / np.expm1(-_STEP)]


@kernel
def update(f: BaseFilter) -> None:
    N, most = f.members.shape[1], most_observations(f)
    Z, misfit, factor = np.zeros((most + 3, N)), np.zeros(most + 3), np.empty((most, most))
    longest = min(N, most + 1)
    basis, pivots = np.empty((longest + 1, N)), np.empty((longest + 1, _NODES))
    diagonal, coupling, pull = np.empty(longest), np.empty(longest + 1), np.empty(longest)
    inverse, root = np.empty(longest), np.empty(longest)
    for i in range(len(f.members)):
        poll(f.members.shape[1])
        count = gather(f, i, Z, misfit, factor)
        length = np.sqrt(row_dot(f.anomalies, i, f.anomalies, i))
        if count == 0 or length == 0.0:
            continue
        Z[count : count + 3].fill(0.0)
        for m in range(N):
            basis[0, m] = f.anomalies[i, m] / length
        steps = _lanczos(Z, misfit, count, basis, diagonal, coupling, pull)
        _invert(steps, diagonal, coupling, pivots, inverse, root)
        mean = f.forecast_mean[i]
        for k in range(steps):
            mean += length * inverse[k] * pull[k]
        f.members[i].fill(mean)
        for k in range(steps):
            for m in range(N):
                f.members[i, m] += length * root[k] * basis[k, m]
    if f.rotate:
        rotate(f)


@kernel
def _lanczos(
    Z: Matrix, misfit: Vector, count: int, basis: Matrix, diagonal: Vector, coupling: Vector, pull: Vector
) -> int:
    """Extend basis[0] to orthonormal rows among which B is tridiagonal; `pull` is Zᵀ misfit among them."""
    N, pivot, residual = basis.shape[1], 1.0, 1.0
    coupling[0] = 0.0
    for k in range(len(diagonal)):
        curvature, pull[k] = _multiply(Z, misfit, count, basis[k], basis[k + 1])
        diagonal[k] = 1.0 + curvature
        # Twice against the newest two rows, which hold nearly all of it; rounding left the rest.
        for j in range(k, max(k - 2, -1), -1):
            _remove(basis, j, k + 1)
        for j in range(k + 1):
            _remove(basis, j, k + 1)
        coupling[k + 1] = np.sqrt(row_dot(basis, k + 1, basis, k + 1))
        pivot = diagonal[k] - coupling[k] ** 2 / pivot
        residual *= coupling[k + 1] / pivot  # that of conjugate gradients on B x = basis[0]
        if not residual > _TOLERANCE:
            return k + 1
        for m in range(N):
            basis[k + 1, m] /= coupling[k + 1]
    return len(diagonal)


@inline
def _remove(basis: Matrix, j: int, k: int) -> None:
    along, source, out = row_dot(basis, j, basis, k), basis[j], basis[k]
    for m in range(len(out)):
        out[m] -= along * source[m]


@inline
def _multiply(Z: Matrix, misfit: Vector, count: int, v: Vector, out: Vector) -> tuple[float, float]:
    """out = Zᵀ Z v, by fours: Z needs three more rows, of zeros. Returns |Z v|² and misfitᵀ Z v."""
    out.fill(0.0)
    curvature = pull = 0.0
    for j in range(0, count, 4):
        z0, z1, z2, z3 = Z[j], Z[j + 1], Z[j + 2], Z[j + 3]
        t0 = t1 = t2 = t3 = 0.0
        for m in range(len(v)):
            t0 += z0[m] * v[m]
            t1 += z1[m] * v[m]
            t2 += z2[m] * v[m]
            t3 += z3[m] * v[m]
        for m in range(len(v)):
            out[m] += t0 * z0[m] + t1 * z1[m] + t2 * z2[m] + t3 * z3[m]
        curvature += t0 * t0 + t1 * t1 + t2 * t2 + t3 * t3
        pull += t0 * misfit[j] + t1 * misfit[j + 1] + t2 * misfit[j + 2] + t3 * misfit[j + 3]
    return curvature, pull


@kernel
def _invert(
    size: int, diagonal: Vector, coupling: Vector, pivots: Matrix, inverse: Vector, root: Vector
) -> None:
    """The first columns of the tridiagonal matrix's inverse and inverse square root.

    Elimination from the last row up solves it with every shift at once; `pivots` holds reciprocals.
    """
    pivots[size].fill(0.0)
    for k in range(size - 1, -1, -1):
        below, here, own, square = pivots[k + 1], pivots[k], diagonal[k], coupling[k + 1] ** 2
        for node in range(_NODES):
            here[node] = 1.0 / (own + _SHIFTS[node] - square * below[node])
    column = pivots[size]
    column.fill(1.0)
    for k in range(size):
        link, total = -coupling[k] if k else 1.0, 0.0
        for node in range(_NODES):
            column[node] *= link * pivots[k, node]
            total += _WEIGHTS[node] * column[node]
        inverse[k], root[k] = column[0], total
