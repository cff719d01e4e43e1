"""The analysis of the ensemble transform Kalman filter, with the symmetric square root (Hunt et al. 2007).

With Z = L⁻¹ Y / √(N - 1) and S = L Lᵀ, the transform is (I - Zᵀ Z)^½. Only S is inverted, so R may
be singular. Where the problem is localised, `Filter` takes the LETKF's analysis instead.
"""

import numpy as np

from qrbench.assimilation.filters.base import BaseFilter
from qrbench.assimilation.filters.rotation import rotate
from qrbench.numerics.compiled import Matrix, kernel
from qrbench.numerics.linalg.dense import (
    as_column,
    copy,
    eigh,
    product,
    product_transposed,
    rescale,
    transposed_product,
)
from qrbench.numerics.linalg.sparse import multiply_add
from qrbench.numerics.linalg.symmetric import whiten


@kernel
def update(f: BaseFilter) -> None:
    Z, (n, N) = f.work, f.members.shape
    copy(f.Y, Z)
    whiten(f.S, Z)
    rescale(Z, 1.0 / np.sqrt(N - 1))
    directions = shrinkage(Z)
    along, removed = np.empty((n, len(directions))), np.empty((n, N))
    product_transposed(f.anomalies, directions, along)
    product(along, directions, removed)
    increment = np.zeros(n)
    multiply_add(f.tapers.rows, f.cross, as_column(f.weights), 1.0, as_column(increment))
    for i in range(n):
        for m in range(N):
            f.members[i, m] += increment[i] - removed[i, m]
    if f.rotate:
        rotate(f)


@kernel
def shrinkage(Z: Matrix) -> Matrix:
    """D such that (I - Zᵀ Z)^½ = I - Dᵀ D, from the smaller of Z's two Gram matrices."""
    p, N = Z.shape
    gram = np.empty((min(p, N), min(p, N)))
    if p < N:
        product_transposed(Z, Z, gram)
    else:
        transposed_product(Z, Z, gram)
    values, directions = eigh(gram)
    for k in range(len(values)):
        value = min(max(values[k], 0.0), 1.0)
        # 1 - √(1 - value), without cancellation. Left singular vectors get their `value` from Z below.
        rescale(directions[k], np.sqrt((1.0 if p < N else value) / (1.0 + np.sqrt(1.0 - value))))
    if p >= N:
        return directions
    among_members = np.empty((p, N))
    product(directions, Z, among_members)
    return among_members
