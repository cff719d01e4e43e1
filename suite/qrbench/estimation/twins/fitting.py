"""The change of the twins' parameters that brings their statistics to the real run's.

The slopes are differences of noisy runs. Least squares would take their noise for signal, and step short.
So each block of time is weighted by slopes and a covariance from the other blocks alone, as jackknife
instruments are. The blocks' shares of the resulting equations then scatter with all the noise there is:
the real run's, the twins' and the slopes'.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use

from qrbench.errors import InputError

_CURVATURE = 0.5  # a slope is taken to change by this share for each factor of e in the parameters


class Slope(NamedTuple):
    """One pair of twins' measure of how the statistics depend on a parameter."""

    blocks: np.ndarray
    distance: float  # from where the slope is wanted, in logarithms of the parameters


class Solution(NamedTuple):
    step: np.ndarray
    stderr: np.ndarray  # widened as Student's t asks, so that ±1.96 of it is a 95% interval
    slope_error: np.ndarray  # the relative standard error of what only this parameter does


class Equations:
    """Σ over blocks of weightsᵀ (real − twin − slopes × step) = 0.

    `real` is (block, statistic), and `twins` has such an array for each seed. `offsets` has a row for each
    twin: its parameters, from where the step starts. `slopes` has a list for each parameter, the latest last.
    """

    def __init__(
        self, real: np.ndarray, twins: np.ndarray, offsets: np.ndarray, slopes: Sequence[Sequence[Slope]]
    ) -> None:
        runs = np.concatenate([real[None], twins])
        scale = np.sqrt(runs.var(axis=1, ddof=1).mean(axis=0))
        every = np.array([*runs, *(slope.blocks for each in slopes for slope in each)])
        self.usable = (scale > 0) & np.isfinite(every).all(axis=(0, 1))
        if not self.usable.any():
            raise InputError("The departures never vary, so they say nothing.", code="constant-departures")
        self._scale = np.where(self.usable, scale, np.inf)
        self._runs = self._scaled(runs)
        # The weights suffer from the noise in every statistic; the slopes only from that along the weights.
        self._guides, self._slopes = (
            np.array([self._pooled(each, share) for each in slopes]) for share in (1, 4 / len(scale))
        )
        self._twins = self._runs[1:].mean(axis=0) - np.tensordot(offsets.mean(axis=0), self._slopes, 1)
        others = ~np.eye(len(real), dtype=bool)
        weights = np.array([_weights(self._runs[:, rest], self._guides[:, rest]) for rest in others])
        self._left = np.einsum("bpk,qbk->bpq", weights, self._slopes)
        self._right = np.einsum("bpk,bk->bp", weights, self._runs[0] - self._twins)

    def _scaled(self, blocks: np.ndarray) -> np.ndarray:
        return np.where(self.usable, blocks, 0) / self._scale

    def _pooled(self, slopes: Sequence[Slope], share_of_noise: float) -> np.ndarray:
        """Noisy slopes borrow from earlier rounds, as far as their noise outweighs the distance."""
        if not slopes:
            return np.zeros(self._runs.shape[1:])
        blocks = self._scaled(np.array([slope.blocks for slope in slopes]))
        noise = blocks.var(axis=1, ddof=1).sum(axis=1) / blocks.shape[1]
        signal = max((blocks[-1].mean(axis=0) ** 2).sum() - noise[-1], noise[-1] / 4)
        change = _CURVATURE * np.array([slope.distance for slope in slopes])
        weights = 1 / (share_of_noise * noise + signal * change**2 + 1e-100)
        return np.tensordot(weights / weights.sum(), blocks, 1)

    def solve(self, least: np.ndarray, most: np.ndarray) -> Solution:
        """The step, within the limits.

        A prior damps it, whose standard deviation is 1, or more where the runs clearly ask for a longer step.
        """
        left, right, (blocks, size) = self._left, self._right, self._right.shape

        def whitening(step: np.ndarray) -> np.ndarray:
            noise = blocks * np.atleast_2d(np.cov((right - left @ step).T))
            sd = np.sqrt(noise.diagonal()) + 1e-100
            return np.linalg.inv(np.linalg.cholesky(noise / np.outer(sd, sd) + 1e-9 * np.eye(size))) / sd

        white = whitening(np.zeros(size))
        rough = np.linalg.pinv(white @ left.sum(axis=0), 1e-12)
        prior = np.sqrt(
            1 + np.maximum((rough @ white @ right.sum(axis=0)) ** 2 - 2 * (rough**2).sum(axis=1), 0)
        )
        A, b = white @ left.sum(axis=0), white @ right.sum(axis=0)
        # What is uncertain in a slope damps the step too.
        damping = np.sqrt(1 + prior**2 * blocks * (white @ left).var(axis=0, ddof=1).sum(axis=0) / size)
        damped = np.vstack([A * prior, np.diag(damping)]), np.append(b, np.zeros(size))
        step = prior * scipy.optimize.lsq_linear(*damped, (least / prior, most / prior), method="bvls").x

        white, alone = whitening(step), np.einsum("bpp->bp", left)
        # The noise in the slope of a parameter without any effect would blur the others.
        left = left * (alone.sum(axis=0) > 2 * np.sqrt(blocks) * alone.std(axis=0, ddof=1))
        A = white @ left.sum(axis=0)
        root = np.linalg.pinv(np.vstack([A, np.diag(1 / (2 * prior))]), 1e-14)
        own = np.einsum("pq,bqp->bp", root[:, :size] @ white, left)
        slope_error = np.sqrt(blocks) * own.std(axis=0, ddof=1) / np.maximum(own.sum(axis=0), 1e-100)
        slope_error = np.where(own.any(axis=0), np.minimum(slope_error, 1), 1)
        # Fieller's interval for a ratio: noise in a slope must not pass for an effect.
        widening = (
            scipy.special.stdtrit(blocks - 1, 0.975)
            / 1.96
            / np.sqrt(np.maximum(1 - 5 * slope_error**2, 0.05))
        )
        return Solution(step, np.linalg.norm(root, axis=1) * widening, slope_error)

    def overlaps(self) -> np.ndarray:
        """(parameter, parameter): from 0 if two move different statistics, to 1 if they move the same."""
        sizes = np.abs(self._guides.mean(axis=1))
        sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-100
        return sizes @ sizes.T

    def twin(self, step: np.ndarray) -> np.ndarray:
        """The twins' blocks, moved along the slopes."""
        return (self._twins + np.tensordot(step, self._slopes, 1)) * np.where(
            self.usable, self._scale, np.nan
        )

    def misfit(self, step: np.ndarray) -> tuple[float, int]:
        """By how many standard deviations what is left exceeds chance, and the statistic furthest off.

        If only noise is left, products of different blocks have a mean of zero, whatever the correlations.
        """
        left = self._runs[0] - self._twins - np.tensordot(step, self._slopes, 1)
        centred, others = left - left.mean(axis=0), ~np.eye(len(left), dtype=bool)
        chance = np.sqrt(2 * ((centred @ centred.T)[others] ** 2).sum()) + 1e-100
        return float((left @ left.T)[others].sum() / chance), int(np.abs(left.mean(axis=0)).argmax())


def _weights(runs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(parameter, statistic): the mean slopes, times the inverse of the statistics' covariance."""
    mean, noise = slopes.mean(axis=1), slopes.var(axis=1, ddof=1) / slopes.shape[1]
    # Most statistics hardly depend on a given parameter, and their slopes would add only noise.
    mean = mean * mean**2 / np.maximum(mean**2 + 2 * noise, 1e-300)
    anomalies = np.concatenate(runs - runs.mean(axis=1, keepdims=True))
    samples, size = anomalies.shape
    scale = np.maximum(anomalies.std(axis=0), 1e-3)  # a statistic may vary in the omitted block alone
    shrinkage = size / (size + samples)
    root, mean = anomalies / scale * np.sqrt((1 - shrinkage) / samples), mean / scale
    # Woodbury's identity, for the inverse of shrinkage × I + rootᵀ root.
    inner = np.linalg.solve(shrinkage * np.eye(samples) + root @ root.T, root @ mean.T)
    return (mean - inner.T @ root) / shrinkage / scale
