"""The lowest solutions of ``K x = λ M x``, where either matrix may be singular.

A small problem is solved whole. A large one is solved by the block Davidson method: a basis grows
by ``(K + σ M)⁻¹`` times the residuals of its Ritz pairs. The block starts random and is wider than
the number of pairs that are wanted, so no member of a multiple eigenvalue is left out. The basis is
orthonormal in ``K + τ M``, which is definite and, for τ high in the spectrum, well conditioned.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array
from morfunc.errors import InputError, SolverError
from morfunc.linalg.orthogonal import extend
from morfunc.operators.base import Solve, apply
from morfunc.systems.equations.pencil import dense
from morfunc.systems.structures.body import Body, not_definite
from morfunc.systems.structures.rounding import ROUND_OFF
from morfunc.vectors.array import Vectors, wrap, zeros
from morfunc.vectors.panels import Panels

#: Up to this size, LAPACK finds all pairs sooner than an iteration finds a few.
_SMALL = 250
#: The relative error of a converged vector, in energy. That of its eigenvalue is the square.
_TOLERANCE = 1e-10
#: The block has so many vectors more than are wanted, and the basis at most so many blocks.
_SPARE, _BLOCKS = 4, 6
#: After each so many steps the shift moves closer; after the second number the iteration fails.
_PATIENCE, _STEPS = 15, 300
#: A vector whose mass is less than this share of its ``K + τ M`` has no finite frequency.
_MASSLESS = 1e-13
#: No rounding of a singular mass makes that share as negative as this.
_NEGATIVE = -1e-4
#: Eigenvalues this far below the largest have lost digits to it, and are solved for again.
_FAR_BELOW = 1e-4
#: Pairs that are always computed: the six rigid motions of a solid, and one to compare them with.
_FEWEST = 7


def lowest(
    body: Body, count: int, shifted: tuple[float, Solve] | None = None
) -> tuple[Array, Vectors]:
    """Return the `count` lowest eigenvalues, or all that are finite, and M-orthonormal vectors.

    Those of rigid motions are exactly zero. `shifted` replaces that of the body.
    """
    if not body.size:
        return np.zeros(0), zeros(body.space, 0)
    wanted = max(count, _FEWEST)
    if body.has_matrices and body.size <= max(_SMALL, _BLOCKS * (wanted + _SPARE)):
        k, m = map(dense, body.pencil.matrices or ())
        x = wrap(body.space, ritz(k, m, body.scale)[1][:, :wanted].copy())
    else:
        x = _iterate(body, wanted, *(shifted or body.shifted))
    x = x[body.m.noise(x) < 1]  # Of the others, all the mass is rounding.
    values = body.k(x)
    values[body.rigid(values, x)] = 0
    order = np.argsort(values, kind="stable")[:count]
    return values[order], x[order]


def ritz(k: Array, m: Array, scale: float) -> tuple[Array, Array]:
    """Solve a dense problem for its finite eigenvalues, rising, and M-orthonormal vectors."""
    if not len(k):
        return np.zeros(0), k
    try:
        shares, y = scipy.linalg.eigh(scale * m, k + scale * m)
    except np.linalg.LinAlgError:
        raise not_definite() from None
    if shares[0] < _NEGATIVE:
        raise not_definite()
    finite = np.flatnonzero(shares > _MASSLESS)[::-1]
    values, y = scale * (1 / shares[finite] - 1), y[:, finite] * np.sqrt(scale / shares[finite])
    top, count = scale, len(values)
    while (count := int((values[:count] < _FAR_BELOW * top).sum())) > 1 and top > EPS * scale:
        low = y[:, :count]
        values[:count], turn = scipy.linalg.eigh(low.conj().T @ k @ low, low.conj().T @ m @ low)
        y[:, :count], top = low @ turn, min(abs(values[:count]).max(), _FAR_BELOW * top)
    return values, y


class _Subspace:
    """A basis with the projections of K and M on it."""

    def __init__(self, body: Body) -> None:
        self.body, self.product = body, body.pencil.at(body.scale)
        self.basis = Panels(body.space)
        self.projections = [np.zeros((0, 0))] * 2

    def grow(self, x: Vectors) -> None:
        try:
            new = extend(self.basis, x, self.product)[0]
        except InputError:
            raise not_definite() from None
        if not len(new):
            return
        old = len(self.basis)
        self.basis.append(new)
        for i, form in enumerate((self.body.k, self.body.m)):
            side = self.basis.inner(apply(form.operator, new))
            self.projections[i] = np.block([[self.projections[i], side[:old]], [side.conj().T]])

    def ritz(self, count: int) -> tuple[Array, Array]:
        values, y = ritz(self.projections[0], self.projections[1], self.body.scale)
        return values[:count], y[:, :count]

    def outside(self, x: Vectors) -> Vectors:
        """Return the part of some vectors that is orthogonal to the basis."""
        return x - self.basis @ self.basis.inner(apply(self.product, x))


def _iterate(body: Body, count: int, shift: float, solve: Solve) -> Vectors:
    k, m, width = body.k.operator, body.m.operator, count + _SPARE
    space, rng = _Subspace(body), np.random.default_rng(0)
    x = zeros(body.space, 0)
    for _ in range(2):  # In the first block, rigid motions drown all the others.
        start = body.random(width, rng)
        space.grow(solve(apply(m, start - x @ x.inner(start, m) if len(x) else start)))
        if not len(space.basis):
            return x
        x = space.basis @ space.ritz(width)[1]

    done = 0  # So many of the lowest pairs have converged, and are left alone until the end.
    for step in range(1, _STEPS):
        values, y = space.ritz(2 * width)
        if not len(values := values[:width]):
            return x[:0]
        x = space.basis @ y[:, done:width]
        residuals = apply(k, x) - apply(m, x) * values[done:]
        corrections = space.outside(solve(residuals))
        errors = abs(corrections.pairwise_inner(residuals))
        active = errors > _allowed(body, x, values[done:], shift)
        if not active[: count - done].any():
            if not done:
                return x[:count]
            done = 0
            continue
        done += int(active.argmax())
        if len(space.basis) + active.sum() > _BLOCKS * width:
            kept, space = space.basis @ y, _Subspace(body)
            space.grow(kept)
        space.grow(corrections[active])
        # A cluster far from zero, as on an elastic bed, is only resolved by a shift just below it.
        closer = (values[-1] - values[0]) - values[0]
        if not step % _PATIENCE and closer < min(shift, 0) and (found := body.solver(closer)):
            shift, solve = closer, found
    raise SolverError(
        f"the lowest {count} modes have not converged in {_STEPS} steps. If they end within a "
        "cluster of nearly equal frequencies, ask for enough modes to take in all of it"
    )


def _allowed(body: Body, x: Vectors, values: Array, shift: float) -> Array:
    """Return the energy that the errors of converged Ritz vectors may have."""
    reach = abs(values[-1] + shift)
    # Rounding perturbs each product with K, and so each vector by that over the gap to the rest.
    blur = body.k.round_off(x) * (EPS / ROUND_OFF)
    floor = blur**2 / reach + 1e3 * EPS**2 * (body.scale + values**2 / body.scale)
    return np.asarray(_TOLERANCE**2 * (abs(values + shift) + _FAR_BELOW * reach) + floor)
