"""Linear operators that vary in time, or are driven."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qrbench import checks
from qrbench.errors import InputError
from qrbench.numerics.compiled import Indices, Matrix, Vector, lean_inline, lean_kernel
from qrbench.numerics.linalg.sparse import Rows, multiply_add
from qrbench.systems.operators.operator import Operator


class Affine(Operator):
    """x ↦ A x + offset, where either is one, or one for each row. `which` lets rows share their A."""

    rows: Rows
    values: Matrix  # of each A, at `rows`
    which: Indices  # empty if there is one A
    offsets: Matrix

    def __init__(self, matrices: Any, offset: ArrayLike | None, which: ArrayLike | None = None) -> None:
        matrices = matrices.toarray() if sparse.issparse(matrices) else matrices
        A = np.atleast_2d(checks.reals(matrices, "The matrix of a linear operator", finite=True))
        if A.ndim > 3 or not A.size:
            raise InputError(
                f"A linear operator needs a matrix, or one for each time step; got shape {A.shape}."
            )
        super().__init__(A.shape[-1], A.shape[-2])
        offsets = checks.reals(
            np.zeros(self.outputs) if offset is None else offset, "The offset", finite=True
        )
        if offsets.ndim not in (1, 2) or offsets.shape[-1] != self.outputs or not offsets.size:
            raise InputError(f"The offset needs {self.outputs} numbers, or as many for each time step.")
        self.which = np.asarray(np.arange(len(A) * (A.ndim == 3)) if which is None else which)
        spans = {len(self.which), len(offsets) * (offsets.ndim == 2)} - {0}
        if len(spans) > 1:
            raise InputError(
                f"There are matrices for {len(self.which)} time steps, but offsets for {len(offsets)}."
            )
        self.span, self.offsets = max(spans, default=None), np.array(offsets, ndmin=2)
        A = A.reshape(-1, self.outputs, self.inputs)
        used = A.any(axis=0)
        self.rows, self.values = Rows.of(sparse.csr_array(used)), A[:, used]
        self.linear, self.constant = True, bool((self.values == self.values[0]).all())


@lean_inline
def _multiply_add(operator: Affine, x: Matrix, out: Matrix) -> None:
    kind = operator.which[operator.row] if len(operator.which) else 0
    multiply_add(operator.rows, operator.values[kind], x, 1.0, out)


@lean_kernel
def _apply(operator: Affine, x: Matrix, out: Matrix) -> None:
    for i in range(len(out)):
        out[i].fill(operator.offsets[operator.row if len(operator.offsets) > 1 else 0, i])
    _multiply_add(operator, x, out)


@lean_kernel
def _tangent(operator: Affine, state: Vector, directions: Matrix, out: Matrix) -> None:
    out.fill(0.0)
    _multiply_add(operator, directions, out)


Affine.kernels = (_apply, _tangent)
