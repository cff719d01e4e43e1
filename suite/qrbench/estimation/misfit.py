"""The checks of fit: whether a model with a given Q and R describes the observations, and if not, why."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.smoothers import KalmanSmoother, Smoothed, is_tuned, smooth, with_proper_prior
from qrbench.errors import Coded, DivergedError, NotApplicableError
from qrbench.estimation.innovations import (
    CLIP,
    InnovationCheck,
    check_pooled,
    check_sensors,
    rounding_step,
    standardise,
)
from qrbench.estimation.spatial.evidence import Evidence
from qrbench.estimation.spatial.places import places_of
from qrbench.estimation.spatial.responses import respond
from qrbench.estimation.spatial.sources import MEMORIES, SHAPES
from qrbench.estimation.spatial.table import ByDistance
from qrbench.estimation.spatial.verdict import SPATIAL_CODES, judge_structures
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.systems.problem import Problem

CHECKS = ("bias", "whiteness", "tails", "size", "readings")
# Of each of seven tests, shared among the sensors. Only the Kalman filter's innovations are truly Gaussian.
_LEVEL, _APPROXIMATE_LEVEL = 0.004, 0.001
_SHARE = 0.02  # of the sum of squares: the least that an outlier, or jitter, has to account for
# A nonlinear filter is erratic if its predicted variance moves by this factor between the outer deciles.
_ERRATIC = 2.5
# No choice of units takes the log-likelihood of a value below the first. The second is a mean square.
_ABSURD_LOGLIK, _ABSURD_SIZE = -1e3, 1e3
_LONGEST_SMOOTHED = 5000
_FEWEST_PLACES = 3
_PERIODS = {"360": 360.0, "6.283185307": 2 * np.pi}

# By code: the check that fails, and what is wrong and why. {} takes the evidence of the first sensor.
_FAULTS = {
    "angle-wraps": (
        "readings",
        "jump by a full turn ({}): this looks like an angle that wraps, and Q and R are then far off. "
        "Give its period in observations.periods",
    ),
    "follows-jitter": (
        "readings",
        "follow the jitter of the times ({}), which is taken for error. Use continuous time (A in place of "
        "F), or a Python step that takes dt",
    ),
    "rounded": (
        "readings",
        "are dominated by rounding ({}), which is not Gaussian, so Q, R and their errors are rough. Use "
        "readings with more digits if you can",
    ),
    "first-outlier": (
        "tails",
        "start with an outlier ({}): the prior (in filterpy, x and P) is far from the data, or the first "
        "value is faulty",
    ),
    "biased": ("bias", "are biased ({}): the model may lack an offset, a drift or an input"),
    "not-white": (
        "whiteness",
        "are not white ({}): the model misses some dynamics or an input, the errors are correlated in time, "
        "or the ratio of Q to R is wrong",
    ),
    "outlier": (
        "tails",
        "have an outlier ({}), which inflates Q or R. Mark it missing if it is a fault; if it is a real "
        "jump, the model lacks an input",
    ),
    "heavy-tails": (
        "tails",
        "are heavy-tailed ({}): there are outliers, jumps from an input that the model lacks, or errors "
        "whose size varies (observations.errors takes reported ones)",
    ),
    "wrong-size": (
        "size",
        "do not have the predicted size ({}): Q or R is wrong, or its structure is too tight",
    ),
}
MISFIT_CODES = (*_FAULTS, *SPATIAL_CODES, "absurd-fit")


class _Least(NamedTuple):
    """The smallest departures that count. `extreme` is in standard deviations, and `size` is a factor."""

    bias: float
    correlation: float
    kurtosis: float
    extreme: float
    size: float


# A long series shows up any model, and less than the first hardly moves Q and R. An erratic filter comes
# near the second with the true Q and R, as its forecasts are far from Gaussian.
_MATTERS, _BEYOND_NONLINEARITY = _Least(0.05, 0.05, 4.0, 0.0, 1.25), _Least(0.25, 0.3, 10.0, 8.0, 2.0)


def _numbered(sensors: list[int]) -> str:
    return f"sensor {', '.join(str(i + 1) for i in sensors)}"


class Labels(NamedTuple):
    """How a warning names some sensors and a row. `clock` has the rows' own times, if those were rounded.

    With point observations a column is no sensor, and `types` has each one's type, by which they are pooled.
    """

    sensors: Callable[[list[int]], str] = _numbered
    row: Callable[[int], str] = lambda row: f"at step {row + 1:,}"
    clock: Vector | None = None
    types: tuple[str, ...] | None = None


@dataclass
class Verdict:
    """`checks` has "passed", "failed" or "not run" for each of `CHECKS`; `notes` say what was left out.

    Where the sensors have positions there is also the check "spatial", with its table `by_distance`.
    """

    loglik: float | None = None
    checks: dict[str, str] = field(default_factory=lambda: dict.fromkeys(CHECKS, "not run"))
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    by_distance: ByDistance | None = None


def smooth_with(estimate: Estimate, problem: Problem, seed: int, start: int = 0) -> Smoothed:
    tuning: dict[str, Any] = {"inflation": estimate.inflation, "relaxation": estimate.relaxation}
    return smooth(problem, *pair(estimate, problem), seed, start=start, extension=estimate.needed, **tuning)


def check_fit(problem: Problem, estimate: Estimate, seed: int = 0, labels: Labels | None = None) -> Verdict:
    """Filter with the estimate, and test the innovations. `Estimate()` stands for the problem's Q0 and R0."""
    verdict, absurd, labels = Verdict(), False, labels or Labels()
    smoothed = cache(lambda: smooth_with(estimate, problem, seed))
    tuned = is_tuned(problem, estimate.inflation, estimate.relaxation)
    plain, heavy = not (tuned or estimate.needed), bool(estimate.needed and estimate.needed.heavy)
    try:
        with np.errstate(all="ignore"):
            loglik = float(_loglik(estimate, problem, smoothed, plain))
        absurd = not loglik > _ABSURD_LOGLIK * np.isfinite(problem.observations).sum()
        if not np.isfinite(loglik):
            raise ArithmeticError("under this estimate the observations are impossible")
        verdict.loglik = loglik
    except (ArithmeticError, NotApplicableError) as error:
        verdict.warnings.append(Coded("no-loglik", f"There is no log-likelihood: {error}."))
    try:
        with np.errstate(all="ignore"):
            if plain and problem.filter == "ekf" and problem.steps > _LONGEST_SMOOTHED:
                # The forward pass alone is far quicker. It predicts a value from those before it in its row.
                predictions = KalmanSmoother(problem).predict(*pair(estimate, problem))
                innovations, variances = predictions.errors, predictions.spreads**2
            else:
                innovations, variances = smoothed().innovations, smoothed().innovation_variance
            standardised, erratic = standardise(innovations, variances), _is_erratic(problem, variances)
            judge(verdict, standardised, problem, labels, heavy, erratic)
            squares = np.ma.median(np.ma.masked_invalid(standardised**2), axis=0)
            absurd |= bool((squares > _ABSURD_SIZE).any())
    except Exception as error:  # a check of the estimate must not cost the estimate
        reason = str(error).rstrip(".") or repr(error)
        verdict.warnings.append(Coded("not-checked", f"The innovations could not be checked: {reason}."))
    if absurd:
        verdict.checks["size"] = "failed"
        text = (
            "The innovations are absurdly large for this Q and R, so nothing here can be trusted. Check the "
            "order and the units of the sensors, the prior, and whatever the model holds fixed."
        )
        verdict.warnings.insert(0, Coded("absurd-fit", text))
    _check_in_space(verdict, problem, None if absurd else estimate, seed, points=labels.types is not None)
    return verdict


def _check_in_space(
    verdict: Verdict, problem: Problem, estimate: Estimate | None, seed: int, points: bool
) -> None:
    """Of `points`, which have no series of their own, the whiteness too. An absurd estimate is None."""
    try:
        if problem.p < _FEWEST_PLACES or (places := places_of(problem)) is None:
            return
        verdict.checks["spatial"] = "not run"
        if estimate is None:
            return
        evidence = Evidence(respond(problem, estimate, places, seed))
        verdict.by_distance, warnings = evidence.table(), judge_structures(evidence, problem)
    except Exception as error:  # as above
        expected = isinstance(error, NotApplicableError | DivergedError)
        text = f"The innovations could not be checked by distance: {str(error).rstrip('.') or repr(error)}."
        (verdict.notes if expected else verdict.warnings).append(Coded("not-checked", text))
    else:
        verdict.checks["spatial"] = "failed" if warnings else "passed"
        verdict.warnings[:0] = warnings  # they may be the cause of the others
        if points:
            persist = evidence.gain(MEMORIES, SHAPES).counts()
            verdict.checks["whiteness"] = "failed" if persist else "passed"
            text = _FAULTS["not-white"][1].format("near places share them from one time to the next")
            verdict.warnings += [Coded("not-white", f"The innovations {text}.")] * persist


def _loglik(estimate: Estimate, problem: Problem, smoothed: Callable[[], Smoothed], plain: bool) -> float:
    """Exact on a linear problem, whichever filter and prior the method used; else the method's own first."""
    Q, R = pair(estimate, problem)
    if estimate.needed and problem.diffuse and problem.filter == "ekf":
        # An extension takes a proper prior, whose share is taken out so that the white fit's compares.
        flat, proper = (KalmanSmoother(each) for each in (problem, with_proper_prior(problem, Q, R)))
        return smoothed().loglik + flat.loglik(Q, R) - proper.loglik(Q, R)
    # With a variational scheme, the question is how that fares.
    if problem.sequential is not problem or estimate.needed:
        return smoothed().loglik
    if problem.linear and plain and not KalmanSmoother.refusal(problem):
        return KalmanSmoother(problem).loglik(Q, R)
    return smoothed().loglik if estimate.loglik is None else estimate.loglik


def _is_erratic(problem: Problem, variances: Matrix) -> bool:
    if problem.linear:
        return False
    variances = variances if problem.errors is None else variances / problem.errors[: problem.steps] ** 2
    kept = (each[np.isfinite(each + values)] for each, values in zip(variances.T, problem.observations.T))
    return any(np.quantile(each, 0.9) > _ERRATIC * np.quantile(each, 0.1) for each in kept if len(each))


def judge(
    verdict: Verdict, standardised: Matrix, problem: Problem, labels: Labels, heavy: bool, erratic: bool
) -> None:
    """Write the checks, and a warning for each fault. With `heavy` tails no outlier counts for much."""
    level, open_checks = _LEVEL if problem.linear and problem.filter == "ekf" else _APPROXIMATE_LEVEL, set()
    tamed = standardised.clip(-CLIP, CLIP) if heavy else standardised
    if not (points := labels.types is not None):
        runs, count = None if problem.runs is None else problem.fresh.cumsum(), problem.p
        tested = check_sensors(tamed, runs)
        series = {i: (problem.observations[:, i], standardised[:, i], runs, labels) for i in tested}
    else:
        names, types = np.unique(np.array(labels.types), return_inverse=True)
        tested = {i: check for i in range(len(names)) if (check := check_pooled(tamed[:, types == i]))}
        series = {i: _pooled(problem, standardised, types == i, labels) for i in tested}
        labels, count = Labels(lambda some: _typed(names[some].tolist())), len(names)
    found: dict[str, dict[int, str]] = {code: {} for code in _FAULTS}
    skipped = {i: dict.fromkeys(CHECKS, "there are too few values") for i in range(count)}
    for i, check in tested.items():
        sensor = _Sensor(*series[i], level / len(tested))
        misread = sensor.misread(
            may_wrap=not (points or (problem.periods is not None and problem.periods[i]))
        )
        skipped[i] = {"whiteness": "there are too few values"} if np.isnan(check.near_p) else {}
        if heavy:
            skipped[i] |= dict.fromkeys(("tails", "size"), "the errors are taken to be heavy-tailed")
        if "rounded" in misread:
            skipped[i]["tails"] = "the readings are rounded"
        elif misread:
            skipped[i] = dict.fromkeys(CHECKS[:-1], "a fault in the readings would account for them")
        faults = dict(sensor.faults(check, _BEYOND_NONLINEARITY if erratic else _MATTERS))
        settled = {*skipped[i], *(_FAULTS[code][0] for code in faults)}
        for name in (_FAULTS[code][0] for code, _ in sensor.faults(check, _MATTERS)):
            if name not in settled:
                skipped[i][name] = "so nonlinear a system can by itself cause the departure that was seen"
                open_checks.add(name)
        for code, evidence in (misread | faults).items():
            if _FAULTS[code][0] not in skipped[i]:
                found[code][i] = evidence
    for name in set(CHECKS) - open_checks - ({"whiteness"} if points else set()):
        if any(name not in reasons for reasons in skipped.values()):
            verdict.checks[name] = "passed"
    for code, (name, text) in _FAULTS.items():
        if sensors := found[code]:
            verdict.checks[name] = "failed"
            evidence = "for the first, " * (len(sensors) > 1) + next(iter(sensors.values()))
            subject = f"The innovations of {labels.sensors(list(sensors))}"
            verdict.warnings.append(Coded(code, f"{subject} {text.format(evidence)}."))
    verdict.notes += _left_out(skipped, labels)


def _pooled(
    problem: Problem, standardised: Matrix, columns: np.ndarray, labels: Labels
) -> tuple[Vector, Vector, None, Labels]:
    """These columns as one sensor, row after row."""
    by_value = Labels(row=lambda index: labels.row(index // int(columns.sum())))
    return problem.observations[:, columns].ravel(), standardised[:, columns].ravel(), None, by_value


def _typed(names: list[str]) -> str:
    return f"type {', '.join(map(repr, names))}" if any(names) else "the points"


def _left_out(skipped: dict[int, dict[str, str]], labels: Labels) -> Iterator[Coded]:
    """From each sensor's reason for each check that it did not get."""
    sensors: dict[tuple[str, str], list[int]] = {}
    for i, reasons in skipped.items():
        for reason in dict.fromkeys(reasons.values()):
            names = " or ".join(name for name in reasons if reasons[name] == reason)
            sensors.setdefault((names, reason), []).append(i)
    for (names, reason), some in sensors.items():
        whose = f" of {labels.sensors(some)}" * (len(some) < len(skipped))
        yield Coded("not-checked", f"There is no verdict on the {names}{whose}, as {reason}.")


@dataclass(frozen=True)
class _Sensor:
    """Its readings, its standardised innovations, and the level at which it is tested."""

    values: Vector
    standardised: Vector
    runs: np.ndarray | None
    labels: Labels
    level: float

    def faults(self, check: InnovationCheck, least: _Least) -> Iterator[tuple[str, str]]:
        """The code of each, and its evidence."""
        if check.bias_p < self.level and abs(check.mean) > least.bias * np.sqrt(check.mean_square):
            yield "biased", f"mean {check.mean:+.2f} standard deviations"
        for p, correlations in ((check.near_p, check.near), (check.whiteness_p, check.autocorrelation)):
            if p < self.level and np.nanmax(np.abs(correlations)) > least.correlation:
                lag = int(np.nanargmax(np.abs(correlations)))
                yield "not-white", f"autocorrelation {correlations[lag]:+.2f} at lag {lag + 1}"
                break
        heavy = check.kurtosis_p < self.level and check.kurtosis > least.kurtosis
        extreme = check.extreme_p < self.level and check.extreme**2 > max(
            _SHARE * check.count, least.extreme**2
        )
        if heavy or extreme:
            row = check.extreme_row
            largest = f"{abs(check.extreme):.3g} standard deviations {self.labels.row(row)}"
            rest = np.delete(self.standardised, row)
            rest = rest[np.isfinite(rest)]
            # A wrong prior takes some steps to fade, and those would pass for heavy tails.
            if extreme and not np.isfinite(self.values[:row]).any():
                yield "first-outlier", largest
            elif not extreme or np.mean((rest - rest.mean()) ** 4) > _MATTERS.kurtosis * rest.var() ** 2:
                yield "heavy-tails", f"kurtosis {check.kurtosis:.3g}, not 3; the largest is {largest}"
            else:
                yield "outlier", largest
        if check.consistency_p < self.level and not 1 / least.size < check.mean_square < least.size:
            yield "wrong-size", f"their mean square is {check.mean_square:.3g} times it"

    def misread(self, may_wrap: bool) -> dict[str, str]:
        """The first fault in the readings themselves, if there is one."""
        if may_wrap and (evidence := self._wraps()):
            return {"angle-wraps": evidence}
        if evidence := self._follows_jitter():
            return {"follows-jitter": evidence}
        return {"rounded": f"to steps of {step:.3g}"} if (step := rounding_step(self.values)) else {}

    def _successive(self, lag: int) -> list[np.ndarray]:
        """The rows of each value and of the `lag` before it in its run, the latest first."""
        rows = np.flatnonzero(np.isfinite(self.values))
        each = [rows[lag - back : max(len(rows) - back, 0)] for back in range(lag + 1)]
        same = slice(None) if self.runs is None else self.runs[each[0]] == self.runs[each[-1]]
        return [part[same] for part in each]

    def _wraps(self) -> str | None:
        """Values that span one turn, and move by little or by nearly all of it, to the filter's surprise."""
        # Not the first move, in which a state from a wide prior may settle by any amount.
        (rows, before, _), values, squares = self._successive(2), self.values, self.standardised**2
        span, moves = np.nanmax(values) - np.nanmin(values), np.abs(values[rows] - values[before])
        for name, period in _PERIODS.items():
            jumps = moves > 0.75 * period
            if span > 1.1 * period or not jumps.any():
                continue
            halfway = np.abs(moves - period / 2) < 0.15 * period
            short_way = np.minimum(moves, np.abs(period - moves))
            gentle = np.median(short_way) < period / 12
            gentle &= np.median(short_way[jumps]) < 10 * np.quantile(short_way, 0.9)  # not just an outlier
            surprised = (squares[rows[jumps]] > np.nanmean(squares)).mean() > 0.3
            if gentle and surprised and halfway.sum() <= jumps.sum() / 2:
                return f"{name}, first {self.labels.row(int(rows[jumps][0]))}"
        return None

    def _follows_jitter(self) -> str | None:
        """A row that comes late has moved on by its delay times the recent speed."""
        (rows, before, earlier), clock = self._successive(2), self.labels.clock
        if clock is None or len(rows) < 10:
            return None
        gaps, steps = clock[rows] - clock[before], rows - before
        speeds = (self.values[before] - self.values[earlier]) / (before - earlier)
        usable = np.isfinite(self.standardised[rows])
        moved = ((gaps - steps * gaps.sum() / steps.sum()) * speeds)[usable]
        errors = self.standardised[rows][usable]
        products = moved * errors
        correlation = products.sum() / np.sqrt((moved @ moved) * (errors @ errors))
        if ndtr(-products.sum() / np.sqrt(products @ products)) < self.level and correlation**2 > _SHARE:
            return f"correlation {correlation:.2f}"
        return None
