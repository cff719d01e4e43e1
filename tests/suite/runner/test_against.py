"""An author's path: one method, ranked among the stored scores of the others."""

from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest

import qrbench
from qrbench.errors import codes
from qrbench.report.sections import cost
from qrbench.report.study import Study
from qrbench.suite import seeds, tracks
from qrbench.suite.ranking.scope import Scope
from qrbench.suite.runner import api
from qrbench.suite.store import reference
from suite.coded import refused, warned
from suite.runner.kit import calls, write_method


@pytest.fixture(scope="module", autouse=True)
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(
            tracks.TRACKS, "linear", replace(tracks.TRACKS["linear"], scenarios=("ar1", "drawn-linear"))
        )
        patch.setattr(reference, "SHIPPED", folder / "shipped.xz")
        methods = ["desroziers", "sage-husa"]
        results = qrbench.run(
            None, methods, track="linear", replicates=6, seed=1002, jobs=1, out=folder / "run"
        )
        reference.Reference.read(results.folder).write(reference.SHIPPED)
        yield results


def test_only_the_new_method_is_computed_and_it_ranks_as_in_a_joint_run(source):
    mine = write_method("mine", "qrbench.smooth(problem, problem.Q0, problem.R0)", "import qrbench")
    results = qrbench.run(methods=mine, against="reference", jobs=1, out="out")
    assert calls() == ["mine"] * 12
    qrbench.run(methods=mine, against="reference", jobs=1, out="out")
    assert calls() == []
    qrbench.merge([source.folder], "joint")
    joint = qrbench.run(None, mine, track="linear", replicates=6, seed=1002, jobs=1, out="joint")
    found, expected = qrbench.leaderboard(results), qrbench.leaderboard(joint)
    assert list(found["method"]) == list(expected["method"]) and not found["partial"].iloc[0]
    assert list(found["gap"]) == pytest.approx(list(expected["gap"]), abs=1e-4)
    assert codes(Scope.of(results).notes()) == ["trial-reference"]
    study = Study(results)
    assert study.featured == ["mine"] == cost.section(study)[1].source.keywords["featured"]
    assert {"window", "q_over_r"} <= set(study.by_factor.query("method == 'mine'")["factor"])


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"track": "nonlinear"}, "not-in-reference"),
        ({"replicates": 7}, "not-in-reference"),
        ({"track": "lineal"}, "unknown-name"),
        ({"scenarios": "ar1.toml"}, "other-definition"),
        ({"scenarios": "ar1", "track": "linear"}, "bad-option"),
        ({"seed": 3}, "bad-option"),
        ({"methods": None}, "bad-option"),
        ({"edition": 2}, "other-edition"),
        ({"against": "absent"}, "no-reference"),
        ({"against": "tiny.toml"}, "damaged-file"),
        ({"against": Path(__file__).parents[1] / "store/version-1"}, "other-edition"),
    ],
)
def test_what_cannot_be_ranked_with_it_is_refused_before_anything_is_written(options, code):
    Path("ar1.toml").write_text(Path("tiny.toml").read_text())
    with refused(code):
        qrbench.run(**{"methods": "desroziers", "against": "reference", "out": "out"} | options)
    assert not Path("out").exists()


def test_a_published_seed_follows_from_a_clean_commit(monkeypatch):
    drawn = {seeds.seed_of(f"{number:040x}") for number in range(50)}
    assert len(drawn) == 50 and min(drawn) > seeds.TUNING
    for commit in (None, "abc-dirty"):
        monkeypatch.setattr(api, "commit", lambda commit=commit: commit)
        with refused("not-frozen"):
            qrbench.run("tiny.toml", "oracle", seed="commit")
    monkeypatch.setattr(api, "commit", lambda: "abc")
    monkeypatch.setattr(
        api, "execute", lambda plan, *_: used.extend(w.series.seed for w in plan.work.values())
    )
    monkeypatch.setattr(api, "load_results", str)
    used = []
    qrbench.run("tiny.toml", "oracle", seed="commit")
    with warned("tuning-seed"):
        qrbench.run("tiny.toml", "oracle", seed=seeds.TUNING)
    assert used == [seeds.seed_of("abc"), seeds.TUNING]


def test_the_version():
    assert qrbench.__version__ == version("qrbench")
