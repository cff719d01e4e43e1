import shutil
from pathlib import Path

import pytest

from qrbench import revision
from qrbench.assimilation.estimate import Estimate
from qrbench.errors import InputError
from qrbench.suite.runner import api, plan
from qrbench.suite.runner.api import run
from qrbench.suite.runner.profiles import PROFILES, Profile, Sweep
from qrbench.suite.scenario import select_scenarios
from qrbench.suite.scenario.code import imported_sources
from qrbench.toolkit.method import Method
from qrbench.toolkit.registry import load_method
from suite.coded import refused
from suite.runner.kit import SCENARIO, write_method


def keys(method, seed=0, scenario="tiny.toml"):
    return set(plan.make_plan([scenario], [method], None, 1, seed, {}).work)


def test_the_key_follows_seed_settings_definition_and_core_but_not_location(monkeypatch):
    method = write_method("a")
    original = keys(method)
    Path("elsewhere").mkdir()
    shutil.copy("a.py", "elsewhere")
    shutil.copy("tiny.toml", "elsewhere")
    assert keys("elsewhere/a.py:Mine", scenario="elsewhere/tiny.toml") == original

    assert keys(method, seed=1) != original
    assert keys(load_method(method).with_settings({"scale": "1.000000001"})) != original
    Path("elsewhere/tiny.toml").write_text(SCENARIO.replace("0.9", "0.8"))
    assert keys(method, scenario="elsewhere/tiny.toml") != original
    monkeypatch.setattr(revision, "REVISION", revision.REVISION + 1)
    assert keys(method) != original


def test_a_method_depends_on_what_it_imports_from_its_package_and_no_more(tmp_path):
    files = {
        "pack/__init__.py": "",
        "pack/family/__init__.py": "",
        "pack/family/one.py": "import numpy\ndef f():\n    from . import shared",
        "pack/family/shared.py": "from ..deep import g",
        "pack/deep.py": "import pack.family.one",
    }
    for name, text in {**files, "pack/family/other.py": ""}.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    assert imported_sources(tmp_path / "pack/family/one.py", tmp_path, True) == files


def test_sweeps_give_the_product_as_columns_and_reach_scenario_and_method():
    class Local(Method):
        family = "tests"
        estimates = ("Q",)

        def estimate(self, problem, rng):
            return Estimate(Q=problem.Q0.scaled(len(problem.observations)))

    sweep = {"window": ["10", 20, 20.0], "a.scale": [1, "2.5"]}
    methods = [write_method("a", "factor = self.scale"), Local]
    results = run("tiny.toml", methods, replicates=1, sweep=sweep, jobs=1, out="out")
    assert results.sweeps == ["a.scale", "window"]
    table = results.scores[["method", "window", "a.scale", "q_mean"]].fillna(0)
    assert sorted(map(tuple, table.to_numpy())) == [
        ("Local", 10, 0, 40),
        ("Local", 20, 0, 80),
        ("a", 10, 1, 4),
        ("a", 10, 2.5, 10),
        ("a", 20, 1, 4),
        ("a", 20, 2.5, 10),
    ]
    for _, row in results.scores.iterrows():
        assert results.arrays(row)["Q"].item() == row.q_mean


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"sweep": {"scael": [1]}}, "scale"),
        ({"sweep": {"scale": ["big"]}}, "scale"),
        ({"sweep": {"window": [1]}}, "window=1"),
        ({"sweep": {"scale": [1], "a.scale": [2]}}, "'scale'"),
        ({"replicates": 0}, "--replicates"),
        ({"seed": -1}, "--seed"),
        ({"timeout": float("nan")}, "--timeout"),
        ({"profile": "quik"}, "quick"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, named):
    with pytest.raises(InputError, match=named):
        run("tiny.toml", write_method("a"), out="out", **arguments)
    assert not Path("out").exists()


def test_two_methods_may_not_share_a_name():
    with refused("duplicate-name", "'a'"):
        run("tiny.toml", [write_method("a"), write_method("a", "factor = 1", file="b.py")])


def test_profiles_name_what_is_installed():
    quick = plan.make_plan([], [], None, None, 0, {})
    assert len(quick.work) == len(PROFILES["quick"].scenarios) * len(PROFILES["quick"].methods)
    full, sweeps = (
        plan.make_plan([], ["oracle"], name, None, 0, {}).work.values() for name in ("full", "sweeps")
    )
    assert {key for work in sweeps for key in work.series.sweep} == {
        "members",
        "window",
        "first_guess",
        "filter.kind",
    }
    assert not any(work.series.sweep for work in full)
    assert {work.series.scenario for work in full} >= PROFILES["full"].replicates_of.keys()
    assert min(work.replicates for work in full) >= 2  # or there would be no intervals


def test_a_sweep_point_at_the_defaults_is_computed_once(monkeypatch):
    computed, locally = [], api.compute_locally

    def counting(tasks, jobs):
        tasks = list(tasks)
        computed.extend(task for task in tasks if task.replicate >= 0)
        return locally(iter(tasks), jobs)

    monkeypatch.setattr(api, "compute_locally", counting)
    method, window = write_method("a"), select_scenarios(["tiny.toml"])[0].definition["windows"]["training"]
    sweeps = (Sweep("tiny", "window", (window, 2 * window), 3),)
    monkeypatch.setitem(PROFILES, "full", Profile(("tiny.toml",), (method,), 2, 2, sweeps))
    run("tiny.toml", method, replicates=1, jobs=1, out="out")
    scores = run(profile="full", jobs=1, out="out").scores.fillna({"window": 0})
    rmse = scores.pivot_table("rmse", "replicate", "window")
    assert (len(scores), len(computed)) == (8, 6)
    assert list(rmse[window][:2]) == list(rmse[0][:2]) != list(rmse[2 * window][:2])
