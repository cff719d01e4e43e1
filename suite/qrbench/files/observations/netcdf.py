"""NetCDF files and xarray objects: variables along dimensions, described by the CF conventions."""

import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.files.netcdf import check_complete, decoded, opened
from qrbench.files.observations import limits
from qrbench.files.observations.arrays import add_column, from_frame
from qrbench.files.observations.calendars import count_days, declared_units
from qrbench.files.observations.table import ReadOptions, Table, matching, name_key, unknown
from qrbench.files.observations.time_columns import advances_evenly, has_time_name, holds_times

Attributes = Mapping[str, Any]
_REFERENCES = ("bounds", "climatology", "coordinates", "ancillary_variables")
_ENCODED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype"}


def read_netcdf(source: str, path: Path, options: ReadOptions) -> Table:
    with opened(source, path) as dataset:
        lengths = {name: len(dimension) for name, dimension in dataset.dimensions.items()}
        shapes = [v.dimensions for v in dataset.variables.values() if not _is_text(v)]
        if sizes := _stacking(source, lengths, shapes, options):
            return _stacked_file_table(source, dataset, sizes)
        return _file_table(source, dataset, options)


def _stacking(
    source: str, lengths: Mapping[str, int], shapes: list[tuple[str, ...]], options: ReadOptions
) -> dict[str, int]:
    """If runs or sensors lie along dimensions of their own: the sizes of those, then that of time."""
    stacked = [name for name in lengths if matching(str(name), [options.run or "", options.sensor or ""])]
    others = [d for shape in shapes if set(stacked) < set(shape) for d in shape if d not in stacked]
    if not stacked or not others:
        return {}
    sizes = {name: lengths[name] for name in (*stacked, _time_dimension(others, []))}
    limits.check_shape(source, math.prod(sizes.values()), len(shapes))
    return sizes


def _stacked_file_table(source: str, dataset: Any, sizes: dict[str, int]) -> Table:
    found = {name: ((name,), np.arange(size)) for name, size in sizes.items()}
    for name, v in dataset.variables.items():
        if _is_text(v):
            found[name] = v.dimensions[:1], _text(v)
        elif v.dimensions and np.dtype(v.dtype).kind in "iuf" and set(v.dimensions) <= set(sizes):
            found[name] = v.dimensions, decoded(v)
    attributes = {name: variable.__dict__ for name, variable in dataset.variables.items()}
    return _stacked_table(source, found, attributes, sizes, _auxiliary(attributes, {}))


def _file_table(source: str, dataset: Any, options: ReadOptions) -> Table:
    variables = {name: variable for name, variable in dataset.variables.items() if variable.dimensions}
    attributes = {name: variable.__dict__ for name, variable in variables.items()}
    auxiliary = _auxiliary(attributes, dataset.__dict__)
    numeric = {name: v for name, v in variables.items() if np.dtype(v.dtype).kind in "iuf"}
    clocks = [name for name, v in numeric.items() if v.ndim == 1 and _is_clock(name, attributes[name])]
    clocks.sort(key=lambda name: name not in dataset.dimensions)
    texts = [name for name, variable in variables.items() if _is_text(variable)]
    clocks += [name for name in texts if holds_times(_text(variables[name], 20))]
    sensors = [name for name in numeric if name not in {*auxiliary, *clocks, *dataset.dimensions}]
    if options.time and not options.ignores_time:
        series = [name for name, variable in numeric.items() if variable.ndim == 1]
        clocks = [_variable_named(source, options.time, series + texts)]
    # "level[2]" is one column of the variable "level".
    wanted = [options.value] if options.value else [] if options.sensor else options.columns or ()
    named = [_variable_named(source, name.split("[")[0], numeric) for name in wanted]
    chosen = list(dict.fromkeys(named)) or [name for name in sensors if name not in clocks]
    if not chosen:
        raise InputError(f"{source}: no variable holds a series of numbers.")
    dimensions = [dimension for name in chosen for dimension in numeric[name].dimensions]
    dimension = _time_dimension(dimensions, [variables[name].dimensions[0] for name in clocks])
    static = [name for name in chosen if dimension not in numeric[name].dimensions]
    if static and wanted:
        raise InputError(f"{source}: variable {static[0]!r} does not run along {dimension!r}.")
    chosen = [name for name in chosen if name not in static]
    clocks = [name for name in clocks if variables[name].dimensions[0] == dimension][:1]
    along = [name for name in (*numeric, *texts) if dimension in variables[name].dimensions]
    chosen += [name for name in _asked_for(along, options) if name not in chosen + clocks]
    rows = len(dataset.dimensions[dimension])
    limits.check_shape(source, rows, sum(math.prod(variables[name].shape) // max(rows, 1) for name in chosen))
    if not clocks and dimension not in chosen and getattr(numeric.get(dimension), "ndim", 0) == 1:
        clocks = [dimension] if advances_evenly(decoded(numeric[dimension])) else []

    table = Table(source, [], [], np.arange(1, rows + 1), guess_time=False, time_column=0 if clocks else None)
    for name in clocks:
        add_column(table, name, decoded(numeric[name]) if name in numeric else _text(variables[name]))
        if name in numeric and (units := declared_units(attributes[name])):
            table.time_units[0] = units
    for name in chosen:
        if name in texts:
            add_column(table, name, _text(variables[name]))
            continue
        axis = numeric[name].dimensions.index(dimension)
        for label, values in _columns(name, decoded(numeric[name]), axis).items():
            add_column(table, label, values)
    table.unread = [name for name in along if name not in chosen + clocks]
    if not options.columns:
        _note_left_out(table, [name for name in table.unread if name in numeric])
    return table


def _asked_for(variables: list[str], options: ReadOptions) -> list[str]:
    """The variables that the model uses, or that label the rows: "error" for error[1] and error.gauge too."""
    names = [part for name in options.besides_sensors for part in (name, re.split(r"[\[.]", name)[0])]
    return list(dict.fromkeys(variables[i] for name in names for i in matching(name, variables)))


def from_xarray(source: str, data: Any, options: ReadOptions) -> Table:
    """A DataArray of one or two dimensions, or a Dataset."""
    import xarray

    origin = data.encoding.get("source")
    if isinstance(origin, str) and Path(origin).is_file():
        check_complete(origin, Path(origin))
    single = isinstance(data, xarray.DataArray)
    dataset = data.to_dataset(name="\0") if single else data
    # Fill values and packing are still to be applied if the file was opened with decode_cf=False.
    # Only then, as older releases of xarray cannot decode a stacked dimension.
    if any(_ENCODED & set(v.attrs) or v.dtype.kind == "S" for v in dataset.variables.values()):
        dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords=False)
    attributes = {name: {**v.encoding, **v.attrs} for name, v in dataset.variables.items()}
    auxiliary = _auxiliary(attributes, dataset.attrs) - {"\0"} | set(dataset.coords)
    if sizes := _stacking(source, dataset.sizes, [v.dims for v in dataset.data_vars.values()], options):
        found = {name: ((name,), np.arange(size)) for name, size in sizes.items()}
        for name, v in dataset.variables.items():
            if v.dims and set(v.dims) <= set(sizes):
                found[str(data.name or "value") if name == "\0" else name] = v.dims, v.values
        return _stacked_table(source, found, attributes, sizes, auxiliary)
    series = {name: variable for name, variable in dataset.variables.items() if variable.ndim == 1}
    clocks = [name for name, v in series.items() if _is_clock(str(name), v.attrs) or _holds_dates(v)]
    clocks.sort(key=lambda name: (name_key(str(name)) != name_key(options.time or ""), name not in data.dims))
    asked = {name_key(name.split("[")[0]) for name in options.columns or ()}
    asked |= set(map(name_key, _asked_for(list(map(str, dataset.data_vars)), options)))
    chosen = [name for name in dataset.data_vars if name not in auxiliary or name_key(str(name)) in asked]
    dimensions = [dimension for name in chosen for dimension in dataset[name].dims]
    if not dimensions:
        raise InputError(f"{source}: no variable holds a series of numbers.")
    dimension = _time_dimension(dimensions, [series[name].dims[0] for name in clocks])
    chosen = [name for name in chosen if dimension in dataset[name].dims]
    rows = dataset.sizes[dimension]
    limits.check_shape(source, rows, sum(dataset[name].size // max(rows, 1) for name in chosen))

    if single:
        frame = dataset["\0"].rename(data.name).transpose(dimension, ...).to_pandas()
    else:
        columns: dict[str, np.ndarray] = {}
        for name in chosen:
            columns |= _columns(str(name), dataset[name].values, dataset[name].dims.index(dimension))
        frame = pd.DataFrame(columns, index=dataset.get_index(dimension))
    shown = {*chosen, dimension, *frame.index.names}
    beside = {
        str(name): v.values for name, v in series.items() if v.dims == (dimension,) and name not in shown
    }
    units = {str(name): unit for name in clocks if (unit := declared_units(series[name].attrs))}
    table = from_frame(source, frame, beside, units)
    marked = [
        table.names.index(name) for name in clocks if name in table.names and _is_marked(series[name].attrs)
    ]
    if marked and table.time_column is None:
        table.time_column = marked[0]
    if not options.columns:
        wide = [name for name, v in dataset.variables.items() if v.ndim > 1 and dimension in v.dims]
        _note_left_out(table, [str(name) for name in wide if name not in chosen])
    return table


def _stacked_table(
    source: str,
    variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]],
    attributes: Mapping[str, Attributes],
    sizes: Mapping[str, int],
    auxiliary: set[str],
) -> Table:
    """A row for each combination of the dimensions in `sizes`, of which time is the last."""
    order = list(sizes)
    table = Table(source, [], [], np.arange(1, math.prod(sizes.values()) + 1), guess_time=False)
    for name, (dimensions, values) in variables.items():
        if not set(dimensions) <= set(order):
            continue
        aligned = values.transpose([dimensions.index(d) for d in order if d in dimensions])
        aligned = aligned.reshape([sizes[d] if d in dimensions else 1 for d in order])
        column = add_column(table, name, np.broadcast_to(aligned, list(sizes.values())).ravel())
        if name in auxiliary or name in order or order[-1] not in dimensions:
            table.labels.append(column)
        if units := declared_units(attributes.get(name, {})):
            table.time_units[column] = units
        if name == order[-1]:
            table.time_column = column
    return table


def _auxiliary(variables: Mapping[Any, Attributes], overall: Attributes) -> set[Any]:
    """The variables that describe others: coordinates, bounds, uncertainties and quality flags."""
    lists = [str(about.get(key) or "") for about in (*variables.values(), overall) for key in _REFERENCES]
    return {name for names in lists for name in names.split()} | {
        name
        for name, about in variables.items()
        if "flag_meanings" in about or str(name).endswith(("_bnds", "_bounds"))
    }


def _is_clock(name: str, attributes: Attributes) -> bool:
    return _is_marked(attributes) or has_time_name(name) or declared_units(attributes) is not None


def _is_marked(attributes: Attributes) -> bool:
    return str(attributes.get("axis")) == "T" or str(attributes.get("standard_name")) == "time"


def _holds_dates(variable: Any) -> bool:
    if variable.dtype.kind not in "OU":
        return variable.dtype.kind in "mM"
    start = variable[:20].values
    return count_days(start) is not None or holds_times(np.array([str(cell) for cell in start], dtype=object))


def _time_dimension(dimensions: list[Any], of_clocks: list[Any]) -> Any:
    timed = of_clocks + [dimension for dimension in dimensions if has_time_name(str(dimension))]
    return next((dimension for dimension in timed if dimension in dimensions), dimensions[0])


def _columns(name: str, values: np.ndarray, axis: int) -> dict[str, np.ndarray]:
    values = np.moveaxis(values, axis, 0)
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    return {name if len(columns) == 1 else f"{name}[{i}]": column for i, column in enumerate(columns)}


def _is_text(variable: Any) -> bool:
    return variable.ndim == 1 if variable.dtype is str else variable.dtype == "S1" and variable.ndim == 2


def _text(variable: Any, most: int | None = None) -> np.ndarray:
    # WRF joins the date and the clock time by an underscore.
    return np.array([cell.replace("_", " ") for cell in decoded(variable, slice(most))], dtype=object)


def _note_left_out(table: Table, names: list[str]) -> None:
    if names:
        table.notes.append(f"Left out, as coordinates, bounds or flags: {', '.join(map(repr, names))}.")


def _variable_named(source: str, name: str, variables: Collection[str]) -> str:
    found = [name] if name in variables else [v for v in variables if name_key(v) == name_key(name)]
    if not found:
        raise unknown(source, "variable", name, variables)
    return found[0]
