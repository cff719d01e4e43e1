"""A folder with one page, its tables and figures, and the files that go with it."""

from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from qrbench.errors import InputError
from qrbench.report.document import Page, Table
from qrbench.report.figures.canvas import save
from qrbench.report.folder import prepare
from qrbench.report.formats import html, tables
from qrbench.text import inert


def write_page(page: Page, folder: Path, files: Mapping[str, str | Callable[[Path], None]]) -> Path:
    """`files` gives, by name, a text or a function that writes to a path. Returns the page's path."""
    files = {**html.assets(), "index.html": html.render(page), **files}
    for block in page.flat():
        if isinstance(block, Table):
            files[f"tables/{block.name}.csv"] = tables.as_csv(block)
            files[f"tables/{block.name}.tex"] = tables.as_latex(block)
    images = [f"figures/{figure.name}.{suffix}" for figure in page.figures() for suffix in figure.suffixes]
    try:
        prepare(folder, [*files, *images])
        for name, content in files.items():
            if isinstance(content, str):
                (folder / name).write_text(content, "utf-8", newline="\n")
            else:
                content(folder / name)
        for figure in page.figures():
            save(figure, folder / "figures")
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}.", code="cannot-write"
        ) from error
    return folder / "index.html"


def as_csv(frame: pd.DataFrame) -> str:
    return frame.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")
