"""Dense Lyapunov equations, solved for a square root of the solution.

A Gramian itself would lose half the digits of the small Hankel values. This is Hammarling's method
(1982), split in halves recursively so that its work is in matrix products.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.solvers.scaling import UNDERFLOW

#: LAPACK solves Sylvester equations entry by entry, which is quick only up to this size.
_LEAF = 48


def gramian_root(a: Array, b: Array, discrete: bool) -> Array:
    """Return `Z` such that ``P = Z Zᴴ`` solves ``a P + P aᴴ + b bᴴ = 0``, or ``a P aᴴ + b bᴴ = P``.

    `a` is stable and in Schur form, real or complex. `Z` is real if `a` and `b` are.
    """
    if not len(a):
        return np.zeros((0, 0))
    real, rotation = a.dtype.kind != "c" and b.dtype.kind != "c", None
    if a.diagonal(-1).any():
        a, rotation = scipy.linalg.rsf2csf(a, np.eye(len(a)), check_finite=False)
        b = rotation.conj().T @ b
    if discrete:
        # Cayley's transform has the same Gramian, and is triangular too.
        one = np.eye(len(a))
        a, b = (scipy.linalg.solve_triangular(a + one, x) for x in (a - one, 2**0.5 * b))
    dtype = np.result_type(a, b)
    root, scale = np.zeros(a.shape, dtype), abs(b).max() or 1.0
    _fill(root, a.astype(dtype), b.astype(dtype) / scale)
    root = scale * (root if rotation is None else rotation @ root)
    if real and root.dtype.kind == "c":
        return np.transpose(np.linalg.qr(np.vstack([root.real.T, root.imag.T]), mode="r"))
    return root


def _fill(u: Array, a: Array, b: Array) -> Array:
    """Write the triangular root into `u`, and return `q` with ``b = u q``.

    Then ``a u = u s``, where `s` is triangular with the diagonal of `a`, and ``s + sᴴ = -q qᴴ``.
    """
    if len(a) == 1:
        length = scipy.linalg.norm(b[0], check_finite=False)
        if length < UNDERFLOW**0.5:
            return 0 * b
        u[0, 0] = length / np.sqrt(-2 * a[0, 0].real)
        return np.asarray(b / u[0, 0])
    first, last = slice(len(a) // 2), slice(len(a) // 2, None)
    q = _fill(u[last, last], a[last, last], b[last])
    s = np.diag(a.diagonal()[last]) - np.triu(q @ q.conj().T, 1)
    load = -(a[first, last] @ u[last, last] + b[first] @ q.conj().T)
    u[first, last] = _sylvester(a[first, first], s, load)
    return np.vstack([_fill(u[first, first], a[first, first], b[first] - u[first, last] @ q), q])


def _sylvester(a: Array, s: Array, load: Array) -> Array:
    """Solve ``a x + x sᴴ = load`` for upper triangular `a` and `s`."""
    rows, columns = load.shape
    if max(rows, columns) <= _LEAF:
        solve = scipy.linalg.get_lapack_funcs("trsyl", [load])
        x, scale, _ = solve(a, s, load, tranb="C" if load.dtype.kind == "c" else "T")
        return np.asarray(x / scale)
    half = max(rows, columns) // 2
    first, last = slice(half), slice(half, None)
    if rows >= columns:
        x = _sylvester(a[last, last], s, load[last])
        return np.vstack([_sylvester(a[first, first], s, load[first] - a[first, last] @ x), x])
    x = _sylvester(a, s[last, last], load[:, last])
    rest = load[:, first] - x @ s[first, last].conj().T
    return np.hstack([_sylvester(a, s[first, first], rest), x])
