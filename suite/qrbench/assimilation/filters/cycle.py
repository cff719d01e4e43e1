"""The steps that move a filter. Most methods are

    while forecast(f):
        analyse(f)
        ...

and `forecast` is `advance` and `perturb` up to the next observed row, then `measure`.
"""

from qrbench.assimilation.filters.analysis import analyse, measure
from qrbench.assimilation.filters.base import BaseFilter
from qrbench.assimilation.filters.propagation import advance, perturb
from qrbench.numerics.compiled import Matrix, Vector, kernel, lean_kernel
from qrbench.numerics.linalg.dense import (
    copy,
    rescale,
)
from qrbench.numerics.linalg.symmetric import (
    factorise,
)


@lean_kernel
def forecast(f: BaseFilter) -> bool:
    """Go to the next row that has observations. False when there is none."""
    while advance(f):
        perturb(f)
        if f.count > 0:
            measure(f)
            return True
    return False


@lean_kernel
def run(f: BaseFilter) -> None:
    """Filter all remaining rows."""
    while forecast(f):
        analyse(f)


@kernel
def run_scaled(f: BaseFilter, Q_scale: Vector, R_scale: Vector) -> None:
    """Filter all remaining rows, with Q and R multiplied by each row's factors."""
    Q, R = f.Q.values.copy(), f.R.values.copy()
    while advance(f):
        for c, values, scale in ((f.Q, Q, Q_scale[f.time]), (f.R, R, R_scale[f.time])):
            copy(values, c.values)
            rescale(c.values, scale)
            factorise(c)
        perturb(f)
        if f.count > 0:
            measure(f)
            analyse(f)


@lean_kernel
def run_whitening(f: BaseFilter, whitened: Matrix, pivots: Matrix) -> None:
    """Filter all remaining rows, and keep each value's whitened innovation and 1 / its spread."""
    while forecast(f):
        analyse(f)
        for j in range(len(f.seen)):
            whitened[f.time, j], pivots[f.time, j] = f.whitened[j], f.seen[j] * f.S.pivots[j]
