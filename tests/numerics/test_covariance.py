import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from qrbench import (
    Banded,
    Blocks,
    Diagonal,
    Fixed,
    Full,
    Homogeneous,
    Localisation,
    Parametric,
    Scalar,
    Symmetric,
)
from qrbench.numerics.covariance import covariance_matrix
from qrbench.numerics.covariance.adaptive import nearest_valid
from qrbench.numerics.linalg.symmetric import add_product, factorise, log_determinant, set_outer, solve
from qrbench.numerics.localisation import gaspari_cohn
from refusals import refused

SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@SEEDED
@given(st.integers(1, 15), st.integers(0, 8), st.booleans(), st.integers(1, 9))
def test_envelope_algebra_equals_dense_algebra(size, bandwidth, periodic, columns):
    rng, structure = np.random.default_rng(size), Banded(size, bandwidth, periodic)
    matrix = structure.project(rng.normal(size=(size, size)) + 4 * size * np.eye(size))
    dense, b = matrix.dense(), rng.normal(size=(size, columns))
    assert factorise(matrix)
    assert log_determinant(matrix) == pytest.approx(np.linalg.slogdet(dense)[1])
    solved, product = b.copy(), np.zeros_like(b)
    solve(matrix, solved)
    add_product(matrix, b, -2.0, product)
    assert_allclose(dense @ solved, b, atol=1e-12)
    assert_allclose(product, -2 * dense @ b, atol=1e-10)
    set_outer(matrix, b, 0.5)
    assert_allclose(matrix.values, 0.5 * (b @ b.T)[matrix.envelope.row, matrix.envelope.column], atol=1e-12)


@pytest.mark.parametrize(
    "structure",
    [
        Full(7),
        Diagonal(7),
        Scalar(7),
        Banded(7, 2, True),
        Homogeneous(7, 2, True),
        Parametric(7, True),
        Blocks([Fixed(np.eye(2)), Parametric(3), Full(2)]),
    ],
    ids=lambda structure: structure.kind,
)
@SEEDED
@given(seed=st.integers(0, 1000))
def test_a_repaired_estimate_is_semidefinite_and_keeps_its_structure(structure, seed):
    raw = np.random.default_rng(seed).normal(size=(7, 7))
    raw = raw + raw.T + 2 * np.eye(7)
    valid, repaired = nearest_valid(structure, raw, Symmetric.of(1.0, 7))
    assert np.linalg.eigvalsh(valid)[0] > -1e-12
    assert_allclose(structure.project(valid), valid, atol=1e-8)
    assert repaired == (np.linalg.eigvalsh(structure.project(raw))[0] < 0)


def test_parametric_structure_and_its_derivatives():
    structure, theta = Blocks([Scalar(1), Parametric(4), Diagonal(1)]), np.array([3.0, 2.0, 1.5, 0.5])
    expected = linalg.block_diag(3, linalg.toeplitz(2 * np.exp(-np.arange(4) / 1.5)), 0.5)
    assert_allclose(structure.matrix(theta), expected)
    assert_allclose(structure.parameters(expected), theta)
    assert list(structure.lengths) == [2]
    slopes = [
        (structure.matrix(theta + h).dense() - structure.matrix(theta - h).dense()) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    assert_allclose(structure.dense_basis(theta), slopes, atol=1e-8)


def test_samples_of_a_singular_matrix_have_its_covariance():
    matrix = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 0.5]])
    assert_allclose(np.cov(Symmetric.of(matrix).sample(np.random.default_rng(0), 50_000)), matrix, atol=0.06)


def test_a_periodic_band_is_stored_in_linear_room():
    assert len(Banded(10_000, 5, periodic=True).envelope.row) < 11 * 10_000


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([[1, 2], [2, 1]], ["indefinite"]),
        ([[0, 1], [1, 1]], ["indefinite"]),
        ([[1, 0.5], [0, 1]], ["not-symmetric"]),
        ([[1, 0, 0], [0, 1, 0]], [None, "2 x 2", "2 x 3"]),
        (np.nan, ["not-finite"]),
        (np.inf, ["not-finite"]),
        ([[1], [1, 2]], ["bad-value"]),
    ],
)
def test_bad_covariances_are_refused_with_the_cause(value, cause):
    with refused(*cause):
        covariance_matrix(value, 2, "Q")


def test_gaspari_cohn_is_a_correlation_round_the_ring():
    assert_allclose(gaspari_cohn([0, 3, 6, 7], 3), [1, 5 / 24, 0, 0])
    taper = Localisation(3, np.arange(20), np.arange(0, 20, 2), 20)
    assert taper.state_observation[19, 1] == pytest.approx(5 / 24)
    assert np.linalg.eigvalsh(taper.state_state.toarray())[0] > 0
