from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from departure_cases import refused
from own_data.calibration.system import GUESSES, NATURE, run
from qrbench import calibrate
from qrbench.estimation.twins.statistics import LAGS, Departures, Statistics


def z_scores(result, nature=NATURE):
    return np.array([(result.parameters[k] - nature[k]) / result.parameters_stderr[k] for k in nature])


@pytest.mark.parametrize("moving", [False, True])
def test_the_statistics_are_the_mean_products_over_all_pairs(moving):
    rng = np.random.default_rng(0)
    time, types = np.repeat(np.arange(50.0), 12), np.tile(["a", "b", "b"], 200)
    x, layer = np.tile(np.arange(12.0), 50), np.tile([0] * 10 + [1] * 2, 50)
    kept = rng.random(600) < (0.8 if moving else 2)
    time, types, x, layer, omb = (each[kept] for each in (time, types, x, layer, rng.normal(size=600)))
    order = rng.permutation(len(x))
    rows = Departures(time[order], types[order], x[order, None], omb[order], 12, layer[order])
    statistics = Statistics(rows, spin_up=3)
    lag, step = time - time[:, None], (x - x[:, None] + 6) % 12 - 6
    paired = (time[:, None] >= 3) & (layer == layer[:, None])
    expected = [
        np.outer(omb, omb)[paired & (lag == k) & (step == round(d)) & np.outer(types == a, types == b)].mean()
        for a, b, k, d in zip(
            *statistics.types[[statistics.first, statistics.second]], statistics.lag, statistics.distance
        )
    ]
    assert_allclose(statistics(rows).mean(axis=0), expected)
    assert set(statistics.lag) == set(LAGS) and set(statistics.distance.round()) == set(range(-3, 4))


def test_the_truth_is_found_and_the_intervals_cover_it():
    results = [calibrate(partial(run, nature_seed=seed), GUESSES, seed=seed) for seed in range(8)]
    z = np.array([z_scores(result) for result in results])
    assert (np.abs(z) < 1.96).mean() > 0.85 and 0.6 < z.std() < 1.3
    assert all(result.converged and not result.warnings and result.runs <= 22 for result in results)
    assert all(result.parameters_stderr["q"] < 0.1 for result in results)


def test_guesses_far_off_in_odd_units_and_a_standard_deviation():
    def system(filter, truth, seed):
        variances = [each and {"q": each["s"] ** 2, "r": each["r"]} for each in (filter, truth)]
        return run(*variances, seed, nature={"q": 0.5e-12, "r": 1e-12})

    result = calibrate(system, {"s": {"guess": 1e-8, "kind": "sd"}, "r": {"guess": 1e-9, "kind": "variance"}})
    assert result.converged and (np.abs(z_scores(result, {"s": 0.5e-12**0.5, "r": 1e-12})) < 2.5).all()


def test_stations_on_the_earth_and_without_positions_and_with_dates():
    def placed(change, *request):
        rows = pd.DataFrame(run(*request))
        return change(rows).drop(columns="x")

    for change in (
        lambda rows: rows.assign(lat=50.0, lon=(175 + rows["x"] + 180) % 360 - 180),
        lambda rows: rows.assign(time=pd.to_datetime(rows["time"], unit="D")),
    ):
        assert (np.abs(z_scores(calibrate(partial(placed, change), GUESSES))) < 2.5).all()


def test_a_system_that_simulates_with_the_filters_values_is_refused():
    with refused("truth-ignored"):
        calibrate(lambda filter, truth, seed: run(filter, truth and filter, seed), GUESSES)


@pytest.mark.parametrize("name", ["no effect", "more q", "another seed"])
def test_a_parameter_that_the_departures_cannot_determine_is_named(name):
    def system(filter, truth, seed):
        return run(filter, truth, seed + int(1e6 * truth[name]) if truth and name == "another seed" else seed)

    result = calibrate(system, GUESSES | {name: {"guess": 0.2, "kind": "variance"}})
    vague = {key for key, value in result.parameters.items() if result.parameters_stderr[key] > 0.35 * value}
    assert vague == ({name, "q"} if name == "more q" else {name})
    assert result.warning_codes.count("undetermined") == len(vague)
    assert "twin-mismatch" not in result.warning_codes and abs(result.parameters["r"] - 1) < 0.2


def test_an_error_that_the_twin_lacks_is_noticed():
    assert calibrate(partial(run, nature=NATURE | {"bias": 1.5}), GUESSES).warning_codes == ["twin-mismatch"]


def broken(how, where, filter, truth, seed):
    rows = pd.DataFrame(run(filter, truth, seed))
    if not where(filter, truth):
        return rows
    late = rows["time"] > 150
    growth = {
        "nan": np.where(late, np.nan, 1),
        "inf": np.where(late, np.inf, 1),
        "growth": 1.1 ** rows["time"],
    }
    return rows[rows["time"] < 60] if how == "short" else rows.assign(omb=rows["omb"] * growth[how])


@pytest.mark.parametrize(
    ("how", "where", "code"),
    [
        ("raises", lambda filter, truth: filter["q"] < 0.2, "run-failed"),  # at the guesses
        ("nan", lambda filter, truth: filter["r"] < 2, "run-blew-up"),  # near the truth
        ("inf", lambda filter, truth: truth and truth["q"] > 0.8, "run-blew-up"),  # when nudged
        ("growth", lambda filter, truth: filter["r"] > 4, "run-blew-up"),
        ("short", lambda filter, truth: truth and truth["r"] > 6, "run-failed"),
    ],
)
def test_the_search_goes_round_runs_that_fail(how, where, code):
    result = calibrate(partial(broken, how, where), GUESSES)
    assert result.converged and (np.abs(z_scores(result)) < 2.5).all() and result.runs <= 40
    assert set(result.warning_codes) == {code} and len(result.warnings) == len(result.failures)
    assert all(where(failure["filter"], failure["truth"]) for failure in result.failures)


def test_too_few_runs_are_not_called_converged():
    result = calibrate(run, GUESSES, max_runs=4)
    assert (result.runs, result.converged, result.warning_codes) == (4, False, ["not-converged"])


@pytest.mark.parametrize(
    ("system", "options", "code"),
    [
        (lambda *_: 1 / 0, {}, "no-start"),
        (lambda *_: None, {}, "run-unreadable"),
        (lambda *_: {"time": [1, 2], "omb": [1]}, {}, "run-unreadable"),
        (lambda *_: {"omb": [1.0, 2.0]}, {}, "run-unreadable"),
        (partial(run, cycles=30), {}, "few-cycles"),
        (lambda *_: {"time": range(99), "omb": 0.0}, {}, "constant-departures"),
        (run, {"scheduler": "anywhere"}, "needs-out"),
        (run, {"max_runs": 3}, None),
        (run, {"jobs": 0}, None),
        (run, {"parameters": {}}, None),
        (run, {"parameters": {"q": {"guess": 0, "kind": "sd"}}}, None),
        (run, {"parameters": {"q": {"guess": 1, "kind": "varaince"}}}, None),
        (3, {}, None),
    ],
)
def test_bad_input_is_refused(system, options, code):
    with refused(code):
        calibrate(system, **{"parameters": GUESSES} | options)
