"""A statsmodels state-space model. Its parameters are moved one by one, to see which make Q and R."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from qrbench.errors import Coded, InputError
from qrbench.files.adapters.translation import (
    Tables,
    Translation,
    from_parameters,
    from_values,
    into_rows,
    offset,
    steady,
)
from qrbench.files.model_file import Known

Matrices = dict[str, np.ndarray]  # the first axis is the row; it has length 1 where a matrix is constant
_COVARIANCES = {"Q": "state_cov", "R": "obs_cov"}
_SYSTEM = ("transition", "state_intercept", "selection", "design", "obs_intercept")
_WIDE = 1e6  # times the data's mean square


def from_statsmodels(given: Any, origin: str) -> Translation:
    fitted = hasattr(given, "filter_results")
    model = copy.deepcopy(given.model if fitted else given)
    if model.ssm.filter_concentrated:
        raise InputError(
            "its scale is concentrated out of Q and R. Make it with concentrate_scale=False.",
            code="unsupported",
        )
    if model.ssm.timing_init_filtered:
        raise InputError(
            "its initial state is that before the first time step (timing_init_filtered). Unset that."
        )
    values = np.asarray(given.params if fitted else _start(model), float)
    names = list(model.param_names) if len(values) else []
    steps = np.diag(np.where(values == 0, 0.01, values / 4))
    moved = {name: _matrices(model, values + step) for name, step in zip(names, steps)}
    base = _matrices(model, values)  # last, so that the model stays at these

    def moves(name: str, keys: Any) -> bool:
        # VARMAX fills the step beyond its last row with NaN.
        return any(not np.array_equal(moved[name][key], base[key], equal_nan=True) for key in keys)

    fixed = getattr(given, "fixed_params", ())
    noisy = [name for name in names if moves(name, _COVARIANCES.values())]
    free = [name for name in noisy if name not in fixed and not moves(name, _SYSTEM)]
    tables, sd, notes, warnings = {}, {}, [], []
    for letter, key in _COVARIANCES.items():
        sd[letter], (matrix, *others) = _levelled([base[key], *(moved[name][key] for name in free)], key)
        tables[letter] = from_parameters(matrix, others, key) if noisy else from_values(matrix)
        if len(sd[letter]) > 1:
            notes.append(f"{key} varies in time: that pattern is held, and {letter} has its mean variances.")
    for name in free:
        if all(moves(name, [key]) for key in _COVARIANCES.values()):
            warnings.append(
                Coded("tie-ignored", f"{name} ties Q to R in {origin}, but they are estimated apart.")
            )
    if held := ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values) if name not in free):
        if fitted:
            notes.append(f"Held at their fitted values: {held}. The standard errors take these as known.")
        else:
            advice = f"Held at statsmodels' starting values: {held}. Pass the results of fit() instead."
            warnings.append(Coded("unfitted-model", advice))
    tables["prior"], stationary, said = _prior(model, base)
    tables |= _system(base, sd)

    def check_rows(known: Known) -> Tables:
        if len(known.clock) != model.nobs and any((each != each[0]).any() for each in base.values()):
            raise InputError(
                f"it varies over its {model.nobs} rows, but the observations have {len(known.clock)}.",
                code="bad-shape",
            )
        return {}

    fields = {"on_rows": check_rows, "stationary": stationary, "own_data": np.array(model.ssm.endog.T)}
    return Translation.of(tables, origin, notes + said, warnings=warnings, **fields)


def _start(model: Any) -> Any:
    try:
        return model.start_params
    except NotImplementedError:  # its matrices were simply set
        return ()


def _matrices(model: Any, values: np.ndarray) -> Matrices:
    if len(values):
        model.update(values.copy(), transformed=True, includes_fixed=True, complex_step=False)
    keys = (*_SYSTEM, *_COVARIANCES.values())
    return {key: np.moveaxis(np.real(getattr(model.ssm, key)), -1, 0).astype(float) for key in keys}


def _levelled(samples: list[np.ndarray], key: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each as diag(s) C diag(s), with one s by row for all: s, and each C."""
    if all((each == each[0]).all() for each in samples):
        return np.ones((1, samples[0].shape[1])), [each[0] for each in samples]
    variances = np.einsum("srii->ri", samples)
    mean = variances.mean(axis=0)
    sd = np.sqrt(np.divide(variances, mean, out=np.ones_like(variances), where=mean > 0))
    outer = sd[:, :, None] * sd[:, None, :]
    levels = [each.sum(axis=0) / np.maximum(outer.sum(axis=0), 1e-300) for each in samples]
    if not all(np.allclose(outer * level, each, 1e-9, 0) for level, each in zip(levels, samples)):
        raise InputError(f"{key} varies in time by more than known factors on its standard deviations.")
    return sd, levels


def _system(base: Matrices, sd: Matrices) -> Tables:
    def stepping(array: np.ndarray) -> np.ndarray:
        return steady(into_rows(array)[:-1])

    G = stepping(base["selection"] * sd["Q"][:, None, :])
    return {
        "model": {
            "F": stepping(base["transition"]),
            "offset": offset(stepping(base["state_intercept"])),
            "G": None if np.array_equal(G, np.eye(G.shape[-2])) else G,
        },
        "observations": {
            "H": steady(base["design"]),
            "offset": offset(steady(base["obs_intercept"])),
            "errors": sd["R"] if len(sd["R"]) > 1 else None,
        },
    }


def _blocks(initialisation: Any, states: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if initialisation.initialization_type is not None:
        yield initialisation.initialization_type, states
    else:
        for index, block in initialisation.blocks.items():
            yield from _blocks(block, states[list(index)])


def _prior(model: Any, base: Matrices) -> tuple[Tables, np.ndarray | None, list[str]]:
    """The table, the variables that start stationary, and notes."""
    ssm, burn = model.ssm, model.ssm.loglikelihood_burn
    if ssm.initialization is None:
        raise InputError("it has no initialization.")
    try:
        mean, diffuse, cov = ssm.initialization(model=ssm)
    except ValueError as error:
        raise InputError(str(error)) from None
    blocks = list(_blocks(ssm.initialization, np.arange(ssm.k_states)))
    kinds, group = {kind for kind, _ in blocks}, np.zeros(ssm.k_states, int)
    for number, (kind, states) in enumerate(blocks, 1):
        group[states] = number * (kind == "stationary")
    # statsmodels solves each stationary block by itself, which is exact only if nothing else reaches it.
    G, stable = abs(base["selection"][0]), group > 0
    others = stable[:, None] & (group[:, None] != group)
    shared = (G @ abs(base["state_cov"][0]) @ G.T)[others & stable].any()
    apart = not shared and not base["transition"][0][others].any()
    notes = [f"The log-likelihood counts every time step; statsmodels leaves out its first {burn}."] * bool(
        burn
    )
    if "known" not in kinds and apart and (burn or kinds != {"approximate_diffuse"}):
        notes += ["Its approximately diffuse start is made exactly so."] * ("approximate_diffuse" in kinds)
        return {}, stable if stable.any() else None, notes
    if stable.any():
        notes.append("The stationary part of its start is held at what its own parameters give.")
    if diffuse.any():
        wide = _WIDE * max(np.nanmean(ssm.endog**2), 1.0)
        cov = cov + wide * diffuse
        notes.append(f"The diffuse part of its start has the variance {wide:.3g}, as the rest is given.")
    return {"mean": mean, "cov": (cov + cov.T) / 2}, None, notes
