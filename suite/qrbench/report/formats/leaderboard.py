"""A leaderboard for other programs, or for a paper."""

import json

import pandas as pd

from qrbench.report.document import table
from qrbench.report.formats.tables import as_csv, as_latex
from qrbench.suite.ranking import wording
from qrbench.suite.ranking.boards import scope_board
from qrbench.suite.ranking.scope import Scope

_WHOLE = ["rank", "rank_low", "rank_high", "tier", "scenarios", "runs", "failures", "substituted"]
_COLUMNS = [
    *("method", "rank", "gap", "gap_low", "gap_high", *_WHOLE[1:]),
    *("mark", "unranked", "machine", "metric", "track", "partial", "edition", "trial"),
]


def written(scope: Scope, form: str) -> str:
    """As "json", "csv" or "latex": a row a method, best first."""
    board, rivals = scope_board(scope), scope.results.rivals
    board = board.assign(metric=scope.metric.name, trial=bool(rivals and rivals.trial))
    if form == "latex":
        return _latex(scope, board)
    numbers = board[_COLUMNS].astype(dict.fromkeys(_WHOLE, "Int64"))
    if form == "csv":
        return as_csv(table("leaderboard", "", [], data=numbers.astype(dict.fromkeys(_WHOLE, object))))
    return json.dumps(json.loads(numbers.to_json(orient="records")), indent=2) + "\n"


def _latex(scope: Scope, board: pd.DataFrame) -> str:
    lines = [wording.board_line(entry, scope.metric) for entry in board.itertuples()]
    trial = ", against a trial run" * bool(board["trial"].any())
    footer = f"{scope.metric.label}; {scope.title}; edition {scope.results.edition}{trial}"
    return as_latex(table("leaderboard", "", lines or [{"Method": "none"}]), footer)
