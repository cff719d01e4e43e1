"""What a method returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qrbench.assimilation.course import reach
from qrbench.assimilation.extension import Extension
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.numerics.linalg.symmetric import Symmetric
from qrbench.systems.problem import Problem

HISTORY_COLUMNS = ("position", "q_mean", "r_mean", "inflation", "loglik")
LONGEST_HISTORY = 200


class _Uncounted(int):
    """One pass, which a comparison can tell from a pass that was counted."""


UNCOUNTED = _Uncounted(1)


class States(NamedTuple):
    """A row a model step, a column a variable."""

    mean: Matrix
    variance: Matrix


@dataclass
class Estimate:
    """What a method leaves as None, it has not estimated: the problem's own value is used.

    Q and R may be given as arrays. `inflation` multiplies the forecast covariance at each analysis;
    it is one number or one for each variable. `relaxation` is the weight of relaxation to the prior
    spread. `history` has the columns HISTORY_COLUMNS, where a position is a pass over the data or, for
    an online method, a model step. `states` are an online method's own analyses. `notes` say what a
    method chose. `structure_stderr` has the standard errors of Q's and R's parameters, by name.
    `extension` is what it knows of errors that are not white, with the standard errors in `extension_stderr`
    and the sentences in `findings`; `followed` is its pass over the window where Q or R drifts. With `white`,
    Q and R were fitted without the extension, but for the part of it that is `adopted`.
    `checks` maps each test that the method made of its own estimate to "passed", "failed" or "not run".
    `fit` fills in `seconds` and `model_steps`.
    """

    Q: Symmetric | None = None
    R: Symmetric | None = None
    inflation: float | Vector | None = None
    relaxation: float | None = None
    history: Matrix | None = None
    passes: int = UNCOUNTED
    converged: bool | None = None
    repaired: bool = False
    Q_stderr: Symmetric | None = None
    R_stderr: Symmetric | None = None
    loglik: float | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    states: States | None = None
    seconds: float = 0.0
    model_steps: int = 0
    parameters: dict[str, float] | None = None
    parameters_stderr: dict[str, float] | None = None
    structure_stderr: dict[str, float] | None = None
    extension: Extension | None = None
    extension_stderr: dict[str, Any] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    followed: Any = None
    white: bool = False
    adopted: Extension | None = None
    checks: dict[str, str] = field(default_factory=dict)

    @property
    def needed(self) -> Extension | None:
        """The extension that Q and R go with."""
        extension = self.adopted if self.white else self.extension
        return extension if extension and extension.steady else None


def pair(estimate: Estimate, problem: Problem) -> tuple[Symmetric, Symmetric]:
    """Its Q and R, with the first guess for one that it did not estimate."""
    return estimate.Q or problem.Q0, estimate.R or problem.R0


def history_row(
    position: int,
    Q: Symmetric | ArrayLike | None,
    R: Symmetric | ArrayLike | None,
    inflation: float = np.nan,
    loglik: float = np.nan,
    parameters: dict[str, float] | None = None,
) -> list[float]:
    """A row of `Estimate.history`. If the fit is stopped, the best values given here are its answer."""
    reach(Q, R, parameters, loglik)
    q_mean, r_mean = (np.nan if c is None else float(Symmetric.of(c).diagonal().mean()) for c in (Q, R))
    return [position, q_mean, r_mean, inflation, loglik]
