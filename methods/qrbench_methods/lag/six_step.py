"""The six-step method: the gain that whitens the innovations, then R and Q from that gain."""

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from qrbench import DivergedError, Estimate, Method, NotApplicableError, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    Matrix,
    Tensor,
    affordable,
    history_row,
    kernel,
    linalg,
    nearest_valid,
    relative_change,
)
from qrbench_methods.lag import _terms
from qrbench_methods.lag._cycles import Cycles, too_large

_FIRST_STEP, _LONGEST_STEP, _PATIENCE, _MOST_ALTERNATIONS = 0.01, 0.2, 5, 100


class SixStep(Method):
    """Descends on a constant gain W until the innovations are uncorrelated, reads R off the residuals and
    Q off W S Wᵀ, and starts again from the gain that those give.

    It works in the units of the starting value, with at most a quarter as many lags as cycles. With
    observations every m steps it takes the m-step system. Q is fitted to its structure by least squares,
    without regularisation. The round with the whitest innovations is returned.

    Its short steps take hundreds of runs to get where `als` does in a few. A known Q or R does not guide
    the gain.
    """

    name = "six-step"
    family = "lag"
    mark = "published"
    source = "Zhang, Sidoti, Bienkowski, Pattipati, Bar-Shalom and Kleinman (2020), IEEE Access 8, 59362"
    source_checked = (
        "A third-party summary, for the steps and defaults; finite differences, for the gradient."
    )
    needs = "A linear, constant system; all sensors at one regular interval."
    cost = "One Kalman filter pass, and up to 100 runs of a constant-gain filter in each of up to 20 rounds."
    assumes = ("one run",)
    tunable = {"lags": (5, 15, 40, 100)}

    lags: int = 40
    descents: int = 100
    iterations: int = 20
    tol: float = 1e-6

    def skip_reason(self, problem: Problem) -> str | None:
        _terms.require_at_least(2, lags=self.lags)
        _terms.require_at_least(1, descents=self.descents, iterations=self.iterations)
        _terms.require_at_least(0, tol=self.tol)
        if not problem.linear:
            return "it needs a linear model and a linear observation operator"
        if not (problem.model.constant and problem.observe.constant) or (problem.G and problem.G.span):
            return "it needs a steady gain: constant F, G and H, and no reported errors"
        seen = ~np.isnan(problem.observations)
        rows = np.flatnonzero(seen.any(axis=1))
        if not seen[rows].all() or np.diff(rows, 2).any():
            return "it needs a steady gain: all sensors at one regular interval, without gaps"
        cells = len(problem.Q_structure.cell_norm)
        return _terms.out_of_reach(problem, cells, 3 + problem.p) or too_large(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        system = _System(problem, rng, self.lags)
        Q, R, least = problem.Q0, problem.R0, np.inf
        history, repaired, converged = [history_row(0, Q, R)], False, False
        try:
            W, _ = system.steady(Q, R)  # step 1
        except DivergedError as error:
            raise NotApplicableError(str(error)) from None
        warnings = system.undetermined(W)
        for _ in affordable(self.iterations):
            J, W, S = self._descend(system, W)  # steps 2 and 3
            if converged := bool(least - self.tol < J):
                break
            R, R_repaired = system.R_from(W, S)  # step 4
            Q, Q_repaired = system.Q_from(W @ S @ W.T, R, self.tol)  # step 5
            W, _ = system.steady(Q, R)  # step 6
            least, repaired = J, Q_repaired or R_repaired
            history.append(history_row(len(history), Q, R))
        return Estimate(
            Q,
            R,
            history=np.array(history),
            passes=system.passes,
            converged=converged,
            repaired=repaired,
            warnings=warnings,
        )

    def _descend(self, system: "_System", W: Matrix) -> tuple[float, Matrix, Matrix]:
        """The least J that was met, with its gain and innovation covariance."""
        F, H, step, last, waited = system.F, system.H, _FIRST_STEP, np.inf, 0
        for turn in affordable(self.descents):
            C = system.autocovariances(W)
            J, gradient = correlation(C, F, H, W)
            if turn == 0:
                best = J, W, C[0]
            else:
                step = step / 2 if last < J else min(1.1 * step, _LONGEST_STEP)
                best, waited = ((J, W, C[0]), 0) if best[0] > J else (best, waited + 1)
            while abs(np.linalg.eigvals(F - F @ (W - step * gradient) @ H)).max() >= 1 and step > 1e-12:
                step /= 2
            size = float(np.linalg.norm(gradient))
            if waited >= _PATIENCE or min(J, size) < self.tol or step * size < self.tol * np.linalg.norm(W):
                break
            W, last = W - step * gradient, J
        return best


def correlation(C: Tensor, F: Matrix, H: Matrix, W: Matrix) -> tuple[float, Matrix]:
    """J, half the sum of the squared autocorrelations, and its gradient in W at fixed variances.

    C[i] = E[d(k + i) d(k)ᵀ] is A[i - 1] X, with A[i] = H (F − F W H)ⁱ F and X = P Hᵀ − W C[0].
    """
    closed, lagged, variances = F - F @ W @ H, C[1:], C[0].diagonal()
    D, ahead = lagged / np.outer(variances, variances), [H]
    for _ in lagged[1:]:
        ahead.append(ahead[-1] @ closed)
    A = np.array(ahead) @ F
    X = np.linalg.lstsq(A.reshape(-1, len(F)), lagged.reshape(-1, len(H)), 1e-9)[0]
    Y = np.einsum("iab,iac->bc", A, D)
    source = (Y - H.T @ W.T @ Y) @ H
    Z = solve_discrete_lyapunov(closed.T, source + source.T)
    steps = np.arange(len(D))  # later[i] = Σ D[i + j + 1] lagged[j]ᵀ, from the change of A itself
    later = np.tensordot(np.concatenate([D, 0 * D])[steps[:, None] + steps + 1], lagged, ((1, 3), (0, 2)))
    return float((D * lagged).sum() / 2), -Y @ C[0] - F.T @ Z @ F @ X - np.einsum("iab,iac->bc", A, later)


def _power(matrix: Matrix, exponent: float) -> Matrix:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


class _System:
    """A cycle's F, H and terms of Q in the units of the first guess, and the observations."""

    def __init__(self, problem: Problem, rng: np.random.Generator, lags: int) -> None:
        cycles, n, start = Cycles(problem, rng), problem.n, _terms.spin_up(problem)
        units = self.units = _terms.deviations(problem.model_error(problem.Q0).diagonal())
        self.F, self.H = cycles.M[-1] * units / units[:, None], cycles.H[-1] * units
        self.terms = cycles.added[-1].reshape(-1, n, n) / np.outer(units, units)
        self.problem, self.R_units = problem, np.outer(cycles.sensor_units, cycles.sensor_units)
        self.y, self.shift, self.filter = cycles.y[start:], cycles.shift[start:], cycles.filter
        self.interval = int(np.diff(np.flatnonzero(~np.isnan(problem.observations[:, 0])))[0])
        self.lags, self.passes = min(lags, max(len(self.y) // 4, 2)), 1

    def autocovariances(self, W: Matrix) -> Tensor:
        d, gain = self.y.copy(), np.ascontiguousarray(W * self.units[:, None])
        _innovations(self.filter, self.interval, self.H / self.units, gain, self.shift, d)
        self.passes += 1
        count = len(d) - self.lags
        if not (d[:count] ** 2).sum(axis=0).all():
            raise NotApplicableError("a sensor's innovations are all zero")
        return np.array([d[i : i + count].T @ d[:count] / count for i in range(self.lags)])

    def added(self, Q: Symmetric) -> Matrix:
        return np.tensordot(np.r_[_terms.cells_of(self.problem.Q_structure, Q), 1.0], self.terms, 1)

    def steady(self, Q: Symmetric, R: Symmetric) -> tuple[Matrix, Matrix]:
        """The Kalman filter's gain and analysis covariance."""
        H, added, noise = self.H, self.added(Q), R.dense() / self.R_units
        try:
            P = solve_discrete_are(self.F.T, H.T, (added + added.T) / 2, noise)
            W = np.linalg.solve(H @ P @ H.T + noise, H @ P).T
        except ValueError:
            raise DivergedError("the Riccati equation has no stable solution") from None
        return W, P - W @ H @ P

    def R_from(self, W: Matrix, S: Matrix) -> tuple[Symmetric, bool]:
        """Solves R S⁻¹ R = T, the residuals' covariance."""
        left, root, inverse = np.eye(len(S)) - self.H @ W, _power(S, 0.5), _power(S, -0.5)
        R = root @ _power(inverse @ left @ S @ left.T @ inverse, 0.5) @ root
        return nearest_valid(self.problem.R_structure, (R + R.T) / 2 * self.R_units, self.problem.R0)

    def Q_from(self, WSW: Matrix, R: Symmetric, tol: float) -> tuple[Symmetric, bool]:
        """Alternates between Q = Pᵃ + W S Wᵀ − F Pᵃ Fᵀ and the steady Pᵃ, from Pᵃ = 0."""
        structure, Q = self.problem.Q_structure, self.problem.Q0
        fit, P = np.linalg.pinv(self.terms[:-1].reshape(-1, WSW.size).T), np.zeros_like(WSW)
        for turn in range(_MOST_ALTERNATIONS):
            cells, old = fit @ (P + WSW - self.F @ P @ self.F.T - self.terms[-1]).ravel(), Q
            Q, repaired = nearest_valid(structure, _terms.matrix_of(structure, cells), self.problem.Q0)
            if turn and relative_change(old, Q) < tol:
                break
            _, P = self.steady(Q, R)
        return Q, repaired

    def undetermined(self, W: Matrix) -> list[str]:
        """The rank condition: whether the cells of Q and R can be told apart by the autocovariances."""
        F, H, R_terms = self.F, self.H, _terms.terms(self.problem.R_structure)[:-1] / self.R_units
        closed, columns = F - F @ W @ H, []
        ahead = np.vstack([H @ np.linalg.matrix_power(closed, i) @ F for i in range(len(F))])
        for Q, R in [*((Q, 0 * self.R_units) for Q in self.terms[:-1]), *((0 * F, R) for R in R_terms)]:
            PH = solve_discrete_lyapunov(closed, Q + F @ W @ R @ W.T @ F.T) @ H.T
            column = np.vstack([H @ PH + R, ahead @ (PH - W @ (H @ PH + R))]).ravel()
            columns.append(column / (np.linalg.norm(column) or 1.0))
        return _terms.undetermined(len(columns) - int(np.linalg.matrix_rank(columns, 1e-9)), len(columns))


@kernel
def _innovations(f: Filter, steps: int, H: Matrix, W: Matrix, shift: Matrix, d: Matrix) -> None:
    """Turns the observations d into a constant-gain filter's innovations. The model's input cancels."""
    x, moved, push, predicted = np.zeros(len(W)), np.empty(len(W)), np.empty(len(W)), np.empty(len(H))
    linalg.apply(f.model, x, push)
    for c in range(len(d)):
        linalg.product(H, x, predicted)
        linalg.add(predicted, -1.0, d[c])
        linalg.product(W, d[c], moved)
        linalg.add(moved, 1.0, x)
        linalg.add(shift[c], -1.0, x)
        for _ in range(steps):
            linalg.apply(f.model, x, moved)
            linalg.copy(moved, x)
            linalg.add(push, -1.0, x)
