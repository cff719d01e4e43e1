"""Model files drawn from all features together give no traceback, whatever the units and the columns' order.

To hunt at greater length: python tests/own_data/test_drawn_models.py METHOD FIRST_SEED LAST_SEED
"""

import sys
import traceback

import numpy as np
import pandas as pd
import pytest

import qrbench

ROWS, N, P = 70, 2, 3
CHOICES = {
    "model": ["F", "F", "A", "step", "step with dt"],
    "sensors": ["H", "H", "function"],
    "prior": ["given", "diffuse", "stationary"],
    "Q": ["full", "diagonal", "scaled", "fixed", "blocks"],
    "R": ["full", "diagonal", "scaled", "fixed", "parametric"],
    "filter": ["ekf"] * 8 + ["enkf", "denkf", "etkf", "4dvar"],
    "extension": [None] * 12 + ["bias", "sensor_bias", "Q_memory", "R_memory", "R_tails", "cross", "drift"],
}
SWITCHES = ["inputs", "parameters", "G", "errors", "angles", "runs", "gaps", "repeats", "long"]


class Drawn:
    """A system and its data, which can be written in any units and any order of the sensors."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.has = has = {key: options[rng.integers(len(options))] for key, options in CHOICES.items()}
        has |= {key: bool(rng.random() < 0.35) for key in SWITCHES}
        if "step" in has["model"] or has["sensors"] == "function" or has["filter"] != "ekf" or has["angles"]:
            has["prior"] = "given"
        has["R"] = "diagonal" if has["Q"] == has["R"] == "fixed" else has["R"]
        has["repeats"] &= has["extension"] not in ("bias", "R_memory")
        self.A = np.array([[-0.3, 0.3], [-0.2, -0.4]]) + rng.uniform(-0.1, 0.1, (N, N))
        self.H = np.array([[1.0, 0.3], [-0.4, 1.0], [0.7, 0.6]]) + rng.uniform(-0.2, 0.2, (P, N))
        self.G = np.array([[1.0, 0.0], [0.5, 0.8]]) if has["G"] else np.eye(N)
        self.B, self.positions = rng.normal(size=(N, 1)) * has["inputs"], rng.uniform(0, 5, (P, 2))
        self.data = self._simulated()

    def step(self, x, u, dt, a):
        bend = 0.3 * np.sin(x[::-1]) * ("step" in self.has["model"])
        return x + dt * (self.A @ x + (a - self.A[0, 0]) * x * [[1], [0]] + bend + self.B * u)

    def observe(self, x):
        return self.H @ x + 0.3 * np.tanh(self.H @ x) * (self.has["sensors"] == "function")

    def _simulated(self):
        rng, has, rows = self.rng, self.has, []
        for run in range(runs := 1 + has["runs"]):
            time, x, u = 0.0, rng.normal(size=(N, 1)), rng.normal()
            for _ in range(ROWS // runs):
                sd = rng.uniform(0.5, 2, P) if has["errors"] else np.ones(P)
                y = self.observe(x)[:, 0] + 0.6 * sd * rng.normal(size=P)
                y[0] = y[0] % 40 if has["angles"] else y[0]
                y[rng.random(P) < 0.2 * has["gaps"]] = np.nan
                rows.append([run, time, u, *y, *sd])
                if not (has["repeats"] and rng.random() < 0.15):
                    dt, u = (
                        rng.uniform(0.4, 1.4) if has["model"] in ("A", "step with dt") else 1.0,
                        rng.normal(),
                    )
                    x = self.step(x, u, dt, self.A[0, 0]) + np.sqrt(dt) * self.G @ rng.normal(size=(N, 1))
                    time += dt
        return pd.DataFrame(rows, columns=["run", "time", "u", "y0", "y1", "y2", "e0", "e1", "e2"])

    def written(self, d, s, order, long):
        """With the variables times `d`, and the sensors times `s` and in this order."""
        has, names = self.has, [f"y{j}" for j in order]
        data = self.data.assign(**{f"y{j}": self.data[f"y{j}"] * s[j] for j in range(P)})
        tables = {
            "model": self._model(d),
            "observations": self._sensors(d, s, order) | {"columns": names, "time": "time"},
            "prior": {
                "given": {"mean": np.zeros(N), "cov": 2 * d**2},
                "stationary": {"kind": "stationary"},
            }.get(has["prior"], {}),
            "Q": covariance(has["Q"], d**2),
            "R": covariance(has["R"], 0.4 * s[order] ** 2),
            "filter": {"kind": has["filter"], "members": 30},
            "extensions": {has["extension"]: True} if has["extension"] else None,
        }
        if has["parameters"]:
            tables["parameters"] = {
                "a": {"initial": 0.5 if has["model"] == "F" else -0.5, "lower": -1, "upper": 1}
            }
        if has["errors"]:
            tables["observations"]["errors"] = [f"e{j}" for j in order]
        if long:
            data = data.melt([name for name in data if name not in names], var_name="sensor")
        return data[data.columns[::-1]] if order[0] else data, tables

    def _model(self, d):
        has, scale = self.has, d[:, None]
        model = {"G": scale * self.G / d} if has["G"] else {}
        if "step" not in has["model"]:
            matrix = (scale * self.A / d + np.eye(N) * (has["model"] == "F")).tolist()
            matrix[0][0] = "a" if has["parameters"] else matrix[0][0]
            return (
                model
                | {has["model"]: matrix}
                | ({"inputs": ["u"], "B": scale * self.B} if has["inputs"] else {})
            )

        def with_dt(x, u, dt, a=self.A[0, 0]):
            return scale * self.step(x.reshape(N, -1) / scale, u, dt, a)

        def whole(x, u, a=self.A[0, 0]):
            return with_dt(x, u, 1.0, a)

        step = whole if has["model"] == "step" else with_dt
        return model | {"kind": "python", "size": N, "step": step, "vectorised": True}

    def _sensors(self, d, s, order):
        table = {"H": (s[:, None] * self.H / d)[order]}
        if self.has["sensors"] == "function":
            table = {"function": lambda x: (s[:, None] * self.observe(x.reshape(N, -1) / d[:, None]))[order]}
            table["vectorised"] = True
        table["periods"] = (np.array([40.0, 0, 0]) * s)[order] if self.has["angles"] else None
        return table | {"positions": s[0] * self.positions[order], "run": "run" if self.has["runs"] else None}


def covariance(kind, variances):
    if kind == "blocks":
        return {
            "structure": kind,
            "blocks": [{"size": 1}, {"size": 1, "structure": "fixed", "initial": variances[1]}],
        }
    return {"structure": kind} | ({"initial": variances} if kind in ("scaled", "fixed") else {})


def check(seed, method):
    drawn = Drawn(seed)
    has, rng = drawn.has, drawn.rng
    d, s = 10 ** rng.uniform(-3, 3, N), 10 ** rng.uniform(-3, 3, P)
    s = np.full(P, s[0]) if has["R"] == "parametric" else s
    # Perturbed observations, which give 4D-Var its B too, are drawn sensor by sensor.
    order = np.arange(P) if has["filter"] in ("enkf", "4dvar") else np.roll(np.arange(P), rng.integers(1, P))
    plain, other = (
        qrbench.estimate(*drawn.written(*form), method)
        for form in ((np.ones(N), np.ones(P), np.arange(P), False), (d, s, order, has["long"]))
    )
    shift = drawn.data[["y0", "y1", "y2"]].count().to_numpy() @ np.log(s)
    shift -= (has["prior"] == "diffuse") * (1 + has["runs"]) * np.log(d).sum()
    # Two searches stop a little apart. In continuous time, an ensemble's random numbers depend on the units.
    allowed = 0.05 if method == "first-guess" else 0.2
    allowed = 3.0 if has["filter"] != "ekf" and (has["model"] == "A" or method != "first-guess") else allowed
    assert abs(other.loglik + shift - plain.loglik) < allowed, (seed, other.loglik + shift, plain.loglik)


@pytest.mark.parametrize(
    ("method", "seeds"), [("first-guess", range(1000, 1020)), ("auto", range(1030, 1034))]
)
def test_units_and_order_change_nothing(method, seeds):
    for seed in seeds:
        check(seed, method)


if __name__ == "__main__":
    for seed in range(int(sys.argv[2]), int(sys.argv[3]) + 1):
        try:
            check(seed, sys.argv[1])
        except Exception:
            print(
                seed,
                *(
                    key if value is True else f"{key}={value}"
                    for key, value in Drawn(seed).has.items()
                    if value
                ),
            )
            traceback.print_exc(-2, sys.stdout)
