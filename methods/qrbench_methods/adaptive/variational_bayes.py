from typing import Literal

import numpy as np

from qrbench import Estimate, InputError, Method, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    Indices,
    Matrix,
    adopt,
    analyse,
    forecast,
    kernel,
    linalg,
    measure,
    state_covariance,
)
from qrbench_methods._systems import counted_steps
from qrbench_methods.adaptive._moments import add_square, spread
from qrbench_methods.adaptive._reshaping import reshapable_scheme, set_covariance

# Huang et al.: the cycles that the first guess of R counts for.
_TAU = 3.0


class VariationalBayes(Method):
    """Gives each variance of R an inverse-gamma law (α, β), and at each cycle alternates between the
    analysis with R = β / α and the update of β by e² + H Pᵃ Hᵀ.

    α starts at 1, with β / α the starting value, and both fade by `rho` a cycle; none means 1, or 1 − e⁻⁴
    where the problem drifts. Covariances between sensors are updated as the variances are.

    `form="huang"` also moves Pᶠ, and is `huang-vb`.

    Q is taken as known. Where its starting value is wrong, R makes up for it in the innovation variance.
    """

    name = "variational-bayes"
    revision = 2
    family = "adaptive"
    mark = "published"
    estimates = ("R",)
    online = True
    source = "Särkkä and Nummenmaa (2009), IEEE Transactions on Automatic Control 54"
    source_checked = "The code of a survey (IDM-UWB, VBM.m)."
    needs = "any filter; Q known"
    cost = "one filter pass, with two analyses a cycle"
    assumes = ()
    tunable = {"rho": (None, 0.98, 0.995, 0.999)}
    tau = _TAU  # the same for each nominal Pᶠ

    rho: float | None = 0.999
    iterations: int | None = None
    form: Literal["sarkka", "huang"] = "sarkka"

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        huang = self.form == "huang"
        rho = 1.0 - np.exp(-4) * (huang or problem.drifts) if self.rho is None else self.rho
        iterations = (10 if huang else 2) if self.iterations is None else self.iterations
        if not 0 < rho <= 1 or iterations < 1:
            raise InputError(f"{self.name} needs 0 < rho <= 1 and iterations >= 1.")
        if not self.tau > 0:
            raise InputError(f"{self.name} needs tau > 0.")
        f = Filter(problem, rng, reshapable_scheme(problem) if huang else None)
        room = linalg.zeros(problem.n if huang and f.ensemble else 1)
        _adapt(f, rho, self.tau, iterations, huang, counted_steps(problem), room)
        return f.result(self.estimates)


@kernel
def _adapt(
    f: Filter, rho: float, tau: float, iterations: int, huang: bool, steps: Indices, room: Symmetric
) -> None:
    R, members, P = f.R, np.empty(f.members.shape), np.empty(f.P.shape)
    n = len(f.mean) if huang else 0
    nominal, moved = np.empty((n, n)), np.empty((n, n))
    row, column = R.envelope.row, R.envelope.column
    alpha, beta, square = (
        np.full(len(row), _TAU / 2 if huang else 1.0),
        np.empty(len(row)),
        np.empty(len(row)),
    )
    while forecast(f):
        if steps[f.time] == 0:
            analyse(f)
            continue
        for e in range(len(row)):
            beta[e] = rho * alpha[e] * R.moment[e]
            alpha[e] = rho * alpha[e] + 0.5 * (f.seen[row[e]] and f.seen[column[e]])
        linalg.copy(f.members, members)
        linalg.copy(f.P, P)
        square.fill(0.0)
        if huang:  # it starts from the forecast in the place of an analysis
            add_square(R, f.innovation, 1.0, square)
            spread(f, True, f.inflation, square)
            state_covariance(f, nominal)
        for done in range(iterations + (not huang)):
            for e in range(len(row)):
                if f.seen[row[e]] and f.seen[column[e]]:
                    R.moment[e] = (beta[e] + square[e] / 2) / alpha[e]
            adopt(R)
            if done == iterations:
                break
            if huang:
                state_covariance(f, moved)
                linalg.rescale(moved, 1.0 if done else f.inflation)
                _move_forecast_covariance(f, nominal, tau, moved)
            elif done:
                linalg.copy(P, f.P)
            if done or huang:  # back to the forecast
                linalg.copy(members, f.members)
                if huang:
                    set_covariance(f, nominal, moved, room)
                measure(f)
            analyse(f)
            square.fill(0.0)
            add_square(R, f.residual, 1.0, square)
            spread(f, True, 1.0, square)


@kernel
def _move_forecast_covariance(f: Filter, nominal: Matrix, tau: float, P: Matrix) -> None:
    """From Pᵃ to (τ Pᶠ + Pᵃ + q qᵀ) / (τ + 1), before the inflation that `analyse` applies."""
    q = f.mean - f.forecast_mean
    for i in range(len(q)):
        for j in range(len(q)):
            P[i, j] = (tau * nominal[i, j] + (P[i, j] + q[i] * q[j]) / f.inflation) / (tau + 1)
