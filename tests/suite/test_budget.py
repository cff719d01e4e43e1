import copy
import math

import numpy as np
import pytest

import qrbench
from qrbench.errors import BudgetError, InputError
from qrbench.suite.protocol import run_cell
from qrbench.toolkit import affordable

SMALL = qrbench.scenarios()["l96-small-ensemble"].with_overrides(
    {"window": 61, "windows.test": 20, "model.size": 24}
)
PASS = 10 * 60


def problem(budget):
    return SMALL.with_overrides({"budget": budget}).simulate(1000).problem


def doing(work):
    class Own(qrbench.Method):
        name = "own"

        def estimate(self, problem, rng):
            work(problem)
            return qrbench.Estimate(problem.Q0, problem.R0)

    return Own()


def step(model, count):
    model(np.ones((24, count)))


def test_the_last_step_is_allowed_and_the_next_is_not():
    seen = []

    def spend(problem):
        seen.append(problem.passes_left)
        step(problem.model, PASS - 24)
        problem.model.jacobian(np.ones(24))
        seen.append(problem.passes_left)
        step(problem.model, PASS)

    for _ in range(2):  # each fit has the whole budget
        assert qrbench.fit(doing(spend), problem(2)).model_steps == 2 * PASS
    assert seen == [2, 1, 2, 1]
    with pytest.raises(BudgetError, match="1,200"):
        qrbench.fit(doing(lambda p: (spend(p), step(p.model, 1))), problem(2))
    qrbench.fit(doing(spend), problem(None))
    assert seen[-1] == math.inf


def forever(problem):
    while True:
        step(problem.model, 100)


ROUTES = {
    "a loop without end": forever,
    "a problem without the budget": lambda p: forever(p.replace(budget=None)),
    "a fit within the fit": lambda p: [qrbench.fit(doing(lambda q: step(q.model, PASS)), p) for _ in "abc"],
    "copies of the model": lambda p: [step(copy.deepcopy(p.model), PASS) for _ in "abc"],
    "another model": lambda p: forever(p.replace(model=qrbench.Lorenz96(24))),
    "more members": lambda p: qrbench.smooth(p.replace(members=30), p.Q0, p.R0),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_users_method_is_held_to_it(route):
    scenario = SMALL.with_overrides({"budget": 2})
    row = run_cell(scenario, doing(ROUTES[route]), 1000, 0).row
    assert row["status"] == "skipped" and "1,200" in row["reason"]
    assert run_cell(scenario, qrbench.load_method("oracle"), 1000, 0).row["status"] == "ok"


@pytest.mark.parametrize(("budget", "share", "turns"), [(7, 1, 3), (7, 0.6, 2), (2, 0.5, 1), (None, 1, 5)])
def test_a_loop_takes_the_turns_that_it_can_pay_for(budget, share, turns):
    method = doing(lambda p: [step(p.model, 2 * PASS) for _ in affordable(5, share)])
    assert qrbench.fit(method, problem(budget)).model_steps == turns * 2 * PASS


def test_em_cut_short_by_the_budget_is_em_with_fewer_iterations():
    em = qrbench.load_method("em-enks")
    cut = qrbench.fit(em, problem(7))
    capped = qrbench.fit(em.with_settings({"iterations": cut.passes}), problem(None))
    assert cut.passes >= 3 and not cut.converged
    np.testing.assert_array_equal(cut.Q.values, capped.Q.values)


@pytest.mark.parametrize("budget", [4, 10])
@pytest.mark.parametrize("name", [name for name, kind in qrbench.methods().items() if kind.mark])
def test_a_method_that_can_make_a_pass_returns_what_it_has(name, budget):
    # One pass of its own 128 particles would cost more than either budget.
    method = qrbench.load_method(name).with_settings(
        {"members": 32} if name == "em-particle-published" else {}
    )
    row = run_cell(SMALL.with_overrides({"budget": budget}), method, 1000, 0).row
    if (name, budget) == ("twin-calibration", 4):  # one round takes four runs and their truths
        assert row["status"] == "skipped"
    elif row["status"] == "skipped":
        untouched = f"{budget * PASS:,}"
        assert "budget" not in row["reason"] or (budget == 4 and row["reason"].count(untouched) >= 2), row[
            "reason"
        ]
    else:
        assert row["status"] == "ok" and row["model_steps"] <= budget * PASS, row["reason"]


@pytest.mark.parametrize("budget", [0, -1, "many", math.nan])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(InputError, match="budget"):
        problem(1).replace(budget=budget)
