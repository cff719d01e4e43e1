"""Real records in the runner, on the boards and in the report."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qrbench
from qrbench import Scenario
from qrbench.errors import codes
from qrbench.suite.protocol import run_both_budgets
from qrbench.suite.ranking.records import agreement, behind_the_best
from qrbench.suite.ranking.scope import Scope
from qrbench.suite.runner.plan import make_plan
from qrbench.suite.scenario import select_twins
from qrbench.suite.scenario.record import digest
from refusals import refused
from suite.ranking.invented import runs, stored

TEXT = """
[record]
data = "own.py:rows"
digest = "{}"
origins = 2
ahead = 2
[windows]
training = 60
test = 30
[model]
F = 1.0
"""
REAL = {"real": True, "group": "real", "title": "A record"}


def record():
    y = np.random.default_rng(0).normal(size=(2, 120))
    rows = {"y": (y[0].cumsum() + 2 * y[1]).tolist()}
    code = {"own.py": f"def rows():\n    return {rows}"}
    return Scenario.from_text("own", TEXT.format(digest(pd.DataFrame(rows))), code)


def test_a_cell_has_the_scores_of_the_frozen_estimate_and_their_parts():
    scenario, method = record(), qrbench.load_method("em-fast")
    outcome, split = run_both_budgets(scenario, method, 0, 1), scenario.split(1)
    found = qrbench.fit(method, split.training)
    rows = qrbench.smooth(split.whole, found.Q, found.R).step_loglik[60:]
    assert outcome.row["log_score"] == pytest.approx(rows.mean()) and outcome.row["crps_headline"] is None
    assert outcome.arrays["stretches"].sum(axis=1) == pytest.approx([rows.sum(), 30])
    names = ("oracle", "persistence", "climatology")
    oracle, last, mean = (run_both_budgets(scenario, qrbench.load_method(n), 0, 1).row for n in names)
    assert oracle["status"] == "skipped" and last["log_score"] != mean["log_score"]


def test_a_plan_has_one_replicate_an_origin_and_leaves_out_a_record_without_data():
    absent = Scenario("absent", TEXT, {"own.py": "def rows():\n    import no_such_package"})
    with pytest.warns(UserWarning, match=re.escape("qrbench[data]")):
        plan = make_plan([record(), absent, "ar1"], ["first-guess"], None, 7, 0, {})
    assert {work.series.scenario: work.replicates for work in plan.work.values()} == {"own": 2, "ar1": 7}
    with refused("data-missing", "qrbench[data]"):
        make_plan([absent], [], None, None, 0, {})
    with refused("no-truth"):
        select_twins(["real-*"])
    assert not any(each.real for each in qrbench.scenarios(2).values())


def folder(path, order):
    """Five methods, best first on the twins, and in this order on the records."""
    rng, rows = np.random.default_rng(0), []
    for twin in "st":
        rows += runs(twin, "oracle", [1] * 3) + runs(twin, "first-guess", [2] * 3)
        rows += runs(twin, "persistence", ["skipped"] * 3)
        for place, name in enumerate("abcde"):
            rows += runs(twin, name, 1.1 + place / 10 + rng.uniform(0, 0.01, 3))
    for place, name in enumerate([*order, "first-guess", "persistence"]):
        for replicate in range(3):
            sums = -10 * place / 10 + rng.normal(0, 0.01, 20)
            arrays = {"stretches": np.array([sums, np.full(20, 10)])}
            rows += runs("r", name, [sums.mean() / 10], "log_score", replicate, arrays=arrays)
    return stored(path, rows + runs("r", "oracle", ["skipped"] * 3), scenarios={"r": REAL})


def test_records_are_ranked_apart_by_their_log_score(tmp_path):
    results = folder(tmp_path, "bacde")
    twins, records = Scope.of(results), Scope.of(results, scenario="r")
    assert set(twins.rows["board"]) == {"s", "t"} and "real-apart" in codes(twins.notes())
    assert "persistence" not in set(twins.rows["method"]) and "oracle" not in set(records.rows["method"])
    board = qrbench.leaderboard(results, "log_score").set_index("method")
    assert list(board.index) == [*"bacde", "first-guess", "persistence"] and np.isnan(board["rank"].iloc[-1])
    found, low, high = agreement(twins.field, twins.metric, records.field, records.metric, list("abcde"))
    assert (
        found == pytest.approx(stats.spearmanr([1, 2, 3, 4, 5], [2, 1, 3, 4, 5])[0]) and low <= found <= high
    )


def test_a_difference_that_persists_in_time_gets_a_wider_interval_than_one_that_does_not(tmp_path):
    swings = {"best": np.zeros(60), "slow": np.repeat([1.0, -1] * 3, 10), "quick": np.tile([1.0, -1], 30)}
    rows = []
    for name, swing in (swings | {"first-guess": np.zeros(60) - 3}).items():
        for replicate, sums in enumerate(np.split(swing - 0.3 * (name != "best"), 3)[::-1]):
            arrays = {"stretches": np.array([sums, np.ones(20)])}
            rows += runs("r", name, [sums.mean()], "log_score", replicate, arrays=arrays)
    results = stored(tmp_path, rows + runs("r", "lost", ["diverged"] * 3), scenarios={"r": REAL})
    table = behind_the_best(results, Scope.of(results).field)
    assert table["behind"].to_dict() == pytest.approx(
        {"best": 0, "slow": 0.3, "quick": 0.3, "first-guess": 3.3, "lost": 3.3}
    )
    assert table["tied"]["slow"] and not table["tied"]["quick"]


@pytest.mark.parametrize("only", [None, "r"])
def test_the_report_shows_the_board_and_a_disagreement_too(tmp_path, only):
    folder(tmp_path, "edcba")
    root = qrbench.write_report(tmp_path, scenarios=only).parent
    assert (root / "tables/track-real.csv").read_text().splitlines()[1].startswith("e,")
    assert (root / "pages/scenario-r.html").exists()
    if only is None:
        assert "-1.00" in (root / "tables/agreement.csv").read_text()
    for page in root.rglob("*.html"):
        for link in re.findall(r'href="([^"#:]+\.html)', page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
