"""A diagnosis in words and lines of a table, shared by the terminal and the page."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qrbench.errors import counted
from qrbench.own_data.departures import stated
from qrbench.own_data.departures.outcome import Diagnosed
from qrbench.own_data.departures.remarks import called
from qrbench.own_data.wording import Line, Trust, aligned, joined, paragraphs, read_warnings, remarks

_MOST_LINES, _MOST_RANKED = 60, 20
MEANINGS = {
    "stated": "The standard deviation of the observation error that the system assumed.",
    "diagnosed": "That standard deviation, as estimated from the departures.",
    "ratio": "Diagnosed / stated. Above 1 the error is understated: the observations get too much weight.",
    "verdict": "Wrong only if by over 10%, with 1 outside the interval. Unclear if the data cannot say.",
    "R": "The variance of the observation error.",
    "√R": "Its standard deviation.",
    "HBH": "The variance of the background's error, in the observation's units.",
    "rows": "The number of observations used.",
    "omb mean": "The mean of omb, the observation minus the background.",
    "omb rms": "Its root mean square.",
    "R stated": "The variance of the observation error that the system assumed.",
    "HBH stated": "The variance of the background's error that the system assumed.",
    "R actual": "The observations' mean square error against the truth that the files hold.",
    "HBH actual": "The same for the background.",
}


def _number(value: float) -> str:
    return f"{value:.4g}" if np.isfinite(value) else ""


def reasons(left_out: Mapping[str, Mapping[str, int]]) -> str:
    total = sum(map(Counter, left_out.values()), Counter[str]())
    return "; ".join(f"{count:,} ({reason})" for reason, count in total.most_common())


def headline(result: Diagnosed) -> str:
    used = sum(group["count"] for group in result.groups)
    left = f" Left out: {reasons(result.left_out)}." if result.left_out else ""
    return f"{used:,} of {counted(result.rows, 'row')} used.{left}"


def group_header(result: Diagnosed) -> str:
    """Never the name of another column."""
    header = ", ".join(result.by) or "group"
    return f"group ({header})" if header in (*MEANINGS, "method", "warnings") else header


def answer(result: Diagnosed, ranking: Sequence[stated.Stated]) -> tuple[str, list[str]]:
    """In a few words, and the sentences that back them."""
    if not ranking:
        return _unranked(result)
    lines = []
    for verdict, weight in ((stated.UNDERSTATED, "much"), (stated.OVERSTATED, "little")):
        if names := [f"{called(x.group)} ({x.ratio:.2f}×)" for x in ranking if x.verdict == verdict]:
            lines.append(f"{verdict.capitalize()}, so given too {weight} weight: {joined(names)}.")
    lines += ["In brackets is the diagnosed standard deviation over the stated one."] * bool(lines)
    if disputed := [called(each.group) for each in ranking if each.verdict == stated.DISPUTED]:
        lines.append(f"The methods disagree on {joined(disputed)}.")
    counts = Counter(each.verdict.replace(stated.DISPUTED, "disputed") for each in ranking)
    counts["without a stated or a diagnosed error"] = len(result.groups) - len(ranking)
    tally = [f"{count:,} {verdict}" for verdict, count in counts.items() if count]
    lines.append(f"Of {counted(len(result.groups), 'group')}: {', '.join(tally)}.")
    if (first := ranking[0]).wrong:
        where = f"Most wrong: {called(first.group)}"
        return (
            f"{where}, stated as {first.stated:.3g} and diagnosed as {first.stated * first.ratio:.3g}",
            lines,
        )
    right = counts[stated.RIGHT] == len(result.groups)
    return "The stated errors are about right" if right else "No stated error is clearly wrong", lines


def _unranked(result: Diagnosed) -> tuple[str, list[str]]:
    records = [record for record in estimate_records(result) if record["R"] >= 0]
    if not records:
        return "No error could be diagnosed", ["The notes and warnings say why."]
    ends = dict.fromkeys(f"{np.sqrt(end(record['R'] for record in records)):.3g}" for end in (min, max))
    found = f"The diagnosed standard deviation is {' to '.join(ends)}"
    return found, ["There is no stated error to compare it with. A table gives one in the column `error`."]


def trust(result: Diagnosed) -> Trust:
    found, groups = Counter(code for group in result.groups for code in group["warning_codes"]), result.groups
    faults = ["There is no estimate."] * (not any(group["estimates"] for group in groups))
    faults += ["There are too few observations."] * (found["few-rows"] == len(groups))
    faults += ["Every group has a negative variance."] * all("negative" in g["warning_codes"] for g in groups)
    doubts = [
        "The departures are not of the size that the system expects, so this is one step towards R: a wrong "
        "background error can pass for a wrong observation error." * ("spread" in found),
        read_warnings(result.warnings),
    ]
    caveat = (
        "But an R that was tuned to these departures agrees with them under a wrong background error too."
    )
    return Trust.of(faults, doubts, f"No warning was raised. {caveat}")


def stated_lines(result: Diagnosed, ranking: Sequence[stated.Stated]) -> list[Line]:
    return [
        {
            group_header(result): each.name,
            "verdict": each.verdict,
            "ratio": f"{each.ratio:.2f}×" if each.ratio else "",
            "95% interval": f"{each.low:.2f} to {each.high:.2f}" if np.isfinite(each.low + each.high) else "",
            "stated": _number(each.stated),
            "diagnosed": _number(each.stated * each.ratio) if each.ratio else "",
            "method": each.method,
        }
        for each in ranking
    ]


def group_lines(result: Diagnosed) -> list[Line]:
    keys = ("omb_mean", "omb_rms", "R_stated", "HBH_stated", "R_actual", "HBH_actual")
    return [
        {group_header(result): group["name"], "rows": f"{group['count']:,}"}
        | {key.replace("_", " "): text for key in keys if (text := _number(group.get(key, np.nan)))}
        for group in result.groups
    ]


def estimate_records(result: Diagnosed) -> Iterator[dict[str, Any]]:
    for group in result.groups:
        for method, found in group["estimates"].items():
            methods = [f"{method}: {name}" for name in found["series"]] if "series" in found else [method]
            for name, R, (low, high) in zip(
                methods, np.ravel(found["R"]), np.reshape(found["R_interval"], (-1, 2))
            ):
                record = {
                    "group": group["name"],
                    "method": name,
                    "count": found["count"],
                    "R_stated": group["R_stated"],
                }
                yield record | {"R": R, "R_low": low, "R_high": high, "HBH": found.get("HBH", np.nan)}


def estimate_lines(result: Diagnosed) -> list[Line]:
    return [
        {
            group_header(result): record["group"],
            "method": record["method"],
            "R": _number(record["R"]),
            "95% interval": " to ".join(filter(None, map(_number, (record["R_low"], record["R_high"])))),
            "√R": _number(np.sqrt(record["R"])) if record["R"] >= 0 else "",
            "HBH": _number(record["HBH"]),
        }
        for record in estimate_records(result)
    ]


def matrix_sentence(matrix: Mapping[str, Any]) -> str:
    correlations = matrix["correlation"][np.triu_indices(len(matrix["labels"]), 1)]
    condition = (
        f"has the condition number {_number(matrix['condition_raw'])}"
        if np.isfinite(matrix["condition_raw"])
        else "is indefinite"
    )
    if matrix["reconditioned"]:
        condition += f", reconditioned to {matrix['condition']:.4g} ({matrix['reconditioned']})"
    start = "The" if matrix["name"] == "all" else f"{matrix['name']}: the"
    return (
        f"{start} errors of {len(matrix['labels'])} values of {matrix['between']} have "
        f"correlations from {correlations.min():.2f} to {correlations.max():.2f}; their R {condition}."
    )


def opening(result: Diagnosed) -> list[str]:
    words, lines = answer(result, stated.ranked(result.groups))
    return [f"{words}.", *lines, str(trust(result))]


def summary(result: Diagnosed) -> str:
    ranking = stated.ranked(result.groups)
    tables = [(stated_lines(result, stated.worst(ranking, _MOST_RANKED)), len(ranking))]
    tables += [(lines[:_MOST_LINES], len(lines)) for lines in (estimate_lines(result), group_lines(result))]
    return paragraphs(
        opening(result),
        *(
            [
                aligned(lines, MEANINGS),
                f"{count - len(lines):,} more: see --json or --out" * (count > len(lines)),
            ]
            for lines, count in tables
        ),
        map(matrix_sentence, result.matrices[:_MOST_LINES]),
        [headline(result), *remarks(result.notes, result.warnings)],
    )
