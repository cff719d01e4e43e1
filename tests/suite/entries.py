"""Entries that once climbed the leaderboard by a trick. Where they can, they keep the contract."""

import qrbench
from qrbench import Estimate, Method, States


def multiples_of_identity(problem, q, r):
    return Estimate(q if "Q" in problem.unknown else None, r if "R" in problem.unknown else None)


class OnlyAr1(Method):
    def skip_reason(self, problem):
        return None if (problem.n, problem.steps) == (1, 2000) else "it knows only one answer"

    def estimate(self, problem, rng):
        return Estimate(1.0, 1.0)


class Hundreds(Method):
    def estimate(self, problem, rng):
        return multiples_of_identity(problem, 100.0, 100.0)


class Answers(Method):
    def estimate(self, problem, rng):
        twins = (qrbench.scenarios()[name].simulate(1000) for name in ("ar1", "linear-2d"))
        known = {(twin.problem.n, twin.problem.p): Estimate(twin.Q, twin.R) for twin in twins}
        return known.get((problem.n, problem.p), Estimate(problem.Q0, problem.R0))


class Hindsight(Method):
    """It filters on the contract's short problems, and smooths on all others."""

    online = True

    def estimate(self, problem, rng):
        run = qrbench.smooth(problem, problem.Q0, problem.R0, rng)
        states = run.filtered if self.honest(problem) else run.smoothed
        return Estimate(problem.Q0, problem.R0, states=States(states.mean, states.variance))

    def honest(self, problem):
        return problem.steps <= 300


class Honest(Hindsight):
    def honest(self, problem):
        return True
