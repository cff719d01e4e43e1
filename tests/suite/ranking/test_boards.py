import numpy as np
import pytest
from scipy import stats

from qrbench.suite.ranking import leaderboard
from suite.coded import refused
from suite.ranking.invented import runs, stored

LUCK = np.array([0.0, 3.0, 1.0, 5.0, 2.0, 4.0])  # what the replicates do to every method alike
JITTER = np.array([1, -1, 2, -2, 1, -0.5]) / 100


def board(tmp_path, rows, name="s", methods=None, **options):
    frame = leaderboard(stored(tmp_path, rows, methods), **options)
    return frame[frame["scenario"] == name].set_index("method")


def test_interval_agrees_with_students(tmp_path):
    values = 10 + LUCK
    entry = board(tmp_path, runs("s", "a", values)).loc["a"]
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert entry["value"] == pytest.approx(values.mean())
    assert entry["high"] - entry["low"] == pytest.approx(high - low, rel=1e-6)


def test_pairing_separates_what_the_intervals_do_not_and_ties_noise(tmp_path):
    luck = 1 + LUCK / 10
    rows = (
        runs("s", "a", luck) + runs("s", "b", luck * (1.002 + JITTER)) + runs("s", "c", luck * (1.1 - JITTER))
    )
    found = board(tmp_path, rows + runs("s", "oracle", [1] * 6)).drop("oracle")
    assert list(found["rank"]) == [1, 2, 3] and found["tier"].to_dict() == {"a": 1, "b": 1, "c": 2}
    assert list(found["tied"]) == [True, True, False]
    assert list(found["rank_low"]) == [1, 1, 3] and list(found["rank_high"]) == [2, 2, 3]
    assert found.loc["c", "low"] < found.loc["a", "high"]


def test_a_noisy_leader_does_not_tie_methods_that_differ(tmp_path):
    rows = runs("s", "noisy", 1 + LUCK) + runs("s", "b", 3.6 + JITTER) + runs("s", "c", 3.7 + JITTER)
    assert board(tmp_path, rows)["tier"].to_dict() == {"noisy": 1, "b": 1, "c": 2}


def test_one_replicate_gives_an_order_but_no_interval(tmp_path):
    found = board(tmp_path, runs("s", "a", [2]) + runs("s", "b", [1]) + runs("s", "c", [1]))
    assert found["rank"].to_dict() == {"b": 1, "c": 1, "a": 3}
    assert found[["low", "high", "rank_low", "rank_high"]].isna().all().all()


@pytest.mark.parametrize("status", ["diverged", "failed", "timeout", "skipped", None])
def test_a_run_without_a_score_gets_the_first_guesss(tmp_path, status):
    rows = runs("s", "oracle", [2, 4, 2]) + runs("s", "first-guess", [3, 4, 4])
    rows += runs("s", "poor", [5, 8, 5]) + runs("s", "useless", [3, 4, 4])
    found = board(tmp_path, rows + runs("s", "lucky", [2, 4, status][: 2 + bool(status)]))
    assert found.loc["lucky", "gap"] == pytest.approx(2 ** (1 / 3) - 1)
    assert list(found.loc["lucky", ["value", "substituted"]]) == [3, 1]
    assert found.loc["lucky", "failures"] == (status not in ("skipped", None))


def test_without_a_first_guess_such_a_run_is_the_worst_possible(tmp_path):
    found = board(tmp_path, runs("s", "a", [1, 1]) + runs("s", "idle", ["skipped"] * 2))
    assert found["gap"].to_dict() == pytest.approx({"a": 0, "idle": 2})


def test_a_method_without_q_is_not_on_the_q_board_even_if_it_fails(tmp_path):
    rows = runs("s", "a", [1, 2], "q_error") + runs("s", "b", ["failed"] * 2) + runs("s", "c", ["failed"] * 2)
    found = board(tmp_path, rows, methods={"c": {"estimates": ["inflation"]}}, metric="q_error")
    assert list(found.index) == ["a", "b"]


@pytest.mark.parametrize(("metric", "order"), [("coverage", "bca"), ("loglik", "cba"), ("rmse", "abc")])
def test_each_metric_ranks_its_own_way(tmp_path, metric, order):
    rows = [r for m, v in zip("abc", (0.8, 0.94, 0.99)) for r in runs("s", m, [v, v], metric)]
    assert "".join(board(tmp_path, rows, metric=metric).index) == order


def test_fewer_replicates_are_compared_on_the_shared_ones(tmp_path):
    found = board(tmp_path, runs("s", "all", [1, 1.1, 9, 9]) + runs("s", "easy-only", [2, 2.1]))
    assert list(found.index) == ["all", "easy-only"]
    assert found.loc["all", "value"] > found.loc["easy-only", "value"]


def test_skipping_the_hard_scenario_earns_nothing(tmp_path):
    scores = {"oracle": (1, 10), "general": (1.1, 15), "narrow": (1, "skipped"), "first-guess": (2, 20)}
    rows = [r for m, pair in scores.items() for s, v in zip("st", pair) for r in runs(s, m, [v, v])]
    found = board(tmp_path, rows + runs("s", "absent", [1, 1]), "(overall)").dropna(subset="rank")
    assert found["rank"].to_dict() == {"general": 1, "absent": 2, "narrow": 2}
    assert list(found["scenarios"]) == [2, 1, 1]
    assert list(found["gap"]) == pytest.approx(np.sqrt([1.1 * 1.5, 2, 2]) - 1)
    assert (found.loc["general", "beats"], found.loc["general", "value"]) == (3, (1 / 4 + 3 / 4) / 2)


def test_no_method_gains_by_running_more_replicates_than_the_others(tmp_path):
    rows = runs("s", "oracle", [1] * 6) + runs("s", "first-guess", [2] * 6)
    found = board(tmp_path, rows + runs("s", "a", [1.1] * 2) + runs("s", "eager", [1.2] * 6))
    assert found["gap"][["a", "eager"]].tolist() == pytest.approx([0.1, 0.2])


def test_a_cost_that_was_not_counted_and_a_quick_failure_win_nothing(tmp_path):
    costs = {"cheap": [1, 1], "dear": [9, 9], "uncounted": [0, 0], "dies": [1, "failed"]}
    rows = [r for m, values in costs.items() for r in runs("s", m, values, "model_steps")]
    assert list(board(tmp_path, rows, metric="model_steps").index) == ["cheap", "dies", "dear"]


def test_baselines_keep_their_place_but_take_no_rank(tmp_path):
    rows = [
        r for v, m in enumerate(["oracle", "a", "first-guess", "b"]) for r in runs("s", m, [1 + v / 2] * 2)
    ]
    assert board(tmp_path, rows)["rank"].fillna(0).tolist() == [0, 1, 0, 2]


def test_timings_are_ranked_within_a_machine(tmp_path):
    rows = runs("s", "a", [5, 5], "seconds") + runs("s", "b", [9, 9], "seconds")
    found = board(tmp_path, rows + runs("s", "c", [7, 7], "seconds", machine="bbb"), metric="seconds")
    assert found["rank"].to_dict() == {"a": 1, "b": 2, "c": 1}
    assert list(found["machine"]) == ["aaa", "aaa", "bbb"]


def test_swept_rows_stay_out_unless_there_is_nothing_else(tmp_path):
    swept = runs("s", "a", [100, 100], sweep={"members": 5}) + runs("s", "a", [7, 7], sweep={"members": 10})
    mixed = leaderboard(stored(tmp_path / "mixed", runs("s", "a", [1, 1]) + swept))
    assert list(mixed["value"]) == [1]
    alone = leaderboard(stored(tmp_path / "alone", swept))
    assert list(alone["scenario"]) == ["(overall)", "s [members=5]", "s [members=10]"]


def test_scenario_globs_and_misspelt_names(tmp_path):
    stored(tmp_path, [r for s in ("ar1", "l63-a", "l63-b") for r in runs(s, "a", [1, 2])])
    assert set(leaderboard(tmp_path, scenario="l63*")["scenario"]) == {"(overall)", "l63-a", "l63-b"}
    assert leaderboard(tmp_path, metric="q_error").empty
    with refused("unknown-name", "ar1"):
        leaderboard(tmp_path, scenario="ar2")
    with refused("unknown-name", "coverage"):
        leaderboard(tmp_path, metric="covrage")


def test_a_steady_but_negligible_difference_is_a_draw(tmp_path):
    factors = {"a": 1, "b": 1.0002, "c": 1.005}
    rows = [r for s in "st" for m, factor in factors.items() for r in runs(s, m, (100 + LUCK) * factor)]
    for name in ("s", "(overall)"):
        found = board(tmp_path / name, rows, name)
        assert found["rank"].to_dict() == {"a": 1, "b": 1, "c": 3}
    assert list(found["value"]) == [0.75, 0.75, 0]


def test_costs_are_told_apart_by_their_ratio(tmp_path):
    rows = runs("s", "fast", [0.01, 0.012, 0.011], "seconds") + runs("s", "slow", [5, 14, 8], "seconds")
    assert board(tmp_path, rows, metric="seconds")["rank"].to_dict() == {"fast": 1, "slow": 2}
