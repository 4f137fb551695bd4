"""The Schur form of a dense system, and its split into a stable and an unstable part."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array
from morfunc._base.record import cached
from morfunc.errors import SolverError
from morfunc.systems.equations.descriptor import Descriptor, regular_solver
from morfunc.systems.equations.pencil import PoleError, Shifted
from morfunc.systems.equations.response import transfer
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
#: The error of the form is measured once a decade, and at so many of the sharpest resonances.
_RESONANCES = 6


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
        found = None if self._discrete or not len(a) else self._inverted()
        if found is None:
            self._a, self._rotation = _schur(a)
            self._c = (system.standard.c * self._scales) @ self._rotation
            self.poles, errors = diagonal_poles(self._a), np.full(len(a), _BLUR * self._norm)
        else:
            shift, inverse, outputs = found
            triangle, self._rotation = _schur(inverse)
            shifted = np.linalg.inv(triangle)
            # Outputs that had passed E⁻¹ would lose the slow states beside the fast ones.
            self._a, self._c = shift * np.eye(len(a)) - shifted, outputs @ self._rotation @ shifted
            self.poles = diagonal_poles(self._a)
            errors = _BLUR * abs(inverse).sum(axis=0).max() * abs(self.poles - shift) ** 2
        margins = 1 - abs(self.poles) if self._discrete else -self.poles.real
        self._stable = margins > errors
        self._margins = np.where(self._stable, margins, np.inf)
        self._sensitivities = _LIKELY * errors / self._margins

    def _inverted(self) -> tuple[float, Array, Array] | None:
        """Return σ, ``(σ - a)⁻¹`` and `c` times it for a stiff system, to halve the digits lost.

        The Schur form of `a` has errors of the size of the fastest pole. Those of the inverse, for
        σ halfway between slowest and fastest, are alike at both ends.
        """
        system = self._system
        pencil = system.proper.pencil

        def inverse(solver: Shifted, z: Array) -> tuple[Array, Array]:
            loads = system.embedded(self._scales[:, None] * z)
            x = np.asarray(solver.solve(wrap(pencil.space, loads)))
            outputs = system.original.c[0].data.conj().T @ x
            return (system.e @ x)[~system.algebraic] / self._scales[:, None], outputs

        if (solver := regular_solver(pencil, 0.0)) is None:
            return None
        z = inverse(solver, np.random.default_rng(0).normal(size=(system.order, 2)))[0]
        slowest = 1 / abs(inverse(solver, z / abs(z).max())[0]).max()
        shift = float(np.sqrt(slowest) * np.sqrt(self._norm))
        if self._norm <= _STIFF * slowest or (solver := regular_solver(pencil, shift)) is None:
            return None
        found, outputs = inverse(solver, np.eye(system.order))
        # Beside a pole, or far from normal, the inverse is no better.
        useful = abs(found).sum(axis=0).max() * shift < _STIFF**0.5
        return (shift, found, outputs) if useful else None

    def split(self) -> tuple[Part, Part, float]:
        """Return the unstable part, with all poles on the axis, and the stable part.

        The last number is the fraction by which rounding the poles may change the latter.
        """
        a, turn, chosen, coupling = self._separated
        count, rotation, c = int(chosen.sum()), self._rotation, self._c
        if turn is not None:
            rotation, c = rotation @ turn, c @ turn
        standard, scales = self._system.standard, self._scales[:, None]
        right, left = np.vstack([c, scales * rotation]), rotation / scales
        first, last = slice(count), slice(count, None)
        sides = (
            (first, right[:, first], left[:, first] - left[:, last] @ coupling.conj().T),
            (last, right[:, last] + right[:, first] @ coupling, left[:, last]),
        )
        unstable, stable = (
            Part(a[part, part], w.conj().T @ standard.b, v[: len(c)], v[len(c) :], w)
            for part, v, w in sides
        )
        return unstable, stable, float(self._sensitivities[~chosen].max(initial=0))

    def measured_error(self) -> float:
        """Return how far the response of this form is from that of the system, at a few points.

        The poles' sensitivities do not show what an ill-conditioned stiffness or `E` costs. It is
        not measured if nothing is ill-conditioned.
        """
        system, rest = self._system, ~self._separated[2]
        if self._norm * system.condition <= _STIFF * self._margins[rest].min(initial=np.inf):
            return 0.0
        a, turn = self._a, np.eye(len(self._a))
        if a.dtype.kind != "c":
            a, turn = scipy.linalg.rsf2csf(a, turn, check_finite=False)
        b = self._rotation.conj().T @ (system.standard.b / self._scales[:, None])
        a, b, c, gaps = -a.astype(complex), turn.conj().T @ b, self._c @ turn, [0.0]
        diagonal = a.diagonal().copy()
        for s in self._probes(rest):
            np.fill_diagonal(a, diagonal + s)
            own = c @ scipy.linalg.solve_triangular(a, b, check_finite=False) + system.d
            with contextlib.suppress(PoleError):
                gap = own - transfer(system.original, np.array([s]))[0]
                gaps.append(float(np.linalg.norm(gap, 2)))
        return max(gaps)

    def _probes(self, rest: Array) -> Array:
        """Return points on the axis, or the circle, that span the poles that are not kept."""
        stable, real = self.poles[rest], self._system.original.real
        rates = np.log(np.where(stable == 0, 0.1, stable)) if self._discrete else stable
        low, high = abs(rates).min() / 3, np.pi if self._discrete else 3 * abs(rates).max()
        grid = np.geomspace(low, high, int(abs(np.log10(high / low))) + 2)
        peaks = rates[(rates.imag if real else abs(rates.imag)) > -rates.real]
        points = 1j * np.r_[grid, peaks[np.argsort(-peaks.real)[:_RESONANCES]].imag]
        points = points if real else np.r_[points, -1j * grid]
        points = np.exp(points) if self._discrete else points
        # Beside a pole that is kept, its own rounding would be measured.
        distances = abs(points[:, None] - self.poles)
        return np.asarray(points[10 * distances.min(1) >= distances[:, rest].min(1)])

    @cached
    def _separated(self) -> tuple[Array, Array | None, Array, Array]:
        """Rotate the unstable poles first, and solve for what decouples them from the others."""
        unstable, size = ~self._stable, len(self._a)
        if unstable.all() or not unstable.any():
            count = int(unstable.sum())
            return self._a, None, unstable, np.zeros((count, size - count))
        distances = abs(self.poles[:, None] - self.poles[unstable]).min(axis=1)
        reorder, sylvester = scipy.linalg.get_lapack_funcs(("trsen", "trsyl"), [self._a])
        tried: dict[int, tuple[Array, Array, Array, Array]] = {}
        for reach in (0, *_REACHES):
            chosen = distances <= reach * self._norm
            if (count := int(chosen.sum())) in tried:
                continue
            a, rotation, *_, failed = reorder(chosen, self._a, np.eye(size), job="N")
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
    return scipy.linalg.schur(a, check_finite=False) if len(a) else (a, a)


def diagonal_poles(a: Array) -> Array:
    """Return the eigenvalues of a Schur form, in its order. Pairs are exactly conjugate."""
    poles, i = a.diagonal().astype(complex), np.flatnonzero(a.diagonal(-1))
    mean, half = (a[i, i] + a[i + 1, i + 1]) / 2, (a[i, i] - a[i + 1, i + 1]) / 2
    root = np.sqrt((half**2 + a[i, i + 1] * a[i + 1, i]).astype(complex))
    poles[i], poles[i + 1] = mean + root, mean - root
    return poles
