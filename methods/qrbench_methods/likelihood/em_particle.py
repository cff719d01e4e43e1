"""Stochastic EM on the conditional particle filter with backward sampling (Chau et al.)."""

from contextlib import suppress
from typing import Any, Literal

import numpy as np

from qrbench import Coded, DivergedError, Estimate, Method, Problem, Symmetric, smooth
from qrbench.toolkit import (
    ParticleSmoother,
    check_limits,
    history_row,
    linalg,
    maximise,
    pass_cap,
    relative_change,
    smoother,
)
from qrbench_methods._systems import narrowed

_LARGEST_STATE = 200
# Where a sweep renews less of the trajectory than this, the iterates stand still without having converged.
_LEAST_RENEWED = 0.1
# Over fewer iterations than this, EM's slow progress would pass for convergence.
_SHORTEST_AVERAGE = 25
# A forecast's mean square error, over R, below which that R is refuted, give or take sampling error.
_REFUTED = 0.9
# An ensemble smoother costs two passes, and must leave two sweeps for the particles.
_PASSES_TO_START = _SWEEPS_LEFT = 2
_FEWEST_SWEEPS, _FEWEST_PARTICLES = 10, 8


class EmParticle(Method):
    """Stochastic expectation-maximisation on a conditional particle smoother, with no Gaussian approximation.

    Each iteration filters with one particle held to a trajectory of the iteration before, samples
    `trajectories` backwards, and takes Q and R from their errors. The iterates fluctuate, so the estimate
    comes from the last stretch of them, and it stops when one stretch's estimate is within `tol` of the one
    before. A stretch is a quarter of the cap; by default at most 25 iterations, or 75 where most time steps
    have no observation. `saem-cpf` blends the iterations with falling weights instead.

    Deviations. Where H is constant, `proposal="auto"` takes the optimal proposal, not the authors' bootstrap
    filter, which with many observed variables never leaves its first trajectory. Where the problem's filter
    is an ensemble, its smoother gives the first trajectory, as in `saem-cpf`; otherwise the first sweep is
    unconditional. The first state is held too and resampling is multinomial, as the proof of invariance asks.
    The errors of missing values are drawn given the others at their time step. A very wide prior is drawn in
    around the Kalman smoother's first state, as no particle would fall near it. Under a budget it takes
    fewer particles, down to eight, so that it can pay for ten sweeps.

    Limits. The cap can fall short with many steps between observations: Q is then still on its way from the
    starting value, and the estimate is marked as not converged. With many variables and Q well below R, no
    particle can replace the held one. The estimate is then that of the first, degenerate sweep, may be far
    worse than the starting value, and carries a warning. So does one whose particles have lost a chaotic
    truth, if the problem's filter then forecasts better than that R allows.
    """

    name = "em-particle"
    revision = 7
    family = "likelihood"
    mark = "improved"
    source = "Chau, Ailliot, Monbet and Tandeo, Discrete Contin. Dyn. Syst. S, doi:10.3934/dcdss.2022054"
    source_checked = (
        "The paper's abstract. The smoother is checked against the exact Gaussian posterior, and the "
        "iterates against those of exact EM."
    )
    needs = "a few variables; Q and R not singular"
    cost = "a particle filter and a backward pass an iteration"
    assumes = ("additive", "one run")  # its particles would degenerate under each run's wide prior
    tunable = {"proposal": ("auto", "bootstrap"), "members": (16, 32)}

    iterations: int | None = None
    tol: float = 0.05
    members: int = 32
    trajectories: int = 2
    proposal: Literal["auto", "bootstrap", "optimal"] = "auto"

    def skip_reason(self, problem: Problem) -> str | None:
        return particle_refusal(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        iterations = pass_cap(problem, self.iterations)
        # Rows without an observation slow EM.
        longest = self.iterations or _SHORTEST_AVERAGE * (3 if 2 * problem.cycles < problem.steps else 1)
        check_limits(iterations, self.tol)
        suitable = "optimal" if problem.observe.constant else "bootstrap"
        proposal = suitable if self.proposal == "auto" else self.proposal
        problem = narrowed(problem)
        members = affordable_particles(problem, self.members)
        particles = ParticleSmoother(problem, rng, members, self.trajectories, proposal)
        start_on_track(particles, problem, rng)
        Q, R = averages = problem.Q0, problem.R0
        sweeps: list[Any] = []
        history, converged = [history_row(0, Q, R)], False
        while len(sweeps) < iterations and not converged:
            left = problem.passes_left
            sweeps.append(particles.sweep(Q, R))
            if len(sweeps) == 1 and left < np.inf:  # the last quarter is that of what the budget pays for
                iterations = min(iterations, int(left / max(left - problem.passes_left, 1e-9)))
            stretch = min(-(-iterations // 4), longest)
            Q, R = _maximise(problem, sweeps[-1:], Q, R)
            history.append(history_row(len(sweeps), Q, R))
            if (iterations - len(sweeps)) % stretch == 0:
                earlier, averages = averages, _maximise(problem, sweeps[-stretch:], Q, R)
                renewed = np.mean([sweep.renewed for sweep in sweeps[-stretch:]])
                change = max(map(relative_change, earlier, averages))
                converged = len(sweeps) >= stretch >= _SHORTEST_AVERAGE and change < self.tol
        warnings = few_particles(float(renewed), members) or refuted_r(problem, *averages, rng)
        return Estimate(
            *averages,
            history=np.array(history),
            passes=len(sweeps),
            converged=converged and not warnings,
            warnings=warnings,
            notes=[f"proposal: {proposal}"],
        )


class EmParticlePublished(EmParticle):
    """Stochastic expectation-maximisation on the conditional bootstrap particle smoother.

    Unlike `em-particle`, it never takes the optimal proposal, so it needs more particles where observations
    are many or precise. The paper's numbers of particles and iterations could not be checked.
    """

    name = "em-particle-published"
    revision = 4
    mark = "published"
    tunable = {"members": (16, 32, 64, 128)}  # type: ignore[dict-item]

    members: int = 128
    proposal: Literal["auto", "bootstrap", "optimal"] = "bootstrap"


def particle_refusal(problem: Problem) -> str | None:
    if problem.n > _LARGEST_STATE:
        return (
            f"the particles that it needs grow exponentially with the state, and {problem.n} "
            f"variables are past the limit of {_LARGEST_STATE}"
        )
    for name, guess in (("Q", problem.Q0), ("R", problem.R0)):
        if not (guess.is_semidefinite() and guess.pivots.all()):
            return Coded("singular", f"it weighs particles by densities, and a singular {name} has none")
    return None


def affordable_particles(problem: Problem, members: int) -> int:
    """Fewer than `members`, if the budget would else pay for too few sweeps to move Q and R."""
    paid_for = problem.passes_left * problem.pass_cost / (_FEWEST_SWEEPS * problem.steps)
    return int(min(members, max(paid_for, _FEWEST_PARTICLES)))


def start_on_track(particles: ParticleSmoother, problem: Problem, rng: np.random.Generator) -> None:
    """Hold the first sweep to the mean of the problem's ensemble smoother, if it has one."""
    sweep = particles.filter.members.shape[1] * problem.steps / problem.pass_cost
    if problem.filter == "ekf" or problem.passes_left < _PASSES_TO_START + _SWEEPS_LEFT * sweep:
        return
    # For the real values that mean is so close to them that R would collapse.
    y = problem.observations
    perturbed = problem.replace(observations=y + np.sqrt(problem.R0.diagonal()) * rng.normal(size=y.shape))
    with suppress(DivergedError):
        mean = smooth(perturbed, problem.Q0, problem.R0, rng=rng).smoothed.mean
        particles.filter.reference = np.ascontiguousarray(mean)


def few_particles(renewed: float, members: int) -> list[str]:
    """A warning, if sweeps renew too little of the trajectory."""
    text = (
        f"A sweep renews only {renewed:.1%} of the trajectory: {members} particles are too few for this "
        "problem, and the estimate is not to be trusted."
    )
    return [Coded("few-particles", text)] if renewed < _LEAST_RENEWED else []


def refuted_r(problem: Problem, Q: Symmetric, R: Symmetric, rng: np.random.Generator) -> list[str]:
    """A warning, if the problem's ensemble filter forecasts better than R allows.

    Particles that lose a chaotic truth put its whole variance into R, and with that R never find it again.
    """
    if problem.filter == "ekf" or "R" not in problem.unknown or problem.passes_left < 1:
        return []
    try:
        errors = smoother(problem, rng).predict(Q, R).errors
    except DivergedError:
        return []
    linalg.factorise(R)  # each error is given the values before it, so it is held against R's pivot
    squares = (errors * R.pivots)[~np.isnan(errors)] ** 2
    if squares.mean() >= _REFUTED / (1 + 4 * np.sqrt(2 / squares.size)):
        return []
    text = (
        "The ensemble filter forecasts the values better than this R allows. The particles have probably "
        "lost the state, and R is far too large."
    )
    return [Coded("lost-track", text)]


def _maximise(problem: Problem, sweeps: list[Any], Q: Symmetric, R: Symmetric) -> tuple[Symmetric, Symmetric]:
    return (
        maximise(problem.Q_structure, _mean([sweep.Q_moment for sweep in sweeps]), Q),
        maximise(problem.R_structure, _mean([sweep.R_moment for sweep in sweeps]), R),
    )


def _mean(moments: list[Symmetric]) -> Symmetric:
    return moments[0] if len(moments) == 1 else Symmetric.of(np.mean([m.dense() for m in moments], axis=0))
