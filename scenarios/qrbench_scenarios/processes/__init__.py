"""The built-in error processes. A scenario picks one by name in [truth.errors]."""

from qrbench_scenarios.processes.additive import (
    Additive,
    Bias,
    Coloured,
    CrossCorrelated,
    Drift,
    HeavyTails,
    Outliers,
)
from qrbench_scenarios.processes.jump import Jump
from qrbench_scenarios.processes.lorenz63 import Parametric
from qrbench_scenarios.processes.lorenz96 import TwoScale, WrongForcing
from qrbench_scenarios.processes.multiplicative import Multiplicative
from qrbench_scenarios.processes.tendencies import PerturbedTendencies

__all__ = [
    "Additive",
    "Bias",
    "Coloured",
    "CrossCorrelated",
    "Drift",
    "HeavyTails",
    "Jump",
    "Multiplicative",
    "Outliers",
    "Parametric",
    "PerturbedTendencies",
    "TwoScale",
    "WrongForcing",
]
