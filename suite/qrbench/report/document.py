"""A report before it has a format. Every string in it is plain text."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import matplotlib.figure
import pandas as pd

INDEX = "index"


@dataclass(frozen=True)
class Cell:
    text: str
    order: float | None = None  # what to sort by, where the text would mislead
    page: str | None = None  # link to this page of the report
    family: str | None = None  # mark with this family's colour


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    caveat: bool = False


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    headers: list[str]
    rows: list[list[Cell]]
    caption: str = ""
    data: pd.DataFrame | None = None  # for the CSV file, where the cells combine several numbers
    folded: bool = False

    def is_numeric(self, column: int) -> bool:
        cells = [row[column] for row in self.rows if row[column].text]
        return all(c.order is not None or re.fullmatch(r"[-+]?[\d.]+(e[-+]\d+)?%?", c.text) for c in cells)


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    caption: str
    # A picklable function that draws it, or finished files by their suffixes.
    source: Callable[[], matplotlib.figure.Figure] | dict[str, bytes]

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(self.source) if isinstance(self.source, dict) else ("png", "pdf")


@dataclass(frozen=True)
class SideBySide:
    blocks: list[Table | Figure]


Block = Heading | Paragraph | Code | Table | Figure | SideBySide


@dataclass(frozen=True)
class Page:
    name: str
    title: str
    blocks: list[Block] = field(default_factory=list)

    def flat(self) -> Iterator[Block]:
        for block in self.blocks:
            yield from block.blocks if isinstance(block, SideBySide) else [block]

    @property
    def root(self) -> str:
        """The way from this page to the report's folder."""
        return "" if self.name == INDEX else "../"


def page_path(name: str, suffix: str) -> str:
    if name == INDEX:
        return "README.md" if suffix == "md" else f"index.{suffix}"
    return f"pages/{name}.{suffix}"


def table(
    name: str,
    title: str,
    lines: Sequence[Mapping[str, Cell | str]],
    caption: str = "",
    data: pd.DataFrame | None = None,
    folded: bool = False,
) -> Table:
    """A table from one mapping of header to cell a row. Columns with nothing in them are left out."""
    cells = [{k: v if isinstance(v, Cell) else Cell(v) for k, v in line.items()} for line in lines]
    headers = list(dict.fromkeys(header for line in cells for header in line))
    headers = [header for header in headers if any(header in line and line[header].text for line in cells)]
    rows = [[line.get(header, Cell("")) for header in headers] for line in cells]
    return Table(name, title, headers, rows, caption, data, folded)


def slug(text: str) -> str:
    """A name that is safe in paths and links; a hash keeps apart texts that would otherwise share one."""
    safe = re.sub(r"[^a-z0-9]+", "-", text.lower())[:60].strip("-")
    return safe if safe == text else f"{safe or 'x'}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
