"""An operator on other rows than its own."""

import numpy as np

from qrbench.numerics.compiled import Indices, Matrix, Vector, lean_kernel
from qrbench.numerics.linalg.dense import copy
from qrbench.systems.operators.operator import Operator, apply, tangent


class Rescheduled(Operator):
    """At row k it acts as `inner` does at `rows[k]`. Where that is -1, a model leaves the state as it is."""

    inner: Operator
    rows: Indices

    def __init__(self, inner: Operator, rows: Indices) -> None:
        super().__init__(inner.inputs, inner.outputs)
        self.inner, self.rows, self.span, self.grid = inner, rows, len(rows), inner.grid
        self.linear, self.constant = inner.linear, inner.constant and bool(np.all(rows >= 0))

    def reserve(self, columns: int) -> None:
        self.inner.reserve(columns)


@lean_kernel
def _apply(operator: Rescheduled, x: Matrix, out: Matrix) -> None:
    if operator.rows[operator.row] < 0:
        copy(x, out)
    else:
        operator.inner.row = operator.rows[operator.row]
        apply(operator.inner, x, out)


@lean_kernel
def _tangent(operator: Rescheduled, state: Vector, directions: Matrix, out: Matrix) -> None:
    if operator.rows[operator.row] < 0:
        copy(directions, out)
    else:
        operator.inner.row = operator.rows[operator.row]
        tangent(operator.inner, state, directions, out)


Rescheduled.kernels = (_apply, _tangent)
