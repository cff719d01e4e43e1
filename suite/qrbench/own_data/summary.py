"""An estimate in words and lines of a table, shared by the terminal and the diagnostic page."""

from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import counted
from qrbench.own_data.entries import Entries, Entry, variance_unit
from qrbench.own_data.findings import Findings
from qrbench.own_data.wording import (
    Line,
    Trust,
    aligned,
    joined,
    named_checks,
    paragraphs,
    read_warnings,
    remarks,
)
from qrbench.systems.problem import Problem

_MOST_ENTRIES, _MOST_EXTENDED = 21, 6
_VAGUE = 0.5  # a standard error, as a share of its variance or length
MEANING = (
    "No model of real data is exact. With a wrong model, Q and R are the values that make this filter "
    "forecast best, not physical constants: they absorb what the model misses, and change when it does."
)
_EXTENDED = {
    "bias": "mean of the model error",
    "sensor_bias": "mean of the observation error",
    "Q_memory": "autocorrelation in time of the model error",
    "R_memory": "autocorrelation in time of the observation error",
    "Q_tails": "degrees of freedom of the model error's Student t",
    "R_tails": "degrees of freedom of the observation error's Student t",
    "outlier_share": "share of the observation errors that are outliers",
    "outlier_size": "how many times as wide the outliers are",
    "cross": "covariance of a model error and an observation error",
    "Q": "variance of the model error",
    "R": "variance of the observation error",
    "parameters": "parameter of the model",
}
_TUNING = {
    "inflation": "factor on the forecast covariance",
    "relaxation": "weight of relaxation to the prior spread",
}


def headline(result: Findings) -> str:
    state = {True: "converged after", False: "not converged after", None: "took"}[result.converged]
    state = "unfinished, stopped after" if result.unfinished else state
    passes = "1 pass" if result.passes == 1 else f"{result.passes:,} passes"
    loglik = "" if result.loglik is None else f" Log-likelihood {result.loglik:.4f}."
    return f"{result.method}: {state} {passes} through the data ({result.seconds:.2g} s).{loglik}"


def checks_line(result: Findings) -> str:
    names: dict[str, list[str]] = {"failed": [], "passed": [], "not run": []}
    for name, state in result.checks.items():
        names[state].append(name)
    return " ".join(f"Checks {state}: {', '.join(each)}." for state, each in names.items() if each)


def trust(result: Findings) -> Trust:
    failed, skipped = (named_checks(result.checks, state) for state in ("failed", "not run"))
    faults = [failed and f"It fails {failed}."]
    faults += ["The data cannot identify all of it."] * ("not-identified" in result.warning_codes)
    vague = [
        entry.name
        for letter in "QR"
        for entry in entries_of(result, letter).first(_MOST_ENTRIES)[0]
        if entry.kind in ("variance", "scale", "length") and (entry.error or 0) > _VAGUE * entry.value
    ]
    doubts = [
        "The fit has not converged." * (result.converged is False),
        "It leaves out a bias, autocorrelation, heavy tails or drift that was found in the errors."
        * bool(extension_advice(result)),
        f"The standard error is over half the estimate for {joined(vague)}." * bool(vague),
        skipped and f"There is no verdict from {skipped}.",
        read_warnings(result.warnings),
    ]
    return Trust.of(faults, doubts, "It passes every check of fit, with no warning.")


def entries_of(result: Findings, letter: str) -> Entries:
    data, problem = result.observations, result._problem
    unit = variance_unit(letter, problem, data, result.notes)
    return Entries(letter, result._estimate, problem, data, unit)


def entry_lines(result: Findings, problem: Problem, most: int = _MOST_ENTRIES) -> list[Line]:
    """At most `most` for each matrix; then the model's parameters, and the filter's."""
    lines: list[Line] = []
    for letter in "QR":
        entries, more = entries_of(result, letter).first(most)
        lines += map(_line, entries) if entries else [{"entry": letter, "estimate": "not estimated"}]
        lines += [{"entry": letter, "meaning": "and more: see the JSON"}] * more
    for name, constant in result.parameters.items():
        error = (result.parameters_stderr or {}).get(name)
        lines.append(_line(Entry(name, "", constant, error, error is None, meaning=_EXTENDED["parameters"])))
    if result.prior_mean is not None and result.prior_mean_stderr is not None:
        for i, (mean, error) in enumerate(zip(result.prior_mean[:most], result.prior_mean_stderr), 1):
            lines.append(_line(Entry(f"prior_mean[{i}]", "", mean, error, meaning="mean of the first state")))
    if result.prior_cov is not None:
        for i, variance in enumerate(result.prior_cov.diagonal()[:most], 1):
            lines.append(
                _line(Entry(f"prior_cov[{i},{i}]", "", variance, meaning="its variance between runs"))
            )
    for name, meaning in _TUNING.items():
        if (value := getattr(result, name)) is not None:
            lines.append(_line(Entry("mean " * np.ndim(value) + name, "", np.mean(value), meaning=meaning)))
    return lines


def _line(entry: Entry) -> Line:
    error = "fixed" if entry.held else "" if entry.error is None else _error(entry.error)
    numbers = {"entry": entry.name, "estimate": f"{entry.value:.6g}", "standard error": error}
    return numbers | {"unit": entry.unit, "sensor": entry.sensor, "meaning": entry.meaning}


def extension_lines(result: Findings) -> list[Line]:
    """The extension's numbers; of its Q and R, the variances."""
    lines, found = [], result.extension.to_dict() if result.extension else {}
    hidden = {"drift", "outliers_apart"}
    hidden |= {"R_tails"} if "outlier_share" in found else set()
    hidden |= {"Q", "R"} if "drift" in found else set()
    for name in (name for name in found if name not in hidden):
        entries = _entries(name, found[name], result.extension_stderr.get(name, np.nan))
        if name in "QR" and getattr(result._problem, f"{name}_structure").kind == "scalar":
            entries = [(f"{name}[variance]", *entries[0][1:])]
        for entry, number, error in entries[:_MOST_EXTENDED]:
            line = {"with the extension": entry, "estimate": f"{number:.6g}"}
            line["standard error"] = "" if np.isnan(error) else _error(error)
            lines.append(line | {"meaning": _EXTENDED[name]})
        if (more := len(entries) - _MOST_EXTENDED) > 0:
            lines.append({"with the extension": name, "meaning": f"and {more:,} more: see the JSON"})
    return lines


def _entries(name: str, value: object, errors: Any) -> list[tuple[str, float, float]]:
    """The label, number and standard error of each entry."""
    if isinstance(value, dict):
        return [(key, value[key], errors[key] if isinstance(errors, dict) else np.nan) for key in value]
    values = np.asarray(value)
    places = [(i, i) for i in range(len(values))] if name in ("Q", "R") else np.ndindex(values.shape)
    errors = np.broadcast_to(errors, values.shape)
    return [
        (name + str([i + 1 for i in place] or "").replace(" ", ""), values.item(place), errors.item(place))
        for place in places
    ]


def extension_advice(result: Findings) -> list[str]:
    estimate, found = result._estimate, result.extension.kinds if result.extension else ()
    adopted = estimate.adopted.kinds if estimate.adopted else ()
    if not estimate.white or not (rest := [kind for kind in found if kind not in adopted]):
        return []
    keys = ", ".join(f"{kind} = true" for kind in rest if kind != "drift")
    how = f" To change that, write [extensions] {keys} in a model file." if keys else ""
    return [f"The estimate's own Q and R were fitted without {' and '.join(rest)}.{how}"]


def _error(value: float) -> str:
    return f"{value:.3g}" if np.isfinite(value) else "not identified"


def comparison_lines(comparison: pd.DataFrame) -> list[Line]:
    lines = []
    for place, row in enumerate(comparison.itertuples()):
        line = {"method": str(row.method), "held-out log-likelihood": "", "behind the best": ""}
        if row.status != "ok":
            line["verdict"] = f"{row.status}: {row.reason}"
        else:
            line["held-out log-likelihood"] = f"{row.loglik:.4f}"
            line["behind the best"] = f"{row.behind:.4f} ± {row.behind_stderr:.4f}" if place else ""
            line["verdict"] = "best" if place == 0 else "tied with the best" if row.tied else "worse"
        lines.append(line)
    return lines


def comparison_caption(comparison: pd.DataFrame) -> str:
    return (
        f"{counted(len(comparison), 'method')} fitted to the first time steps. Log-likelihood per held-out "
        "value, ± one standard error; tied means within two. The best was then fitted to all time steps."
    )


def summary(result: Findings, problem: Problem) -> str:
    compared = result.comparison
    return paragraphs(
        *([] if compared is None else [aligned(comparison_lines(compared)), comparison_caption(compared)]),
        headline(result),
        aligned(entry_lines(result, problem)),
        str(trust(result)),
        [*result.findings, *extension_advice(result)],
        aligned(extension_lines(result)),
        [checks_line(result), *remarks(result.notes, result.warnings)],
    )
