"""Delimited text: its encoding, its comment lines and its separator."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from qrbench.errors import InputError
from qrbench.files.encodings import unicode_encoding
from qrbench.files.observations import limits
from qrbench.files.observations.cells import is_value, is_words
from qrbench.files.observations.layout import SAMPLE_ROWS, Row, build_table, usual_width
from qrbench.files.observations.table import ReadOptions, Table, shorten

_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "mac-roman",
    "cp850",
    "cp932",
    "gbk",
    "cp949",
)
_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any run of spaces and tabs
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"\s*(#(?!(N/?A|NV)\b|[A-Z/0]+[!?])|%|//|!|```|[-=_]{4}[-=_\s]*$)")
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+)')


def read_text(source: str, data: bytes, options: ReadOptions) -> Table:
    text, encoding_note = _decode(source, data, options)
    data = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").encode()
    del text
    comments: list[tuple[int, str]] = []
    sample = list(islice(_lines(data, comments), SAMPLE_ROWS))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0][1], re.IGNORECASE) if sample else None
    separator = options.separator or (declared[1] if declared else _separator(source, sample))
    width = usual_width(list(_split(source, sample[-20:], separator)))
    limits.check_shape(source, data.count(b"\n") - 1, width)

    rows = _split(source, islice(_lines(data, []), 1 if declared else 0, None), separator)
    split_comments = [
        next(_split(source, [(line, text.lstrip("#%/! \t").replace('"', ""))], separator))
        for line, text in comments
    ]
    table = build_table(source, rows, options, unit="line", separator=separator, comments=split_comments)
    if encoding_note:
        table.notes.insert(0, encoding_note)
    if not data.endswith(b"\n") and _ends_early(table.columns[-1]):
        table.notes.append(
            f"The file may be cut short: its last value, {shorten(table.columns[-1][-1])}, has no line end "
            "and fewer decimals than those before it."
        )
    return table


def _ends_early(cells: np.ndarray) -> bool:
    *before, last = (len(re.sub(r"^[^.,]*[.,]?", "", cell.strip())) for cell in cells[-21:])
    return len(before) >= 10 and last < min(before)


def _decode(source: str, data: bytes, options: ReadOptions) -> tuple[str, str | None]:
    encoding = options.encoding or unicode_encoding(data)
    note = None
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding: {encoding!r} is not a known text encoding.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{source}: this is not {encoding} text ({error}).") from None
        # Numbers are the same in every code page: only names depend on the choice.
        encoding = max(_CODE_PAGES, key=lambda page: _names_found(data, page, options))
        text = data.decode(encoding, errors="replace")
        note = f"Not UTF-8: read as {encoding}. If names look wrong, give --encoding."
    if re.search(r"[\x00-\x08]", text[:4096]):
        raise InputError(
            f"{source}: this is not text, xlsx, .npy or NetCDF, the formats that can be read.",
            code="unsupported",
        )
    return text.lstrip("\ufeff"), note


def _names_found(data: bytes, encoding: str, options: ReadOptions) -> int:
    head = data[:65536].decode(encoding, errors="replace").casefold()
    return sum(
        name.strip().casefold() in head for name in (*(options.columns or ()), *options.besides_sensors)
    )


def _lines(data: bytes, comments: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Numbered lines, with comment lines set aside."""
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8"), start=1):
        if line[0].isdigit() or not _COMMENT.match(line):
            yield number, line
        elif len(comments) < SAMPLE_ROWS:
            comments.append((number, line))


def _split(source: str, lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in lines:
            plain = line.isascii() and '"' not in line
            yield number, line.split() if plain else [a or b for a, b in _WORD.findall(line)]
        return
    lines = iter(lines)
    for number, line in lines:
        if '"' not in line:
            yield (
                number,
                [] if separator not in line and line.isspace() else line.rstrip("\n").split(separator),
            )
            continue
        try:
            # A quoted cell may hold line breaks, so the reader draws further lines as it needs them.
            reader = csv.reader(_continued(line, lines), delimiter=separator, skipinitialspace=True)
            cells = next(reader)
        except csv.Error:
            raise InputError(
                f"{source}, line {number}: a quotation mark is never closed.", code="damaged"
            ) from None
        yield number, cells


def _continued(line: str, lines: Iterator[tuple[int, str]]) -> Iterator[str]:
    yield line
    for _, following in islice(lines, 20):
        yield following
    raise csv.Error


def _separator(source: str, sample: list[tuple[int, str]]) -> str:
    """The separator that leaves the least text unexplained, then gives the most regular table."""
    if sample:
        longest = max((line for _, line in sample), key=len)
        limits.check_shape(source, 1, max(longest.count(separator) for separator in _SEPARATORS[:-1]) // 2)
        sample = sample[: max(20, 200_000 // len(longest))]

    def merit(separator: str) -> tuple[int, int, bool]:
        try:
            rows = [row for row in _split(source, sample, separator) if row[1]]
        except InputError:
            rows = [(n, line.replace('"', "").split(separator)) for n, line in sample if line.strip()]
        later = [cells for _, cells in rows[len(rows) // 2 :]]
        width = usual_width(rows[len(rows) // 2 :])
        unexplained = sum(
            len(re.sub(r'[\s;|,"]', "", cell)) for cells in later for cell in cells if is_words(cell)
        )
        headed = any(len(cells) == width and not any(map(is_value, cells)) for _, cells in rows[:50])
        return -unexplained, sum(len(cells) == width for cells in later), headed

    present = [mark for mark in _SEPARATORS if mark == " " or any(mark in line for _, line in sample)]
    return max(present, key=merit)
