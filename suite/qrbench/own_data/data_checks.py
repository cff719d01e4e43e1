"""Data on which the likelihood has no maximum, or says nothing: refused with the cause, before any fit."""

from typing import Any

import numpy as np

from qrbench.errors import Coded, InputError, counted
from qrbench.estimation.optimisers.newton import MOST_PARAMETERS
from qrbench.files.model_file import ModelSource, ModelSpec
from qrbench.files.model_file.functions import CLOCK_NAMES
from qrbench.files.model_file.schema import CovarianceTable, ModelFile
from qrbench.files.observations import Observations
from qrbench.files.observations.table import listed
from qrbench.numerics.covariance import Structure

_LEAVE_OUT = "Leave it out (observations.columns, and its row of H), or hold R fixed"
_FEWER = 'Use more time steps, or a structure with fewer parameters ("diagonal", "scalar" or "fixed")'
_LARGEST_MATRIX = 3000  # Q and R are handed over as dense arrays
_MOST_STATE_VALUES = 50_000_000
_VALUES_A_PARAMETER = 10
_SHORTEST_STUCK_RUN = 10
_MOST_SENSORS_COMPARED = 300
# Squares and fourth powers of the values must stay well within floating point.
_SMALLEST_RANGE, _LARGEST_VALUE = 1e-60, 1e60


def check_names(data: Observations, source: ModelSource) -> None:
    """Before the model is built: it is not too large, a name means one thing, and sensors have an order."""
    (variables, sensors), seen = source.sizes, source.file.observations
    computed = seen.function is not None or seen.networks is not None
    sensors = data.values.shape[1] if computed else sensors
    _check_limits(data, source.origin, variables, sensors, source.file.Q.structure == "fields")
    if data.unordered and not _sensors_are_alike(source.file):
        raise InputError(
            f"{data.source}: the order of the sensors {listed(data.names)} is not plain, and {source.origin} "
            "treats them differently. List them in the order of H, in observations.columns or by --column.",
            code="ambiguous",
        )
    for name in source.file.parameters or ():
        if name in data.headers:
            raise InputError(
                f"{name!r} is both a parameter of {source.origin} and a column of {data.source}. Rename one.",
                code="ambiguous",
            )
    for key, names in source.arguments.items():
        for name in names:
            if name in CLOCK_NAMES and name in data.headers and (name, data.time_name) != ("t", "t"):
                raise InputError(
                    f"{source.origin}: {key} takes {name!r}, which comes from the time, but {data.source} "
                    "has another column of that name. Rename one.",
                    code="ambiguous",
                )


def _sensors_are_alike(file: ModelFile) -> bool:
    """Whether their order changes nothing but the order of the results."""

    def same(value: Any) -> bool:
        if isinstance(value, dict):
            return False
        listing = isinstance(value, list | tuple) or np.ndim(value) > 0
        return not listing or all(np.array_equal(each, value[0]) for each in value)

    def even(table: CovarianceTable) -> bool:
        return table.structure in ("full", "diagonal", "scalar", "fixed") and same(table.initial)

    seen, model, prior = file.observations, file.model, file.prior
    if any(
        each is not None for each in (seen.function, seen.networks, seen.positions, seen.lat, seen.density)
    ):
        return False
    by_sensor = [seen.H, seen.variables, seen.offset, seen.D, seen.errors, seen.periods, seen.relative]
    if seen.H is None and seen.variables is None:  # each has a variable of its own
        by_sensor += [model.F, model.A, model.offset, model.B, model.G, prior.mean, prior.cov]
        if model.kind != "linear" or not even(file.Q):
            return False
    return even(file.R) and all(map(same, by_sensor))


def _check_limits(data: Observations, origin: str, variables: int, sensors: int, fields: bool) -> None:
    """A Q of fields, and the R of point observations, are handed over by their parameters."""
    for count, noun in ((variables * (not fields), "variables"), (sensors * (not data.points), "sensors")):
        if count > _LARGEST_MATRIX:
            raise InputError(
                f"{origin}: {count:,} {noun} exceed the limit of {_LARGEST_MATRIX:,}. From Python, "
                "qrbench.fit keeps larger Q and R in banded storage.",
                code="too-large",
            )
    rows = len(data.values)
    if rows * variables > _MOST_STATE_VALUES:
        raise InputError(
            f"{data.source}: {rows:,} rows × {variables:,} state variables exceed the limit of "
            f"{_MOST_STATE_VALUES:,}. Use a shorter period.",
            code="too-large",
        )


def check_sizes(data: Observations, spec: ModelSpec) -> None:
    (rows, columns), sensors = data.values.shape, spec.observe.outputs
    _check_limits(data, spec.origin, spec.model.inputs, sensors, spec.Q.structure.operator)
    if columns == sensors:
        return
    advice = (
        "Are the observations transposed? A row is a time step."
        if rows == sensors
        else "Say what each column observes, with observations.H, variables or networks, or choose columns "
        "with observations.columns or --column."
    )
    raise InputError(
        f"{data.source} has {counted(columns, 'column')} of observations ({listed(data.names)}), "
        f"but {spec.origin} describes {counted(sensors, 'sensor')}. {advice}",
        code="bad-shape",
    )


def check_data(data: Observations, spec: ModelSpec) -> list[str]:
    """Raise InputError where no estimate can be made; return warnings where one is doubtful."""
    present = ~np.isnan(data.values)
    if not present.any():
        raise InputError(f"{data.source}: {listed(data.names)}: there are no values.")
    own = _own_variance(spec.R.structure)
    warnings = []
    series = [
        (f"column {name!r}", column, mine) for name, column, mine in zip(data.names, data.values.T, own)
    ]
    if data.points:
        types, several = np.array(data.points.types), spec.R.structure.count > 1
        names = {
            name: f"type {name!r}" if name else "column of values" for name in sorted(set(data.points.types))
        }
        series = [(said, data.values[:, types == name].ravel(), several) for name, said in names.items()]
    for name, column, has_own in series:
        warnings += _check_sensor(name, data.source, column[~np.isnan(column)], has_own)
    if not any(np.fmax.reduce(column) > np.fmin.reduce(column) for _, column, _ in series):
        raise InputError(f"{data.source}: no column ever changes, so there is no error to estimate.")
    warnings += _check_amount(data, present, spec)
    _check_dependence(data, present, own, spec.R.structure)
    return warnings


def too_many_unknowns(spec: ModelSpec) -> list[str]:
    """Where there are too many for the information matrix, which would name them."""
    n, p, count = spec.model.inputs, spec.observe.outputs, spec.Q.structure.count + spec.R.structure.count
    # All that the observations of a constant system show is a gain and an innovation covariance.
    most = n * p + p * (p + 1) // 2 - p * (p - 1) // 2 * (p <= n)
    if count <= max(most, MOST_PARAMETERS) or not (spec.model.constant and spec.observe.constant):
        return []
    return [
        Coded(
            "too-many-unknowns",
            f"Q and R have {count:,} parameters, but {counted(p, 'sensor')} of {n} variables can fix at most "
            f'{most:,}, however long the record is. Choose a structure with fewer, such as "diagonal".',
        )
    ]


def _own_variance(structure: Structure) -> np.ndarray:
    """For each sensor, whether its variance is a parameter that it shares with no other."""
    cells = structure.cell[structure.envelope.diagonal]
    return (cells >= 0) & (np.bincount(cells + 1)[cells + 1] == 1)


def _check_sensor(name: str, source: str, values: np.ndarray, has_own_variance: bool) -> list[str]:
    if values.size < 2:
        amount = "only one value" if values.size else "no values"
        if has_own_variance:
            raise InputError(
                f"{source}: {name} has {amount}: too few data for its variance. {_LEAVE_OUT}.",
                code="too-few-data",
            )
        return [Coded("empty-sensor", f"The {name} has {amount}.")]
    if np.abs(values).max() > _LARGEST_VALUE or 0 < np.ptp(values) < _SMALLEST_RANGE:
        raise InputError(
            f"{source}: {name} runs from {values.min():g} to {values.max():g}, which is beyond what "
            "variances can be computed for. Change its unit, or mark fill values with --missing.",
            code="bad-value",
        )
    changes = np.flatnonzero(np.diff(values))
    if not changes.size:
        stuck = f"{name} is stuck: all its {values.size:,} values are {values[0]:g}"
        if has_own_variance:
            raise InputError(
                f"{source}: {stuck}, which would pass for a sensor without error. {_LEAVE_OUT}.",
                code="stuck-sensor",
            )
        return [Coded("stuck-sensor", f"The {stuck}. It pulls Q and R towards zero.")]
    runs = np.diff(changes, prepend=-1, append=values.size - 1)
    longest = int(runs.max())
    # Coarsely rounded series repeat often; a run counts if the rest of the series makes it improbable.
    repeating = (values.size - len(runs) - (longest - 1) + 1) / (values.size - longest + 2)
    if longest >= _SHORTEST_STUCK_RUN and values.size * repeating ** (longest / 3) < 1e-3:
        value = values[runs[: runs.argmax()].sum()]
        stays = f"The {name} stays at {value:g} for {longest:,} values."
        return [Coded("stuck-for-a-while", f"{stays} If it was stuck, mark them missing.")]
    return []


def _check_amount(data: Observations, present: np.ndarray, spec: ModelSpec) -> list[str]:
    rows = int(present.any(axis=1).sum())
    for letter, structure in (("R", spec.R.structure), ("Q", spec.Q.structure)):
        for leaf in structure.leaves:
            if leaf.kind == "full" and leaf.size > 1 and rows <= leaf.size + 1:
                raise InputError(
                    f"{data.source}: too few data: a full {leaf.size} × {leaf.size} {letter} needs more than "
                    f"{leaf.size + 1} time steps with values, and there are {rows}. {_FEWER}.",
                    code="too-few-data",
                )
    parameters = spec.Q.structure.count + spec.R.structure.count
    parameters += len(spec.parameters.values) if spec.parameters else 0
    flat = spec.model.inputs - (0 if spec.stationary is None else int(spec.stationary.sum()))
    runs = 1 if data.runs is None else len(np.unique(data.runs))
    spent = flat * runs if spec.prior_cov is None else 0
    values = int(present.sum())
    amount = f"{counted(values, 'value')} for {counted(parameters, 'parameter')}"
    amount += "" if spec.parameters else " of Q and R"
    if values - spent <= parameters:
        start = f" and {spent} of the unknown first state" if spent else ""
        raise InputError(f"{data.source}: too few data: {amount}{start}. {_FEWER}.", code="too-few-data")
    if values - spent < _VALUES_A_PARAMETER * parameters:
        return [Coded("few-data", f"Few data: {amount}. Estimates and standard errors are rough.")]
    return []


def _check_dependence(data: Observations, present: np.ndarray, own: np.ndarray, structure: Structure) -> None:
    """A column computed from others has no error of its own, and the likelihood then grows without bound."""
    columns = np.flatnonzero(own)
    if not 2 <= len(columns) <= _MOST_SENSORS_COMPARED:
        return
    complete = data.values[np.ix_(present[:, columns].all(axis=1), columns)]
    if len(complete) < len(columns) + 5 or not (spread := complete.std(axis=0)).all():
        return
    standard = (complete - complete.mean(axis=0)) / spread
    # What is left of each column after those before it; variances would lose half the digits.
    triangle = np.linalg.qr(standard, mode="r") / np.sqrt(len(standard))
    for last in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-12)[:1]:
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = columns[:last][np.abs(weights) > 1e-8]
        copied = len(others) == 1 and np.array_equal(complete[:, last], complete[:, np.abs(weights).argmax()])
        if structure.unconstrained or copied:
            raise InputError(
                f"{data.source}: column {data.names[columns[last]]!r} follows exactly from "
                f"{', '.join(repr(data.names[i]) for i in others)}, so it has no error of its own. "
                f"{_LEAVE_OUT}.",
                code="dependent-sensor",
            )
