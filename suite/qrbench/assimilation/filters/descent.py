"""When Gauss-Newton iterations stop, and how far each one goes."""

import numpy as np

from qrbench.numerics.compiled import Matrix, Struct, Vector, lean_kernel
from qrbench.numerics.linalg.dense import row_dot

# In standard deviations of the background.
_TOLERANCE = 1e-3


class Descent(Struct):
    limit: int
    count: int
    size: float  # of the last step, before damping
    share: float  # of the step to take


@lean_kernel
def restart(descent: Descent) -> None:
    descent.count, descent.size, descent.share = 0, 0.0, 1.0


@lean_kernel
def size_beside(anomalies: Matrix, step: Vector) -> float:
    """A step's largest entry, in an ensemble's standard deviations."""
    size = 0.0
    for i in range(len(step)):
        variance = row_dot(anomalies, i, anomalies, i) / (anomalies.shape[1] - 1)
        if variance > 0.0:
            size = max(size, abs(step[i]) / np.sqrt(variance))
    return size


@lean_kernel
def settled(descent: Descent, size: float) -> bool:
    """Whether this step is the last. Steps that do not shrink are circling a minimum, and are damped."""
    if descent.count > 0:
        descent.share = 0.5 * descent.share if size > 0.9 * descent.size else min(1.5 * descent.share, 1.0)
    descent.count, descent.size = descent.count + 1, size
    return descent.count >= descent.limit or not size > _TOLERANCE
