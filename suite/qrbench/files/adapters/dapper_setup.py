"""A DAPPER HiddenMarkovModel as the text of a scenario file, and of the Python file that it names."""

import base64
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import circulant

from qrbench.errors import InputError
from qrbench.files.adapters.translation import Tables, classes_of
from qrbench.numerics.covariance import Symmetric

_FILE = "dapper_setup.py"
_LARGEST_MATRIX = 200  # variables; a larger matrix would swell the scenario's text
_LARGEST_COVARIANCE = 2000
_LARGEST_FULL = 10
# The pickle is the docstring, which no fingerprint reads, as its bytes differ from one session to the next.
_CODE = '''"""{pickle}"""
import base64
import pickle

import numpy as np

BEHAVIOUR = "{digest}"
DT = {dt!r}
model, sensors, state, expected = pickle.loads(base64.b64decode(__doc__))
if not np.allclose(np.append(model(state.copy(), 0.0, DT), sensors(state.copy())), expected, 1e-6, 1e-9):
    raise RuntimeError("here the model gives other values than where the scenario was made")


def step(x):
    return np.transpose(model(x.T, 0.0, DT))


def forced_step(x, t):
    return np.transpose(model(x.T, t - DT, DT))


def observe(x):
    return np.transpose(sensors(x.T))
'''


def scenario_files(hmm: Any, most_values: int) -> tuple[str, dict[str, str]]:
    """A row is one of its steps, with the noise of one: dt times its rate. Step 0 is not observed."""
    if ("dapper", "HiddenMarkovModel") not in classes_of(hmm):
        raise InputError(
            f"Expected a DAPPER HiddenMarkovModel, not {type(hmm).__name__}.", code="unsupported"
        )
    n, dt, steps, interval = int(hmm.Dyn.M), float(hmm.tseq.dt), int(hmm.tseq.K), int(hmm.tseq.dko)
    if steps * n > most_values:
        raise InputError(f"{steps} steps of {n} variables pass the limit of {most_values:,} values.")
    sensors = hmm.Obs(0)
    Q, R = dt * _noise(hmm.Dyn.noise, "Dyn.noise"), _noise(sensors.noise, "Obs.noise")
    P = _gaussian(hmm.X0, "X0")
    mean, rng = np.ones(n) * hmm.X0.mu, np.random.default_rng(0)
    start = mean + rng.standard_normal(n) * np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1e-6))
    states, forced = _run(hmm.Dyn, start, steps, dt, np.sqrt(Q.diagonal()), rng)
    observed = _observed(hmm, states[interval::interval], R)

    def step(x: np.ndarray) -> np.ndarray:
        return hmm.Dyn(x, 0.0, dt)

    some = states[np.linspace(0, steps, 7).astype(int)]
    F, H = None if forced or n > _LARGEST_MATRIX else _linear(step, states), _linear(sensors, states)
    model: Tables = {"F": F}
    if F is None:
        model = {"kind": "python", "size": n, "step": f"{_FILE}:{'forced_' * forced}step"}
        model["vectorised"] = _vectorised(step, some)
    if H is None:
        observations = {"function": f"{_FILE}:observe", "vectorised": _vectorised(sensors, some)}
    elif np.isin(H, (0, 1)).all() and (H.sum(axis=1) == 1).all():
        observations = {"variables": H.argmax(axis=1)}
    else:
        observations = {"H": H}
    # With no model error there is nothing to scale a first guess by.
    guess = {} if Q.any() else {"initial": 0.01 * R.diagonal().mean() / interval}
    tables = {
        "model": model,
        "observations": observations,
        "prior": {"mean": mean, "cov": _compact(P)},
        "Q": _structure(Q) | guess,
        "R": _structure(R),
        "filter": {"kind": "enkf" if F is None or H is None else "ekf"},
        "windows": {"training": steps // 2 + 1, "test": steps - steps // 2},
        "truth": {"Q": _compact(Q), "R": _compact(R), "dt": dt, "interval": interval, "delay": interval},
    }
    text = "".join(f"{key} = {_toml(table)}\n" for key, table in tables.items())
    if _FILE not in text:
        return text, {}
    expected = np.append(step(start.copy()), sensors(start.copy()))
    digest = hashlib.sha256(states.tobytes() + observed.tobytes()).hexdigest()[:16]
    packed = _packed((hmm.Dyn.model, sensors.model, start, expected))
    return text, {_FILE: _CODE.format(pickle=packed, digest=digest, dt=dt)}


def _gaussian(variable: Any, name: str) -> np.ndarray:
    if ("dapper", "GaussRV") not in classes_of(variable):
        raise InputError(
            f"{name} is of class {type(variable).__name__}; it must be a GaussRV.", code="unsupported"
        )
    if variable.M > _LARGEST_COVARIANCE:
        raise InputError(f"{name} has {variable.M} variables; the limit is {_LARGEST_COVARIANCE}.")
    matrix = np.array(variable.C.full) if hasattr(variable.C, "full") else np.zeros((variable.M,) * 2)
    matrix = (matrix + matrix.T) / 2
    if not Symmetric.of(matrix).is_semidefinite():  # by rounding, where its rank is low
        matrix += 1e-9 * np.diag(matrix.diagonal())
    if np.ndim(_compact(matrix)) == 2 and len(matrix) > _LARGEST_MATRIX:
        raise InputError(
            f"{name} is correlated, and not alike round a ring; that allows {_LARGEST_MATRIX} rows."
        )
    return matrix


def _noise(variable: Any, name: str) -> np.ndarray:
    matrix = _gaussian(variable, name)
    if np.any(variable.mu):
        raise InputError(f"{name} has a mean; it must have none.", code="unsupported")
    return matrix


def _run(
    model: Any, start: np.ndarray, steps: int, dt: float, sd: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Its states over all its steps, and whether any step depends on the time. A step may overwrite x."""
    states, forced = [start], False
    for k in range(steps):
        state = np.reshape(model(states[-1].copy(), k * dt, dt), len(start))
        if not np.isfinite(state).all():
            raise InputError(f"Dyn gives NaN or infinity at step {k + 1}.")
        forced = forced or not np.array_equal(state, np.ravel(model(states[-1].copy(), 0.0, dt)))
        states.append(state + sd * rng.standard_normal(len(sd)))
    return np.array(states), forced


def _observed(hmm: Any, states: np.ndarray, R: np.ndarray) -> np.ndarray:
    first = hmm.Obs(0)
    values = np.array([np.ravel(first(state.copy())) for state in states], float)
    for ko, state in enumerate(states):
        each = hmm.Obs(ko)
        if each is not first and not (
            np.array_equal(np.ravel(each(state.copy())), values[ko])
            and np.array_equal(_noise(each.noise, "Obs.noise"), R)
        ):
            raise InputError(
                f"Obs changes with time (at ko = {ko}). Write a scenario file with such sensors.",
                code="unsupported",
            )
    return values


def _linear(function: Callable[..., Any], states: np.ndarray) -> np.ndarray | None:
    """Its matrix, if that is all that it does along the run, and far beyond."""
    with np.errstate(all="ignore"):
        matrix = np.transpose([np.ravel(function(unit)) for unit in np.eye(states.shape[1])]).astype(float)
        if np.count_nonzero(matrix) > len(matrix) and max(matrix.shape) > _LARGEST_MATRIX:
            return None
        for state in (*states, *(-100 * states[:5]), *(100 * states[:5])):
            miss = abs(np.ravel(function(state.copy())) - matrix @ state)
            if not (miss <= 1e-10 * abs(matrix) @ abs(state)).all():
                return None
    return matrix


def _vectorised(function: Callable[..., Any], states: np.ndarray) -> bool:
    apart = np.array([np.ravel(function(state.copy())) for state in states])
    try:
        return bool(np.allclose(np.reshape(function(states.copy()), apart.shape), apart))
    except Exception:
        return False


def _compact(matrix: np.ndarray) -> Any:
    """In the shortest form that a scenario file has for it."""
    variances, size = matrix.diagonal(), len(matrix)
    if np.array_equal(matrix, np.diag(variances)):
        return variances if np.ptp(variances) else variances[0]
    if size > _LARGEST_FULL and np.allclose(matrix, circulant(matrix[0]), 0, 1e-12 * variances[0]):
        return {"bands": matrix[0, : size // 2 + 1], "periodic": True}
    return matrix


def _structure(matrix: np.ndarray) -> Tables:
    compact = _compact(matrix)
    if isinstance(compact, dict) or (compact.ndim == 2 and len(matrix) > _LARGEST_FULL):
        return {"structure": "scaled", "matrix": _compact(matrix / matrix.diagonal().mean())}
    return {"structure": ("scalar", "diagonal", "full")[compact.ndim]}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(np.asarray(value).tolist())


def _packed(contents: Any) -> str:
    """DAPPER's models and users' own go by value: their constants, such as `Force`, are often reassigned."""
    import cloudpickle

    def is_models(name: str, file: str | None) -> bool:
        outside = name.partition(".")[0] not in (*sys.stdlib_module_names, "qrbench") and "." not in name
        loose = file is not None and file.endswith(".py") and Path(file).name != "__init__.py"
        return name == "dapper.mods" or (
            outside and loose and "-packages" not in Path(file or "").parent.name
        )

    before = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__name__", None) == name
        and name not in before
        and is_models(name, vars(module).get("__file__"))
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return base64.b64encode(cloudpickle.dumps(contents)).decode()
    except Exception as error:
        raise InputError(f"Its functions cannot be sent to a worker: {error}") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
