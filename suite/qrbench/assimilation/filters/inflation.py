"""Inflation of the forecast and relaxation of the analysis."""

import numpy as np

from qrbench.assimilation.filters.base import BaseFilter
from qrbench.numerics.compiled import lean_kernel
from qrbench.numerics.compiled.random import fill_centred
from qrbench.numerics.linalg.dense import rescale, row_dot


@lean_kernel
def inflate(f: BaseFilter, factor: float) -> None:
    """Multiply a measured forecast's covariance, and what `measure` took from it."""
    rescale(f.HPH.values, factor)
    if f.ensemble:
        rescale(f.anomalies, np.sqrt(factor))
        rescale(f.Y, np.sqrt(factor))
        rescale(f.cross, factor)
        for i in range(len(f.mean)):
            for m in range(f.members.shape[1]):
                f.members[i, m] = f.mean[i] + f.anomalies[i, m]
    else:
        rescale(f.P, factor)
        rescale(f.Y, factor)


@lean_kernel
def stretch(f: BaseFilter, i: int) -> float:
    """By how much inflation multiplies the forecast error of variable i."""
    return np.sqrt(f.inflation * (f.local_inflation[i] if len(f.local_inflation) else 1.0))


@lean_kernel
def inflate_locally(f: BaseFilter) -> None:
    for i in range(len(f.local_inflation)):
        _scale_variable(f, i, np.sqrt(f.local_inflation[i]))


@lean_kernel
def _scale_variable(f: BaseFilter, i: int, factor: float) -> None:
    if f.ensemble:
        for m in range(f.members.shape[1]):
            f.members[i, m] = f.mean[i] + factor * (f.members[i, m] - f.mean[i])
    else:
        for j in range(len(f.P)):
            f.P[i, j] *= factor
            f.P[j, i] *= factor


@lean_kernel
def add_inflation(f: BaseFilter) -> None:
    if f.additive_inflation <= 0.0:
        return
    if f.ensemble:
        white = f.anomalies  # `measure` sets them anew
        fill_centred(f.random, white)
        for i in range(len(white)):
            for m in range(white.shape[1]):
                f.members[i, m] += np.sqrt(f.additive_inflation) * white[i, m]
    else:
        for i in range(len(f.P)):
            f.P[i, i] += f.additive_inflation


@lean_kernel
def relax(f: BaseFilter) -> None:
    """To the prior perturbations (Zhang et al. 2004), then to the prior spread (Whitaker and Hamill 2012).

    A Kalman filter has no perturbations, so only the second applies to it.
    """
    for i in range(len(f.mean)):
        if f.ensemble:
            before, after = row_dot(f.anomalies, i, f.anomalies, i), 0.0
            for m in range(f.members.shape[1]):
                anomaly = f.members[i, m] - f.mean[i]
                anomaly += f.rtpp * (f.anomalies[i, m] - anomaly)
                f.members[i, m] = f.mean[i] + anomaly
                after += anomaly * anomaly
        else:
            after = f.P[i, i]
            before = after + f.square[i, i]
        if f.rtps != 0.0 and after > 0.0:
            _scale_variable(f, i, max(1.0 + f.rtps * (np.sqrt(before / after) - 1.0), 0.0))
