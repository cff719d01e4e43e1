"""The options that estimate, choose and assess share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from qrbench.errors import InputError


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


Observations = Annotated[
    Path,
    typer.Argument(
        metavar="OBSERVATIONS", help="A table (text, xlsx, .npy or NetCDF) with one row for each time step."
    ),
]
Model = Annotated[Path, option("MODEL.toml", "The model. Python files that it names are run.", "--model")]
Settings = Annotated[
    list[str] | None, option("KEY=VALUE", "A setting such as iterations=50, or METHOD.KEY=VALUE.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Out = Annotated[Path | None, option("DIR", "Write a page, with its tables and figures, here.")]
Seed = Annotated[int, option("S", "The seed of all random numbers.")]
Columns = Annotated[list[str] | None, option("NAME|N", "A sensor's column, in the order of H.")]
Time = Annotated[str | None, option("NAME|N|none", "The time column.  [default: detected]")]


def check_folder(out: Path | None) -> None:
    if out is not None and out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: this is a file, not a folder.")


def settings(options: list[str] | None) -> dict[str, str]:
    found = {}
    for text in options or ():
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value:
            raise InputError(f"--option {text}: expected KEY=VALUE, such as iterations=50.")
        found[key] = value
    return found
