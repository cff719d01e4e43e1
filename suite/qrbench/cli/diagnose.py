"""qrbench diagnose"""

import json
from pathlib import Path
from typing import Annotated

import typer

from qrbench.cli.estimate import _option
from qrbench.cli.terminal import say
from qrbench.errors import InputError
from qrbench.text import printable


def command(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="DART, ODB-2, IODA, GSI, or tables with a column omb. Globs work."
        ),
    ],
    by: Annotated[
        list[str] | None,
        _option("COLUMN|none", "Group the observations by this.  [default: type and channel]"),
    ] = None,
    start: Annotated[str | None, _option("TIME", "Leave out earlier observations.", "--from")] = None,
    end: Annotated[str | None, _option("TIME", "Leave out later observations.", "--to")] = None,
    method: Annotated[
        list[str] | None,
        _option(
            "NAME",
            "desroziers, hollingsworth-lonnberg, dee-da-silva or triple-collocation.  "
            "[default: all that apply]",
        ),
    ] = None,
    condition: Annotated[
        float | None, _option("K", "Recondition the matrices to this condition number.")
    ] = None,
    recondition: Annotated[str, _option("ridge|minimum-eigenvalue", "How to recondition.")] = "ridge",
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = False,
    out: Annotated[Path | None, _option("DIR", "Write a page, the tables and JEDI's files here.")] = None,
    remove_means: Annotated[bool, typer.Option("--remove-means", help="Take each group's bias out.")] = False,
    keep: Annotated[
        list[str] | None, _option("FLAG|all", "Also count observations with this quality flag.")
    ] = None,
    cycle: Annotated[str | None, _option("STEP", "The time between analyses, such as 6h.")] = None,
    series: Annotated[
        list[str] | None, _option("COLUMN", "One of three series for triple collocation.")
    ] = None,
    time_format: Annotated[str | None, _option("FORMAT", "A table's dates, such as %d/%m/%Y.")] = None,
    missing: Annotated[
        list[str] | None, _option("VALUE", "A table's fill value or word for missing.")
    ] = None,
    decimal: Annotated[str | None, _option("point|comma", "A table's decimal mark.")] = None,
    delimiter: Annotated[str | None, _option("CHAR|tab|space", "A table's separator of columns.")] = None,
    encoding: Annotated[str | None, _option("NAME", "A table's text encoding, such as cp1250.")] = None,
    sheet: Annotated[str | None, _option("NAME|N", "The sheet of a workbook.")] = None,
) -> None:
    """Estimate R from an assimilation system's departures, without its model."""
    if out is not None and out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: this is a file, not a folder.", code="not-a-folder")

    from qrbench.api import diagnose

    result = diagnose(
        files,
        by,
        start=start,
        end=end,
        method=method,
        condition=condition,
        recondition=recondition,
        remove_means=remove_means,
        keep=keep,
        cycle=cycle,
        series=series,
        log=say,
        time_format=time_format,
        missing=missing or None,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
    )
    # Printed first, so that trouble with the folder does not lose the estimates.
    print(json.dumps(result.to_dict()) if as_json else printable(result, keep_lines=True), flush=True)
    if as_json:
        from qrbench.own_data.departures.summary import headline, opening
        from qrbench.own_data.wording import remarks

        for remark in (*opening(result), headline(result), *remarks(result.notes, result.warnings)):
            say(remark)
    if out is not None:
        say(f"Diagnostics: {result.save(out)}")
