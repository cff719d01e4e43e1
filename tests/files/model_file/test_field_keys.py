"""Covariances of fields in model and scenario files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qrbench import Fields, Grid
from qrbench.files.model_file import ModelSource
from refusals import refused

GRID = {"shape": [4, 6], "periodic": [False, True], "fields": ["h", "u"]}
STRUCTURE = Fields(Grid(**GRID), "matern", modes=1)
WRITTEN = {"variance": [4, 0.1], "length": [2, 1], "correlation": 0.5, "variation": [0.3, 0, -0.2]}
MATRIX = STRUCTURE.covariance(**WRITTEN)


def spec(Q, **tables):
    return ModelSource.from_dict({"model": {"F": 0.5 * np.eye(48)}, "Q": {"grid": GRID} | Q} | tables).spec()


def test_each_place_takes_the_same_table():
    table = WRITTEN | {"shape": "matern"}
    free = spec({"structure": "fields", "shape": "matern", "modes": 1, "initial": WRITTEN})
    fixed = spec({"structure": "fixed", "initial": table}, prior={"mean": 0.0, "cov": table})
    scaled = spec({"structure": "scaled", "matrix": table, "initial": 1.0})
    for each, count in ((free, 11), (fixed, 0), (scaled, 1)):
        problem = each.problem(np.random.default_rng(0).standard_normal((3, 48)))
        assert_allclose(problem.Q0.dense(), MATRIX.dense(), atol=1e-12)
        assert problem.Q_structure.count == count
    assert_allclose(fixed.prior_cov.dense(), MATRIX.dense())


def test_held_kinds_are_no_parameters():
    Q = spec({"structure": "fields", "length": [2, 1], "correlation": 0, "initial": {"variance": [4, 1]}}).Q
    assert Q.structure.names == ["[variance h]", "[variance u]"]
    assert_allclose(Q.initial.dense(), Fields(Grid(**GRID)).covariance([4, 1], [2, 1]).dense())


def test_a_missing_guess_follows_each_fields_units():
    values = np.random.default_rng(0).standard_normal((200, 48)) * np.repeat([1e3, 1e-3], 24)
    problem = spec({"structure": "fields"}).problem(values)
    assert_allclose(problem.Q_structure.parameters(problem.Q0), [2e6 / 3, 2e-6 / 3, 2, 2, 0], 0.1)


@pytest.mark.parametrize(
    ("Q", "cause"),
    [
        ({"grid": None}, ["missing", "Q"]),
        ({"grid": {"shape": 7}}, ["bad-shape", "Q"]),
        ({"shape": "gausian"}, ["unknown-name", "gaussian"]),
        ({"smoothness": 0.5}, ["conflict", "Q"]),
        ({"length": 2.5}, ["bad-value", "Q"]),
        ({"length": 1, "initial": {"variance": 1, "length": 2}}, ["conflict", "Q.initial.length"]),
        ({"initial": {"variance": [1, 2, 3]}}, ["bad-shape", "Q.initial"]),
        ({"initial": {"variance": -1}}, ["bad-value", "Q.initial"]),
        ({"initial": {"variance": 0}}, ["bad-value", "Q.initial"]),
        ({"initial": {"variance": 1, "variation": [1, 2]}}, ["bad-shape", "Q.initial"]),
        ({"structure": "scalar", "modes": 1}, ["conflict", "Q.modes"]),
        ({"structure": "fixed", "initial": WRITTEN}, ["missing", "Q.initial.shape"]),
    ],
)
def test_a_fault_is_named(Q, cause):
    with refused(*cause):
        spec({"structure": "fields"} | Q)


def test_r_is_no_field():
    with refused("unsupported", "R"):
        spec({"structure": "scalar"}, R={"structure": "fields"})
