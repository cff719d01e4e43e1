import json
import sys

import numpy as np
import pytest

import qrbench
from qrbench.cli import main
from refusals import refused

Y = (np.random.default_rng(0).normal(size=80).cumsum() + np.random.default_rng(1).normal(size=80)).round(3)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", print)  # main() replaces it
    (tmp_path / "model.toml").write_text("[model]\nF = [[1.0]]\n")
    (tmp_path / "data.csv").write_text("y\n" + "\n".join(map(str, Y)))

    def command(*arguments, data="data.csv"):
        monkeypatch.setattr(sys, "argv", ["qrbench", "estimate", data, "--model", "model.toml", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return command


def test_the_command_and_the_function_agree(command):
    expected = qrbench.estimate(Y, "model.toml")
    status, printed, said = command("--json")
    assert status == 0 and "80 rows" in said
    assert json.loads(printed) | {"seconds": 0} == expected.to_dict() | {"seconds": 0}
    assert f"{expected.Q[0, 0]:.6g}" in command()[1]


def test_flags_override_the_model_files_way_of_reading(command, tmp_path):
    rows = [f"{2 * k};{str(y).replace('.', ',')};0" for k, y in enumerate(Y)]
    (tmp_path / "other.csv").write_text("\n".join(["clock;level;flag", *rows, "160;-7;0"]))
    expected = json.loads(command("--json")[1])["loglik"]
    with (tmp_path / "model.toml").open("a") as file:
        file.write('[observations]\ncolumns = ["flag"]\nmissing = [-7]\ndecimal = ","\ntime_step = 1\n')
    status, printed, _ = command("--json", "--column", "Level", "--time-step", "2", data="other.csv")
    assert status == 0 and json.loads(printed)["loglik"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--method", "em-fsat"], "em-fast"),
        (["--method", "oracle"], "oracle"),
        (["--option", "iterations"], "KEY=VALUE"),
        (["--method", "em-eks", "--option", "iterations=many"], "many"),
        (["--method", "em-*", "--holdout", "1.5"], "1.5"),
        (["--method", "em-*", "--holdout", "0.01"], "--holdout"),
        (["--column", "z"], "'z'"),
        (["--out", "data.csv"], "data.csv"),
        (["--seed", "-1"], "-1"),
        (["--encoding", "klingon"], "klingon"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, arguments, named):
    status, printed, said = command(*arguments)
    assert (status, printed) == (2, "")
    assert named in said.splitlines()[-1]


def test_a_state_too_large_to_hold_is_refused():
    model = {"model": {"kind": "lorenz96", "size": 2000}, "observations": {"variables": [0]}}
    model |= {"prior": {"mean": 0.0, "cov": 1.0}, "Q": {"structure": "scalar"}}
    with refused("too-large"):
        qrbench.estimate(np.tile(Y, 400), model)
