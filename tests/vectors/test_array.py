import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from support import close, normal, seeds, spd

import morfunc as mf
from morfunc._base.threads import serial_blas
from morfunc.vectors.panels import Panels


@given(seeds, st.integers(0, 4), st.booleans(), st.booleans())
def test_arithmetic_agrees_with_numpy_for_any_mix_of_real_and_complex(seed, count, first, second):
    rng = np.random.default_rng(seed)
    x, y = normal(rng, 5, count, complex_=first), normal(rng, 5, count, complex_=second)
    a, c = normal(rng, count, complex_=second), normal(rng, count, 2, complex_=second)
    u, v = mf.vectors(x), mf.vectors(y)
    close(u + v, x + y)
    close(y - u, y - x)
    close(u - np.ones(5), x - 1)
    close(-u * 2j, -2j * x)
    close(a * u, x * a)
    close(u / a, x / a)
    close(u @ c, x @ c)
    close(np.ones((2, 5)) @ u, np.ones((2, 5)) @ x)
    close(u.inner(v[:2]), x.conj().T @ y[:, :2])
    close(u.pairwise_inner(v), np.diag(x.conj().T @ y))
    close(u.dofs([4, 0, 4]), x[[4, 0, 4]])
    close(u.amax()[1], abs(x).max(axis=0))
    close(u[::-1], x[:, ::-1])
    assert [len(single) for single in u] == [1] * count


@pytest.mark.parametrize(
    "kind", [np.array, scipy.sparse.coo_matrix, aslinearoperator, mf.MatrixOperator]
)
def test_a_norm_in_any_kind_of_product_is_real(kind):
    rng = np.random.default_rng(0)
    x, product = normal(rng, 5, 3, complex_=True), spd(rng, 5, True)
    u, gramian = mf.vectors(x), x.conj().T @ product @ x
    close(u.gramian(kind(product)), gramian)
    close(u.norm(kind(product)), np.sqrt(gramian.diagonal().real))
    assert u.norm(kind(product)).dtype == float


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e150, 1e300])
def test_norms_neither_overflow_nor_underflow(scale):
    norms = mf.vectors(np.array([[3, 0], [4, 0]]) * scale).norm()
    np.testing.assert_allclose(norms, [5 * scale, 0], rtol=1e-15)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
def test_narrow_types_are_promoted(dtype):
    u = mf.vectors(np.ones(300, dtype))
    assert u.to_numpy().dtype == float
    assert u.gramian()[0, 0] == 300


@pytest.mark.parametrize("make", [mf.vectors, lambda x: mf.VectorArray(mf.NumpySpace(2), x)])
def test_no_write_reaches_a_vector_array(make):
    array = np.ones((2, 2))
    u = make(array)
    array[:] = u.to_numpy()[:] = np.array(u)[:] = u.dofs([0, 1])[:] = 7
    assert u == mf.vectors(np.ones((2, 2))) != u * 2
    for other in (u, u[:1], u + u, copy.deepcopy(u), pickle.loads(pickle.dumps(u))):
        for view in (np.asarray(other), other.data):
            with pytest.raises(ValueError, match="read-only"):
                view[0] = 7
    with pytest.raises(AttributeError):
        u.data = array


def test_work_shared_among_threads_gives_the_same_result(monkeypatch):
    rng = np.random.default_rng(0)
    x, c = rng.standard_normal((70_001, 32)), rng.standard_normal((32, 3))
    u = mf.vectors(x)
    monkeypatch.setattr("morfunc._base.threads._ENTRIES_PER_THREAD", 2**18)
    with serial_blas():
        combined, inner = u @ c, u[:3].inner(u)
    close(combined, x @ c, 1e-14)
    close(inner, x[:, :3].T @ x, 1e-13)


def test_a_growing_basis_is_never_copied_as_a_whole():
    dim, count = 2000, 600
    panels = Panels(mf.NumpySpace(dim))
    tracemalloc.start()
    for i in range(count):
        panels.append(mf.vectors(np.full(dim, i)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.15 * dim * count * 8
    close(panels.inner(mf.vectors(np.ones(dim)))[:, 0], dim * np.arange(count))
    close(panels @ np.ones((count, 1)), np.full((dim, 1), sum(range(count))))


U = mf.vectors(np.ones((3, 2)))


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: U + mf.vectors(np.ones((4, 2))), "dimension 3.*dimension 4"),
        (lambda: U + np.ones((3, 3)), "3 vectors with 2"),
        (lambda: U @ [1, 2, 3], r"\(2,\)"),
        (lambda: U * [1, 2, 3], "one number or 2"),
        (lambda: U / 0, "zero"),
        (lambda: U * np.nan, "NaN"),
        (lambda: U[2], "out of range"),
        (lambda: U[::0], "step"),
        (lambda: U.norm(np.full((3, 3), np.nan)), "nan"),
        (lambda: mf.VectorArray(U.space, np.full((3, 1), np.nan)), "nan"),
        (lambda: U[0.5], "integer"),
        (lambda: U.dofs([3]), "out of range"),
        (lambda: U.norm(np.eye(4)), r"\(3, 3\)"),
        (lambda: U.norm(-np.eye(3)), "not positive definite"),
        (lambda: mf.vectors([1, np.inf]), r"inf at index \[1\]"),
        (lambda: mf.vectors(np.ones((2, 2, 2))), "shape"),
        (lambda: mf.vectors("text"), "numbers"),
        (lambda: mf.VectorArray(object(), None), "lacks dim"),
    ],
)
def test_mistakes_are_explained(action, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        action()
