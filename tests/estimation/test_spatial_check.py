"""The check of the innovations by distance and direction."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qrbench
from qrbench import Estimate, codes
from qrbench.estimation.misfit import check_fit
from qrbench.estimation.spatial.evidence import chance_of
from qrbench.estimation.spatial.places import Places, places_of
from qrbench.estimation.spatial.products import LAGS, Products
from qrbench.estimation.spatial.verdict import SPATIAL_CODES
from qrbench.numerics.sites import cartesian
from spatial_cases import root, tracer


def spatial(said):
    return [code for code in said if code in SPATIAL_CODES]


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        ({"members": 6}, []),
        # 120 rows show it on only a quarter of the seeds, and the draws differ between processors.
        ({"lengths": (0.8, 3.5), "rows": 400}, ["try-q-anisotropic"]),
        ({"nugget": 0.2}, ["try-r-distance"]),
        ({"lengths": (0.7, 0.7)}, ["spatial-values"]),
        ({"memory": (0.7, 0), "bias": 0.1}, []),
    ],
    ids=["right, with six members", "anisotropic", "correlated", "wrong length", "wrong in time only"],
)
def test_it_names_what_the_structures_lack(truth, expected):
    verdict = check_fit(tracer(1001, **truth), Estimate())
    assert spatial(codes(verdict.warnings)) == expected
    assert verdict.checks["spatial"] == ("failed" if expected else "passed")


def test_the_products_are_those_of_a_plain_loop():
    rng, periods, fields = np.random.default_rng(1000), np.array([0.0, 7.0]), np.arange(14) % 2
    points, seen, values = rng.uniform(0, 7, (6, 14, 2)), rng.random((6, 14)) < 0.8, rng.normal(size=(6, 14))
    products = Products(Places(points, periods, False, None, fields, fields), seen, rng)
    for row in range(6):
        sums, counts = products.add(row, np.flatnonzero(seen[row]), values[row, seen[row], None])
    expected = np.zeros((2, len(counts)))
    for first, lag in zip(products.starts, LAGS):
        for i, j in np.argwhere(seen[5, :, None] & seen[5 - lag] & (fields[:, None] == fields)):
            dy, dx = points[5 - lag, j] - points[5, i]
            dx = (dx + 3.5) % 7 - 3.5
            ring, sector = (
                (np.hypot(dy, dx) > products.edges).sum(),
                (np.degrees(np.arctan2(dy, dx)) + 22.5) // 45,
            )
            if i == j or ring < products.rings:
                cell = 0 if i == j else 1 + ring + products.rings * int(sector % 4) * (lag < 2)
                expected[:, first + cell] += values[5, i] * values[5 - lag, j], 1
    assert_allclose([sums[:, 0], counts], expected, atol=1e-12)


def test_a_crowded_row_has_a_bounded_number_of_pairs_a_value():
    rng, fields = np.random.default_rng(1000), np.zeros(4000, int)
    places = Places(rng.random((1, 4000, 2)), np.zeros(2), False, None, fields, fields)
    counts = Products(places, np.ones((1, 4000), bool), rng).add(0, np.arange(4000), np.ones((4000, 1)))[1]
    assert 4000 < counts.sum() <= 33 * 4000


def test_directions_on_the_sphere_hold_across_the_date_line():
    here, there = (
        cartesian([60.0], [179.5]),
        cartesian([60.0, 60.5, 61.0, 59.5], [-179.5, -179.5, 179.5, -179.5]),
    )
    places = Places(there[None], np.zeros(3), True, None, np.zeros(4, int), np.zeros(4, int))
    assert places.sectors(here.repeat(4, 0), places.gaps(here, there)[:, 0]).tolist() == [0, 1, 2, 3]
    assert_allclose(np.diff(places.chart(there)[[2, 1]], axis=0), [[-55.6, 55.2]], rtol=0.02)


def test_the_chance_of_a_sum_is_about_uniform():
    draws = np.random.default_rng(1000).normal(size=(600, 20, 30)) * np.geomspace(1, 0.1, 30)
    assert 0.06 < np.mean([chance_of(each) < 0.1 for each in draws]) < 0.14
    assert chance_of(draws[0] + 0.5) < 0.002


def stations(memory, shared):
    """Twelve of them on the Earth, whose errors are correlated over 150 km in the model or in the sensors."""
    rng = np.random.default_rng(1000)
    lat, lon = rng.uniform(51, 55, 12), rng.uniform(-10, -6, 12)
    points = cartesian(lat, lon)
    C = 0.2 * np.eye(12) + 0.8 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 150)
    eta, eps = (rng.normal(size=(300, 12)) @ root(C if each == shared else np.eye(12)).T for each in "QR")
    y = qrbench.Linear(memory * np.eye(12)).trajectory(np.zeros(12), eta) + eps
    white = {"structure": "scalar", "initial": 1.0}
    model = {
        "model": {"F": memory * np.eye(12)},
        "observations": {"lat": lat, "lon": lon},
        "Q": white,
        "R": white,
    }
    return y, model | {"prior": {"mean": np.zeros(12), "cov": 2.0}}, C


@pytest.mark.parametrize(
    ("memory", "shared", "expected"),
    [(0.9, "R", "try-r-distance"), (0.9, "Q", "try-q-fields"), (0.0, "R", "spatial-ambiguous")],
)
def test_on_the_sphere_only_a_state_that_lasts_tells_q_from_r(memory, shared, expected):
    assert spatial(qrbench.assess(*stations(memory, shared)[:2]).warning_codes) == [expected]


def test_the_table_has_the_correlation_of_the_errors():
    y, model, _ = stations(0.0, "R")
    table = json.loads(json.dumps(qrbench.assess(y, model).to_dict(), allow_nan=False))["by_distance"]
    observed, expected, stderr = (np.array(table[key], float) for key in ("observed", "expected", "stderr"))
    true = np.array([0.4 * np.exp(-np.array(table["distance"]) / 150), np.zeros(len(table["distance"]))])
    assert table["unit"] == "km" and np.nanmax(abs(expected) / stderr) < 3
    assert 0.5 < np.nanmean(((observed - true[:, None]) / stderr) ** 2) < 2


def test_with_no_positions_or_few_rows_there_is_no_verdict():
    y, model, _ = stations(0.9, "R")
    short = qrbench.assess(y[:20], model)
    assert short.checks["spatial"] == "not run" and "not-checked" in codes(short.notes)
    del model["observations"]
    nowhere = qrbench.assess(y, model)
    assert "spatial" not in nowhere.checks and places_of(nowhere._found._problem) is None


@pytest.mark.parametrize(("offset", "failed"), [(0.0, []), (0.3, ["bias"])])
def test_point_observations_are_checked_by_type(offset, failed):
    rng, size = np.random.default_rng(1000), 24
    states = qrbench.Linear(0.5 * np.eye(size)).trajectory(np.zeros(size), rng.normal(0, 0.5, (60, size)))
    time, x = np.arange(60).repeat(30), rng.uniform(0, size - 1, 1800)
    value = np.array([np.interp(at, np.arange(size), states[row]) for row, at in zip(time, x)])
    buoy = rng.random(1800) < 0.5
    table = {"time": time, "x": x, "type": np.where(buoy, "buoy", "ship")}
    model = {
        "model": {"F": 0.5 * np.eye(size)},
        "prior": {"mean": np.zeros(size), "cov": 0.3},
        "Q": {"structure": "fields", "grid": {"shape": [size]}, "initial": {"variance": 0.25, "length": 0.1}},
        "R": {"structure": "scalar", "initial": 1.0},
        "filter": {"kind": "denkf", "members": 30, "localisation": 2.0},
    }
    found = qrbench.assess(
        pd.DataFrame(table | {"value": value + rng.normal(size=1800) + offset * buoy}), model
    )
    assert [name for name, state in found.checks.items() if state != "passed"] == failed
    assert all("buoy" in each for each in found.warnings)
