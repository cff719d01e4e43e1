"""qrbench estimate"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from qrbench.cli.terminal import say
from qrbench.errors import InputError
from qrbench.text import printable


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def command(
    observations: Annotated[
        Path, typer.Argument(metavar="OBSERVATIONS", help="Text, xlsx, .npy or NetCDF; a row a model step.")
    ],
    model: Annotated[
        Path, _option("MODEL.toml", "The model. Python files that it names are run.", "--model")
    ],
    method: Annotated[
        list[str] | None,
        _option("NAME|GLOB|FILE.py:Class", "Several are compared by held-out likelihood.  [default: auto]"),
    ] = None,
    option: Annotated[
        list[str] | None, _option("KEY=VALUE", "A setting such as iterations=50, or METHOD.KEY=VALUE.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = False,
    out: Annotated[Path | None, _option("DIR", "Write smoothed states and a diagnostic page here.")] = None,
    seed: Annotated[int, _option("S", "The seed of all random numbers.")] = 0,
    holdout: Annotated[float, _option("SHARE", "The share of rows held out to compare methods.")] = 0.25,
    max_seconds: Annotated[
        float | None,
        _option("S", "Stop fitting after this long, as Ctrl-C does, with the best estimate so far."),
    ] = None,
    column: Annotated[list[str] | None, _option("NAME|N", "A sensor's column, in the order of H.")] = None,
    time: Annotated[str | None, _option("NAME|N|none", "The time column.  [default: detected]")] = None,
    time_step: Annotated[str | None, _option("STEP", "One model step, such as 0.5 or 6h.")] = None,
    time_format: Annotated[str | None, _option("FORMAT", "The dates' form, such as %d/%m/%Y.")] = None,
    missing: Annotated[list[str] | None, _option("VALUE", "A fill value or word for missing.")] = None,
    decimal: Annotated[str | None, _option("point|comma", "The decimal mark.")] = None,
    delimiter: Annotated[str | None, _option("CHAR|tab|space", "The separator of columns.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The text encoding, such as cp1250.")] = None,
    sheet: Annotated[str | None, _option("NAME|N", "The sheet of a workbook.")] = None,
    run: Annotated[str | None, _option("NAME|N", "The column that labels independent runs.")] = None,
    time_unit: Annotated[str | None, _option("UNIT", "For dates, such as min or day.  [default: s]")] = None,
    sensor: Annotated[str | None, _option("NAME|N", "In a long table, the column of sensors' names.")] = None,
    value: Annotated[str | None, _option("NAME|N", "In a long table, the column of their readings.")] = None,
) -> None:
    """Estimate Q and R from your own observations and model."""
    settings = _parse_options(option or [])
    if out is not None and out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: this is a file, not a folder.")

    from qrbench.api import estimate

    layout: dict[str, Any] = {"run": run, "time_unit": time_unit, "sensor": sensor, "value": value}
    result = estimate(
        observations,
        model,
        method or "auto",
        options=settings,
        seed=seed,
        holdout=holdout,
        log=say,
        max_seconds=max_seconds,
        interruptible=True,
        columns=column or None,
        time=time,
        time_step=time_step,
        time_format=time_format,
        missing=missing or None,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
        **{key: given for key, given in layout.items() if given is not None},
    )
    # Printed first, so that trouble with the folder does not lose the estimate.
    print(json.dumps(result.to_dict()) if as_json else printable(result, keep_lines=True), flush=True)
    if as_json:
        for remark in (*result.notes, *(f"Warning: {warning}" for warning in result.warnings)):
            say(remark)
    if out is not None:
        say(f"Diagnostics: {result.save(out)}")


def _parse_options(options: list[str]) -> dict[str, str]:
    settings = {}
    for option in options:
        key, _, value = (part.strip() for part in option.partition("="))
        if not key or not value:
            raise InputError(f"--option {option}: expected KEY=VALUE, such as iterations=50.")
        settings[key] = value
    return settings
