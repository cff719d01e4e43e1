"""x″ = −(stiffness + hardening x²) x − (damping + saturation x²) x′, by one semi-implicit Euler step.

The state is (x, x′). The defaults give van der Pol's oscillator. A negative stiffness with a positive
hardening gives Duffing's double well.
"""

from qrbench import checks
from qrbench.numerics.compiled import Matrix, Vector, lean_kernel
from qrbench.systems.operators.operator import Operator


class Oscillator(Operator):
    dt: float
    stiffness: float
    hardening: float
    damping: float
    saturation: float

    def __init__(self, **constants: float) -> None:
        super().__init__(2, 2)
        usual = {"dt": 0.05, "stiffness": 1.0, "hardening": 0.0, "damping": -1.0, "saturation": 1.0}
        for name, value in (usual | constants).items():
            setattr(self, name, checks.number(value, name))


@lean_kernel
def _apply(o: Oscillator, members: Matrix, out: Matrix) -> None:
    for m in range(members.shape[1]):
        x, v = members[0, m], members[1, m]
        v -= o.dt * ((o.stiffness + o.hardening * x * x) * x + (o.damping + o.saturation * x * x) * v)
        out[0, m], out[1, m] = x + o.dt * v, v


@lean_kernel
def _tangent(o: Oscillator, state: Vector, directions: Matrix, out: Matrix) -> None:
    x, v = state[0], state[1]
    by_x = -o.dt * (o.stiffness + 3 * o.hardening * x * x + 2 * o.saturation * x * v)
    by_v = 1 - o.dt * (o.damping + o.saturation * x * x)
    for m in range(directions.shape[1]):
        moved = by_x * directions[0, m] + by_v * directions[1, m]
        out[0, m], out[1, m] = directions[0, m] + o.dt * moved, moved


Oscillator.kernels = (_apply, _tangent)
