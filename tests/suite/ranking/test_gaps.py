import numpy as np
import pytest
from scipy import stats

import qrbench
from qrbench.suite.ranking.entrants import all_rows, entrants
from qrbench.suite.ranking.gaps import behind, gaps
from qrbench.suite.ranking.metrics import HEADLINE, METRICS
from qrbench.suite.ranking.wording import caveats
from suite.ranking.invented import runs, stored


def field(folder, rows, scenarios=None):
    results = stored(folder, rows, scenarios=scenarios)
    return entrants(results, all_rows(results), METRICS[HEADLINE])


def test_groups_weigh_the_same_and_no_run_counts_as_worse_than_a_failure(tmp_path):
    rows = runs("s", "a", [2]) + runs("t", "a", [500]) + runs("u", "a", [11]) + runs("u", "b", ["diverged"])
    rows += runs("s", "oracle", [1]) + runs("t", "oracle", [5]) + runs("u", "oracle", [10])
    found = gaps(field(tmp_path, rows, {"s": {"group": "g"}, "t": {"group": "g"}, "u": {"group": "h"}}))
    assert found["ratio"].to_dict() == pytest.approx({"oracle": 1, "a": (6**0.5 * 1.1) ** 0.5, "b": 3})
    assert found["low"].isna().all()


def test_a_group_of_single_runs_has_the_interval_of_one_scenario_with_those_replicates(tmp_path):
    s, t = [1.1, 1.5, 1.2], [1.0, 1.05, 1.02, 1.07]
    values = {f"{group}{place}": v for group, own in (("s", s), ("t", t)) for place, v in enumerate(own)}
    rows = [row for name, v in values.items() for row in runs(name, "a", [v]) + runs(name, "oracle", [1])]
    entered = field(tmp_path, rows, {name: {"group": name[0]} for name in values})
    welch = stats.ttest_ind(np.log(s) / 2, -np.log(t) / 2, equal_var=False).confidence_interval()
    assert list(gaps(entered).loc["a", ["low", "high"]]) == pytest.approx(np.exp(welch))
    assert [note.code for note in caveats(entered, METRICS[HEADLINE])] == ["joined-replicates"]


def test_the_interval_of_two_scenarios_is_welchs(tmp_path):
    s, t = [1.1, 1.5, 1.2], [1.0, 1.05, 1.02, 1.07, 0.99]
    rows = runs("s", "a", s) + runs("t", "a", t) + runs("s", "oracle", [1] * 3) + runs("t", "oracle", [1] * 5)
    welch = stats.ttest_ind(np.log(s) / 2, -np.log(t) / 2, equal_var=False).confidence_interval()
    assert list(gaps(field(tmp_path, rows)).loc["a", ["low", "high"]]) == pytest.approx(np.exp(welch))


def test_only_paired_differences_tell_methods_apart(tmp_path):
    rows = runs("s", "oracle", [1] * 3) + runs("s", "best", [1.1, 1.5, 2.0])
    rows += runs("s", "behind", [1.12, 1.53, 2.04]) + runs("s", "noisy", [1.3, 1.4, 2.2])
    clear = behind(field(tmp_path, rows), "best")["clear"]
    assert clear["behind"] and not clear["noisy"]


def test_ideal_is_a_baseline_and_moves_no_overall_rank(tmp_path):
    rows = runs("s", "a", [2, 2]) + runs("s", "b", [3, 3]) + runs("t", "b", [1, 1]) + runs("t", "c", [2, 2])
    without = qrbench.leaderboard(stored(tmp_path / "without", rows))
    boards = qrbench.leaderboard(stored(tmp_path / "with", rows + runs("s", "ideal", [1, 1])))
    assert boards.query("method == 'ideal'")[["scenario"]].to_numpy().tolist() == [["s"]]
    assert boards.query("method == 'ideal'")["rank"].isna().all()
    assert boards.query("scenario == '(overall)'").equals(without.query("scenario == '(overall)'"))
