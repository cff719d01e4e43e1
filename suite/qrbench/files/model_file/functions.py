"""A user's Python functions, as a model file names them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qrbench.errors import InputError
from qrbench.files.model_file.names import Scope, Values
from qrbench.files.model_file.schema import ModelTable, ObservationsTable, place
from qrbench.systems.operators import Function
from qrbench.systems.operators.keywords import at_row, required_by, taken_by
from qrbench.toolkit.usercode import load_object, read_source, split_reference

CLOCK_NAMES = ("t", "dt")


@dataclass
class Code:
    """The Python files that a model file names: their texts are kept, so that they can travel with it."""

    base_dir: Path | None
    files: dict[str, str] = field(default_factory=dict)

    def load(self, value: Any, key: str) -> Callable[..., Any]:
        with place(key):
            if isinstance(value, str):
                file, _ = split_reference(value)
                if file not in self.files:
                    self.files[file] = read_source(Path(self.base_dir or ".") / Path(file).expanduser())
                value = load_object(value, self.base_dir, source=self.files[file])
            if not callable(value):
                raise InputError(f"expected a function, named as 'file.py:name', not {value!r:.60}.")
        return value


def functions_of(table: ModelTable | ObservationsTable, code: Code) -> dict[str, Callable[..., Any]]:
    """By key: the table's function, then its Jacobian."""
    section, own = ("model", "step") if isinstance(table, ModelTable) else ("observations", "function")
    given = {f"{section}.{name}": getattr(table, name) for name in (own, "jacobian")}
    return {key: code.load(value, key) for key, value in given.items() if value is not None}


def probe_state(prior_mean: np.ndarray | None, size: int) -> np.ndarray:
    """The state at which a user's function is first tried."""
    if prior_mean is not None and prior_mean.ndim and prior_mean.size != size:
        raise InputError(f"prior.mean: expected a list of {size}, but it has {prior_mean.size}.")
    return np.ones(size) * (1.0 if prior_mean is None else prior_mean.ravel())


def build_function(
    table: ModelTable | ObservationsTable,
    key: str,
    state: np.ndarray,
    outputs: int | None,
    scope: Scope,
    code: Code,
) -> Callable[[Values], Function]:
    """Called once now, so that a fault is reported by name and not from inside a filter."""
    functions, observes = functions_of(table, code), outputs is None
    keywords = {}
    for own_key, each in functions.items():
        # An argument with a default keeps it, unless it is a parameter.
        for name in (*required_by(each), *taken_by(each, scope.parameters)):
            if name in CLOCK_NAMES and name not in scope.parameters:
                keywords[name] = scope.rows(own_key).clock if name == "t" else scope.rows(own_key).dt
            else:
                keywords[name] = scope.take(name, own_key, [None] if observes else None)
    known = scope.known
    row = 0 if known is None else int(known.observed().argmax()) if observes else known.first_step
    first = {name: np.asarray(value, float) for name, value in keywords.items()}

    def call(own_key: str, x: np.ndarray) -> np.ndarray:
        return _call(functions[own_key], x, at_row(first, taken_by(functions[own_key], first), row), own_key)

    result = call(key, state[:, None] if table.vectorised else state)
    result = result[:, 0] if table.vectorised and result.shape[1:] == (1,) else result
    if result.ndim > 1 or result.size == 0 or outputs not in (None, result.size):
        wanted = f"{outputs} number(s)" if outputs else "one number for each sensor"
        form = "a column for each member," if table.vectorised else "a vector"
        raise InputError(
            f"{key}: it must return {form} of {wanted}, but returned shape {result.shape}.", code="bad-shape"
        )
    jacobian = None
    for own_key in list(functions)[1:]:
        jacobian, shape = functions[own_key], np.atleast_2d(call(own_key, state)).shape
        if shape != (result.size, state.size):
            raise InputError(
                f"{own_key}: it must return shape {(result.size, state.size)}, but returned {shape}.",
                code="bad-shape",
            )
    with place(key):
        function = Function(
            functions[key],
            state.size,
            result.size,
            jacobian,
            vectorised=bool(table.vectorised),
            keywords=keywords,
        )
        function.check_at(state, row)
    own = [name for name in keywords if name in scope.parameters]
    return lambda values: function.with_constants({name: values[name] for name in own}) if own else function


def _call(function: Callable[..., Any], state: np.ndarray, keywords: Values, key: str) -> np.ndarray:
    where = f"at the state {np.array2string(state.ravel(), threshold=6)}"
    try:
        with np.errstate(all="ignore"):
            returned = function(state.copy(), **keywords)
        result = np.asarray(returned, dtype=float)
    except Exception as error:
        raise InputError(
            f"{key}: {where} it raised {type(error).__name__}: {error}", code="bad-function"
        ) from error
    if returned is None:
        raise InputError(f"{key}: it returned None. Is the return statement missing?", code="bad-function")
    if not np.isfinite(result).all():
        raise InputError(f"{key}: it returned NaN or infinity {where}.", code="not-finite")
    return result
