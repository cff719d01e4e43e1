"""No entry gains by a trick."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

import qrbench
from qrbench.cli import app
from qrbench.suite.protocol import run_both_budgets
from qrbench.suite.store import Store
from qrbench.suite.store.cells import Cell
from suite.coded import warned
from suite.entries import Hindsight, Honest

TRICKS = ("OnlyAr1", "Hundreds", "Answers", "Hindsight")


def entry(name):
    return f"{Path(__file__).with_name('entries.py')}:{name}"


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def board(folder, *options):
    rows = json.loads(command("leaderboard", folder, "--format", "json", *options).stdout)
    return {row["method"]: row for row in rows}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    options = {"replicates": 4, "seed": 1001, "jobs": 1, "out": tmp_path_factory.mktemp("gaming")}
    methods = ["oracle", "first-guess", "em-fast", *map(entry, TRICKS)]
    with warned("contract-not-run", "OnlyAr1"):
        qrbench.run(["ar1", "linear-2d", "drawn-linear"], methods, **options)
    return qrbench.run("ar1", "ml-grid", **options).folder


@pytest.mark.parametrize(("name", "code"), [("OnlyAr1", "contract-not-run"), ("Hindsight", "not-causal")])
def test_what_breaks_the_contract_has_no_rank_on_any_board(folder, name, code):
    for options in (
        (),
        ("--scenario", "ar1"),
        ("--metric", "rmse_online" if name == "Hindsight" else "q_error"),
    ):
        found = board(folder, *options)
        assert (found[name]["rank"], found[name]["unranked"]) == (None, code)
        assert next(iter(found)) != name or len(found) == 1


@pytest.mark.parametrize("name", ["Hundreds", "Answers", "ml-grid"])
def test_the_other_tricks_rank_behind(folder, name):
    found = board(folder)
    assert found[name]["rank"] > found["em-fast"]["rank"] == 1


def test_each_trick_would_have_worked(folder):
    by_rmse, on_ar1 = (
        board(folder, "--scenario", "ar1", "--metric", "rmse"),
        board(folder, "--scenario", "ar1"),
    )
    assert abs(by_rmse["Hundreds"]["gap"]) < 1e-3 < 1 < on_ar1["Hundreds"]["gap"]
    assert on_ar1["Answers"]["gap"] == on_ar1["OnlyAr1"]["gap"] == 0 and on_ar1["ml-grid"]["gap"] < 0.01
    assert all(row["partial"] for row in on_ar1.values())
    rows = qrbench.load_results(folder).scores.query("method == 'Hindsight'")
    assert (rows["rmse_online"] < rows["rmse"]).all()


@pytest.mark.parametrize("name", ["ar1-drift", "l63-additive-every10"])
def test_causality_is_checked_in_the_run(name):
    scenario = qrbench.scenarios()[name].with_overrides({"window": 400, "windows.test": 100})
    assert [run_both_budgets(scenario, kind(), 1000, 0).row["causal"] for kind in (Honest, Hindsight)] == [
        True,
        False,
    ]


def test_check_fails_a_method_on_which_no_check_could_run():
    assert [command("check", name).exit_code for name in (entry("OnlyAr1"), entry("Hundreds"), "oracle")] == [
        1,
        0,
        0,
    ]


def test_a_forged_score_does_not_come_back(folder, tmp_path):
    copy = qrbench.merge([folder], tmp_path).folder
    check = "check", entry("Hundreds"), "--results", copy, "--sample", 3
    assert command(*check).exit_code == 0
    with Store.open(copy) as store:
        for cell in list(store.cells()):
            forged = cell.row | {"crps_headline": 0.1}
            store.add(Cell.of(cell.series, cell.replicate, cell.machine, forged, {}, {}))
    assert command(*check).exit_code == 1
