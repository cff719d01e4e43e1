"""The structure and the first guess that a [Q] or [R] table describes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qrbench.errors import InputError
from qrbench.files.model_file.matrices import (
    ByDistance,
    Places,
    covariance,
    diagonal_matrix,
    fitting_grid,
    grid_of,
    numbers,
    require_dense,
    require_places,
    written_fields,
)
from qrbench.files.model_file.schema import STRUCTURE_KEYS, CovarianceTable, place, validate
from qrbench.numerics.covariance import (
    Banded,
    Blocks,
    Diagonal,
    Distance,
    Fields,
    Fixed,
    Full,
    Homogeneous,
    Parametric,
    Scalar,
    Scaled,
    Structure,
    Symmetric,
)
from qrbench.numerics.grid import Grid
from qrbench.numerics.sites import Sites


@dataclass(frozen=True)
class CovarianceSpec:
    """A structure and its first guess, which may be left to depend on the data."""

    structure: Structure
    initial: Symmetric | None
    shape: Symmetric | None = None  # the matrix that a `scaled` structure multiplies
    blocks: tuple["CovarianceSpec", ...] = ()

    @property
    def stated(self) -> bool:
        """Whether the file gives all of the first guess."""
        return all(block.stated for block in self.blocks) if self.blocks else self.initial is not None

    def first_guess(self, variances: np.ndarray) -> Symmetric:
        """The given first guess, or else a member of the structure with about these variances."""
        size = len(variances)
        if self.initial is not None:
            return self.initial
        if self.blocks:
            parts = np.split(variances, np.cumsum([block.structure.size for block in self.blocks])[:-1])
            guesses = [block.first_guess(part).sparse() for block, part in zip(self.blocks, parts)]
            return Symmetric.of(sparse.block_diag(guesses, format="csr"), size)
        if isinstance(self.structure, Fields):
            return self.structure.covariance(variances.reshape(-1, self.structure.grid.points).mean(axis=1))
        if isinstance(own := self.structure, Distance):
            return own.covariance(np.bincount(own.type_of, variances) / np.bincount(own.type_of))
        if self.shape is not None:
            return self.shape.scaled(variances.mean() / self.shape.diagonal().mean())
        if self.structure.kind in ("scalar", "homogeneous", "parametric"):
            return Symmetric.of(float(variances.mean()), size)
        return diagonal_matrix(variances)

    def holding(self, guess: Symmetric) -> "CovarianceSpec":
        """With a `fixed` structure moved to `guess`; any other structure is unchanged."""
        return CovarianceSpec(Fixed(guess), guess) if self.structure.kind == "fixed" else self


def build_covariance(
    table: CovarianceTable, size: int, key: str, grid: Grid | None = None, places: Places | None = None
) -> CovarianceSpec:
    """Check a table against the size of its matrix; `key` is "Q" or "R"."""
    kind = table.structure
    for name, kinds in STRUCTURE_KEYS.items():
        given = getattr(table, name) is not None
        if given and kind not in kinds:
            raise InputError(
                f'{key}.{name}: it applies to structure {" or ".join(kinds)}, not "{kind}".', code="conflict"
            )
        if not given and kind in kinds and name in ("bandwidth", "blocks"):
            raise InputError(f'{key}.{name}: structure "{kind}" needs it.', code="missing")
    if key != "Q" and (kind == "fields" or table.grid is not None):
        raise InputError(
            f"{key}: only Q as a whole can be a covariance of fields, or have a grid.", code="unsupported"
        )
    with place(f"{key}.grid"):
        grid = grid_of(table.grid, grid)
    if kind == "fields":
        return _fields(table, size, key, grid)
    if kind == "distance":
        return _distance(table, size, key, require_places(places, key))
    if kind == "blocks":
        return _blocks(table, size, key, places)
    initial = (
        None if table.initial is None else covariance(table.initial, size, f"{key}.initial", grid, places)
    )
    if kind == "fixed":
        if initial is None:
            raise InputError(f'{key}.initial: structure "fixed" needs the value to hold.', code="missing")
        return CovarianceSpec(Fixed(initial), initial)
    _refuse_zero(initial, key)
    if kind == "scaled":
        return _scaled(table, initial, size, key, grid, places)
    if kind in ("full", "parametric"):
        require_dense(size, f'{key}.structure "{kind}"')
    places = places if places and places.stated else None
    if places and kind == "parametric" and not places.spacing(bool(table.periodic)):
        return CovarianceSpec(_scattered(places, key, bool(table.periodic)), initial)
    if places and table.bandwidth:
        places.require_order(f"{key}.structure", bool(table.periodic), even=kind == "homogeneous")
    with place(key):
        return CovarianceSpec(_structure(table, size, places), initial)


def _refuse_zero(initial: Symmetric | None, key: str) -> None:
    if initial is not None and not initial.diagonal().any():
        raise InputError(
            f'{key}.initial: no method can start from zero. To hold it, use structure = "fixed".',
            code="bad-value",
        )


def _distance(table: CovarianceTable, size: int, key: str, places: Places) -> CovarianceSpec:
    written = isinstance(table.initial, Mapping) and not table.initial.keys() & {"bands", "sizes"}
    start = validate(ByDistance, table.initial, f"{key}.initial") if written else None
    for name in start.model_fields_set - {"variance"} if start else ():
        if name not in ("length", "nugget"):
            raise InputError(f"{key}.initial.{name}: give it as {key}.{name}.", code="conflict")
        if getattr(table, name) is not None:
            raise InputError(
                f"{key}.initial.{name}: the structure holds it, so it takes no starting value.",
                code="conflict",
            )
    if places.sites.moves and key != "R":
        raise InputError(f"{key}: only R as a whole can follow sensors that move.", code="unsupported")
    expected = numbers(start.length, f"{key}.initial.length").max() if start and start.length else 0.0
    with place(key):
        settings = {name: getattr(table, name) for name in ("smoothness", "length", "nugget", "cutoff")}
        shape = table.shape or "exponential"
        structure = Distance(places.sites, shape, types=places.types, expected_length=expected, **settings)
    spec = CovarianceSpec(structure, None)
    if table.initial is None:
        return spec
    if start:
        with place(f"{key}.initial"):
            initial = structure.covariance(start.variance, start.length, start.nugget)
    elif len((initial := covariance(table.initial, size, f"{key}.initial")).values) == size:
        initial = spec.first_guess(initial.diagonal())  # variances say nothing of a length
    _refuse_zero(initial, key)
    return CovarianceSpec(structure, initial)


def _scattered(places: Places, key: str, periodic: bool) -> Structure:
    """What "parametric" means where the positions are not evenly along a line."""
    distances = places.distances(key, periodic)
    for i, j in np.argwhere(np.triu(distances <= 1e-9 * distances.max(), 1))[:1] + 1:
        raise InputError(
            f"{key}: numbers {i} and {j} of {places.key} coincide, so an exponential would give them the "
            'very same error. Use structure "distance", which has a nugget.',
            code="conflict",
        )
    return Distance(Sites(places.positions, places.periods * periodic, places.sites.sphere), nugget=0.0)


def _structure(table: CovarianceTable, size: int, places: Places | None) -> Structure:
    periodic = bool(table.periodic)
    if table.bandwidth is not None:
        widest = size // 2 if periodic else size - 1
        if table.bandwidth > widest:
            raise InputError(
                f"the bandwidth is {table.bandwidth}, but {size} variables allow {widest} at most.",
                code="bad-value",
            )
        if table.structure == "banded":
            return Banded(size, table.bandwidth, periodic=periodic)
        return Homogeneous(size, table.bandwidth, periodic=periodic)
    if table.structure == "parametric":
        return Parametric(size, periodic=periodic, spacing=(places and places.spacing(periodic)) or 1.0)
    if table.structure == "scalar":
        return Scalar(size)
    return Diagonal(size) if table.structure == "diagonal" else Full(size)


def _scaled(
    table: CovarianceTable,
    initial: Symmetric | None,
    size: int,
    key: str,
    grid: Grid | None,
    places: Places | None,
) -> CovarianceSpec:
    if table.matrix is None:
        if initial is None:
            raise InputError(f'{key}.matrix: structure "scaled" needs the matrix to scale.')
        return CovarianceSpec(Scaled(initial), initial)
    shape = covariance(table.matrix, size, f"{key}.matrix", grid, places)
    if not shape.diagonal().any():
        raise InputError(f"{key}.matrix: it is zero, so there is nothing to scale.")
    if isinstance(table.initial, int | float):
        initial = shape.scaled(float(table.initial))
    return CovarianceSpec(Scaled(shape), initial, shape)


def _fields(table: CovarianceTable, size: int, key: str, grid: Grid | None) -> CovarianceSpec:
    with place(key):
        settings = {name: getattr(table, name) for name in ("smoothness", "length", "correlation")}
        settings |= table.model_dump(include={"anisotropic", "angle"}, exclude_none=True)
        grid, shape = fitting_grid(table.grid, grid, size), table.shape or "gaussian"
        spec = CovarianceSpec(structure := Fields(grid, shape, modes=table.modes or 0, **settings), None)
    if table.initial is None:
        return spec
    if isinstance(table.initial, Mapping) and "bands" not in table.initial:
        initial = _written_guess(table.initial, structure, f"{key}.initial")
    else:
        initial = covariance(table.initial, size, f"{key}.initial")
        if len(initial.values) == size and not initial.operator:  # variances say nothing of a length
            initial = spec.first_guess(initial.values)
    _refuse_zero(initial, key)
    return CovarianceSpec(structure, structure.project(initial))


def _written_guess(value: Mapping[str, Any], structure: Fields, key: str) -> Symmetric:
    """A written covariance of fields, where what the structure says need not be said again."""
    if twice := [kind for kind in structure.held if kind in value]:
        raise InputError(
            f"{key}.{twice[0]}: the structure holds it, so it takes no starting value.", code="conflict"
        )
    given: dict[str, Any] = {kind: held.tolist() or 0.0 for kind, held in structure.held.items()}
    given["anisotropic"] = structure.anisotropic
    if "shape" not in value:
        given |= {
            "shape": structure.shape,
            "smoothness": structure.smoothness if structure.shape == "matern" else None,
        }
    return written_fields(
        {"length": structure.usual_length, **given, **value}, structure.size, key, structure.grid
    )


def _blocks(table: CovarianceTable, size: int, key: str, places: Places | None) -> CovarianceSpec:
    tables = table.blocks or []
    total = sum(block.size for block in tables)
    if total != size:
        raise InputError(
            f"{key}.blocks: the sizes add up to {total}, but {key} has {size} rows.", code="bad-shape"
        )
    if table.initial is not None:
        raise InputError(f"{key}.initial: give each block its own `initial`.")
    ends = np.cumsum([block.size for block in tables])
    blocks = tuple(
        build_covariance(
            block, block.size, f"{key}.blocks.{i}", None, places and places.part(end - block.size, end)
        )
        for i, (block, end) in enumerate(zip(tables, ends))
    )
    return CovarianceSpec(Blocks([block.structure for block in blocks]), None, blocks=blocks)
