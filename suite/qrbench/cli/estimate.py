"""qrbench estimate"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from qrbench.cli import own_data
from qrbench.cli.own_data import option as _option
from qrbench.cli.terminal import say
from qrbench.text import printable


def command(
    observations: own_data.Observations,
    model: own_data.Model,
    method: Annotated[
        list[str] | None,
        _option("NAME|GLOB|FILE.py:Class", "Several are compared by held-out likelihood.  [default: auto]"),
    ] = None,
    option: own_data.Settings = None,
    as_json: own_data.AsJson = False,
    out: Annotated[Path | None, _option("DIR", "Write smoothed states and a diagnostic page here.")] = None,
    seed: own_data.Seed = 0,
    holdout: Annotated[
        float, _option("SHARE", "The share of time steps held out to compare methods.")
    ] = 0.25,
    max_seconds: Annotated[
        float | None,
        _option("S", "Stop fitting after this long, as Ctrl-C does, with the best estimate so far."),
    ] = None,
    fit_prior: Annotated[
        bool, typer.Option("--fit-prior", help="Also estimate the first state's mean and covariance.")
    ] = False,
    column: own_data.Columns = None,
    time: own_data.Time = None,
    time_step: Annotated[str | None, _option("STEP", "The time step, such as 0.5 or 6h.")] = None,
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
    """Estimate the process noise Q and measurement noise R from your own observations and model."""
    settings = own_data.settings(option)
    own_data.check_folder(out)

    from qrbench.api import estimate
    from qrbench.numerics.compiled.interpreter import sparing_numba

    layout: dict[str, Any] = {"run": run, "time_unit": time_unit, "sensor": sensor, "value": value}
    result = sparing_numba(
        estimate,
        observations,
        model,
        method or "auto",
        options=settings,
        seed=seed,
        holdout=holdout,
        log=say,
        max_seconds=max_seconds,
        interruptible=True,
        fit_prior=fit_prior,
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
        say(f"Diagnostics: {sparing_numba(result.save, out)}")
