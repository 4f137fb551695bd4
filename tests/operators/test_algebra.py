"""Random expressions of operators, held against the same expressions of dense matrices."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import K, S, close, normal, seeds

import morfunc as mf
from morfunc import protocols

DIM = 4
MU = {"k": [0.7, 1.9], "s": -0.4}


def leaf(seed, kind, complex_):
    matrix = normal(np.random.default_rng(seed), DIM, DIM, complex_=complex_)
    return mf.affine([1], [kind(matrix)]), matrix


kinds = st.sampled_from(
    [np.array, scipy.sparse.coo_matrix, scipy.sparse.csc_array, aslinearoperator]
)
scalars = st.sampled_from(
    [(2, 2), (-1j, -1j), (K[0], 0.7), (S, -0.4), (K[1] * 1j, 1.9j), (np.exp(1j * S), np.exp(-0.4j))]
)
pairs = st.recursive(
    st.builds(leaf, seeds, kinds, st.booleans()) | st.just((mf.IdentityOperator(DIM), np.eye(DIM))),
    lambda inner: st.one_of(
        st.builds(lambda a: (-a[0], -a[1]), inner),
        st.builds(lambda a: (a[0].H, a[1].conj().T), inner),
        st.builds(lambda c, a: (c[0] * a[0], c[1] * a[1]), scalars, inner),
        st.builds(lambda c, a: (a[0] / c[0], a[1] / c[1]), scalars, inner),
        st.builds(lambda a, b: (a[0] + b[0], a[1] + b[1]), inner, inner),
        st.builds(lambda a, b: (a[0] @ b[0], a[1] @ b[1]), inner, inner),
        st.builds(
            lambda c, a, b: (mf.affine([c[0], 3], [a[0], b[0]]), c[1] * a[1] + 3 * b[1]),
            scalars,
            inner,
            inner,
        ),
    ),
    max_leaves=5,
)


def draw(seed, count=2):
    return normal(np.random.default_rng(seed), DIM, count, complex_=seed % 2)


@given(pairs, seeds, st.integers(0, 3))
def test_apply_agrees_with_the_matrix_before_and_after_assembly(pair, seed, count):
    (operator, matrix), x = pair, draw(seed, count)
    close(operator.apply(x, MU), matrix @ x)
    close(operator.assemble(MU).apply(x), matrix @ x)
    close(operator.jacobian(draw(seed, 1), MU).apply(x), matrix @ x)


@given(pairs, seeds)
def test_linearity(pair, seed):
    operator, x, y = pair[0], draw(seed), draw(seed + 1)
    combined = operator.apply((2 - 1j) * x + y, MU)
    close(combined, (2 - 1j) * operator.apply(x, MU) + operator.apply(y, MU))


@given(pairs, seeds)
def test_the_adjoint_moves_across_the_inner_product(pair, seed):
    operator, x, y = pair[0], mf.vectors(draw(seed)), mf.vectors(draw(seed + 1))
    expected = y.inner(operator.apply(x, MU))
    close(operator.apply_adjoint(y, MU).inner(x), expected)
    close(operator.H.apply(y, MU).inner(x), expected)


@given(pairs, seeds)
def test_apply_inverse_undoes_apply(pair, seed):
    (operator, matrix), x = pair, draw(seed)
    if np.linalg.cond(matrix) < 1e4:
        close(operator.apply_inverse(matrix @ x, MU), x, 1e-8)


@given(pairs, seeds)
def test_projection_commutes_with_assembly(pair, seed):
    operator, matrix = pair
    v, w = (np.linalg.qr(draw(seed + i))[0] for i in range(2))
    v, w = (mf.linalg.orthonormalize(basis).to_numpy() for basis in (v, w))
    rom = mf.project(mf.StationaryModel(operator, None), v, test_basis=w)
    expected = w.conj().T @ matrix @ v
    np.testing.assert_allclose(rom.operator.assemble(MU).matrix, expected, atol=1e-10)


@pytest.mark.parametrize(
    "kind", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csr_array, mf.MatrixOperator]
)
def test_plain_matrices_take_part_in_arithmetic_on_either_side(kind):
    matrix = np.array([[1, 2], [3, 4]])
    a = kind(matrix)
    for operator, expected in [
        (K[0] * a + K[1] * a, 2.6 * matrix),
        (a * K[0], 0.7 * matrix),
        (a * S, -0.4 * matrix),
        (a / S, matrix / -0.4),
        (a - S * a, 1.4 * matrix),
        (S * a - a, -1.4 * matrix),
        (a @ (S * a), -0.4 * matrix @ matrix),
        (S * a @ a, -0.4 * matrix @ matrix),
        (sum(c * a for c in K), 2.6 * matrix),
    ]:
        close(operator.apply(np.eye(2), MU), expected)


def test_a_long_sum_stays_flat():
    operator = sum(S * np.eye(2) for _ in range(400))
    close(operator.apply([1, 2], 0.5), [[200], [400]])


def test_integer_matrices_do_not_overflow():
    entries = (np.array([100, 100], np.int8), ([0, 0], [0, 0]))
    operator = mf.MatrixOperator(scipy.sparse.coo_array(entries, shape=(1, 1)))
    close((operator @ operator).apply([1]), [[40_000]])


def test_a_real_matvec_does_not_lose_imaginary_parts():
    operator = 1 * mf.affine([1], [LinearOperator((2, 2), lambda x: 2 * x.real, dtype=float)])
    close(operator.apply([1 + 2j, 3j]), [[2 + 4j], [6j]])


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_no_write_reaches_an_operator(kind):
    matrix = kind(np.array([[2.0, 1.0], [0.0, 2.0]]))
    operator = mf.MatrixOperator(matrix)
    matrix *= 5
    for copy in (operator, pickle.loads(pickle.dumps(operator))):
        outside = copy.matrix
        with pytest.raises(ValueError, match="read-only"):
            outside *= 5
        if kind is not np.array:
            outside.data = 5 * outside.data
        close(copy.apply([1, 1]), [[3], [2]])


def test_the_identity_does_not_hand_back_the_callers_memory():
    array, identity = np.ones(2), mf.IdentityOperator(2)
    results = [f(array) for f in (identity.apply, identity.apply_adjoint, identity.apply_inverse)]
    array[:] = 7
    close(np.hstack(results), np.ones((2, 3)))


def test_a_users_matrix_keeps_its_duplicates_zeros_and_round_off():
    parts = ([1e-20, 1.0, 1.0, 0.0, 2.0], [1, 0, 0, 0, 1], [0, 3, 5])
    matrix = scipy.sparse.csr_array(parts, shape=(2, 2))
    model = mf.certify(mf.StationaryModel(matrix, [1, 1], product=matrix))
    close(model.solve(), [[0.5], [0.5]])
    assert (matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()) == parts
    assert matrix.data.flags.writeable
    assert mf.MatrixOperator(matrix).matrix[0, 1] == 1e-20


def test_operators_fit_their_protocols():
    operator = S * np.eye(2)
    for name in ("Operator", "SupportsAdjoint", "SupportsInverse", "SupportsJacobian"):
        assert isinstance(operator, getattr(protocols, name))
        assert not isinstance(np.eye(2), getattr(protocols, name))
    assert isinstance(operator.assemble(1), protocols.SupportsAssembly)
    assert isinstance(operator.source, protocols.VectorSpace)
    assert isinstance(operator.source, protocols.SupportsNumpy)


A = mf.MatrixOperator(np.ones((2, 3)))


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: A + np.eye(2), "2 × 3.*2 × 2"),
        (lambda: A @ A, "cannot compose"),
        (lambda: A * A, "@"),
        (lambda: A.apply([1, 2]), r"\(3,\).*\(2,\)"),
        (lambda: A.apply_inverse([1, 2]), "square"),
        (lambda: (S * A).apply([1, 2, 3]), "'s'"),
        (lambda: K * A, "2 components"),
        (lambda: mf.affine([1, 2], [A]), "2 coefficients and 1 terms"),
        (lambda: mf.affine([], []), "at least one"),
        (lambda: mf.affine(["s"], [A]), "morfunc.expression"),
        (lambda: mf.affine([1], [object()]), "term 0.*lacks source"),
        (lambda: mf.affine([1, 1], [A, np.full((2, 3), np.nan)]), "term 1.*nan"),
        (lambda: mf.MatrixOperator(scipy.sparse.csr_array([[0, np.inf]])), r"inf at .*\[0, 1\]"),
        (lambda: mf.MatrixOperator([1, 2]), "two axes"),
        (lambda: (S * LinearOperator((2, 2), abs)).H.apply([1, 1], 1), "rmatvec"),
    ],
)
def test_mistakes_are_explained(action, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        action()
