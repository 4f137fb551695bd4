import attrs
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import close, laplacian, normal, seeds, spd

import morfunc as mf
from morfunc.solvers import CG, GMRES, Dense, SparseDirect

k = mf.Parameter("k", 0, 1)
SOLVERS = [None, Dense(), SparseDirect(), GMRES(), GMRES(restart=3), CG()]


@given(seeds, st.sampled_from(SOLVERS), st.booleans(), st.booleans(), st.integers(0, 3))
def test_every_solver_agrees_with_lapack(seed, solver, complex_matrix, complex_rhs, count):
    rng = np.random.default_rng(seed)
    skew = normal(rng, 8, 8, complex_=complex_matrix) * (solver != CG()) / 4
    matrix = spd(rng, 8, complex_matrix) + skew - skew.conj().T
    b = normal(rng, 8, count, complex_=complex_rhs)
    operator = mf.MatrixOperator(scipy.sparse.csr_array(matrix), solver=solver)
    close(operator.apply_inverse(b), np.linalg.solve(matrix, b), 1e-12)


@pytest.mark.parametrize("shift", [0, -1.01], ids=["definite", "indefinite"])
@pytest.mark.parametrize("wind", [0, 0.1])
def test_an_operator_with_apply_alone_is_solved_to_round_off(shift, wind):
    matrix = (laplacian(120) + shift * np.eye(120)) + wind * (np.eye(120) - np.eye(120, k=-1))
    model = mf.StationaryModel(LinearOperator(matrix.shape, matrix.dot), np.arange(120))
    close(model.solve(), np.linalg.solve(matrix, np.arange(120.0)[:, None]))


@pytest.mark.parametrize("method", [CG, GMRES])
def test_a_preconditioner_is_used(method):
    scale = scipy.sparse.diags_array(np.logspace(0, 2, 100))
    matrix = scale @ (laplacian(100) + 20 * scipy.sparse.eye_array(100)) @ scale
    jacobi = scipy.sparse.diags_array(1 / matrix.diagonal())
    plain = mf.StationaryModel(matrix, np.ones(100), solver=method(max_iterations=15))
    with pytest.raises(mf.SolverError, match="15 iterations"):
        plain.solve()
    helped = plain.with_(solver=plain.solver.with_(preconditioner=jacobi))
    close(matrix @ helped.solve().to_numpy(), np.ones((100, 1)))


@pytest.mark.parametrize(
    "matrix",
    [[[0, 1], [1, 0]], [[1e-18, 1], [1, 1e-18]], [[1e-17, 1, 2], [1, 1e-17, 1], [3, 1, 1e-17]]],
)
def test_a_matrix_that_needs_pivoting_gets_it(matrix):
    b = np.arange(1.0, len(matrix) + 1)[:, None]
    operator = mf.MatrixOperator(scipy.sparse.csr_array(matrix))
    close(operator.apply_inverse(b), np.linalg.solve(matrix, b), 1e-14)


def neumann(n):
    weights = scipy.sparse.diags_array(np.random.default_rng(0).uniform(1, 2, n - 1))
    gradient = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    return (gradient.T @ weights @ gradient).toarray()


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    "singular",
    [
        np.zeros((3, 3)),
        np.arange(1.0, 10).reshape(3, 3) / 7,
        neumann(60),
        normal(np.random.default_rng(0), 20, 19) @ normal(np.random.default_rng(1), 19, 20),
    ],
    ids=["zero", "rank two", "no boundary condition", "rank 19"],
)
def test_a_singular_matrix_is_an_error_that_names_the_parameter(singular, kind):
    n = len(singular)
    model = mf.StationaryModel(mf.affine([1, k], [kind(singular), kind(np.eye(n))]), np.eye(n)[0])
    with pytest.raises(mf.SolverError, match=r"at mu = \{'k': 0.0\}.*singular"):
        model.solve(0)
    close(model.solve(1), np.linalg.solve(singular + np.eye(n), np.eye(n, 1)))


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_bad_scaling_is_not_taken_for_singularity(kind):
    scale = np.logspace(-12, 12, 30)
    matrix = laplacian(30).toarray()
    u = mf.MatrixOperator(kind(scale[:, None] * matrix)).apply_inverse(scale)
    close(u, np.linalg.solve(matrix, np.ones((30, 1))))


@pytest.mark.parametrize("solver", [CG(max_iterations=3), GMRES(max_iterations=3), CG(rtol=1e-30)])
def test_no_convergence_is_an_error_that_names_the_parameter(solver):
    operator = mf.affine([k, 0.001], [mf.MatrixOperator(laplacian(50), solver=solver), np.eye(50)])
    with pytest.raises(mf.SolverError, match=r"'k': 0.3.*did not converge.*residual"):
        operator.apply_inverse(np.ones(50), 0.3)


def test_cg_refuses_an_indefinite_operator():
    with pytest.raises(mf.SolverError, match="not positive definite"):
        mf.MatrixOperator(np.diag([1, -2]), solver=CG()).apply_inverse([1, 1])


def test_solvers_are_immutable_values():
    solver = GMRES(rtol=1e-8)
    assert solver.with_(restart=5) == GMRES(rtol=1e-8, restart=5) != solver
    assert not CG(preconditioner=np.eye(2)).preconditioner.flags.writeable
    assert len({Dense(), Dense(), SparseDirect()}) == 2
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        solver.rtol = 1
    with pytest.raises(mf.InputError, match="rtol"):
        solver.with_(rtol=2)
    with pytest.raises(TypeError, match=r"CG\(\)"):
        mf.MatrixOperator(np.eye(2), solver="cg")


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dia", "dok", "bsr"])
def test_a_constant_operator_is_factorized_once_in_any_format(form, factorizations):
    matrix = laplacian(20).asformat(form)
    for operator, solver in (
        (matrix, None),
        (matrix, SparseDirect()),
        (matrix + mf.IdentityOperator(20), None),
    ):
        model = mf.StationaryModel(operator, (k + 1) * np.ones(20), solver=solver)
        factorizations.clear()
        for mu in (0.2, 0.5, 0.2):
            model.solve(mu)
        assert len(factorizations) == 1


def test_a_factorization_serves_all_parameters_of_the_right_hand_side(factorizations):
    load = mf.Parameter("load", 0, 1)
    operator = mf.affine([1, k], [laplacian(20), scipy.sparse.eye_array(20)])
    model = mf.StationaryModel(operator, load * np.ones(20))
    mf.snapshots(model, model.parameters.grid(3))
    assert len(factorizations) == 3
