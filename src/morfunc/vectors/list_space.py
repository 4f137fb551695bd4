"""A full space from a handful of operations on single vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from morfunc._base.checks import Array, as_count, as_floats, describe
from morfunc._base.record import Record, cached, record
from morfunc._base.threads import chunks
from morfunc.errors import InputError, InputTypeError

V = TypeVar("V")

#: Entries that are fetched at a time to find the largest, if the solver cannot.
_FETCH = 2**16


@record
class ListSpace(Record, Generic[V]):
    """The space of a solver that has single vectors but no block of them.

    Its container is a tuple of the solver's vectors, so selecting and joining copy nothing. Two
    list spaces are equal if they were given the same functions.

    Parameters
    ----------
    dim
        The dimension.
    zero
        ``zero()`` makes a new zero vector.
    axpy
        ``axpy(a, x, y)`` returns ``a x + y``. It may work in `y`, which is always a vector of the
        space's own making; then it may return `None`.
    inner
        ``inner(x, y)`` returns ``xᴴ y``.
    dofs
        ``dofs(x, indices)`` returns some entries.
    amax
        ``amax(x)`` returns the index and the magnitude of the largest entry. Without it, all
        entries are fetched through `dofs`.
    copy
        ``copy(x)``; it saves a pass over the data in a sum.
    from_numpy, to_numpy
        Convert one vector from and to a 1-D array. The space has just those that are given.

    Examples
    --------
    >>> import morfunc as mf
    >>> space = mf.ListSpace(
    ...     2,
    ...     zero=lambda: [0.0, 0.0],
    ...     axpy=lambda a, x, y: [a * p + q for p, q in zip(x, y)],
    ...     inner=lambda x, y: sum(p.conjugate() * q for p, q in zip(x, y)),
    ...     dofs=lambda x, indices: [x[i] for i in indices],
    ... )
    >>> mf.linalg.pod(mf.VectorArray(space, [[3.0, 0.0], [0.0, 4.0]])).singular_values
    array([4., 3.])
    """

    dim: int
    _zero: Callable[[], V]
    _axpy: Callable[[Any, V, V], V | None]
    _inner: Callable[[V, V], complex]
    _dofs: Callable[[V, NDArray[np.intp]], ArrayLike]
    _amax: Callable[[V], tuple[int, float]] | None
    _copy: Callable[[V], V] | None
    _from_numpy: Callable[[Array], V] | None
    _to_numpy: Callable[[V], ArrayLike] | None

    def __init__(
        self,
        dim: int,
        *,
        zero: Callable[[], V],
        axpy: Callable[[Any, V, V], V | None],
        inner: Callable[[V, V], complex],
        dofs: Callable[[V, NDArray[np.intp]], ArrayLike],
        amax: Callable[[V], tuple[int, float]] | None = None,
        copy: Callable[[V], V] | None = None,
        from_numpy: Callable[[Array], V] | None = None,
        to_numpy: Callable[[V], ArrayLike] | None = None,
    ) -> None:
        required = {"zero": zero, "axpy": axpy, "inner": inner, "dofs": dofs}
        optional = {"amax": amax, "copy": copy, "from_numpy": from_numpy, "to_numpy": to_numpy}
        for name, function in (required | optional).items():
            if not callable(function) and (name in required or function is not None):
                raise InputTypeError(f"{name} must be a function, got {describe(function)}")
            self._set(**{f"_{name}": function})
        self._set(dim=as_count(dim, "the dimension of a space"))
        self._add_abilities()

    def _add_abilities(self) -> None:
        make, read = self._from_numpy, self._to_numpy
        if make is not None:
            self._set(from_numpy=lambda array: tuple(make(np.array(c)) for c in array.T))
        if read is not None:
            self._set(to_numpy=lambda x: _table(map(read, x), len(x), self.dim).T)

    def __repr__(self) -> str:
        return f"<ListSpace of dimension {self.dim}>"

    def _adopt(self, vectors: Any) -> tuple[V, ...]:
        if not isinstance(vectors, list | tuple):
            raise InputTypeError(f"a ListSpace takes a list of vectors, got {describe(vectors)}")
        arrays = vectors and isinstance(vectors[0], np.ndarray)
        return tuple(map(self._adopt_array, vectors) if arrays else vectors)

    def _adopt_array(self, vector: Any) -> Any:
        if (shape := np.shape(vector)) != self._shape:
            raise InputError(f"vectors of {self!r} have shape {self._shape}, got {shape}")
        return vector.copy()

    @cached
    def _shape(self) -> tuple[int, ...]:
        # Not (dim,), since a solver may store a grid, or ghost entries.
        return getattr(self._zero(), "shape", (self.dim,))

    def zeros(self, count: int) -> Sequence[V]:
        return tuple(self._zero() for _ in range(count))

    def count(self, x: Sequence[V]) -> int:
        return len(x)

    def take(self, x: Sequence[V], indices: NDArray[np.intp]) -> Sequence[V]:
        return tuple(x[i] for i in indices)

    def concat(self, parts: Sequence[Sequence[V]]) -> Sequence[V]:
        return tuple(vector for part in parts for vector in part)

    def scale(self, a: complex | Array, x: Sequence[V]) -> Sequence[V]:
        return tuple(self._add(self._zero(), [c], [v]) for c, v in zip(_each(a, x), x, strict=True))

    def axpy(self, a: complex | Array, x: Sequence[V], y: Sequence[V]) -> Sequence[V]:
        copy = self._copy or (lambda w: self._add(self._zero(), [1.0], [w]))
        triples = zip(_each(a, x), x, y, strict=True)
        return tuple(self._add(copy(w), [c], [v]) for c, v, w in triples)

    def lincomb(self, x: Sequence[V], c: Array) -> Sequence[V]:
        return tuple(self._add(self._zero(), column, x) for column in c.T.tolist())

    def inner(self, x: Sequence[V], y: Sequence[V]) -> Array:
        if x is not y:
            return _table(([self._inner(v, w) for w in y] for v in x), len(x), len(y))
        rows = ([0.0] * i + [self._inner(v, w) for w in x[i:]] for i, v in enumerate(x))
        upper = _table(rows, len(x), len(x))
        return upper + np.triu(upper, 1).conj().T

    def pairwise_inner(self, x: Sequence[V], y: Sequence[V]) -> Array:
        return as_floats([self._inner(v, w) for v, w in zip(x, y, strict=True)], "inner's result")

    def dofs(self, x: Sequence[V], indices: NDArray[np.intp]) -> Array:
        return _table((self._dofs(v, indices) for v in x), len(x), len(indices)).T

    def amax(self, x: Sequence[V]) -> tuple[Array, Array]:
        found = list(map(self._amax or self._search, x))
        return np.array([i for i, _ in found], np.intp), np.array([m for _, m in found], float)

    def _add(self, total: V, coefficients: Iterable[complex], vectors: Iterable[V]) -> V:
        for c, v in zip(coefficients, vectors, strict=True):
            if c:
                result = self._axpy(c, v, total)
                total = total if result is None else result
        return total

    def _search(self, vector: V) -> tuple[int, float]:
        best = (0, 0.0)
        for part in chunks(self.dim, _FETCH):
            magnitudes = np.abs(self._dofs(vector, np.arange(part.start, part.stop)))
            i = int(magnitudes.argmax())
            if magnitudes[i] > best[1] or np.isnan(magnitudes[i]):
                best = (part.start + i, float(magnitudes[i]))
        return best


def _each(a: complex | Array, x: Sequence[Any]) -> list[complex]:
    return np.broadcast_to(a, len(x)).tolist()  # type: ignore[no-any-return]


def _table(rows: Iterable[ArrayLike], count: int, length: int) -> Array:
    return as_floats(list(rows), "a solver's result").reshape(count, length)
