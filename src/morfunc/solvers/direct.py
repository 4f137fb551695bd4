"""LAPACK and SuperLU, the direct solvers that are always there."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from morfunc._base.abilities import ShowsMatrix
from morfunc._base.checks import Array, Matrix, as_floats, describe, require_support, supports
from morfunc._base.record import Record, record
from morfunc.errors import InputTypeError, SolverError
from morfunc.protocols import LinearSolver, Operator
from morfunc.solvers.factorization import SINGULAR, STABLE, SUSPECT, UNLIKE, Factorization, singular
from morfunc.solvers.pattern import structural_defect
from morfunc.solvers.pivoting import ArraySolve, Decompose, equilibrated, refined
from morfunc.solvers.superlu import superlu
from morfunc.vectors.array import Vectors, weigh, wrap
from morfunc.vectors.numpy_space import NumpySpace

#: If refinement leaves this fraction of a row's terms, the trial has no solution.
_HOPELESS = 1e-6


def factorize_dense(matrix: Array) -> Factorization:
    if not matrix.size:
        return Factorization(matrix, lambda b: b, lambda: True)
    return _pivoted(matrix, _dense_lu, lambda: is_definite(matrix))


def _dense_lu(matrix: Array) -> ArraySolve:
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), [matrix])
    lu, pivots, info = getrf(matrix)
    if info:
        raise singular()
    # SciPy shifts the pivots in place during a solve, so threads must not share them.
    return lambda b: getrs(lu, pivots.copy(), b)[0] if b.size else b


def sparse_lu(matrix: Matrix) -> ArraySolve:
    lu = superlu(matrix, "general")
    if lu is None:
        raise singular()
    return lu.solve


def _pivoted(matrix: Matrix, decompose: Decompose, definite: Callable[[], bool]) -> Factorization:
    """Factorize the matrix as it is, and equilibrated if the trial solve leaves any doubt."""
    with contextlib.suppress(SolverError):
        plain = Factorization(matrix, decompose(matrix), definite)
        limit = SUSPECT if plain.trial.spread > UNLIKE else SINGULAR
        if plain.trial.backward_error <= STABLE and plain.trial.condition < limit:
            return plain.guarded(matrix, decompose)
    if not np.isfinite(abs(matrix).max()):
        raise singular()
    if defect := structural_defect(matrix):
        raise SolverError(defect)
    solve = equilibrated(matrix, decompose)
    # Refinement would blur the growth by which a singular matrix shows.
    Factorization(matrix, solve, definite).regular()
    found = Factorization(matrix, refined(matrix, solve), definite)
    if not found.trial.backward_error <= _HOPELESS:
        raise singular()
    return found


def factorize_hermitian(matrix: Array) -> Factorization:
    """Try Cholesky's method, for half the work, on a matrix that may well be definite."""
    factor, info = scipy.linalg.get_lapack_funcs("potrf", [matrix])(matrix.T, clean=False)
    if not info and matrix.dtype.kind == "f":
        solve = functools.partial(scipy.linalg.cho_solve, (factor, False), check_finite=False)
        if (found := Factorization(matrix, solve, lambda: True)).trial.backward_error <= STABLE:
            return found.regular()
    return factorize_dense(matrix)


@record
class Dense(Record):
    """LAPACK's LU factorization with partial pivoting; the default for an ndarray.

    A matrix-free operator on NumPy vectors is first applied to the identity. If rows or columns are
    of unlike size, solutions are refined, and the matrix is equilibrated where that is not enough.

    Examples
    --------
    >>> import morfunc as mf
    >>> operator = mf.MatrixOperator([[0, 2], [1, 0]], solver=mf.solvers.Dense())
    >>> operator.apply_inverse([4, 3]).to_numpy().ravel()
    array([3., 2.])
    """

    def prepare(self, operator: Operator) -> Callable[[Vectors], Vectors]:
        """Factorize the operator's matrix, and return a function that solves."""
        if supports(operator, ShowsMatrix) or not isinstance(operator.source, NumpySpace):
            matrix = as_floats(matrix_of(operator), "the matrix")
        else:
            matrix = weigh(operator, wrap(operator.source, np.eye(operator.source.dim))).data
        return factorize_dense(matrix)


@record
class SparseDirect(Record):
    """SuperLU; the default for a sparse matrix, unless the extra ``fast`` has a better method.

    It first orders rows and columns alike, by minimum degree, and takes its pivots from the
    diagonal. For finite element matrices that is several times faster than general pivoting, and
    for positive definite ones it is as stable as Cholesky's method. If a trial solve shows it to
    be unstable, the matrix is factorized again with partial pivoting. Rows or columns of unlike
    size are treated as in `Dense`.

    Examples
    --------
    >>> import morfunc as mf
    >>> operator = mf.MatrixOperator([[2, 0], [2, 1]], solver=mf.solvers.SparseDirect())
    >>> operator.apply_inverse([4, 3]).to_numpy().ravel()
    array([ 2., -1.])
    """

    def prepare(self, operator: Operator) -> Callable[[Vectors], Vectors]:
        """Factorize the operator's matrix, and return a function that solves."""
        return factorize_superlu(matrix_of(operator))


def factorize_superlu(matrix: Matrix, *, adjoint: bool = False) -> Factorization:
    """With `adjoint`, the matrix is kept for `Factorization.adjoint`."""
    matrix = scipy.sparse.csc_array(matrix)
    if not matrix.shape[0]:
        return factorize_dense(matrix.toarray())
    lu = superlu(matrix, "symmetric") if matrix.diagonal().all() else None
    if lu is not None:
        fast = Factorization(matrix, lu.solve, lu.has_positive_pivots, lu.whiten)
        fast.both_ways = (matrix, lu.solve_adjoint) if adjoint else None
        if fast.is_stable():
            return fast.regular().guarded(matrix, sparse_lu)
    return _pivoted(matrix, sparse_lu, lambda: False)


def matrix_of(operator: Operator) -> Matrix:
    return require_support(operator, ShowsMatrix, "a direct solver").matrix


def is_definite(matrix: Matrix) -> bool:
    """Tell whether a Hermitian matrix is positive definite, by trying Cholesky's method."""
    if scipy.sparse.issparse(matrix):
        # SuperLU may crash after many zero pivots, which a zero diagonal invites.
        lu = superlu(matrix, "symmetric") if (matrix.diagonal().real > 0).all() else None
        return lu is not None and lu.has_positive_pivots()
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def as_solver(solver: Any) -> LinearSolver | None:
    if solver is not None and (isinstance(solver, type) or not supports(solver, LinearSolver)):
        raise InputTypeError(
            f"solver must be a value such as morfunc.solvers.CG(), got {describe(solver)}"
        )
    return solver
