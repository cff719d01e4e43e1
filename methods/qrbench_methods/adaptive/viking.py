import numpy as np

from qrbench import Estimate, InputError, Method, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    Indices,
    Matrix,
    ScaleGroups,
    Struct,
    Structure,
    Tensor,
    Vector,
    add_model_error,
    advance,
    analyse,
    kernel,
    linalg,
    measure,
    perturb,
    state_covariance,
    unit_weights,
)
from qrbench_methods._systems import counted_steps
from qrbench_methods.adaptive._moments import FLOOR, spread
from qrbench_methods.adaptive._reshaping import factorise_dense, reshapable_scheme, set_covariance

# The published form's b at Q's first guess. Up to ten times that, log(1 + b) is not far from linear.
_START = 0.1
# Keeps a singular forecast covariance invertible.
_RIDGE = 1e-10
# In multiplications a cycle: n³ for each variance of Q.
_MOST_WORK = 5e6


class Viking(Method):
    """Tracks Gaussian laws of a and b beside the state, where R's variances are exp(a) and Q's are exp(b).

    Both a and b are random walks, whose steps have the variances `rho_a` and `rho_b`. Each cycle alternates
    twice between three updates. The analysis takes the harmonic mean of the forecast covariance over
    `samples` draws of b, and R = exp(a − s / 2), where s is a's variance. Then a and b each go to the
    minimum of a quadratic model of the variational criterion.

    Deviations. The authors take log(1 + b) for Q, and zero where b is negative. We take exp(b), so that no
    draw has a Q of zero, and leave its second derivative out of the model, which it would make indefinite.
    The rest is shared with `viking-published`. The source has one sensor and one linear step a cycle. Here
    each variance of R has its own a, variances that the structure ties share one, and the effect of each
    variance of Q on the forecast is carried through G and the tangent linear. Correlations stay at their
    starting values. Q and R count in units of those, and a and b start with the variances `spread_a` and
    `spread_b`; the authors' package leaves these and the walks to its user. For a single b, it draws with the
    variance in place of the standard deviation, which we take for a slip. Nothing adapts while the prior
    rules. With many variables (from 48, if Q is diagonal), all of Q's variances share one b.

    The source is for linear systems. Where the problem's ensemble has more members than variables and no
    localisation, its anomalies are reshaped to the harmonic mean, and Q's effects are scaled down if they
    exceed its covariance. Other nonlinear systems get the extended Kalman filter.

    Limits. It is made to track, so its last values are noisy. It learns from one analysis at a time, which
    tells Q from R only weakly. Where the filter loses track, R takes up its error and grows far too large.
    """

    name = "viking"
    revision = 2
    family = "adaptive"
    mark = "improved"
    online = True
    source = "de Vilmarest and Wintenberger (2021), arXiv:2104.10777"
    source_checked = (
        "The paper's abstract, and the first author's R package viking (viking.R). With one sensor, the "
        "published form is checked against those recursions."
    )
    needs = "the tangent linear; at most 200 variables"
    tangent = True
    cost = "one filter pass, with two analyses and some 25 inversions a cycle"
    assumes = ()
    tunable = {"rho_a": (0.003, 0.01), "rho_b": (0.003, 0.01)}
    concave = False

    rho_a: float = 0.01
    rho_b: float = 0.003
    spread_a: float = 0.3
    spread_b: float = 0.3
    samples: int = 10
    iterations: int = 2

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        walks, spreads = (self.rho_a, self.rho_b), (self.spread_a, self.spread_b)
        if not (min(walks) >= 0 and min(*spreads, self.samples, self.iterations) > 0):
            raise InputError(f"{self.name} needs walks of at least 0, and its other settings above 0.")
        f = Filter(problem, rng, reshapable_scheme(problem), linearise=True)
        v = Laws(self, f)
        _track(f, v, counted_steps(problem), self.iterations)
        # As in the package, log(1 + b) is averaged over the law of b, and so is not zero where b is.
        draws = v.b[:, None] + np.sqrt(v.Sigma.diagonal())[:, None] * rng.standard_normal(1000)
        factors = np.log1p(draws.clip(0)).mean(axis=1) / np.log1p(_START) if self.concave else np.exp(v.b)
        _scale(f.Q, v.Q0, v.Q_group, factors.clip(FLOOR))
        _scale(f.R, v.R0, v.R_group, np.exp(v.a))
        return f.result(self.estimates)


class VikingPublished(Viking):
    """Tracks Gaussian laws of a and b beside the state, where R's variances are exp(a) and Q's log(1 + b).

    Unlike `viking`, it has the authors' function of b, which makes their quadratic an upper bound. It is
    scaled so that b = 0.1 gives the starting value, and b is kept from going below zero. Once b is as small
    as its spread, some draws have a Q of zero. Where Q is most of the forecast covariance, those rule the
    harmonic mean, and Q collapses. The other deviations are the same.
    """

    name = "viking-published"
    revision = 3
    mark = "published"
    tunable = {"rho_b": (1e-7, 1e-6), "spread_b": (1e-4, 1e-3)}
    concave = True

    rho_b: float = 1e-7
    spread_b: float = 1e-3


class Laws(Struct):
    """N(a, s) for each group of R's variances, and N(b, Sigma) for Q's. A fixed variable has the group -1."""

    a: Vector
    s: Vector
    b: Vector
    Sigma: Symmetric
    rho_a: float
    rho_b: float
    concave: bool
    Q0: Vector
    R0: Vector
    Q_group: Indices
    R_group: Indices
    R_weights: Vector
    parts: Tensor  # of Q's first guess, by group
    effects: Tensor  # of each part on the forecast covariance
    nominal: Matrix  # the forecast covariance
    rest: Matrix  # the same without the effects
    white: Matrix  # (group, sample)
    solver: Symmetric

    def __init__(self, method: Viking, f: Filter) -> None:
        problem, n = f.problem, f.problem.n
        self.Q0, self.R0, self.R_weights = f.Q.values.copy(), f.R.values.copy(), unit_weights(problem.R0)
        Q_group, self.R_group = _groups(f.Q.structure, problem.Q0), _groups(f.R.structure, problem.R0)
        self.Q_group = Q_group if (Q_group.max() + 1) * n**3 <= _MOST_WORK else Q_group.clip(max=0)
        sensors, k = self.R_group.max() + 1, self.Q_group.max() + 1
        self.a, self.s = np.zeros(sensors), np.full(sensors, method.spread_a)
        self.b = np.full(k, _START * method.concave)
        self.Sigma, self.solver = linalg.zeros(k), linalg.zeros(n)
        self.Sigma.values[self.Sigma.envelope.diagonal] = method.spread_b
        self.rho_a, self.rho_b, self.concave = method.rho_a, method.rho_b, method.concave
        self.parts = (self.Q_group == np.arange(k)[:, None])[:, :, None] * problem.Q0.dense()
        self.effects, (self.nominal, self.rest) = np.zeros((k, n, n)), np.zeros((2, n, n))
        self.white = np.zeros((k, method.samples))


def _groups(structure: Structure, guess: Symmetric) -> Indices:
    groups = ScaleGroups(structure, guess)
    return np.where(groups.free, groups.free.cumsum() - 1, -1)[groups.label]


@kernel
def _track(f: Filter, v: Laws, steps: Indices, iterations: int) -> None:
    half, factors = np.empty(v.rest.shape), np.ones(len(v.b))
    while advance(f):
        perturb(f)
        for g in range(len(v.b)):
            linalg.product(f.M, v.effects[g], half)
            linalg.product_transposed(half, f.M, v.effects[g])
            linalg.rescale(v.effects[g], 0.0 if f.fresh[f.time] else 1.0)
            add_model_error(f, v.parts[g], v.effects[g])
        if f.count == 0:
            continue
        if steps[f.time] == 0:
            measure(f)
            analyse(f)
        else:
            state_covariance(f, v.nominal)
            if f.ensemble:
                _limit_effects(v, factors)
            linalg.copy(v.nominal, v.rest)
            for g in range(len(v.b)):
                linalg.add(v.effects[g], -factors[g], v.rest)
            _cycle(f, v, iterations)
            for g in range(len(v.b)):
                factors[g] = _factor(v, v.b[g])
            _scale(f.Q, v.Q0, v.Q_group, factors)
        v.effects.fill(0.0)


@kernel
def _limit_effects(v: Laws, factors: Vector) -> None:
    """They come from the tangent linear, and must not exceed the members' covariance in any direction."""
    total, share = np.zeros(v.rest.shape), np.empty(v.rest.shape)
    for g in range(len(factors)):
        linalg.add(v.effects[g], factors[g], total)
    factorise_dense(v.nominal, v.solver)
    linalg.whiten(v.solver, total)
    for i in range(len(total)):
        for j in range(len(total)):
            share[i, j] = total[j, i]
    linalg.whiten(v.solver, share)
    largest = linalg.eigh(share)[0][-1]
    for g in range(len(factors)):
        linalg.rescale(v.effects[g], 1 / max(largest, 1.0))


@kernel
def _cycle(f: Filter, v: Laws, iterations: int) -> None:
    forecast, a, s, b, R_factors = f.members.copy(), v.a.copy(), v.s.copy(), v.b.copy(), v.a.copy()
    precision, inverse, P = np.empty((len(b), len(b))), np.empty(v.rest.shape), np.empty(v.rest.shape)
    linalg.add(np.ones(len(s)), v.rho_a, v.s)
    for e in v.Sigma.envelope.diagonal:
        v.Sigma.values[e] += v.rho_b
    _inverse_of(v.Sigma, precision)
    _forecast_inverse(v, b, inverse)
    for _ in range(iterations):
        for g in range(len(a)):
            R_factors[g] = np.exp(v.a[g] - v.s[g] / 2)
        _scale(f.R, v.R0, v.R_group, R_factors)
        _harmonic_mean(f, v, P)
        linalg.copy(forecast, f.members)
        set_covariance(f, v.nominal, P, v.solver)
        measure(f)
        analyse(f)
        _update_a(f, v, a, s)
        _update_b(f, v, b, precision, inverse)


@kernel
def _harmonic_mean(f: Filter, v: Laws, P: Matrix) -> None:
    """P ← the inverse of the mean inverse forecast covariance, over draws of b."""
    groups, samples = v.white.shape
    if groups == 0:
        linalg.copy(v.rest, P)
        return
    draws, b = np.zeros(v.white.shape), np.empty(groups)
    mean, inverse = np.zeros(P.shape), np.empty(P.shape)
    linalg.fill_normal(f.random, v.white)
    linalg.factorise(v.Sigma)
    linalg.add_coloured(v.Sigma, v.white, draws)
    for m in range(samples):
        for g in range(groups):
            b[g] = v.b[g] + draws[g, m]
        _forecast_inverse(v, b, inverse)
        linalg.add(inverse, 1 / samples, mean)
    _store(mean, 0.0, v.solver)
    _inverse_of(v.solver, P)


@kernel
def _update_a(f: Filter, v: Laws, a: Vector, s: Vector) -> None:
    """From the last cycle's a and s."""
    HPH, squares, counts = np.zeros(len(v.R0)), np.zeros(len(a)), np.zeros(len(a))
    spread(f, True, 1.0, HPH)
    for j in range(len(f.seen)):
        if f.seen[j] and v.R_group[j] >= 0:
            squares[v.R_group[j]] += (f.residual[j] ** 2 + HPH[f.R.envelope.diagonal[j]]) * v.R_weights[j]
            counts[v.R_group[j]] += 1
    for g in range(len(a)):
        precision, reach = 1 / (s[g] + v.rho_a), 3 * s[g]
        v.s[g] = 1 / (precision + squares[g] * np.exp(-v.a[g]) / 2)
        ratio = squares[g] * np.exp(v.s[g] / 2 - a[g])
        v.a[g] = a[g] + min(max((ratio - counts[g]) / (2 * precision + ratio * np.exp(reach)), -reach), reach)


@kernel
def _update_b(f: Filter, v: Laws, b: Vector, precision: Matrix, inverse: Matrix) -> None:
    """From the last cycle's b, the precision of its walk, and the inverse forecast covariance C⁻¹ with it."""
    k, n = len(b), len(f.mean)
    B, CB, curvature = np.empty((n, n)), np.empty((n, n)), precision.copy()
    state_covariance(f, B)
    for i in range(n):
        for j in range(n):
            B[i, j] += (f.mean[i] - f.forecast_mean[i]) * (f.mean[j] - f.forecast_mean[j])
    linalg.rescale(B, 1 / f.inflation)  # which the analysis applied, and C lacks
    linalg.product(inverse, B, CB)
    CD, CBCD, slope = np.empty((k, n, n)), np.empty((n, n)), np.zeros(k)
    for g in range(k):
        linalg.product(inverse, v.effects[g], CD[g])
        bend = 1 / (1 + b[g]) if v.concave else 0.0
        linalg.rescale(CD[g], bend / np.log1p(_START) if v.concave else np.exp(b[g]))  # so D is dC / db
        linalg.product(CB, CD[g], CBCD)
        for i in range(n):
            slope[g] += (CD[g, i, i] - CBCD[i, i]) / 2
            curvature[g, g] += CBCD[i, i] * bend / 2
            for h in range(g + 1):
                for j in range(n):
                    curvature[g, h] += CBCD[i, j] * CD[h, j, i]
    _store(curvature, 0.0, v.Sigma)
    _inverse_of(v.Sigma, curvature)
    _store(curvature, 0.0, v.Sigma)
    for g in range(k):
        v.b[g] = b[g]
        for h in range(k):
            v.b[g] -= curvature[g, h] * slope[h]
        v.b[g] = max(v.b[g], 0.0 if v.concave else np.log(FLOOR))


@kernel
def _factor(v: Laws, b: float) -> float:
    return max(np.log1p(max(b, 0.0)) / np.log1p(_START) if v.concave else np.exp(b), FLOOR)


@kernel
def _scale(c: Symmetric, guess: Vector, group: Indices, factors: Vector) -> None:
    for e in range(len(guess)):
        g = group[c.envelope.row[e]]
        if g >= 0:
            c.values[e] = guess[e] * factors[g]
    linalg.factorise(c)


@kernel
def _forecast_inverse(v: Laws, b: Vector, out: Matrix) -> None:
    linalg.copy(v.rest, out)
    for g in range(len(b)):
        linalg.add(v.effects[g], _factor(v, b[g]), out)
    _store(out, _RIDGE, v.solver)
    _inverse_of(v.solver, out)


@kernel
def _store(lower: Matrix, ridge: float, out: Symmetric) -> None:
    for e in range(len(out.values)):
        i, j = out.envelope.row[e], out.envelope.column[e]
        out.values[e] = lower[i, j] * (1 + ridge * (i == j))


@kernel
def _inverse_of(a: Symmetric, out: Matrix) -> None:
    out.fill(0.0)
    for i in range(len(out)):
        out[i, i] = 1.0
    linalg.factorise(a)
    linalg.solve(a, out)
