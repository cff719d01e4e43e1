"""A real scheduler and real workers, on loopback."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

import qrbench
from qrbench.suite.runner.api import run
from suite.coded import refused
from suite.runner.kit import HELPER, start, stored_count, untimed_scores, wait_until, write_method

distributed = pytest.importorskip("distributed")


class Loopback:
    def __init__(self, stack):
        self.stack = stack
        self._dask("scheduler", "scheduler", "--port", "0", "--scheduler-file", "address.json")
        file = Path("scheduler/address.json")
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def worker(self, folder, **environment):
        return self._dask(folder, "worker", self.address, "--nthreads", "1", "--no-nanny", **environment)

    def wait_for(self, workers):
        with distributed.Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=240)

    def _dask(self, folder, *arguments, **environment):
        Path(folder).mkdir(exist_ok=True)
        private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *private]
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | environment, stderr=subprocess.DEVNULL
        )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process


@pytest.fixture
def cluster():
    with ExitStack() as stack:
        yield Loopback(stack)


def test_scores_equal_the_local_ones_without_shared_files_and_with_a_worker_killed(cluster):
    Path("own").mkdir()
    Path("own/factors.py").write_text(HELPER)
    # The method waits for a file, so that both workers are in the middle of a cell when one is killed.
    body = "factor *= FACTOR\n        while Path('hold').exists(): time.sleep(0.01)"
    method = write_method("a", body, imports="from factors import FACTOR", file="own/a.py")
    run("tiny.toml", method, replicates=12, jobs=1, out="local")

    with start(
        "--method", method, "--replicates", "12", "--scheduler", cluster.address, "--out", "far"
    ) as job:
        try:
            wait_until(lambda: Path("far/manifest.json").exists() or job.poll() is not None)
            shutil.rmtree("own")
            Path("tiny.toml").unlink()
            for folder in ("one", "two"):
                Path(folder).mkdir()
                Path(folder, "hold").touch()
            doomed, _ = cluster.worker("one"), cluster.worker("two")
            wait_until(lambda: Path("one/calls.log").exists() and Path("two/calls.log").exists())
            Path("two/hold").unlink()
            wait_until(lambda: stored_count("far") > 0)
            doomed.kill()
            _, message = job.communicate(timeout=240)
        finally:
            job.kill()
    assert job.returncode == 0, message
    assert list(untimed_scores("far").status) == ["ok"] * 12
    pd.testing.assert_frame_equal(untimed_scores("far"), untimed_scores("local"))
    assert "127.0.0.1" not in Path("far/manifest.json").read_text()


def test_a_worker_with_another_qrbench_is_refused(cluster):
    copy = shutil.copytree(
        Path(qrbench.__file__).parent, "old/qrbench", ignore=shutil.ignore_patterns("*.nb?")
    )
    with Path(copy, "protocol.py").open("a") as file:
        file.write("\nANOTHER_VERSION = True\n")
    cluster.worker("old", PYTHONPATH=str(Path("old").resolve()))
    cluster.wait_for(1)
    with refused("other-version"):
        run("tiny.toml", write_method("a"), scheduler=cluster.address, out="out")
    assert not Path("out").exists()
