"""Against DAPPER itself, where it is installed: .ci/run does that."""

import os
from unittest import mock

import numpy as np
import pytest

import qrbench
from qrbench import Scenario
from refusals import refused

F, C = np.array([[0.9, 0.3], [-0.1, 0.7]]), np.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.fixture(scope="module")
def mods(tmp_path_factory):
    """Importing DAPPER makes a folder in the home directory, and restyles matplotlib."""
    import matplotlib

    with mock.patch.dict(os.environ, HOME=str(tmp_path_factory.mktemp("home"))), matplotlib.rc_context():
        return pytest.importorskip("dapper.mods")


def hidden_markov(mods, model, steps=600, **changes):
    parts = {
        "Dyn": {"M": 2, "model": model, "noise": C},
        "Obs": {"M": 1, "model": lambda x: x @ [[1.0], [2.0]], "noise": 0.3},
        "tseq": mods.Chronology(dt=0.1, dko=3, K=steps, BurnIn=0),
        "X0": mods.GaussRV(mu=[1.0, 2.0], C=0.5),
    }
    return mods.HiddenMarkovModel(**parts | changes)


def test_a_linear_setup_has_the_errors_of_its_own_simulation(mods):
    hmm = hidden_markov(mods, lambda x, t, dt: x @ F.T, 6000)
    scenario = Scenario.from_dapper(hmm)
    twin, (xx, yy) = scenario.simulate(1), hmm.simulate()
    rows = np.concatenate([twin.problem.observations, twin.test_observations])[:, 0]
    assert scenario.linear and np.flatnonzero(np.isfinite(rows)).tolist() == list(hmm.tseq.kko)
    assert twin.truth.shape == xx.shape and twin.Q.dense() == pytest.approx(0.1 * C)
    for states, y in ((twin.truth, rows[3::3]), (xx, np.concatenate(yy))):
        assert np.cov((states[1:] - states[:-1] @ F.T).T) == pytest.approx(twin.Q.dense(), abs=0.025)
        assert np.var(y - states[3::3] @ [1, 2]) == pytest.approx(twin.R.dense()[0, 0], rel=0.2)


def test_a_forced_step_gets_the_time_at_its_start(mods):
    def step(x, t, dt):
        x *= 0.5  # overwrites its input
        return x + np.sin(t) * dt

    exact = {"Dyn": {"M": 2, "model": step}, "X0": mods.GaussRV(mu=[1.0, 2.0], C=0)}
    hmm = hidden_markov(mods, step, 60, **exact, Obs={"M": 2, "model": np.tanh, "noise": 1e-12})
    twin, (xx, yy) = Scenario.from_dapper(hmm).simulate(1), hmm.simulate()
    assert twin.truth == pytest.approx(xx)
    assert twin.problem.observations[3::3] == pytest.approx(np.stack(yy[:10]), abs=1e-4)


def test_workers_run_the_model_as_it_was_when_the_scenario_was_made(mods, monkeypatch, tmp_path):
    from dapper.mods import Lorenz96

    Dyn, X0 = {"M": 8, "model": Lorenz96.step, "noise": 0.2}, mods.GaussRV(mu=np.arange(8.0), C=1.0)
    hmm = mods.HiddenMarkovModel(
        Dyn,
        mods.partial_Id_Obs(8, np.arange(0, 8, 2)) | {"noise": 1},
        mods.Chronology(0.05, dko=1, K=200),
        X0,
    )
    usual = Scenario.from_dapper(hmm, "l96")
    with monkeypatch.context() as patch:
        patch.setattr(Lorenz96, "Force", 5.0)
        scenario, again = Scenario.from_dapper(hmm, "l96"), Scenario.from_dapper(hmm.copy(), "l96")
        expected = Lorenz96.step(X0.mu, 0, 0.05)
    assert scenario == again != usual
    assert scenario.simulate(1).problem.model(X0.mu) == pytest.approx(expected)
    rows = qrbench.run(
        [scenario], ["oracle", "desroziers"], replicates=1, seed=1, out=tmp_path, jobs=1
    ).scores
    assert set(rows["status"]) == {"ok"} and rows.set_index("method")["rmse"]["oracle"] < 1


def test_refusals(mods):
    from dapper.tools.randvars import LaplaceRV

    moving = {"time_dependent": lambda ko: mods.Operator(1, lambda x: x[..., [ko % 2]], 1.0)}
    for changes, named in [
        ({"Obs": moving}, "ko = 1"),
        ({"Obs": {"M": 2, "noise": LaplaceRV(C=1.0, M=2)}}, "LaplaceRV"),
        ({"Obs": {"M": 2, "noise": mods.GaussRV(mu=1.0, C=1.0, M=2)}}, "Obs.noise"),
    ]:
        with refused("unsupported", named):
            Scenario.from_dapper(hidden_markov(mods, lambda x, t, dt: x @ F.T, **changes))


def test_anything_else_is_refused():
    with refused("unsupported"):
        Scenario.from_dapper({})
