import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pandas as pd
import psutil
import pytest
from typer.testing import CliRunner

from departure_cases import refused
from own_data.calibration import system
from qrbench import calibrate
from qrbench.cli import app
from qrbench.errors import codes

EXAMPLES = Path(__file__).parents[3] / "examples"
PARAMETERS = '[parameters]\nq = {guess = 0.1, kind = "variance"}\nr = {guess = 5.0, kind = "variance"}\n'


@pytest.fixture(scope="module")
def expected():
    return calibrate(system.run, system.GUESSES)


@pytest.fixture
def experiment(tmp_path):
    """In a folder whose name a shell would act on."""
    (home := tmp_path / "a b; touch $X [1]").mkdir()
    shutil.copy(system.__file__, home)
    command = json.dumps([sys.executable, "-S", "system.py", "{folder}"])
    (home / "e.toml").write_text(f"command = {command}\n{PARAMETERS}")
    return home / "e.toml"


def calls(experiment):
    path = experiment.with_name("calls.txt")
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def trouble(experiment, **kinds):
    experiment.with_name("trouble.json").write_text(json.dumps(kinds))


def eventually(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def ended(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_command_gives_what_the_function_does_and_a_page(experiment, expected):
    printed = CliRunner().invoke(app, ["calibrate", str(experiment), "--jobs", "2", "--json"]).stdout
    found, out = json.loads(printed), experiment.with_name("e-calibration")
    assert found == expected.to_dict() == json.loads((out / "calibration.json").read_text())
    requests = [json.loads(path.read_text()) for path in out.glob("runs/*/request.json")]
    assert len(requests) == len(calls(experiment)) == found["runs"]
    assert all(set(request) == {"filter", "truth", "seed"} for request in requests)
    statistics = pd.read_csv(out / "statistics.csv")
    gaps = (
        ((statistics["real"] - statistics["twin"]) / statistics["stderr"]).abs().groupby(statistics["stage"])
    )
    assert gaps.max()["before"] > 10 > 4 > gaps.max()["after"] and statistics["first"][0] == "'=<b>"
    assert "figures/statistics.png" in (out / "index.html").read_text("utf-8")


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_a_killed_calibration_resumes_and_repeats_no_finished_run(experiment, expected):
    trouble(experiment, hang=6)
    with subprocess.Popen([sys.executable, "-m", "qrbench", "calibrate", experiment]) as process:
        try:
            eventually(lambda: len(calls(experiment)) == 6)
            with refused("in-use"):
                calibrate(experiment)
        finally:
            process.send_signal(signal.SIGKILL)
    eventually(lambda: ended(calls(experiment)[5][0]))
    result = calibrate(experiment)
    assert result.parameters == expected.parameters and "resumed" in codes(result.notes)
    names = [name for _, name in calls(experiment)]
    assert len(names) == len(set(names)) + 1 == result.runs + 1 and names[5] == names[6]
    with experiment.with_name("system.py").open("a") as program:
        program.write("# changed\n")
    assert calibrate(experiment).warning_codes == ["program-changed"] and len(calls(experiment)) == len(names)


def test_runs_that_hang_or_crash_are_named_with_their_logs(experiment, monkeypatch):
    monkeypatch.setattr("qrbench.own_data.calibration.runs._LEAST_SECONDS", 3.0)
    trouble(experiment, crash=3, hang=6)
    result = calibrate(experiment)
    assert result.converged and result.warning_codes == ["run-failed", "run-timed-out"]
    crash, hang = result.failures
    assert Path(crash["log"]).read_text() == "out of memory\n" and crash["log"] in result.warnings[0]
    pid, name = calls(experiment)[5]
    assert Path(hang["folder"]).name == name and ended(pid)
    assert calibrate(experiment).failures == result.failures and len(calls(experiment)) == result.runs


def test_a_calibration_that_could_not_start_tries_again_later(experiment, expected):
    program = experiment.with_name("system.py")
    text, settings = program.read_text(), experiment.read_text()
    experiment.write_text(settings.replace(json.dumps(sys.executable), '"./absent"'))
    with refused("cannot-run"):
        calibrate(experiment)
    experiment.write_text(settings)
    for source, code in (("", "run-unreadable"), ("import absent", "no-start")):
        program.write_text(source)
        with refused(code):
            calibrate(experiment)
    program.write_text(text)
    result = calibrate(experiment, max_runs=4)
    assert result.rounds == expected.rounds[:1] and not result.failures


def fill(folder):
    columns = system.run(**json.loads((folder / "request.json").read_text()))
    for part, rows in pd.DataFrame(columns).groupby(lambda row: row % 2):
        rows.to_csv(folder / f"part{part}.csv", index=False)


def test_without_a_command_the_user_fills_the_folders(tmp_path, expected):
    (path := tmp_path / "e.toml").write_text(f'departures = "part*.csv"\n{PARAMETERS}')
    first = CliRunner().invoke(app, ["calibrate", str(path)]).stdout.splitlines()
    fill(Path(first[0]))
    result = calibrate(path)
    assert (
        len(first) == 4 and result.to_dict()["waiting"] == first[1:] and "parameters" not in result.to_dict()
    )
    while (result := calibrate(path)).waiting:
        for folder in result.waiting:
            fill(folder)
    assert result.parameters == expected.parameters
    Path(first[3], "failed").touch()
    result = calibrate(path)
    assert len(result.waiting) == 1 and result.warning_codes == ["run-failed"]  # nudged the other way


def test_a_function_resumes_and_runs_in_other_processes(tmp_path):
    asked = []

    def function(*request):
        asked.append(request)
        return system.run(*request)

    first = calibrate(function, system.GUESSES, out=tmp_path, max_runs=4)
    assert calibrate(function, system.GUESSES, out=tmp_path).runs == len(asked) > 4
    asked.clear()
    assert (
        calibrate(function, system.GUESSES, max_runs=4, jobs=2).parameters == first.parameters and not asked
    )


def test_dask_makes_the_same_runs(experiment, expected):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", protocol="tcp://", **options) as cluster:
        result = calibrate(experiment, scheduler=cluster.scheduler_address, max_runs=4)
        assert cluster.scheduler.n_tasks == result.runs
    assert result.rounds == expected.rounds[:1]


@pytest.mark.parametrize(
    "line",
    [
        'command = "python system.py {folder}"',
        'command = ["python", "system.py"]',
        'departures = "../departures.csv"',
        'departures = "/departures.csv"',
        "perod = 3",
        "timeout = -1",
    ],
)
def test_a_bad_experiment_is_refused_before_anything_is_written(tmp_path, line):
    (tmp_path / "e.toml").write_text(f"{line}\n{PARAMETERS}")
    with refused():
        calibrate(tmp_path / "e.toml")
    assert len(list(tmp_path.iterdir())) == 1


def test_the_example_program_finds_its_nature():
    folder = EXAMPLES / "calibrate_program"
    example = runpy.run_path(str(folder / "system.py"))
    settings = tomllib.loads((folder / "experiment.toml").read_text())
    result = calibrate(example["run"], settings["parameters"], period=settings["period"])
    assert result.parameters == pytest.approx(example["NATURE"], 0.1) and not result.warnings
