"""State-space matrices for transfer functions that are given by polynomials or by their roots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from morfunc._base.checks import EPS, Array, as_finite
from morfunc.errors import InputError

#: Roots that miss being conjugate by this fraction are a pair.
_PAIRED = 100 * EPS


class Matrices(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: Array


def from_polynomials(
    numerators: Sequence[Sequence[ArrayLike]], denominators: Sequence[Sequence[ArrayLike]]
) -> Matrices:
    """Realize a table of quotients, with a row for each output and falling powers.

    The entries of a column that have the same denominator share their states.
    """
    outputs, inputs = len(numerators), len(numerators[0])
    groups: dict[tuple[int, tuple[complex, ...]], dict[int, Array]] = {}
    for i, j in np.ndindex(outputs, inputs):
        top, bottom = (_trimmed(table[i][j]) for table in (numerators, denominators))
        if not len(bottom):
            raise InputError("a denominator of the transfer function is zero")
        if len(top):
            groups.setdefault((j, tuple(bottom / bottom[0])), {})[i] = top / bottom[0]
    parts = [Matrices(*map(np.zeros, [(0, 0), (0, inputs), (outputs, 0), (outputs, inputs)]))]
    for (j, monic), tops in groups.items():
        rows = [tops.get(i, np.zeros(0)) for i in range(outputs)]
        one, place = _companion(rows, np.array(monic)), np.eye(inputs)[[j]]
        parts.append(one._replace(b=one.b @ place, d=one.d @ place))
    a, b, c, d = zip(*parts, strict=True)
    return Matrices(scipy.linalg.block_diag(*a), np.vstack(b), np.hstack(c), np.sum(d, axis=0))


def from_roots(zeros: ArrayLike, poles: ArrayLike, gain: ArrayLike) -> Matrices:
    """Realize a chain of small sections. Multiplied out, a high order would lose its roots."""
    zeros, poles = as_finite(zeros, "the zeros"), as_finite(poles, "the poles")
    if zeros.ndim > 1 and len(zeros) > 1:
        raise InputError("zeros for several outputs are ambiguous; convert its to_ss() instead")
    _require_proper(zeros.size, poles.size)
    tops, bottoms = _real_factors(zeros.ravel()), _real_factors(poles.ravel())
    if tops is None or bottoms is None:
        tops, bottoms = ([np.array([1, -root]) for root in r.ravel()] for r in (zeros, poles))
    a, b, c = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))
    d = as_finite(gain, "the gain").reshape(1, 1)
    for k, bottom in enumerate(bottoms):
        f = _companion([tops[k] if k < len(tops) else np.ones(1)], bottom)
        a = np.block([[a, np.zeros((len(a), len(f.a)))], [f.b @ c, f.a]])
        b, c, d = np.vstack([b, f.b @ d]), np.hstack([f.d @ c, f.c]), f.d @ d
    return Matrices(a, b, c, d)


def _real_factors(roots: Array) -> list[Array] | None:
    """Return real quadratics, and last any linear factor; or `None` if roots lack conjugates."""
    real = abs(roots.imag) <= _PAIRED * abs(roots)
    upper, lower = roots[~real & (roots.imag > 0)], list(roots[~real & (roots.imag < 0)].conj())
    if len(upper) != len(lower):
        return None
    for root in upper:
        if abs(lower.pop(int(abs(root - np.array(lower)).argmin())) - root) > _PAIRED * abs(root):
            return None
    singles = np.sort(roots[real].real)
    pairs = [np.array([1, -2 * root.real, abs(root) ** 2]) for root in upper]
    return pairs + [np.poly(singles[k : k + 2]) for k in range(0, len(singles), 2)]


def _companion(numerators: Sequence[Array], monic: Array) -> Matrices:
    """Return the controllable form for one input, with states in units that balance it."""
    n = len(monic) - 1
    _require_proper(max(map(len, numerators)) - 1, n)
    tops = np.array([np.pad(top, (n + 1 - len(top), 0)) for top in numerators])
    a = np.eye(n, k=-1, dtype=monic.dtype)
    a[:1] = -monic[1:]
    # The geometric mean of the roots that are not zero, as a power of two.
    last = np.flatnonzero(monic)[-1]
    units = 2.0 ** (-np.arange(n) * np.round(np.log2(abs(monic[last])) / max(last, 1)))
    c = (tops[:, 1:] - tops[:, :1] * monic[1:]) * units
    return Matrices(a * units / units[:, None], np.eye(n, 1), c, tops[:, :1])


def _trimmed(polynomial: ArrayLike) -> Array:
    return np.trim_zeros(as_finite(polynomial, "a transfer function").ravel(), "f")


def _require_proper(zeros: int, poles: int) -> None:
    if zeros > poles:
        raise InputError(
            f"the transfer function is improper, with {zeros} zeros and {poles} poles, so it has "
            "no state-space form; add fast poles, as with the filter of a PID controller"
        )
