import pytest

import qrbench
from qrbench.estimation.optimisers import cap
from qrbench.suite.protocol import run_cell
from qrbench.suite.scenario import select_scenarios
from qrbench.toolkit import fit, pass_cap

CAPPED = (
    *("em-eks", "em-enks", "em-particle", "em-fast", "ml-grid", "ml-gradient"),
    *("desroziers-iterated", "desroziers-ivanov", "berry-sauer-iterated", "efsr"),
    *("em-student", "berry-sauer-correlated"),
)


@pytest.mark.parametrize(
    ("name", "scored", "own"),
    [("ar1", 300, 300), ("l63-additive", 83, 300), ("l63-additive-every10", 151, 300), ("l96-1000", 20, 100)],
)
def test_the_cap_counts_states_and_observed_values(name, scored, own):
    problem = select_scenarios([name])[0].simulate(1000, 0).problem
    with cap.scored_work():
        assert (pass_cap(problem), pass_cap(problem, 1000)) == (scored, 1000)
    assert pass_cap(problem) == own


@pytest.mark.parametrize("name", CAPPED)
def test_every_iterative_method_stops_at_the_cap_and_says_so(name, monkeypatch):
    monkeypatch.setattr(cap, "FEWEST_PASSES", 1)
    monkeypatch.setattr(cap, "SCORED_WORK", 3 * 400)
    scenario = select_scenarios(["linear-2d"])[0].with_overrides({"window": 100})
    method = qrbench.methods()[name]().with_settings({"tol": 1e-12})
    row = run_cell(scenario, method, 1000, 0).row
    assert row["converged"] is False
    assert 3 <= row["passes"] <= 4  # one more for standard errors
    assert fit(method.with_settings({"iterations": 8}), scenario.simulate(1000, 0).problem).passes > 4
