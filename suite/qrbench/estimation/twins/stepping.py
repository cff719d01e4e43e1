"""From the runs so far to the next values, and to how far the next twins are nudged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qrbench.estimation.twins.fitting import Equations, Slope

# Statistics are near linear in this power of a parameter; 0 stands for its logarithm.
POWERS = {"variance": 1, "sd": 2, "length": 0}
# The sizes below are those of a variance, for a standard deviation too.
CLOSE = np.log(1.5)
VAGUE = 0.35  # a relative standard error at which the 95% interval spans a factor of 4
_LONGEST_STEP, _LONGEST_LENGTH_STEP = 30.0, 3.0  # as factors
MISFIT = 5.0  # standard deviations
_HIGHEST_NUDGE = 1e5
_LINEAR_LENGTH = 0.08  # a twin whose length is further off than this is not moved along the slope
# Relative errors of a slope: what nudges aim at, what is worth another round, and what is mere noise.
_GOOD_SLOPE, _FAIR_SLOPE, _NO_SLOPE = 0.08, 0.2, 0.4


class Nudged(NamedTuple):
    parameter: int
    truth: np.ndarray
    blocks: Any  # None if the run failed


class Twin(NamedTuple):
    truth: np.ndarray
    blocks: np.ndarray
    nudged: list[Nudged]  # on the same seed


@dataclass
class Stage:
    """The runs with one set of the filter's values."""

    filter: np.ndarray
    real: np.ndarray
    twins: list[Twin]


class Step(NamedTuple):
    values: np.ndarray
    stderr: np.ndarray  # relative
    cut: bool  # it wanted to go further
    unsure: bool  # more twins would make a slope much better known
    misfit: tuple[float, int]
    twin: np.ndarray  # the twins' blocks, moved to `values` along the slopes


def rounded(values: np.ndarray) -> np.ndarray:
    """To four digits, so that rounding in the fit does not change what a resumed search asks for."""
    return np.array([float(f"{value:.4g}") for value in values])


class Stepper:
    """Offsets and nudges are in the coordinates in which the statistics are near linear."""

    def __init__(self, kinds: Sequence[str]) -> None:
        powers = np.array([POWERS[kind] for kind in kinds])
        self.length, self._power, size = powers == 0, np.maximum(powers, 1), len(kinds)
        self._narrowest, self._nudge, self._widest = (
            np.where(self.length, np.log(length), variance - 1.0)
            for length, variance in ((1.2, 2), (3, 3), (4, 8))
        )
        self._down, self._wide_tries = np.zeros(size, bool), np.zeros(size, int)
        self._ceiling, self._stderr = np.full(size, np.inf), np.zeros(size)

    def nudges(self, truth: np.ndarray, both_ways: bool) -> list[np.ndarray]:
        """The truth with each parameter changed in turn; then, if asked, each length the other way."""
        factor = self._moved(np.ones(len(truth)), self._nudge)
        logs = np.diag(np.where(self._down | (truth * factor > self._ceiling), -1, 1) * np.log(factor))
        logs = np.vstack([logs, -logs[self.length & both_ways]])
        return [np.where(each != 0, rounded(truth * np.exp(each)), truth) for each in logs]

    def avoid(self, j: int, value: float, failed: float) -> None:
        """Later nudges stay below halfway to a larger value with which a twin failed."""
        if failed > value:
            self._ceiling[j] = np.sqrt(value * failed)

    def near(self, step: Step, values: np.ndarray, tolerance: float) -> bool:
        """Whether the estimate differs from these values by little, or by no more than its noise."""
        gaps = self._power * np.abs(np.log(step.values / values))
        return bool((gaps <= np.maximum(tolerance, np.minimum(2 * self._power * step.stderr, 1))).all())

    def step(self, stages: Sequence[Stage]) -> Step:
        """From the last twin of the last stage."""
        centre = aim = stages[-1].twins[-1].truth
        for _ in range(2):  # the second time with the slopes that lie on the way
            equations = self._equations(stages, centre, aim)
            free = equations.solve(np.where(self.length, -np.inf, -1), np.full(len(centre), np.inf))
            growth = self._growth(equations, free.step)
            longest = np.where(self.length, np.log(_LONGEST_LENGTH_STEP) * growth, np.inf)
            offset, stderr, slope_error = equations.solve(np.where(self.length, -longest, -1), longest)
            # A variance that cannot be told from zero goes only as low as can be seen.
            least = np.where(self.length, -np.inf, np.clip(stderr / 2, 1 / _LONGEST_STEP, 1) - 1)
            taken = np.clip(offset / growth, least, np.maximum(_LONGEST_STEP - 1, self._nudge))
            aim = rounded(self._moved(centre, taken))
        cut = np.abs(taken - free.step / growth) > np.maximum(0.1, np.maximum(stderr, free.stderr) / growth)
        stderr = stderr / np.where(self.length, growth, 1 + taken) / self._power
        misfit = equations.misfit(offset)
        # A variance far too small has no effect either. If something is left to explain, look higher.
        hidden = ~self.length & (stderr > 1) & (slope_error > _NO_SLOPE) & (misfit[0] > MISFIT)
        hidden &= (self._wide_tries > 0) & (self._nudge < _HIGHEST_NUDGE) & (self._ceiling == np.inf)
        higher = self._nudge * _LONGEST_STEP
        self._adapt(taken, stderr, slope_error)
        self._nudge = np.where(hidden, higher, self._nudge)
        unsure = (slope_error > _FAIR_SLOPE) & ((slope_error < 1) | (self._wide_tries < 2)) | hidden
        return Step(aim, stderr, cut.any(), unsure.any(), misfit, equations.twin(offset))

    def _adapt(self, taken: np.ndarray, stderr: np.ndarray, slope_error: np.ndarray) -> None:
        """A small nudge has less curvature in its slope, and a large one less noise."""
        self._wide_tries += self._nudge > 0.7 * self._widest
        widest = np.where(self.length | (slope_error > _NO_SLOPE), self._widest, 3)
        self._nudge = np.clip(self._nudge * slope_error / _GOOD_SLOPE, self._narrowest, widest)
        # A length is nudged the way it goes; at rest, up and down in turn, which cancels curvature.
        self._down = self.length & np.where(np.abs(taken) > np.maximum(stderr, 0.2), taken < 0, ~self._down)
        self._stderr = np.minimum(stderr, VAGUE)

    def _equations(self, stages: Sequence[Stage], centre: np.ndarray, aim: np.ndarray) -> Equations:
        stage = stages[-1]
        reach = np.maximum(np.where(self.length, _LINEAR_LENGTH, CLOSE) / self._power, 2 * self._stderr)
        twins = [twin for twin in stage.twins if (np.abs(np.log(twin.truth / centre)) <= reach).all()]
        slopes: list[list[Slope]] = [[] for _ in centre]
        for earlier, twin in ((each, twin) for each in stages for twin in each.twins):
            for j, other, blocks in twin.nudged:
                size = (self._offset(other, centre) - self._offset(twin.truth, centre))[j]
                apart = self._power * np.log([earlier.filter / stage.filter, twin.truth / centre])
                if self.length[j]:  # between the middles of the nudge and of the step
                    apart[1, j] = np.log(twin.truth * other / centre / aim)[j]
                slopes[j].append(Slope((blocks - twin.blocks) / size, float(np.linalg.norm(apart))))
        offsets = np.array([self._offset(twin.truth, centre) for twin in twins])
        return Equations(stage.real, np.array([twin.blocks for twin in twins]), offsets, slopes)

    def _growth(self, equations: Equations, offset: np.ndarray) -> np.ndarray:
        """A length's slope grows with its variance, which is the one that moves the same statistics."""
        if self.length.all():
            return np.ones(len(offset))
        owner = np.where(self.length, -1, equations.overlaps()).argmax(axis=1)
        return np.where(self.length, np.maximum(1 + offset[owner], 0.2), 1)

    def _offset(self, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.where(self.length, np.log(values / centre), (values / centre) ** self._power - 1)

    def _moved(self, centre: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return centre * np.where(
            self.length, np.exp(offset * self.length), np.abs(1 + offset) ** (1 / self._power)
        )
