"""A uniformly random rotation of the members that keeps their mean and covariance (Sakov and Oke 2008)."""

import numpy as np

from qrbench.assimilation.filters.base import BaseFilter
from qrbench.numerics.compiled import Matrix, Vector, inline, kernel
from qrbench.numerics.compiled.random import fill_normal


@kernel
def rotate(f: BaseFilter) -> None:
    mirrors = random_mirrors(f)
    reflect(mirrors, f.members)
    if f.rtpp != 0.0:  # which pairs each member with its forecast
        reflect(mirrors, f.anomalies)


@kernel
def random_mirrors(f: BaseFilter) -> Matrix:
    """One reflection swaps the mean with the first member; random ones mix the others (Stewart 1980)."""
    N = f.members.shape[1]
    mirrors = np.empty((N + 1, N))
    fill_normal(f.random, mirrors)
    mirrors[0].fill(1.0)
    mirrors[N].fill(1.0)
    for k in range(N + 1):
        _make_mirror(mirrors[k], k % N)
    return mirrors


@inline
def _make_mirror(v: Vector, k: int) -> None:
    """Change v so that I - v vᵀ swaps axis k with the direction that v[k:] had."""
    v[:k].fill(0.0)
    rest = 0.0
    for m in range(k + 1, len(v)):
        rest += v[m] * v[m]
    length = np.sqrt(rest + v[k] * v[k])
    v[k] = v[k] - length if v[k] <= 0.0 else -rest / (v[k] + length)
    square = rest + v[k] * v[k]
    for m in range(k, len(v)):
        v[m] *= np.sqrt(2.0 / square) if square > 0.0 else 0.0


@kernel
def reflect(mirrors: Matrix, members: Matrix) -> None:
    for k in range(len(mirrors)):
        for i in range(len(members)):
            along = 0.0
            for m in range(members.shape[1]):
                along += members[i, m] * mirrors[k, m]
            for m in range(members.shape[1]):
                members[i, m] -= along * mirrors[k, m]
