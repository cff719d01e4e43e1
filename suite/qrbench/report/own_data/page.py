"""The diagnostic page: does the model, with the estimated Q and R, describe these observations?"""

from functools import partial

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.errors import codes
from qrbench.estimation.innovations import MOST_LAGS, check_sensors, standardise
from qrbench.own_data import summary
from qrbench.own_data.findings import Findings
from qrbench.report.document import INDEX, Block, Figure, Heading, Page, Paragraph, table
from qrbench.report.own_data import figures
from qrbench.systems.problem import Problem


def diagnostic_page(result: Findings, problem: Problem, history: np.ndarray | None) -> Page:
    data = result.observations
    blocks: list[Block] = [Paragraph(" ".join([summary.headline(result), *result.notes]))]
    blocks += [Paragraph(line) for line in (*result.findings, *summary.extension_advice(result))]
    blocks += [Paragraph(warning, caveat=True) for warning in result.warnings]
    entries = summary.entry_lines(result, problem, most=200)
    blocks.append(
        table("estimate", "Estimate", entries, "Q is per model step. estimate.json has every digit.")
    )
    blocks.append(Paragraph(summary.MEANING))
    if lines := summary.extension_lines(result):
        blocks.append(table("extension", "With the extension", lines, "Of Q and R, the variances."))
    if result.comparison is not None:
        lines = summary.comparison_lines(result.comparison)
        caption = summary.comparison_caption(result.comparison)
        blocks.append(table("comparison", "Methods compared", lines, caption, data=result.comparison))
    if columns := drift_columns(result._estimate, problem):
        caption = (
            "The mean variance that the filter took from the rows so far, and its 95% interval. It lags a "
            "change, and a line without a band was held constant. drift.csv has every row."
        )
        draw = partial(figures.drift_figure, columns, data)
        blocks += [Heading("Q and R in time"), Figure("drift", "Q(k) and R(k)", caption, draw)]
    blocks += [Heading("Innovations"), *innovation_blocks(result)]
    if history is not None and figures.history_curves(history):
        caption = "The curves should have levelled off by the end."
        draw = partial(figures.history_figure, history)
        blocks += [Heading("Convergence"), Figure("convergence", "The estimate by pass", caption, draw)]
    blocks += [*state_blocks(result, problem), Heading("Observations"), *map(Paragraph, data.describe())]
    return Page(INDEX, "Estimated Q and R", blocks)


def state_blocks(result: Findings, problem: Problem) -> list[Block]:
    data = result.observations
    caption = (
        f"Mean and 95% interval{_shown(problem.n, 'variables', problem.steps)}. states.csv has them all."
    )
    draw = partial(figures.states_figure, result.smoothed.smoothed, data, _direct_sensors(problem))
    return [Heading("States"), Figure("states", "Smoothed states", caption, draw)]


def drift_columns(estimate: Estimate, problem: Problem) -> dict[str, np.ndarray]:
    """By row, the mean variance in Q and in R with its 95% interval. Empty if neither was followed."""
    followed, extension = estimate.followed, estimate.extension
    if followed is None or extension is None:
        return {}
    columns: dict[str, np.ndarray] = {}
    for name in "QR":
        matrix = getattr(extension, name) or getattr(estimate, name) or getattr(problem, f"{name}0")
        variance = matrix.diagonal().mean() * getattr(followed, f"{name}_scale")
        width = np.exp(1.96 * getattr(followed, f"{name}_log_sd"))
        columns |= {name: variance, f"{name}_low": variance / width, f"{name}_high": variance * width}
    return columns


def innovation_blocks(result: Findings) -> list[Block]:
    data, smoothed = result.observations, result.smoothed
    standardised = standardise(smoothed.innovations, smoothed.innovation_variance)
    checks = check_sensors(standardised, data.runs)
    reasons = [note for note, code in zip(result.notes, codes(result.notes)) if code == "not-checked"]
    doubtful = bool(reasons) or set(result.checks.values()) != {"passed"}
    verdict = Paragraph(" ".join([summary.checks_line(result), *reasons]), caveat=doubtful)
    if not checks:
        return [verdict]
    lines = [
        {
            "sensor": data.names[sensor],
            "values": str(check.count),
            "mean": f"{check.mean:.3f}",
            "bias p": _p(check.bias_p),
            "mean square": f"{check.mean_square:.3f}",
            "consistency p": f"{check.consistency_p:.2g}",
            "inside 95%": f"{check.covered:.1%}",
            "whiteness p": _p(check.near_p, check.whiteness_p),
            "kurtosis": f"{check.kurtosis:.2f}",
            "tails p": _p(check.kurtosis_p, check.extreme_p),
        }
        for sensor, check in checks.items()
    ]
    if (needed := result._estimate.needed) and needed.heavy:  # these p-values take the errors to be Gaussian
        lines = [{key: text for key, text in line.items() if not key.endswith(" p")} for line in lines]
    explanation = (
        "Innovations over their predicted standard deviation should have mean 0 (t test), mean square 1 "
        f"(chi-square test), no autocorrelation (Ljung-Box tests, of a few and of up to {MOST_LAGS} lags) "
        "and kurtosis 3 (Anscombe-Glynn and Grubbs tests). A warning needs a small p and a departure that is "
        "large enough to matter."
    )
    caption = (
        "Against time, against the standard normal density (values past ±4 are in the end bins), and their "
        f"autocorrelation{_shown(len(checks), 'sensors', len(standardised))}. Grey bands hold 95% by chance."
    )
    draw = partial(figures.innovations_figure, standardised, checks, data)
    return [
        verdict,
        table("innovations", "Tests of the innovations", lines, explanation),
        Figure("innovations", "Standardised innovations", caption, draw),
    ]


def _p(*values: float) -> str:
    """Of several tests together, by Bonferroni's bound."""
    made = [value for value in values if np.isfinite(value)]
    return f"{min(1, len(made) * min(made)):.2g}" if made else ""


def _shown(count: int, what: str, steps: int) -> str:
    parts = [f"the first {figures.MOST_PANELS} {what}"] * (count > figures.MOST_PANELS)
    parts += [f"the first {figures.MOST_STEPS:,} steps"] * (steps > figures.MOST_STEPS)
    return f"; {' and '.join(parts)} are drawn" if parts else ""


def _direct_sensors(problem: Problem) -> dict[int, int]:
    """For each variable that a sensor sees as it is, the first such sensor."""
    H = problem.observe.matrix
    if H is None:
        return {}
    direct = np.flatnonzero((np.count_nonzero(H, axis=1) == 1) & (H.max(axis=1) == 1))
    return {int(H[sensor].argmax()): int(sensor) for sensor in direct[::-1]}
