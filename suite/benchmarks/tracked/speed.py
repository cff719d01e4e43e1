"""Processor time, with the kernels loaded beforehand."""

import time
from importlib.util import find_spec

import numpy as np
import pandas as pd

import qrbench
from qrbench.toolkit import smoother

from .cases import CASES, SEED, first_edition, load
from .shapes import PATHS, linear_problem


class _Timed:
    timer = time.process_time
    rounds, number, warmup_time = 1, 1, 0
    repeat = (3, 20, 0.4)  # at least, at most, and the seconds after which to stop


class Methods(_Timed):
    params = (list(CASES),)
    param_names = ("method",)

    def setup(self, name: str) -> None:
        # asv sets up again before every sample.
        if not hasattr(self, "problem"):
            self.method, scenario = load(name)
            self.problem = scenario.simulate(SEED).problem
            self.time_estimate(name)

    def time_estimate(self, name: str) -> None:
        qrbench.fit(self.method, self.problem, SEED)


class Smoothers(_Timed):
    params = (["ar1 ekf", "l63-additive ekf", "l63-additive enkf", "l96-sparse enkf", "l96-sparse letkf"],)
    param_names = ("scenario and filter",)

    def setup(self, case: str) -> None:
        if not hasattr(self, "problem"):
            scenario, scheme = case.split()
            self.twin = first_edition(scenario).simulate(SEED)
            self.problem = self.twin.problem.replace(filter=scheme)
            self.time_pass(case)

    def time_pass(self, case: str) -> None:
        qrbench.smooth(self.problem, self.twin.Q, self.twin.R, SEED)


class KalmanPaths(_Timed):
    params = (list(PATHS),)
    param_names = ("path",)

    def setup(self, path: str) -> None:
        if not hasattr(self, "problem"):
            shape, options = PATHS[path]
            self.problem, self.method = linear_problem(*shape, **options), qrbench.load_method("em-fast")
            self.smoother = smoother(self.problem)
            self.time_likelihood(path)
            qrbench.fit(self.method, self.problem.replace(observations=self.problem.observations[:100]))

    def time_likelihood(self, path: str) -> None:
        self.smoother.loglik(self.problem.Q0, self.problem.R0)

    def time_fit(self, path: str) -> None:
        qrbench.fit(self.method, self.problem)


def _require(module: str) -> None:
    try:
        found = find_spec(module)
    except ModuleNotFoundError:
        found = None
    if found is None:
        raise NotImplementedError(f"this commit has no {module}")  # asv's signal to skip


class Variational(_Timed):
    params = (["3dvar", "4dvar", "ienks"],)
    param_names = ("filter",)

    def setup(self, kind: str) -> None:
        _require("qrbench.assimilation.variational")
        if not hasattr(self, "twin"):
            self.twin = first_edition("l63-joint").with_overrides({"filter.kind": kind}).simulate(SEED)
            self.time_pass(kind)

    def time_pass(self, kind: str) -> None:
        qrbench.smooth(self.twin.problem, self.twin.Q, self.twin.R, SEED)


class Drift(_Timed):
    def setup(self) -> None:
        _require("qrbench.estimation.drift")
        if not hasattr(self, "twin"):
            self.twin = first_edition("ar1-drift").simulate(SEED)
            self.time_find()

    def time_find(self) -> None:
        from qrbench.estimation.drift import find_drift

        find_drift(self.twin.problem, self.twin.Q, self.twin.R, SEED)


class Departures(_Timed):
    """200 stations on a line, over 250 cycles."""

    def setup(self) -> None:
        _require("qrbench.own_data.departures")
        if not hasattr(self, "rows"):
            x, rng = np.arange(200.0), np.random.default_rng(SEED)
            S = np.eye(200) + np.exp(-abs(x[:, None] - x) / 5)
            omb = rng.normal(size=(250, 200)) @ np.linalg.cholesky(S).T
            places = {"time": np.repeat(np.arange(250), 200), "x": np.tile(x, 250)}
            self.rows = pd.DataFrame(
                places | {"omb": omb.ravel(), "oma": np.linalg.solve(S, omb.T).T.ravel()}
            )
            self.time_diagnose()

    def time_diagnose(self) -> None:
        qrbench.diagnose(self.rows)
