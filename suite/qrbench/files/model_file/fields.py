"""Covariances of fields in a model file."""

from collections.abc import Mapping
from typing import Any

from qrbench.errors import InputError
from qrbench.files.model_file.schema import CovarianceTable, GridTable, Number, Table, place, validate
from qrbench.numerics.covariance import Fields, Symmetric, covariance_matrix
from qrbench.numerics.grid import Grid


class Written(Table):
    shape: str
    smoothness: Number | None = None
    variance: Any
    length: Any
    correlation: Any = 0.0
    variation: Any = None
    grid: GridTable | None = None


def grid_of(table: GridTable | None, otherwise: Grid | None) -> Grid | None:
    return otherwise if table is None else Grid(table.shape, table.periodic, table.fields)


def _fitting(table: GridTable | None, otherwise: Grid | None, size: int) -> Grid:
    if (grid := grid_of(table, otherwise)) is None:
        raise InputError(
            "a covariance of fields needs a grid. It is for Q and the prior; where the model has no grid, "
            "give Q.grid, as in { shape = [32, 64], periodic = true, fields = 2 }.",
            code="missing",
        )
    if grid.size != size:
        raise InputError(
            f"the grid has {grid.size} variables, but the matrix has {size} rows.", code="bad-shape"
        )
    return grid


def structure_of(table: CovarianceTable, size: int, grid: Grid | None) -> Fields:
    return Fields(
        _fitting(table.grid, grid, size),
        table.shape or "gaussian",
        smoothness=table.smoothness,
        modes=table.modes or 0,
        length=table.length,
        correlation=table.correlation,
    )


def written_fields(value: Mapping[str, Any], size: int, key: str, grid: Grid | None) -> Symmetric:
    """{shape, variance, length, ...}. The coefficients of one field's variation give the number of modes."""
    table = validate(Written, value, key)
    with place(key):
        grid, modes, variation = _fitting(table.grid, grid, size), 0, table.variation or 0.0
        if table.variation:
            each = len(Fields(grid, modes=1).waves)
            first = variation[0] if isinstance(variation, list) else variation
            own = first if isinstance(first, list) else variation
            if not isinstance(own, list) or len(own) % each:
                raise InputError(
                    f"the variation is a list of {each} numbers for each mode, or one a field.",
                    code="bad-shape",
                )
            modes = len(own) // each
        structure = Fields(grid, table.shape, smoothness=table.smoothness, modes=modes)
        matrix = structure.covariance(table.variance, table.length, table.correlation, variation)
    return covariance_matrix(matrix, size, key)


def written_guess(value: Mapping[str, Any], structure: Fields, key: str) -> Symmetric:
    """The same, where what the structure says need not be said again."""
    if twice := [kind for kind in structure.held if kind in value]:
        raise InputError(
            f"{key}.{twice[0]}: the structure holds it, so it takes no first guess.", code="conflict"
        )
    given: dict[str, Any] = {kind: held.tolist() or 0.0 for kind, held in structure.held.items()}
    if "shape" not in value:
        given |= {
            "shape": structure.shape,
            "smoothness": structure.smoothness if structure.shape == "matern" else None,
        }
    return written_fields(
        {"length": structure.usual_length, **given, **value}, structure.size, key, structure.grid
    )
