"""What was found, a sentence each."""

import numpy as np

from qrbench.estimation.extending.likelihood import Fit, covariances
from qrbench.estimation.extending.selection import wanders

_OPENINGS = {
    "bias": "The model is biased: at each step the state gains {} more than it says",
    "sensor_bias": "The sensors are biased: they read {} too high",
    "Q_memory": "The model's errors persist: their correlation from one row to the next is {}",
    "R_memory": "The sensors' errors persist: their correlation from one row to the next is {}",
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
    "drift": "a change in Q or R",
}
NO_R = "R is near zero. Sensor errors that persist as long as the state's changes would look the same."
LINEARISED = "An extended Kalman filter that loses track at times has heavy tails too: try an ensemble."
_WANDERS = (
    "A sensor's error wanders too slowly for its memory to be measured, as one that creeps does. "
    "Give it a state of its own in the model."
)
_MOST_LISTED = 4
_VAGUE = 0.35  # a variance's relative standard error


def found(kind: str, fit: Fit, rivals: list[str], partial: list[str], supported: bool) -> str:
    """`rivals` would explain the data as well, and `partial` ones a part of them."""
    if kind == "R_memory" and wanders(fit):
        return _WANDERS
    values, errors = np.asarray(getattr(fit.extension, kind)), fit.stderr(kind)
    if kind == "cross":
        units = np.sqrt(np.outer(*(each.diagonal() for each in covariances(fit.extension)))).clip(1e-300)
        values, errors = values / units, errors / units
    text = _OPENINGS[kind].format(_sizes(values, errors))
    if kind == "R_tails" and (share := fit.extension.outlier_share):
        percent = _with_error(100 * share, 100 * fit.stderr("outlier_share"))
        size = _with_error(fit.extension.outlier_size or 1.0, fit.stderr("outlier_size"))
        text = f"The sensors have outliers: {percent}% of their errors are {size} times the usual size"
    if kind == "R_tails" and fit.extension.outliers_apart:
        text += ", each sensor by itself"
    text += "."
    if not supported:
        return f"The data show no clear sign of {NAMES[kind]}; {kind} is fitted as {_sizes(values, errors)}."
    if fit.count(kind) < values.size:
        text += (
            f" The data show only {fit.count(kind)} of its {values.size} directions, such as a difference "
            "between two entries: the rest is taken as zero, and the errors leave it out."
        )
    if (
        kind == "R_memory"
        and (fit.stderr("R").diagonal() > _VAGUE * covariances(fit.extension)[1].diagonal()).any()
    ):
        text += " They look much like the state's own changes, so their size is poorly known."
    if rivals := [NAMES[rival] for rival in rivals if rival not in fit.extension.kinds]:
        text += f" The data cannot tell this from {', or from '.join(rivals)}."
    if partial:
        text += f" Part of it could be {NAMES[partial[0]]}."
    return text


def nothing(restricted: bool) -> str:
    if restricted:
        return "The innovations support none of the extensions that were tested."
    return "The innovations give no reason to doubt white Gaussian errors."


def unconfirmed(kinds: list[str]) -> str:
    names = " and ".join(NAMES[kind] for kind in kinds)
    return f"A Kalman filter points to {names}, but the ensemble predicts no better for it: it is left out."


def untested(reason: str) -> str:
    return f"Bias, memory and tails were not tested, as {reason}."


def passed_over(kinds: list[str]) -> str:
    names = "; ".join(NAMES[kind] for kind in kinds)
    return f"These were not tested here, and could pass for something else: {names}."


def rough(letters: list[str]) -> str:
    return f"These sizes are rougher than their errors say: {' and '.join(letters)} could only be rescaled."


def unseen(kinds: list[str]) -> str:
    return f"With this model the data cannot show {', nor '.join(NAMES[kind] for kind in kinds)}."


def _sizes(values: np.ndarray, errors: np.ndarray) -> str:
    if (values.ndim < 2 and values.size <= _MOST_LISTED) or values.size == 1:
        listed = ", ".join(map(_with_error, values.ravel(), errors.ravel()))
        return listed if values.size == 1 else f"({listed})"
    place = np.unravel_index(abs(values).argmax(), values.shape)
    return f"up to {_with_error(values[place], errors[place])} (entry {','.join(str(i + 1) for i in place)})"


def _with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    digits = int(np.clip(np.floor(np.log10(abs(value) or 1.0)) - np.floor(np.log10(error or 1.0)) + 2, 1, 8))
    return f"{value:.{digits}g} ± {error:.2g}"
