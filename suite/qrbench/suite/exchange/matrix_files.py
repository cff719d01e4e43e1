"""Matrices as files that any language can read and write."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from qrbench.errors import InputError
from qrbench.files.model_file.toml import read_text

SUFFIXES = (".csv", ".txt", ".mtx", ".npy")
LARGEST_CSV = 200  # rows; a larger matrix is written sparse


def write_table(path: Path, rows: np.ndarray) -> str:
    """Comma-separated numbers that read back exactly; returns the file's name."""
    with path.open("w", encoding="ascii", newline="\n") as file:
        for row in rows:
            file.write(",".join(map(repr, row.tolist())).replace("nan", "NaN") + "\n")
    return path.name


def write_matrix(folder: Path, stem: str, matrix: sparse.csr_array) -> str:
    """CSV, or Matrix Market if it is large; returns the file's name."""
    if max(matrix.shape) <= LARGEST_CSV:
        return write_table(folder / f"{stem}.csv", matrix.toarray())
    with (folder / f"{stem}.mtx").open("wb") as file:
        io.mmwrite(file, matrix, symmetry="general")
    return f"{stem}.mtx"


def find_matrix(folder: Path, stem: str) -> Path | None:
    """The one file with this stem, in any letter case."""
    found = sorted(
        path
        for path in folder.glob("*")
        if path.stem.lower() == stem.lower() and path.suffix.lower() in SUFFIXES
    )
    if len(found) > 1:
        raise InputError(f"{folder}: there are both {found[0].name} and {found[1].name}. Keep one.")
    return found[0] if found else None


def read_matrix(path: Path) -> Any:
    """A dense or sparse array, which may hold NaN. One number is 0-d; a row or column is a vector."""
    if path.suffix.lower() in (".csv", ".txt"):
        return np.squeeze(_read_rows(path))
    try:
        matrix = io.mmread(path) if path.suffix.lower() == ".mtx" else np.load(path, allow_pickle=False)
        real = matrix.dtype.kind in "iuf"
    except (ValueError, OSError, EOFError, AttributeError) as error:
        raise InputError(f"{path}: not a readable {path.suffix} file ({error}).") from None
    if not real:
        raise InputError(f"{path}: expected real numbers, not {matrix.dtype}.")
    return (
        sparse.csr_array(matrix, dtype=float) if sparse.issparse(matrix) else np.squeeze(matrix).astype(float)
    )


def _read_rows(path: Path) -> np.ndarray:
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.strip()
        if not line or line[0] in "#%":
            continue
        cells = line.replace(",", ".").split(";") if ";" in line else re.split(r"\s*,\s*|\s+", line)
        try:
            rows.append([np.nan if cell == "NA" else float(cell.strip('" ')) for cell in cells])
        except ValueError:
            raise InputError(
                f"{path}, line {number}: expected only numbers, without a header or row names, "
                f"but found {line!r:.60}.",
                code="not-numbers",
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(rows[-1])} values, but the first row has {len(rows[0])}.",
                code="ragged-rows",
            )
    if not rows:
        raise InputError(f"{path}: the file holds no numbers.", code="empty-file")
    return np.array(rows)
