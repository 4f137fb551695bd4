"""Looking into matrices: round-off entries, symmetry and unit rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from morfunc._base.checks import EPS, Array, Matrix

#: An entry this small, beside the scale of its row and its column, is a rounding error.
_ROUNDOFF = 64 * EPS
#: An entry may be this many times the geometric mean of two diagonal ones, and still set the scale.
_DOMINANCE = 1e3


def without_roundoff(
    matrix: Matrix,
    like: Matrix | None = None,
    rtol: float = _ROUNDOFF,
    diagonal: Array | None = None,
) -> Matrix:
    """Return a sparse copy without the entries that are negligible on the scale of `like`.

    Assembly leaves such entries where terms cancel, and a factorization pays for each. The scale is
    the largest entry of the row or the column. If fields may differ in their units, that can be one
    of another field. The `diagonal` of the whole system then caps the scale.
    """
    entries = scipy.sparse.coo_array(matrix)
    reference = scipy.sparse.coo_array(matrix if like is None else like)
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, reference.row, abs(reference.data))
    np.maximum.at(largest, reference.col, abs(reference.data))
    scale = np.minimum(largest[entries.row], largest[entries.col])
    if diagonal is not None and entries.nnz:
        roots = np.sqrt(abs(diagonal))
        cap = _DOMINANCE * roots[entries.row] * roots[entries.col]
        doubtful = (cap < scale) & (abs(entries.data) <= rtol * scale)
        if doubtful.any():
            # What cancels between an entry and its mirror image is round-off in any units.
            own = reference.tocsr()[entries.row[doubtful], entries.col[doubtful]]
            scale[doubtful] = np.maximum(cap[doubtful], abs(np.ravel(own)))
    return select(entries, abs(entries.data) > rtol * scale)


def select(entries: Matrix, keep: Array) -> Matrix:
    """Return some entries of a COO array, as a CSR array."""
    positions = (entries.row[keep], entries.col[keep])
    return scipy.sparse.csr_array((entries.data[keep], positions), shape=entries.shape)


def hermitian_part(matrix: Matrix, diagonal: Array | None = None) -> Matrix:
    """Return ``(A + Aᴴ) / 2``, real if it can be, and dense if the matrix is.

    For one term of a sum, `diagonal` is that of the sum, in the term's units.
    """
    diagonal = matrix.diagonal() if diagonal is None else diagonal
    part = without_roundoff((matrix + matrix.conj().T) / 2, like=matrix, diagonal=diagonal)
    part = part if part.data.imag.any() else part.real.copy()
    return part if scipy.sparse.issparse(matrix) else part.toarray()


def is_hermitian(matrix: Matrix, rtol: float) -> bool:
    return not without_roundoff(matrix - matrix.conj().T, matrix, rtol, matrix.diagonal()).nnz


def coupling(matrices: Sequence[Matrix]) -> tuple[Array, Array]:
    """Tell which rows, and which columns, have an entry off the diagonal in some matrix."""
    rows, columns = np.zeros((2, matrices[0].shape[0]), bool)
    for entries in map(scipy.sparse.coo_array, matrices):
        off = (entries.row != entries.col) & (entries.data != 0)
        rows[entries.row[off]] = columns[entries.col[off]] = True
    return rows, columns


def off_diagonal(matrix: Matrix) -> Matrix:
    """Return a CSR array of the entries off the diagonal that are not zero."""
    entries = scipy.sparse.coo_array(matrix)
    return select(entries, (entries.row != entries.col) & (entries.data != 0))


def with_unit_rows(matrix: Matrix, constrained: Array, diagonal: complex | Array) -> Matrix:
    """Return a copy in which the masked rows and columns hold only the given diagonal."""
    entries = scipy.sparse.coo_array(matrix)
    free = select(entries, ~constrained[entries.row] & ~constrained[entries.col])
    result = free + scipy.sparse.diags_array(np.where(constrained, diagonal, 0.0), format="csr")
    return result if scipy.sparse.issparse(matrix) else result.toarray()
