"""Where the diagnostics mislead. A check says what it found in a group; ADVICE says once why it matters."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import fdtrc

from qrbench.files.departures import GROSS_ERRORS
from qrbench.own_data.departures.sums import GroupSums

ADVICE = {
    "spin-up": "A filter that has not settled trusts its background too much, and Desroziers' estimate books "
    "the unexplained background error as R.",
    "bias": "A mean counts as variance, whether the observations or the background have it. Correct it, "
    "or give --remove-means.",
    "truncated": "The outlier test cut the tails off, so R describes the rows that passed and is too low for "
    "all. Stating it tightens the test further. --keep counts the others.",
    "spread": "Desroziers' estimate is exact only if the system weighs observation and background rightly. "
    "Otherwise it is one step from the stated errors. Assimilating again with it, and repeating, finds R "
    "only if the background error is right; else R absorbs that fault. `qrbench calibrate` fits both.",
    "disagreement": "Desroziers' estimate needs a near-optimal gain. The fits against distance take all that "
    "is uncorrelated for R, and all that is correlated for HBH. One of these does not hold.",
    "correlated": "The fits against distance take correlated observation errors, as along a track, for HBH. "
    "If there are such, their R is too low.",
    "negative": "A variance cannot be negative. There are too few rows, the method's assumptions fail, or a "
    "column has the wrong sign.",
    "weak-signal": "Triple collocation divides by the covariances between series, which must be clear of 0.",
    "few-rows": "Neither the estimates nor their intervals can be trusted.",
    "few-cycles": "The intervals resample runs of rows instead, and miss what changes between cycles.",
    "pooled": "Rows in unlike units or from unlike instruments have no one R.",
}
Finding = tuple[str, str]


def findings(
    group: Mapping[str, Any],
    sums: GroupSums,
    rejected: Mapping[str, np.ndarray],
    remove_means: bool,
    show: Callable[[float], str],
) -> Iterator[Finding]:
    if sums.cycles["n_b"].all():
        yield from _spin_up(sums, show)
        yield from [] if remove_means else _bias(group, sums)
        yield from _truncated(group, sums, rejected)
        yield from _spread(group, sums)
    yield from _estimates(group)
    if group["count"] < 30:
        yield "few-rows", f"only {group['count']}"
    elif not sums.over_cycles:
        yield "few-cycles", f"only {len(sums.cycles['n'])}"


def _excludes(limits: np.ndarray, value: float) -> bool:
    return bool(value < limits[0] or value > limits[1])


def _spin_up(sums: GroupSums, show: Callable[[float], str]) -> Iterator[Finding]:
    """Cuts where the mean of what remains is best known (the marginal standard error rule)."""
    c = sums.cycles
    if len(c["n"]) < 10:
        return
    power, weight = c["bb"] / c["n_b"], c["n_b"]
    rows, total, squares = (np.cumsum(x[::-1])[::-1] for x in (weight, weight * power, weight * power**2))
    scatter = np.maximum(squares - total**2 / rows, 0) / np.arange(len(power), 0, -1)  # as of one row
    cut = int((scatter / rows)[: len(power) // 2].argmin())
    if not cut:
        return
    late, early = total[cut] / rows[cut], (total[0] - total[cut]) / (rows[0] - rows[cut])
    error = np.sqrt(scatter[cut] * (1 / (rows[0] - rows[cut]) + 1 / rows[cut]))
    by_chance = fdtrc(rows[0] - rows[cut], rows[cut], early / late)  # were the rows independent and Gaussian
    matters = early > 1.5 * late and total[0] / rows[0] > 1.08 * late
    if not (matters and early - late > 5 * error and by_chance < 1e-5):
        return
    start = show(c["start"][cut])
    found = f"the mean square of omb is {early:.4g} before time {start} and {late:.4g} after"
    if c["n_ab"][cut:].any():
        R = c["ab"][cut:].sum() / c["n_ab"][cut:].sum()
        found += f"; Desroziers' R is {sums.mean('ab', 'n_ab'):.4g} with that start and {R:.4g} without"
    yield "spin-up", f"{found}. Give --from {start}"


def _bias(group: Mapping[str, Any], sums: GroupSums) -> Iterator[Finding]:
    share = group["omb_mean"] ** 2 / group["omb_rms"] ** 2
    if share > 0.04 and share * group["count"] > 9 and _excludes(sums.interval(sums.draws("b", "n_b")), 0):
        found = f"omb has a mean of {group['omb_mean']:.4g}, which is {share:.0%} of its mean square"
        if estimate := group["estimates"].get("desroziers"):
            found += f"; without the means Desroziers' R is {estimate['R_centred']:.4g}"
        yield "bias", found


def _truncated(
    group: Mapping[str, Any], sums: GroupSums, rejected: Mapping[str, np.ndarray]
) -> Iterator[Finding]:
    """Not every format says why it left a row out, but rows cut from the tails have large departures."""
    square = group["omb_rms"] ** 2
    tails = {why: x for why, x in rejected.items() if x[0] and ("outlier" in why or x[1] > 4 * square * x[0])}
    if tails := {why: x for why, x in tails.items() if why not in GROSS_ERRORS}:
        count, total = np.sum(list(tails.values()), axis=0)
        rms = np.sqrt((total + square * group["count"]) / (count + group["count"]))
        found = f"with the {count:,.0f} left out ({'; '.join(tails)}) the RMS of omb is {rms:.4g}"
        found += f", not {group['omb_rms']:.4g}"
        if np.isfinite(largest := sums.cycles["largest"].max()):
            found += f"; none that was kept is beyond {largest:.5g} standard deviations"
        yield "truncated", found


def _spread(group: Mapping[str, Any], sums: GroupSums) -> Iterator[Finding]:
    stated, spread, square = group["R_stated"], group["HBH_stated"], group["omb_rms"] ** 2
    if group["count"] < 30:
        return
    if np.isfinite(stated + spread):
        limits = sums.interval(sums.draws("bb", "n_b"))

        ratio = abs(np.log(square / np.float64(stated + spread)))
        # In standard errors of independent rows. A spin-up widens the interval, so many of them are enough.
        off = ratio * np.sqrt(group["count"] / 2)
        if ratio > np.log(1.2) and off > (3 if _excludes(limits, stated + spread) else 7):
            found = f"the mean square of omb is {square:.4g}, where the system expects {stated:.4g} (R)"
            yield "spread", f"{found} + {spread:.4g} (HBH)"
    elif estimate := group["estimates"].get("desroziers"):
        far = not stated / 1.3 < estimate["R"] < stated * 1.3
        if far and _excludes(estimate["R_interval"], stated):
            yield "spread", f"Desroziers' R is {estimate['R']:.4g}, and the stated one {stated:.4g}"


def _estimates(group: Mapping[str, Any]) -> Iterator[Finding]:
    estimates = dict(group["estimates"])
    for method, estimate in estimates.items():
        for name in ("R", "HBH"):
            if (least := np.min(estimate.get(name, 0))) < 0:
                yield "negative", f"{method} gives {name} = {least:.4g}"
    triple = estimates.pop("triple-collocation", None)
    if triple and not triple["least_correlation"] > max(0.2, 3 / np.sqrt(group["count"])):
        yield "weak-signal", f"two series have a correlation of only {triple['least_correlation']:.2g}"
    for method, estimate in estimates.items():
        if "desroziers" not in estimates and estimate["HBH"] > 3 * group["HBH_stated"]:
            found = f"{method} gives HBH = {estimate['HBH']:.4g}, and the system {group['HBH_stated']:.4g}"
            yield "correlated", found
    for pair in combinations(estimates, 2):
        one, other = (estimates[name] for name in pair)
        # Whatever upsets Desroziers' estimate widens its interval too, so only the fits' intervals judge.
        fits = [(a, b) for name, a, b in zip(pair, (one, other), (other, one)) if name != "desroziers"]
        apart = all(_excludes(fit["R_interval"], rival["R"]) for fit, rival in fits)
        if apart and abs(one["R"] - other["R"]) > 0.2 * max(one["R"], other["R"]):
            yield (
                "disagreement",
                "R is " + ", ".join(f"{e['R']:.4g} by {name}" for name, e in estimates.items()),
            )
            return
