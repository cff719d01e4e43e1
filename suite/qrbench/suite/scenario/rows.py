"""What is known of a scenario's rows: their times, their runs and the columns that the model names."""

import hashlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from qrbench.errors import InputError, unknown_name
from qrbench.files.model_file import Known, ModelSource
from qrbench.files.model_file.functions import CLOCK_NAMES, Code
from qrbench.files.model_file.matrices import numbers
from qrbench.files.model_file.schema import Number, Positive, Table, validate
from qrbench.suite.scenario.schema import TruthTable


class Sinusoid(Table):
    kind: Literal["sinusoid"]
    period: Positive
    amplitude: Number = 1.0
    mean: Number = 0.0
    phase: Number = 0.0

    def values(self, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.mean + self.amplitude * np.sin(2 * np.pi * t / self.period + self.phase)


class Normal(Table):
    """AR(1) from row to row, started in its stationary distribution."""

    kind: Literal["normal"]
    mean: Number = 0.0
    sd: Positive = 1.0
    correlation: Annotated[Number, Field(gt=-1, lt=1)] = 0.0

    def values(self, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.mean + self.sd * coloured(rng.standard_normal(len(t)), self.correlation)


class Uniform(Table):
    kind: Literal["uniform"]
    low: Number
    high: Number

    def values(self, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.low + (self.high - self.low) * rng.random(len(t))


_KINDS: dict[str, Any] = {"sinusoid": Sinusoid, "normal": Normal, "uniform": Uniform}


def coloured(white: np.ndarray, correlation: float) -> np.ndarray:
    """AR(1) along the first axis, with the variance of `white`."""
    if not correlation:
        return white
    from scipy.signal import lfilter  # slow to import, and needed only here

    shocks = np.sqrt(1 - correlation**2) * white
    shocks[0] = white[0]  # start in the stationary distribution
    return np.ascontiguousarray(lfilter([1.0], [1.0, -correlation], shocks, axis=0))


def check_names(truth: TruthTable, source: ModelSource) -> None:
    """[truth] must give all that the model names, and nothing else."""
    columns, parameters = truth.columns or {}, source.file.parameters or {}
    for name in columns:
        if name in parameters or name in CLOCK_NAMES:
            raise InputError(f"truth.columns.{name}: this name is taken by a parameter, or by the time.")
    for key, given, used in (
        ("columns", columns, source.columns),
        ("parameters", truth.parameters, parameters),
    ):
        for name in used:
            if name not in (given or {}):
                raise InputError(f"truth.{key}.{name}: the model uses {name!r}, so this is required.")
        for name in given or {}:
            if name not in used:
                raise InputError(f"truth.{key}.{name}: the model has no {key[:-1]} of this name.")
    if not isinstance(truth.dt, int | float | None) and not source.continuous:
        raise InputError("truth.dt: uneven time steps need continuous time: `A`, or a `step` that takes dt.")
    if source.file.observations.run is not None:
        raise InputError("observations.run: a scenario makes its runs by truth.run_length.")


def make_rows(truth: TruthTable, code: Code, spin_up: int, rows: int, label: str) -> Known:
    """The spin-up, then `rows` more from time 0. Each series has its own stream of `label`."""
    index = np.arange(-spin_up, rows)

    def series(value: Any, key: str, t: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(int.from_bytes(hashlib.sha256(f"{key}/{label}".encode()).digest()))
        return _series(value, key, index, t, rng, code)

    clock = index * 1.0
    if truth.dt is not None:
        dt = series(truth.dt, "truth.dt", clock)
        if dt.min() <= 0:
            raise InputError(f"truth.dt: the time step must be positive, but it reaches {dt.min():g}.")
        clock = clock * dt[0] if np.ptp(dt) == 0 else np.cumsum(dt) - np.cumsum(dt)[spin_up]
    runs = None
    if truth.run_length is not None:
        runs = index // truth.run_length
        clock = clock - clock[runs * truth.run_length]
    given = truth.columns or {}
    return Known(clock, {name: series(given[name], f"truth.columns.{name}", clock) for name in given}, runs)


def after(known: Known, spin_up: int) -> Known:
    columns = {name: values[spin_up:].copy() for name, values in known.columns.items()}
    return Known(known.clock[spin_up:].copy(), columns, known.runs)


def _series(
    value: Any, key: str, index: np.ndarray, t: np.ndarray, rng: np.random.Generator, code: Code
) -> np.ndarray:
    if isinstance(value, Mapping):
        if (kind := str(value.get("kind", ""))) not in _KINDS:
            raise InputError(f"{key}.kind: {unknown_name('kind of series', kind, _KINDS)}")
        return validate(_KINDS[kind], value, key).values(t, rng)
    if not isinstance(value, str):
        if (cycle := numbers(value, key)).ndim > 1:
            raise InputError(f"{key}: expected one list of numbers, which is repeated.")
        return cycle.ravel()[index % cycle.size]
    function = code.load(value, key)
    try:
        returned = function(t.copy(), rng)
    except Exception as error:
        raise InputError(f"{key}: called with (t, rng), it raised {type(error).__name__}: {error}") from error
    values = numbers(np.multiply(returned, 1.0) if np.asarray(returned).dtype == bool else returned, key)
    if values.shape != t.shape:
        raise InputError(f"{key}: it must return a number for each of {len(t)} times, not {values.shape}.")
    return values
