import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from scipy.sparse.linalg import aslinearoperator
from support import K, S, close, laplacian, problems

import morfunc as mf


@given(problems)
def test_solution_and_output_agree_with_numpy(p):
    close(p.fom.solve(p.mu), p.solution(p.mu))
    close(p.fom.output(p.mu), (p.outputs(p.mu) @ p.solution(p.mu))[:, 0])
    assert p.fom.parameters == mf.ParameterSpace([K, S])


@given(problems)
def test_with_leaves_the_original_alone_and_takes_no_cache_along(p):
    twin = pickle.loads(pickle.dumps(p.fom))
    p.fom.solve(p.mu)
    doubled = p.fom.with_(operator=2 * p.fom.operator, outputs=None)
    close(doubled.solve(p.mu), p.solution(p.mu) / 2)
    close(p.fom.solve(p.mu), p.solution(p.mu))
    assert p.fom == twin == p.fom.with_() != doubled
    assert hash(p.fom) == hash(twin)
    close(pickle.loads(pickle.dumps(p.fom)).solve(p.mu), p.solution(p.mu))


def test_caches_are_not_pickled():
    model = mf.problems.thermal_block(resolution=6)
    size = len(pickle.dumps(model))
    mf.greedy(model, model.parameters.grid(2))
    assert len(pickle.dumps(model)) == size


@pytest.mark.parametrize(
    "rhs",
    [
        [1, 2],
        np.array([[1], [2]]),
        np.array([[1, 2]]),
        scipy.sparse.csc_matrix([[1], [2]]),
        mf.vectors([1, 2]),
        mf.affine([1, 2], [[1, 0], mf.vectors([0, 1])]),
        mf.MatrixOperator(np.diag([1, 2])) @ np.ones(2),
    ],
)
def test_every_spelling_of_a_right_hand_side(rhs):
    close(mf.StationaryModel(2 * np.eye(2), rhs).solve(), [[0.5], [1]])


@pytest.mark.parametrize(
    ("outputs", "expected"),
    [
        (None, []),
        ([1j, 1], [2 + 1j]),
        (np.eye(2), [1, 2]),
        (scipy.sparse.csr_matrix([[0, 3]]), [6]),
        (mf.vectors([1j, 1]), [2 - 1j]),
        (mf.affine([1j, 1], [[1j, 0], [0, 1]]), [1]),
    ],
)
def test_every_spelling_of_outputs(outputs, expected):
    model = mf.StationaryModel(np.eye(2), [1, 2], outputs=outputs)
    for each in (model, model.with_(), mf.project(model, np.eye(2))):
        close(each.output(), np.array(expected))


def test_no_right_hand_side_is_zero():
    assert not mf.StationaryModel(laplacian(3), None).solve().to_numpy().any()


def test_no_write_reaches_a_model():
    arrays = matrix, rhs, outputs, product = np.eye(2), np.ones(2), np.ones(2), np.eye(2)
    model = mf.StationaryModel(matrix, rhs, outputs=outputs, product=product)
    for array in (*arrays, model.solve().to_numpy(), model.output()):
        array *= 3
    close(model.output(), [2])
    close(model.solve().norm(model.product), [2**0.5])


def test_a_product_may_have_dirichlet_rows_with_their_columns_kept():
    product = laplacian(4).toarray()
    product[0] = [1, 0, 0, 0]
    model = mf.StationaryModel(product, [0, 1, 1, 1], product=product)
    u = model.solve().to_numpy()[:, 0]
    close(model.solve().norm(model.product), [np.sqrt(u @ product @ u)])


def test_a_derived_bound_does_not_outlive_its_operator_or_product(block):
    assert block.with_(outputs=None).coercivity == block.coercivity
    assert block.with_(operator=0.01 * block.operator).coercivity is None
    assert block.with_(product=None).coercivity is None
    assert block.with_(coercivity=0.1).with_(product=None).coercivity([1] * 4) == 0.1


BASE = mf.StationaryModel(K[0] * laplacian(3), np.ones(3))
INDEFINITE = [[1, 2, 0], [2, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"operator": np.ones((3, 2))}, r"square.*\(3, 2\)"),
        ({"operator": "A"}, "matrix or an operator"),
        ({"rhs": np.ones(4)}, r"right-hand side.*\(3,\).*\(4,\)"),
        ({"rhs": np.ones((3, 2))}, "one vector"),
        ({"rhs": [1, np.nan, 1]}, "right-hand side.*nan"),
        ({"rhs": mf.Parameter("k", 0, 1) * np.ones(3)}, "two different parameters"),
        ({"outputs": np.ones((3, 2))}, r"outputs.*\(p, 3\)"),
        ({"outputs": [np.inf, 1, 1]}, "outputs.*inf"),
        ({"product": np.eye(2)}, r"product.*\(2, 2\)"),
        ({"product": -laplacian(3)}, "not positive definite"),
        ({"product": np.diag([1, 0, 1])}, "not positive definite.*entry 1"),
        ({"product": INDEFINITE}, "not positive definite.*negative eigenvalue"),
        ({"product": scipy.sparse.csr_array(INDEFINITE)}, "not positive definite"),
        ({"product": scipy.sparse.csr_array(np.ones((3, 3)))}, "not positive definite.*singular"),
        ({"product": laplacian(3) + np.eye(3, k=1) / 2}, "not symmetric"),
        ({"product": aslinearoperator(np.array(INDEFINITE))}, "not positive definite"),
        ({"product": mf.MatrixOperator(INDEFINITE, solver=mf.solvers.GMRES())}, "not positive"),
        ({"rhs": mf.time * np.ones(3)}, "time"),
        ({"product": K[0] * np.eye(3)}, "free of parameters"),
        ({"coercivity": 0}, "positive.*'k'"),
        ({"coercivity": S}, "depends on.*'s'"),
        ({"matrix": 1}, "no field 'matrix'"),
    ],
)
def test_mistakes_are_explained(changes, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        BASE.with_(**changes)
