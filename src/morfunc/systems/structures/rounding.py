"""`Energy`: a stiffness or a mass, and how far the rounding of its entries lets it be trusted.

A rigid motion has no strain energy, but the rounded entries of a stiffness give it some, of either
sign. That is at most ``|x|ᵀ N |x|``, where `N` holds the error of each entry. No unit changes this.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from morfunc._base.checks import EPS, Array, Matrix
from morfunc._base.record import cached
from morfunc.operators.base import apply
from morfunc.operators.matrix import wrap_matrix
from morfunc.protocols import Operator
from morfunc.vectors.array import Vectors, entries_of
from morfunc.vectors.entrywise import from_entries

#: Assembly and one product leave this relative error in an entry.
ROUND_OFF = 8 * EPS
#: Mirrored entries of an export differ by less than this, beside their diagonal entries.
_ASYMMETRY = 1e-5
#: The digits that a text file may have kept. Entries with fewer are taken to be exact.
_DIGITS = range(6, 15)
#: So many entries show how many digits all have.
_SAMPLE = 2000
#: A row of a stiffness sums to about this many times its diagonal entry, in magnitudes.
_ROW_SUM = 4


def has_losses(stiffness: Matrix) -> bool:
    """Tell whether a stiffness has structural damping: it is complex symmetric, as K (1 + iη)."""
    if not stiffness.diagonal().imag.any():
        return False
    k = scipy.sparse.csr_array(stiffness)
    return not Energy.of(k).hermitian and all(
        Energy.of(part).hermitian for part in (k.real, k.imag)
    )


class Energy:
    """The form ``xᴴ A x`` of an operator, which has a `matrix` or else is only applied.

    `probes` are vectors of random signs, which stand in for the entries of the second kind.
    """

    def __init__(self, operator: Operator, matrix: Matrix, probes: Vectors | None = None) -> None:
        self.operator, self.matrix, self.probes = operator, matrix, probes

    @classmethod
    def of(cls, matrix: Matrix) -> Energy:
        """Return the form of a CSR array. Its `operator` is the Hermitian part."""
        return cls(wrap_matrix(scipy.sparse.csr_array((matrix + matrix.conj().T) / 2)), matrix)

    def __call__(self, x: Vectors) -> Array:
        return np.asarray(x.pairwise_inner(x, self.operator).real)

    @cached
    def diagonal(self) -> Array:
        """The diagonal entries; without a matrix, a rough guess at them."""
        if self.probes is None:
            return np.asarray(self.matrix.diagonal().real)
        images = entries_of(apply(self.operator, self.probes))
        return np.asarray(abs((entries_of(self.probes) * images).mean(axis=1)))

    @cached
    def hermitian(self) -> bool:
        """Whether it is Hermitian to the digits that an export keeps."""
        seen = self.matrix if self.probes is None else self.probes.gramian(self.operator)
        seen = scipy.sparse.csr_array(seen)
        skew, roots = scipy.sparse.coo_array(seen - seen.conj().T), abs(seen.diagonal()) ** 0.5
        if not skew.nnz:
            return True
        sizes = roots[skew.row] * roots[skew.col] + abs(np.ravel(seen[skew.row, skew.col]))
        return bool((abs(skew.data) <= _ASYMMETRY * sizes).all())

    def round_off(self, x: Vectors) -> Array:
        """Return the error that double precision leaves in the form, for each vector."""
        if self.probes is None:
            return ROUND_OFF * _magnitude(self._magnitudes, x)
        # Random signs leave the diagonal's share of the form, in which nothing cancels.
        rough = from_entries(x.space, entries_of(x) * entries_of(self.probes[0]))
        return ROUND_OFF * _ROW_SUM * abs(self(rough))

    def noise(self, x: Vectors) -> Array:
        """Return `round_off` plus the error from digits that were lost in a file."""
        return self.round_off(x) + (0 if self._lost is None else _magnitude(self._lost, x))

    @cached
    def _magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @cached
    def _lost(self) -> Matrix | None:
        if self.probes is not None or not self.matrix.nnz:
            return None
        lost = self._magnitudes.copy()
        lost.data = _last_place(lost.data) / 2
        return lost + abs(self.matrix - self.matrix.conj().T) if self.hermitian else lost


def _magnitude(matrix: Matrix, x: Vectors) -> Array:
    sizes = abs(x.data)
    return np.asarray((sizes * (matrix @ sizes)).sum(axis=0))


def _last_place(sizes: Array) -> Array:
    """Return the unit of the last digit of numbers that were rounded, and zeros for others."""
    decades = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    step = len(sizes) // _SAMPLE + 1
    mantissas = np.unique((sizes / decades)[::step])

    def fits(digits: int) -> Array:
        scaled = mantissas * 10.0 ** (digits - 1)
        return np.asarray(abs(scaled - scaled.round()) <= 4 * EPS * scaled)

    # Exact entries, such as 1000001 beside 2 and 1, leave most of their digits unused.
    if fits(_DIGITS[0] - 2).mean() < 0.5:
        for digits in _DIGITS:
            if fits(digits).all():
                return np.asarray(decades * 10.0 ** (1 - digits) * (sizes > 0))
        if not (np.frexp(sizes[::step])[0] * 2**24 % 1).any():
            return sizes * np.finfo(np.float32).eps
    return np.zeros(len(sizes))
