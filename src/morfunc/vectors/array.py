"""`VectorArray`: the one wrapper that users and algorithms hold."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from morfunc._base.abilities import FromNumpy, ToNumpy
from morfunc._base.checks import (
    Array,
    NotFinite,
    as_finite,
    as_floats,
    as_indices,
    describe,
    require_members,
    require_support,
    supports,
)
from morfunc._base.record import Record, record
from morfunc.errors import InputError, InputTypeError
from morfunc.protocols import VectorSpace
from morfunc.vectors.lists import stacked
from morfunc.vectors.numpy_space import NumpySpace

D = TypeVar("D")

SPACE_MEMBERS = tuple(name for name in vars(VectorSpace) if not name.startswith("_"))
#: Outside this range a sum of squares has lost digits to underflow, or is about to overflow.
SAFE_SQUARES = (1e-200, 1e200)


class _Adopts(Protocol):
    """One of morfunc's own spaces, which checks and copies a container that a user gives."""

    def _adopt(self, container: Any, /) -> Any: ...


class _Driven(Protocol):
    """A space whose vectors are held by other processes."""

    def _iterate(self, generator: Generate, /, *arguments: Any) -> Iterator[Vectors]: ...


class _Applies(Protocol):
    """As much of an operator as an inner product or a preconditioner must have."""

    source: VectorSpace[Any]

    def apply(self, u: Vectors, mu: None, /) -> Any: ...


@record
class VectorArray(Record, Generic[D]):
    """An immutable sequence of vectors of one space; think of the columns of a matrix.

    Parameters
    ----------
    space
        A `morfunc.protocols.VectorSpace`, which does all the work.
    data
        The space's own container. An ndarray is copied; any other container is taken over, and
        must not be changed afterwards.

    Indexing always gives a `VectorArray`. In ``+`` and ``-`` a single vector is paired with every
    vector of the other side; ``*`` and ``/`` take a scalar or one factor per vector;
    ``u @ c`` forms linear combinations.

    Examples
    --------
    >>> import morfunc as mf
    >>> u = mf.vectors([[3, 0], [4, 2]])
    >>> len(u), u.norm()
    (2, array([5., 2.]))
    >>> (u @ [1, -2] + u[1]).to_numpy()
    array([[3.],
           [2.]])
    """

    space: VectorSpace[D]
    data: D

    # Makes `ndarray + vectors` come here.
    __array_priority__ = 100

    def __attrs_post_init__(self) -> None:
        space, data = as_space(self.space), self.data
        if supports(space, _Adopts):
            data = space._adopt(data)
        elif isinstance(data, np.ndarray):
            data = data.copy(order="K")
        if isinstance(data, np.ndarray):
            data.setflags(write=False)
        self.__dict__.update(space=space, data=data)

    def __len__(self) -> int:
        return self.space.count(self.data)

    def __getitem__(self, index: int | slice | ArrayLike) -> VectorArray[D]:
        indices = as_indices(index, len(self), "vectors")
        if isinstance(index, slice) and len(indices) == len(self) and index.step is None:
            return self
        return wrap(self.space, self.space.take(self.data, indices))

    def __iter__(self) -> Iterator[VectorArray[D]]:
        return (self[i] for i in range(len(self)))

    def __add__(self, other: VectorsLike) -> VectorArray[D]:
        return axpy(1.0, as_vectors(other, self.space), self)

    __radd__ = __add__

    def __sub__(self, other: VectorsLike) -> VectorArray[D]:
        return axpy(-1.0, as_vectors(other, self.space), self)

    def __rsub__(self, other: VectorsLike) -> VectorArray[D]:
        return as_vectors(other, self.space) - self

    def __neg__(self) -> VectorArray[D]:
        return self * -1.0

    def __mul__(self, factor: ArrayLike) -> VectorArray[D]:
        if hasattr(factor, "parameters"):
            return NotImplemented
        return wrap(self.space, self.space.scale(self._factors(factor), self.data))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> VectorArray[D]:
        divisors = self._factors(divisor)
        if not np.all(divisors):
            raise InputError("cannot divide vectors by zero")
        return wrap(self.space, self.space.scale(1 / divisors, self.data))

    def __matmul__(self, coefficients: ArrayLike) -> VectorArray[D]:
        c = as_finite(coefficients, "the coefficients")
        if c.ndim not in (1, 2) or len(c) != len(self):
            raise InputError(
                f"combining {len(self)} vectors takes coefficients of shape ({len(self)},) or "
                f"({len(self)}, m), got {c.shape}"
            )
        return wrap(self.space, self.space.lincomb(self.data, c if c.ndim == 2 else c[:, None]))

    def __rmatmul__(self, matrix: Array) -> Array:
        return matrix @ self.__array__()

    def inner(self, other: VectorsLike, product: Any = None) -> Array:
        """Return ``selfᴴ P other``, of shape ``(len(self), len(other))``."""
        return self.space.inner(self.data, weigh(product, as_vectors(other, self.space)).data)

    def pairwise_inner(self, other: VectorsLike, product: Any = None) -> Array:
        """Return the diagonal of `inner`, for equally many vectors."""
        x, y = _paired(self, weigh(product, as_vectors(other, self.space)))
        return self.space.pairwise_inner(x.data, y.data)

    def gramian(self, product: Any = None) -> Array:
        """Return ``selfᴴ P self``."""
        return self.inner(self, product)

    def norm(self, product: Any = None) -> Array:
        """Return the norm of each vector. It is real, and right for tiny and huge entries too."""
        with np.errstate(all="ignore"):
            squares = self.pairwise_inner(self, product).real
        sizes: Array = np.ones(len(squares))
        if not is_safe(squares):
            scaled, sizes = equilibrate(self)
            squares = scaled.pairwise_inner(scaled, product).real
            valid = (squares > 0) | (scaled.amax()[1] == 0)
            if not (valid & np.isfinite(squares)).all():
                raise not_definite(squares.min())
        sizes *= np.sqrt(squares)
        return sizes

    def dofs(self, indices: slice | ArrayLike) -> Array:
        """Return some entries of every vector, of shape ``(len(indices), len(self))``."""
        return self.space.dofs(self.data, as_indices(indices, self.space.dim, "entries"))

    def amax(self) -> tuple[Array, Array]:
        """Return, per vector, the index and the magnitude of its largest entry."""
        return self.space.amax(self.data)

    def to_numpy(self) -> Array:
        """Return a copy of shape ``(dim, len(self))``. ``np.asarray`` avoids the copy."""
        return self.__array__(copy=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        array = require_support(self.space, ToNumpy, "converting vectors to NumPy").to_numpy(
            self.data
        )
        if copy:
            return np.array(array, dtype)
        view: Array = np.asarray(array, dtype).view()
        view.setflags(write=False)
        return view

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, VectorArray):
            return NotImplemented
        if self.space != other.space or len(self) != len(other):
            return False
        return self.data is other.data or not np.any((self - other).amax()[1])

    def __hash__(self) -> int:
        return hash((self.space.dim, len(self)))

    def __repr__(self) -> str:
        return f"<VectorArray: {len(self)} in {describe(self.space)}>"

    def _factors(self, factor: ArrayLike) -> Any:
        factors = as_finite(factor, "a factor")
        if factors.shape not in ((), (1,), (len(self),)):
            raise InputError(
                f"{len(self)} vectors are scaled by one number or {len(self)}, "
                f"got shape {factors.shape}"
            )
        return factors.item() if factors.size == 1 else factors


Vectors: TypeAlias = VectorArray[Any]
VectorsLike: TypeAlias = VectorArray[Any] | ArrayLike
Generate: TypeAlias = Callable[..., Iterator[Vectors]]


def vectors(array: VectorsLike) -> VectorArray[Array]:
    """Copy the columns of an array of shape ``(dim, count)``, or one vector of shape ``(dim,)``.

    Here and wherever vectors are expected, a list or tuple of 1-D arrays is a list of vectors,
    while nested lists of numbers are a matrix.

    Examples
    --------
    >>> import numpy as np
    >>> import morfunc as mf
    >>> mf.vectors([1, 2, 3])
    <VectorArray: 1 in NumpySpace(3)>
    >>> mf.vectors([np.zeros(3), np.ones(3)])
    <VectorArray: 2 in NumpySpace(3)>
    """
    return owned(array)


def as_space(space: VectorSpace[Any] | int) -> VectorSpace[Any]:
    """Check a space. An integer stands for NumPy vectors of that length."""
    # An adapter comes here after every product with a matrix, so its class is looked at only once.
    kind: type = space.__class__
    if _has_methods(kind) and hasattr(space, "dim"):
        return space  # type: ignore[return-value]
    if isinstance(space, int | np.integer):
        return NumpySpace(int(space))
    require_members(space, SPACE_MEMBERS, "a vector space")
    return space


@functools.lru_cache
def _has_methods(kind: type) -> bool:
    return all(hasattr(kind, name) for name in SPACE_MEMBERS if name != "dim")


def wrap(space: VectorSpace[D], data: D) -> VectorArray[D]:
    """Wrap a container that nobody else can write to, without checking or copying it."""
    if isinstance(data, np.ndarray):
        data.setflags(write=False)
    result: VectorArray[D] = object.__new__(VectorArray)
    fields = result.__dict__
    fields["space"], fields["data"] = space, data
    return result


def zeros(space: VectorSpace[D], count: int) -> VectorArray[D]:
    return wrap(space, space.zeros(count))


def as_vectors(
    value: Any, space: VectorSpace[Any] | None = None, what: str = "the vectors"
) -> Vectors:
    """Check an argument. The result may share the caller's memory: use `owned` to keep it."""
    if isinstance(value, VectorArray):
        if space is not None and value.space is not space and value.space != space:
            raise InputError(
                f"{what} must be in {describe(space)} (dimension {space.dim}), "
                f"got {describe(value.space)} (dimension {value.space.dim})"
                + ("; the two do not compare equal" if space.dim == value.space.dim else "")
            )
        return value
    if isinstance(value, list | tuple):
        if spaces := [part.space for part in value if isinstance(part, VectorArray)]:
            return concat([as_vectors(part, space or spaces[0], what) for part in value])
        value = stacked(value, what, None if space is None else lambda dim, _: dim == space.dim)
    array = as_finite(value, what)
    if array.ndim not in (1, 2) or (space is not None and len(array) != space.dim):
        dim = "dim" if space is None else space.dim
        raise InputError(
            f"{what} must have shape ({dim},) or ({dim}, count), with vectors as columns, "
            f"got {array.shape}"
        )
    columns = array[:, None] if array.ndim == 1 else array.view()
    if space is None or isinstance(space, NumpySpace):
        return wrap(space or NumpySpace(len(array)), columns)
    maker = require_support(space, FromNumpy, f"taking {what} from an array")
    return wrap(space, maker.from_numpy(columns.copy()))


def as_vectors_for(product: Any, value: Any) -> Vectors:
    """Like `as_vectors`, where only an inner product may tell the dimension."""
    if product is not None and isinstance(value, list | tuple):
        size = (product.source.dim,) if supports(product, _Applies) else np.shape(product)[:1]
        value = stacked(value, "the vectors", lambda dim, _: (dim,) == size)
    return as_vectors(value)


def owned(value: Any, space: VectorSpace[Any] | None = None, what: str = "the vectors") -> Vectors:
    """Like `as_vectors`, but a later write to the argument does not reach the result."""
    result = as_vectors(value, space, what)
    return result if result is value else VectorArray(result.space, result.data)


def entries_of(u: Vectors) -> Array:
    """Return all entries for writing to a file, from any space."""
    return np.asarray(u) if supports(u.space, ToNumpy) else u.dofs(slice(None))


def iterate_on(space: VectorSpace[Any]) -> Generate | None:
    """Return ``run(generator, *arguments)`` for a space that is driven from afar, or else `None`.

    It runs a generator of vectors on the processes that hold them.
    """
    return space._iterate if supports(space, _Driven) else None


def concat(parts: Sequence[VectorArray[D]]) -> VectorArray[D]:
    """Join one or more arrays of one space."""
    if len(parts) == 1:
        return parts[0]
    return wrap(parts[0].space, parts[0].space.concat([part.data for part in parts]))


def axpy(a: complex | Array, x: VectorArray[D], y: VectorArray[D]) -> VectorArray[D]:
    """Return ``a x + y`` in one pass."""
    x, y = _paired(x, y)
    return wrap(x.space, x.space.axpy(a, x.data, y.data))


def weigh(product: Any, u: Vectors) -> Vectors:
    """Apply an inner product that is `None`, an operator, any kind of matrix, or weights."""
    if product is None:
        return u
    if supports(product, _Applies):
        return as_vectors(product.apply(as_vectors(u, product.source), None), u.space)
    if not hasattr(product, "matvec") and not scipy.sparse.issparse(product):
        product = as_floats(product, "the product")
        if product.ndim == 1:
            weights = as_weights(product, u.space.dim)[:, None]
            if isinstance(u.space, NumpySpace):
                return wrap(u.space, weights * u.data)
            maker = require_support(u.space, FromNumpy, "a product that is given as weights")
            return wrap(u.space, maker.from_numpy(weights * entries_of(u)))
    if product.shape != (u.space.dim,) * 2:
        raise InputError(f"the product must have shape {(u.space.dim,) * 2}, got {product.shape}")
    if not isinstance(u.space, NumpySpace):
        raise InputTypeError(f"a product on {describe(u.space)} must be an operator, not a matrix")
    return wrap(u.space, np.asarray(product @ u.data)) if len(u) else u


def as_weights(value: Any, dim: int) -> Array:
    """Check the diagonal of an inner product."""
    weights = as_finite(value, "the weights of the product")
    if weights.shape != (dim,):
        raise InputError(
            f"the product must have shape {(dim, dim)}, or be {dim} weights, one for each entry of "
            f"a vector; got {weights.shape}"
        )
    if (wrong := (weights.real <= 0) | (weights.imag != 0)).any():
        raise InputError(
            f"the weights of the product must be positive, but number {wrong.argmax()} is "
            f"{weights[wrong.argmax()]}"
        )
    return weights.real


def is_safe(squares: Array) -> bool:
    """Tell whether squared norms were computed without overflow or underflow."""
    return bool(((SAFE_SQUARES[0] < squares) & (squares < SAFE_SQUARES[1])).all())


def equilibrate(u: Vectors) -> tuple[Vectors, Array]:
    """Write ``u = scaled * sizes`` exactly, where each scaled vector's largest entry is near 1."""
    largest = np.asarray(u.amax()[1], float)
    if not np.isfinite(largest).all():
        raise NotFinite(f"vector {np.isfinite(largest).argmin()} holds NaN or inf")
    sizes = np.ldexp(1.0, np.frexp(largest)[1].clip(-1000, 1000))
    return u / sizes, sizes


def not_definite(square: float) -> InputError:
    return InputError(
        f"the product is not positive definite: it gives a vector the squared norm {square:.3g}"
    )


def _paired(x: VectorArray[D], y: VectorArray[D]) -> tuple[VectorArray[D], VectorArray[D]]:
    m, n = len(x), len(y)
    if m == n:
        return x, y
    if 1 not in (m, n):
        raise InputError(f"cannot pair {m} vectors with {n}; the counts must be equal, or one 1")
    return (x[np.zeros(n, int)], y) if m == 1 else (x, y[np.zeros(m, int)])
