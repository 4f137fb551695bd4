"""Proper orthogonal decomposition: the singular value decomposition in an inner product."""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from morfunc._base.checks import EPS, Array, as_count, as_finite, as_tolerance, describe, read_only
from morfunc._base.record import Record, record
from morfunc.errors import InputError, InputTypeError
from morfunc.linalg.gramian import MAX_GRAMIAN, eigenpairs, gramian_of, sharing_cores
from morfunc.linalg.orthogonal import (
    DOUBTFUL,
    RANK_TOLERANCE,
    absorb,
    blocks_of,
    orthonormalize,
    round_off,
    span,
)
from morfunc.linalg.precision import precision_of, rounding_of, total_norm
from morfunc.linalg.sketch import can_sketch
from morfunc.vectors.array import (
    SAFE_SQUARES,
    Vectors,
    VectorsLike,
    as_vectors_for,
    not_definite,
    owned,
    zeros,
)
from morfunc.vectors.panels import Panels

#: A Gramian squares the singular values, so it resolves them only down to about 1e-8 of the
#: largest. Above this fraction they have eight digits, and refining the modes doubles that.
_RESOLVED = 1e-4
#: The refined values are as good down to this fraction, but their coefficients are not, which
#: matters only if the truncation leaves no error to speak of.
_RESOLVED_VALUES = 1e-5
#: An iteration has found a mode when its residual is this fraction of its singular value, or
#: round-off beside the largest. The value then has twice as many digits.
_FOUND = 1e-10
#: It is tried if there is time for this many rounds, and left if the values fall below this.
_MIN_ROUNDS, _LOW_RANK = 6, 1e-9
#: Parts of a vector below this fraction of its norm change no singular value that is returned.
_NOISE = 16 * EPS
#: So many modes are tried for where only the energy limits them.
_LIKELY_SIZE = 24
#: Modes that hold the wanted energy exactly must not seem to miss it by round-off.
_TIE = 1e-12


@record
class Pod(Record):
    """The result of `pod`: ``vectors ≈ mean + modes @ coefficients``.

    Attributes
    ----------
    modes : VectorArray
        `r` orthonormal vectors, the most important first.
    singular_values : ndarray of shape (r,)
        Positive and descending.
    coefficients : ndarray of shape (r, count)
        Row `i` is ``singular_values[i]`` times a conjugated right singular vector.
    mean : VectorArray
        One vector: the mean with ``center=True``, and else zero.
    """

    modes: Vectors
    singular_values: Array
    coefficients: Array
    mean: Vectors = attrs.field(default=None)

    def __attrs_post_init__(self) -> None:
        arrays = {name: getattr(self, name) for name in ("singular_values", "coefficients")}
        self._set(**{name: read_only(as_finite(a, name).copy()) for name, a in arrays.items()})
        self._set(modes=owned(self.modes, what="the modes"))
        if not len(self.modes) == len(self.singular_values) == len(self.coefficients):
            raise InputError("modes, singular_values and coefficients must be equally many")
        space = self.modes.space
        self._set(mean=zeros(space, 1) if self.mean is None else owned(self.mean, what="the mean"))
        if len(self.mean) != 1:
            raise InputError(f"the mean must be one vector, got {len(self.mean)}")


class Truncation(NamedTuple):
    """When to stop taking modes: at whichever limit comes first."""

    size: int | None
    rtol: float
    tol: float
    #: The fraction of the sum of the squared singular values that may be left out.
    loss: float = 0.0
    #: The norm of errors of one unit in the last place of each entry of the vectors.
    noise: float = 0.0

    @classmethod
    def checked(
        cls, size: int | None, rtol: float | None, tol: float | None, energy: float | None = None
    ) -> Truncation:
        if energy is not None and not 0 < as_tolerance(energy, "energy") <= 1:
            raise InputError(f"energy must be a fraction in (0, 1], such as 0.9999, got {energy}")
        return cls(
            None if size is None else as_count(size, "size"),
            max(as_tolerance(rtol, "rtol"), RANK_TOLERANCE),
            as_tolerance(tol, "tol"),
            0.0 if energy is None else 1 - float(energy),
        )

    def allowance(self, values: Array, rest: float = 0.0) -> float:
        """Return the norm of the singular values that may be left out."""
        share = self.loss**0.5 * (1 + _TIE) * np.hypot.reduce(values, initial=rest)
        return max(self.tol, float(share))

    def count(self, values: Array, rest: float = 0.0) -> int:
        """Return how many descending singular values to keep; `rest` is the norm of all others."""
        errors = np.hypot(np.hypot.accumulate(values[::-1])[::-1], rest)
        large = values > self.rtol * values.max(initial=0)
        # One rounding errs by half a unit. Several add up to more, but in no single direction.
        real = (values > self.noise / 2) | (errors > self.noise)
        wanted = large & real & (errors > self.allowance(values, rest))
        return int(wanted[: self.size].sum())


def pod(
    vectors: VectorsLike,
    *,
    size: int | None = None,
    rtol: float | None = None,
    tol: float | None = None,
    energy: float | None = None,
    center: bool = False,
    product: Any = None,
) -> Pod:
    """Find the orthonormal modes that approximate some vectors best in the ℓ² sense.

    One Gramian is enough where all wanted singular values exceed about 1e-5 of the largest; each
    then has six digits at worst. Otherwise the vectors are orthonormalized first, so that every
    value has an absolute error of a few roundings of the largest, as from LAPACK.

    Entries that were rounded to single or half precision are recognized, in whatever type they
    come. The last modes are then left out as far as that rounding can account for them.

    Parameters
    ----------
    vectors
        Any number of vectors, even more than their dimension.
    size
        Return at most this many modes.
    rtol
        Leave out singular values below `rtol` times the largest. Those below 1e-13 of it are
        round-off, and always left out.
    tol
        Take just enough modes for ``sqrt(Σ ‖x - Πx‖²) ≤ tol``, where Π projects onto them.
    energy
        Take the fewest modes that hold this fraction of the sum of all squared singular values.
    center
        Decompose the vectors less their mean. All limits then refer to those differences.
    product
        The inner product: an operator, a matrix, or a positive weight for each entry, such as the
        volumes of cells. Euclidean by default.

    Examples
    --------
    >>> import morfunc as mf
    >>> result = mf.linalg.pod([[3, 0, 0], [0, 4, 0], [0, 0, 1e-3]], rtol=1e-2)
    >>> len(result.modes), result.singular_values
    (2, array([4., 3.]))
    >>> result = mf.linalg.pod([[292, 294], [300, 300]], center=True)
    >>> len(result.modes), result.mean.to_numpy().ravel()
    (1, array([293., 300.]))
    """
    x, truncation = as_vectors_for(product, vectors), Truncation.checked(size, rtol, tol, energy)
    if not isinstance(center, bool | np.bool_):
        raise InputTypeError(f"center must be True or False, got {describe(center)}")
    precision = precision_of(x, vectors.dtype if isinstance(vectors, np.ndarray) else None)
    if not (center and len(x)):
        noise = rounding_of(x, product, precision)
        return decompose(x, truncation._replace(noise=noise), product)[0]
    # The differences keep the round-off of the offset, however small they are.
    noise = rounding_of(x, product, max(precision, _NOISE))
    weights = np.full(len(x), 1 / len(x))
    mean = x @ weights
    mean = mean + (x - mean) @ weights  # A long sum errs by many roundings.
    return decompose(x - mean, truncation._replace(noise=noise), product)[0].with_(mean=mean)


def decompose(x: Vectors, truncation: Truncation, product: Any) -> tuple[Pod, Array]:
    """Return the POD, and the singular values that it leaves out (the tiny ones roughly)."""
    with sharing_cores(x, product):
        few = _iterated(x, truncation, product) if len(x) > MAX_GRAMIAN else None
        return few or _direct(x, truncation, product)


def _direct(x: Vectors, truncation: Truncation, product: Any) -> tuple[Pod, Array]:
    """Orthonormalize the vectors, or their leading directions, and decompose the small factor."""
    basis = Panels(x.space)
    # A sketch is the better start where the smallest values are wanted.
    sketchable = can_sketch(x, product)
    limited = truncation.size is not None or truncation.tol or truncation.loss
    everything = not limited and truncation.rtol < _RESOLVED
    skipped = len(x) > MAX_GRAMIAN or (sketchable and everything)
    gramian = None if skipped else gramian_of(x, product)
    leading = None if gramian is None else _leading_directions(gramian, truncation)
    directions, left_out = leading or (None, np.zeros(0))
    if directions is not None:
        x, truncation = x @ directions, truncation._replace(tol=0.0, loss=0.0, noise=0.0)
        gramian = gramian_of(x, product) if len(blocks_of(x)) == 1 else None
    elif sketchable:
        gramian = None
    q: Panels | Vectors = basis
    if len(blocks_of(x)) > 1:
        r = absorb(basis, x, product, _NOISE)
        mixing = np.eye(len(r))
    else:
        q, mixing, _, new, norms = span(basis, x, product, _NOISE, gramian)
        r = new * norms
    if directions is not None:
        r = r @ directions.conj().T
    rotation, values, right = np.linalg.svd(r, full_matrices=False)
    if directions is None and values.min(initial=np.inf) < DOUBTFUL * values.max(initial=0):
        floor = np.hypot.reduce(round_off(x, product)) / values[0]
        truncation = truncation._replace(rtol=max(truncation.rtol, floor))
    n = truncation.count(values)
    result = Pod(q @ (mixing @ rotation[:, :n]), values[:n], values[:n, None] * right[:n])
    return result, np.concatenate([values[n:], left_out])


def _iterated(x: Vectors, truncation: Truncation, product: Any) -> tuple[Pod, Array] | None:
    """Find a few modes of many vectors by subspace iteration, unless that converges too slowly."""
    size = _LIKELY_SIZE if truncation.size is None and truncation.loss else truncation.size
    width = 2 * (size or 0) + 16
    # The energy that is left is a difference of squares, which resolves no more than a Gramian.
    if not size or truncation.tol or 0 < truncation.loss < _RESOLVED_VALUES**2:
        return None
    if len(x) < _MIN_ROUNDS * width:
        return None
    total = total_norm(x, product) if truncation.loss else 0.0
    images = x @ np.random.default_rng(0).standard_normal((len(x), width))
    worst = np.inf
    # With more rounds, it would cost as much as orthonormalizing all vectors.
    for rounds_left in reversed(range(len(x) // width)):
        q = orthonormalize(images, product=product)
        rotation, values, right = np.linalg.svd(x.inner(q, product).conj().T, full_matrices=False)
        rest = total * max(1 - np.sum((values / total) ** 2), 0) ** 0.5 if total else 0.0
        n = truncation.count(values, rest)
        if n in (0, len(values)) or values[n] < _LOW_RANK * values[0]:
            return None  # The rank is low, which makes the other way both cheap and exact.
        modes, images = q @ rotation[:, :n], x @ right.conj().T
        residuals = (images[:n] - modes * values[:n]).norm(product)
        before, worst = worst, (residuals / (_FOUND * values[:n] + _NOISE * values[0])).max()
        if worst <= 1:
            return Pod(modes, values[:n], values[:n, None] * right[:n]), values[n:]
        if worst >= before or worst * (worst / before) ** rounds_left > 1:
            break
    return None


def _leading_directions(gramian: Array, truncation: Truncation) -> tuple[Array, Array] | None:
    """Return the wanted right singular vectors and the other values, if the Gramian tells."""
    if not SAFE_SQUARES[0] < abs(gramian).max(initial=0) < SAFE_SQUARES[1]:
        return None
    squares, directions = eigenpairs((gramian + gramian.conj().T) / 2)
    if squares[-1] < -_RESOLVED * abs(squares[0]):
        raise not_definite(squares[-1])
    values = np.sqrt(abs(squares))
    n = truncation.count(values)
    resolved = _RESOLVED * values[0]
    # A finer limit could ask for more modes than the Gramian can tell from its own noise.
    decided = n in (truncation.size, len(values)) or (
        max(truncation.rtol * values[0], truncation.allowance(values), truncation.noise) >= resolved
    )
    truncated = n < len(values) and values[n] > _RESOLVED_VALUES * values[0] / 10
    smallest = _RESOLVED_VALUES * values[0] if truncated else resolved
    if not decided or values[:n].min(initial=np.inf) < smallest:
        return None
    return directions[:, :n], values[n:]
