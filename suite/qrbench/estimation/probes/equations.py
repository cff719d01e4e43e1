"""The estimating equations of a set of batches, and steps that solve them.

The probes' coefficients are noisy, and least squares on them would shrink every step. So a batch's misfits
are weighted by the coefficients of the other batches, whose noise is independent of its own.
"""

from collections.abc import Sequence

import numpy as np

from qrbench.estimation.probes.pairs import Pairs
from qrbench.estimation.probes.space import Space
from qrbench.estimation.probes.sweep import BATCHES, Batch
from qrbench.numerics.compiled import Matrix, Vector

# The information, in units, that holds back a parameter of which the data say nothing.
_DAMPING = 0.5
# The units by which a shape may have changed before a batch counts half.
_LINEAR = 0.5
# The information that holds a shape back on the way, and the standard errors that a variance stays above.
_STEADY, _VISIBLE = 5.0, 2.0
# The cycles, for each parameter and at most, until a correlation may pass a half.
_CYCLES_EACH, _MOST_CYCLES = 12, 150


class Equations:
    """Σ (scores - slopes @ step) = 0 over the batches, for a step from θ in its `units`."""

    def __init__(
        self, space: Space, pairs: Pairs, batches: Sequence[Batch], weights: Vector, theta: Vector
    ) -> None:
        self.space, self.theta, self.units = space, theta, space.units(theta)
        used = np.flatnonzero(sum(batch.counts for batch in batches))
        counts = weights[:, None] * np.array([batch.counts[used] for batch in batches])
        slopes = np.array([batch.slopes[used] for batch in batches])
        misfits = np.array([batch.misfit[used] for batch in batches])
        for misfit, slope, batch, weight in zip(misfits, slopes, batches, weights):
            misfit -= slope @ ((theta - batch.theta) / batch.units)
            misfit *= weight
            slope *= weight * self.units / batch.units
        precision, group, total = pairs.weight[used, None], pairs.group[used], slopes.sum(axis=0)
        others = counts.sum(axis=0) - counts
        others[others <= 1e-9 * counts] = np.inf
        instruments = (total - slopes) / others[:, :, None]
        mean = total / counts.sum(axis=0)[:, None]
        # Of each group's coefficients, only the share that the batches agree on is kept.
        agreed, whole = (np.zeros((group.max() + 1, space.count)) for _ in range(2))
        np.add.at(agreed, group, precision * np.einsum("bej,bej->ej", instruments, slopes))
        np.add.at(whole, group, precision * mean * total)
        kept = (agreed / np.where(whole > 0, whole, 1.0)).clip(0, 1)[group]
        instruments *= precision * kept
        self.scores = np.einsum("bej,be->bj", instruments, misfits)
        self.slopes = instruments.swapaxes(1, 2) @ slopes
        self.information = (precision * kept * mean).T @ (kept * total)

    def damping(self, share: float = 0.1) -> Matrix:
        """A variance that is far too small has little effect, and must not be held back for that."""
        own = np.minimum(_DAMPING, share * self.information.diagonal() + 1e-200)
        return np.diag(np.where(self.space.variances, own, _DAMPING))

    def solve(self, slope: Matrix, lower: Vector, upper: Vector) -> Vector:
        """The step within limits on θ. Where one is met, the other parameters are solved for again."""
        lower, upper = (lower - self.theta) / self.units, (upper - self.theta) / self.units
        score, step, free = self.scores.sum(axis=0), np.zeros(len(slope)), np.ones(len(slope), bool)
        while free.any():
            step[free] = np.linalg.solve(
                slope[np.ix_(free, free)], (score - slope[:, ~free] @ step[~free])[free]
            )
            inside = step.clip(lower, upper)
            if (inside == step).all():
                break
            first = np.divide(inside, step, out=np.ones(len(step)), where=inside != step).argmin()
            step[first], free[first] = inside[first], False
        return step


class Follower:
    """A Gauss-Newton step after each batch, on the recent ones. They fade over `memory` cycles."""

    def __init__(self, space: Space, pairs: Pairs, memory: float) -> None:
        self.space, self.pairs, self.memory = space, pairs, memory
        self.batches: list[Batch] = []
        self.ends: list[int] = []

    def step(self, batch: Batch) -> Vector:
        """The next θ."""
        self.batches = [*self.batches[1 - BATCHES :], batch]
        self.ends = [*self.ends[1 - BATCHES :], sum(self.ends[-1:]) + batch.cycles]
        space, theta, ends = self.space, batch.theta, np.array(self.ends)
        if len(ends) < 2:
            return theta
        # The early batches ran on poor gains, and a large innovation has a product of large variance.
        weights = (ends / ends[-1]) ** 2 * np.exp((ends - ends[-1]) / self.memory)
        for b, old in enumerate(self.batches):
            bent = abs((theta - old.theta) / old.units)[space.curved].max(initial=0) / _LINEAR
            weights[b] /= max(old.square / 1.5, old.expected_square / 1.5, 1) ** 2 * (1 + bent**2)
        equations = Equations(space, self.pairs, self.batches, weights / weights.max(), theta)
        information = equations.information
        # Among free covariances a variance can be so ill determined that its steps go from limit to limit,
        # and with more room above than below it would drift up without end.
        lower, upper = space.limits(theta, 0.5, 1.5 if space.correlated else 4.0, 0.25)
        # A variance that sank below its own noise would take the probes of its shape with it.
        noise = _VISIBLE / np.sqrt(information.diagonal().clip(_VISIBLE**2))
        lower = np.where(space.variances & space.curved.any(), np.maximum(lower, noise * theta), lower)
        damping = equations.damping() + np.diag(_STEADY * space.curved)
        step = equations.solve(information + damping, lower, upper)
        # Whole steps in shapes overshoot, and then spoil the older batches.
        moved = theta + step * equations.units * (0.5 if space.curved.any() else 1.0)
        # A variance so small that its probes are lost among the others' could never come back.
        faint = information.diagonal() < 1
        # The first steps are mostly noise. Were they to make Q or R nearly singular, the slopes of its root
        # would be too noisy ever to bring it back, so free covariances are let out by degrees.
        young = min(_CYCLES_EACH * space.count, _MOST_CYCLES) / ends[-1] * space.correlated
        margin = float(np.clip(young**2, 0.1, 3.0))
        return space.valid(np.where(faint, np.maximum(moved, space.floors(moved)), moved), margin)
