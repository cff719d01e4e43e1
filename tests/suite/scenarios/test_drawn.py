import pickle

import numpy as np
import pytest

from qrbench import InputError, Scenario, scenarios
from qrbench.systems.operators import Oscillator

DRAWN = [name for name, each in scenarios().items() if each.drawn]
OWN = """
draw = "mine.py:system"
[model]
F = 0.5
[prior]
mean = 1.0
cov = 1.0
[windows]
training = 300
test = 300
[truth]
Q = 0.1
R = 0.2
"""


def own(*choices):
    code = f"def system(rng):\n    F = dict(F=float(rng.choice({choices})))\n    return dict(model=F), F"
    return Scenario.from_text("own", OWN, {"mine.py": code})


@pytest.mark.parametrize("name", DRAWN)
def test_each_replicate_and_seed_is_a_new_system_and_a_worker_gets_the_same(name):
    scenario = scenarios()[name]
    twins = [scenario.simulate(*each) for each in ((1000, 0), (1000, 1), (1001, 0))]
    assert len({twin.R.diagonal()[0] for twin in twins}) == 3
    assert len({twin.factors["q_over_r"] for twin in twins}) == 3
    copy = pickle.loads(pickle.dumps(scenario)).with_overrides({"first_guess": 2.0}).simulate(1000, 0)
    np.testing.assert_array_equal(copy.truth, twins[0].truth)
    assert copy.factors["q_guess"] == pytest.approx(2 * twins[0].factors["q_guess"])


def test_linear_draws_span_their_ranges():
    factors = [scenarios()["drawn-linear"].simulate(1000, k).factors for k in range(60)]
    for key, low, high in (("q_over_r", 0.02, 50), ("variables", 1, 9), ("window", 70, 2000)):
        values = [each[key] for each in factors]
        assert min(values) <= low and max(values) >= high


def test_a_users_setting_holds_in_every_draw():
    scenario = scenarios()["drawn-lorenz63"].with_overrides({"members": 33, "filter.inflation": 1.07})
    problems = [scenario.simulate(1000, k).problem for k in range(3)]
    assert {(each.members, each.inflation) for each in problems} == {(33, 1.07)}


def test_only_a_system_that_the_oracle_fails_on_is_refused():
    factors = [own(0.3, 50.0).simulate(0, k).factors for k in range(8)]
    assert {each["F"] for each in factors} == {0.3}
    assert max(each["refused"] for each in factors) > min(each["refused"] for each in factors) == 0
    with pytest.raises(InputError) as refusal:
        own(50.0, 60.0).simulate()
    assert refusal.value.code == "oracle-fails"


def test_the_oscillators_tangent_matches_differences_and_its_period_is_the_springs():
    model, x = Oscillator(stiffness=-0.7, hardening=1.3, damping=0.2, saturation=0.9), np.array([0.8, -1.4])
    differences = np.transpose([(model(x + step) - model(x - step)) / 2e-6 for step in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(model.jacobian(x), differences, atol=1e-8)
    spring = Oscillator(dt=np.pi / 2000, stiffness=4.0, damping=0.0, saturation=0.0)
    np.testing.assert_allclose(spring.trajectory([1, 0], np.zeros((1000, 2)))[-1], [-1, 0], atol=1e-3)
