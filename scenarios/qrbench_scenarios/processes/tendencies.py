"""Stochastically perturbed tendencies (SPPT), with which weather centres stand in for model error."""

import numpy as np

from qrbench.errors import InputError
from qrbench.files.model_file.schema import Positive
from qrbench.suite.scenario import ErrorProcess, Setup, Truth
from qrbench.systems.operators import Operator

Setting = Positive | tuple[Positive, Positive]


class PerturbedTendencies(ErrorProcess):
    """x(k) = x(k-1) + (1 + e(k)) (f(x(k-1)) - x(k-1)), with a random pattern e round the ring of variables.

    The pattern has the standard deviation `amplitude`, and is cut off at ±1. Its correlation is
    exp(-d² / (2 `length`²)) at a distance of d variables, and exp(-s / `time`) after s steps.
    A setting with two numbers is drawn between them for each replicate, evenly in its logarithm.
    """

    name = "sppt"
    needs_Q = False

    amplitude: Setting
    length: Setting
    time: Setting

    def check(self, model: Operator, sensors: int, strength: float) -> None:
        for name in ("amplitude", "length", "time"):
            if isinstance(ends := getattr(self, name), tuple) and ends[0] > ends[1]:
                raise InputError(f"the range of {name} must have its lower end first.")

    def simulate(self, setup: Setup) -> Truth:
        rng, size = setup.model_rng, len(setup.start)
        amplitude, length, time = (
            np.exp(rng.uniform(*np.log(np.broadcast_to(setting, 2))))
            for setting in (self.amplitude, self.length, self.time)
        )
        distance = np.minimum(np.arange(size), size - np.arange(size))
        spectrum = np.maximum(np.fft.fft(np.exp(-0.5 * (distance / length) ** 2)).real, 0)
        root = amplitude * np.sqrt(setup.strength * spectrum / spectrum.mean())
        draws = np.fft.ifft(root * np.fft.fft(rng.standard_normal((setup.steps, size)))).real
        states, pattern, memory = np.vstack([setup.start, setup.model_noise()]), draws[0], np.exp(-1 / time)
        with np.errstate(all="ignore"):  # a truth that blows up is refused by the caller
            for k in range(1, setup.steps):
                pattern = memory * pattern + np.sqrt(1 - memory**2) * draws[k]
                last = states[k - 1]
                states[k] += last + (1 + np.clip(pattern, -1, 1)) * (setup.model(last) - last)
        return Truth(states, setup.observation_noise())
