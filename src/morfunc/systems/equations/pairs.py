"""Complex vectors as pairs of real ones, for solvers that have no complex numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from morfunc._base.checks import Array
from morfunc._base.record import Record, record
from morfunc.protocols import VectorSpace
from morfunc.vectors.array import Vectors, concat, wrap, zeros
from morfunc.vectors.entrywise import takes_entries
from morfunc.vectors.numpy_space import NumpySpace

Map = Callable[[Vectors], Vectors]
Pair = tuple[Vectors, Vectors]


@record
class PairSpace(Record):
    """The vectors ``x + i y``, for real `x` and `y` of a space that only sees real factors."""

    real: VectorSpace[Any]

    @property
    def dim(self) -> int:
        return self.real.dim

    def zeros(self, count: int) -> Pair:
        return zeros(self.real, count), zeros(self.real, count)

    def count(self, x: Pair) -> int:
        return len(x[0])

    def take(self, x: Pair, indices: NDArray[np.intp]) -> Pair:
        return x[0][indices], x[1][indices]

    def concat(self, parts: Sequence[Pair]) -> Pair:
        return concat([part[0] for part in parts]), concat([part[1] for part in parts])

    def scale(self, a: complex | Array, x: Pair) -> Pair:
        return _product(lambda v, factor: v * factor, x, np.asarray(a))

    def axpy(self, a: complex | Array, x: Pair, y: Pair) -> Pair:
        x = self.scale(a, x)
        return x[0] + y[0], x[1] + y[1]

    def lincomb(self, x: Pair, c: Array) -> Pair:
        return _product(lambda v, factor: v @ factor, x, c)

    def inner(self, x: Pair, y: Pair) -> Array:
        return _sesquilinear(lambda v, w: v.inner(w), x, y)

    def pairwise_inner(self, x: Pair, y: Pair) -> Array:
        return _sesquilinear(lambda v, w: v.pairwise_inner(w), x, y)

    def dofs(self, x: Pair, indices: NDArray[np.intp]) -> Array:
        return np.asarray(x[0].dofs(indices) + 1j * x[1].dofs(indices))

    def amax(self, x: Pair) -> tuple[Array, Array]:
        """Take the larger part for the modulus, which is within √2 and needs no entries."""
        (i, first), (j, second) = x[0].amax(), x[1].amax()
        return np.where(first >= second, i, j), np.maximum(first, second)


def _product(times: Callable[[Vectors, Array], Vectors], x: Pair, factor: Array) -> Pair:
    re, im = times(x[0], factor.real), times(x[1], factor.real)
    if not factor.imag.any():
        return re, im
    return re - times(x[1], factor.imag), im + times(x[0], factor.imag)


def _sesquilinear(inner: Callable[[Vectors, Vectors], Array], x: Pair, y: Pair) -> Array:
    real, imaginary = inner(x[0], y[0]) + inner(x[1], y[1]), inner(x[0], y[1]) - inner(x[1], y[0])
    return np.asarray(real.real + 1j * imaginary.real)


def pair(real: Vectors, imaginary: Vectors) -> Vectors:
    return wrap(PairSpace(real.space), (real, imaginary))


def as_pair(v: Vectors) -> Vectors:
    """Return pairs as they are, and real vectors with an imaginary part of zero."""
    return v if isinstance(v.space, PairSpace) else pair(v, zeros(v.space, len(v)))


def by_parts(function: Map, v: Vectors) -> Vectors:
    """Apply a real linear map to pairs, or any linear map to other vectors."""
    return pair(*map(function, v.data)) if isinstance(v.space, PairSpace) else function(v)


def has_complex_numbers(space: VectorSpace[Any]) -> bool:
    try:
        zeros(space, 1) * 1j
    except (TypeError, ValueError):
        return False
    return True


def splits(space: VectorSpace[Any]) -> bool:
    """Tell whether real and imaginary parts can be made from the entries of a vector."""
    return isinstance(space, NumpySpace) or takes_entries(space)


def by_conjugates(solve: Map, mirrored: Map, v: Vectors) -> Vectors:
    """Solve for pairs in a space that cannot conjugate, by also solving at the conjugate point."""
    re, im = as_pair(v).data
    x, conjugate = solve(re + im * 1j), mirrored(re - im * 1j)
    return pair((x + conjugate) / 2, (x - conjugate) / 2j)
