import json

import pytest

from qrbench import revision
from qrbench.assimilation.estimate import Estimate
from qrbench.suite import scores
from qrbench.suite.scenario.code import is_built_in
from qrbench.suite.scenario.process import processes
from qrbench.toolkit import registry
from recorded import recording

RECORDED = json.loads(recording.FILE.read_text())


@pytest.mark.parametrize("name", recording.cases())
def test_numbers_change_only_with_a_revision(name):
    assert name in RECORDED, "A new case: run `make record`."
    old, new = RECORDED[name], recording.output(name)
    assert recording.objection(old, new, name) is None
    assert (old["revisions"], old["inputs"]) == (new["revisions"], new["inputs"]), "Run `make record`."


def test_every_method_and_error_process_has_numbers():
    scored = {name.partition(" on ")[0] for name, case in RECORDED.items() if "rmse" in case["numbers"]}
    # These two forecast observations and no state, so they have scores only on real records.
    built_in = {name for name, kind in registry.methods().items() if is_built_in(kind)}
    assert built_in - scored == {"persistence", "climatology"}
    assert all("rmse" in case["numbers"] for name, case in RECORDED.items() if name.startswith("filter "))
    tables = [scenario.definition["truth"]["errors"] for scenario, _ in recording.cases().values()]
    used = {table.get("process", "additive") for table in tables}
    assert {name for name, kind in processes().items() if is_built_in(kind)} <= used


@pytest.mark.parametrize("part", ["core", "method"])
def test_changed_numbers_are_recorded_only_under_a_raised_revision(tmp_path, monkeypatch, part):
    name, file, kind = (
        "first-guess on linear-2d",
        tmp_path / "outputs.json",
        registry.methods()["first-guess"],
    )
    one = {name: recording.cases()[name]}
    monkeypatch.setattr(recording, "cases", lambda: one)
    assert recording.record(file) == []
    before, rmse = file.read_text(), scores.rmse
    if part == "core":
        monkeypatch.setattr(scores, "rmse", lambda *both: 1.0001 * rmse(*both))
    else:
        monkeypatch.setattr(kind, "estimate", lambda _, p, rng: Estimate(p.Q0.scaled(1.0001), p.R0))
    assert len(recording.record(file)) == 1 and file.read_text() == before

    owner, attribute = (revision, "REVISION") if part == "core" else (kind, "revision")
    with monkeypatch.context() as raised:
        raised.setattr(owner, attribute, 1000)
        assert recording.record(file) == [] and file.read_text() != before
    assert "lowered" in recording.record(file)[0]
