"""Mehra's three steps: P Hᵀ from the innovations' autocovariances, then R, then Q."""

import numpy as np
from numpy.linalg import matrix_power

from qrbench import Coded, Estimate, Method, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    Matrix,
    Tensor,
    affordable,
    analyse,
    forecast,
    history_row,
    kernel,
    linalg,
    nearest_valid,
    relative_change,
    transposed_gain,
)
from qrbench_methods.lag import _terms

# A cycle counts once its innovation variances are this near their steady values.
_SETTLED = 0.01


@kernel
def _record(f: Filter, innovations: Matrix, variances: Matrix, gain: Matrix) -> None:
    while forecast(f):
        analyse(f)
        linalg.copy(f.innovation, innovations[f.cycle - 1])
        for j in range(f.S.size):
            variances[f.cycle - 1, j] = f.S.values[f.S.envelope.diagonal[j]]
        transposed_gain(f, gain)


def _steady_filter(problem: Problem, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """The Kalman filter's innovations once it has settled (at least the later half), and its gain."""
    innovations, variances = np.zeros((2, problem.cycles, problem.p))
    gain = np.zeros((problem.p, problem.n))
    _record(Filter(problem, rng, "ekf"), innovations, variances, gain)
    unsettled = np.flatnonzero((abs(variances - variances[-1]) > _SETTLED * variances[-1]).any(axis=1))
    return innovations[min(unsettled.max(initial=0) + 1, problem.cycles // 2) :], gain.T


def _intervals(problem: Problem) -> np.ndarray:
    return np.unique(np.diff(np.flatnonzero(~np.isnan(problem.observations).all(axis=1))))


def _state_units(problem: Problem) -> np.ndarray:
    return _terms.deviations(problem.model_error(problem.Q0).diagonal())


def three_steps(
    C: Tensor, M: Matrix, H: Matrix, K: Matrix, terms: Tensor
) -> tuple[Matrix, Matrix, np.ndarray]:
    """R, and the equations `design @ cells = target` for Q = Σ cells[s] terms[s] + terms[-1].

    C[l] is E[d(k + l) d(k)ᵀ]. M and the terms are those of a whole cycle.
    """
    lags, inverse = range(1, len(C)), np.linalg.inv(M)
    closed_loop = M - M @ K @ H
    B = np.vstack([H @ matrix_power(closed_loop, lag - 1) @ M for lag in lags])
    PH = K @ C[0] + np.linalg.pinv(B) @ np.vstack(list(C[1:]))
    R = C[0] - H @ PH

    # P = M P Mᵀ + Ω + Q, applied `lag` times and multiplied so that P appears only as P Hᵀ.
    omega = M @ (K @ C[0] @ K.T - K @ PH.T - PH @ K.T) @ M.T
    terms = np.concatenate([terms[:-1], terms[-1:] + omega])
    forward, backward = ([H @ matrix_power(A, j) for j in range(len(C))] for A in (M, inverse))
    design, target = [], []
    for lag in lags:
        sums = np.sum([forward[j] @ terms @ backward[lag - j].T for j in range(lag)], axis=0)
        design.append(sums[:-1].reshape(len(terms) - 1, R.size).T)
        target.append((PH.T @ backward[lag].T - forward[lag] @ PH - sums[-1]).ravel())
    return (R + R.T) / 2, np.vstack(design), np.concatenate(target)


class Mehra(Method):
    """Solves for P Hᵀ, R and Q in turn from the autocovariances of a steady Kalman filter's innovations.

    It uses n lags unless told otherwise, and repeats with the gain that its estimate gives;
    `iterations=1` is the one-shot method. At most n p entries of Q can be identified.

    Deviations: with observations every m steps, it works on the m-step system and fits Q through Σ M Q Mᵀ. Q
    is fitted in its structure by least squares, as the smallest change from the starting value. A known Q or
    R does not help it to estimate the other. The equations for Q hold powers of M⁻¹, so they are noisy where
    the model damps strongly between observations. `als` has none of these limits, and takes gaps and
    nonlinear models.
    """

    name = "mehra"
    family = "lag"
    mark = "published"
    source = "Mehra (1970), IEEE Transactions on Automatic Control 15, 175-184"
    source_checked = "Exact autocovariances, from which it returns Q and R. The equations were derived."
    needs = "A linear, observable system with an invertible model; all sensors at one regular interval."
    cost = "Up to 5 Kalman filter passes."
    assumes = ("one run",)
    tunable = {"lags": (None, 5), "iterations": (1, 5)}

    lags: int | None = None
    iterations: int = 5
    tol: float = 0.01

    def skip_reason(self, problem: Problem) -> str | None:
        _terms.require_at_least(1, lags=self.lags, iterations=self.iterations)
        _terms.require_at_least(0, tol=self.tol)
        if not problem.linear:
            return "it needs a linear model and a linear observation operator"
        if not (problem.model.constant and problem.observe.constant) or (problem.G and problem.G.span):
            return "it needs a steady gain: constant F, G and H, and no reported errors"
        lags = self.lags or problem.n
        if reason := _terms.out_of_reach(problem, len(problem.Q_structure.cell_norm), lags):
            return reason
        seen = ~np.isnan(problem.observations)
        if len(_intervals(problem)) > 1 or (seen.any(axis=1) != seen[:, seen.any(axis=0)].all(axis=1)).any():
            return Coded(
                "no-steady-gain", "it needs a steady gain: all sensors at one regular interval, without gaps"
            )
        _, M, H = self._system(problem)
        if np.linalg.cond(M) > 1e12 ** (1 / lags):
            return Coded("singular", "it needs powers of the inverse model, which is too nearly singular")
        if np.linalg.matrix_rank(np.vstack([H @ matrix_power(M, j) for j in range(lags)])) < problem.n:
            return Coded("not-observable", f"the state is not observable from {lags} observation times")
        return None

    @staticmethod
    def _system(problem: Problem) -> tuple[Matrix, Matrix, Matrix]:
        """A step's model, a cycle's model and H, in the units of the first guess."""
        units, origin = _state_units(problem), np.zeros(problem.n)
        F = problem.model.jacobian(origin) * units / units[:, None]
        H = problem.observe.jacobian(origin) * units / _terms.observation_units(problem)[:, None]
        H[np.isnan(problem.observations).all(axis=0)] = 0.0
        return F, matrix_power(F, int(_intervals(problem)[0])), H

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        structure, (F, M, H) = problem.Q_structure, self._system(problem)
        units, sensor_units = _state_units(problem), _terms.observation_units(problem)
        added = [problem.model_error(Symmetric.of(term)).dense() for term in _terms.terms(structure)]
        per_step = np.array(added) / np.outer(units, units)
        terms = per_step
        for _ in range(_intervals(problem)[0] - 1):
            terms = F @ terms @ F.T + per_step
        guess, cell_units = _terms.cells_of(structure, problem.Q0), _terms.cell_units(structure, problem.Q0)
        reporting = ~np.isnan(problem.observations).all(axis=0)
        Q, R = problem.Q0, problem.R0
        history = [history_row(0, Q, R)]
        for passes, _ in enumerate(affordable(self.iterations), 1):
            tuned = problem.replace(Q0=Q, R0=R, inflation=1.0, keep_states=False)
            d, K = _steady_filter(tuned, rng)
            d, K = d / sensor_units, K * sensor_units / units[:, None]
            lags = range((self.lags or problem.n) + 1)
            C = np.array([d[lag:].T @ d[: len(d) - lag] / (len(d) - lag) for lag in lags])
            raw_R, design, target = three_steps(C, M, H, K, terms)
            change, _, rank, _ = np.linalg.lstsq(design * cell_units, target - design @ guess, 1e-9)
            raw_Q = _terms.matrix_of(structure, guess + cell_units * change)
            raw_R = np.where(np.outer(reporting, reporting), raw_R * np.outer(sensor_units, sensor_units), R)
            Q, Q_repaired = nearest_valid(structure, raw_Q, problem.Q0)
            R, R_repaired = nearest_valid(problem.R_structure, raw_R, problem.R0)
            history.append(history_row(passes, Q, R))
            if converged := max(relative_change(tuned.Q0, Q), relative_change(tuned.R0, R)) < self.tol:
                break
        return Estimate(
            Q,
            R,
            history=np.array(history),
            passes=passes,
            converged=converged,
            repaired=Q_repaired or R_repaired,
            warnings=_terms.undetermined(len(guess) - int(rank), len(guess)),
        )
