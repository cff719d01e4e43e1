"""The offline variant of Berry and Sauer's method."""

import numpy as np

from qrbench import Estimate, Problem
from qrbench.toolkit import Filter, affordable, history_row, pass_cap, relative_change
from qrbench_methods.lag._terms import require_at_least
from qrbench_methods.lag.berry_sauer import BerrySauer, BerrySauerPublished, adapt


class BerrySauerIterated(BerrySauer):
    """Repeats Berry and Sauer's filter over one batch with an ever smaller rate, until Q and R settle.

    The review proposes this and knows of no test of it; the details are ours. Each pass restarts the
    state, but carries on Q, R and the falling rate, so the limit solves the lag equations averaged
    evenly over the batch. Holding Q fixed in a pass and replacing it by the mean of eq. 12b would be
    unstable wherever the forecast variance grows more than twice as fast as Q, as at any small gain.

    It shares the limits of `berry-sauer`: more passes do not reveal what one lag cannot identify.
    """

    name = "berry-sauer-iterated"
    revision = 4
    mark = "improved"
    online = False
    core = False
    source = "Proposed by Tandeo et al. (2020), section 6b, after Berry and Sauer (2013)"
    source_read = True
    source_checked = "Sections 3b and 6b of the review, which give the idea and no algorithm."
    cost = "A filter pass an iteration, with the Jacobian of each step."

    iterations: int | None = None
    tol: float = 0.02

    def estimate(self, problem: Problem, rng: np.random.Generator | int) -> Estimate:
        require_at_least(0, tol=self.tol)
        problem = problem.replace(drifts=False, keep_states=False)
        memory, schedule = self._start(problem)
        found, f = (problem.Q0, problem.R0), None
        history = [history_row(0, *found)]
        for passes, _ in enumerate(affordable(pass_cap(problem, self.iterations)), 1):
            last, f = f, Filter(problem, rng, self.filter, members=self.members, linearise=True)
            if last is not None:
                f.Q, f.R = last.Q, last.R
            adapt(f, memory, schedule)
            before, found = found, (f.Q.current(), f.R.current())
            history.append(history_row(passes, *found))
            if converged := max(map(relative_change, before, found)) < self.tol:
                break
        assert f is not None
        return f.result(
            self.estimates,
            history=np.array(history),
            passes=passes,
            converged=converged,
            warnings=memory.warnings(),
        )


class BerrySauerIteratedPublished(BerrySauerIterated, BerrySauerPublished):
    """Repeats `berry-sauer-published` over one batch at a small constant rate, until Q and R settle.

    This is the review's proposal, which gives no rate. Unlike that of `berry-sauer-iterated`, the limit
    weighs the end of the batch more than its start. Every pass uses the same random numbers, or the iterates
    could not settle.
    """

    name = "berry-sauer-iterated-published"
    revision = 1
    mark = "published"
    core = False
    tunable = {"spans": (0.125, 0.25, 0.5, 1.0)}

    speed: float = 1e12
    spans: float = 0.25

    def estimate(self, problem: Problem, rng: np.random.Generator | int) -> Estimate:
        return super().estimate(problem, int(np.random.default_rng(rng).integers(2**63)))
