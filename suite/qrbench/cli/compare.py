"""qrbench compare"""

from pathlib import Path
from typing import Annotated

import typer


def command(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="The earlier result folder.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The later result folder.")],
    metric: Annotated[
        list[str] | None,
        typer.Option(
            metavar="M",
            help="A score to compare. May be repeated; ranks are by the first.  "
            "[default: the headline, rmse_headline, q_error, r_error, coverage, crps, loglik]",
        ),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Also list the scores that moved within their noise.")
    ] = False,
) -> None:
    """Show which scores and ranks changed beyond their noise."""
    from qrbench.suite.ranking import compare, print_comparison

    print_comparison(compare(old, new, metric or ()), everything)
