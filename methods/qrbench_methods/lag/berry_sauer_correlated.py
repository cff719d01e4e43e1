"""Lagged innovations where the model's error and the observations' are correlated."""

from collections.abc import Callable, Iterable

import numpy as np

from qrbench import Coded, Estimate, Extension, Method, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    Matrix,
    Structure,
    Tensor,
    Vector,
    affordable,
    history_row,
    nearest_valid,
    pass_cap,
    relative_change,
)
from qrbench_methods.lag import _terms
from qrbench_methods.lag._correlated import Responses, run_correlated

_MOST_CROSS_ENTRIES = 100
_PASS_COST, _FEWEST_PASSES = 10, 3  # the cost is in passes of EM, which the cap counts
# A combination of correlations is held at zero unless its standard error is below this.
_WIDEST_ERROR = 0.15
_STRONGEST = 0.99  # canonical correlation
# The least information in a unit of the clearest cell of Q, and of R, however small the first guess.
_VISIBLE = 100.0


class BerrySauerCorrelated(Method):
    """Filters with the gain (Pᶠ Hᵀ + X) (H Pᶠ Hᵀ + R + H X + Xᵀ Hᵀ)⁻¹, where X = E[η εᵀ], and fits Q, R and
    X to the products of its innovations at lags 0 and 1.

    Deviations: only the filter is the source's, in its extended and not its unscented or ensemble form. The
    estimator is ours: the lag equations of `berry-sauer` with X among the unknowns, whitened, solved over the
    whole record, and repeated at the new gain. With fewer sensors than variables it takes n / p lags. The
    first pass leaves X at zero.

    Limits: a constant linear system cannot tell much of X from a change of Q and R, and a scalar one none of
    it. What the data do not determine is held at zero, with a warning; Q and R then take it up, and
    predict the observations as well as the truth would, but not the state. Like `em-eks` it fails where
    the extended filter does.
    """

    name = "berry-sauer-correlated"
    family = "lag"
    mark = "improved"
    no_published_form = (
        "Only the paper's abstract and introduction were at hand. They do not give its estimator of the "
        "cross-covariance."
    )
    revision = 3
    source = "After Berry and Sauer (2018), Monthly Weather Review 146, 2913-2931"
    source_checked = "A dense joint Gaussian, for the filter and for the coefficients of the lag equations."
    needs = f"The tangent linear model; one constant G or none; at most {_MOST_CROSS_ENTRIES} entries in X."
    tangent = True
    cost = "A few filter passes, each with a covariance recursion for each unknown."
    assumes = ()

    iterations: int | None = None
    tol: float = 0.02
    lags: int | None = None

    def _lags(self, problem: Problem) -> int:
        return self.lags or -(-problem.n // problem.p)

    def skip_reason(self, problem: Problem) -> str | None:
        _terms.require_at_least(2, iterations=self.iterations)
        _terms.require_at_least(1, lags=self.lags)
        _terms.require_at_least(0, tol=self.tol)
        if (entries := problem.Q0.size * problem.p) > _MOST_CROSS_ENTRIES:
            return Coded(
                "too-large",
                f"the cross-covariance has {entries} entries, and it estimates at most {_MOST_CROSS_ENTRIES}",
            )
        if problem.G is not None and not (problem.G.each == 1 and problem.G.constant):
            return "a cross-covariance needs one G for all time steps, and no continuous time"
        cells = len(problem.Q_structure.cell_norm) + len(problem.R_structure.cell_norm)
        return _terms.out_of_reach(problem, cells + entries, self._lags(problem))

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        G = np.eye(problem.n) if problem.G is None else problem.G.at(problem.first_step)[0]
        plain = problem.replace(inflation=1.0, keep_states=False)
        Q, R, X = problem.Q0, problem.R0, np.zeros((problem.Q0.size, problem.p))
        history, converged = [history_row(0, Q, R)], False
        for done in affordable(self.iterations or max(pass_cap(problem) // _PASS_COST, _FEWEST_PASSES)):
            responses = Responses(*unknowns(problem, G), self._lags(problem))
            run_correlated(Filter(plain, rng, "ekf", Q=Q, R=R), np.ascontiguousarray((G @ X).T), responses)
            fit = _Fit(problem, responses.gram, Q, R, X)
            last, X = (Q, R, X), fit.cross() if done else X
            Q, R, repaired = fit.given(X)
            X = _admissible(X, Q, R)
            history.append(history_row(done + 1, Q, R))
            changes = (
                relative_change(last[0], Q),
                relative_change(last[1], R),
                abs((X - last[2]) / fit.X_units).max(),
            )
            if converged := bool(done and max(changes) < self.tol):
                break
        found = Estimate(
            Q, R, history=np.array(history), passes=done + 1, converged=converged, repaired=repaired
        )
        found.warnings = fit.warnings()
        if X.any():
            found.extension = Extension(cross=X)
            errors = np.linalg.norm(fit.errors, axis=1).reshape(X.shape)
            strongest = abs(X / _units(Q, R)).max()
            found.findings.append(
                f"The strongest correlation of a model error with a sensor's is {strongest:.2f}; "
                f"the standard errors of what is identified reach {errors.max():.2f}."
            )
            if fit.errors.shape[1] == X.size:
                found.extension_stderr["cross"] = errors * fit.X_units
        return found


def unknowns(problem: Problem, G: Matrix) -> tuple[Tensor, Tensor, Tensor]:
    """The Q, R and (G X)ᵀ of a unit of each: the cells of Q, then those of R, then the entries of X."""
    q, p = problem.Q0.size, problem.p
    own = [_terms.terms(structure)[:-1] for structure in (problem.Q_structure, problem.R_structure)]
    own.append((G @ np.eye(q * p).reshape(-1, q, p)).swapaxes(1, 2))
    edges = np.cumsum([0, *map(len, own)])
    Q, R, X = (np.pad(own[i], ((edges[i], edges[-1] - edges[i + 1]), (0, 0), (0, 0))) for i in range(3))
    return Q, R, X


class _Fit:
    """The normal equations of a pass at Q, R and X. Their unknowns are the cells, and X as correlations."""

    def __init__(self, problem: Problem, gram: Matrix, Q: Symmetric, R: Symmetric, X: Matrix) -> None:
        self.pairs = (problem.Q_structure, problem.Q0), (problem.R_structure, problem.R0)
        now = (problem.Q_structure, Q), (problem.R_structure, R)
        self.cell_units = np.maximum(_joined(_terms.cell_units, self.pairs), _joined(_terms.cell_units, now))
        cuts = [len(problem.Q_structure.cell_norm)]
        shown = np.split(gram.diagonal()[: len(self.cell_units)] * self.cell_units**2, cuts)
        for own, information in zip(np.split(self.cell_units, cuts), shown):
            own *= np.sqrt(max(_VISIBLE / (information.max(initial=0) or _VISIBLE), 1))
        self.X_units, c = _units(Q, R), len(self.cell_units)
        units, values = (
            np.r_[self.cell_units, self.X_units.ravel()],
            np.r_[_joined(_terms.cells_of, now), X.ravel()],
        )
        normal, right = (
            gram[:-1, :-1] * np.outer(units, units),
            units * (gram[:-1, -1] + gram[:-1, :-1] @ values),
        )
        self.open = int((np.linalg.eigvalsh(normal[:c, :c]) < 1).sum())
        # A ridge of one unit holds what the data leave open at the first guess.
        right[:c] += _joined(_terms.cells_of, self.pairs) / self.cell_units
        inverse = np.linalg.inv(normal[:c, :c] + np.eye(c))
        # The cells are those without X, less what X takes over. What is then left of X tells it apart.
        self.white, self.taken = inverse @ right[:c], inverse @ normal[:c, c:]
        information, directions = np.linalg.eigh(normal[c:, c:] - normal[c:, :c] @ self.taken)
        seen = information > _WIDEST_ERROR**-2
        self.errors = directions[:, seen] / np.sqrt(information[seen])
        self.score = right[c:] - normal[c:, :c] @ self.white

    def cross(self) -> Matrix:
        return (self.errors @ self.errors.T @ self.score).reshape(self.X_units.shape) * self.X_units

    def given(self, X: Matrix) -> tuple[Symmetric, Symmetric, bool]:
        cells = (self.white - self.taken @ (X / self.X_units).ravel()) * self.cell_units
        (Q, Q_repaired), (R, R_repaired) = (
            nearest_valid(structure, _terms.matrix_of(structure, own), guess)
            for (structure, guess), own in zip(self.pairs, np.split(cells, [len(self.pairs[0][0].cell_norm)]))
        )
        return Q, R, Q_repaired or R_repaired

    def warnings(self) -> list[str]:
        entries, seen = self.errors.shape
        held = Coded(
            "not-identified",
            f"The data cannot identify {entries - seen} of {entries} combinations of the cross-covariance. "
            "Those are held at zero, and Q and R take up whatever they are.",
        )
        return [held] * (seen < entries) + _terms.undetermined(self.open, len(self.white))


def _joined(measure: Callable[..., Vector], pairs: Iterable[tuple[Structure, Symmetric]]) -> Vector:
    return np.concatenate([measure(*pair) for pair in pairs])


def _units(Q: Symmetric, R: Symmetric) -> Matrix:
    return np.outer(_terms.deviations(Q.diagonal()), _terms.deviations(R.diagonal()))


def _admissible(X: Matrix, Q: Symmetric, R: Symmetric) -> Matrix:
    """With no canonical correlation near 1, so that [[Q, X], [Xᵀ, R]] is a covariance."""
    (left, left_inverse), (right, right_inverse) = _root(Q), _root(R)
    U, correlations, V = np.linalg.svd(left_inverse @ X @ right_inverse.T, full_matrices=False)
    return left @ (U * correlations.clip(max=_STRONGEST)) @ V @ right.T


def _root(matrix: Symmetric) -> tuple[Matrix, Matrix]:
    """L with L Lᵀ the matrix, and a left inverse of it."""
    spread = _terms.deviations(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix.dense() / np.outer(spread, spread))
    values, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
    return spread[:, None] * vectors * values, (vectors / values).T / spread
