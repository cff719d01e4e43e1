"""Models on grids, and networks of sensors, as model files give them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qrbench import Advection, KuramotoSivashinsky, ShallowWater
from qrbench.files.model_file import Known, ModelSource
from qrbench.files.model_file.matrices import covariance
from refusals import refused

OCEAN = {"kind": "shallow-water", "shape": [8, 10], "wind": 1e-7}


def spec(model=OCEAN, known=None, **observations):
    tables = {"model": model, "observations": observations, "prior": {"mean": 0.0, "cov": 1.0}}
    simple = {"Q": {"structure": "scalar"}, "R": {"structure": "scalar"}, "filter": {"localisation": 2.0}}
    return ModelSource.from_dict(tables | simple).spec(known or Known(np.arange(4.0)))


@pytest.mark.parametrize(
    ("table", "model", "periods"),
    [
        ({"kind": "ks", "size": 16, "length": 22.0}, KuramotoSivashinsky(16, length=22), [16]),
        ({"kind": "advection", "speed": -2.5}, Advection(speed=-2.5), [1000]),
        (OCEAN, ShallowWater((8, 10), wind=1e-7), [8, 10]),
    ],
)
def test_a_kind_gives_its_model_and_localises_on_its_grid(table, model, periods):
    built, x = spec(table, density=0.5), np.sin(np.arange(model.inputs))
    assert_allclose(built.model(x), model(x))
    assert_allclose(built.localisation.periods, periods)
    assert_allclose(built.localisation.sensors_at(3), model.grid.positions[::2])


def test_networks_give_stations_lattices_and_tracks_that_avoid_a_region():
    networks = [
        {"field": "v", "at": [1, 2]},
        {"field": "u", "start": [0, 4], "end": [2, 5], "count": [2, 2]},
        {"field": 0, "start": [5, 0], "end": [7, 3], "count": 2, "shift": [0, 4], "repeat": 3},
    ]
    built = spec(networks=networks, unobserved=[[6, -1], [8, 1]])
    stations = [[1, 2], [0, 4], [0, 5], [2, 4], [2, 5]]
    tracks = [[[5, 0], [7, 3]], [[5, 4], [7, 7]], [[5, 8], [np.nan] * 2], [[5, 0], [7, 3]]]
    assert_allclose(built.localisation.sensors, [stations + track for track in tracks])
    assert_allclose(built.observe(np.arange(240), 1), [172, 84, 85, 104, 105, 54, 77])


def test_columns_give_positions_where_there_are_values():
    columns = {"north": np.array([1.0, np.nan, 2.5]), "east": np.array([3.0, np.nan, 4.0])}
    networks = [{"field": "h", "at": [[0, 0]]}, {"field": "h", "at": [["north", "east"]]}]
    seen = np.array([[1, 1], [1, 0], [0, 1]], bool)
    built = spec(known=Known(np.arange(3.0), columns, seen=seen), networks=networks)
    assert_allclose(built.localisation.sensors[:, 1], [[1, 3], [np.nan] * 2, [2.5, 4]])
    assert_allclose(built.observe(np.arange(240), 2), [0, 29])
    with refused("missing", "'north'", "row 2"):
        spec(known=Known(np.arange(3.0), columns), networks=networks)


@pytest.mark.parametrize(
    ("observations", "cause"),
    [
        ({"networks": [{"at": [1, 2]}]}, ["missing", "observations.networks.0.field"]),
        ({"networks": [{"field": "w", "at": [1, 2]}]}, ["unknown-name", "'w'"]),
        ({"networks": [{"field": "h", "at": [1, 2, 3]}]}, ["bad-shape", "observations.networks.0.at"]),
        ({"networks": [{"field": "h", "start": [1, 2]}]}, ["missing", "observations.networks.0"]),
        ({"networks": [{"field": "h", "at": [1, 2]}], "density": 0.5}, ["conflict", "observations"]),
        (
            {"networks": [{"field": "h", "at": [1, 2]}], "unobserved": [[3, 3], [1, 1]]},
            ["bad-value", "observations.unobserved"],
        ),
        ({"unobserved": [[0, 0], [1, 1]]}, ["conflict", "observations.networks"]),
        ({"variables": [3], "positions": [1.0]}, ["bad-shape", "observations.positions"]),
    ],
)
def test_a_faulty_network_is_named(observations, cause):
    with refused(*cause):
        spec(**observations)


def test_a_diagonal_is_written_by_stretches():
    written = {"variances": [4.0, 0.5], "sizes": [1, 2]}
    assert_allclose(covariance(written, 3, "R").dense(), np.diag([4, 0.5, 0.5]))
    with refused("bad-shape"):
        covariance(written, 4, "R")
