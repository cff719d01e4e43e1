import numpy as np
import pytest
from scipy import special

from linear_cases import H, JointGaussian, Q, R, simulate
from qrbench.assimilation.filters.particle.equal_weights import EqualWeights, equalise, next_observation
from qrbench.assimilation.filters.particle.proposal import Proposal, draw_offsets
from qrbench.assimilation.filters.particle.sequential import PROPOSALS, ParticleFilter
from qrbench.assimilation.filters.particle.smoother import ParticleSmoother
from qrbench.assimilation.filters.particle.stretch import exact_stretch, lambert_stretch
from qrbench.assimilation.smoothers import smooth
from qrbench.numerics.compiled.random import Random
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.operators import Linear
from skips import skipped

TRUE = Symmetric.of(Q), Symmetric.of(R)


@pytest.mark.parametrize(
    ("case", "roots"), [((40, 35, 5), (0.6493, 1.8393, 0.6983)), ((40, 46, 0), (0.7510, 1, 1))]
)
def test_tabulated_stretches(case, roots):
    found = lambert_stretch(*case, False), lambert_stretch(*case, True), exact_stretch(*case)
    assert found == pytest.approx(roots, abs=5e-5)


def test_stretches_agree_with_scipy():
    rng = np.random.default_rng(0)
    for n in np.repeat([1, 3, 40, 10_000], 20):
        gamma, excess = rng.chisquare(n), rng.exponential(10)
        z = -gamma / n * np.exp(-(gamma + excess) / n)
        for branch in (0, -1):
            expected = -n / gamma * special.lambertw(z, branch).real
            assert lambert_stretch(n, gamma, excess, branch < 0) == pytest.approx(expected, rel=1e-7)
        mass = np.exp(-excess / 2) * special.gammainc(n / 2, gamma / 2)
        assert exact_stretch(n, gamma, excess) == pytest.approx(2 * special.gammaincinv(n / 2, mass) / gamma)


def test_stretches_where_the_branches_meet_and_where_lambert_underflows():
    assert lambert_stretch(40, 40, 0, False) == lambert_stretch(40, 40, 0, True) == 1
    alpha = lambert_stretch(3, 2, 1e5, True)
    assert (alpha - 1) * 2 - 3 * np.log(alpha) == pytest.approx(1e5)
    assert lambert_stretch(3, 2, 1e5, False) == exact_stretch(3, 2, 1e5) == 0


@pytest.mark.parametrize("seen", [(True, True), (False, True)])
@pytest.mark.parametrize(("Q", "rank"), [(Q, 3), (Q[:, :2] @ Q[:2], 2)])
def test_offsets_have_the_proposal_covariance_and_their_true_lengths(seen, Q, rank):
    seen, count = np.array(seen), 40_000
    h = H[seen]
    P = Q - Q @ h.T @ np.linalg.solve(h @ Q @ h.T + R[np.ix_(seen, seen)], h @ Q)
    proposal = Proposal(Symmetric.of(Q), Linear(H), Symmetric.of(R), count)
    offsets, squares = np.empty((3, count)), np.empty(count)
    draw_offsets(proposal, Random(0), seen, offsets, squares)
    assert proposal.dimension == rank
    assert offsets @ offsets.T / count == pytest.approx(P, abs=0.02)
    assert squares == pytest.approx((offsets * (np.linalg.pinv(P, 1e-10) @ offsets)).sum(axis=0), abs=1e-8)


@pytest.mark.parametrize("interval", [1, 3])
@pytest.mark.parametrize("branch", ["both", "lower"])
def test_the_weights_are_equal(branch, interval):
    problem, _ = simulate(40, missing=0.3, interval=interval, Q0=Q, R0=R)
    f, F, stretches = EqualWeights(problem, 0, 8, branch), problem.model.matrix, []
    while next_observation(f):
        centres, seen = f.members.copy(), f.seen.copy()
        h, r, y = H[seen], R[np.ix_(seen, seen)], problem.observations[f.time, seen, None]
        powers = [np.linalg.matrix_power(F, k) for k in range(f.steps)]
        G = sum(M @ Q @ M.T for M in powers)
        equalise(f)
        step, miss = f.members - centres, y - h @ f.members
        target = (step * np.linalg.solve(G, step)).sum(axis=0) + (miss * np.linalg.solve(r, miss)).sum(axis=0)
        # -2 log(target density / density of the white noise * Jacobian)
        cost = target - f.squares - 3 * np.log(f.stretch)
        assert np.ptp(cost) < 1e-6
        stretches += list(f.stretch * f.squares / 3)
    assert np.mean(np.array(stretches) > 1) == (pytest.approx(0.5, abs=0.15) if branch == "both" else 0)


def test_equal_weights_filter_nears_the_kalman_filter_for_precise_observations():
    n = 60
    F, Q = 0.6 * np.eye(n) + 0.3 * np.eye(n, k=1), np.eye(n) + 0.3 * (np.eye(n, k=1) + np.eye(n, k=-1))
    R = 0.01 * np.eye(n)
    problem, _ = simulate(20, F=F, H=np.eye(n), Q=Q, R=R, Q0=Q, R0=R, keep_states=True)
    f = EqualWeights(problem, 0, 200)
    while next_observation(f):
        equalise(f)
    exact = smooth(problem, Q, R).filtered
    assert np.abs(f.record.means - exact.mean).max() < 0.04
    assert f.record.variances.mean() == pytest.approx(exact.variance.mean(), rel=0.1)


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_filters_match_the_kalman_filter(proposal):
    problem, _ = simulate(25, missing=0.3)
    f, exact = ParticleFilter(problem, 0, 30_000, proposal), smooth(problem, Q, R)
    assert f.run(*TRUE) == pytest.approx(exact.loglik, abs=0.2)
    assert f.filtered().mean == pytest.approx(exact.filtered.mean, abs=0.12)
    assert f.filtered().variance == pytest.approx(exact.filtered.variance, rel=0.15)


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_smoother_is_exact_with_few_particles(proposal):
    problem, _ = simulate(8, seed=1, missing=0.35)
    assert set(np.isnan(problem.observations).sum(axis=1)) == {0, 1, 2}
    smoother, exact = ParticleSmoother(problem, 0, 6, 3, proposal), JointGaussian(problem, Q, R)
    sweeps, paths = [], []
    for _ in range(6_000):
        sweeps.append(smoother.sweep(*TRUE))
        paths.append(smoother.paths.copy())
    assert np.mean(paths, axis=(0, 3)) == pytest.approx(exact.mean, abs=0.12)
    assert np.var(paths, axis=(0, 3)) == pytest.approx(exact.variance, rel=0.15)
    assert np.mean([s.Q_moment.dense() for s in sweeps], axis=0) == pytest.approx(exact.Q_moment, abs=0.03)
    assert np.mean([s.R_moment.dense() for s in sweeps], axis=0) == pytest.approx(exact.R_moment, abs=0.03)


def test_too_many_particles_are_refused_with_their_size():
    with skipped("too-large"):
        ParticleFilter(simulate(100)[0], 0, 10**7)
