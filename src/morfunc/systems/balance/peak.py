"""The largest gain of a small system over all frequencies, by level sets.

The frequencies at which γ is a singular value of ``G(iω)`` are the imaginary eigenvalues of a
Hamiltonian matrix (Boyd and Balakrishnan; Bruinsma and Steinbuch, 1990). Between two of them the
gain may exceed γ. Here the best point so far is first moved to its local maximum, so one
eigenvalue problem usually confirms it. No threshold decides which eigenvalues are imaginary: all
that are near the axis give points to try, and only the gains at those points count.
"""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.linalg
import scipy.optimize

from morfunc._base.checks import EPS, Array
from morfunc.errors import SolverError
from morfunc.operators.matrix import wrap_matrix
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.response import transfer

#: The level that is searched lies this fraction above the best gain.
_RTOL = 1e-9
#: Nearer to the feedthrough than this fraction, the Hamiltonian matrix would lose too many digits.
_NEAR = 1e-3
_LEVELS = 50


class Gains:
    """``‖G(iω)‖₂`` of a dense system, as a plain sum over its modes if that loses few digits."""

    def __init__(self, a: Array, b: Array, c: Array, d: Array) -> None:
        self.parts = a, b, c, d
        minus_a, e, inputs, outputs, direct = (
            wrap_matrix(part.copy()) for part in (-a, np.eye(len(a)), b, c, d)
        )
        self.form = Form((minus_a, e), inputs, (outputs,), direct)
        self.poles, modes = np.linalg.eig(a)
        self.benign = False
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            duals = np.linalg.inv(modes)
            self._residues = ((c @ modes).T[:, :, None] * (duals @ b)[:, None]).reshape(-1, d.size)
            # Each mode's peak, times the relative error of its damping.
            blurs = np.linalg.norm(a) * np.linalg.norm(duals, axis=1) / self.poles.real**2
            error = EPS * np.linalg.norm(self._residues, axis=1) @ blurs
            self.benign = bool(error <= _RTOL * self._by_modes(np.r_[0, self.poles.imag]).max())

    def __call__(self, frequencies: Array) -> Array:
        if self.benign:
            return self._by_modes(frequencies)
        return np.asarray(np.linalg.norm(transfer(self.form, 1j * frequencies), 2, axis=(1, 2)))

    def _by_modes(self, frequencies: Array) -> Array:
        values, d = 1 / (1j * frequencies[:, None] - self.poles) @ self._residues, self.parts[3]
        return np.asarray(np.linalg.norm(values.reshape(-1, *d.shape) + d, 2, axis=(1, 2)))


def largest_gain(gains: Gains) -> tuple[float, float]:
    """Return ``max ‖G(iω)‖₂`` and its ω, which may be inf. No pole may be on the axis."""
    (a, b, c, d), form, poles = gains.parts, gains.form, gains.poles
    floor = float(np.linalg.norm(d, 2))
    if not len(a):
        return floor, 0.0

    def best_of(frequencies: Array) -> tuple[float, float]:
        points = np.unique(abs(frequencies) if form.real else frequencies)
        found = gains(points)
        start, gain = points[found.argmax()], found.max()
        width = 2 * abs(1j * start - poles).min()
        step = scipy.optimize.minimize_scalar(
            lambda x: -gains(np.array([start + x * width]))[0],
            bounds=(-1, 1),
            options={"xatol": 1e-8},
        )
        if -step.fun > gain * (1 + 1e-14):
            start, gain = start + step.x * width, -step.fun
        return float(gain), float(abs(start) if form.real else start)

    grid = np.geomspace(abs(poles).min() / 10, abs(poles).max() * 10, 40)
    best = max(best_of(np.r_[0, poles.imag, grid, -grid]), (floor, np.inf), key=lambda x: x[0])
    for _ in range(_LEVELS):
        if not best[0]:
            return best
        level = best[0] * (1 + _RTOL)
        values = _level_set(a, b / level**0.5, c / level**0.5, d / level)
        near = np.sort(values[abs(values.real) <= 1e-2 * abs(values) + 1e-9 * grid[0]].imag)
        if not len(near):
            return best
        found = best_of(np.r_[(near[1:] + near[:-1]) / 2, 2 * near[[0, -1]], near[[0, -1]] / 2])
        if found[0] <= level:
            return max(best, found, key=lambda x: x[0])
        best = found
    raise SolverError(f"the search for the largest gain did not converge in {_LEVELS} levels")


def _level_set(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Return the zeros of ``I - G(-s̄)ᴴ G(s)``. The imaginary ones are where a gain is 1."""
    (p, m), n = d.shape, len(a)
    # Inputs and outputs of like size make the two halves of the matrix so.
    even = (np.linalg.norm(c) / np.linalg.norm(b)) ** 0.5 if b.any() and c.any() else 1.0
    b, c = b * even, c / even
    own = scipy.linalg.block_diag(a, -a.conj().T)
    into, out = scipy.linalg.block_diag(b, -c.conj().T), scipy.linalg.block_diag(c, b.conj().T)
    loop = np.block([[-d, np.eye(p)], [np.eye(m), -d.conj().T]])
    if np.linalg.norm(d, 2) < 1 - _NEAR:
        return np.linalg.eigvals(own + into @ np.linalg.solve(loop, out))
    # With the unit of time such that all blocks are of like size.
    rate = float(np.linalg.norm(a, 1))
    whole = np.block([[own / rate, into / rate**0.5], [out / rate**0.5, -loop]])
    with np.errstate(all="ignore"):
        values = scipy.linalg.eigvals(whole, np.diag(np.arange(len(whole)) < 2 * n) * 1.0)
    return np.asarray(rate * values[np.isfinite(values)])
