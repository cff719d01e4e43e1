"""What a selection of extensions writes into an estimate: numbers, standard errors and sentences."""

from collections.abc import Iterator

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.errors import Coded, codes
from qrbench.estimation.drift.finding import with_error
from qrbench.estimation.extending.likelihood import covariances
from qrbench.estimation.extending.selection import BIASES, Selection, wanders
from qrbench.estimation.optimisers.parameters import Parameters
from qrbench.estimation.optimisers.uncertainty import BOUNDARY_CODES, boundary_warnings
from qrbench.numerics.covariance import Symmetric

OPENINGS = {
    "bias": "The model is biased: at each step the state gains {} more than it says",
    "sensor_bias": "The sensors are biased: they read {} too high",
    "Q_memory": "The model's errors persist: their correlation from one time step to the next is {}",
    "R_memory": "The sensors' errors persist: their correlation from one time step to the next is {}",
    "Q_tails": "The model's errors have heavy tails, like Student's t with {} degrees of freedom",
    "R_tails": "The sensors' errors have heavy tails, like Student's t with {} degrees of freedom",
    "cross": "The model's and the sensors' errors are correlated, by {}",
}
NAMES = {
    "bias": "a bias of the model",
    "sensor_bias": "a bias of the sensors",
    "Q_memory": "model errors that persist",
    "R_memory": "sensor errors that persist",
    "Q_tails": "heavy tails in the model's errors",
    "R_tails": "heavy tails in the sensors' errors",
    "cross": "a correlation between the model's errors and the sensors'",
}
_SENTENCES = {
    "no-extension": "The likelihood supports none of the extensions that were tested.",
    "not-confirmed": "A Kalman filter points to {}, but the ensemble predicts no better: it is left out.",
    "not-carried": "The innovations show {}, but this filter cannot allow for that, or gains nothing.",
    "not-tested": "These were not tested here, and could pass for something else: {}.",
    "cannot-show": "With this model the data cannot show {}.",
    "r-near-zero": "R is near zero. Sensor errors as slow as the state's changes would look the same.",
    "linearised": "An extended Kalman filter that loses track at times has heavy tails too: try an ensemble.",
    "only-rescaled": "These sizes are rougher than their errors say: {} could only be rescaled.",
    "first-rows": "Not all time steps were searched: {}.",
    "at-bound": "With the extension, the likelihood is highest with {} at a bound, where errors are rough.",
    "sensor-wanders": "A sensor's error wanders too slowly for its autocorrelation to be measured, "
    "as one that creeps does. Give it a state of its own in the model.",
}
_MOST_LISTED = 4
_VAGUE = 0.35  # a variance's relative standard error


def not_fitted(kind: str, reason: str) -> Coded:
    return Coded("extension-not-fitted", f"The model asks for {kind}, which was not fitted, as {reason}.")


def code_of(kind: str) -> str:
    return kind.lower().replace("_", "-")


def say(code: str, subject: str | bool) -> list[Coded]:
    """The sentence, unless it has no subject."""
    return [Coded(code, _SENTENCES[code].format(subject))] if subject else []


def write_findings(estimate: Estimate, selection: Selection, rows: int) -> None:
    """All but a drift, which is there already. The whole problem has so many `rows`."""
    candidates, problem, best = selection.candidates, selection.candidates.problem, selection.best
    kinds, wishes = best.extension.kinds, problem.extensions or {}
    estimate.passes += candidates.likelihood.passes
    hidden = [kind for kind, count in candidates.seen.items() if not count and kind not in kinds]
    # One bias hides the other where they would look the same.
    masked = [kind for kind in hidden if kind in BIASES and candidates.ever_seen[kind]]
    # A cross-covariance is seldom within reach, and saying so each time would bury the rest.
    skipped = [
        name
        for kind, name in NAMES.items()
        if kind not in (*kinds, "cross") and wishes.get(kind, True)
        if kind not in selection.allowed or candidates.refusal(kind, selection.base.extension)
    ]
    named = [each.name for each in best.axes if each.count]
    if estimate.extension is not None or not kinds:  # a drift has its own Q and R
        named = [name for name in named if name in kinds]
    else:
        estimate.extension = best.extension
    estimate.extension_stderr = {name: candidates.stderr(best, name) for name in named}
    no_R = "R" in problem.unknown and "R_memory" not in kinds and candidates.at_zero(best)
    partly = [f"the first {problem.steps:,} for bias and autocorrelation"] * (problem.steps < rows)
    partly += [f"the first {(few := candidates.likelihood.heavy_rows):,} for tails"] * (few < rows)
    estimate.findings = [
        *(_finding(kind, selection, masked * (kind in BIASES)) for kind in kinds),
        *say("no-extension", not (estimate.extension or selection.unconfirmed)),
        *estimate.findings,
        *say("not-confirmed", " and ".join(NAMES[kind] for kind in selection.unconfirmed)),
        *say("not-tested", "; ".join(skipped)),
        *say("cannot-show", ", nor ".join(NAMES[kind] for kind in hidden if kind not in masked)),
        *say("at-bound", ", ".join(best.at_bounds()) * bool(kinds and best is not selection.base)),
        *say("r-near-zero", no_R),
        *say("linearised", "Q_tails" in kinds and not problem.linear and not selection.confirmed),
        *say("only-rescaled", " and ".join(candidates.only_rescaled(best)) * bool(set(kinds) - set(BIASES))),
        *say("first-rows", ", and ".join(partly)),
    ]
    for kind in (kind for kind in selection.allowed if kind in wishes and kind not in (*kinds, "drift")):
        rivals = [NAMES[other] for other in BIASES if other in kinds and kind in masked]
        rivals += ["the model's own parameters"] * bool(problem.parameters) + ["the state's own course"]
        estimate.warnings.append(not_fitted(kind, f"the data cannot tell it from {' or '.join(rivals)}"))
    if selection.base.extension.kinds:
        estimate.warnings = [*_adopt(estimate, selection)]


def _adopt(estimate: Estimate, selection: Selection) -> Iterator[str]:
    """The user asked for this model, so Q and R are its own. So are the warnings, which this gives."""
    candidates, trial, extension = selection.candidates, selection.base, selection.base.extension
    yield from (
        each for each, code in zip(estimate.warnings, codes(estimate.warnings)) if code not in BOUNDARY_CODES
    )
    yield from say("at-bound", ", ".join(trial.at_bounds()))
    parameters = Parameters(candidates.problem)
    for which, (letter, matrix) in enumerate(zip("QR", covariances(extension))):
        if (structure := parameters.structures[which]).count:
            errors = Symmetric.of(candidates.stderr(trial, letter))
            setattr(estimate, letter, matrix)
            setattr(estimate, f"{letter}_stderr", errors)
            floor = parameters.floor(which, matrix.diagonal()).diagonal()
            yield from boundary_warnings(letter, structure, matrix, errors, floor)
    if extension.parameters:
        estimate.parameters = extension.parameters
        estimate.parameters_stderr = candidates.stderr(trial, "parameters")
    estimate.loglik, estimate.structure_stderr, estimate.adopted = None, None, extension


def _finding(kind: str, selection: Selection, masked: list[str]) -> Coded:
    """Its code is the kind's name. The `masked` kinds would explain the data as well, or a part of them."""
    trial, candidates, extension = selection.best, selection.candidates, selection.best.extension
    if kind == "R_memory" and wanders(trial):
        return say("sensor-wanders", True)[0]
    values, errors = np.asarray(getattr(extension, kind)), candidates.stderr(trial, kind)
    if kind == "cross":
        units = np.sqrt(np.outer(*(each.diagonal() for each in covariances(extension)))).clip(1e-300)
        values, errors = values / units, errors / units
    if kind in selection.unsupported:
        text = f"The data show no clear sign of {NAMES[kind]}; {kind} is fitted as {_sizes(values, errors)}."
        return Coded("no-clear-sign", text)
    text = OPENINGS[kind].format(_sizes(values, errors))
    if kind == "R_tails" and (share := extension.outlier_share):
        percent = with_error(100 * share, 100 * trial.stderr("outlier_share"))
        size = with_error(extension.outlier_size or 1.0, trial.stderr("outlier_size"))
        text = f"The sensors have outliers: {percent}% of their errors are {size} times the usual size"
    text += ", each sensor by itself." if kind == "R_tails" and extension.outliers_apart else "."
    if trial.count(kind) < values.size:
        text += (
            f" The data show only {trial.count(kind)} of its {values.size} directions, such as a difference "
            "between two entries: the rest is taken as zero."
        )
    if (
        kind == "R_memory"
        and (trial.stderr("R").diagonal() > _VAGUE * covariances(extension)[1].diagonal()).any()
    ):
        text += " They look much like the state's own changes, so their size is poorly known."
    partial = [other for other in masked if candidates.ever_seen[other] < trial.count(kind)]
    rivals = dict.fromkeys(selection.rivals.get(kind, []) + masked)
    if alike := [NAMES[other] for other in rivals if other not in (*partial, *extension.kinds)]:
        text += f" The data cannot tell this from {', or from '.join(alike)}."
    text += f" Part of it could be {NAMES[partial[0]]}." if partial else ""
    return Coded(code_of(kind), text)


def _sizes(values: np.ndarray, errors: np.ndarray) -> str:
    if (values.ndim < 2 and values.size <= _MOST_LISTED) or values.size == 1:
        listed = ", ".join(map(with_error, values.ravel(), errors.ravel()))
        return listed if values.size == 1 else f"({listed})"
    place = np.unravel_index(abs(values).argmax(), values.shape)
    return f"up to {with_error(values[place], errors[place])} (entry {','.join(str(i + 1) for i in place)})"
