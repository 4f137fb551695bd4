"""The best approximation of a small dense system in the H2 norm, by an IRKA that cannot cycle.

For the system ``(A, B, C)`` and a stable candidate ``(a, b, c)``, let

    A X + X aᴴ + B bᴴ = 0,    Aᴴ Y + Y a + Cᴴ c = 0,

and let `P` and `Q` be the candidate's Gramians. The squared error falls fastest along
``(Yᴴ X - Q P, Yᴴ B - Q b, C X - c P)``, which is zero where the interpolation conditions hold
(Wilson, 1970). IRKA projects on ``X P⁻¹`` and ``Y Q⁻¹``. To first order, its step is a linear map
of that gradient. Here this map is the first guess of the inverse Hessian in the L-BFGS method, and
a line search keeps each candidate stable and better than the last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array
from morfunc._base.record import cached
from morfunc.systems.balance.lyapunov import Small

#: The steps that L-BFGS remembers. Then it begins anew, in balanced coordinates.
_MEMORY = 40
#: A line search halves the step at most so many times.
_HALVINGS = 20
#: The share of the promised gain that a step must bring.
_SUFFICIENT = 1e-4
#: Squared errors that differ by this fraction of the squared norm cannot be told apart.
_RESOLVED = 1e4 * EPS
#: After so many steps that neither lower the error nor the defect, round-off has the last word.
_PATIENCE = 25
#: A response counts as at least this fraction of the most that the H2 norm allows at its point.
_FLOOR = 1e-4


class Conditions(NamedTuple):
    """``G(s) r``, ``G(s)ᴴ l`` and ``lᴴ G'(s) r``, with a column or an entry for each point."""

    right: Array
    left: Array
    slopes: Array


class Candidate:
    """A stable reduced system, with what IRKA asks of it."""

    def __init__(self, system: Small) -> None:
        self.system = system
        self.schur, self.rotation = scipy.linalg.schur(system.a, check_finite=False)
        # The 2 × 2 blocks of a real Schur form have the real parts on their diagonals.
        self.stable = bool((self.schur.diagonal().real < 0).all())

    def solve(self, triangular: Array, load: Array, dual: bool = False) -> Array:
        """Solve ``T X + X aᴴ + load = 0``, or ``Tᴴ X + X a + load = 0``, for a Schur form `T`."""
        trsyl = scipy.linalg.get_lapack_funcs("trsyl", [triangular, self.schur])
        side = {"trana" if dual else "tranb": "C" if trsyl.dtype.kind == "c" else "T"}
        x, scale, _ = trsyl(triangular, self.schur, -load @ self.rotation, **side)
        return np.asarray(x @ self.rotation.conj().T / scale)

    @cached
    def gramians(self) -> tuple[Array, Array]:
        (_, b, c), u = self.system, self.rotation
        p = u @ self.solve(self.schur, u.conj().T @ b @ b.conj().T)
        q = u @ self.solve(self.schur, (c @ u).conj().T @ c, dual=True)
        return (p + p.conj().T) / 2, (q + q.conj().T) / 2

    @cached
    def inverses(self) -> tuple[Array, Array]:
        return _inverse(self.gramians[0]), _inverse(self.gramians[1])

    @cached
    def square(self) -> float:
        """The square of the H2 norm."""
        return float(np.vdot(self.system.c, self.system.c @ self.gramians[0]).real)

    @cached
    def _modes(self) -> tuple[Array, Array, Array]:
        return scipy.linalg.eig(self.system.a, left=True, check_finite=False)  # type: ignore[no-any-return]

    @cached
    def tangents(self) -> tuple[Array, Array, Array]:
        """The mirror images of the poles, and the right and left directions of their residues."""
        (poles, left, right), (_, b, c) = self._modes, self.system
        return -poles.conj(), b.conj().T @ left, c @ right

    def unmixing(self, real: bool) -> Array:
        """Return what takes the solutions at the `tangents` to ``X P⁻¹``, the basis of `system`.

        With `real`, the solutions at two conjugate points are given by real and imaginary part.
        """
        modes = self._modes[1]
        if real:
            modes = np.where(self.tangents[0].imag < 0, -modes.imag, modes.real)
        return np.asarray(np.linalg.pinv(modes) @ self.inverses[0])

    def conditions(self, x: Array, y: Array, b: Array, c: Array) -> Conditions:
        """Return those of a system with the matrices `b` and `c`, from its `X` and `Y`."""
        x, y = x @ self._modes[1], y @ self._modes[2]
        return Conditions(c @ x, b.conj().T @ y, -(y.conj() * x).sum(axis=0))

    def defects(self, full: Conditions) -> Array:
        """Return, for each point, the largest relative mismatch in the three conditions."""
        own = self.conditions(*self.gramians, *self.system[1:])
        points, *directions = self.tangents
        right, left = (np.linalg.norm(x, axis=0) for x in directions)
        most = _FLOOR * np.sqrt(abs(self.square) / (2 * abs(points.real)))
        floors = most * right, most * left, most * right * left / abs(points.real)
        with np.errstate(all="ignore"):
            ratios = [
                _lengths(x - y) / (_lengths(x) + floor)
                for x, y, floor in zip(full, own, floors, strict=True)
            ]
        return np.asarray(np.nan_to_num(np.max(ratios, axis=0), nan=np.inf))

    def balanced(self) -> Candidate:
        """Return the same with equal diagonal Gramians, unless round-off hides those."""
        try:
            reach, sight = map(np.linalg.cholesky, self.gramians)
            _, values, vh = np.linalg.svd(sight.conj().T @ reach)
            (a, b, c), t = self.system, reach @ vh.conj().T / np.sqrt(values)
            found = Candidate(Small(np.linalg.solve(t, a @ t), np.linalg.solve(t, b), c @ t))
        except np.linalg.LinAlgError:
            return self
        return found if found.stable else self


def _lengths(columns: Array) -> Array:
    return np.asarray(np.linalg.norm(np.atleast_2d(columns), axis=0))


def in_schur_form(system: Small) -> Small:
    a, (scales, _) = scipy.linalg.matrix_balance(system.a, permute=False, separate=True)
    a, u = scipy.linalg.schur(a, check_finite=False)
    return Small(a, u.conj().T @ (system.b / scales[:, None]), system.c * scales @ u)


class Fit:
    """A candidate beside the `target`, which is in Schur form."""

    def __init__(self, target: Small, candidate: Candidate) -> None:
        self.target, self.candidate = target, candidate
        _, b, c = candidate.system
        self._x = candidate.solve(target.a, target.b @ b.conj().T)
        #: The squared error, less the squared norm of the target.
        self.value = candidate.square - 2 * float(np.vdot(c, target.c @ self._x).real)
        self.noise = _RESOLVED * abs(candidate.square)

    @cached
    def _y(self) -> Array:
        load = self.target.c.conj().T @ self.candidate.system.c
        return self.candidate.solve(self.target.a, load, dual=True)

    @cached
    def defect(self) -> float:
        conditions = self.candidate.conditions(self._x, self._y, *self.target[1:])
        return float(self.candidate.defects(conditions).max())

    @cached
    def downhill(self) -> Array:
        """Minus half the gradient of `value`, with its three parts in one row."""
        (_, b, c), (p, q), yh = self.candidate.system, self.candidate.gramians, self._y.conj().T
        parts = yh @ self._x - q @ p, yh @ self.target.b - q @ b, self.target.c @ self._x - c @ p
        return np.concatenate(parts, axis=None)

    def step(self, downhill: Array) -> Array:
        """Return the step of IRKA, to first order, for such a gradient."""
        (a, b, _), (p, q) = self.candidate.system, self.candidate.inverses
        ga, gb, gc = self._parts(downhill)
        e = q @ ga @ p
        change = -q @ (ga @ a.conj().T + gb @ b.conj().T) @ p - e @ a
        return np.concatenate([change, q @ gb - e @ b, gc @ p], axis=None)

    def moved(self, step: Array) -> Fit | None:
        """Return the fit after a step, if that is stable."""
        if not np.isfinite(step).all():
            return None
        parts = zip(self.candidate.system, self._parts(step), strict=True)
        candidate = Candidate(Small(*(x + dx for x, dx in parts)))
        return Fit(self.target, candidate) if candidate.stable else None

    def _parts(self, row: Array) -> list[Array]:
        a, b, _ = system = self.candidate.system
        pieces = np.split(row, [a.size, a.size + b.size])
        return [piece.reshape(x.shape) for piece, x in zip(pieces, system, strict=True)]


def _inverse(gramian: Array) -> Array:
    """Invert a Gramian; what round-off has made singular gets no step."""
    roots = np.sqrt(abs(gramian.diagonal())) + np.finfo(float).tiny ** 0.25
    scales = np.outer(roots, roots)
    values, axes = np.linalg.eigh(gramian / scales)
    kept = values > _RESOLVED * values[-1]
    return np.asarray(axes[:, kept] / values[kept] @ axes[:, kept].conj().T / scales)


def _dot(x: Array, y: Array) -> float:
    return float(np.vdot(x, y).real)


class _Secant(NamedTuple):
    step: Array
    change: Array
    curvature: float


def descend(target: Small, start: Candidate, rtol: float, budget: int) -> Fit:
    """Improve a candidate until its defect is `rtol`, or for `budget` steps."""
    best = fit = Fit(target, start.balanced())
    memory: list[_Secant] = []
    idle = 0
    for _ in range(budget):
        if best.defect <= rtol or idle > _PATIENCE:
            break
        found = _line_search(fit, _direction(fit, memory))
        if found is None and not memory:
            break
        if found is not None:
            step, change = found[1], fit.downhill - found[0].downhill
            fit = found[0]
            if (curvature := _dot(step, change)) > 0:
                memory.append(_Secant(step, change, curvature))
        if found is None or len(memory) > _MEMORY:
            fit, memory = Fit(target, fit.candidate.balanced()), []
        idle += 1
        if fit.value < best.value - fit.noise or fit.defect < best.defect:
            best, idle = fit, 0
    return best


def _direction(fit: Fit, memory: list[_Secant]) -> Array:
    """Apply the inverse Hessian of L-BFGS, by its two loops."""
    rest, shares = fit.downhill, []
    for step, change, curvature in reversed(memory):
        shares.append(_dot(step, rest) / curvature)
        rest = rest - shares[-1] * change
    direction = fit.step(rest)
    for (step, change, curvature), share in zip(memory, reversed(shares), strict=True):
        direction = direction + (share - _dot(change, direction) / curvature) * step
    return direction


def _line_search(fit: Fit, step: Array) -> tuple[Fit, Array] | None:
    if not _dot(fit.downhill, step) > 0:
        return None
    for _ in range(_HALVINGS):
        promised = _dot(fit.downhill, step)
        if (found := fit.moved(step)) is not None:
            gain = fit.value - found.value
            if abs(gain) <= fit.noise:
                # The slopes at both ends tell the gain when the values no longer can.
                gain = promised + _dot(found.downhill, step)
            if gain > _SUFFICIENT * promised:
                return found, step
        step = step / 2
    return None
