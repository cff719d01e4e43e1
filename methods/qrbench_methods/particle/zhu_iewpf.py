"""Zhu, van Leeuwen and Zhang (2018), algorithm 1."""

from typing import Literal

import numpy as np

from qrbench import Coded, Estimate, InputError, Method, Problem, Symmetric
from qrbench.toolkit import (
    EqualWeights,
    Flags,
    Schedule,
    Vector,
    equalise,
    kernel,
    linalg,
    next_observation,
    rate,
)
from qrbench_methods._systems import constant_H, narrowed, settled
from qrbench_methods.particle._fit import SmoothedQ, adopt_observed

_MANY_VARIABLES = 20


class ZhuIewpf(Method):
    """H Q Hᵀ as what R and the spread of an implicit equal-weights particle filter leave of the innovations.

    The raw estimates are averaged over time, and the filter uses their mean from cycle `delay` on. `speed=1`
    is the paper's plain mean; the default forgets early cycles, which ran on the starting value. Where the
    problem has a localisation and Q is banded, diagonal or full, Q is also averaged over `window` points
    along its diagonals and cut off beyond `radius`. The paper does not name its taper, and one that falls
    from distance 1 would bias the off-diagonals.

    Deviations. Eq. 5 divides C by N - 1, which adds (Q + R) / (N - 1) to the estimate; `unbiased=false` keeps
    it as printed. The first time step is drawn from its exact posterior, so there is no initial transient.
    With several steps between observations, the filter takes Σ M Q Mᵀ as the error of a cycle, and Q is
    corrected by the unexplained innovation covariance over tr(Σ M Q Mᵀ) / tr Q. Q is fitted to H Q Hᵀ in its
    structure; what neither H, the structure nor the window reaches stays at the starting value. An indefinite
    estimate is repaired. The paper's own remedy for a large R, C - R - 1.5 V before cycle `delay`, is
    `early_weight=1.5`. A very wide prior is drawn in around what the first few observations say.

    Limits. R is taken as known, so an error in R goes into Q, with the opposite sign: where R is unknown and
    far above Q, the estimate can be worse than the starting value. The spread must be right, and equal
    weights distort it unless there are many variables, all observed, and R is well below Q. There
    `branch="auto"` takes either root for α at random, as first proposed. Elsewhere that makes the spread so
    wide that Q collapses and the filter loses the truth, so it takes the lower root: the spread is then too
    narrow and Q too high, most of all where variables are unobserved, since a diagonal Q never corrects them.
    Where Q's unobserved part stays too large, the observed part can still collapse.
    """

    name = "zhu-iewpf"
    family = "particle"
    mark = "improved"
    estimates = ("Q",)
    online = True
    core = True
    source = "Zhu, van Leeuwen and Zhang (2018), Q. J. R. Meteorol. Soc. 144, 1310-1320"
    source_read = True
    source_checked = (
        "The paper's sections 2 and 3. The equations for α, from Zhu et al. (2016), are checked only "
        "against SciPy's Lambert and incomplete gamma functions."
    )
    needs = (
        "a known R, well below Q; a constant linear H; many variables; "
        "the tangent linear where time steps have no observations"
    )
    tangent = True
    cost = "one particle filter pass, linear in the state for a banded Q"
    assumes = ("additive",)
    tunable = {"branch": ("auto", "lower"), "speed": (1.0, 3.0)}
    analysis_factors = 0  # how many of the two factors in C are residuals of the analysis

    members: int | None = None
    branch: Literal["auto", "both", "lower", "exact"] = "auto"
    delay: int = 150
    early_weight: float = 2.0
    speed: float = 3.0
    window: int = 10
    radius: int = 5
    unbiased: bool = True

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.delay < 0 or self.radius < 0 or self.window < 1:
            raise InputError(f"{self.name} needs delay >= 0, radius >= 0 and window >= 1.")
        branch = _suitable_branch(problem) if self.branch == "auto" else self.branch
        f = EqualWeights(narrowed(problem), rng, self.members, branch)
        V = Symmetric(f.proposal.S.matrix.envelope)
        fit = SmoothedQ(problem, f.Q, V, self.window, self.radius)
        mean = fit.project(f.Q.values)
        schedule = Schedule(problem, self.speed, patience=1.0)
        settings = self.delay, self.early_weight, self.unbiased, self.analysis_factors
        _run(f, fit, schedule, *settings, settled(problem), V, mean)
        if f.cycle < self.delay:
            adopt_observed(fit, mean, f.Q)
        warnings = [Coded("r-held", "R is not estimated: any error in its starting value has gone into Q.")]
        return f.result(
            self.estimates, notes=[f"branch: {branch}"], warnings=warnings if "R" in problem.unknown else []
        )


class ZhuIewpfPublished(ZhuIewpf):
    """H Q Hᵀ as the plain time mean of C - R - 2V under an implicit equal-weights particle filter, with eq. 5
    as printed.

    Unlike `zhu-iewpf`, it keeps the early cycles, which ran on the starting value, and eq. 5's bias of
    (Q + R) / (N - 1). The paper does not say which root it takes for α, so the rule of `zhu-iewpf` chooses.
    """

    name = "zhu-iewpf-published"
    revision = 1
    mark = "published"
    core = False
    tunable = {"branch": ("auto", "both", "lower")}  # type: ignore[dict-item]

    speed: float = 1.0
    unbiased: bool = False


class ZhuIewpfCross(ZhuIewpfPublished):
    """H Q Hᵀ from the products of each particle's residuals before and after the analysis (eqs. A15 to A21).

    The residual after it is L d - H z, where d is the one before, z the particle's random offset, and
    L = R (H Q Hᵀ + R)⁻¹. So, once L is divided out, this is the estimate of `zhu-iewpf-published` less the
    mean of d (L⁻¹ H z)ᵀ, which is noise alone. It is computed in that form, which needs no singular values,
    and made symmetric. The noise grows with L⁻¹, and so where R is well below Q.
    """

    name = "zhu-iewpf-cross"
    mark = "published"
    source_checked = "The paper's appendix A. A test holds it to those equations, solved with dense matrices."
    tunable = {}
    analysis_factors = 1

    def skip_reason(self, problem: Problem) -> str | None:
        regular = problem.R0.is_semidefinite() and problem.R0.pivots.all()
        return None if regular else Coded("singular", "it divides by R, which is singular")


class ZhuIewpfAnalysis(ZhuIewpfCross):
    """H Q Hᵀ from the products of each particle's residual after the analysis with itself (eqs. A1 to A14).

    It is computed as `zhu-iewpf-cross` is. Both factors now hold the random offset, and eq. A8 takes away
    only its square, so the added noise is twice as large.
    """

    name = "zhu-iewpf-analysis"
    mark = "published"
    analysis_factors = 2


def _suitable_branch(problem: Problem) -> str:
    if not problem.observe.constant:
        return "lower"
    H = constant_H(problem).sparse
    dense = np.isfinite(problem.observations).sum() >= 0.9 * problem.steps * problem.n
    precise = 4 * problem.R0.diagonal().sum() <= (H @ problem.Q0.sparse() @ H.T).trace()
    return "both" if problem.n >= _MANY_VARIABLES and dense and precise else "lower"


@kernel
def _run(
    f: EqualWeights,
    fit: SmoothedQ,
    schedule: Schedule,
    delay: int,
    early_weight: float,
    unbiased: bool,
    analysis_factors: int,
    counts: Flags,
    V: Symmetric,
    mean: Vector,
) -> None:
    row, column, d, N = V.envelope.row, V.envelope.column, f.innovation, f.members.shape[1]
    HQH, samples = np.empty(len(mean)), np.zeros(len(mean), np.int64)
    noise = np.zeros(len(mean))
    # Eq. 5's C is N / (N - 1) d dᵀ + V.
    of_mean, of_spread = (1.0, 1 / N) if unbiased else (N / (N - 1), 0.0)
    while next_observation(f):
        weight = early_weight if f.cycle < delay else 2.0
        linalg.set_outer(V, f.Y, (weight - 1 + of_spread) / (N - 1))
        linalg.apply(fit.project, f.Q.values, HQH)
        equalise(f)
        if analysis_factors > 0:
            _offset_products(f, V, noise)
        for e in range(len(mean)):
            if counts[f.time] and f.seen[row[e]] and f.seen[column[e]]:
                # With one step a cycle this is the paper's C - R - 2V.
                unexplained = of_mean * d[row[e]] * d[column[e]] - V.values[e] - f.proposal.total[e]
                unexplained -= analysis_factors * noise[e]
                mean[e] += rate(schedule, samples[e]) * (HQH[e] + unexplained / f.growth - mean[e])
                samples[e] += 1
        if f.cycle >= delay:
            adopt_observed(fit, mean, f.Q)


@kernel
def _offset_products(f: EqualWeights, like: Symmetric, out: Vector) -> None:
    """The symmetric part of Σ d (L⁻¹ H z)ᵀ / (N - 1) over the particles, where L⁻¹ = (H Q Hᵀ + R) R⁻¹."""
    g, (p, N) = f.proposal, f.Y.shape
    d, Hz, u = np.empty((p, N)), np.empty((p, N)), np.zeros((p, N))
    linalg.apply(g.H, f.offsets, Hz)
    for j in range(p):
        for m in range(N):
            d[j, m] = f.innovation[j] - f.Y[j, m]
            Hz[j, m] *= np.sqrt(f.stretch[m]) if f.seen[j] else 0.0
    linalg.solve(g.R_seen.matrix, Hz)
    linalg.add_product(g.S.matrix, Hz, 1.0, u)
    for e in range(len(out)):
        i, j = like.envelope.row[e], like.envelope.column[e]
        out[e] = (linalg.row_dot(d, i, u, j) + linalg.row_dot(d, j, u, i)) / (2 * (N - 1))
