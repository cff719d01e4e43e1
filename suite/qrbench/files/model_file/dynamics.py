"""The model step that [model] describes, and the way by which Q enters it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qrbench.errors import InputError
from qrbench.files.model_file.functions import Code, build_function, probe_state
from qrbench.files.model_file.matrices import require_dense, shape_of
from qrbench.files.model_file.names import Entries, Scope, Values, as_matrix, as_tall, forcing_of
from qrbench.files.model_file.schema import MAX_VARIABLES, ModelTable, place
from qrbench.systems.continuous import discretise
from qrbench.systems.noise import Noise
from qrbench.systems.operators import (
    Advection,
    Affine,
    KuramotoSivashinsky,
    Linear,
    Lorenz63,
    Lorenz96,
    Operator,
    Oscillator,
    ShallowWater,
)
from qrbench.systems.operators.rescheduled import Rescheduled

Dynamics = Callable[[Values], tuple[Operator, Noise | None]]

_KEYS = {
    "linear": ("F", "A", "offset", "inputs", "B"),
    "lorenz63": ("dt", "sigma", "rho", "beta"),
    "lorenz96": ("dt", "forcing"),
    "oscillator": ("dt", "stiffness", "hardening", "damping", "saturation"),
    "ks": ("dt", "length"),
    "advection": ("speed", "damping"),
    "shallow-water": ("shape", "dt", "spacing", "depth", "gravity", "coriolis", "drag", "viscosity", "wind"),
    "python": ("step", "jacobian", "vectorised", "noisy"),
}
_UNSIZED: dict[str, Callable[..., Operator]] = {
    "lorenz63": Lorenz63,
    "oscillator": Oscillator,
    "shallow-water": ShallowWater,
}
_OF_EVERY_KIND = ("kind", "size", "G", "lower", "upper")
_SIZED: dict[str, Callable[..., Operator]] = {
    "lorenz96": Lorenz96,
    "ks": KuramotoSivashinsky,
    "advection": Advection,
}


def build_dynamics(table: ModelTable, prior_mean: np.ndarray | None, scope: Scope, code: Code) -> Dynamics:
    """The step x(k-1) -> x(k) and its noise, for given values of the names."""
    dynamics, known = _each_row(table, prior_mean, scope, code), scope.known
    if known is None or not known.held.any():
        return dynamics
    rows = np.where(known.held, -1, np.arange(len(known.held)))

    def standing_still(values: Values) -> tuple[Operator, Noise]:
        step, G = dynamics(values)
        require_dense(step.inputs, "model, with several readings at one time")
        G = G or Noise.of(np.eye(step.inputs))
        return Rescheduled(step, rows), Noise(G.steps, G.which, rows >= 0)

    return standing_still


def _each_row(table: ModelTable, prior_mean: np.ndarray | None, scope: Scope, code: Code) -> Dynamics:
    given = {key: value for key, value in table if value is not None and key not in _OF_EVERY_KIND}
    for key in given:
        if key not in _KEYS[table.kind]:
            kind = next(kind for kind, keys in _KEYS.items() if key in keys)
            raise InputError(
                f'model.{key}: this key belongs to kind = "{kind}", but the kind is "{table.kind}".',
                code="conflict",
            )
    size = table.size or (prior_mean.size if prior_mean is not None and prior_mean.ndim else None)
    if table.kind == "linear":
        return _linear(table, size, scope)
    step = (
        _python(table, size, prior_mean, scope, code)
        if table.kind == "python"
        else _built_in(table, given, size, scope)
    )
    first = step(scope.at(scope.parameters))
    G = _noise_matrix(table, first.inputs, scope)
    if "dt" not in getattr(first, "keywords", ()) or "dt" in scope.parameters:
        return lambda values: (step(values), Noise.of(G.at(values)) if G else None)
    per_time, root = G or as_matrix(1.0, "model.step", first.inputs), np.sqrt(scope.rows("dt").dt)
    return lambda values: (step(values), Noise.of(per_time.at(values), root))


def _noise_matrix(table: ModelTable, size: int, scope: Scope) -> Entries | None:
    return None if table.G is None else scope.bind(as_tall(table.G, "model.G", size, "variable"), 2)


def _built_in(
    table: ModelTable, given: Values, size: int | None, scope: Scope
) -> Callable[[Values], Operator]:
    if (own := {"lorenz63": 3, "oscillator": 2}.get(table.kind)) and table.size not in (None, own):
        raise InputError(f"model.size: {table.kind} has {own} variables, not {table.size}.")
    if table.kind == "lorenz96" and size is not None and size < 4:
        raise InputError(f"model.size: Lorenz-96 needs at least 4 variables, not {size}.")
    if table.shape is not None and 3 * table.shape[0] * table.shape[1] > MAX_VARIABLES:
        raise InputError(f"model.shape: the limit is {MAX_VARIABLES:,} variables, three at each point.")
    if table.kind == "shallow-water" and table.size is not None:
        raise InputError("model.size: shallow water takes its size from `shape`.")
    for key, name in given.items():
        if isinstance(name, str):
            if name not in scope.parameters:
                raise InputError(f"model.{key}: {name!r} is neither a number nor in [parameters].")
            scope.take(name, key)

    def step(values: Values) -> Operator:
        constants = {key: values[value] if isinstance(value, str) else value for key, value in given.items()}
        with place("model"):
            if table.kind in _SIZED:
                return _SIZED[table.kind](**constants, **({"size": size} if size else {}))
            return _UNSIZED[table.kind](**constants)

    return step


def _python(
    table: ModelTable, size: int | None, prior_mean: np.ndarray | None, scope: Scope, code: Code
) -> Callable[[Values], Operator]:
    if table.step is None:
        raise InputError('model.step: this is required, as in step = "my_model.py:step".')
    if size is None:
        raise InputError("model.size: give the number of variables here, or prior.mean as a list.")
    return build_function(table, "model.step", probe_state(prior_mean, size), size, scope, code)


def _linear(table: ModelTable, size: int | None, scope: Scope) -> Dynamics:
    if table.F is None and table.A is None:
        raise InputError("model.F: a linear model needs its transition matrix, as in F = [[1.0]].")
    if table.F is not None and table.A is not None:
        raise InputError(
            "model: give F for discrete time steps, or A for continuous time, but not both.", code="conflict"
        )
    letter = "F" if table.A is None else "A"
    F = as_matrix(getattr(table, letter), f"model.{letter}", size or 1)
    *by_row, n, width = F.base.shape
    if len(by_row) > 1 or n != width:
        raise InputError(
            f"{F.key}: it must be square, a list of rows, but it is {shape_of(F.base)}.", code="bad-shape"
        )
    if table.size not in (None, n):
        raise InputError(f"model.size: it is {table.size}, but {letter} is {shape_of(F.base)}.")
    scope.bind(F, 2)
    forcing, G = forcing_of(table, "model", "B", n, scope), _noise_matrix(table, n, scope)
    if letter == "A":
        return _continuous(F, G or as_matrix(1.0, "model.A", n), forcing, scope)
    return lambda values: (
        Linear(F.at(values), forcing(values) if forcing else None),
        Noise.of(G.at(values)) if G else None,
    )


def _continuous(
    A: Entries, G: Entries, forcing: Callable[[Values], np.ndarray] | None, scope: Scope
) -> Dynamics:
    dt = scope.rows("model.A").step_lengths
    names = [name for name in (*A.names, *G.names) if name in scope.parameters]

    @lru_cache(2)  # while other parameters are moved
    def steps(*constants: float) -> tuple[np.ndarray, np.ndarray, Noise]:
        values = scope.at(dict(zip(names, constants)))
        rates, gain = A.at(values), G.at(values)
        varying = rates.ndim > 2 or gain.ndim > 2
        lengths, which = (dt, np.arange(len(dt))) if varying else np.unique(dt, return_inverse=True)
        F, integral, terms = discretise(rates, gain, lengths)
        return F, integral, Noise(terms, which)

    def dynamics(values: Values) -> tuple[Operator, Noise]:
        F, integral, noise = steps(*(values[name] for name in names))
        offset = None if forcing is None else (integral[noise.which] @ forcing(values)[..., None])[..., 0]
        return Affine(F, offset, noise.which), noise

    return dynamics
