"""`qrbench.estimate`: read, check, fit."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from qrbench import checks
from qrbench.assimilation.smoothers import KalmanSmoother
from qrbench.errors import InputError, NotApplicableError, unknown_name
from qrbench.files.adapters import Translation, translate
from qrbench.files.model_file import Known, ModelSource
from qrbench.files.model_file.schema import place
from qrbench.files.observations import Observations, ReadOptions, read_observations
from qrbench.own_data.comparison import compare
from qrbench.own_data.data_checks import check_data, check_names, check_sizes, too_many_unknowns
from qrbench.own_data.faults import explained
from qrbench.own_data.findings import Findings, conclude
from qrbench.own_data.hints import hints
from qrbench.own_data.progress import showing_progress
from qrbench.toolkit.fit_method import fit
from qrbench.toolkit.method import Method
from qrbench.toolkit.registry import select_methods

_READING = (
    *("columns", "time", "time_step", "time_format", "missing"),
    *("decimal", "delimiter", "encoding", "sheet"),
    *("run", "time_unit", "sensor", "value"),
)


def estimate(
    observations: Any,
    model: str | os.PathLike[str] | Mapping[str, Any] | Any,
    method: str | Method | Sequence[str | Method] = "auto",
    *,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    holdout: float = 0.25,
    log: Callable[[str], None] | None = None,
    max_seconds: float | None = None,
    interruptible: bool = False,
    **reading: Any,
) -> Findings:
    """Estimate Q and R.

    `observations` is a path, an array (a row a model step; NaN or masked is missing) or a DataFrame.
    `model` is the path of a model file, or its tables as a dict, which may hold arrays and functions;
    or a statsmodels state-space model or its results; or a KalmanFilter of filterpy or pykalman.
    Several methods are ranked by the likelihood of the last `holdout` of the data, and the best is then
    fitted to all of it. `options` are the methods' settings. `log` is called with each line about what
    was read and is being done. After `max_seconds` of fitting, or with `interruptible` at Ctrl-C, the
    result is the best estimate so far, with the warning "unfinished". The other keywords say how to read the
    observations, and override the model file: columns, time, time_step, time_format, missing, decimal,
    delimiter, encoding, sheet, run, time_unit, sensor and value.
    """
    given_log, log = log, log or (lambda line: None)
    seed, holdout = checks.whole(seed, "The seed"), checks.number(holdout, "The held-out share")
    if max_seconds is not None:
        max_seconds = checks.number(max_seconds, "The time limit", positive=True)
    source = _model_source(model)
    methods = _methods(method, options or {})
    # Such a model names columns that its user never wrote, so say where they come from.
    with place(source.origin) if isinstance(source, Translation) and source.columns else nullcontext():
        data = read_observations(observations, _read_options(source, reading))
    for line in data.describe():
        log(line)
    check_names(data, source)
    spec = source.spec(Known(data.clock, data.known, data.runs, ~np.isnan(data.values)))
    check_sizes(data, spec)
    warnings = check_data(data, spec)
    for warning in too_many_unknowns(spec):  # such a fit is long, and is better stopped now
        log(f"Warning: {warning}")
        warnings.append(warning)

    comparison = None
    if len(methods) > 1:
        max_seconds = max_seconds and max_seconds / (len(methods) + 1)  # each one's share, and the last fit's
        with showing_progress("The comparison", given_log):
            comparison = compare(methods, spec, data, holdout, seed, log, max_seconds)
        methods = [method for method in methods if method.name == comparison["method"].iloc[0]]
    chosen, problem = methods[0], spec.problem(data.values)
    if isinstance(source, Translation):  # its Q and R are often the other package's defaults
        problem = problem.replace(stated=False)
    for line in hints(source, problem, data):
        log(line)
    try:
        with (
            explained(problem, spec.origin, chosen.name),
            showing_progress(chosen.name, given_log, interruptible),
        ):
            result = fit(chosen, problem, seed, max_seconds=max_seconds)
    except NotApplicableError as reason:
        too_large = problem.sequential.filter == "ekf" and KalmanSmoother.refusal(problem) == str(reason)
        advice = ' Choose an ensemble filter, as in [filter] kind = "etkf".' if too_large else ""
        raise InputError(f"{spec.origin}: {chosen.name} does not apply: {reason}.{advice}") from None
    if isinstance(source, Translation):
        result.notes.extend(source.notes)
        warnings += source.warnings_for(data.values)
    if source.continuous:
        result.notes.append(f"Q is per {_time_unit(data, source, reading)}, not per row.")
    return conclude(chosen.name, result, problem.at(result.parameters), data, seed, warnings, comparison)


def _time_unit(data: Observations, source: ModelSource, reading: Mapping[str, Any]) -> str:
    if data.times is None or data.times.dtype.kind != "M":
        return f"unit of {data.time_name!r}" if data.time_name else "unit of time"
    return str(reading.get("time_unit") or source.file.observations.time_unit or "second")


def _model_source(model: Any) -> ModelSource:
    if isinstance(model, Mapping):
        return ModelSource.from_dict(model)
    if isinstance(model, str | os.PathLike):
        return ModelSource.from_file(os.fspath(model))
    if translation := translate(model):
        return translation
    raise InputError(
        f"The model is a path or a dict such as {{'model': {{'F': F}}}}, not {type(model).__name__}."
    )


def _read_options(source: ModelSource, given: Mapping[str, Any]) -> ReadOptions:
    settings = {key: getattr(source.file.observations, key) for key in _READING}
    for key, value in given.items():
        if key not in _READING:
            raise unknown_name(
                "argument", key, [*_READING, "method", "options", "seed", "holdout", "max_seconds"]
            )
        if value is not None:
            settings[key] = value
    return replace(ReadOptions.of(**settings), known=source.columns, uneven=source.continuous)


def _methods(wanted: str | Method | Sequence[str | Method], options: Mapping[str, Any]) -> list[Method]:
    """The methods with their settings. KEY goes to each method that has it, and METHOD.KEY to one."""
    items = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    methods = [checks.instance(item, Method, "A method") for item in items if not isinstance(item, str)]
    methods += select_methods(item for item in items if isinstance(item, str))
    names = [method.name for method in methods]
    if not methods or len(set(names)) < len(names):
        raise InputError(f"Choose at least one method, and each only once; got {names}.")
    for key in sorted(options, key=lambda key: "." in key):
        owner, _, setting = key.rpartition(".")
        if owner and owner not in names:
            raise unknown_name("chosen method", owner, names)
        meant = [i for i, name in enumerate(names) if owner in ("", name)]
        having = [i for i in meant if setting in methods[i].settings()]
        if not having:
            valid = {name for i in meant for name in methods[i].settings()}
            raise unknown_name(f"option of {', '.join(names[i] for i in meant)}", setting, valid)
        for i in having:
            methods[i] = methods[i].with_settings({setting: options[key]})
    return methods
