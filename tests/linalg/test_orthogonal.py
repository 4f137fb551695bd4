import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, laplacian, normal, seeds, spd, with_spectrum

import morfunc as mf
from morfunc.linalg.orthogonal import absorb
from morfunc.vectors.panels import Panels


def assert_orthonormal(q, product=None, tol=1e-13):
    close(q.gramian(product), np.eye(len(q)), tol)


@given(seeds, st.integers(1, 12), st.integers(0, 15), st.booleans(), st.integers(0, 11))
def test_qr_is_an_orthonormal_triangular_factorization(seed, dim, count, complex_, digits):
    rng = np.random.default_rng(seed)
    rank = min(dim, count)
    x = with_spectrum(rng, dim, count, np.logspace(0, -digits, rank), complex_)
    product = spd(rng, dim, complex_)
    q, r = mf.linalg.qr(x, product=product)
    assert_orthonormal(q, product)
    close(q @ r, x, 1e-12)
    assert r.shape == (rank, count)
    assert not np.tril(r, -1).any()


def test_qr_agrees_with_lapack_up_to_signs():
    x = np.random.default_rng(0).standard_normal((40, 12))
    expected_q, expected_r = np.linalg.qr(x)
    signs = np.sign(expected_r.diagonal())
    q, r = mf.linalg.qr(x)
    close(q, expected_q * signs, 1e-13)
    close(r, signs[:, None] * expected_r, 1e-13)


@pytest.mark.parametrize("rtol", [None, 0])
@pytest.mark.parametrize("product", [None, laplacian(200)], ids=["euclidean", "h1"])
@pytest.mark.parametrize(
    ("mixing", "rank"),
    [
        (np.zeros((10, 0)), 0),
        (np.zeros((10, 3)), 0),
        (np.eye(10)[:, [0, 0, 1, 0, 1]], 2),
        (np.diag([0, 1, 0, 1, 1, 0, 0, 0, 0, 0]), 3),
        (np.random.default_rng(0).standard_normal((10, 11)), 10),
        (np.random.default_rng(0).standard_normal((10, 700)), 10),
    ],
    ids=["empty", "zero", "repeated", "some zero", "11 of rank 10", "700 of rank 10"],
)
def test_dependent_vectors_are_dropped_even_at_tolerance_zero(mixing, rank, product, rtol):
    x = np.sin(np.outer(np.arange(1, 201) * np.pi / 201, np.arange(1, 11))) @ mixing
    q, r = mf.linalg.qr(x, product=product, rtol=rtol)
    assert len(q) == rank
    assert_orthonormal(q, product, 1e-12)
    close(q @ r, x, 1e-13)
    assert len(mf.linalg.pod(x, product=product, rtol=rtol).modes) == rank


def test_rtol_is_relative_to_each_vector():
    x = np.array([[1, 1, 0], [0, 1e-5, 0], [0, 0, 1e-20]])
    close(mf.linalg.orthonormalize(x, rtol=1e-3), np.eye(3)[:, [0, 2]])
    close(mf.linalg.orthonormalize(x), np.eye(3))


def test_hundreds_of_nearly_dependent_vectors_added_one_at_a_time_stay_orthonormal():
    x = with_spectrum(np.random.default_rng(0), 500, 400, np.logspace(0, -10, 400))
    product = mf.MatrixOperator(laplacian(500))
    basis = Panels(product.source)
    for vector in mf.vectors(x):
        absorb(basis, vector, product)
    assert len(basis) == 400
    assert_orthonormal(basis.joined(), product, 1e-12)


@given(seeds, st.integers(6, 16), st.booleans())
def test_a_block_that_is_dependent_together_with_the_basis_is_orthogonal_to_it(
    seed, digits, complex_
):
    rng = np.random.default_rng(seed)
    old, block = normal(rng, 60, 8, complex_=complex_), normal(rng, 60, 4, complex_=complex_)
    # No single vector shrinks in the projection, but their sum lies almost in the old span.
    block[:, 3] = old.sum(axis=1) - block[:, :3].sum(axis=1) + 10.0**-digits * block[:, 3]
    basis = Panels(mf.NumpySpace(60))
    absorb(basis, mf.vectors(old), None)
    r = absorb(basis, mf.vectors(block), None, 1e-15)
    assert_orthonormal(basis.joined())
    close(basis @ r, block, 1e-14)


@pytest.mark.parametrize("function", [mf.linalg.orthonormalize, mf.linalg.pod])
@pytest.mark.parametrize(
    "product", [-np.eye(2), [[1, 2], [2, 1]], [[1, 0], [0, 0]], [[1, 1], [0, 1]]]
)
def test_an_indefinite_product_is_refused(function, product):
    with pytest.raises(mf.InputError, match="positive definite"):
        function(np.eye(2), product=product)
