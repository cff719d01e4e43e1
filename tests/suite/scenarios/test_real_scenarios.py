"""Scenarios of systems that vary, are driven, or have unknown constants."""

import json

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov
from scipy.stats import multivariate_normal

import qrbench
from qrbench import InputError, Scenario
from qrbench.suite.protocol import run_cell

DRIVEN = """
[model]
F = [["a", "c"], [0.0, 0.5]]
offset = [0.2, 0.0]
inputs = ["u"]
B = [[1.0], [-2.0]]
G = [[1.0], ["g"]]
[observations]
H = [[1.0, "h"], [0.0, 1.0], [1.0, 1.0]]
offset = [0.0, "u", 3.0]
errors = ["s", 1.0, 2.0]
[parameters]
a = { initial = 0.1, lower = -2, upper = 2 }
[prior]
mean = [5.0, -5.0]
cov = 0.01
[R]
structure = "diagonal"
[windows]
training = 1500
test = 1500
[truth]
Q = 0.3
R = [0.1, 0.2, 0.4]
parameters = { a = 0.7 }
[truth.columns]
c = { kind = "sinusoid", period = 20, amplitude = 0.5 }
u = { kind = "normal", mean = 1.0, sd = 2.0, correlation = 0.8 }
g = [1.0, -1.0, 3.0]
h = "made.py:h"
s = { kind = "uniform", low = 0.5, high = 3.0 }
"""
CODE = {"made.py": "def h(t, rng):\n    return t % 7 - rng.random(len(t))\n"}
TRACK = """
[model]
A = [[0.0, 1.0], [0.0, 0.0]]
G = [0.0, 1.0]
[observations]
periods = [360, 0]
[prior]
mean = 0.0
cov = 1.0
[windows]
training = 2000
test = 2000
[truth]
Q = 2.0
R = [0.1, 0.2]
dt = { kind = "uniform", low = 0.1, high = 3.0 }
interval = [3, 2]
delay = [0, 1]
"""


def driven(**overrides):
    return Scenario.from_text("driven", DRIVEN, CODE).with_overrides(overrides)


def without_parameters():
    text = DRIVEN.replace('"a"', "0.7").replace("parameters = { a = 0.7 }", "")
    return Scenario.from_text("driven", text.replace("[parameters]\na =", "#"), CODE)


def all_rows(twin):
    return np.concatenate([twin.problem.observations, twin.test_observations])


@pytest.mark.parametrize("change", [{}, {"windows.spin_up": 7}, {"truth.run_length": 10}])
def test_the_truth_follows_the_equations_row_by_row(change):
    twin = driven(**change).simulate(1)
    (x1, x2), t = twin.truth.T, twin.known.clock
    c, u, g, h, s = (twin.known.columns[name] for name in "cughs")
    assert t[0] == 0 and c == pytest.approx(0.5 * np.sin(np.pi * t / 10)) and g[:4].tolist() == [1, -1, 3, 1]
    assert (u.std(), np.corrcoef(u[1:], u[:-1])[0, 1]) == pytest.approx((2, 0.8), rel=0.1)
    stepped = t > 0
    first = (x1 - 0.7 * np.roll(x1, 1) - c * np.roll(x2, 1) - 0.2 - u)[stepped]
    assert (x2 - 0.5 * np.roll(x2, 1) + 2 * u)[stepped] == pytest.approx(g[stepped] * first)
    assert np.mean(first**2) == pytest.approx(0.3, rel=0.1)
    errors = (all_rows(twin) - np.c_[x1 + h * x2, x2 + u, x1 + x2 + 3]) / np.c_[s, s**0, 2 * s**0]
    assert np.mean(errors**2, axis=0) == pytest.approx([0.1, 0.2, 0.4], rel=0.1)
    if "truth.run_length" in change:
        assert twin.problem.fresh.sum() == 150 and x1[~stepped].mean() == pytest.approx(5, abs=0.03)
        assert x1[~stepped].std() == pytest.approx(0.1, rel=0.2)
    # The problem is that very system, and holds only the first guess of a.
    assert twin.problem.parameters.values == {"a": 0.1} and twin.parameters == {"a": 0.7}
    assert twin.problem.at(twin.parameters).model(twin.truth[4], 5)[0] == pytest.approx(x1[5] - first[4])


def test_a_method_finds_the_true_parameter():
    found = qrbench.fit(qrbench.load_method("auto"), driven(window=600).simulate(1).problem)
    assert found.parameters["a"] == pytest.approx(0.7, abs=0.02)
    assert np.asarray(found.Q)[0, 0] == pytest.approx(0.3, rel=0.25)


def test_the_oracle_has_the_true_parameters_and_a_method_its_own():
    scenario = driven(window=600)
    rows = {name: run_cell(scenario, qrbench.load_method(name), 1, 0).row for name in ("oracle", "auto")}
    assert rows["oracle"]["coverage"] == pytest.approx(0.95, abs=0.02)
    assert rows["auto"]["rmse"] == pytest.approx(rows["oracle"]["rmse"], rel=0.03)


def test_each_series_has_its_own_stream():
    one, other = driven().simulate(1), driven(**{"truth.columns.s": 2.0, "true_q": 3}).simulate(1)
    assert (one.known.columns["u"] == other.known.columns["u"]).all()
    assert (one.known.columns["u"] != driven().simulate(1, 1).known.columns["u"]).all()


def test_uneven_rows_unlike_rates_and_angles():
    twin = Scenario.from_text("track", TRACK).simulate(1)
    (x, v), dt, y = twin.truth.T, np.diff(twin.known.clock), all_rows(twin)
    errors = np.array([(np.diff(x) - dt * v[:-1]) / dt**1.5, np.diff(v) / dt**0.5])
    assert np.cov(errors) == pytest.approx(2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), rel=0.08)
    assert np.isfinite(y[:6]).T.tolist() == [[1, 0, 0, 1, 0, 0], [0, 1, 0, 1, 0, 1]]
    assert 0 <= np.nanmin(y[:, 0]) < np.nanmax(y[:, 0]) <= 360 < np.ptp(x)
    assert np.nanmean(((y[:, 0] - x + 180) % 360 - 180) ** 2) == pytest.approx(0.1, rel=0.15)


def test_stationary_runs_start_from_the_stationary_distribution():
    F = np.array([[0.9, 0.3], [-0.1, 0.5]])
    text = f"""
    model = {{ F = {F.tolist()}, offset = [1.0, 0.0] }}
    prior = {{ kind = "stationary" }}
    windows = {{ training = 2000, test = 2000 }}
    truth = {{ Q = [1.0, 2.0], R = 1.0, run_length = 2 }}"""
    twin = Scenario.from_text("stationary", text).simulate(1)
    starts = twin.truth[::2]
    assert twin.problem.stationary.all()
    assert starts.mean(axis=0) == pytest.approx(np.linalg.solve(np.eye(2) - F, [1, 0]), abs=0.2)
    assert np.cov(starts.T) == pytest.approx(solve_discrete_lyapunov(F, np.diag([1, 2])), rel=0.1, abs=0.25)


@pytest.mark.parametrize("prior", ['kind = "climatology"', 'kind = "near-truth", cov = 1.0'])
def test_functions_get_the_time_columns_and_true_parameters(prior):
    code = "import numpy as np\ndef f(x, t, dt, u, k): return x * np.exp(-k * dt) + u + np.sin(t)\n"
    code += "def h(x, t, k): return k * x + t\n"
    text = f"""
    model = {{ kind = "python", size = 1, step = "m.py:f" }}
    observations = {{ function = "m.py:h" }}
    parameters = {{ k = 1.0 }}
    prior = {{ {prior} }}
    windows = {{ training = 900, test = 900, spin_up = 11 }}
    truth = {{ Q = 1e-4, R = 1e-6, dt = [0.1, 0.9], columns.u = [1, 2, 3], parameters.k = 0.4 }}"""
    twin = Scenario.from_text("functions", text, {"m.py": code}).simulate(1)
    x, t, u = twin.truth[:, 0], twin.known.clock, twin.known.columns["u"]
    errors = x[1:] - x[:-1] * np.exp(-0.4 * np.diff(t)) - u[1:] - np.sin(t[1:])
    assert np.mean(errors**2 / np.diff(t)) == pytest.approx(1e-4, rel=0.12)
    assert all_rows(twin)[:, 0] == pytest.approx(0.4 * x + t, abs=0.006)


def test_a_drift_scales_the_error_that_enters_by_G():
    drift = {"truth.errors": {"process": "drift", "period": 500, "q_swing": 9.0}}
    twin = Scenario.from_text("track", TRACK).with_overrides(drift).simulate(1)
    squares = np.diff(twin.truth[:, 1]) ** 2 / np.diff(twin.known.clock) / twin.Q_scale[1:]
    assert squares.mean() == pytest.approx(twin.Q.diagonal()[0], rel=0.08)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"truth.errors": {"process": "bias", "bias": 1.0}},
            "bias is not made for model error that enters by G",
        ),
        ({"truth.errors": {"process": "multiplicative", "log_variance": 1.0}}, "a model that varies"),
        ({"truth.columns.typo": 1.0}, "columns.typo: the model has no column"),
        ({"truth.columns": {}}, "columns.c: the model uses 'c'"),
        ({"truth.columns.a": 1.0}, "taken by a parameter"),
        ({"truth.columns.c": {"kind": "sinusiod"}}, "sinusoid"),
        ({"truth.parameters": None}, "truth.parameters.a"),
        ({"truth.parameters.a": 3.0}, "outside the bounds"),
        ({"truth.dt": [1.0, 2.0]}, "continuous time"),
        ({"truth.dt": 0}, "must be positive"),
        ({"interval": [1, 2]}, "truth.interval: expected a list of 3"),
        ({"interval": 0}, "truth.interval: it should be greater"),
        ({"truth.run_length": 5, "windows.spin_up": 3}, "no spin-up"),
        ({"observations.run": "trial"}, "truth.run_length"),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(InputError, match=message):
        driven(**change)


def loglik_from_files(folder, Q, R):
    """A textbook Kalman filter that knows only what docs/other-languages.md says."""
    about = json.loads((folder / "problem.json").read_text())
    steps, total = about["steps"], 0.0

    def table(name, otherwise=None):
        return np.loadtxt(folder / name, delimiter=",", ndmin=2) if name else otherwise

    def by_row(entry):
        if "matrix" in entry:
            return [table(entry["matrix"])] * steps
        return np.split(table(entry["by_row"]), steps)

    y = table(about["observations"])
    F, H, G = (by_row(about[key]) for key in ("model", "observe", "G"))
    c = table(about["model"].get("offset"), np.zeros((steps, 1)))
    d = table(about["observe"].get("offset"), np.zeros_like(y))
    s, runs = table(about.get("errors"), np.ones_like(y)), table(about.get("runs"), np.zeros(steps))
    for k in range(steps):
        if k == 0 or runs[k] != runs[k - 1]:
            x, P = table(about["prior"]["mean"])[:, 0], table(about["prior"]["cov"])
        else:
            added = G[k] @ np.kron(np.eye(about["G"]["terms"]), Q) @ G[k].T
            x, P = F[k] @ x + c[k], F[k] @ P @ F[k].T + added
        if (seen := np.isfinite(y[k])).any():
            innovation, rows = (y[k] - H[k] @ x - d[k])[seen], H[k][seen]
            S = rows @ P @ rows.T + (R * np.outer(s[k], s[k]))[np.ix_(seen, seen)]
            total += multivariate_normal.logpdf(innovation, cov=S)
            K = P @ rows.T @ np.linalg.inv(S)
            x, P = x + K @ innovation, P - K @ S @ K.T
    return total


def test_an_export_holds_the_whole_problem(tmp_path):
    track = Scenario.from_text("track", TRACK).with_overrides({"window": 40, "observations.periods": None})
    runs = without_parameters().with_overrides({"window": 250, "truth.run_length": 25, "truth.gaps": 0.2})
    for scenario, folder in zip((track, runs), qrbench.export([track, runs], tmp_path, replicates=1, seed=1)):
        twin = scenario.simulate(1)
        expected = qrbench.smooth(twin.problem, twin.Q, twin.R).loglik
        assert loglik_from_files(folder, twin.Q.dense(), twin.R.dense()) == pytest.approx(expected, rel=1e-9)
        assert (np.loadtxt(folder / "times.csv") == twin.known.clock[: twin.problem.steps]).all()
    assert json.loads((folder / "problem.json").read_text())["columns"]["names"] == list("cughs")
    assert (np.loadtxt(folder / "columns.csv", delimiter=",")[:, 1] == twin.known.columns["u"][:250]).all()


def test_an_export_refuses_unknown_parameters_before_it_writes(tmp_path):
    with pytest.raises(InputError, match=r"driven cannot be exported: it has unknown \[parameters\]"):
        qrbench.export(["ar1", driven()], tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_export_of_a_grid_model_with_sensors_that_move(tmp_path):
    text = """
    model = { kind = "shallow-water", shape = [4, 5], wind = 1e-7 }
    observations.networks = [{ field = "u", at = [[1, 0.5]], shift = [0, 1] }]
    prior = { mean = 0.0, cov = 1e-4 }
    Q.structure = "scalar"
    filter.localisation = 1.0
    windows = { training = 3, test = 3 }
    truth = { Q = 1e-6, R = 1e-4 }"""
    (folder,) = qrbench.export([Scenario.from_text("sea", text)], tmp_path, replicates=1)
    about = json.loads((folder / "problem.json").read_text())
    assert about["model"]["kind"] == "shallow-water" and about["model"]["winds"][1] == 1e-7
    H = np.loadtxt(folder / about["observe"]["by_row"], delimiter=",")
    assert H @ np.arange(60) == pytest.approx([25.5, 26.5, 27.5])
    positions = np.loadtxt(folder / about["localisation"]["observation_positions"], delimiter=",")
    assert positions.tolist() == [[1, 0.5], [1, 1.5], [1, 2.5]]


@pytest.mark.parametrize("name", ["growth", "l96-nonlinear-obs"])
def test_the_suites_own_functions_have_the_right_slopes(name):
    twin = qrbench.scenarios()[name].simulate(1)
    x, nudge = twin.truth[5], 1e-5 * np.eye(twin.problem.n)
    for operator in (twin.problem.model, twin.problem.observe):
        slope = (operator(x[:, None] + nudge, 6) - operator(x[:, None] - nudge, 6)) / 2e-5
        assert operator.jacobian(x, 6) == pytest.approx(slope, abs=1e-6)
