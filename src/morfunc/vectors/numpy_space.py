"""Vectors as the columns of an ndarray."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from morfunc._base.checks import Array, as_count, as_finite, as_floats
from morfunc._base.record import Record, record
from morfunc._base.threads import in_parts
from morfunc.errors import InputError


@record
class NumpySpace(Record):
    """Real or complex vectors of length `dim`, held in arrays of shape ``(dim, count)``.

    The members are those of `morfunc.protocols.VectorSpace` and `SupportsNumpy`.
    """

    dim: int

    def __attrs_post_init__(self) -> None:
        self._set(dim=as_count(self.dim, "the dimension of a space"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NumpySpace) and other.dim == self.dim

    def __hash__(self) -> int:
        return hash(self.dim)

    def __repr__(self) -> str:
        return f"NumpySpace({self.dim})"

    def zeros(self, count: int) -> Array:
        return np.zeros((self.dim, count), order="F")

    def count(self, x: Array) -> int:
        return int(x.shape[1])

    def take(self, x: Array, indices: NDArray[np.intp]) -> Array:
        if len(indices) and (np.diff(indices) == 1).all():
            # A view, so that a truncated basis shares the storage of the whole.
            return x[:, indices[0] : indices[-1] + 1]
        return x[:, np.asarray(indices, np.intp)]

    def concat(self, parts: Sequence[Array]) -> Array:
        shape = (self.dim, sum(part.shape[1] for part in parts))
        dtype = complex if any(part.dtype.kind == "c" for part in parts) else float
        return np.concatenate(parts, axis=1, out=np.empty(shape, dtype, order="F"))

    def scale(self, a: complex | Array, x: Array) -> Array:
        return a * x

    def axpy(self, a: complex | Array, x: Array, y: Array) -> Array:
        if np.ndim(a) == 0 and a in (1, -1):
            return y + x if a == 1 else y - x
        result = np.multiply(a, x, dtype=np.result_type(np.asarray(a), x, y))
        result += y
        return result

    def lincomb(self, x: Array, c: Array) -> Array:
        # Keep the memory layout: sums of arrays with different layouts are several times slower.
        order: Literal["C", "F"] = "C" if x.strides[0] > x.strides[1] else "F"
        result = np.empty((self.dim, c.shape[1]), np.result_type(x, c), order)
        in_parts(lambda rows: np.matmul(x[rows], c, out=result[rows]), self.dim, x.size)
        return result

    def inner(self, x: Array, y: Array) -> Array:
        if x.shape[1] > y.shape[1]:
            # BLAS is faster with the narrow factor first, and less is conjugated.
            return self.inner(y, x).T.conj()
        first, *rest = in_parts(lambda rows: x[rows].conj().T @ y[rows], self.dim, y.size)
        return sum(rest, first)

    def pairwise_inner(self, x: Array, y: Array) -> Array:
        if x.shape[1] == 1:
            return np.array([np.vdot(x[:, 0], y[:, 0])])
        return np.einsum("ij,ij->j", x.conj(), y)  # type: ignore[no-any-return]

    def dofs(self, x: Array, indices: NDArray[np.intp]) -> Array:
        return x[np.asarray(indices, np.intp)]

    def amax(self, x: Array) -> tuple[Array, Array]:
        if not self.dim:
            return np.zeros(x.shape[1], np.intp), np.zeros(x.shape[1])
        magnitudes = np.abs(x)
        indices = magnitudes.argmax(axis=0)
        return indices, magnitudes[indices, np.arange(x.shape[1])]

    def from_numpy(self, array: Array) -> Array:
        array = as_floats(array, "an array of vectors")
        if array.ndim != 2 or len(array) != self.dim:
            raise InputError(f"vectors of {self} have shape ({self.dim}, count), got {array.shape}")
        return array.copy(order="K")

    def _adopt(self, array: Any) -> Array:
        return self.from_numpy(as_finite(array, "an array of vectors"))

    def to_numpy(self, x: Array) -> Array:
        return x
