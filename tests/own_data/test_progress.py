import json
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import qrbench
from qrbench.cli import app
from qrbench.own_data import progress
from qrbench.toolkit import history_row, stoppable

Y = np.random.default_rng(0).normal(size=(200, 3)).cumsum(axis=0)
MODEL = {"model": {"F": 1, "size": 3}}


def said_while_fitting():
    said = []

    class Slow(qrbench.Method):
        name = "slow"

        def estimate(self, problem, rng):
            qrbench.smooth(problem, problem.Q0, problem.R0)
            with stoppable() as course:
                course.enter("dawdling")
            history_row(0, 7.25, 0.125)
            said.clear()
            for _ in range(2000):
                if len(said) < 2:
                    time.sleep(0.01)
            return qrbench.Estimate(problem.Q0, problem.R0)

    qrbench.estimate(Y, MODEL, Slow(), log=said.append, max_seconds=1000)
    return said


@pytest.mark.parametrize("in_a_thread", [False, True])
def test_a_long_fit_says_its_stage_its_estimate_and_the_time_left(monkeypatch, in_a_thread):
    monkeypatch.setattr(progress, "FIRST", 0.02)
    monkeypatch.setattr(progress, "LATER", 0.02)
    with ThreadPoolExecutor(1) as pool:
        said = pool.submit(said_while_fitting).result() if in_a_thread else said_while_fitting()
    assert all(part in said[-1] for part in ("slow", "dawdling", "7.25", "0.125"))
    assert 900 < int(re.findall(r"\d+", said[-1])[-1]) <= 1000
    assert not hasattr(signal, "SIGALRM") or signal.getsignal(signal.SIGALRM) is signal.SIG_DFL


class Endless(qrbench.Method):
    name = "endless"
    interrupts: bool = False

    def estimate(self, problem, rng):
        history_row(0, 2.0, 3.0)
        if self.interrupts:
            raise KeyboardInterrupt
        while True:
            qrbench.smooth(problem, problem.Q0, problem.R0)


@pytest.mark.parametrize("in_a_thread", [False, True])
def test_a_time_limit_gives_the_last_iterate(in_a_thread):
    limited = partial(qrbench.estimate, Y, MODEL, Endless(), max_seconds=0.05)
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(limited).result() if in_a_thread else limited()
    assert (result.Q[0, 0], result.R[1, 1], result.converged) == (2.0, 3.0, False)
    assert result.to_dict()["unfinished"] and "unfinished" in result.warning_codes


def test_ctrl_c_gives_it_too_but_only_to_a_caller_who_asks():
    assert qrbench.estimate(Y, MODEL, Endless(interrupts=True), interruptible=True).Q[0, 0] == 2.0
    with pytest.raises(KeyboardInterrupt):
        qrbench.estimate(Y, MODEL, Endless(interrupts=True), max_seconds=100)


@pytest.mark.parametrize("name", ["auto", "em-eks", "ml-gradient", "sage-husa"])
@pytest.mark.parametrize("calls", [30, 500, 1900])
def test_a_method_stopped_at_any_point_gives_a_valid_estimate(name, calls):
    left = [np.inf]

    def step(x):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        return 0.99 * x

    model = {"kind": "python", "step": step, "jacobian": lambda x: 0.99 * np.eye(3), "vectorised": True}
    tables = {
        "model": model,
        "prior": {"mean": [0, 0, 0], "cov": 1},
        "Q": {"structure": "scalar", "initial": 30},
    }
    started = lambda line: left.__setitem__(0, min(left[0], calls))  # noqa: E731
    result = qrbench.estimate(Y, tables, name, interruptible=True, log=started)
    stopped = "unfinished" in result.warning_codes
    assert stopped == (name != "sage-husa" or calls == 30)
    assert np.isfinite(result.loglik) and (calls < 1900 or result.Q[0, 0] < 10)


def test_the_command_takes_a_time_limit(tmp_path, capsys):
    np.savetxt(tmp_path / "y.csv", Y[:, 0], header="level", comments="")
    (tmp_path / "model.toml").write_text("[model]\nF = 1")
    arguments = ["estimate", str(tmp_path / "y.csv"), "--model", str(tmp_path / "model.toml"), "--json"]
    app([*arguments, "--max-seconds", "1e-6"], standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["unfinished"]
    with pytest.raises(qrbench.InputError):
        app([*arguments, "--max-seconds", "-1"], standalone_mode=False)


def test_more_unknowns_than_the_sensors_can_fix_are_told_before_the_fit():
    said, model = [], {"model": {"F": 0.9 * np.eye(30, k=1)}, "observations": {"variables": [0, 10, 20]}}
    result = qrbench.estimate(np.tile(Y, (10, 1)), model, "first-guess", log=said.append)
    warning = result.warnings[result.warning_codes.index("too-many-unknowns")]
    assert "471" in warning and "93" in warning and any(warning in line for line in said)
