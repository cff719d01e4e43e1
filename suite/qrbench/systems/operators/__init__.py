"""Models and observation operators."""

from qrbench.systems.operators.advection import Advection
from qrbench.systems.operators.affine import Affine
from qrbench.systems.operators.function import Function
from qrbench.systems.operators.interpolation import Interpolation
from qrbench.systems.operators.kuramoto_sivashinsky import KuramotoSivashinsky
from qrbench.systems.operators.linear import Linear, Selection
from qrbench.systems.operators.lorenz63 import Lorenz63
from qrbench.systems.operators.lorenz96 import Lorenz96
from qrbench.systems.operators.operator import Operator
from qrbench.systems.operators.oscillator import Oscillator
from qrbench.systems.operators.shallow_water import ShallowWater

__all__ = [
    "Advection",
    "Affine",
    "Function",
    "Interpolation",
    "KuramotoSivashinsky",
    "Linear",
    "Lorenz63",
    "Lorenz96",
    "Operator",
    "Oscillator",
    "Selection",
    "ShallowWater",
]
