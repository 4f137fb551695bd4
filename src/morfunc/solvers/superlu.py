"""SciPy's SuperLU, with the options that suit finite elements."""

from __future__ import annotations

import threading
from typing import Any, Literal

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from morfunc._base.checks import Array, Matrix
from morfunc._base.record import cached
from morfunc.errors import SolverError


class _Home(threading.local):
    def __init__(self) -> None:
        #: Factors that this thread made, and another let go of.
        self.dropped: list[Any] = []


_HOME = _Home()


class Factors:
    """SciPy frees factors only in the thread that made them. So they are handed back to it."""

    def __init__(self, lu: Any) -> None:
        self.lu, self._home = lu, _HOME.dropped

    def solve(self, b: Array) -> Array:
        return self.lu.solve(b)  # type: ignore[no-any-return]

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

    def __del__(self, here: _Home = _HOME) -> None:
        if self._home is not here.dropped:
            self._home.append(vars(self).pop("lu"))


def superlu(matrix: Matrix, order: Literal["general", "symmetric", "given"]) -> Factors | None:
    """Factorize, with pivoting only if general. Return `None` for an exactly singular matrix."""
    matrix = scipy.sparse.csc_array(matrix)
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
    _HOME.dropped.clear()
    try:
        return Factors(scipy.sparse.linalg.splu(matrix, **({} if order == "general" else options)))
    except MemoryError as error:
        raise SolverError(
            f"SuperLU has no room to factorize {matrix.nnz:,} entries (its own limit is about 70 "
            "million); pass an iterative solver="
        ) from error
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise SolverError(f"the sparse factorization failed: {error}") from error
