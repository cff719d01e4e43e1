"""What a method sees of the probes."""

from collections.abc import Iterator, Sequence

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import Estimate
from qrbench.assimilation.filters.filter import Filter
from qrbench.errors import InputError, NotApplicableError
from qrbench.estimation.probes.conclusion import bent, conclude, lost, sunk
from qrbench.estimation.probes.equations import Follower
from qrbench.estimation.probes.layout import Layout
from qrbench.estimation.probes.pairs import Pairs
from qrbench.estimation.probes.space import Space
from qrbench.estimation.probes.sweep import BATCHES, Batch, Sweep
from qrbench.estimation.tracking import LOST
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.budget import require_steps, steps_left
from qrbench.systems.problem import Problem
from qrbench.systems.variational import STATIC

_MOST_PARAMETERS, _FEWEST_CYCLES = 60, 20
_SHORTEST_BATCH, _FEWEST_VALUES = 3, 30
_SPREAD = 1.3  # of a steady sweep's ensemble, beside its error; in variance
_SPIN_UP = 10  # cycles, in which a poor prior fades


class Probes:
    """A problem's filter with probes beside it, both at the parameters `theta` of Q and R.

    Probes are simulated error vectors, which show how the innovations depend on each parameter.

    Parameters
    ----------
    problem, rng
        As for `Filter`.
    lags
        The most cycles between two innovations whose product is used. By default from 8 to 40, by the
        sensors.
    memory
        In cycles. With it, `follow` forgets the older batches.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator | int,
        lags: int | None = None,
        memory: float | None = None,
    ) -> None:
        problem = checks.instance(problem, Problem, "The problem").standardised
        # A B that is not given would be calibrated for each sweep, and on a first guess may lose the state.
        static = problem.filter in STATIC and problem.variational.B is not None
        self.problem = problem = problem if static else problem.sequential
        if reason := self.refusal(problem):
            raise NotApplicableError(reason)
        self.rng, self.space = checks.generator(rng), Space(problem)
        self.pairs = Pairs(problem, None if lags is None else checks.whole(lags, "lags", 1, 1000))
        self.memory = np.inf if memory is None else checks.number(memory, "The memory", positive=True)
        self.follower = Follower(self.space, self.pairs, self.memory)
        self.theta, self.inflation, self.cycles, self.passes = self.space.start, problem.inflation, 0, 0
        self._sweep: Sweep | None = None
        self._steps = max(int((~problem.fresh).sum()), 1)
        self._members, self._fewest = problem.pass_cost // self._steps, Layout(self.space, 0, 1.0).columns
        # The probes' centre and one mirror image take a model run too, and so does 3D-Var's own analysis.
        self._others = self._members + 2 + (problem.filter == "3dvar")

    @staticmethod
    def refusal(problem: Problem) -> str | None:
        """Why probes cannot take this problem, if they cannot."""
        count = problem.Q_structure.count + problem.R_structure.count
        if not 0 < count <= _MOST_PARAMETERS:
            return (
                f"it takes 1 to {_MOST_PARAMETERS} parameters, and the structure of Q has "
                f"{problem.Q_structure.count} and that of R {problem.R_structure.count}"
            )
        if problem.cycles < _FEWEST_CYCLES:
            return f"it needs {_FEWEST_CYCLES} time steps with observations"
        if not all(getattr(problem, f"{name}0").values.any() for name in problem.unknown):
            return "it needs starting values that are not zero"
        return None

    def covariances(self) -> tuple[Symmetric, Symmetric]:
        return self.space.matrix(self.theta, 0), self.space.matrix(self.theta, 1)

    def cost(self, count: int) -> float:
        """Of a sweep with this many probes, in passes of the filter alone."""
        return (self._others + max(count, self._fewest)) / self._members

    def plan(self, passes: float | None = None) -> list[int]:
        """The number of probes in each rough sweep and in the last, for this cost or the budget."""
        fewest, rough = self._fewest, 2 if self.space.curved.any() else 1
        if passes is not None:
            total = checks.number(passes, "The number of passes", positive=True) * self._members
        else:
            total = max(self._members, self.problem.members) * (6 if self.space.count <= 2 else 10)
            total = max(total, (rough + 1) * self._others + (rough + (8 if fewest > 3 else 1)) * fewest)
        total = min(total, steps_left() / self._steps)
        rough = int(np.clip(total // (self._others + fewest) - 1, 0, rough))
        spare = int(total - (rough + 1) * self._others)
        each = fewest * int(np.clip(spare // (7 * fewest), 1, 8))
        # Past some tens of probes for each purpose, their noise is nothing beside the data's.
        return [each] * rough + [min(spare - rough * each, 64 + 16 * fewest)]

    def sweep(self, count: int, even: bool = False) -> Iterator[Batch]:
        """One pass with about this many probes, or as many as the budget has left.

        Its batches are `even`, for `conclude`, or grow with the cycles seen so far, for `follow`.
        """
        count, problem = checks.whole(count, "The number of probes", -(2**31)), self.problem
        # Any gain will do. Once the filter's own inflation is known, take a steadier one: without perturbed
        # observations, and with spread to spare, so that it never strays for a while.
        steady = even and bool(self.follower.batches)
        scheme, spread = "denkf" if steady and problem.filter == "enkf" else None, _SPREAD if steady else 1.0
        Q, R = self.covariances()
        f = Filter(problem.replace(Q0=Q, R0=R, inflation=self.inflation), self.rng, scheme)
        require_steps((self._others + self._fewest) * self._steps)
        # An estimate needs the expected moments most. Steps on the way need their derivatives as much.
        share = 1.0 if not even else 0.5 if self._fewest <= 4 else 0.7
        layout = Layout(self.space, int(min(count, steps_left() / self._steps - self._others)), share)
        self._sweep = Sweep(f, self.space, self.pairs, layout, self.theta, self.rng, spread)
        self.passes += 1
        skipped = min(_SPIN_UP, problem.cycles // 20) if even else _SHORTEST_BATCH
        ends = np.linspace(skipped, problem.cycles, min(BATCHES, problem.cycles // 2) + 1).astype(int)

        def complete(cycles: int, values: int) -> bool:
            if even or f.cycle == problem.cycles:
                return bool(f.cycle in ends)
            length = max(min(self.cycles / 12, self.memory / 10), _SHORTEST_BATCH)
            return cycles >= length and values >= _FEWEST_VALUES

        for batch in self._sweep.batches(skipped, complete):
            self.cycles, self.inflation = self.cycles + batch.cycles, batch.inflation
            yield batch

    @property
    def _running(self) -> Sweep:
        if self._sweep is None:
            raise InputError("This needs a sweep first.")
        return self._sweep

    def follow(self, batch: Batch) -> None:
        """Take a step on this batch and the recent ones. The sweep goes on from there."""
        self.theta = self.follower.step(checks.instance(batch, Batch, "The batch"))
        self._running.move(self.theta)

    def conclude(self, batches: Sequence[Batch]) -> Estimate:
        """The estimate from all batches of an even sweep. Another sweep would start near it."""
        if len(batches) < 2 or not all(
            checks.instance(b, Batch, "A batch").theta is self.theta for b in batches
        ):
            raise InputError(
                "conclude needs the batches of the last sweep, with no step between them.",
                code="out-of-order",
            )
        estimate, self.theta = conclude(self._running, batches)
        estimate.passes = self.passes
        self._add_inflation(estimate, self.follower.batches[-BATCHES // 3 :] or batches[len(batches) // 5 :])
        return estimate

    def result(self) -> Estimate:
        """Where `follow` has arrived, with the filter's own analyses."""
        sweep, recent = self._running, self.follower.batches[-BATCHES // 4 :]
        estimate = sweep.f.result(
            ("Q", "R"), warnings=[LOST] * lost(sweep, recent) + bent(sweep) + sunk(sweep)
        )
        self._add_inflation(estimate, recent)
        return estimate

    def _add_inflation(self, estimate: Estimate, batches: Sequence[Batch]) -> None:
        if self._running.calibrates:
            estimate.inflation = max(float(np.mean([batch.inflation for batch in batches])), 1.0)
            estimate.notes.append(
                f"{self.problem.members} members need an inflation of {estimate.inflation:.2f} for their "
                "spread to match their error. That is the filter's own error, and no part of Q."
            )
