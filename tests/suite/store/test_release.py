"""release-0.1 holds a result folder and an export that commit 86499e6 wrote, with the user's files."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import qrbench
from qrbench.report import write_report
from qrbench.suite.exchange import export, score
from qrbench.suite.store import load_results, merge
from suite.coded import warned

METHODS = ["oracle", "desroziers", "own_method.py:Halved"]


@pytest.fixture(autouse=True)
def _copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "release-0.1", tmp_path / "copy"))


def run(methods=METHODS, scenarios=("linear-2d", "own.toml"), replicates=2, out="results", **options):
    return qrbench.run(
        scenarios, methods, replicates=replicates, sweep={"window": 50}, jobs=1, out=out, **options
    )


def comment_on(name):
    Path(name).write_text('"""A docstring."""\n# A comment.\n' + Path(name).read_text())


def test_it_opens_and_reports():
    results = load_results("results")
    assert list(results.scores.rmse) == list(pd.read_csv("results/scores.csv").rmse)
    assert len(results.scores) == 12 and results.retired.empty
    assert "halved" in write_report(Path("results"), Path("report")).read_text(encoding="utf-8")


def test_its_command_renews_it_to_the_same_scores_and_keeps_the_old_rows():
    before = load_results("results").scores
    with warned("rows-retired", "12", "revision"):
        after = run()
    # Since then desroziers has gained a guard against too large a first guess, and a new revision with it.
    for revised, tolerance in ((False, 1e-6), (True, 5e-3)):
        now, then = (rows.rmse[(rows.method == "desroziers") == revised] for rows in (after.scores, before))
        assert list(now) == pytest.approx(list(then), rel=tolerance)
    assert sorted(after.retired.rmse) == sorted(before.rmse)


def test_a_new_method_joins_it_with_a_warning_even_after_comments():
    for _ in range(2):
        with warned("old-revision", "12"):
            results = run(["first-guess"])
        assert len(results.scores) == 16 and results.retired.empty
        comment_on("own_model.py")


@pytest.mark.filterwarnings("ignore:.*another revision")
def test_a_model_that_changed_since_retires_its_rows():
    Path("own_model.py").write_text(Path("own_model.py").read_text().replace("0.9", "0.7"))
    with warned("rows-retired", " 6 "):
        run(METHODS[2:], "own.toml", replicates=1)


def test_it_merges_with_new_results_with_a_warning():
    run(["first-guess"], "linear-2d", out="new", edition=1)
    with warned("old-revision"):
        assert len(merge(["results", "new"], "all").scores) == 12 + 2


@pytest.mark.filterwarnings("error::UserWarning")
def test_its_export_is_scored_and_extended():
    for folder in Path("export").glob("*/0"):
        shutil.copy(folder / "Q0.csv", folder / "Q.csv")
    scores = score("export", "outside", "results", scenarios=["own.toml"]).scores
    assert len(scores) == 14 and list(scores[scores.method == "outside"].status) == ["ok", "ok"]
    assert len(export(["own.toml"], "export", replicates=2)) == 2
    comment_on("own_model.py")
    assert len(score("export", "again", "results", scenarios=["own.toml"]).scores) == 17
