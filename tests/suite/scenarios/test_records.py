"""The real records. A test is skipped if the package with its data is not installed."""

from dataclasses import replace

import numpy as np
import pytest

import qrbench
from qrbench import Estimate, InputError, Scenario
from qrbench.suite.scenario.definition import _record
from refusals import refused

RECORDS = {name: each for name, each in qrbench.scenarios().items() if each.real}
OWN = """
[record]
data = "own.py:rows"
digest = "{digest}"
origins = 2
ahead = 2
[windows]
training = 20
test = 5
[model]
F = 1.0
"""


def installed(name):
    try:
        RECORDS[name].require_data()
    except InputError as error:
        if error.code != "data-missing":
            raise
        pytest.skip(str(error))
    return RECORDS[name]


def own(rows="{'y': [k * k % 17 for k in range(30)]}", digest="fdd3d35089f2a6ef"):
    return Scenario.from_text("own", OWN.format(digest=digest), {"own.py": f"def rows():\n    return {rows}"})


def test_origins_roll_back_from_the_end_and_a_digest_guards_the_data():
    rows, scenario = [k * k % 17 for k in range(30)], own()
    for replicate, stop in enumerate((30, 25)):
        split = scenario.split(replicate)
        assert split.whole.observations.ravel().tolist() == rows[stop - 25 : stop] and split.start == 20
    with pytest.raises(InputError):
        scenario.split(2)
    with refused("no-truth"):
        scenario.simulate()
    with refused("data-changed"):
        own("{'y': [k * k % 17 + (k == 3) / 1000 for k in range(30)]}")
    with refused("data-missing", "qrbench[data]", "no_such_package"):
        own("__import__('no_such_package')")
    with refused("too-few-data"):
        scenario.with_overrides({"window": 21})


def test_the_records_have_their_credit_and_come_from_many_fields():
    assert len(RECORDS) >= 10 and sum(not each.linear for each in RECORDS.values()) >= 3
    assert len({each.tags[1] for each in RECORDS.values()}) >= 5
    for each in RECORDS.values():
        assert each.group == "real" and each.source
        assert each.definition["record"]["credit"] and each.definition["record"]["licence"]


def told(problem):
    """All that a method could learn from a problem: its numbers, and what its operators do in each row."""
    state, rows = problem.prior_mean + 0.01, range(problem.steps)
    operators = [each(state, row) for each in (problem.model, problem.observe) for row in rows]
    matrices = [each.dense() for each in (problem.Q0, problem.R0, problem.prior_cov) if each]
    errors = [] if problem.errors is None else problem.errors
    return np.concatenate([*map(np.ravel, (problem.observations, errors, state, *matrices, *operators))])


@pytest.mark.parametrize("name", RECORDS)
def test_nothing_after_the_split_reaches_a_method(name):
    scenario = installed(name)
    record, windows = _record(scenario), scenario.definition["windows"]

    def with_changed(rows):
        table = record.table.copy()
        table.iloc[rows] = 1.5 * table.iloc[rows]
        return replace(record, table=table).split(0, scenario._file_with)

    split, later = scenario.split(0), with_changed(slice(-windows["test"], None))
    np.testing.assert_array_equal(told(later.training), told(split.training))
    assert not np.allclose(later.whole.observations[-1], split.whole.observations[-1])
    spans = split.training.model.span, split.training.observe.span
    assert set(spans) <= {None, windows["training"]}


@pytest.mark.parametrize("name", ["nile", "co2", "gdp", "sunspots", "soi", "polar-motion"])
def test_the_log_scores_of_linear_records_are_those_of_statsmodels(name):
    split = installed(f"real-{name}").split(1)
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    problem = split.whole
    Q, R, y = problem.Q0.dense(), problem.R0.dense(), problem.observations
    peer = KalmanFilter(problem.p, problem.n, len(Q), tolerance=0)
    peer.bind(np.array(y))
    peer["transition"], peer["design"], peer["state_cov"] = problem.model.matrix, problem.observe.matrix, Q
    peer["selection"] = np.eye(problem.n) if problem.G is None else problem.G.at(1)[0]
    peer["obs_cov"] = R if problem.errors is None else R[..., None] * problem.errors.T[:, None] ** 2
    # Their exact diffuse start loses digits where the first rows hardly tell the variables apart.
    start, flat = Initialization(problem.n), problem.n - int(np.count_nonzero(problem.stationary))
    if flat:
        start.set((0, flat), "approximate_diffuse", approximate_diffuse_variance=1e9 * Q.max())
    if flat < problem.n:
        start.set((flat, problem.n), "stationary")
    peer.initialize(start)
    filtered, rows = peer.filter(), split.test_rows
    expected = filtered.llf_obs[rows] - (y[rows, 0] if name == "gdp" else 0)
    found = split.forecasts(Estimate(), None, 0)
    assert found.log_densities == pytest.approx(expected, rel=0, abs=1e-6)
    # Their dynamic prediction uses no row from `start` on.
    target, start = split.targets[-1], split.targets[-1] - split.ahead + 1
    ahead = filtered.predict(start=start, end=target + 1, dynamic=0)
    assert found.ahead.errors[-problem.p :] == pytest.approx(y[target] - ahead.forecasts[:, -1], rel=1e-4)
    variances = ahead.forecasts_error_cov[..., -1].diagonal()
    assert found.ahead.variances[-problem.p :, 0] == pytest.approx(variances, rel=1e-4)
