import numpy as np

from qrbench import Estimate, Method, Problem, Symmetric
from qrbench.toolkit import ParticleSmoother, history_row, maximise, pass_cap, relative_change
from qrbench_methods._systems import narrowed
from qrbench_methods.likelihood.em_particle import (
    affordable_particles,
    few_particles,
    particle_refusal,
    refuted_r,
    start_on_track,
)

# The author's weights: nearly 1 for a hundred iterations, and then falling by this power.
_WEIGHT, _SEARCHING, _DECAY = 0.98, 100, 0.7
# If Q or R has changed by more since the 50th iteration, the falling weights may have frozen it on its way.
_STILL_MOVING = 0.25


class SaemCpf(Method):
    """Stochastic approximation EM on the conditional bootstrap particle filter.

    Each iteration filters with one particle held to a trajectory of the iteration before. The mean squares
    of the new trajectories' errors are blended into running ones, which give Q and R. The new ones weigh
    0.98 for 100 iterations, and k iterations later 0.98 / k^0.7, so the iterates settle with few particles.
    `em-particle` has the same filter, but keeps no running means: it averages its last iterates.

    Deviations. The author redraws the held particle's ancestor at each time step, and averages over all
    particles' lines of descent, which mostly coincide. We sample two `trajectories` backwards, which leaves
    the same smoothing distribution invariant. It runs to the common cap, not for 500 iterations, and where
    that is under 150 the weights start to fall after two thirds of it. The number of particles is from the
    common search; the script for its scalar example has 15. Missing values, a wide prior and a budget are
    treated as in `em-particle`.

    Any first trajectory is valid, and that code takes zeros. With so poor a one, the particles lose a chaotic
    truth, R takes up its whole variance, and they never find it again. So where the problem's filter is an
    ensemble, the first trajectory is its smoother's mean under the starting values, for values perturbed by
    R's. Otherwise the first sweep is unconditional.

    Limits. Once the weights fall, Q and R hardly move. So where EM needs more than 100 iterations, as with a
    small Q or many steps between observations, they end on the side of their starting values. With many or
    precise observations, no particle can replace the held one, and the estimate carries a warning. So it does
    if the problem's ensemble filter forecasts better than that R allows. The smoother's jumps pass for model
    errors, so a small Q can end far too large.
    """

    name = "saem-cpf"
    revision = 4
    family = "likelihood"
    mark = "published"
    source = "Lindsten (2013), Proceedings of the 38th ICASSP"
    source_checked = (
        "A third party's copy of the paper's MATLAB code, and of a script with its weights and 15 particles; "
        "not the paper. The estimate is checked against the exact maximum of the likelihood."
    )
    needs = "a few variables; Q and R not singular"
    cost = "a particle filter and a backward pass an iteration"
    assumes = ("additive", "one run")
    tunable = {"members": (15, 30, 50, 100)}

    iterations: int | None = None
    members: int = 100
    trajectories: int = 2

    def skip_reason(self, problem: Problem) -> str | None:
        return particle_refusal(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        problem = narrowed(problem)
        members = affordable_particles(problem, self.members)
        smoother = ParticleSmoother(problem, rng, members, self.trajectories, "bootstrap")
        start_on_track(smoother, problem, rng)
        paid_for = problem.passes_left * problem.pass_cost / (members * problem.steps)
        iterations = max(int(min(pass_cap(problem, self.iterations), paid_for)), 1)
        searching = min(_SEARCHING, -(-2 * iterations // 3))
        Q, R = halfway = problem.Q0, problem.R0
        Q_moment, R_moment, renewed, history = Q.dense(), R.dense(), [], [history_row(0, Q, R)]
        for k in range(1, iterations + 1):
            sweep = smoother.sweep(Q, R)
            weight = 1.0 if k == 1 else _WEIGHT * max(k - searching + 1, 1) ** -_DECAY
            Q_moment += weight * (sweep.Q_moment.dense() - Q_moment)
            R_moment += weight * (sweep.R_moment.dense() - R_moment)
            Q = maximise(problem.Q_structure, Symmetric.of(Q_moment), Q)
            R = maximise(problem.R_structure, Symmetric.of(R_moment), R)
            halfway = (Q, R) if k == searching // 2 else halfway
            renewed.append(sweep.renewed)
            history.append(history_row(k, Q, R))
        warnings = few_particles(float(np.mean(renewed[searching - 1 :])), members)
        warnings = warnings or refuted_r(problem, Q, R, rng)
        settled = searching == _SEARCHING and max(map(relative_change, halfway, (Q, R))) < _STILL_MOVING
        return Estimate(
            Q,
            R,
            history=np.array(history),
            passes=iterations,
            converged=settled and not warnings,
            warnings=warnings,
        )
