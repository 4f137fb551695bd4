"""The Schur form of a dense system, and its split into a stable and an unstable part."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array
from morfunc.errors import SolverError
from morfunc.systems.descriptor import Descriptor, regular_solver
from morfunc.systems.pencil import Shifted
from morfunc.vectors.array import wrap

#: A pole may be wrong by this fraction of the matrix's norm; one so near the axis is not stable.
_BLUR = 1e3 * EPS
#: The error of a bound counts this share of that, which is ten roundings.
_LIKELY = 1e-2
#: From this ratio of the fastest to the slowest rate on, the Schur form is that of an inverse.
_STIFF = 1e5
#: A split whose change of basis is larger than this may have cut through a multiple pole ...
_COUPLED = 1e4
#: ... so it is tried again with the poles within these fractions of the norm on the unstable side.
_REACHES = 10.0 ** np.arange(-12, -2)


class Part(NamedTuple):
    """``z' = a z + b u`` and ``y = c z``, for the state ``x = states z``, or ``z = dualsᴴ x``."""

    a: Array
    b: Array
    c: Array
    states: Array
    duals: Array


class Schur:
    """A system in coordinates in which `a` is triangular, with 2 × 2 blocks if it is real."""

    def __init__(self, system: Descriptor) -> None:
        self._system, a = system, system.standard.a
        self._discrete = system.original.dt is not None
        self._scales = np.ones(len(a))
        if len(a):
            a, _, _, self._scales, _ = scipy.linalg.get_lapack_funcs("gebal", [a])(a, scale=1)
        self._norm = float(abs(a).sum(axis=0).max(initial=0))
        shift, inverse = (0.0, None) if self._discrete or not len(a) else self._inverted()
        self._a, self._rotation = _schur(a if inverse is None else inverse)
        if inverse is not None:
            self._a = shift * np.eye(len(a)) - np.linalg.inv(self._a)
        self.poles = diagonal_poles(self._a)
        errors = np.full(len(a), _BLUR * self._norm)
        if inverse is not None:
            errors = _BLUR * abs(inverse).sum(axis=0).max() * abs(self.poles - shift) ** 2
        margins = 1 - abs(self.poles) if self._discrete else -self.poles.real
        self._stable = margins > errors
        self._sensitivities = _LIKELY * errors / np.where(self._stable, margins, np.inf)

    def _inverted(self) -> tuple[float, Array | None]:
        """Return σ and ``(σ - a)⁻¹`` for a stiff system, which halves the digits that it loses.

        The Schur form of `a` has errors of the size of the fastest pole. Those of the inverse, for
        σ halfway between slowest and fastest, are alike at both ends.
        """
        system = self._system
        pencil = system.proper.pencil

        def inverse(solver: Shifted, z: Array) -> Array:
            loads = system.embedded(self._scales[:, None] * z)
            x = np.asarray(solver.solve(wrap(pencil.space, loads)))
            return np.asarray((system.e @ x)[~system.algebraic] / self._scales[:, None])

        if (solver := regular_solver(pencil, 0.0)) is None:
            return 0.0, None
        z = inverse(solver, np.random.default_rng(0).normal(size=(system.order, 2)))
        slowest = 1 / abs(inverse(solver, z / abs(z).max())).max()
        shift = float(np.sqrt(slowest) * np.sqrt(self._norm))
        solver = regular_solver(pencil, shift) if self._norm > _STIFF * slowest else None
        found = None if solver is None else inverse(solver, np.eye(system.order))
        # Beside a pole, or far from normal, the inverse is no better.
        useful = found is not None and abs(found).sum(axis=0).max() * shift < _STIFF**0.5
        return shift, found if useful else None

    def split(self) -> tuple[Part, Part, float]:
        """Return the unstable part, with all poles on the axis, and the stable part.

        The last number is the fraction by which rounding the poles may change the latter.
        """
        a, rotation, chosen, coupling = self._separated()
        count = int(chosen.sum())
        standard, scales = self._system.standard, self._scales[:, None]
        right, left = scales * rotation, rotation / scales
        first, last = slice(count), slice(count, None)
        sides = (
            (first, right[:, first], left[:, first] - left[:, last] @ coupling.conj().T),
            (last, right[:, last] + right[:, first] @ coupling, left[:, last]),
        )
        unstable, stable = (
            Part(a[part, part], w.conj().T @ standard.b, standard.c @ v, v, w)
            for part, v, w in sides
        )
        return unstable, stable, float(self._sensitivities[~chosen].max(initial=0))

    def _separated(self) -> tuple[Array, Array, Array, Array]:
        """Order the unstable poles first, and solve for what decouples them from the others."""
        unstable, size = ~self._stable, len(self._a)
        if unstable.all() or not unstable.any():
            count = int(unstable.sum())
            return self._a, self._rotation, unstable, np.zeros((count, size - count))
        distances = abs(self.poles[:, None] - self.poles[unstable]).min(axis=1)
        reorder, sylvester = scipy.linalg.get_lapack_funcs(("trsen", "trsyl"), [self._a])
        tried: dict[int, tuple[Array, Array, Array, Array]] = {}
        for reach in (0, *_REACHES):
            chosen = distances <= reach * self._norm
            if (count := int(chosen.sum())) in tried:
                continue
            a, rotation, *_, failed = reorder(chosen, self._a, self._rotation, job="N")
            if failed:
                continue
            x, scale = np.zeros((size, 0)), 1.0
            if count < size:
                blocks = a[:count, :count], a[count:, count:], -a[:count, count:]
                x, scale, _ = sylvester(*blocks, isgn=-1)
            tried[count] = a, rotation, chosen, x / scale
            if abs(x).max(initial=0) <= _COUPLED * scale:
                break
        if not tried:
            raise SolverError("the stable poles are too close to the unstable ones to be split off")
        # More poles are kept only if that helps a good deal.
        least = min(abs(found[3]).max(initial=0) for found in tried.values())
        limit = max(_COUPLED, 100 * least)
        return next(found for found in tried.values() if abs(found[3]).max(initial=0) <= limit)


def _schur(a: Array) -> tuple[Array, Array]:
    return scipy.linalg.schur(a, check_finite=False) if len(a) else (a, a)  # type: ignore[no-any-return]


def diagonal_poles(a: Array) -> Array:
    """Return the eigenvalues of a Schur form, in its order. Pairs are exactly conjugate."""
    poles, i = a.diagonal().astype(complex), np.flatnonzero(a.diagonal(-1))
    mean, half = (a[i, i] + a[i + 1, i + 1]) / 2, (a[i, i] - a[i + 1, i + 1]) / 2
    root = np.sqrt((half**2 + a[i, i + 1] * a[i + 1, i]).astype(complex))
    poles[i], poles[i + 1] = mean + root, mean - root
    return poles
