import json
import subprocess
import sys

import pytest

from qrbench.cli import main


@pytest.fixture
def qrbench(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("warnings.showwarning", None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["qrbench", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


def test_the_app_imports_nothing_heavy():
    code = "import sys, qrbench.cli; print(*{'numpy', 'numba', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""


@pytest.mark.parametrize(
    ("kind", "name"), [("methods", "oracle"), ("scenarios", "l96-sparse-misspecified-r")]
)
def test_list(qrbench, kind, name):
    status, out, _ = qrbench("list", kind, "--json")
    assert status == 0 and name in [entry["name"] for entry in json.loads(out)]
    assert f"{name} *" in qrbench("list", kind)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --scenario ar2 --method oracle", "ar1"),
        ("run --scenario ar1 --method oracel", "oracle"),
        ("run --scenario ar1 --method absent.py:Mine", "absent.py"),
        ("run --set members", "KEY=V1,V2"),
        ("run --jobs 0", "--jobs"),
        ("merge absent --out joined", "absent"),
    ],
)
def test_bad_input_gets_one_message(qrbench, tmp_path, arguments, message):
    status, out, error = qrbench(*arguments.split())
    assert (status, out) == (2, "")
    assert message in error and error.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_run_ends_with_the_leaderboard_and_the_report(qrbench, tmp_path):
    status, out, error = qrbench(
        *["run", "--scenario", "ar1", "--method", "oracle", "--method", "first-guess", "--jobs", "1"]
    )
    assert status == 0
    assert "4" in error and "first-guess" in out
    report = tmp_path / out.splitlines()[-1].removeprefix("Report: ")
    assert report.exists() and report.is_relative_to(tmp_path / "results/run/report")
