"""Tiny user files, and ways to run them and to see what was computed."""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil

SCENARIO = """
[model]
F = [[0.9]]
[prior]
mean = [0.0]
cov = [[5.0]]
[windows]
training = 30
test = 30
[truth]
Q = 1.0
R = 1.0
"""

HELPER = "FACTOR = 0.5\n"

# Each call of a method leaves a line in calls.log, in the worker's working directory.
METHOD = """
import ctypes, os, signal, sys, time
from pathlib import Path

from qrbench.toolkit.method import Method
from qrbench.assimilation.estimate import Estimate
{imports}

class Mine(Method):
    name = {name!r}
    family = "tests"
    estimates = ("Q", "R")
    scale: float = 1.0

    def estimate(self, problem, rng):
        if problem.steps == 300:  # the contract's problems
            return Estimate(problem.Q0, problem.R0)
        with open("calls.log", "a") as log:
            print(self.name, file=log)
        factor = self.scale * rng.uniform(0.5, 1)
        {body}
        return Estimate(Q=problem.Q0.scaled(factor), R=problem.R0)
"""


def write_method(name, body="", imports="", file=None):
    path = Path(file or f"{name}.py")
    path.write_text(METHOD.format(name=name, body=body, imports=imports))
    return f"{path}:Mine"


def calls(folder="."):
    """The methods called since the last look."""
    log = Path(folder, "calls.log")
    names = sorted(log.read_text().split()) if log.exists() else []
    log.unlink(missing_ok=True)
    return names


def start(*arguments, **options):
    command = [sys.executable, "-m", "qrbench", "run", "--no-report", "--scenario", "tiny.toml", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def untimed_scores(folder):
    return pd.read_csv(Path(folder, "scores.csv")).drop(columns="seconds")


def stored_count(folder):
    return sum(path.read_bytes().count(b"\n") for path in Path(folder).glob("cells/*.jsonl"))


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
