"""qrbench choose"""

import json
from typing import Annotated

from qrbench.cli import own_data
from qrbench.cli.terminal import say
from qrbench.text import printable


def command(
    observations: own_data.Observations,
    model: own_data.Model,
    method: Annotated[
        list[str] | None, own_data.option("NAME|GLOB|FILE.py:Class", "Try these.  [default: the core set]")
    ] = None,
    test_share: Annotated[
        float, own_data.option("SHARE", "The share of time steps that no method sees.")
    ] = 0.3,
    ahead: Annotated[
        int, own_data.option("STEPS", "Also score the forecasts this many time steps ahead.")
    ] = 5,
    max_seconds: Annotated[float, own_data.option("S", "The time for all methods together.")] = 120,
    option: own_data.Settings = None,
    as_json: own_data.AsJson = False,
    out: own_data.Out = None,
    seed: own_data.Seed = 0,
    column: own_data.Columns = None,
    time: own_data.Time = None,
) -> None:
    """Find the method that forecasts your own data best, and whether it beats your Q and R."""
    settings = own_data.settings(option)
    own_data.check_folder(out)

    from qrbench.api import choose

    result = choose(
        observations,
        model,
        method or None,
        test_share=test_share,
        ahead=ahead,
        max_seconds=max_seconds,
        options=settings,
        seed=seed,
        log=say,
        columns=column or None,
        time=time,
    )
    print(json.dumps(result.to_dict()) if as_json else printable(result, keep_lines=True), flush=True)
    if out is not None:
        say(f"The comparison: {result.save(out)}")
