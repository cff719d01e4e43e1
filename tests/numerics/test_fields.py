"""Covariances of fields, against dense matrices from their formulas."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

from qrbench import Fields, Fixed, Grid, InputError, NotApplicableError, Parametric, Scaled, Symmetric
from qrbench.numerics.covariance.adaptive import Covariance, adopt, set_parameters
from qrbench.numerics.covariance.near import near_pairs
from qrbench.numerics.linalg.symmetric import add_coloured, add_product, add_to_dense, solve
from qrbench.numerics.localisation import gaspari_cohn
from refusals import refused

GRIDS = [
    Grid(41, True),
    Grid(30, False),
    Grid((14, 17), (False, True)),
    Grid((15, 14), (True, False)),
    Grid((1, 24)),
]
SHAPES = [("gaussian", None), ("matern", 0.5), ("matern", 1.5), ("matern", 2.5), ("gaspari-cohn", None)]
OCEAN = Fields(Grid((6, 9), (False, True), ["h", "u", "v"]), "matern", modes=1)
THETA = np.r_[4e4, 1e-3, 2e-3, 2.0, 1.0, 1.4, 0.6, -0.3, 0.1, np.linspace(-0.6, 0.7, 9)]


def formula(shape, smoothness, z):
    if shape == "matern":
        z = np.sqrt(2 * smoothness) * z.clip(1e-12)
        return 2 ** (1 - smoothness) / special.gamma(smoothness) * z**smoothness * special.kv(smoothness, z)
    return np.exp(-(z**2) / 2) if shape == "gaussian" else gaspari_cohn(z, 1)


def root(matrix):
    out = np.zeros((matrix.size, matrix.white_size))
    add_coloured(matrix, np.eye(matrix.white_size), out)
    return out


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("shape", "smoothness"), SHAPES)
def test_entries_products_and_draws_follow_the_formula(grid, shape, smoothness):
    length, at = 1.3, grid.positions
    matrix = Fields(grid, shape, smoothness=smoothness).covariance(3.0, length)
    ways = np.indices([3] * len(grid.shape)).reshape(len(grid.shape), -1).T - 1
    gaps = (at[:, None] - at + way for way in np.unique(ways * grid.periods, axis=0))
    expected = 3 * sum(formula(shape, smoothness, np.linalg.norm(gap, axis=2) / length) for gap in gaps)
    dense = matrix.dense()
    assert_allclose(dense, expected, atol=4e-4 if shape == "matern" else 1e-7)
    assert_allclose(root(matrix) @ root(matrix).T, dense, atol=1e-12)
    assert_allclose(matrix @ np.eye(grid.size), dense, atol=1e-12)


def test_two_gaussian_fields_have_the_closed_cross_covariance():
    grid, (a, b) = Grid((20, 22), False, 2), (1.5, 2.5)
    dense = Fields(grid).covariance([9.0, 4e-6], [a, b], -0.7).dense()
    at = grid.positions[: grid.points]
    squares = grid.distances(at[:, None], at) ** 2
    expected = -0.7 * 6e-3 * 2 * a * b / (a * a + b * b) * np.exp(-squares / (a * a + b * b))
    assert_allclose(dense[: grid.points, grid.points :], expected, atol=1e-6)


def test_the_variance_varies_as_written_about_its_mean():
    y, x = Grid((6, 9)).positions.T
    shape = np.exp(0.5 * np.cos(np.pi * (y + 0.5) / 6) - 0.2 * np.sin(2 * np.pi * x / 9))
    variances = OCEAN.covariance([1, 2, 3], variation=[0.5, 0, -0.2]).diagonal()
    assert_allclose(variances, np.kron([1, 2, 3], shape / shape.mean()))


def test_kernels_see_the_same_matrix_of_unlike_fields():
    matrix = OCEAN.matrix(THETA)
    dense, unit = matrix.dense(), np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    product, whole = unit.copy(), unit.copy()
    add_product(matrix, np.eye(OCEAN.size), -2.0, product)
    add_to_dense(matrix, -2.0, whole)
    for found in (root(matrix) @ root(matrix).T, (unit - product) / 2, (unit - whole) / 2):
        assert_allclose(found / unit, dense / unit, atol=1e-12)
    sample = matrix.sample(np.random.default_rng(0), 4000)
    assert abs((sample @ sample.T / 4000 - dense) / unit).max() < 0.1
    assert_allclose(matrix.sample(np.random.default_rng(0), 3), sample[:, :3])


def test_parameters_come_back_from_an_operator_its_entries_and_its_near_pairs():
    matrix = OCEAN.matrix(THETA)
    assert len(OCEAN.names) == len(set(OCEAN.names)) == OCEAN.count == len(THETA)
    for form in (matrix, matrix.dense(), matrix.on(near_pairs(OCEAN.grid))):
        assert_allclose(OCEAN.parameters(form), THETA, 1e-5, 1e-7)
    assert_allclose(OCEAN.parameters(matrix.scaled(3)), THETA * np.where(OCEAN.kinds == "variance", 3, 1))


def test_any_noisy_moment_is_projected_to_a_covariance():
    draws = OCEAN.matrix(THETA).sample(np.random.default_rng(1), 200)
    found = OCEAN.parameters(draws @ draws.T / 200)
    assert_allclose(found[:6], THETA[:6], 0.1)
    assert_allclose(found[6:], THETA[6:], atol=0.1)
    assert OCEAN.project(np.random.default_rng(2).standard_normal((OCEAN.size,) * 2)).is_semidefinite()


@pytest.mark.parametrize("shape", ["gaussian", "matern", "gaspari-cohn"])
def test_a_draw_from_the_same_noise_is_smooth_in_every_parameter(shape):
    structure, theta = Fields(Grid((12, 16), (False, True), 2), shape), np.array([1, 2, 3.0, 1.7, 0.4])

    def slope(direction, step):
        ahead, behind = (structure.matrix(theta + s * direction).sample(0, 2) for s in (step, -step))
        return (ahead - behind) / (2 * step)

    for direction in np.eye(5):
        assert_allclose(slope(direction, 1e-3), slope(direction, 1e-5), atol=1e-3)


@pytest.mark.parametrize(
    ("structure", "theta"),
    [(OCEAN, THETA), (Parametric(7), [2.0, 1.5]), (Scaled(OCEAN.matrix(THETA)), [3.0])],
)
def test_a_running_covariance_takes_new_parameters(structure, theta):
    running = Covariance(structure, structure.project(1.0))
    before = running.current()
    set_parameters(running, np.array(theta))
    assert_allclose(root(running) @ root(running).T, structure.matrix(theta).dense(), 1e-9, 1e-9)
    assert_allclose(before.dense(), structure.project(1.0).dense())
    with pytest.raises(InputError):
        set_parameters(running, np.ones(len(theta) + 1))


def test_copies_and_fixed_structures_keep_the_correlation():
    matrix = OCEAN.matrix(THETA)
    copies = [pickle.loads(pickle.dumps(matrix)), copy.deepcopy(matrix), Fixed(matrix).project(1.0)]
    expected = matrix.sample(0, 1)
    del matrix
    for each in copies:
        assert_allclose(each.sample(0, 1), expected)


def test_what_needs_entries_is_refused():
    matrix = OCEAN.matrix(THETA)
    for attempt in (
        lambda: solve(matrix, np.ones((OCEAN.size, 1))),
        lambda: adopt(Covariance(OCEAN, matrix)),
        lambda: OCEAN.basis(THETA),
        Fields(Grid(5000)).covariance(1.0).dense,
    ):
        with pytest.raises(NotApplicableError):
            attempt()
    with refused(None, "324", "162"):
        add_coloured(matrix, *np.zeros((2, OCEAN.size, 1)))
    impossible = OCEAN.covariance(1.0, correlation=[0.9, 0.9, -0.9])
    assert not impossible.is_semidefinite()


def test_a_hundred_thousand_variables_are_sampled_and_applied():
    structure = Fields(Grid((200, 250), (False, True), 2), "gaspari-cohn")
    matrix = structure.covariance([1.0, 1e-4], [3.0, 3.0], 0.5)
    h, u = matrix.sample(0, 4).reshape(2, 200, 250, 4)
    found = [np.mean(h * h), np.mean(h[3:] * h[:-3]), np.mean(h * u) * 100]
    assert_allclose(found, [1, 5 / 24, 0.5], atol=0.03)
    assert (matrix @ np.eye(1, matrix.size)[0])[3] == pytest.approx(5 / 24)


def test_a_plain_matrix_multiplies_too():
    dense = linalg.toeplitz([2, 0.5, 0, 0])
    assert_allclose(Symmetric.of(dense) @ [1, 2, 3, 4], dense @ [1, 2, 3, 4])
