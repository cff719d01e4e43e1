"""Sweeps: each key of --set is a scenario's key or a method's setting."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase

import numpy as np

from qrbench.errors import InputError, unknown_name
from qrbench.suite.protocol import COLUMNS
from qrbench.suite.scenario import Scenario
from qrbench.suite.store.table import EXTRA_COLUMNS
from qrbench.toolkit.method import Method

Value = bool | int | float | str
Sweep = dict[str, list[Value]]


def checked_sweep(given: Mapping[str, object], methods: Sequence[Method]) -> Sweep:
    """The sweep with typed, distinct values, or an InputError for a key that changes nothing."""
    sweep = {}
    for key, values in given.items():
        owners = [method.name for method in methods if setting_named(key, method)]
        if not is_scenario_key(key) and not owners:
            prefixes = [f"{method.name}." if "." in key else "" for method in methods]
            settings = {
                prefix + name for prefix, method in zip(prefixes, methods) for name in method.settings()
            }
            raise InputError(
                f"--set: {unknown_name('key', key, {*Scenario.sweep_keys(), *settings})}", code="unknown-name"
            )
        if key in (*COLUMNS, *EXTRA_COLUMNS):
            hint = f" Write {owners[0]}.{key}, or *.{key} for every method that has it." if owners else ""
            raise InputError(f"--set {key}: scores.csv has a column of that name already.{hint}")
        listed = values if isinstance(values, list | tuple | range | np.ndarray) else [values]
        sweep[key] = list(dict.fromkeys(_typed(key, value) for value in listed))
        if not sweep[key]:
            raise InputError(f"--set {key}: give at least one value.")
    for method in methods:
        names = [name for key in sweep if (name := setting_named(key, method))]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"--set: two keys set {name!r} of {method.name}.", code="duplicate-key")
    return sweep


def is_scenario_key(key: str) -> bool:
    """Paths may go deeper than the listed keys, as truth.errors.bias does."""
    return ".".join(key.split(".")[:2]) in Scenario.sweep_keys()


def setting_named(key: str, method: Method) -> str | None:
    """The method's setting that a key stands for. A scenario's key comes first."""
    if is_scenario_key(key):
        return None
    pattern, dot, name = key.rpartition(".")
    matches = not dot or pattern == method.name or fnmatchcase(method.name, pattern)
    return name if matches and name in method.settings() else None


def scenario_variants(scenario: Scenario, sweep: Sweep) -> Iterator[tuple[dict[str, Value], Scenario]]:
    for point in _points({key: values for key, values in sweep.items() if is_scenario_key(key)}):
        yield point, scenario.with_overrides(point) if point else scenario


def method_variants(method: Method, sweep: Sweep) -> Iterator[tuple[dict[str, Value], Method]]:
    """A method that has none of the swept settings runs once, as it is."""
    names = {key: name for key in sweep if (name := setting_named(key, method))}
    for point in _points({key: sweep[key] for key in names}):
        yield point, method.with_settings({names[key]: str(point[key]) for key in point}) if point else method


def _points(sweep: Sweep) -> Iterator[dict[str, Value]]:
    return (dict(zip(sweep, values)) for values in itertools.product(*sweep.values()))


def _typed(key: str, value: object) -> Value:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        if value.lower() in ("true", "false"):
            return value.lower() == "true"
        with suppress(ValueError):
            value = int(value) if value.isdecimal() else float(value)
    if isinstance(value, float):
        if math.isnan(value):
            raise InputError(f"--set {key}: nan is not a value.")
        if math.isinf(value):
            return str(value)  # JSON has no infinity
        # 10 and 10.0 are one sweep point.
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, int | str):
        return value
    raise InputError(f"--set {key}: values are numbers, true, false or words, not {value!r}.")
