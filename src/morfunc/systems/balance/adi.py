"""Large Lyapunov equations, by the low-rank ADI iteration with shifts of its own choice.

For ``A P Eᴴ + E P Aᴴ + B Bᴴ = 0``, start with the residual ``W = B``. A step with a shift `s` to
the right solves ``V = (s E - A)⁻¹ W``, appends ``√(2 Re s) V`` to the factor `Z`, and leaves
``W - 2 Re(s) E V``. The equation's residual for ``P = Z Zᴴ`` is exactly ``W Wᴴ``. The step damps
the share of a pole λ in `W` by ``|λ + s̄| / |λ - s|``, so the next shifts mirror those Ritz values
that still have a large share. One factorization serves both Gramians.
"""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from morfunc._base.checks import Array
from morfunc._base.threads import thread_map
from morfunc.systems.balance.deflation import NotConverged, Side, Unstable
from morfunc.systems.equations.form import real_parts
from morfunc.systems.equations.pencil import PoleError, Shifted
from morfunc.vectors.array import Vectors, concat, zeros

#: Shifts are factorized so many at a time. It does not follow the cores, so results do not either.
_ROUND = 2
#: A factorization is used again, up to so many times in all, while a step gains this factor.
_REPEATS, _GAIN = 4, 0.5
#: One that damps a wide range of poles is used at least so many times.
_LEAST = 3
#: Ritz values come from the vectors of so many steps.
_WINDOW = 30
#: The iteration has stalled if its residual does not halve in so many rounds.
_PATIENCE = 8
#: It gives up after so many rounds, so many columns, or so many stalls in a row.
_ROUNDS, _COLUMNS, _STALLS = 250, 3000, 4
#: Growth by this factor suggests an unstable pole.
_GROWTH = 30


def _least_steps(s: Any) -> Any:
    """A shift near the axis is aimed at one pole, which one step removes."""
    return np.where(abs(s.imag) > 3 * s.real, 1, _LEAST)


class _Sequence:
    """The factor and the residual of one Lyapunov equation."""

    def __init__(self, side: Side, load: Vectors, real: bool) -> None:
        self._side, self._real = side, real
        self.residual = side.stable_load(load)
        sizes = side.weighted(load).norm()
        self._scales = 1 / np.where(sizes > 0, sizes, np.inf)
        # One mixture of the columns stands for all of them in the choice of shifts.
        self._mixture = self._scales * np.random.default_rng(0).uniform(0.5, 1, len(load))
        self._recent: deque[tuple[Vectors, Vectors]] = deque(maxlen=_WINDOW)
        self.blocks = [zeros(load.space, 0)]
        self.error = self._measure()

    def _measure(self) -> float:
        """Return the largest column of the residual, relative to that column of the load."""
        return float((self._side.weighted(self.residual).norm() * self._scales).max())

    def advance(self, solvers: list[tuple[complex, Shifted]]) -> None:
        for s, solver in solvers:
            for repeat in range(_REPEATS):
                before = self.error
                self._step(s, solver)
                if self.error >= _GAIN * before and repeat + 1 >= _least_steps(s):
                    break

    def _step(self, s: complex, solver: Shifted) -> None:
        v = self._side.solve(solver, self.residual)
        parts, weight = [v], 2 * s.real
        if self._real and s.imag:
            # This is also the step with the conjugate shift, whose solution follows from this one.
            ratio, (x, y) = s.real / (-s.imag if self._side.dual else s.imag), real_parts(v)
            parts, weight = [x + y * ratio, y * np.hypot(1, ratio)], 4 * s.real
        parts = [self._side.stable_state(part) for part in parts]
        self.residual = self._side.stable_load(self.residual - self._side.e(parts[0]) * weight)
        self.blocks += [part * np.sqrt(weight) for part in parts]
        side, mixed = self._side, [part @ self._mixture for part in parts]
        self._recent += [(side.weighted(side.e(v)), side.weighted(side.a(v))) for v in mixed]
        self.error = self._measure()

    def ritz(self) -> tuple[Array, Array]:
        """Return estimates of some poles, and the share of each in the residual.

        They fit ``A V ≈ E V H`` by least squares, which needs no definite or regular `E`.
        """
        side, (u, images) = self._side, map(concat, zip(*self._recent, strict=True))
        gramian = u.gramian()
        lengths = np.sqrt(gramian.diagonal().real)
        lengths = np.where(lengths > 0, lengths, np.inf)
        values, rotation = np.linalg.eigh(gramian / lengths / lengths[:, None])
        kept = values > 1e-12 * values[-1]
        mixing = rotation[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
        poles, modes = np.linalg.eig(mixing.conj().T @ u.inner(images) @ mixing)
        load = mixing.conj().T @ u.inner(side.weighted(self.residual @ self._mixture))
        shares = abs(np.linalg.lstsq(modes, load, rcond=1e-8)[0][:, 0])
        return poles.conj() if side.dual else poles, shares


class Adi:
    """Both Gramians of the stable part of a system, as accurate as `refine` has been asked for."""

    def __init__(self, unstable: Unstable, b: Vectors, c: Vectors, real: bool) -> None:
        self.unstable, self._loads, self._real = unstable, (b, c), real
        self._start()

    def _start(self) -> None:
        (primal, dual), (b, c) = self.unstable.sides, self._loads
        self._wanted = [_Sequence(primal, b, self._real), _Sequence(dual, c, self._real)]
        # A random load shows unstable poles that the inputs hardly reach. It need not converge.
        probe = self.unstable.probe
        self._probes = [] if probe is None else [_Sequence(primal, probe, self._real)]
        self._shifts = list(np.geomspace(*self.unstable.rates, 2 * _ROUND + 2)[1:-1] + 0j)
        self._errors: list[float] = []
        self._alarm, self._stalls, self._since = float(_GROWTH), 0, 0

    def refine(self, tolerance: float) -> tuple[Vectors, Vectors]:
        """Go on until each residual is this fraction of its load, and return both factors."""
        while active := [s for s in self._wanted if s.error > tolerance]:
            shifts = self._shifts or self._next_shifts(active)
            batch, self._shifts = shifts[:_ROUND], shifts[_ROUND:]
            solvers = self._map(self._solver, batch)
            ready = [(s, found) for s, found in zip(batch, solvers, strict=True) if found]
            if len(ready) < len(batch):
                if not self.unstable.search(batch[solvers.index(None)]):
                    raise self._failure(tolerance)
                self._start()
                continue
            self._map(functools.partial(_Sequence.advance, solvers=ready), active + self._probes)
            self._review(active, tolerance)
        reach, sight = (concat(sequence.blocks) for sequence in self._wanted)
        return reach, sight

    @property
    def error(self) -> float:
        """The larger of the two relative residuals."""
        return max(sequence.error for sequence in self._wanted)

    def unexplained(self) -> float:
        """Return the static gain between the two residuals, in which a faint slow pole shows."""
        reach, sight = (sequence.residual for sequence in self._wanted)
        states = self.unstable.sides[0].stable_state(self.unstable.at_rest.solve(reach))
        return float(np.linalg.norm(sight.inner(states)))

    def _map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        threads = self.unstable.pencil.thread_safe
        return thread_map(function, items) if threads else list(map(function, items))

    def _solver(self, s: complex) -> Shifted | None:
        try:
            return self.unstable.pencil.solver(s, real=self._real)
        except PoleError:
            return None

    def _next_shifts(self, active: list[_Sequence]) -> list[complex]:
        """Choose, one after another, the mirrored Ritz values that leave the least residual."""
        poles, shares = map(np.concatenate, zip(*self._map(_Sequence.ritz, active), strict=True))
        # Ritz values may stray across the axis. Mirrored back, they still tell the right scale.
        poles = -np.maximum(abs(poles.real), 1e-8 * abs(poles)) + 1j * poles.imag
        poles, shares = poles[poles != 0], shares[poles != 0]
        if not len(poles):
            raise self._failure(0)
        shifts = -poles.conj()
        if self._real:
            nearly_real = self.unstable.pencil.hermitian | (abs(poles.imag) < 0.3 * -poles.real)
            shifts = np.where(nearly_real, abs(shifts), shifts)
        s = shifts[:, None]
        damping = abs((poles + s.conj()) / (poles - s))
        if self._real:
            damping = damping * abs((poles + s) / (poles - s.conj()))
        damping = damping ** _least_steps(s)
        chosen = []
        for _ in range(_ROUND):
            best = int(np.linalg.norm(damping * shares, axis=1).argmin())
            chosen.append(complex(shifts[best]))
            shares = shares * damping[best]
        return chosen

    def _review(self, active: list[_Sequence], tolerance: float) -> None:
        """Look for unstable poles if the residual grows or stalls, and give up if it is in vain."""
        worst = max(active + self._probes, key=lambda sequence: sequence.error)
        self._errors.append(max(sequence.error for sequence in active))
        recent = self._errors[self._since :]
        if 2 * recent[-1] <= recent[0]:
            self._since, self._stalls, recent = len(self._errors) - 1, 0, []
        grown, stalled = worst.error > self._alarm, len(recent) > _PATIENCE
        if grown or stalled:
            poles, shares = (worst if grown else max(active, key=lambda s: s.error)).ritz()
            suspects = shares * (poles.real > -1e-3 * abs(poles))
            if suspects.any() and self.unstable.search(complex(poles[suspects.argmax()])):
                self._start()
                return
            self._alarm = _GROWTH * worst.error if grown else self._alarm
            self._since, self._stalls = len(self._errors) - 1, self._stalls + 1
        columns = max(sum(map(len, sequence.blocks)) for sequence in active)
        if self._stalls >= _STALLS or len(self._errors) >= _ROUNDS or columns > _COLUMNS:
            raise self._failure(tolerance)

    def _failure(self, tolerance: float) -> NotConverged:
        return NotConverged(
            f"the ADI iteration for the Gramians did not converge: its residual is "
            f"{self.error:.1e} after {_ROUND * len(self._errors)} shifts, not {tolerance:.0e}. The "
            "system has too many lightly damped poles for Gramians of low rank, or a singular E "
            "that cannot be seen. "
            "Reduce it for a band first, by frequency_greedy or modal_truncation"
        )
