import pytest

import qrbench
from qrbench.assimilation.filters.filter import Filter
from qrbench.suite.filter_tuning import tune_filters
from qrbench.suite.protocol import run_cell
from qrbench.suite.scenario import Scenario, scenarios
from suite.coded import refused

OWN = """# Mine.
[model]
kind = "lorenz96"
size = 12
[prior]
kind = "near-truth"
cov = 1.0
[filter]
kind = "enkf"
members = 5
localisation = 3.0  # the widest
[windows]
training = 80
test = 40
spin_up = 50
[truth]
Q = 0.01
R = 0.25
"""


def oracle(scenario):
    return run_cell(scenario, qrbench.load_method("oracle"), 1000, 0).row


def test_tuning_helps_on_another_seed_is_written_down_and_stays(tmp_path):
    (path := tmp_path / "own.toml").write_text(OWN)
    before = oracle(Scenario.from_file(path))
    own, larger = tune_filters([path], [30], write=True).itertuples()
    text, tuned = path.read_text(), Scenario.from_file(path)
    assert oracle(tuned)["crps"] < 0.9 * before["crps"] and own.inflation > larger.inflation
    assert text.startswith("# Mine.") and f"localisation = {own.localisation}  # the widest" in text

    def inflation(**overrides):
        return tuned.with_overrides(overrides).simulate().problem.inflation

    assert [inflation(members=7), inflation(members=25)] == [own.inflation, larger.inflation]
    assert inflation(**{"filter.inflation": 1.7, "members": 30}) == 1.7
    tune_filters([path], write=True)
    assert path.read_text() == text


def test_an_exact_filter_is_not_tuned():
    with refused("nothing-to-tune"):
        tune_filters(["ar1"])


@pytest.mark.parametrize(("name", "members"), [("l96-small-ensemble", 10), ("l96-sparse", 10)])
def test_ten_members_are_calibrated(name, members):
    assert 0.88 < oracle(scenarios()[name].with_overrides({"members": members}))["coverage"] < 0.98


def test_a_kalman_filter_does_not_inherit_the_ensembles_inflation():
    problem = scenarios()["l96-small-ensemble"].simulate().problem
    assert Filter(problem, 0).inflation == problem.inflation > 1
    assert Filter(problem, 0, "ekf").inflation == 1
    assert Filter(problem.replace(filter="ekf"), 0).inflation == problem.inflation
