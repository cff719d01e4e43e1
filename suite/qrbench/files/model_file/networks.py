"""Where sensors and variables lie: observations.networks, and the localisation of [filter]."""

import numpy as np

from qrbench.errors import InputError
from qrbench.files.model_file.matrices import Places, numbers, shape_of, vector
from qrbench.files.model_file.names import Entries, Scope
from qrbench.files.model_file.schema import ModelFile, NetworkTable, ObservationsTable, place
from qrbench.numerics.grid import Grid
from qrbench.numerics.localisation import Localisation
from qrbench.systems.operators import Interpolation

_MOST_POSITIONS = 20_000_000  # rows times sensors


def build_networks(table: ObservationsTable, grid: Grid, scope: Scope) -> Interpolation:
    """The sensors of all networks, in the order written."""
    parts: list[np.ndarray] = []
    fields: list[int | str] = []
    for number, network in enumerate(table.networks or ()):
        key = f"observations.networks.{number}"
        if network.field is None and len(grid.fields) > 1:
            raise InputError(
                f"{key}.field: say which of {', '.join(grid.fields)} these sensors read.", code="missing"
            )
        parts.append(_moved(_layout(network, len(grid.shape), key, scope, len(fields)), network, key, scope))
        fields += [network.field or 0] * parts[-1].shape[-2]
    rows = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    positions = np.concatenate([np.broadcast_to(part, (*rows, *part.shape[-2:])) for part in parts], axis=-2)
    if table.unobserved is not None:
        positions[_inside(positions, table.unobserved, grid)] = np.nan
    with place("observations.networks"):
        return Interpolation(grid, positions, fields)


def _layout(network: NetworkTable, axes: int, key: str, scope: Scope, first: int) -> np.ndarray:
    spread = [value is not None for value in (network.start, network.end, network.count)]
    if spread != [network.at is None] * 3:
        raise InputError(f"{key}: give either `at`, or all of `start`, `end` and `count`.", code="missing")
    if network.at is not None:
        return _listed(Entries.of(network.at, f"{key}.at"), axes, scope, first)
    start, end = vector(network.start, axes, f"{key}.start"), vector(network.end, axes, f"{key}.end")
    if np.prod(network.count or 1, dtype=float) > _MOST_POSITIONS:
        raise InputError(f"{key}.count: the limit is {_MOST_POSITIONS:,} positions.")
    if not isinstance(network.count, list):
        return np.linspace(start, end, network.count or 1)
    if len(network.count) != axes:
        raise InputError(f"{key}.count: expected a number for a line, or {axes} for a lattice.")
    return np.stack(np.meshgrid(*map(np.linspace, start, end, network.count), indexing="ij"), -1).reshape(
        -1, axes
    )


def _listed(entries: Entries, axes: int, scope: Scope, first: int) -> np.ndarray:
    """A position that a column gives is needed only where its sensor has a value."""
    if entries.base.ndim < 2 and (axes == 1 or entries.base.size == axes):
        entries = entries.reshaped(-1, axes)
    if entries.base.ndim not in (2, 3) or entries.base.shape[-1] != axes:
        raise InputError(
            f"{entries.key}: each sensor needs {axes} coordinate(s), but it is {shape_of(entries.base)}.",
            code="bad-shape",
        )
    if not entries.names:
        return scope.bind(entries, 2).base
    for name in entries.names:
        if name in scope.parameters:
            raise InputError(f"{entries.key}: {name!r} is a parameter, but a position cannot be estimated.")
        scope.take(name, entries.key, first + entries.rows_with(name))
    positions, known = entries.at(scope.columns), scope.rows(entries.key)
    for sensor in range(positions.shape[1]):
        positions[~known.observed(first + sensor), sensor] = np.nan
    return positions


def _moved(positions: np.ndarray, network: NetworkTable, key: str, scope: Scope) -> np.ndarray:
    if network.shift is None:
        if network.repeat:
            raise InputError(f"{key}.repeat: it needs `shift`.")
        return positions
    count = len(scope.rows(f"{key}.shift").clock)
    if count * positions.shape[-2] > _MOST_POSITIONS:
        raise InputError(f"{key}: its rows times its sensors pass the limit of {_MOST_POSITIONS:,}.")
    rows = np.arange(count) % (network.repeat or count)
    return positions + rows[:, None, None] * vector(network.shift, positions.shape[-1], f"{key}.shift")


def _inside(positions: np.ndarray, corners: object, grid: Grid) -> np.ndarray:
    box, axes = numbers(corners, "observations.unobserved"), len(grid.shape)
    if box.shape[:1] != (2,) or box.size != 2 * axes or (box[0] > box[1]).any():
        raise InputError(
            f"observations.unobserved: expected a box's least and greatest corner, of {axes} coordinate(s).",
            code="bad-value",
        )
    beyond = np.where(grid.periodic, (positions - box[0]) % grid.shape, positions - box[0])
    return ((beyond >= 0) & (beyond <= box[1] - box[0])).all(axis=-1)


def locate(
    file: ModelFile, grid: Grid, sensors: int, observed: np.ndarray | Interpolation | None
) -> tuple[Places | None, Places | None, Localisation | None]:
    """The places of the variables and of the sensors where the file gives them, and the localisation.

    `observed` has the sensors' positions, or the one variable that each sees.
    """
    table, given = file.filter, file.observations.positions
    states, periods = grid.positions, grid.periods
    if table.positions is not None:
        if isinstance(observed, Interpolation):
            raise InputError("filter.positions: with observations.networks, all positions are the grid's.")
        states, periods = _coordinates(table.positions, grid.size, "filter.positions"), np.zeros(1)

    def places(positions: np.ndarray, key: str) -> Places:
        axes = positions.shape[-1]
        rows = positions.reshape(-1, positions.shape[-2], axes)
        ring = table.period or (periods if len(periods) == axes else 0.0)
        return Places(np.where((rows == rows[0]).all(axis=0), rows[0], np.nan), np.full(axes, ring), key)

    of_sensors: Places | None
    of_states = None if table.positions is None else places(states, "filter.positions")
    if isinstance(observed, Interpolation):
        positions = observed.positions
        of_sensors = places(positions, "the sensors of observations.networks")
    elif given is not None:
        positions = _coordinates(given, sensors, "observations.positions")
        of_sensors = places(positions, "observations.positions")
    elif observed is not None:
        positions = states[observed]
        of_sensors = of_states and places(positions, "the observed filter.positions")
    elif table.localisation is None:
        return of_states, None, None
    else:
        raise InputError(
            "observations.positions: localisation needs the position of each sensor.", code="missing"
        )
    if table.localisation is None:
        return of_states, of_sensors, None
    if positions.shape[-1] != states.shape[1]:
        raise InputError(
            f"observations.positions: each sensor needs {states.shape[1]} coordinate(s).", code="bad-shape"
        )
    period = table.period or (periods.tolist() if np.ptp(periods) else float(periods[0]) or None)
    with place("filter.localisation"):
        return (
            of_states,
            of_sensors,
            Localisation(table.localisation, _plain(states), _plain(positions), period),
        )


def _coordinates(value: object, count: int, key: str) -> np.ndarray:
    array = numbers(value, key)
    return array if array.ndim == 2 and len(array) == count else vector(value, count, key)[:, None]


def _plain(positions: np.ndarray) -> np.ndarray:
    """Without the axes that say nothing."""
    if positions.ndim == 3 and (len(positions) > 1 or np.isnan(positions).any()):
        return positions
    positions = positions.reshape(-1, positions.shape[-1])
    return positions[:, 0] if positions.shape[1] == 1 else positions
