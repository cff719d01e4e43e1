"""What `qrbench.estimate` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.limits import LARGEST_DENSE
from qrbench.assimilation.smoothers import KalmanSmoother, Smoothed, smooth, with_proper_prior
from qrbench.errors import InputError, NotApplicableError
from qrbench.files.observations import Observations
from qrbench.numerics.covariance import Structure, Symmetric
from qrbench.own_data.faults import explained
from qrbench.own_data.misfit import misfit_warnings
from qrbench.systems.problem import Problem


@dataclass(frozen=True, eq=False)
class Findings:
    """Q or R is the held value where it is fixed, and None where the method does not estimate it.

    A standard error is infinite where the observations do not identify the entry. `loglik` is the total,
    with the 2π term. `comparison` ranks the methods, if there were several; the rest is of the best.
    Where Q is of fields, `Q_parameters` and `R_parameters` give both by name, and a matrix of more than
    200 rows is None.

    `findings` say how the errors depart from white Gaussian ones, and `extension` has the numbers. With
    `auto` all else is of the white-noise estimate, unless the model file asks for an extension.
    """

    method: str
    Q: np.ndarray | None
    R: np.ndarray | None
    Q_stderr: np.ndarray | None
    R_stderr: np.ndarray | None
    loglik: float | None
    converged: bool | None
    passes: int
    seconds: float
    warnings: list[str]
    notes: list[str]
    inflation: float | np.ndarray | None
    relaxation: float | None
    parameters: dict[str, float]
    parameters_stderr: dict[str, float] | None
    comparison: pd.DataFrame | None = field(repr=False)
    observations: Observations = field(repr=False)
    _estimate: Estimate = field(repr=False)
    _problem: Problem = field(repr=False)
    _seed: int = field(repr=False)
    Q_parameters: dict[str, float] | None = None
    R_parameters: dict[str, float] | None = None
    findings: list[str] = field(default_factory=list)
    extension: Extension | None = None
    extension_stderr: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def smoothed(self) -> Smoothed:
        """The filter's and the smoother's states and innovations under the estimate, made on first use."""
        try:
            with explained(self._problem, "The smoothed states", "the smoother"):
                return smooth_with(self._estimate, self._problem, self._seed)
        except NotApplicableError as reason:
            raise InputError(f"There are no smoothed states: {reason}. Choose another filter.kind.") from None

    def to_dict(self) -> dict[str, Any]:
        """What `qrbench estimate --json` prints."""
        keys = ["Q", "R", "Q_stderr", "R_stderr", "loglik", "converged", "passes", "seconds", "warnings"]
        keys += ["parameters", "parameters_stderr"]
        optional = "Q_parameters", "R_parameters", "inflation", "relaxation"
        keys += [key for key in optional if getattr(self, key) is not None]
        result = {key: getattr(self, key) for key in keys}
        if self.findings or self.extension:
            result["findings"], result["extension"] = (
                self.findings,
                self.extension and self.extension.to_dict(),
            )
            result["extension_stderr"] = self.extension_stderr
        if self.comparison is not None:
            result |= {"method": self.method, "comparison": self.comparison.to_dict("records")}
        return _plain(result)


def _plain(value: Any) -> Any:
    """As JSON can hold it: it has no NaN and no infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def smooth_with(estimate: Estimate, problem: Problem, seed: int, start: int = 0) -> Smoothed:
    Q, R = pair(estimate, problem)
    tuning: dict[str, Any] = {"inflation": estimate.inflation, "relaxation": estimate.relaxation}
    return smooth(problem, Q, R, seed, start=start, extension=estimate.needed, **tuning)


def _loglik(estimate: Estimate, problem: Problem, seed: int) -> float:
    """Exact on a linear problem, whichever filter and prior the method used; else the method's own first."""
    if estimate.needed and problem.diffuse and problem.filter == "ekf":
        # An extension takes a proper prior, whose share is taken out so that the white fit's compares.
        Q, R = pair(estimate, problem)
        flat, proper = (
            KalmanSmoother(each).loglik(Q, R) for each in (problem, with_proper_prior(problem, Q, R))
        )
        return smooth_with(estimate, problem, seed).loglik + flat - proper
    # With a variational scheme, the question is how that fares.
    if problem.sequential is not problem or estimate.needed:
        return smooth_with(estimate, problem, seed).loglik
    tuned = estimate.inflation is not None or estimate.relaxation is not None or problem.inflation != 1
    if problem.linear and not tuned and not KalmanSmoother.refusal(problem):
        return KalmanSmoother(problem).loglik(*pair(estimate, problem))
    return smooth_with(estimate, problem, seed).loglik if estimate.loglik is None else estimate.loglik


def conclude(
    method: str,
    estimate: Estimate,
    problem: Problem,
    data: Observations,
    seed: int,
    warnings: list[str],
    comparison: pd.DataFrame | None,
) -> Findings:
    warnings = [*warnings, *estimate.warnings]
    if estimate.converged is not None and not estimate.converged:
        warnings.append(f"{method} stopped after {estimate.passes} passes without having converged.")
    if estimate.repaired:
        warnings.append(f"{method} gave an indefinite matrix, which was replaced by the nearest valid one.")
    for letter in problem.unknown:
        if getattr(estimate, letter) is None:
            warnings.append(f"{method} does not estimate {letter}: its first guess was used.")
    found = estimate.extension.kinds if estimate.extension else ()
    for kind, wanted in (problem.extensions or {}).items():
        if wanted and kind not in found:
            warnings.append(f"The model asks for {kind}, which {method} did not estimate.")
    notes = list(estimate.notes)
    if problem.sequential is not problem:
        notes.append(f"The states and the log-likelihood are those of {problem.filter}.")
    loglik: float | None = None
    try:
        with np.errstate(all="ignore"):
            loglik = float(_loglik(estimate, problem, seed))
        if not np.isfinite(loglik):
            raise ArithmeticError("under this estimate the observations are impossible")
    except (ArithmeticError, NotApplicableError) as error:
        loglik = None
        warnings.append(f"There is no log-likelihood: {error}.")
    warnings += misfit_warnings(estimate, problem, data, lambda: smooth_with(estimate, problem, seed))
    fields = problem.Q_structure.operator
    largest = LARGEST_DENSE if fields else np.inf
    return Findings(
        method=method,
        Q=_matrix(estimate.Q, problem.Q_structure, problem.Q0) if problem.Q0.size <= largest else None,
        R=_matrix(estimate.R, problem.R_structure, problem.R0) if problem.p <= largest else None,
        Q_stderr=None if estimate.Q_stderr is None else np.asarray(estimate.Q_stderr),
        R_stderr=None if estimate.R_stderr is None else np.asarray(estimate.R_stderr),
        loglik=loglik,
        converged=None if estimate.converged is None else bool(estimate.converged),
        passes=int(estimate.passes),
        seconds=estimate.seconds,
        warnings=warnings,
        notes=notes,
        inflation=estimate.inflation,
        relaxation=estimate.relaxation,
        parameters=dict(problem.parameters.values) if problem.parameters else {},
        parameters_stderr=estimate.parameters_stderr if problem.parameters else {},
        comparison=comparison,
        observations=data,
        _estimate=estimate,
        _problem=problem,
        _seed=seed,
        Q_parameters=_named(estimate.Q, problem.Q_structure, "Q") if fields else None,
        R_parameters=_named(estimate.R, problem.R_structure, "R") if fields else None,
        findings=list(estimate.findings),
        extension=estimate.extension,
        extension_stderr=estimate.extension_stderr,
    )


def _named(estimated: Symmetric | None, structure: Structure, letter: str) -> dict[str, float] | None:
    if structure.count == 0:
        return {}
    return None if estimated is None else structure.named(estimated, letter)


def _matrix(estimated: Symmetric | None, structure: Structure, guess: Symmetric) -> np.ndarray | None:
    if structure.count == 0:
        return guess.dense()
    return None if estimated is None else estimated.dense()
