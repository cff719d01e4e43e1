import numpy as np
import pytest
from scipy import stats

from qrbench.suite.ranking.standings import Block, mean_interval, places, standings, told_apart


def blocks(pools, replicates):
    return [
        Block(np.arange(replicates) + s * replicates, 1 / len(pools), pool) for s, pool in enumerate(pools)
    ]


def test_the_interval_of_two_scenarios_is_welchs():
    s, t = np.array([1.1, 1.5, 1.2]), np.array([1.0, 1.05, 1.02, 1.07, 0.99])
    design = [Block(np.arange(3), 0.3, "a"), Block(np.arange(3, 8), 0.7, "a")]
    mean, half = mean_interval(np.r_[s, t][None], design)
    welch = stats.ttest_ind(0.3 * s, -0.7 * t, equal_var=False).confidence_interval()
    assert [*(mean - half), *(mean + half)] == pytest.approx(list(welch))


def test_scenarios_with_one_run_lend_each_other_their_scatter_within_a_pool():
    s, t = np.array([1.1, 1.5, 1.2]), np.array([1.0, 1.05, 1.02, 1.07, 0.99])
    design = [*(Block(np.array([run]), 0.1, "a") for run in range(3)), Block(np.arange(3, 8), 0.7, "a")]
    mean, half = mean_interval(np.r_[s, t][None], design)
    welch = stats.ttest_ind(0.3 * s, -0.7 * t, equal_var=False).confidence_interval()
    assert [*(mean - half), *(mean + half)] == pytest.approx(list(welch))
    assert np.isnan(mean_interval(s[None], blocks("aab", 1))[1])


def test_draws_do_not_chain():
    assert list(places(np.array([0.0012, 0, 0.0006, 0.5, 0.0018]))) == [3, 1, 1, 5, 3]


@pytest.mark.parametrize("methods", [2, 20])
def test_equal_methods_are_seldom_told_apart_however_many_there_are(methods):
    tables = np.random.default_rng(methods).normal(size=(300, methods, 12))
    assert 0.01 < np.mean([told_apart(table, blocks("abc", 4)).any() for table in tables]) < 0.08


@pytest.mark.parametrize(
    ("pools", "replicates"), [("a", 8), ("abcdef", 5), ("aaaabbbb", 3), ("aaaaabbbbb", 1)]
)
def test_the_range_holds_another_runs_rank_nine_times_in_ten(pools, replicates):
    rng, design, held = np.random.default_rng(0), blocks(pools, replicates), []
    for _ in range(20):
        tables = np.linspace(0, 0.2, 30)[:, None] + 0.1 * rng.normal(size=(2, 30, len(pools) * replicates))
        one, other = (standings(table, design) for table in tables)
        held.append((one["rank_low"] <= other["rank"]) & (other["rank"] <= one["rank_high"]))
    assert 0.86 < np.mean(held) < 0.96


def test_the_range_allows_for_the_choice_of_scenarios():
    losses = np.repeat([[0, 0, 0, 1.0], [0.4, 0.4, 0.4, 0]], 5, axis=1)
    assert list(standings(losses, blocks("aaaa", 5))["rank_high"]) == [2, 2]
    assert list(standings(losses, blocks("abcd", 5))["rank_high"]) == [1, 2]
