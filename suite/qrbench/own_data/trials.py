"""Rank methods without a truth: fit each to the first rows, and see how well it forecasts the others."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.errors import InputError, NotApplicableError
from qrbench.estimation.forecasts import Lead, lead
from qrbench.estimation.held_out import Forecasts, Split
from qrbench.files.model_file.meeting import Meeting
from qrbench.files.observations import Observations
from qrbench.own_data.data_checks import check_data
from qrbench.toolkit.fit_method import fit
from qrbench.toolkit.method import Method

_FEWEST_HELD_OUT = 5


@dataclass(frozen=True)
class Trial:
    """A method that ran. A baseline without a model has an empty estimate."""

    method: str
    forecasts: Forecasts
    estimate: Estimate = field(default_factory=Estimate)

    def lead_over(self, other: "Trial") -> Lead:
        """In the log-likelihood of all test rows."""
        return lead(self.forecasts.log_densities, other.forecasts.log_densities)

    def behind(self, best: "Trial") -> dict[str, float | bool]:
        """In the log score, which is for each value."""
        gap, values = best.lead_over(self), self.forecasts.values
        return {"behind": gap.total / values, "behind_stderr": gap.stderr / values, "tied": not gap.beyond()}


@dataclass(frozen=True)
class Failure:
    method: str
    status: str  # "skipped", "diverged", "failed" or "not run"
    reason: str


def hold_out(meeting: Meeting, share: float, log: Callable[[str], None], ahead: int | None = None) -> Split:
    """The last `share` of the rows that have values. The first guesses are scaled from the others."""
    data, spec = meeting.data, meeting.spec
    start = _first_held_out(data, share)
    early = dataclasses.replace(data.head(start), source=f"{data.source} without its held-out time steps")
    check_data(early, spec)
    training = spec.problem(early.values)
    log(f"Comparing on time steps {start + 1:,} to {len(data.values):,}, held out from the fits.")
    whole, classes = training.replace(observations=data.values), max(len(data.class_labels), 1)
    return Split(training, whole, ahead, meeting.reference, classes=classes)


def attempt(method: Method, split: Split, seed: int, max_seconds: float | None = None) -> Trial | Failure:
    """Every method is scored by one filter with one random stream."""
    try:
        with np.errstate(all="ignore"):
            estimate = fit(method, split.training, seed, max_seconds=max_seconds)
            return Trial(method.name, split.forecasts(estimate, estimate.needed, seed), estimate)
    except NotApplicableError as reason:
        return Failure(method.name, "skipped", str(reason))
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        return Failure(method.name, "diverged", str(error))
    except Exception as error:  # one method's fault must not cost the others' results
        return Failure(method.name, "failed", f"{type(error).__name__}: {error}")


def ranked(attempts: Iterable[Trial | Failure], origin: str) -> tuple[list[Trial], list[Failure]]:
    """Those that ran, best first, and the others."""
    attempts = list(attempts)
    trials = [each for each in attempts if isinstance(each, Trial)]
    failures = [each for each in attempts if isinstance(each, Failure)]
    if not trials:
        reasons = "; ".join(f"{each.method} {each.status}: {each.reason}" for each in failures)
        raise InputError(f"No method gave an estimate for {origin}. {reasons}.", code="no-estimate")
    return sorted(trials, key=lambda trial: -trial.forecasts.log_score), failures


def _first_held_out(data: Observations, share: float) -> int:
    if not 0 < share < 1:
        raise InputError(f"The held-out share must lie between 0 and 1, not {share}.", code="bad-value")
    observed = np.flatnonzero((~np.isnan(data.values)).any(axis=1))
    held = min(round(share * len(observed)), len(observed) - 1)
    if held < _FEWEST_HELD_OUT:
        raise InputError(
            f"{data.source}: too few data to compare methods: {held} time steps would be held out, and "
            f"{_FEWEST_HELD_OUT} are needed. Raise --holdout, or for choose --test-share.",
            code="too-few-data",
        )
    return int(observed[-held])
