"""Columns of text as numbers: decimal marks, thousands separators, missing values and fill values."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from qrbench.errors import counted
from qrbench.files.observations.cells import MISSING, is_number, tidy
from qrbench.files.observations.table import ReadOptions, Table, shorten

# 1.234 and 1,234 are each a decimal in one convention and a whole number in the other.
_EITHER = re.compile(r"[-+(]?[1-9]\d{0,2}[.,]\d{3}[-)]?")
_FORMS = {
    "point": re.compile(r"([1-9]\d{0,2}([ ',]\d{3})+|\d*)(\.\d*)?(e[-+]?\d+)?"),
    "comma": re.compile(r"([1-9]\d{0,2}([ '.]\d{3})+|\d*)(,\d*)?(e[-+]?\d+)?"),
}
_TO_PLAIN: dict[str, Mapping[int, str | None]] = {
    "point": str.maketrans({" ": None, "'": None, ",": None}),
    "comma": str.maketrans({" ": None, "'": None, ".": None, ",": "."}),
}
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 1e20, 1e30, 1e35, 1e36)
_COMMON_FILLS = (*_NINES, *(-value for value in _NINES), -32767, -32768, 9.96921e36)


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a tidy cell, or None."""
    text, sign = cell.lower().replace("d", "e"), 1.0
    if text[:1] == "(" and text[-1:] == ")":
        text, sign = text[1:-1], -1.0
    elif text[:1] in ("-", "+"):
        text, sign = text[1:], -1.0 if text[0] == "-" else 1.0
    elif text[-1:] == "-":
        text, sign = text[:-1], -1.0
    if text in ("inf", "infinity"):
        return sign * np.inf
    if not _FORMS[decimal].fullmatch(text):
        return None
    try:
        return sign * float(text.translate(_TO_PLAIN[decimal]))
    except ValueError:
        return None


def decimal_mark(table: Table, columns: Sequence[int], options: ReadOptions) -> str:
    """The file's convention, from the first number that only one convention can read."""
    if options.decimal_mark:
        return options.decimal_mark
    open_cases: dict[int, int] = {}
    for column in columns:
        if table.columns[column].dtype != object:
            continue
        for row, cell in enumerate(table.columns[column]):
            if "." not in cell and "," not in cell:
                continue
            cell = tidy(cell)
            if _EITHER.fullmatch(cell):
                open_cases.setdefault(column, row)
                continue
            readable = [mark for mark in _FORMS if parse_number(cell, mark) is not None]
            if len(readable) == 1:
                return readable[0]
    for column, row in open_cases.items():
        _settle_or_refuse(table, row, column)
    return "point"


def _settle_or_refuse(table: Table, row: int, column: int) -> None:
    cell = tidy(table.columns[column][row])
    # Hundreds without a mark beside 1.234 suggest that the mark separates thousands.
    hundreds = any(re.fullmatch(r"-?\d{3}", other.strip()) for other in table.columns[column][:10_000])
    if "," in cell and table.separator == "," and hundreds:
        table.notes.append(f"Commas in {table.label(column)!r} separate thousands, as in {cell}.")
    elif "," in cell or table.separator == ";" or (hundreds and table.separator not in (",", None)):
        as_point, as_comma = parse_number(cell, "point"), parse_number(cell, "comma")
        raise table.error(
            row,
            column,
            f"{cell} is ambiguous: the mark may be a decimal mark or a thousands separator. "
            f"Give --decimal point to read {as_point:g}, or --decimal comma to read {as_comma:g}.",
            "ambiguous",
        )


def read_numbers(table: Table, column: int, decimal: str, missing: Sequence[str] = ()) -> np.ndarray:
    """A column as floats, NaN where a value is missing."""
    cells = table.columns[column]
    if cells.dtype.kind in "mM":
        raise table.error(0, column, "this column holds times, not observations.")
    values = _parse_column(table, column, decimal, missing) if cells.dtype == object else cells.astype(float)
    infinite = np.flatnonzero(np.isinf(values))
    if infinite.size and not {"inf", "-inf", "infinity"} & {word.lower() for word in missing}:
        raise table.error(
            infinite[0],
            column,
            "the value is infinite. Correct it, or give --missing inf to leave it out.",
            "not-finite",
        )
    values[infinite] = np.nan
    return values


def _parse_column(table: Table, column: int, decimal: str, missing: Sequence[str]) -> np.ndarray:
    cells = table.columns[column]
    spellings = MISSING | {tidy(word).lower() for word in missing}
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            if "_" not in cell and (decimal == "point" or "." not in cell):
                values[row] = float(cell if decimal == "point" else cell.replace(",", "."))
                continue
        except ValueError:
            pass
        cell = tidy(cell)
        number = np.nan if cell.lower() in spellings else parse_number(cell, decimal)
        if number is None:
            advice = (
                f"Other numbers here have a decimal {decimal}: use one convention throughout."
                if is_number(cell)
                else f"Correct it, or give --missing {shorten(cell)} if it marks a missing value."
            )
            raise table.error(row, column, f"{shorten(cell)} is not a number. {advice}")
        values[row] = number
    return values


def mask_fill_values(table: Table, column: int, values: np.ndarray, missing: Sequence[str]) -> None:
    """Blank the declared fill values in place. An undeclared one would pass for data, so it is refused."""
    for word in missing:
        fill = parse_number(tidy(word), "point")
        fill = parse_number(tidy(word), "comma") if fill is None else fill
        if fill is not None and (found := _equals(values, fill)).any():
            values[found] = np.nan
            table.notes.append(f"{table.label(column)!r}: {counted(found.sum(), 'value')} of {word} missing.")
    present = values[~np.isnan(values)]
    if not present.size or "none" in (word.lower() for word in missing):
        return
    for extreme in (present.min(), present.max()):
        others = present[present != extreme]
        if others.size < 3 or not any(_equals(extreme, fill) for fill in _COMMON_FILLS):
            continue
        if np.abs(others - extreme).min() > 0.5 * np.ptp(others):
            raise table.error(
                int(np.argmax(values == extreme)),
                column,
                f"{extreme:g} looks like a fill value: the others lie between {others.min():g} and "
                f"{others.max():g}. Give --missing={extreme:g} if so, or --missing none if it is real.",
                "ambiguous",
            )


def _equals(values: np.ndarray, fill: float) -> np.ndarray:
    """Equality that allows for a fill value having been stored in single precision."""
    if 1e15 < abs(fill) < np.inf:
        return np.abs(values - fill) <= 1e-6 * abs(fill)
    return (values == fill) | (values == float(np.float32(fill)))
