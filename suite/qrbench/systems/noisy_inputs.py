"""Errors in a nonlinear model's inputs, such as rainfall or a wheel's speed.

What such an error does depends on the state, and no G can say that. So it joins the state: after the model's
own variables come the errors of the inputs that the next step will take. Those are white, and are simply
added, so every filter and method applies as it is.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qrbench.systems.noise import Noise
from qrbench.systems.operators import Function


def with_noisy_inputs(model: Function, noisy: Mapping[str, str]) -> Function:
    """The step of the longer state. An input's error is "added", or its exponential is "multiplied"."""
    size, step = model.inputs + len(noisy), partial(_step, model.function, tuple(noisy.items()))
    return Function(step, size, size, vectorised=model.vectorised, keywords=model.keywords)


def _step(
    step: Callable[..., Any], noisy: tuple[tuple[str, str], ...], state: np.ndarray, /, **keywords: Any
) -> np.ndarray:
    own, stepped = len(state) - len(noisy), np.zeros_like(state)
    for (name, how), error in zip(noisy, state[own:]):
        keywords[name] = keywords[name] + error if how == "added" else keywords[name] * np.exp(error)
    stepped[:own] = np.reshape(step(state[:own], **keywords), stepped[:own].shape)
    return stepped


def with_input_errors(G: Noise | None, variables: int, inputs: int) -> Noise:
    """The longer state's G. The inputs' errors are per row whatever its dt, and a run starts with some."""
    G = G or Noise.of(np.eye(variables))
    steps, which = G.steps, G.which
    if len(G.scale):
        steps = steps[which if len(which) else [0]] * G.scale[:, None, None, None]
        which = np.arange(len(steps))
    start = np.zeros((1, variables + inputs, G.size + inputs))
    start[0, variables:, G.size :] = np.eye(inputs)
    return Noise(np.pad(steps, ((0, 0), (0, 0), (0, inputs), (0, inputs))) + start, which, start=start)
