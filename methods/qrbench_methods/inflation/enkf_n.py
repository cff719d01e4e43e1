from typing import Literal

import numpy as np
from scipy import sparse

from qrbench import Estimate, InputError, Linear, Method, Problem
from qrbench.toolkit import (
    Filter,
    Indices,
    Matrix,
    Vector,
    analyse,
    forecast,
    kernel,
    linalg,
    local_observations,
)
from qrbench_methods.inflation._mean import MeanInflation, apply_next


class EnkfN(Method):
    """The finite-size EnKF in its dual form: each analysis takes the inflation that best fits its own
    innovation, under a prior that stands for the ensemble's sampling error.

    The prior has the mode correction, and `certainty` sharpens it as if there were that many times more
    members; the paper's is 1.
    The estimate is the time mean. The analysis is the problem's ensemble filter's, or the ETKF's
    in place of a Kalman filter; `filter="etkf"` is the paper's. With localisation, the inflation is found
    from the local observations once every half-width, and the taper spreads it to the variables between.

    It corrects sampling error, not Q. It remembers nothing between cycles and never goes below 1 - 1 /
    members², so under a Q that is too large it scores as the starting value does. It takes R as known, and
    answers one that is several times too small by inflating, until the filter may blow up.
    """

    name = "enkf-n"
    family = "inflation"
    mark = "published"
    estimates = ("inflation",)
    online = True
    source = "Bocquet (2011); Bocquet and Sakov (2012); Bocquet et al. (2015)"
    source_checked = "DAPPER's EnKF_N and its recorded score on Lorenz-96."
    needs = "an ensemble"
    cost = "one filter pass, with an eigenproblem a cycle and a half-width"
    assumes = ()

    certainty: float = 1.0
    rotate: bool = False
    members: int | None = None
    filter: Literal["enkf", "denkf", "etkf", "letkf"] | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if not 0 < self.certainty < np.inf:
            raise InputError(f"{self.name} needs a positive certainty, not {self.certainty}.")
        scheme = self.filter or ("etkf" if problem.filter == "ekf" else problem.filter)
        f = Filter(problem, rng, scheme, members=self.members)
        if self.rotate and scheme not in ("etkf", "letkf"):
            raise InputError(f"{self.name} can rotate only with the filter etkf or letkf, not {scheme}.")
        f.rotate = self.rotate
        mean, (centres, shares) = MeanInflation(f, local=f.localised), _centres(problem)
        most = f.tapers.neighbours.most if f.tapers.moves else np.diff(f.tapers.rows.start).max()
        _adapt(f, mean, self.certainty, centres, Linear(shares), most)
        return mean.result(f)


def _centres(problem: Problem) -> tuple[Indices, sparse.csr_array]:
    """The variables at which the inflation is found, and the weights of those in every factor."""
    if (where := problem.localisation) is None:
        return np.zeros(1, np.int64), sparse.csr_array(np.ones((1, 1)))
    _, centres = np.unique(where.variables // where.half_width, axis=0, return_index=True)
    weights = where.state_state[:, centres]
    return centres.astype(np.int64), sparse.csr_array(weights.multiply(1 / weights.sum(axis=1)[:, None]))


@kernel
def _adapt(
    f: Filter, mean: MeanInflation, certainty: float, centres: Indices, shares: Linear, most: int
) -> None:
    """`most` observations lie around any one variable."""
    found, factors = np.empty(len(centres)), mean.values.copy()
    Z, misfit, scratch = np.empty((most, f.Y.shape[1])), np.empty(most), np.empty((most, most))
    while forecast(f):
        for k in range(len(centres)):
            count = local_observations(f, centres[k], Z, misfit, scratch)
            found[k] = dual_inflation(Z[:count], misfit[:count], certainty) if count else 1.0
        linalg.apply(shares, found, factors)
        apply_next(f, factors, mean)
        analyse(f)


@kernel
def dual_inflation(Z: Matrix, misfit: Vector, certainty: float) -> float:
    """The least λ at which misfitᵀ (I + λ Z Zᵀ)⁻¹ misfit + certainty (e / λ + c log λ) has a minimum."""
    p, N = Z.shape
    size = min(p, N)
    gram, pull = np.empty((size, size)), np.empty(size)
    if p < N:
        linalg.product_transposed(Z, Z, gram)
        values, vectors = linalg.eigh(gram)
        linalg.product(vectors, misfit, pull)
    else:
        linalg.transposed_product(Z, Z, gram)
        values, vectors = linalg.eigh(gram)
        among_members = np.empty(N)
        linalg.transposed_product(Z, misfit, among_members)
        linalg.product(vectors, among_members, pull)
    prior_share = 1.0  # how little the observations say
    for k in range(size):
        values[k] = max(values[k], 0.0)
        pull[k] = pull[k] ** 2 * (values[k] if p < N else 1.0)
        prior_share -= values[k] / (1.0 + values[k]) / N
    e, c = 1.0 + 1.0 / N, N / (N - 1.0)
    correction = (e / c) ** (prior_share / 2.0)
    e, c = e / correction, c * correction
    # A zero derivative is a fixed point of this increasing map, so it climbs to the first.
    inflation = e / c
    for _ in range(500):
        shift = 0.0
        for k in range(size):
            shift += pull[k] * (inflation / (1.0 + inflation * values[k])) ** 2
        last, inflation = inflation, (e + shift / certainty) / c
        if inflation - last < 1e-9 * inflation:
            break
    return inflation
