"""Say when the model does not fit the observations, and what the likely cause is."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtr

from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.smoothers import KalmanSmoother, Smoothed
from qrbench.files.observations import Observations
from qrbench.files.observations.table import listed
from qrbench.files.observations.time_axis import ANY_TIMES, show_time
from qrbench.own_data.innovations import InnovationCheck, check_sensors, standardise
from qrbench.systems.problem import Problem

OPENING = "The innovations"  # of every verdict
_LEVEL = 0.004  # of each of seven tests, shared among the sensors
# A long series shows up any model. Departures smaller than these hardly move Q and R.
_BIAS, _CORRELATION, _KURTOSIS, _SIZE, _SHARE = 0.05, 0.05, 4.0, 1.25, 0.02
_LONGEST_SMOOTHED = 5000
_PERIODS = {"360": 360.0, "6.283185307": 2 * np.pi}

# What is wrong, and why; {} takes the evidence of the first sensor.
_VERDICTS = {
    "wrap": "jump by a full turn ({}): this looks like an angle that wraps, and Q and R are then far off. "
    "Give its period in observations.periods",
    "jitter": "follow the jitter of the times ({}), which is taken for error. Use " + ANY_TIMES,
    "start": "start with an outlier ({}): the prior is far from the data, or the first value is faulty",
    "bias": "are biased ({}): the model may lack an offset, a drift or an input",
    "memory": "are not white ({}): the model misses some dynamics or an input, or the errors are correlated "
    "in time",
    "outlier": "have an outlier ({}), which inflates Q or R. Mark it missing if it is a fault; if it is a "
    "real jump, the model lacks an input",
    "tails": "are heavy-tailed ({}): there are outliers, jumps from an input that the model lacks, or errors "
    "whose size varies (observations.errors takes reported ones)",
    "size": "do not have the predicted size ({}): Q or R is wrong, or its structure is too tight",
}


def misfit_warnings(
    estimate: Estimate, problem: Problem, data: Observations, smooth: Callable[[], Smoothed]
) -> list[str]:
    """Doubts about how the data were read, then the verdicts. `smooth` filters under the estimate."""
    try:
        with np.errstate(all="ignore"):
            if estimate.needed and estimate.needed.heavy:  # the tests take the innovations to be Gaussian
                return list(data.doubts)
            return [*data.doubts, *verdicts(_standardised(estimate, problem, smooth), data, problem.periods)]
    except Exception as error:  # a check of the estimate must not cost the estimate
        return [*data.doubts, f"{OPENING} could not be checked: {str(error).rstrip('.') or repr(error)}."]


def _standardised(estimate: Estimate, problem: Problem, smooth: Callable[[], Smoothed]) -> np.ndarray:
    tuned = estimate.inflation is not None or estimate.relaxation is not None or problem.inflation != 1
    if problem.steps <= _LONGEST_SMOOTHED or problem.filter != "ekf" or tuned or estimate.needed:
        smoothed = smooth()
        return standardise(smoothed.innovations, smoothed.innovation_variance)
    # The forward pass alone is far quicker. It predicts each value from the earlier ones of its row too.
    Q, R = pair(estimate, problem)
    predictions = KalmanSmoother(problem).predict(Q, R)
    return predictions.errors / predictions.spreads


def verdicts(standardised: np.ndarray, data: Observations, periods: np.ndarray | None = None) -> list[str]:
    """A sentence for each kind of misfit, naming the sensors that show it."""
    checks = check_sensors(standardised, data.runs)
    found: dict[str, dict[str, str]] = {kind: {} for kind in _VERDICTS}
    for sensor, check in checks.items():
        level, values = _LEVEL / len(checks), data.values[:, sensor]
        # Either of the first two accounts for all else that is amiss.
        if (periods is None or not periods[sensor]) and (
            evidence := _wraps(values, standardised[:, sensor], data)
        ):
            faults = {"wrap": evidence}
        elif evidence := _follows_jitter(values, standardised[:, sensor], data, level):
            faults = {"jitter": evidence}
        else:
            faults = dict(_faults(check, standardised[:, sensor], data, level))
        for kind, evidence in faults.items():
            found[kind][data.names[sensor]] = evidence
    return [_sentence(kind, sensors) for kind, sensors in found.items() if sensors]


def _sentence(kind: str, sensors: dict[str, str]) -> str:
    evidence = "for the first, " * (len(sensors) > 1) + next(iter(sensors.values()))
    return f"{OPENING} of {listed(list(sensors))} {_VERDICTS[kind].format(evidence)}."


def _faults(
    check: InnovationCheck, standardised: np.ndarray, data: Observations, level: float
) -> Iterator[tuple[str, str]]:
    if check.bias_p < level and abs(check.mean) > _BIAS * np.sqrt(check.mean_square):
        yield "bias", f"mean {check.mean:+.2f} standard deviations"
    for p, correlations in ((check.near_p, check.near), (check.whiteness_p, check.autocorrelation)):
        if p < level and np.nanmax(np.abs(correlations)) > _CORRELATION:
            lag = int(np.nanargmax(np.abs(correlations)))
            yield "memory", f"autocorrelation {correlations[lag]:+.2f} at lag {lag + 1}"
            break
    heavy = check.kurtosis_p < level and check.kurtosis > _KURTOSIS
    extreme = check.extreme_p < level and check.extreme**2 > _SHARE * check.count
    if heavy or extreme:
        row = check.extreme_row
        largest = f"{abs(check.extreme):.3g} standard deviations {_where(data, row)}"
        rest = np.delete(standardised, row)
        rest = rest[np.isfinite(rest)]
        if not extreme or np.mean((rest - rest.mean()) ** 4) > _KURTOSIS * rest.var() ** 2:
            yield "tails", f"kurtosis {check.kurtosis:.3g}, not 3; the largest is {largest}"
        else:
            yield "outlier" if np.isfinite(data.values[:row]).any() else "start", largest
    if check.consistency_p < level and not 1 / _SIZE < check.mean_square < _SIZE:
        yield "size", f"their mean square is {check.mean_square:.3g} times it"


def _where(data: Observations, row: int) -> str:
    place = f"at step {row + 1:,}" if data.times is None else f"at time {show_time(data.times[row])}"
    if data.runs is None or data.times is None:
        return place
    return f"{place} of run {listed([data.run_labels[data.runs[row]]])}"


def _successive(values: np.ndarray, data: Observations, lag: int = 1) -> list[np.ndarray]:
    """The rows of each value and of the `lag` before it in its run, the latest first."""
    rows = np.flatnonzero(np.isfinite(values))
    each = [rows[lag - back : max(len(rows) - back, 0)] for back in range(lag + 1)]
    same = slice(None) if data.runs is None else data.runs[each[0]] == data.runs[each[-1]]
    return [part[same] for part in each]


def _wraps(values: np.ndarray, standardised: np.ndarray, data: Observations) -> str | None:
    """Values that span one turn, and move by little or by nearly all of it, to the filter's surprise."""
    rows, before = _successive(values, data)
    span, moves = np.nanmax(values) - np.nanmin(values), np.abs(values[rows] - values[before])
    for name, period in _PERIODS.items():
        jumps = moves > 0.75 * period
        if span > 1.1 * period or not jumps.any():
            continue
        halfway = np.abs(moves - period / 2) < 0.15 * period
        smooth = np.median(np.minimum(moves, np.abs(period - moves))) < period / 12
        surprised = (standardised[rows[jumps]] ** 2 > np.nanmean(standardised**2)).mean() > 0.3
        if smooth and surprised and halfway.sum() <= jumps.sum() / 2:
            return f"{name}, first {_where(data, int(rows[jumps][0]))}"
    return None


def _follows_jitter(
    values: np.ndarray, standardised: np.ndarray, data: Observations, level: float
) -> str | None:
    """A row that comes late has moved on by its delay times the recent speed."""
    if not data.jittered:
        return None
    rows, before, earlier = _successive(values, data, 2)
    if len(rows) < 10:
        return None
    gaps, steps = data.clock[rows] - data.clock[before], rows - before
    moved = (
        (gaps - steps * gaps.sum() / steps.sum()) * (values[before] - values[earlier]) / (before - earlier)
    )
    usable = np.isfinite(standardised[rows])
    moved, errors = moved[usable], standardised[rows][usable]
    products = moved * errors
    correlation = products.sum() / np.sqrt((moved @ moved) * (errors @ errors))
    if ndtr(-products.sum() / np.sqrt(products @ products)) < level and correlation**2 > _SHARE:
        return f"correlation {correlation:.2f}"
    return None
