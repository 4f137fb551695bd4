"""All of `linalg` on data as it really comes: any scale, type, layout and space."""

import contextlib

import numpy as np
import pytest
import scipy.sparse
from outside import Applied, Space, list_space, make_list, seal, unseal
from support import close, laplacian, with_spectrum

import morfunc as mf

VALUES = np.logspace(0, -11, 12)
X = with_spectrum(np.random.default_rng(0), 50, 40, VALUES)


def check(vectors, x, product=None, scale=1.0):
    """Hold every algorithm against LAPACK on `x`, where the vectors are `scale * x`."""
    matrix = np.eye(len(x)) if product is None else laplacian(len(x)).toarray()
    values = np.linalg.svd(np.linalg.cholesky(matrix).T @ x, compute_uv=False)
    values = values[values > 1e-13 * values[0]]
    q, r = mf.linalg.qr(vectors, product=product)
    pieces = (
        vectors[i : i + 7] if hasattr(vectors, "space") else vectors[:, i : i + 7]
        for i in range(0, 40, 7)
    )
    results = [
        mf.linalg.pod(vectors, product=product),
        mf.linalg.hapod(pieces, tol=1e-13 * scale, product=product),
    ]
    for basis, coefficients in [(q, r), *((p.modes, p.coefficients) for p in results)]:
        basis = unseal(basis)
        assert basis.dtype == float
        close(basis.T @ matrix @ basis, np.eye(len(values)), 1e-12)
        close(basis @ (coefficients / scale), x, 1e-12)
    for result in (*results, mf.linalg.pod(vectors, size=3, product=product)):
        close(result.singular_values / scale, values[: len(result.modes)], 1e-13)


@pytest.mark.parametrize("product", [None, laplacian(50)], ids=["euclidean", "h1"])
@pytest.mark.parametrize("scale", [1e-280, 1e-150, 1, 1e150, 1e280])
def test_any_scale(scale, product):
    check(scale * X, X, product, scale)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_any_scale_of_the_product_or_of_single_vectors(scale):
    result = mf.linalg.pod(X, product=scale * np.eye(50))
    close(result.singular_values / scale**0.5, VALUES, 1e-14)
    q, r = mf.linalg.qr(np.array([[1, 1, 1], [0, 1, 1], [0, 0, 1]]) * [scale, 1, 1 / scale])
    close(q, np.eye(3), 1e-14)
    np.testing.assert_allclose(r.diagonal(), [scale, 1, 1 / scale], rtol=1e-14)


@pytest.mark.parametrize(
    "array",
    [
        np.random.default_rng(0).standard_normal((50, 40), np.float32),
        np.random.default_rng(0).integers(-100, 100, (50, 40), np.int8),
        np.ascontiguousarray(X),
        np.asfortranarray(X),
        np.repeat(X, 2, axis=0)[::-2],
        X.astype(">f8"),
    ],
    ids=["float32", "int8", "C order", "Fortran order", "strided", "big-endian"],
)
def test_any_type_and_layout_and_the_input_is_left_alone(array):
    before = array.copy()
    check(array, array.astype(float))
    assert array.flags.writeable
    assert np.array_equal(array, before)


def test_any_space():
    check(seal(X), X, Applied(laplacian(50)))
    check(mf.VectorArray(list_space(50), make_list(X)), X)
    check(mf.BlockSpace([Space(20), 30]).join([seal(X[:20]), X[20:]]), X)


def test_results_do_not_share_memory_with_the_input():
    x = np.eye(3)
    q, result = mf.linalg.orthonormalize(x), mf.linalg.pod(x)
    x[:] = 7
    close(q, np.eye(3))
    close(result.modes @ result.coefficients, np.eye(3))


def test_a_large_array_in_a_sparse_product():
    x = with_spectrum(np.random.default_rng(0), 20_000, 70, np.logspace(0, -6, 70))
    q, r = mf.linalg.qr(x, product=mf.MatrixOperator(laplacian(20_000)))
    close(q.gramian(laplacian(20_000)), np.eye(70), 1e-13)
    close(q @ r, x, 1e-13)


class Counting(Space):
    def __init__(self, dim):
        super().__init__(dim)
        self.widths = []

    def inner(self, x, y):
        self.widths.append(self.count(y))
        return super().inner(x, y)


@pytest.mark.parametrize(
    ("limits", "passes"),
    [({"size": 3}, [1]), ({"rtol": 1e-3}, [1]), ({"tol": 1e-2}, [1]), ({"rtol": 1e-12}, [2, 3])],
)
def test_pod_takes_one_gramian_of_all_vectors_where_that_is_enough(limits, passes):
    space = Counting(50)
    mf.linalg.pod(mf.VectorArray(space, seal(X).data), **limits)
    assert space.widths.count(40) in passes
    assert len(space.widths) <= 4


@pytest.mark.parametrize(("n", "power"), [(30_000, 1), (1000, 2)])
def test_round_off_that_a_stiff_product_magnifies_is_no_direction(n, power):
    product = laplacian(n) if power == 1 else laplacian(n) @ laplacian(n)
    smooth = np.sin(np.pi * np.outer(np.arange(1, n + 1) / (n + 1), [1, 2, 3]))
    x = np.hstack([smooth, smooth, smooth @ np.ones((3, 2))])
    assert len(mf.linalg.orthonormalize(x, product=product)) == 3
    assert len(mf.linalg.pod(x, product=product).modes) == 3


def test_the_round_off_of_an_offset_that_a_seminorm_ignores_is_no_direction():
    n = 30_011
    differences = scipy.sparse.eye(n - 1, n, 1) - scipy.sparse.eye(n - 1, n)
    product = (differences.T @ differences).tocsr()
    bumps = np.exp(-30 * (np.linspace(0, 1, n)[:, None] - np.linspace(0, 1, 64)) ** 2)
    values, counts = np.linalg.svd(differences @ bumps, compute_uv=False), []
    for amplitude in (3e-4, 1e-4, 7e-5, 5e-5, 3e-5):
        # Rounding decides whether the product is found out, and refused.
        with contextlib.suppress(mf.InputError):
            counts.append(len(mf.linalg.orthonormalize(293 + amplitude * bumps, product=product)))
    assert (values > 1e-4 * values[0]).sum() <= min(counts)
    assert max(counts) <= (values > 1e-7 * values[0]).sum() < 20


@pytest.mark.parametrize("count", [300, 1300, 3000])
def test_ill_conditioned_vectors_in_order_give_no_more_than_their_rank(count):
    x = 1 / (1 + np.linspace(0, 1, 500)[:, None] * np.linspace(0, 9, count))
    q, r = mf.linalg.qr(x)
    assert len(q) <= np.linalg.matrix_rank(x, 1e-14 * np.linalg.norm(x, 2)) + 2
    close(q @ r, x, 1e-12)
