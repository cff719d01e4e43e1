from collections.abc import Iterator

import numpy as np
from scipy import linalg

from qrbench import Coded, Estimate, InputError, Method, NotApplicableError, Problem, Symmetric
from qrbench.toolkit import Matrix, Structure, Vector, nearest_valid

_LARGEST_STATE = 100
_LARGEST_FIT = 10_000_000  # entries of the least-squares matrix
_BATCHES = 30
_FEWEST_PAIRS = 10


class CovarianceMatching(Method):
    """Compares the observations with a free run of the model, without assimilation, and fits Q and R to
    the covariance of the misfit and of its differences over a few lags.

    The misfit z has covariance HPHᵀ + R, where P = FPFᵀ + Q, and z(k + s) − z(k) has twice that, less HFˢPHᵀ
    and its transpose. Each equation is weighted by its standard error, from batch means. The lags are the
    shortest at which observations occur. The misfit is centred and taken to be stationary. What the equations
    leave open stays near the starting value, with a warning.

    The review's eq. 24, Fu's form without lags, is not used. It needs a free run whose error is
    uncorrelated with the truth; here that error is part of the truth, and it would all be given to R.
    """

    name = "covariance-matching"
    family = "other"
    mark = "published"
    source = "Fu et al. (1993); Menemenlis and Chechelnitsky (2000)"
    source_checked = "Tandeo et al. (2020), eq. 23, from which the lagged equations were derived."
    needs = f"a stable linear model of at most {_LARGEST_STATE} variables"
    cost = "one model run, and a Lyapunov equation for each parameter of Q"
    assumes = ("one run",)
    tunable = {"lags": (2, 3, 5, 10)}

    lags: int = 3

    def skip_reason(self, problem: Problem) -> str | None:
        if not problem.linear:
            return "it needs a linear model and observation operator, to relate a free run's error to Q"
        if not problem.model.constant or problem.observe.span or (problem.G and problem.G.span):
            return "it needs a stationary misfit: constant F and G, and the same sensors at each time step"
        cells = len(problem.Q_structure.cell_norm) + len(problem.R_structure.cell_norm)
        if problem.n > _LARGEST_STATE or cells * (self.lags + 1) * problem.p**2 / 2 > _LARGEST_FIT:
            return f"it is limited to {_LARGEST_STATE} variables and a fit of {_LARGEST_FIT:,} entries"
        if abs(np.linalg.eigvals(problem.model.jacobian(problem.prior_mean))).max() > 1 - 1e-9:
            return Coded(
                "unstable", "the model is not stable, so a free run's error has no stationary covariance"
            )
        return None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.lags < 1:
            raise InputError(f"{self.name} needs lags >= 1.")
        start = problem.prior_mean
        free_run = np.vstack(
            [start, problem.model.trajectory(start, np.zeros((problem.steps - 1, problem.n)))]
        )
        misfit = np.ma.masked_invalid(problem.observations - problem.observe(free_run.T).T)
        misfit = (misfit - misfit.mean(axis=0)).filled(np.nan)
        lags = _shortest_lags(misfit, self.lags)
        series = [misfit, *(misfit[lag:] - misfit[:-lag] for lag in lags)]
        sample, weights = np.hstack([_weighted_covariance(z) for z in series])

        expected = _Expected(problem, lags)
        Q0, R0, Q_structure, R_structure = problem.Q0, problem.R0, problem.Q_structure, problem.R_structure
        columns = [
            *map(expected.of_Q, _directions(Q_structure)),
            *map(expected.of_R, _directions(R_structure)),
        ]
        design = weights[:, None] * np.transpose(columns)
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1.0
        gap = weights * (sample - expected.of_Q(Q0.dense()) - expected.of_R(R0.dense()))
        change, _, rank, _ = np.linalg.lstsq(design / norms, gap, rcond=1e-8)
        Q_change, R_change = np.split(change / norms, [len(Q_structure.cell_norm)])
        (Q, repaired_Q), (R, repaired_R) = (
            nearest_valid(s, Symmetric(s.envelope, guess.values + s.cell_basis @ step), guess)
            for s, guess, step in ((Q_structure, Q0, Q_change), (R_structure, R0, R_change))
        )
        warning = Coded(
            "not-identified", f"The covariances determine only {rank} of {len(change)} unknowns in Q and R."
        )
        return Estimate(Q, R, repaired=repaired_Q or repaired_R, warnings=[warning] * int(rank < len(change)))


class _Expected:
    """What Q and R each add to the covariances of the misfit and its differences, as lower triangles."""

    def __init__(self, problem: Problem, lags: list[int]) -> None:
        self.F, self.H = (each.jacobian(problem.prior_mean) for each in (problem.model, problem.observe))
        self.model_error = problem.model_error
        self.ahead = [self.H @ np.linalg.matrix_power(self.F, lag) for lag in lags]
        self.lower = np.tril_indices(problem.p)

    def of_Q(self, Q: Matrix) -> Vector:
        PH = linalg.solve_discrete_lyapunov(self.F, self.model_error(Symmetric.of(Q)).dense()) @ self.H.T
        lost = [(self.H - ahead) @ PH for ahead in self.ahead]
        return np.concatenate([(self.H @ PH)[self.lower], *((x + x.T)[self.lower] for x in lost)])

    def of_R(self, R: Matrix) -> Vector:
        return np.concatenate([R[self.lower], *(2 * R[self.lower] for _ in self.ahead)])


def _directions(structure: Structure) -> Iterator[Matrix]:
    for cell in range(len(structure.cell_norm)):
        yield Symmetric(structure.envelope, structure.weight * (structure.cell == cell)).dense()


def _shortest_lags(misfit: Matrix, wanted: int) -> list[int]:
    seen, lags = ~np.isnan(misfit), []
    for lag in range(1, len(misfit) // 2):
        if (seen[lag:] & seen[:-lag]).sum(axis=0).max() >= _FEWEST_PAIRS:
            lags.append(lag)
            if len(lags) == wanted:
                break
    if not lags:
        raise NotApplicableError(f"no sensor has {_FEWEST_PAIRS} pairs of observations at any one lag")
    return lags


def _weighted_covariance(series: Matrix) -> Matrix:
    """Two rows: the lower triangle of the mean square, and 1 / its standard error (0 without samples)."""
    i, j = np.tril_indices(series.shape[1])
    batches = np.array_split(series, _BATCHES)
    sums = np.array([(z.T @ z)[i, j] for z in map(np.nan_to_num, batches)])
    counts = np.array([(seen.T @ seen)[i, j] for seen in (1.0 - np.isnan(z) for z in batches)])
    count = counts.sum(axis=0)
    mean = sums.sum(axis=0) / np.maximum(count, 1)
    scatter = np.linalg.norm(sums - counts * mean, axis=0)
    usable = (count >= _FEWEST_PAIRS) & ((counts > 0).sum(axis=0) > 1) & (scatter > 0)
    return np.array([mean, np.divide(count, scatter, out=np.zeros_like(mean), where=usable)])
