"""The covariance structures. Distances are in grid points, round the ring if `periodic`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qrbench import checks
from qrbench.errors import InputError
from qrbench.numerics.compiled import Indices, Matrix
from qrbench.numerics.covariance.structure import Structure
from qrbench.numerics.covariance.validation import covariance_matrix
from qrbench.numerics.linalg.symmetric import Envelope, Symmetric

# A full matrix of this size takes about a gigabyte with its indices and factor.
LARGEST_FULL = 4000


def _size(size: Any) -> int:
    return checks.whole(size, "The size of a covariance", 1)


def _band(size: int, bandwidth: int, periodic: bool) -> tuple[Envelope, Indices]:
    """The envelope of a band, and each entry's distance; -1 outside the band."""
    size, bandwidth = _size(size), checks.whole(bandwidth, "A bandwidth")
    periodic = checks.flag(periodic, "periodic")
    if size * min(size, bandwidth + 1) > LARGEST_FULL**2:
        raise InputError(
            f"A {size} x {size} covariance this wide is past the limit of {LARGEST_FULL}² entries. "
            "Use a diagonal structure, or a narrower band."
        )
    rows = np.arange(size)
    envelope = Envelope(np.where(periodic & (rows + bandwidth >= size), 0, np.maximum(rows - bandwidth, 0)))
    distance = envelope.row - envelope.column
    if periodic:
        distance = np.minimum(distance, size - distance)
    return envelope, np.where(distance <= bandwidth, distance, -1)


class Fixed(Structure):
    """Known: not estimated."""

    kind = "fixed"

    def __init__(self, matrix: Any) -> None:
        known = covariance_matrix(matrix, None, "A fixed covariance")
        super().__init__(known.envelope, -1, base=known.values)
        self.operator, self.correlation = bool(known.operator), known.correlation


class Scaled(Structure):
    """α times a given matrix."""

    kind = "scaled"

    def __init__(self, matrix: Any) -> None:
        shape = covariance_matrix(matrix, None, "The matrix of a scaled covariance")
        if not shape.values.any():
            raise InputError("The matrix of a scaled covariance is zero.")
        super().__init__(shape.envelope, 0, shape.values)
        self.operator, self.correlation = bool(shape.operator), shape.correlation

    @property
    def names(self) -> list[str]:
        return ["[scale]"]


class Scalar(Scaled):
    """α I"""

    kind = "scalar"

    def __init__(self, size: int) -> None:
        super().__init__(np.ones(_size(size)))


class Banded(Structure):
    """Free entries up to `bandwidth` from the diagonal."""

    kind = "banded"

    def __init__(self, size: int, bandwidth: int, periodic: bool = False) -> None:
        self.bandwidth, self.periodic = bandwidth, periodic
        envelope, distance = _band(size, bandwidth, periodic)
        super().__init__(envelope, np.where(distance >= 0, np.cumsum(distance >= 0) - 1, -1))


class Diagonal(Banded):
    kind = "diagonal"

    def __init__(self, size: int) -> None:
        super().__init__(size, 0)


class Full(Banded):
    kind = "full"

    def __init__(self, size: int) -> None:
        super().__init__(size, _size(size) - 1)


class Homogeneous(Structure):
    """One value for each distance up to `bandwidth`."""

    kind = "homogeneous"

    def __init__(self, size: int, bandwidth: int, periodic: bool = False) -> None:
        self.bandwidth, self.periodic = bandwidth, periodic
        super().__init__(*_band(size, bandwidth, periodic))

    @property
    def names(self) -> list[str]:
        return [f"[distance {distance}]" for distance in range(self.count)]


class Parametric(Homogeneous):
    """variance * exp(-distance / length). On large states, a `bandwidth` of many lengths cuts it off."""

    kind = "parametric"

    def __init__(self, size: int, periodic: bool = False, bandwidth: int | None = None) -> None:
        if _size(size) < 2 or not (bandwidth is None or checks.whole(bandwidth, "A bandwidth")):
            raise InputError("A parametric covariance needs at least two variables, and a bandwidth above 0.")
        super().__init__(size, size - 1 if bandwidth is None else bandwidth, periodic)
        self._set_curves([(0, len(self.cell_norm))], np.arange(len(self.cell_norm), dtype=float))

    @property
    def names(self) -> list[str]:
        return ["[variance]", "[length]"]


class Scattered(Structure):
    """variance * exp(-distance / length), from the matrix of distances between distinct places.

    Searches take a length of 1 for a short one, so their unit is the usual `spacing` of neighbours.
    """

    kind = "scattered"

    def __init__(self, distances: Matrix) -> None:
        envelope = _band(len(distances), len(distances) - 1, False)[0]
        self.spacing = float(np.median(np.partition(distances, 1)[:, 1]))
        apart = (distances[envelope.row, envelope.column] / self.spacing).round(12)
        distance, cell = np.unique(apart, return_inverse=True)
        super().__init__(envelope, cell)
        self._set_curves([(0, len(distance))], distance)

    @property
    def names(self) -> list[str]:
        return ["[variance]", "[length]"]

    def named(self, matrix: Symmetric, letter: str) -> dict[str, float]:
        named = super().named(matrix, letter)
        return named | {f"{letter}[length]": named[f"{letter}[length]"] * self.spacing}


class Blocks(Structure):
    """Block diagonal, each block with a structure of its own."""

    kind = "blocks"

    def __init__(self, blocks: Sequence[Structure]) -> None:
        if not isinstance(blocks, Sequence) or not blocks:
            raise InputError("A block covariance needs a list of at least one block.")
        self.blocks = tuple(checks.instance(block, Structure, "A block") for block in blocks)
        if any(block.operator for block in blocks):
            raise InputError(
                "A covariance of fields cannot be a block. Give its grid several fields instead."
            )
        rows = np.cumsum([0, *(block.size for block in blocks)])
        cells = np.cumsum([0, *(len(block.cell_norm) for block in blocks)])
        super().__init__(
            Envelope(np.concatenate([block.envelope.first + row for block, row in zip(blocks, rows)])),
            np.concatenate([np.where(b.cell >= 0, b.cell + cell, -1) for b, cell in zip(blocks, cells)]),
            np.concatenate([block.weight for block in blocks]),
            np.concatenate([block.base for block in blocks]),
        )
        curves = [(int(a + cell), int(b + cell)) for each, cell in zip(blocks, cells) for a, b in each.curves]
        self._set_curves(curves, np.concatenate([block.distance for block in blocks]))

    @property
    def names(self) -> list[str]:
        return [f"[block {number}]{name}" for number, b in enumerate(self.blocks, 1) for name in b.names]

    @property
    def leaves(self) -> list[Structure]:
        return [leaf for block in self.blocks for leaf in block.leaves]
