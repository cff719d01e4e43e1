"""Other packages' models as the tables of a model or scenario file. None is imported unasked."""

from typing import Any

from qrbench.errors import InputError
from qrbench.files.adapters.filters import from_filterpy, from_pykalman
from qrbench.files.adapters.state_space import from_statsmodels
from qrbench.files.adapters.translation import Translation, classes_of
from qrbench.files.model_file.schema import place

__all__ = ["Translation", "translate"]

_TRANSLATORS = {
    ("statsmodels", "MLEModel"): from_statsmodels,
    ("statsmodels", "MLEResults"): from_statsmodels,
    ("statsmodels", "MLEResultsWrapper"): from_statsmodels,
    ("filterpy", "KalmanFilter"): from_filterpy,
    ("pykalman", "KalmanFilter"): from_pykalman,
}
_TAKEN = {
    "statsmodels": "a state-space model (MLEModel) or its results",
    "filterpy": "the linear KalmanFilter",
    "pykalman": "the linear KalmanFilter",
    "dapper": "a HiddenMarkovModel, by qrbench.Scenario.from_dapper",
}


def translate(model: Any) -> Translation | None:
    """None if the object is from none of these packages."""
    classes = classes_of(model)
    for package, name in classes:
        if (package, name) in _TRANSLATORS:
            origin = f"the {package} model"
            with place(origin):
                return _TRANSLATORS[package, name](model, origin)
    for package, _ in classes:
        if package in _TAKEN:
            raise InputError(
                f"Of {package}, qrbench takes {_TAKEN[package]}. For this {type(model).__name__}, write a "
                "model file, or give its tables as a dict, which may hold arrays and functions.",
                code="unsupported",
            )
    return None
