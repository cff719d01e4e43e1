"""An observation operator as filters see it where errors are reported, or values are angles.

Dividing each value by its reported error makes R constant. Turning each predicted angle to the side of its
observation makes every difference from it the short one. No filter or method then needs to know of either.
"""

import numpy as np

from qrbench.numerics.compiled import Matrix, Vector, lean_inline, lean_kernel, slot_of
from qrbench.numerics.linalg.dense import rescale
from qrbench.systems.operators.function import Differenced, Function
from qrbench.systems.operators.operator import Operator, apply, tangent
from qrbench.systems.operators.wrapping import innermost


class Sensors(Differenced):
    inner: Operator
    errors: Matrix  # a row a step; no rows if none are reported
    periods: Vector  # 0 where a value is no angle
    observations: Matrix  # in the inner operator's units

    def __init__(self, inner: Operator, errors: Matrix, periods: Vector, observations: Matrix) -> None:
        self.inner, self.errors, self.periods, self.observations = inner, errors, periods, observations
        super().__init__(inner.inputs, inner.outputs)
        self.linear, self.constant = inner.linear, inner.constant and not len(errors)
        self.span = len(observations)

    def around(self, inner: Operator) -> "Sensors":
        return Sensors(inner, self.errors, self.periods, self.observations)

    def _link(self) -> None:
        super()._link()
        self.apply_slot = slot_of(_apply)
        # The inner function may jump by a period between the two sides of a difference.
        own = innermost(self.inner)
        differenced = isinstance(own, Function) and own.jacobian_function is None
        if not (differenced and self.periods.any()):
            self.tangent_slot = slot_of(_tangent)


@lean_inline
def _divide(sensors: Sensors, out: Matrix) -> None:
    if len(sensors.errors):
        for j in range(len(out)):
            rescale(out[j], 1.0 / sensors.errors[sensors.row, j])


@lean_kernel
def _apply(sensors: Sensors, x: Matrix, out: Matrix) -> None:
    sensors.inner.row = sensors.row
    apply(sensors.inner, x, out)
    for j in range(len(out)):
        period, observed = sensors.periods[j], sensors.observations[sensors.row, j]
        if period > 0.0 and not np.isnan(observed):
            for m in range(out.shape[1]):
                out[j, m] += period * np.rint((observed - out[j, m]) / period)
    _divide(sensors, out)


@lean_kernel
def _tangent(sensors: Sensors, state: Vector, directions: Matrix, out: Matrix) -> None:
    sensors.inner.row = sensors.row
    tangent(sensors.inner, state, directions, out)
    _divide(sensors, out)
