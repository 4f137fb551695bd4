"""SciPy's SuperLU, with the options that suit finite elements."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from morfunc._base.checks import Array, Matrix
from morfunc._base.record import cached
from morfunc.errors import SolverError
from morfunc.solvers.ledger import recorded, release
from morfunc.solvers.pattern import structural_defect


class Factors:
    """SuperLU's factors, which any thread may use and drop. Keep no other reference to `lu`."""

    def __init__(self, lu: Any, ledger: object) -> None:
        self.lu, self._ledger = lu, ledger

    def solve(self, b: Array) -> Array:
        return recorded(lambda: self.lu.solve(b))[0]  # type: ignore[no-any-return]

    def solve_adjoint(self, b: Array) -> Array:
        return recorded(lambda: self.lu.solve(b, "H"))[0]  # type: ignore[no-any-return]

    def has_positive_pivots(self) -> bool:
        # With rows and columns in the same order, U has the diagonal of an L D Lᴴ factorization.
        lu = self.lu
        return np.array_equal(lu.perm_r, lu.perm_c) and bool((lu.U.diagonal().real > 0).all())

    def whiten(self, b: Array) -> Array:
        """Return `z` with ``zᴴ z = bᴴ A⁻¹ b``, from half a solve, for a definite `A`."""
        lower, order, roots = self._half
        return lower.solve(b.T.take(order, 1).T) / roots  # type: ignore[no-any-return]

    @cached
    def _half(self) -> tuple[Any, Array, Array]:
        # SciPy solves quickly with a triangular matrix only as a factorization, which is itself.
        roots = np.sqrt(self.lu.U.diagonal().real)
        return superlu(self.lu.L, "given"), np.argsort(self.lu.perm_r), roots[:, None]

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if not exiting():
            release(vars(self), self._ledger)


def superlu(matrix: Matrix, order: Literal["general", "symmetric", "given"]) -> Factors | None:
    """Factorize, with pivoting only if general. Return `None` for an exactly singular matrix."""
    matrix = scipy.sparse.csc_array(matrix)
    if structural_defect(matrix):
        return None
    if max(matrix.nnz, *matrix.shape) < 2**31:
        indices = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
        matrix = scipy.sparse.csc_array((matrix.data, *indices), shape=matrix.shape)
    options = {
        "permc_spec": "NATURAL" if order == "given" else "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.0,
        "options": {"SymmetricMode": True},
        # SuperLU's default supernodes and panels are too wide for the thin fronts of a 2-D mesh.
        "relax": 1,
        "panel_size": 8,
    }
    chosen = {} if order == "general" else options
    try:
        return Factors(*recorded(lambda: scipy.sparse.linalg.splu(matrix, **chosen)))
    except MemoryError as error:
        raise SolverError(
            f"SuperLU has no room to factorize {matrix.nnz:,} entries (its own limit is about 70 "
            "million); pass an iterative solver="
        ) from error
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise SolverError(f"the sparse factorization failed: {error}") from error
