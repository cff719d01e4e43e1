"""An operator on a state that has bounds, such as a store that cannot be negative."""

import numpy as np

from qrbench.numerics.compiled import Matrix, Vector, kernel, lean_kernel
from qrbench.numerics.linalg.dense import as_column
from qrbench.systems.operators.operator import Operator, apply, tangent

_INSIDE = 1e-6  # of the state's size: how far from a bound a root or a logarithm has a slope again


class Bounded(Operator):
    """The inner operator at the nearest state within the bounds. A model's `steps` end within them too.

    The tangent linear is the inner one's at that state. The clipping's own slope, zero, would tell a Kalman
    filter that a variable at its bound is certain.
    """

    inner: Operator
    lower: Vector
    upper: Vector
    steps: bool

    def __init__(self, inner: Operator, lower: Vector, upper: Vector, steps: bool) -> None:
        super().__init__(inner.inputs, inner.outputs)
        self.inner, self.lower, self.upper, self.steps = inner, lower, upper, steps
        self.span, self.grid = inner.span, inner.grid

    def reserve(self, columns: int) -> None:
        self.inner.reserve(columns)


@lean_kernel
def _clip(operator: Bounded, x: Matrix) -> None:
    for i in range(len(x)):
        for m in range(x.shape[1]):
            if x[i, m] < operator.lower[i]:
                x[i, m] = operator.lower[i]
            elif x[i, m] > operator.upper[i]:
                x[i, m] = operator.upper[i]


@kernel
def _apply(operator: Bounded, x: Matrix, out: Matrix) -> None:
    within = x.copy()
    _clip(operator, within)
    operator.inner.row = operator.row
    apply(operator.inner, within, out)
    if operator.steps:
        _clip(operator, out)


@kernel
def _tangent(operator: Bounded, state: Vector, directions: Matrix, out: Matrix) -> None:
    within = state.copy()
    _clip(operator, as_column(within))
    operator.inner.row = operator.row
    tangent(operator.inner, within, directions, out)
    if not abs(out.sum()) < np.inf:
        size = 0.0
        for value in within:
            size = max(size, abs(value))
        margin = _INSIDE * (size if size > 0.0 else 1.0)
        for i in range(len(within)):
            within[i] = min(max(within[i], operator.lower[i] + margin), operator.upper[i] - margin)
        tangent(operator.inner, within, directions, out)


Bounded.kernels = (_apply, _tangent)
