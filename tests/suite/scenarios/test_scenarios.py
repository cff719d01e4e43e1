import pickle
import subprocess
import sys

import numpy as np
import pytest

from qrbench.errors import InputError
from qrbench.numerics.linalg.symmetric import Symmetric
from qrbench.suite.scenario import Scenario, scenarios, select_scenarios

TAGS = {
    *("linear", "nonlinear", "dense", "sparse", "r-known", "r-wrong", "large-state", "small-ensemble"),
    *("q-missing", "drifting", "non-gaussian", "non-additive"),
}
OWN = """
[model]
kind = "python"
step = "mine.py:step"
[prior]
mean = [1.0]
cov = 1.0
[windows]
training = 20
test = 10
[truth]
Q = 0.1
R = 0.2
"""
STEP = "def step(x):\n    return x / 2\n"


def simulate(name, edition=None, **overrides):
    return scenarios(edition)[name].with_overrides(overrides).simulate(0, 0)


@pytest.mark.parametrize("name", [name for name, s in scenarios().items() if not (s.drawn or s.real)])
def test_every_scenario_is_described_and_simulates(name):
    scenario = scenarios()[name]
    twin = scenario.simulate(0, 0)
    problem, tags = twin.problem, set(scenario.tags)
    assert scenario.description and scenario.source and tags <= TAGS
    assert len(twin.truth) == len(problem.observations) + len(twin.test_observations)
    assert ("linear" in tags) == scenario.linear == problem.model.linear
    assert ("drifting" in tags) == scenario.drifts == (twin.Q_scale is not None)
    complete = problem.observe.outputs == problem.model.inputs and not np.isnan(problem.observations).any()
    assert ("dense" in tags) == complete != ("sparse" in tags)
    assert ("r-known" in tags) == np.array_equal(problem.R0.diagonal(), twin.R.diagonal())
    assert not np.allclose(problem.Q0.diagonal(), twin.Q.diagonal(), rtol=0.1, atol=0)


def test_default_first_guesses_are_wrong_in_opposite_directions():
    problem = simulate("linear-2d", 1).problem
    np.testing.assert_allclose(problem.Q0.dense(), 4 * 1.5 * np.eye(2))
    np.testing.assert_allclose(problem.R0.dense(), 2.5 / 4 * np.eye(2))


def test_data_depend_on_seed_name_and_replicate_alone():
    ar1 = scenarios()["ar1"]
    renamed = Scenario.from_text("other", ar1.text)
    twins = ar1.simulate(0, 0), ar1.simulate(1, 0), ar1.simulate(0, 1), renamed.simulate(0, 0)
    last = [float(twin.test_observations[-1, 0]) for twin in twins]
    assert len(set(last)) == 4
    code = "from qrbench import scenarios as s; print(s()['ar1'].simulate().test_observations[-1, 0])"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == last[0]


def test_sweeps_of_the_method_side_see_the_same_data():
    base = simulate("l96-patchy")
    swept = simulate("l96-patchy", members="10", first_guess="0.5", first_guess_r=3, localisation="2")
    np.testing.assert_array_equal(swept.problem.observations, base.problem.observations)
    np.testing.assert_array_equal(swept.problem.prior_mean, base.problem.prior_mean)
    assert (swept.problem.members, swept.problem.localisation.half_width) == (10, 2)
    np.testing.assert_allclose(
        [swept.problem.Q0.diagonal()[0], swept.problem.R0.diagonal()[0]],
        [0.5 * base.problem.Q0.diagonal()[0], 3 * base.problem.R0.diagonal()[0]],
    )
    assert np.isnan(base.problem.observations).mean() == pytest.approx(0.3, abs=0.01)


def test_sweeps_of_the_network_keep_the_truth():
    base, swept = simulate("l96-sparse"), simulate("l96-sparse", density=0.25, interval=5)
    np.testing.assert_array_equal(swept.truth, base.truth)
    assert swept.problem.localisation.observation_positions.tolist() == list(range(0, 40, 4))
    assert np.flatnonzero(~np.isnan(swept.problem.observations[:12, 0])).tolist() == [0, 5, 10]


def test_dotted_keys_and_a_change_of_structure():
    twin = simulate("l96-dense", window="50", true_q="0.5", **{"Q.structure": "diagonal", "truth.R": "2"})
    assert (len(twin.problem.observations), twin.problem.Q_structure.kind) == (50, "diagonal")
    np.testing.assert_allclose(
        [twin.Q.dense()[0, [0, 1, 39]], twin.R.dense()[0, :3]], [[0.1, 0.025, 0.025], [2, 0, 0]]
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"member": 5}, "Did you mean members"),
        ({"members": "many"}, "ar1 with members=many: filter.members: .*integer"),
        ({"window": 10**9}, "limit"),
        ({"interval": 5000}, "shorter than both windows"),
        ({"truth.errors.process": "heavy-tail"}, "Did you mean heavy-tails"),
        ({"truth.errors.bias": 1}, "truth.errors: Unknown key 'bias'"),
        ({"truth.errors.process": "two-scale"}, "lorenz96"),
        ({"true_q": 0}, "Q.initial: this is required"),
        ({"model.F": 2}, "blew up"),
    ],
)
def test_bad_sweeps(overrides, message):
    with pytest.raises(InputError, match=message):
        simulate("ar1", **overrides)


def test_the_fingerprint_follows_the_experiment_not_its_wording():
    ar1 = scenarios()["ar1"]
    reworded = "# A comment\n" + ar1.text.replace("AR(1)", "Other").replace("Q = 1.0", "Q = 1")
    assert Scenario.from_text("ar1", reworded).fingerprint == ar1.fingerprint
    assert ar1.with_overrides({"window": 2001}).fingerprint != ar1.fingerprint
    first, second = (Scenario.from_text("own", OWN, {"mine.py": code}) for code in (STEP, STEP + "x = 1\n"))
    assert first.fingerprint != second.fingerprint


def test_a_scenario_travels_with_its_code(tmp_path):
    (tmp_path / "mine.py").write_text(STEP)
    (tmp_path / "own.toml").write_text(OWN)
    [scenario] = select_scenarios([str(tmp_path / "*.toml")])
    sent = pickle.dumps(scenario.with_overrides({"window": 33}))
    (tmp_path / "mine.py").unlink()
    problem = pickle.loads(sent).simulate(0, 0).problem
    assert (len(problem.observations), problem.model([3.0])[0]) == (33, 1.5)


def test_a_users_own_error_process():
    code = STEP + (
        "from qrbench import ErrorProcess, Truth\n"
        "class Kicks(ErrorProcess):\n"
        "    size: float\n"
        "    def simulate(self, setup):\n"
        "        return Truth(setup.run(0 * setup.model_noise() + self.size), setup.observation_noise())\n"
    )
    text = OWN + '[truth.errors]\nprocess = "mine.py:Kicks"\nsize = 3\n'
    assert Scenario.from_text("own", text, {"mine.py": code}).simulate().Q.diagonal() == pytest.approx([9])


def test_selection(tmp_path):
    names = [scenario.name for scenario in select_scenarios(["l96-r-low", "l96-r-*"])]
    assert names == ["l96-r-low", "l96-r-high"]
    with pytest.raises(InputError, match="Did you mean l96-sparse"):
        select_scenarios(["l96-spars"])
    (tmp_path / "ar1.toml").write_text(scenarios()["ar1"].text.replace("0.95", "0.5"))
    with pytest.raises(InputError, match="Two different scenarios"):
        select_scenarios(["ar1", tmp_path / "ar1.toml"])


def test_a_shared_twin_cannot_be_changed():
    twin = simulate("ar1")
    for array in (twin.truth, twin.test_observations):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    problem = twin.problem
    for array in (problem.Q0.values, problem.R0.values, problem.prior_cov.values, problem.prior_mean):
        array[:] = 99
    again = simulate("ar1").problem
    values = [again.Q0.values[0], again.R0.values[0], again.prior_cov.values[0], again.prior_mean[0]]
    assert max(values[:2]) < 11 and values[2:] == [10, 0]


def test_ten_thousand_variables_need_no_dense_matrix(monkeypatch):
    monkeypatch.setattr(Symmetric, "dense", lambda self: pytest.fail("a dense matrix was formed"))
    twin = simulate("l96-1000", 1, window=20, **{"model.size": 10_000, "windows.test": 5})
    assert twin.truth.shape == (25, 10_000)
    assert twin.Q.sparse().count_nonzero() == twin.problem.Q0.sparse().count_nonzero() == 30_000
