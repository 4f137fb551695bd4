"""`QuadraticOperator`: a term such as convection, whose projection is exact and small."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from morfunc._base.checks import Array, Matrix, as_finite, as_matrix, read_only
from morfunc._base.record import cached, record
from morfunc.errors import InputError
from morfunc.operators.base import BaseOperator, Kernel, Spaces
from morfunc.operators.dense_term import DenseTerm, real
from morfunc.operators.interpolated import compose
from morfunc.operators.matrix import wrap_matrix
from morfunc.parameters.samples import Mu, Samples
from morfunc.protocols import Operator
from morfunc.solvers.newton_dense import DenseEquation
from morfunc.vectors.array import Vectors, wrap
from morfunc.vectors.numpy_space import NumpySpace

#: Columns are applied in chunks whose intermediate results have about so many entries: 32 MiB.
_CHUNK = 2**22


@record
class QuadraticOperator(BaseOperator):
    """The map ``A(u)ᵢ = Σⱼₖ H[i, j, k] uⱼ uₖ`` on NumPy vectors. Nothing is conjugated.

    Its projection is a small operator of the same kind, so a reduced model needs no `deim`.

    Parameters
    ----------
    tensor
        `H`, of shape ``(m, n, n)``; or a matrix of shape ``(m, n²)`` that has ``H[i, j, k]`` in
        column ``j n + k``. For a sparse one, in COO or CSR format, time and memory grow with the
        number of its entries, and not with ``n²``. It need not be symmetric in `j` and `k`.

    Examples
    --------
    >>> product = QuadraticOperator([[[0, 1], [0, 0]]])
    >>> product.apply([3, 4]).to_numpy()
    array([[12.]])
    >>> product.jacobian([3, 4]).matrix
    array([[4., 3.]])
    """

    tensor: Matrix

    def __attrs_post_init__(self) -> None:
        sparse = scipy.sparse.issparse(self.tensor)
        given = (as_matrix if sparse else as_finite)(self.tensor, "the tensor")
        n = math.isqrt(math.prod(given.shape[1:]))
        if given.shape[1:] not in ((n, n), (n * n,)):
            raise InputError(f"the tensor must have shape (m, n, n) or (m, n²), got {given.shape}")
        self._set(tensor=given if sparse else read_only(given.reshape(len(given), n, n).copy()))

    @property
    def linear(self) -> bool:
        """It is not."""
        return False

    def projected(self, test: Vectors | None, trial: Vectors | None) -> Operator:
        """Return ``c ↦ testᴴ A(trial c)``; see `SupportsProjection`."""
        left = None if test is None else np.array(test.data.conj().T, order="C")
        if trial is None:
            return compose(None if left is None else wrap_matrix(left), self)
        if left is None and self.range.dim * len(trial) ** 2 > max(self.tensor.size, _CHUNK):
            return compose(self, wrap_matrix(np.array(trial.data)))
        return QuadraticOperator(self._contracted(left, trial.data))

    def between(self, left: Array, right: Array, /) -> DenseTerm:
        """Return ``left @ self @ right`` on plain real arrays, for a reduced Newton's method."""
        tensor = self._contracted(left, right)
        return _QuadraticTerm(tensor + tensor.transpose(0, 2, 1))

    def _spaces(self) -> Spaces:
        rows, *columns = self.tensor.shape
        return NumpySpace(math.isqrt(math.prod(columns))), NumpySpace(rows)

    @cached
    def _entries(self) -> tuple[Array, Array, Matrix]:
        """Of a sparse tensor: each entry's `j` and `k`, and the matrix that sums the products."""
        tensor, count = self.tensor, self.tensor.nnz
        first, second = np.divmod(tensor.indices, max(self.source.dim, 1))
        parts = (tensor.data, np.arange(count), tensor.indptr)
        return first, second, scipy.sparse.csr_array(parts, shape=(self.range.dim, count))

    def _frozen(self, u: Array, side: int) -> Matrix:
        """Return the matrix that is left if `u` is the first factor (0), or the second (1)."""
        if isinstance(self.tensor, np.ndarray):
            return self.tensor @ u if side else u @ self.tensor
        *indices, sums = self._entries
        parts = (sums.data * u[indices[side]], indices[1 - side], sums.indptr)
        return scipy.sparse.csr_array(parts, shape=(self.range.dim, self.source.dim), copy=True)

    def _contracted(self, left: Array | None, right: Array) -> Array:
        """Project one slice after another, so that nothing tall has more columns than `right`."""
        rows, size = self.range.dim if left is None else len(left), right.shape[1]
        images = (self._frozen(column, 0) @ right for column in right.T)
        slices = [image if left is None else left @ image for image in images]
        return np.reshape(slices, (size, rows, size)).transpose(1, 0, 2)

    def _values(self, u: Array) -> Array:
        dense = isinstance(self.tensor, np.ndarray)
        width = max(_CHUNK // max(self.range.dim * len(u) if dense else self.tensor.nnz, 1), 1)
        if u.shape[1] > width:
            return np.hstack([self._values(u[:, i : i + width]) for i in range(0, len(u.T), width)])
        if dense:
            return _twice(self.tensor, u)
        first, second, sums = self._entries
        return sums @ (u[first] * u[second])  # type: ignore[no-any-return]

    def _apply(self, u: Vectors, mu: Mu) -> Vectors:
        return wrap(self.range, self._values(u.data))

    def _kernel(self, samples: Samples) -> Kernel:
        return self._values

    def _jacobian(self, u: Vectors, mu: Mu) -> Operator:
        at = u.data[:, 0]
        return wrap_matrix(as_matrix(self._frozen(at, 0) + self._frozen(at, 1), "the Jacobian"))

    def _restricted(self, dofs: NDArray[np.intp]) -> tuple[Operator, NDArray[np.intp]]:
        if isinstance(self.tensor, np.ndarray):
            return QuadraticOperator(self.tensor[dofs]), np.arange(self.source.dim)
        rows = self.tensor[dofs]
        pairs = np.concatenate(np.divmod(rows.indices, max(self.source.dim, 1)))
        stencil, local = np.unique(pairs, return_inverse=True)
        parts = (rows.data, local[: rows.nnz] * len(stencil) + local[rows.nnz :], rows.indptr)
        small = scipy.sparse.csr_array(parts, shape=(len(dofs), len(stencil) ** 2))
        return QuadraticOperator(small), stencil.astype(np.intp)


def _once(tensor: Array, u: Array) -> Array:
    """Contract the last axis with a vector or with columns, in one product."""
    rows, n, _ = tensor.shape
    return tensor.reshape(rows * n, n).dot(u).reshape(rows, *u.shape)  # type: ignore[no-any-return]


def _twice(tensor: Array, u: Array) -> Array:
    half = _once(tensor, u)
    return half.dot(u) if u.ndim == 1 else np.einsum("ijc,jc->ic", half, u)  # type: ignore[no-any-return]


class _QuadraticTerm(NamedTuple):
    """The `DenseTerm` whose Jacobian at `u` is ``hessian @ u``."""

    hessian: Array

    def at(self, mu: Mu | Samples, factor: Any, /) -> DenseEquation:
        hessian, half = real(self.hessian), factor / 2
        return DenseEquation(
            lambda u: half * _twice(hessian, u),
            lambda u, sizes: factor * _once(hessian, u),
            differenced=False,
        )
