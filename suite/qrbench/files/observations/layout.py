"""Find the table among rows of cells: titles, header, units, data and footer."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from qrbench.errors import InputError, counted
from qrbench.files.observations import limits
from qrbench.files.observations.cells import CLOCK, is_missing, is_number, is_value, is_words, tidy
from qrbench.files.observations.labels import SENSOR_NAME
from qrbench.files.observations.table import ReadOptions, Table, matching, name_key, shorten
from qrbench.files.observations.time_columns import has_time_name

Row = tuple[int, list[str]]  # the line's number and its cells; a blank line has none

SAMPLE_ROWS = 400
_FOOTER = re.compile(
    r"\W*(grand total|totals?|sum|summe|mean|average|gesamt|sources?|notes?|copyright|end)\b", re.IGNORECASE
)
_DECLARED_FILL = re.compile(
    r"(?:missing|fill|no[ _-]?data)[a-z _-]{0,24}?[\s:=,;\"']+([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)\W*$", re.I
)
_SPOILT_NUMBER = re.compile(r"\d[.,]\d|^(about|approx\.?|ca\.?|[<>~≈]) ?\d|^#.*[!?]$|^[-+]?\d+[*?]$", re.I)
_UNIT = re.compile(r"[\[(].*[\])]|.*[/°%^].*|.{0,2}")


def build_table(
    source: str,
    rows: Iterable[Row],
    options: ReadOptions,
    *,
    unit: str,
    separator: str | None = None,
    comments: Sequence[Row] = (),
) -> Table:
    rows = iter(rows)
    head = _sample(source, rows)
    first = _first_data_row(source, head)
    width = usual_width(head[first:])
    header, first = _header(head, first, width, options)
    table = Table(source, [], [], np.empty(0), unit, separator)

    above = [*(row for row in comments if row[0] < head[first][0]), *head[:first]]
    for _, cells in above:
        declared = _DECLARED_FILL.search(" ".join(cells)[:200])
        # "Missing values: 3" is a count; fill values are negative or large.
        if declared and (float(declared[1]) < 0 or re.match(r"99|.*e", declared[1], re.IGNORECASE)):
            table.fill_values.append(declared[1])
    skipped = [row for row in head[:first] if row is not header and any(row[1])]
    if skipped:
        quoted = ", ".join(f"{n} ({shorten(' '.join(cells).strip(), 24)})" for n, cells in skipped[:3])
        more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
        table.notes.append(f"Not data, above the table: {unit} {quoted}{more}.")

    names = header[1] if header else _names_in_comment(comments, head[first][0], width)
    if len(names) == width - 1 and names:
        names = _complete(names, head[first][1])
    width = max(width, _filled_width(names))
    table.names = [" ".join(tidy(name).split()) for name in [*names, *[""] * width][:width]]
    first_name = table.names[0] if table.names else ""
    labelled = matching(first_name, options.besides_sensors) or SENSOR_NAME.fullmatch(name_key(first_name))
    _fill(table, chain(head[first:], rows), width, bool(labelled))
    return table


def _sample(source: str, rows: Iterator[Row]) -> list[Row]:
    """Enough of the first rows to tell the layout, even if the series starts with a long gap."""
    head = list(islice(rows, SAMPLE_ROWS))
    latest = head
    while latest and not any(is_value(cell) for _, cells in latest for cell in cells):
        limits.check_shape(source, len(head), len(head[-1][1]))
        latest = list(islice(rows, SAMPLE_ROWS))
        head += latest
    return head


def usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows if any(map(is_value, cells[:50])))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _first_data_row(source: str, head: list[Row]) -> int:
    """The first row with values, and no words, in the columns where later rows have values."""
    with_values = [row for row in head if any(map(is_value, row[1][:50]))]
    if not with_values:
        cause = "there are no rows of numbers" if any(any(cells) for _, cells in head) else "it is empty"
        raise InputError(f"{source}: {cause}.", code="no-data")
    later = with_values[len(with_values) // 2 :][-40:]
    width = usual_width(later)
    limits.check_shape(source, 1, width)
    full = [cells for _, cells in later if len(cells) == width]
    numeric = [
        column
        for column in range(min(width, 50))
        if sum(is_value(cells[column]) for cells in full) > sum(is_words(cells[column]) for cells in full)
    ]
    for index, (_, cells) in enumerate(head):
        chosen = [cells[column] for column in numeric if column < len(cells)]
        if not any(map(is_value, chosen)) or any(map(is_words, chosen)):
            continue
        if _counts_columns(cells, [row for _, row in head[index + 1 : index + 20]]):
            return index + 1
        # A year or a date alone on a line is a title, if a header follows it.
        following = [row for _, row in head[index + 1 : index + 6] if _filled_width(row) > 1]
        if width > 1 and _filled_width(cells) == 1 and any(all(map(is_words, row)) for row in following):
            continue
        return index
    return head.index(with_values[0])


def _counts_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether this is the header 0,1,2,… that pandas writes for unnamed columns."""
    names = cells[1:] if cells[0] == "" else cells
    if not below or names != [str(i) for i in range(len(names))]:
        return False
    fractional = all(is_missing(row[-1]) or "." in row[-1] for row in below if row)
    return fractional or (cells[0] == "" and below[0][:1] == ["0"])


def _header(head: list[Row], first: int, width: int, options: ReadOptions) -> tuple[Row | None, int]:
    """The header among the rows above `first`, and where the data start once it is known."""
    wanted = {name_key(name) for name in (*(options.columns or ()), *options.besides_sensors)}

    def spoilt(cells: list[str]) -> bool:
        if is_value(cells[0]) and not _counts_columns(cells, [["0.0"]]):
            return _filled_width(cells) > 1 or width == 1
        if len(cells) > width or len(cells[0].split()) > 2 or not _SPOILT_NUMBER.search(tidy(cells[0])):
            return False
        return not any(map(is_words, cells[1:]))

    def merit(index: int) -> tuple[int, ...]:
        cells = [tidy(cell) for cell in head[index][1]]
        return (
            len(wanted & {name_key(cell) for cell in cells}),
            len(cells) >= width and any(map(has_time_name, cells)),
            -sum(bool(_SPOILT_NUMBER.search(cell)) for cell in cells),
            min(len({cell for cell in cells if cell}), width),
            not all(_UNIT.fullmatch(cell) for cell in cells),
            index,
        )

    def could_name(cells: list[str]) -> bool:
        if all(map(is_missing, cells)) or spoilt(cells) or _filled_width(cells) > width + 1:
            return False
        if width > 1 and _filled_width(cells) == 1:  # a title
            return len(cells) == width - 1 and len(_complete(cells, data)) == width
        return len(cells) >= width or (len(cells) == width - 1 and len(_complete(cells, data)) == width)

    data = head[first][1]
    filled = [index for index in range(first) if not all(map(is_missing, head[index][1]))]
    candidates = [index for index in filled[-4:] if could_name(head[index][1])]
    header = max(candidates, key=merit, default=None)
    # Rows of missing or spoilt values just above the first good row are time steps too.
    start = first
    for index in range(first - 1, -1 if header is None else header, -1):
        cells = head[index][1]
        if not cells:
            start = index if width == 1 and header is not None else start
        elif header is None and not _filled_width(cells) and filled:
            break  # the gap below a title
        elif index - 1 == header and _dashes_for_units(cells, head[first:]):
            break
        elif len(cells) >= width and (all(map(is_missing, cells)) or spoilt(cells) or _mixed(cells, header)):
            start = index
        else:
            break
    return (None if header is None else head[header]), start


def _dashes_for_units(cells: list[str], data: list[Row]) -> bool:
    dashes = {cell.strip() for cell in cells} - {""}
    return dashes in ({"-"}, {"--"}, {"---"}) and not any(dashes & set(row) for _, row in data)


def _mixed(cells: list[str], header: int | None) -> bool:
    return header is not None and any(_SPOILT_NUMBER.search(cell) or is_number(cell) for cell in cells[1:])


def _complete(names: list[str], data: list[str]) -> list[str]:
    """Names for a header one short of the data: a date and a clock time under one name, or R's row names."""
    if len(data) > 1 and CLOCK.fullmatch(data[1]):
        return [names[0], "", *names[1:]]
    return ["", *names] if data[0] == "1" else names


def _names_in_comment(comments: Sequence[Row], first_line: int, width: int) -> list[str]:
    """The header that numpy.savetxt writes, as a comment just above the data."""
    for line, cells in comments:
        if line == first_line - 1 and len(cells) == width and not re.search("[:=]", "".join(cells)):
            return cells
    return []


def _fill(table: Table, rows: Iterable[Row], width: int, labelled: bool) -> None:
    """If the rows are `labelled`, "mean" or "source" at the start of one is no footer."""
    flat: list[str] = []
    places = array("q")
    blank: list[int] = []
    footer: list[Row] = []
    for place, cells in rows:
        if not cells:
            blank.append(place)
            continue
        after_gap = bool(blank) and width > 1 and len(cells) < width and is_words(cells[0])
        closing = cells[0][:1] > "9" and _FOOTER.match(cells[0]) and not (labelled and len(cells) == width)
        if footer or after_gap or (closing and len(places)):
            if footer and is_value(cells[0]):
                raise _misfit(table, footer[0], "is not a row of data, yet data follow it")
            footer.append((place, cells))
            continue
        if blank:
            if width == 1:
                flat.extend([""] * len(blank))
                places.extend(blank)
            table.blank_lines += blank
            blank = []
        if len(cells) != width:
            # Only a stray separator at the end of the other rows may be absent from this one.
            short = len(cells) < (_filled_width(table.names) or width)
            if _filled_width(cells) > width or (short and _filled_width(cells)):
                raise _misfit(table, (place, cells), _count_fields(len(cells), width))
            cells = [*cells, *[""] * width][:width]
        flat.extend(cells)
        places.append(place)
        if len(flat) > limits.MAX_VALUES:
            limits.check_shape(table.source, len(places), width)
    if not places:
        raise InputError(f"{table.source}: there are no rows of numbers.", code="no-data")
    if footer:
        text = shorten(" ".join(footer[0][1]).strip())
        table.notes.append(f"Not data, below the table: from {table.unit} {footer[0][0]} ({text}).")
    grid = np.array(flat, dtype=object).reshape(-1, width)
    table.columns = [grid[:, column] for column in range(width)]
    table.places = np.array(places)


def _count_fields(found: int, width: int) -> str:
    advice = "Write NA for a missing value" if found < width else "Quote values that hold the separator"
    return f"has {counted(found, 'field')} where the table has {width}. {advice}"


def _misfit(table: Table, row: Row, cause: str) -> InputError:
    text = shorten((table.separator or " ").join(row[1]))
    return InputError(f"{table.source}, {table.unit} {row[0]}: {text} {cause}.", code="bad-shape")
