"""Rank methods without a truth: fit each to the first rows, and see how well it predicts the others."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import InputError, NotApplicableError
from qrbench.estimation.forecasts import lead
from qrbench.estimation.misfit import smooth_with
from qrbench.files.model_file import ModelSpec
from qrbench.files.observations import Observations
from qrbench.own_data.data_checks import check_data
from qrbench.toolkit.fit_method import fit
from qrbench.toolkit.method import Method

COLUMNS = ("method", "status", "reason", "loglik", "behind", "behind_stderr", "tied", "converged", "seconds")
_FEWEST_HELD_OUT = 5


def compare(
    methods: Sequence[Method],
    spec: ModelSpec,
    data: Observations,
    holdout: float,
    seed: int,
    log: Callable[[str], None],
    max_seconds: float | None = None,
) -> pd.DataFrame:
    """A row a method, best first. `loglik` is per held-out value, by one filter with one random stream."""
    split = _split(data, holdout)
    early = dataclasses.replace(data.head(split), source=f"{data.source} without its held-out rows")
    check_data(early, spec)
    training = spec.problem(early.values)
    whole = training.replace(observations=data.values)
    counts = (~np.isnan(data.values[split:])).sum(axis=1)
    log(f"Comparing on rows {split + 1:,} to {len(data.values):,}, held out from the fits.")

    rows: list[dict[str, Any]] = []
    scores: dict[str, np.ndarray] = {}
    for method in methods:
        log(f"Fitting {method.name}")
        row: dict[str, Any] = {"method": method.name, "status": "ok", "reason": ""}
        try:
            with np.errstate(all="ignore"):
                result = fit(method, training, seed, max_seconds=max_seconds)
                steps = smooth_with(result, whole.at(result.parameters), seed, start=split).step_loglik
            if not np.isfinite(steps).all():
                raise ArithmeticError("the held-out likelihood is not finite")
            scores[method.name] = steps[counts > 0]
            row |= {"loglik": steps.sum() / counts.sum(), "converged": result.converged}
            row["seconds"] = result.seconds
        except NotApplicableError as reason:
            row |= {"status": "skipped", "reason": str(reason)}
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            row |= {"status": "diverged", "reason": str(error)}
        except Exception as error:  # one method's fault must not cost the others' results
            row |= {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
        rows.append(row)
    if not scores:
        reasons = "; ".join(f"{row['method']} {row['status']}: {row['reason']}" for row in rows)
        raise InputError(f"No method gave an estimate for {spec.origin}. {reasons}.")

    rows.sort(key=lambda row: -row.get("loglik", -np.inf))
    for row in rows[: len(scores)]:
        gap, values = lead(scores[rows[0]["method"]], scores[row["method"]]), counts.sum()
        row |= {"behind": gap.total / values, "behind_stderr": gap.stderr / values, "tied": not gap.beyond()}
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _split(data: Observations, holdout: float) -> int:
    if not 0 < holdout < 1:
        raise InputError(f"The held-out share must lie between 0 and 1, not {holdout}.")
    observed = np.flatnonzero((~np.isnan(data.values)).any(axis=1))
    held = min(round(holdout * len(observed)), len(observed) - 1)
    if held < _FEWEST_HELD_OUT:
        raise InputError(
            f"{data.source}: too few data to compare methods: {held} rows would be held out, and "
            f"{_FEWEST_HELD_OUT} are needed. Choose one method, or a larger --holdout."
        )
    return int(observed[-held])
