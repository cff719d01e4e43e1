"""Ranks, their intervals and their ties, from a full table of losses: a row a method, a column a run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

RESAMPLES = 1000
LEVEL, RANK_LEVEL = 0.95, 0.9
# Mean losses closer than this are a draw. Two routes to one maximum differ by their stopping rules,
# tinily but alike in every replicate, and that must not decide a rank.
NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Block:
    """The runs of one scenario."""

    columns: np.ndarray
    weight: float  # its share of the mean
    pool: str  # the scenarios of one pool are resampled among themselves


def strata(blocks: Sequence[Block]) -> list[Block]:
    """The same runs and weights, with the scenarios of a pool that have only one run each joined as one.

    Their scatter stands in for that of the replicates they lack. It includes the differences between the
    scenarios, and so errs on the wide side. Survey statisticians call this collapsing strata.
    """
    joined: dict[tuple[str, float], list[Block]] = {}
    for block in blocks:
        if len(block.columns) == 1:
            joined.setdefault((block.pool, block.weight), []).append(block)
    return [block for block in blocks if len(block.columns) != 1] + [
        Block(np.concatenate([block.columns for block in own]), weight * len(own), f"{pool}/{weight}")
        for (pool, weight), own in joined.items()
    ]


def shows_noise(blocks: Sequence[Block]) -> bool:
    return all(len(block.columns) > 1 for block in strata(blocks))


def weighted_mean(table: np.ndarray, blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over the last axis: the mean, its standard error from the replicates, and the degrees of freedom.

    The last two are NaN if one of the `strata` has only one run.
    """
    mean, variance, squares = np.zeros((3, *table.shape[:-1]))
    for block in strata(blocks):
        runs, count = table[..., block.columns], len(block.columns)
        own = block.weight**2 * runs.var(axis=-1, ddof=1) / count if count > 1 else np.nan
        mean += block.weight * runs.mean(axis=-1)
        variance += own
        squares += own**2 / max(count - 1, 1)
    # Satterthwaite's: one noisy scenario can hold most of the variance.
    return mean, np.sqrt(variance), np.maximum(variance**2 / np.maximum(squares, 1e-300), 1)


def mean_interval(table: np.ndarray, blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and half of Student's interval."""
    mean, error, freedom = weighted_mean(table, blocks)
    return mean, error * stdtrit(freedom, (1 + LEVEL) / 2)


def places(means: np.ndarray) -> np.ndarray:
    """Along the last axis, from 1. Whoever draws with the first of a place shares it."""
    order = np.argsort(means, axis=-1, kind="stable")
    ordered = np.take_along_axis(means, order, -1)
    found, leader, place = (
        np.empty(means.shape),
        np.full(means.shape[:-1], -np.inf),
        np.zeros(means.shape[:-1]),
    )
    for index in range(means.shape[-1]):
        behind = ordered[..., index] - leader >= NEGLIGIBLE
        leader, place = np.where(behind, ordered[..., index], leader), np.where(behind, index + 1, place)
        np.put_along_axis(found, order[..., [index]], place[..., None], -1)
    return found


def told_apart(losses: np.ndarray, blocks: Sequence[Block]) -> np.ndarray:
    """For each pair, whether their paired difference is beyond the noise, with few false discoveries."""
    from scipy.stats import false_discovery_control

    pairs = np.triu_indices(len(losses), 1)
    lead, error, freedom = weighted_mean(losses[pairs[0]] - losses[pairs[1]], blocks)
    apart = np.abs(lead) >= NEGLIGIBLE
    # With a single run there is no noise to judge by, and the order stands as it fell.
    if len(lead) and not np.isnan(error).any():
        chance = 2 * stdtr(freedom, -np.abs(lead) / np.maximum(error, 1e-12))
        apart &= false_discovery_control(chance) < 1 - LEVEL
    square = np.zeros((len(losses), len(losses)), bool)
    square[pairs] = apart
    return square | square.T


def tiers(rank: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """From 1. Going down the ranks, a new tier opens where a method is told apart from one in the last."""
    found = np.ones(len(rank))
    for place in np.unique(rank)[1:]:
        last = found[rank < place].max()
        members = (found == last) & (rank < place)
        found[rank == place] = last + apart[np.ix_(rank == place, members)].any()
    return found


def resampled_means(losses: np.ndarray, blocks: Sequence[Block]) -> np.ndarray:
    """(resample, method): what another run might give, with other replicates and other such scenarios.

    All methods get the same draws, so their differences stay paired.
    """
    rng, total = np.random.default_rng(0), np.zeros((RESAMPLES, len(losses)))
    blocks = strata(blocks)
    freedom = sum(len(block.columns) - 1 for block in blocks)
    doubt = np.sqrt(
        freedom / rng.chisquare(freedom, (RESAMPLES, 1))
    )  # of the noise's size, as in Student's t
    for pool in dict.fromkeys(block.pool for block in blocks):
        own = [block for block in blocks if block.pool == pool]
        picked = rng.multinomial(len(own), np.full(len(own), 1 / len(own)), RESAMPLES)
        for block, times in zip(own, picked.T):
            runs, count = losses[:, block.columns], len(block.columns)
            mean = runs.mean(axis=1)
            counts = rng.multinomial(count * times, np.full(count, 1 / count))
            # Two runs differ by twice the variance of one. Picking among k scenarios brings (k - 1) / k of
            # it, and the bootstrap of n replicates only (n - 1) / n.
            widening = np.sqrt((1 + 1 / len(own)) * count / (count - 1))
            noise = counts @ (runs.T - mean) / count
            total += block.weight * (times[:, None] * mean + widening * doubt * noise)
    return total


def standings(losses: np.ndarray, blocks: Sequence[Block]) -> dict[str, np.ndarray]:
    """Each method's `rank`, `tier`, `tied`, `rank_low` and `rank_high`."""
    rank = places(weighted_mean(losses, blocks)[0])
    tier = tiers(rank, told_apart(losses, blocks))
    low = high = np.full(len(rank), np.nan)
    if shows_noise(blocks):
        shares = (1 - RANK_LEVEL) / 2, (1 + RANK_LEVEL) / 2
        low, high = np.quantile(places(resampled_means(losses, blocks)), shares, axis=0, method="nearest")
    return {
        "rank": rank,
        "tier": tier,
        "tied": (tier[:, None] == tier).sum(axis=1) > 1,
        "rank_low": np.minimum(low, rank),
        "rank_high": np.maximum(high, rank),
    }
