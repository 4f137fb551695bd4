"""Looking into matrices: round-off entries, symmetry and Dirichlet rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from morfunc._base.checks import EPS, Array, Matrix

#: An entry this small, beside the largest of both its row and its column, is a rounding error.
_ROUNDOFF = 64 * EPS


def without_roundoff(matrix: Matrix, like: Matrix | None = None, rtol: float = _ROUNDOFF) -> Matrix:
    """Return a sparse copy without the entries that are negligible on the scale of `like`.

    Assembly leaves such entries where terms cancel, and a factorization pays for each.
    """
    entries = scipy.sparse.coo_array(matrix)
    reference = scipy.sparse.coo_array(matrix if like is None else like)
    scale = np.zeros(matrix.shape[0])
    np.maximum.at(scale, reference.row, abs(reference.data))
    np.maximum.at(scale, reference.col, abs(reference.data))
    return select(
        entries, abs(entries.data) > rtol * np.minimum(scale[entries.row], scale[entries.col])
    )


def select(entries: Matrix, keep: Array) -> Matrix:
    """Return some entries of a COO array, as a CSR array."""
    positions = (entries.row[keep], entries.col[keep])
    return scipy.sparse.csr_array((entries.data[keep], positions), shape=entries.shape)


def hermitian_part(matrix: Matrix) -> Matrix:
    """Return ``(A + Aᴴ) / 2``, real if it can be, and dense if the matrix is."""
    part = without_roundoff((matrix + matrix.conj().T) / 2, like=matrix)
    part = part if part.data.imag.any() else part.real.copy()
    return part if scipy.sparse.issparse(matrix) else part.toarray()


def is_hermitian(matrix: Matrix, rtol: float) -> bool:
    return not without_roundoff(matrix - matrix.conj().T, like=matrix, rtol=rtol).nnz


def coupling(matrices: Sequence[Matrix]) -> tuple[Array, Array]:
    """Tell which rows, and which columns, have an entry off the diagonal in some matrix."""
    rows, columns = np.zeros((2, matrices[0].shape[0]), bool)
    for entries in map(scipy.sparse.coo_array, matrices):
        off = (entries.row != entries.col) & (entries.data != 0)
        rows[entries.row[off]] = columns[entries.col[off]] = True
    return rows, columns


def off_diagonal_sums(matrix: Matrix) -> Array:
    """Return the sum of the magnitudes in each row, but for the diagonal."""
    entries = scipy.sparse.coo_array(matrix)
    return np.bincount(
        entries.row, abs(entries.data) * (entries.row != entries.col), matrix.shape[0]
    )


def with_unit_rows(matrix: Matrix, constrained: Array, diagonal: complex | Array) -> Matrix:
    """Return a copy in which the masked rows and columns hold only the given diagonal."""
    entries = scipy.sparse.coo_array(matrix)
    free = select(entries, ~constrained[entries.row] & ~constrained[entries.col])
    result = free + scipy.sparse.diags_array(np.where(constrained, diagonal, 0.0), format="csr")
    return result if scipy.sparse.issparse(matrix) else result.toarray()
