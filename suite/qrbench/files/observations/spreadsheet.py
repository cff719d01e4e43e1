"""Excel workbooks (xlsx)."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice, repeat
from pathlib import Path
from typing import Any

from qrbench.errors import InputError
from qrbench.files.observations import limits
from qrbench.files.observations.layout import Row, build_table
from qrbench.files.observations.table import ReadOptions, Table, name_key, shorten, unknown

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_OTHER_COLUMNS = "or choose other columns with --column"
_NO_VALUE = (
    "the workbook holds a formula but not its value. Open it in a spreadsheet program, recalculate and "
    f"save it, {_OTHER_COLUMNS}."
)


@dataclass(frozen=True)
class _Unreadable:
    """A cell that is laid out like a number, and refused if its row and column turn out to be data."""

    cause: str

    def __str__(self) -> str:
        return "0.5"


@dataclass(frozen=True)
class _Sheet:
    """openpyxl shows either the stored values or the formulas, so a sheet with formulas is read twice."""

    stored: Any
    formulas: Any
    never_calculated: bool

    def rows(self, missing: Sequence[str | float] = ()) -> Iterator[list[object]]:
        # XlsxWriter stores 0 for every formula, and asks for the workbook to be calculated on opening.
        zeros = self.never_calculated and not any(c.value for row in self._pairs() for c, is_f in row if is_f)
        declared = {str(word).upper() for word in missing} | {"#N/A"}
        for row in self._pairs():
            yield [_value(cell, is_formula, zeros, declared) for cell, is_formula in row]

    def _pairs(self) -> Iterator[Iterator[tuple[Any, bool]]]:
        self.stored.reset_dimensions()  # some writers declare a wrong size
        if self.formulas is None:
            return (zip(row, repeat(False)) for row in self.stored.iter_rows())
        self.formulas.reset_dimensions()
        both = zip(self.stored.iter_rows(), self.formulas.iter_rows())
        return (zip(row, (cell.data_type == "f" for cell in written)) for row, written in both)


def _value(cell: Any, is_formula: bool, zeros: bool, missing: set[str]) -> object:
    # A formula that gave "" has no value either, but is marked as text.
    if is_formula and cell.data_type == "n" and (cell.value is None or zeros):
        return _Unreadable(_NO_VALUE)
    if cell.data_type != "e" or cell.value is None:
        return cell.value
    if cell.value.upper() in missing:
        return "#N/A"
    error = shorten(cell.value)
    return _Unreadable(
        f"{error} is not a number. Correct it, give --missing {error} if it marks a missing value, "
        f"{_OTHER_COLUMNS}."
    )


def read_workbook(source: str, path: Path, options: ReadOptions) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_bytes(source, sum(part.file_size for part in archive.infolist()), "unpacked, it")
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{source}: this archive is not an xlsx workbook. Save it as xlsx or CSV.")
            parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
            has_formulas = any(map(_FORMULA.search, parts))
            fresh = has_formulas and bool(_NEVER_CALCULATED.search(archive.read("xl/workbook.xml")))
        with path.open("rb") as file, path.open("rb") as again, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            stored = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            written = (
                openpyxl.load_workbook(again, read_only=True).worksheets if has_formulas else repeat(None)
            )
            sheet = _choose_sheet(source, [_Sheet(a, b, fresh) for a, b in zip(stored, written)], options)
            rows, unreadable = _rows(source, sheet, options)
            table = build_table(f"{source}, sheet {sheet.stored.title!r}", rows, options, unit="row")
    except InputError:
        raise
    except Exception as error:  # a damaged workbook surfaces as whatever the zip or XML layer raises
        raise InputError(f"{source}: the workbook is damaged ({error}).", code="damaged") from None
    table.unreadable = unreadable
    return table


def _choose_sheet(source: str, sheets: list[_Sheet], options: ReadOptions) -> _Sheet:
    if options.sheet is not None:
        for sheet in sheets:
            if name_key(sheet.stored.title) == name_key(options.sheet):
                return sheet
        if options.sheet.isdecimal() and 1 <= int(options.sheet) <= len(sheets):
            return sheets[int(options.sheet) - 1]
        raise unknown(source, "sheet", options.sheet, (sheet.stored.title for sheet in sheets))
    with_data = [sheet for sheet in sheets if sheet.stored.sheet_state == "visible" and _has_numbers(sheet)]
    if len(with_data) > 1:
        titles = ", ".join(repr(sheet.stored.title) for sheet in with_data)
        raise InputError(
            f"{source}: several sheets hold numbers ({titles}). Choose one with --sheet.", code="ambiguous"
        )
    return (with_data or sheets)[0]


def _has_numbers(sheet: _Sheet) -> bool:
    rows = islice(sheet.rows(), 200)
    return sum(any(isinstance(value, int | float | _Unreadable) for value in row) for row in rows) > 1


def _rows(
    source: str, sheet: _Sheet, options: ReadOptions
) -> tuple[Iterator[Row], dict[tuple[int, int], str]]:
    """The rows, padded to one width (a workbook omits empty cells at the end), and the unreadable cells."""
    rows: list[list[str]] = []
    unreadable = {}
    width = 0
    for number, values in enumerate(sheet.rows(options.missing), start=1):
        unreadable.update({(number, i): v.cause for i, v in enumerate(values) if isinstance(v, _Unreadable)})
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        limits.check_shape(source, len(rows), width)
    margin = min((next(i for i, cell in enumerate(cells) if cell) for cells in rows if cells), default=0)
    started = dropwhile(lambda row: not row[1], enumerate(rows, start=1))
    padded = ((number, (cells + [""] * (width - len(cells)))[margin:]) for number, cells in started)
    return padded, {(number, column - margin): cause for (number, column), cause in unreadable.items()}


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ")
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return str(value).strip()
