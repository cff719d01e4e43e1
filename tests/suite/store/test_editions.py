import json
import shutil
from pathlib import Path

import pytest

import qrbench
from qrbench.errors import codes
from qrbench.suite.exchange import export, score
from qrbench.suite.ranking.scope import Scope
from qrbench.suite.runner.plan import make_plan
from qrbench.suite.store import load_results, merge
from suite.coded import refused, warned


def run(out, scenario="linear-2d", **options):
    return qrbench.run(
        scenario, "first-guess", replicates=1, sweep={"window": 50}, jobs=1, out=out, **options
    )


def answered(folders):
    for folder in folders:
        for key in "QR":
            shutil.copy(folder / f"{key}0.csv", folder / f"{key}.csv")


def files():
    return {path: path.read_bytes() for path in Path().rglob("[!.]*") if path.is_file()}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = shutil.copytree(Path(__file__).parent / "release-0.1", tmp_path_factory.mktemp("e") / "copy")
    run(folder / "new", edition=2)
    run(folder / "third")
    return folder


@pytest.fixture(autouse=True)
def _copy(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "copy"))


def test_the_first_edition_is_defined_as_its_reference_run_had_it():
    fingerprints = json.loads(Path(__file__).with_name("first_edition.json").read_text())
    assert {name: each.fingerprint for name, each in qrbench.scenarios(1).items()} == fingerprints


@pytest.mark.parametrize(("profile", "count"), [("quick", 5), ("full", 35)])
def test_the_first_edition_keeps_its_profiles(profile, count):
    assert len(make_plan([], ["oracle"], profile, 1, 0, {}, 1).scenarios) == count


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*revisions? of qrbench's numerics")
def test_a_folder_goes_on_in_its_edition():
    old, new = run("results", qrbench.scenarios()["linear-2d"]), load_results("new")
    assert (old.edition, new.edition, len(old.scores)) == (1, 2, 13)
    assert old.scores.query("method == 'first-guess'").q_mean.item() == 6 != new.scores.q_mean.item()
    assert "group" not in old.scenarios["linear-2d"] and new.scenarios["linear-2d"]["group"] == "linear"
    assert merge(["results"], "merged").edition == 1


@pytest.mark.parametrize(("folder", "edition"), [("results", 1), ("new", 2), ("third", 3)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_edition_outlives_the_manifest(folder, edition):
    Path(folder, "manifest.json").unlink()
    assert run(folder).edition == edition


REFUSED = {
    "run": lambda: run("results", edition=2),
    "run the first": lambda: run("new", edition=1),
    "a later scenario": lambda: run("results", "l96-small-ensemble"),
    "an earlier scenario": lambda: run("new", qrbench.scenarios(1)["ar1"]),
    "no such edition": lambda: run("other", edition=4),
    "run the third": lambda: run("new", edition=3),
    "a drawn scenario": lambda: run("new", "drawn-linear"),
    "a track": lambda: qrbench.leaderboard("new", track="linear"),
    "merge the third": lambda: merge(["third", "new"], "all"),
    "merge": lambda: merge(["results", "new"], "all"),
    "merge into": lambda: merge(["results"], "new"),
    "compare": lambda: qrbench.compare("results", "new"),
    "score": lambda: score("export", "outside", "new", scenarios=["own.toml"]),
    "export": lambda: export("ar1", "export", edition=2),
}


@pytest.mark.parametrize("case", REFUSED)
def test_editions_never_meet_and_nothing_is_lost(case):
    before = files()
    with refused("unknown-edition" if case == "no such edition" else "other-edition"):
        REFUSED[case]()
    assert files() == before


@pytest.mark.parametrize(
    ("folder", "metric"), [("results", "rmse_headline"), ("new", "rmse_headline"), ("third", "crps_headline")]
)
def test_a_board_has_its_editions_headline_and_label(folder, metric):
    scope = Scope.of(folder)
    assert scope.metric.name == metric and ("earlier-edition" in codes(scope.notes())) == (folder != "third")
    assert set(qrbench.leaderboard(folder)["edition"]) == {load_results(folder).edition}


def test_an_old_export_makes_a_first_edition_folder():
    answered(Path("export").glob("*/0"))
    assert score("export", "outside", "fresh", scenarios=["own.toml"]).edition == 1


def test_rows_that_the_release_adds_to_a_later_folder_stay_off_its_boards():
    old, new = (json.loads(Path(folder, "manifest.json").read_text()) for folder in ("results", "new"))
    del new["edition"]
    new["scenarios"]["own"] = old["scenarios"]["own"]
    new["series"] |= {key: series for key, series in old["series"].items() if series["scenario"] == "own"}
    Path("new/manifest.json").write_text(json.dumps(new))
    for pack in Path("results/cells").glob("own*"):
        shutil.copy(pack, "new/cells")
    with warned("other-edition", "own"):
        results = load_results("new")
    assert results.edition == 2 and list(results.scores.scenario) == ["linear-2d"]


@pytest.mark.parametrize(("windows", "part"), [("50", "linear-2d"), ([50, 70], "linear-2d,window=50")])
def test_a_swept_export_is_scored_beside_the_swept_run(windows, part):
    folders = export("linear-2d", "swept", replicates=1, edition=2, sweep={"window": windows})
    assert folders[0] == Path("swept", part, "0")
    answered(folders)
    scores = score("swept", "outside", "new").scores
    ours, theirs = scores.query("window == 50").rmse
    assert ours == theirs and len(scores) == 1 + len(folders)
    with refused("other-definition"):
        export("linear-2d", "swept", sweep={"window": 60 if len(folders) == 1 else 50})
