"""Several methods given to `estimate`: the best forecaster of the last rows is fitted to all of them."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from qrbench.files.model_file.meeting import Meeting
from qrbench.own_data.trials import attempt, hold_out, ranked
from qrbench.toolkit.method import Method

COLUMNS = ("method", "status", "reason", "loglik", "behind", "behind_stderr", "tied", "converged", "seconds")


def compare(
    methods: Sequence[Method],
    meeting: Meeting,
    holdout: float,
    seed: int,
    log: Callable[[str], None],
    max_seconds: float | None = None,
) -> pd.DataFrame:
    """A row a method, best first. `loglik` is per held-out value."""
    split, attempts = hold_out(meeting, holdout, log), []
    for method in methods:
        log(f"Fitting {method.name}")
        attempts.append(attempt(method, split, seed, max_seconds))
    trials, failures = ranked(attempts, meeting.spec.origin)
    rows: list[dict[str, Any]] = [
        {"method": trial.method, "status": "ok", "reason": "", "loglik": trial.forecasts.log_score}
        | {"converged": trial.estimate.converged, "seconds": trial.estimate.seconds}
        | trial.behind(trials[0])
        for trial in trials
    ]
    return pd.DataFrame([*rows, *map(vars, failures)], columns=list(COLUMNS))
