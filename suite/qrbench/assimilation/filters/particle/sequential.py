"""The bootstrap filter (Gordon et al. 1993) and the fully adapted optimal-proposal filter (Pitt and
Shephard 1999), either of them plain or conditional on a trajectory (Andrieu et al. 2010).
"""

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import States
from qrbench.assimilation.filters.particle.proposal import (
    Misfit,
    Proposal,
    add_squares,
    compare,
    draw,
    refresh,
    restrict,
    subtract_from,
)
from qrbench.assimilation.filters.particle.resampling import accumulate, resample
from qrbench.assimilation.filters.particle.state import Particles
from qrbench.assimilation.filters.propagation import advance
from qrbench.assimilation.limits import MEMORY_LIMIT
from qrbench.errors import NotApplicableError
from qrbench.numerics.compiled import Indices, Matrix, Tensor, Vector, kernel
from qrbench.numerics.compiled.random import fill_normal
from qrbench.numerics.covariance import Symmetric
from qrbench.numerics.linalg.dense import copy
from qrbench.numerics.linalg.symmetric import add_coloured, factorise, whiten
from qrbench.systems.operators.operator import apply
from qrbench.systems.problem import Problem

PROPOSALS = ("bootstrap", "optimal")


class ParticleFilter(Particles):
    """It keeps every row's particles, for a backward pass. `loglik` is valid only without a reference."""

    optimal: bool
    start: Proposal  # these two only if `optimal`
    proposal: Proposal
    R_seen: Misfit
    reference: Matrix  # the path of the last particle; empty if it is free

    particles: Tensor  # (row, variable, particle)
    forecasts: Tensor  # f of the row before's particles
    log_weights: Matrix

    predictive: Vector
    cumulative: Vector
    ancestors: Indices

    def __init__(
        self, problem: Problem, rng: np.random.Generator | int, members: int, proposal: str = "bootstrap"
    ) -> None:
        checks.instance(problem, Problem, "The problem")
        checks.choice(proposal, "proposal", PROPOSALS)
        members = checks.whole(members, "The number of members", 2)
        if (size := 8 * problem.steps * (2 * problem.n + 1) * members) > MEMORY_LIMIT:
            raise NotApplicableError(
                f"its particles would take {size / 2**30:.1f} GiB, past {MEMORY_LIMIT / 2**30:g} GiB",
                code="too-large",
            )
        super().__init__(problem, rng, "enkf", members=members)
        self.optimal = proposal == "optimal"
        if self.optimal:
            self.start = Proposal(self.prior, self.observe, self.R, members)
            self.proposal = Proposal(self.Q, self.observe, self.R, members)
        self.R_seen, self.reference = Misfit(self.R.envelope), np.empty((0, problem.n))
        self.particles, self.forecasts = np.zeros((2, problem.steps, problem.n, members))
        self.log_weights = np.zeros((problem.steps, members))
        self.predictive, self.cumulative = np.zeros((2, members))
        self.ancestors = np.zeros(members, int)

    def run(self, Q: Symmetric, R: Symmetric) -> float:
        """Filter all rows, with new random numbers each time. Returns `loglik`."""
        for own, given in ((self.Q, Q), (self.R, R)):
            own.values[:] = given.on(own.envelope).values
            factorise(own)
        if self.optimal:
            refresh(self.start)
            refresh(self.proposal)
        self.time, self.loglik, self.R_seen.current = -1, 0.0, False
        _forward(self)
        return self.loglik

    def filtered(self) -> States:
        weights = np.exp(self.log_weights - self.log_weights.max(axis=1, keepdims=True))
        weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]
        mean = (weights * self.particles).sum(axis=2)
        return States(mean, (weights * (self.particles - mean[..., None]) ** 2).sum(axis=2))


@kernel
def _weigh(f: ParticleFilter, covariance: Misfit, misfit: Matrix, log_weights: Vector) -> None:
    whiten(covariance.matrix, misfit)
    log_weights.fill(covariance.log_scale)
    add_squares(misfit, -0.5, log_weights)
    scale = accumulate(log_weights, f.cumulative)
    f.loglik += scale + np.log(f.cumulative[-1] / len(log_weights))


@kernel
def _forward(f: ParticleFilter) -> None:
    count = len(f.cumulative)
    for m in range(count):
        f.cumulative[m] = m + 1.0
    while advance(f):
        k = f.time
        y, forecasts = f.observations[k], f.forecasts[k]
        if f.fresh[k]:
            for i in range(len(f.members)):
                f.members[i].fill(f.prior_mean[i])
        copy(f.members, forecasts)
        if f.optimal and f.count > 0:
            # Here a weight does not depend on the draw, so resampling can come first.
            g = f.start if f.fresh[k] else f.proposal
            compare(g, y, f.seen, forecasts)
            _weigh(f, g.S, g.misfit, f.predictive)
            resample(f.random, f.cumulative, f.ancestors, forecasts, f.members)
            draw(g, f.random, y, f.seen, f.members)
        else:
            resample(f.random, f.cumulative, f.ancestors, forecasts, f.members)
            fill_normal(f.random, f.noise)
            if not f.fresh[k]:
                add_coloured(f.Q, f.noise, f.members)
            else:
                add_coloured(f.prior, f.noise, f.members)
        if len(f.reference):
            for i in range(len(f.members)):
                f.members[i, count - 1] = f.reference[k, i]
        copy(f.members, f.particles[k])
        if not f.optimal and f.count > 0:
            restrict(f.R_seen, f.R.values, f.seen)
            apply(f.observe, f.members, f.Y)
            subtract_from(y, f.seen, f.Y)
            _weigh(f, f.R_seen, f.Y, f.log_weights[k])
        else:
            for m in range(count):
                f.cumulative[m] = m + 1.0
