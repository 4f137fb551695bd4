"""How much of some vectors is only rounding, told from the digits that their entries use.

Vectors are always held in double precision. Entries that were once single or half precision end in
zero bits, but so do exact data such as small integers. Rounded ones fill the shorter format to its
last bits.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from morfunc._base.checks import EPS, Array
from morfunc.linalg.orthogonal import round_off
from morfunc.vectors.array import Vectors
from morfunc.vectors.numpy_space import NumpySpace

#: The bits after the leading one, in double, single and half precision.
_DOUBLE, _SINGLE, _HALF = 52, 23, 10
#: So many rows rule out nearly all data in double precision. A solver is asked for no more than
#: the second number, and so many entries are searched for signs of rounding.
_GLANCE, _SOLVER_ROWS, _SEARCHED = 8, 512, 2**14
#: So many different entries that fill a format are no coincidence.
_WITNESSES = 8
#: Exact multiples of one step, such as counts or k / 1024, can fill half precision, but only
#: between two neighbouring powers of two. Rounded data must do so in this many such ranges.
_HALF_RANGES = 3
#: `round_off` allows for about this many times an error of EPS in each entry.
_MARGIN = 4


def precision_of(x: Vectors, declared: Any = None) -> float:
    """Return the epsilon of the shorter format that `x` was rounded to, or 0 if there is none.

    `declared` is the type of the array that `x` came from, if known; it lowers the burden of proof.
    """
    if not len(x) or not x.space.dim or _spare_bits(_rows(x, _GLANCE)) < _DOUBLE - _SINGLE:
        return 0.0
    values = _reals(x.data) if isinstance(x.space, NumpySpace) else _rows(x, _SOLVER_ROWS)
    if (spare := _spare_bits(values)) < _DOUBLE - _SINGLE:
        return 0.0
    bits = _HALF if spare >= _DOUBLE - _HALF else _SINGLE
    values = values[values != 0]
    if len(values) > _SEARCHED:
        values = values[np.random.default_rng(0).integers(len(values), size=_SEARCHED)]
    values = np.unique(abs(values))
    if (values == np.rint(values)).all() and values.max(initial=0) <= 2 ** (bits + 1):
        return 0.0
    last = values.view(np.uint64) >> np.uint64(_DOUBLE - bits)
    filling = np.count_nonzero(last & np.uint64(3))
    if (
        isinstance(declared, np.dtype)
        and declared.kind in "fc"
        and np.finfo(declared).nmant == bits
    ):
        return 2.0**-bits if filling else 0.0
    ranges = np.unique(np.frexp(values[last & np.uint64(1) != 0])[1])
    rounded = filling >= _WITNESSES and (bits == _SINGLE or len(ranges) >= _HALF_RANGES)
    return 2.0**-bits if rounded else 0.0


def rounding_of(x: Vectors, product: Any, precision: float) -> float:
    """Return ``sqrt(Σ ‖e‖²)`` for errors `e` of this relative size in each entry of `x`.

    If `x` had rank `r` before it was rounded, its further singular values sum up to less than that,
    in the same sense (Eckart and Young).
    """
    if not precision:
        return 0.0
    rough = np.hypot.reduce(round_off(x, product)) / (_MARGIN * EPS)
    return precision * max(total_norm(x, product), float(rough))


def total_norm(x: Vectors, product: Any) -> float:
    """Return ``sqrt(Σ ‖x‖²)``, also where the product is blind to some of the vectors."""
    lengths = x.norm()
    if product is None or not lengths.any():
        return float(np.hypot.reduce(lengths))
    unit = x / lengths.max()
    return float(lengths.max() * np.sqrt(abs(unit.pairwise_inner(unit, product)).sum()))


def _rows(x: Vectors, count: int) -> Array:
    dim = x.space.dim
    count = min(count, dim)
    return _reals(x.dofs((2 * np.arange(count) + 1) * dim // (2 * count)))


def _reals(entries: Array) -> Array:
    flat = np.asarray(entries, complex if np.iscomplexobj(entries) else float).ravel("K")
    return flat.view(float)


def _spare_bits(values: Array) -> int:
    """Return how many of the last bits are zero in all values."""
    used = int(np.bitwise_or.reduce(values.view(np.uint64))) | 1 << _DOUBLE
    return (used & -used).bit_length() - 1
