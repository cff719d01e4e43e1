"""DAPPER as a user's system, where it is installed: .ci/run does that."""

import runpy
from pathlib import Path

import matplotlib
import pytest

from qrbench import calibrate

EXAMPLE = Path(__file__).parents[3] / "examples/calibrate_dapper"


def test_the_example_finds_its_nature(tmp_path, monkeypatch):
    monkeypatch.setenv(
        "HOME", str(tmp_path)
    )  # importing DAPPER makes a folder there, and restyles matplotlib
    with matplotlib.rc_context():
        pytest.importorskip("dapper.mods")
        example = runpy.run_path(str(EXAMPLE / "system.py"))
    example["run"].__globals__["CYCLES"] = 200
    guesses = {"q": {"guess": 0.2, "kind": "variance"}, "r": {"guess": 2.5, "kind": "variance"}}
    result = calibrate(example["run"], guesses, period=example["SIZE"], max_runs=13)
    for name, value in example["NATURE"].items():
        assert abs(result.parameters[name] - value) < 2.5 * result.parameters_stderr[name] < 0.6 * value
