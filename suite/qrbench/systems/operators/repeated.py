"""An observation operator whose sensors come once for each class of reading."""

from scipy import sparse

from qrbench.numerics.compiled import Matrix, Vector, lean_kernel
from qrbench.numerics.linalg.dense import copy
from qrbench.systems.operators.linear import Linear
from qrbench.systems.operators.operator import Operator, apply, tangent


class Repeated(Operator):
    inner: Operator

    def __init__(self, inner: Operator, times: int) -> None:
        super().__init__(inner.inputs, times * inner.outputs)
        self.inner, self.span = inner, inner.span
        self.linear, self.constant = inner.linear, inner.constant


def repeated(inner: Operator, times: int) -> Operator:
    """A matrix stays one, for the methods that need it."""
    return (
        Linear(sparse.vstack([inner.sparse] * times)) if isinstance(inner, Linear) else Repeated(inner, times)
    )


@lean_kernel
def _repeat(out: Matrix, sensors: int) -> None:
    for j in range(sensors, len(out)):
        copy(out[j - sensors], out[j])


@lean_kernel
def _apply(operator: Repeated, x: Matrix, out: Matrix) -> None:
    operator.inner.row = operator.row
    apply(operator.inner, x, out[: operator.inner.outputs])
    _repeat(out, operator.inner.outputs)


@lean_kernel
def _tangent(operator: Repeated, state: Vector, directions: Matrix, out: Matrix) -> None:
    operator.inner.row = operator.row
    tangent(operator.inner, state, directions, out[: operator.inner.outputs])
    _repeat(out, operator.inner.outputs)


Repeated.kernels = (_apply, _tangent)
