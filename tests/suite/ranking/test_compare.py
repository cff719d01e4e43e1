import numpy as np
import pytest
from scipy import stats

from qrbench.errors import codes
from qrbench.suite.ranking import compare
from suite.coded import refused
from suite.ranking.invented import runs, stored

BASE = np.array([1.0, 1.4, 0.8, 1.2, 1.1])
JITTER = np.array([1.01, 0.99, 1.02, 0.98, 1.005])


def compared(tmp_path, old, new, **options):
    return compare(stored(tmp_path / "old", old), stored(tmp_path / "new", new), **options)


def field(**factors):
    return [row for method, factor in factors.items() for row in runs("s", method, BASE * factor)]


def test_changes_are_told_from_noise(tmp_path):
    found = compared(
        tmp_path, field(a=1, b=1.5, c=2.3, d=2.9), field(a=2 * JITTER, b=1.5, c=2.3 * JITTER, d=2.6)
    )
    assert dict(zip(found.scores["method"], found.scores["verdict"])) == {
        "a": "worse",
        "b": "same",
        "c": "noise",
        "d": "better",
    }
    assert found.ranks.to_numpy().tolist() == [["s", "a", "1", "2"], ["s", "b", "2", "1"]]


@pytest.mark.parametrize("seed", [0, 1])
def test_p_values_are_those_of_the_paired_and_of_welchs_test(tmp_path, seed):
    new = BASE * JITTER**9 * 1.1
    scores = compared(tmp_path, runs("s", "a", BASE), runs("s", "a", new, seed=seed)).scores
    logs = np.log(BASE), np.log(new)
    expected = stats.ttest_ind(*logs, equal_var=False) if seed else stats.ttest_rel(*logs)
    assert scores["p"][0] == pytest.approx(expected.pvalue, rel=1e-5)


def test_another_seed_raises_no_alarms(tmp_path):
    rng = np.random.default_rng(0)
    old, new = (
        [row for m in range(60) for row in runs("s", f"m{m}", rng.lognormal(size=5), seed=seed)]
        for seed in (0, 1)
    )
    assert set(compared(tmp_path, old, new).scores["verdict"]) == {"noise"}


def test_a_new_method_and_more_replicates_change_nothing(tmp_path):
    new = field(a=1, b=2, best=0.5) + runs("s", "a", [1], first=5) + runs("s", "b", [2], first=5)
    found = compared(tmp_path, field(a=1, b=2), new)
    assert set(found.scores["verdict"]) == {"same"}
    assert found.ranks.empty and found.statuses.empty
    assert codes(found.notes) == ["only-in-new"] and "best" in found.notes[0]


def test_new_failures_and_single_replicates_are_reported(tmp_path):
    found = compared(
        tmp_path, runs("s", "a", [1]) + runs("s", "b", [1]), runs("s", "a", [2]) + runs("s", "b", ["timeout"])
    )
    assert list(found.scores["verdict"]) == ["untested"]
    assert found.statuses.to_numpy().tolist() == [["s", "b", "1 ok", "1 timeout"]]


def test_timings_of_different_machines_are_not_compared(tmp_path):
    old, new = runs("s", "a", BASE, "seconds"), runs("s", "a", 9 * BASE, "seconds", machine="bbb")
    found = compared(tmp_path, old, new, metrics=["seconds"])
    assert found.scores.empty and codes(found.notes) == ["other-machine"]


def test_nothing_in_common_is_refused(tmp_path):
    with refused("nothing-in-common"):
        compared(tmp_path, field(a=1), field(b=1))
