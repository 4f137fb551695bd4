"""Sums of partial fractions with common poles, and two ways to move those poles.

For given poles, the residues are a linear least-squares problem. Relaxed vector fitting (Gustavsen
and Semlyen, 1999; Gustavsen, 2006) moves poles from anywhere to near their best places, but with
noise its fixed point is no minimum of the error. Variable projection (Golub and Pereyra, 1973;
Kaufman, 1975) then descends to one.

Points are scaled to at most 1. An array of poles has the real ones first, and then the upper one
of each pair. All coefficients are real, so every fit is that of a real system.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array

#: A pole further out than this acts in the band as a constant and a slope, to many digits.
_FARTHEST = 1e4
#: The least decay, relative to the fastest pole, that counts as stable in `morfunc.systems`.
_LEAST_DECAY = 1e-12
#: Coefficients are penalized by this share of the error, so that noise buys no huge terms that
#: cancel; and at least by round-off, so that equal poles leave the problem regular.
_RIDGE, _LEAST_RIDGE = 1e-3, 1e-15
#: A step that lowers the error by less than this fraction has stalled.
_GAIN = 5e-3
#: Normal equations are several times faster, but lose the digits that a closer fit needs.
_CLOSE = 1e-5
#: A relative error that is only round-off.
EXACT = 2e-14


class Data(NamedTuple):
    """Distinct points, the weight of each, and the values there, of shape ``(points, entries)``."""

    s: Array
    weights: Array
    values: Array

    def at(self, chosen: Array) -> Data:
        return Data(self.s[chosen], self.weights[chosen], self.values[chosen])

    def stacked(self, columns: Array) -> Array:
        """Return the weighted real parts above the weighted imaginary ones."""
        weighted = self.weights[:, None] * columns
        return np.concatenate([weighted.real, weighted.imag])

    def compressed(self) -> Data:
        """Return the fewest real combinations of the entries that have the same best poles."""
        _, sizes, mix = np.linalg.svd(self.stacked(self.values), full_matrices=False)
        return self._replace(values=self.values @ mix[sizes > EXACT * sizes[0]].T)


def order(poles: Array) -> int:
    return len(poles) + int(np.count_nonzero(poles.imag))


def stable(poles: Array) -> Array:
    """Mirror poles into the left half-plane, keep them in reach, and sort them."""
    poles = poles * (_FARTHEST / np.maximum(abs(poles), _FARTHEST))
    decay = np.maximum(abs(poles.real), _LEAST_DECAY * abs(poles).max(initial=1))
    poles = -decay + 1j * abs(poles.imag)
    return np.asarray(poles[np.lexsort((poles.real, poles.imag))])


def fractions(s: Array, poles: Array, power: int = 1) -> Array:
    """Return a column for each real pole, the first of each pair, the second of each, and 1.

    Those of a pair are ``1/(s - p) + 1/(s - p̄)`` and ``i/(s - p) - i/(s - p̄)``.
    """
    real = np.count_nonzero(poles.imag == 0)
    own, mirror = (1 / (s[:, None] - p) ** power for p in (poles, poles[real:].conj()))
    upper = own[:, real:]
    return np.hstack([own[:, :real], upper + mirror, 1j * (upper - mirror), np.ones((len(s), 1))])


def owners(poles: Array) -> Array:
    """Return the index of the pole of each column of `fractions` but the last."""
    return np.concatenate([np.arange(len(poles)), np.flatnonzero(poles.imag)])


class Fit:
    """The best coefficients for some poles, of shape ``(order + 1, entries)``, and their error."""

    def __init__(self, data: Data, poles: Array, expected: float = 0) -> None:
        self.data, self.poles, self.order = data, poles, order(poles)
        self.columns = fractions(data.s, poles)
        basis, target = data.stacked(self.columns), data.stacked(data.values)
        norms = np.linalg.norm(basis, axis=0)
        ridge = max(_RIDGE * expected, _LEAST_RIDGE) * np.eye(len(norms))
        q, r = scipy.linalg.qr(np.vstack([basis / norms, ridge]), mode="economic")
        self.q, self.r = q[: len(basis)], r * norms
        self.coefficients = scipy.linalg.solve_triangular(self.r, self.q.T @ target)
        self.residual = target - basis @ self.coefficients
        self.error = float(np.linalg.norm(self.residual) / np.linalg.norm(target))

    def moved(self, poles: Array) -> Fit:
        return Fit(self.data, stable(poles), self.error)

    def misses(self) -> Array:
        """Return the residual as complex numbers, of shape ``(points, entries)``."""
        real, imaginary = np.split(self.residual, 2)
        return np.asarray(real + 1j * imaginary)

    def variances(self) -> Array:
        """Return the variance of each pole's residue, if the data has noise of variance 1."""
        inverse = scipy.linalg.solve_triangular(self.r, np.eye(len(self.r)))
        return np.bincount(owners(self.poles), (inverse[:-1] ** 2).sum(axis=1))


def optimized(fit: Fit, relocations: int, descents: int) -> Fit:
    """Relocate the poles until that stalls, and descend from the best ones."""
    best, stalled = fit, 0
    for _ in range(relocations if fit.order else 0):
        if best.error <= EXACT or stalled == 3:
            break
        fit = fit.moved(_relocated(fit))
        stalled = 0 if fit.error < (1 - 4 * _GAIN) * best.error else stalled + 1
        best = min(best, fit, key=lambda candidate: candidate.error)
    return _descended(best, descents) if fit.order else best


def unstable_error(fit: Fit) -> float:
    """Return the error after a few relocations that leave poles in the right half-plane there."""
    for _ in range(3):
        zeros = _relocated(fit)
        poles = stable(zeros)
        right = stable(zeros[zeros.real > 0])
        mirrored = np.isclose(poles[:, None], right, rtol=1e-6, atol=0).any(axis=1)
        fit = Fit(fit.data, np.where(mirrored, -poles.conj(), poles), fit.error)
    return fit.error


def _relocated(fit: Fit) -> Array:
    """Return the zeros of the σ with these poles for which ``σ h`` is nearest to having them too.

    Each entry's own coefficients are projected out, which leaves one small problem for σ.
    """
    data, q, poles = fit.data, fit.q, fit.poles
    real, imaginary = np.split(q, 2)
    basis = real + 1j * imaginary

    def block(entry: Array) -> Array:
        product = entry[:, None] * basis
        stacked = np.concatenate([product.real, product.imag])
        return np.asarray(stacked - q @ (q.T @ stacked))

    if fit.error > _CLOSE:
        squares, directions = np.linalg.eigh(sum(b.T @ b for b in map(block, data.values.T)))
        sizes = np.sqrt(abs(squares))
    else:
        triangles = [np.linalg.qr(b, mode="r") for b in map(block, data.values.T)]
        _, sizes, rows = np.linalg.svd(np.vstack(triangles), full_matrices=False)
        directions = rows.T
    # The relaxed condition fixes the mean of Re σ, and not its value at infinity.
    mean = directions.T @ (data.weights @ real)
    floor = _LEAST_RIDGE * np.linalg.norm(data.values) / len(data.s) ** 0.5
    sigma = scipy.linalg.solve_triangular(fit.r, directions @ (mean / (sizes**2 + floor**2)))
    least = _LEAST_DECAY * abs(sigma).max()
    constant = sigma[-1] if abs(sigma[-1]) > least else least
    pairs, second = np.flatnonzero(poles.imag), np.arange(len(poles), fit.order)
    a = np.diag(poles.real[owners(poles)])
    a[pairs, second], a[second, pairs] = poles.imag[pairs], -poles.imag[pairs]
    a[: len(poles)] -= np.outer(1 + (poles.imag > 0), sigma[:-1] / constant)
    zeros = np.linalg.eigvals(a).astype(complex)
    return np.asarray(zeros[zeros.imag >= 0])


def _descended(fit: Fit, steps: int) -> Fit:
    """Take Levenberg-Marquardt steps in the poles, measured in units of their own decay."""
    damping = 1e-4
    for _ in range(steps):
        if fit.error <= EXACT:
            break
        (gramian, gradient), poles = _normal_equations(fit), fit.poles
        # A step as long as a pole's decay is charged with some of the error, which holds back
        # poles that the data hardly sees.
        charge = np.diag(gramian) * fit.error + np.sum(fit.residual**2)
        for _ in range(5):
            step = np.linalg.solve(gramian + np.diag(damping * charge), gradient)
            along, across = np.split(step, [len(poles)])
            moved = poles.real * np.exp(-np.clip(along, -1, 1)) + 1j * poles.imag
            moved[poles.imag > 0] -= 1j * across * poles.real[poles.imag > 0]
            trial = fit.moved(moved)
            if trial.error < fit.error and trial.order == fit.order:
                break
            damping *= 20
        else:
            break
        fit, before, damping = trial, fit.error, max(damping / 8, 1e-6)
        if fit.error > (1 - _GAIN / 2) * before:
            break
    return fit


def _normal_equations(fit: Fit) -> tuple[Array, Array]:
    """Return ``JᵀJ`` and ``Jᵀr`` for the real and then the imaginary parts of the poles.

    A column of `J`, as a matrix of points by entries, has rank two, so `J` is never formed.
    """
    poles, first = fit.poles, owners(fit.poles)
    pairs, second = np.flatnonzero(poles.imag), np.arange(len(poles), fit.order)
    slopes = fit.data.stacked(fractions(fit.data.s, poles, 2)[:, :-1]) * -poles.real[first]
    slopes -= fit.q @ (fit.q.T @ slopes)
    partner = np.arange(fit.order)
    partner[pairs], partner[second] = second, pairs
    u = fit.coefficients[first]
    v = np.zeros_like(u)
    v[pairs], v[second] = fit.coefficients[second], -fit.coefficients[second]
    inner, pull = slopes.T @ slopes, slopes.T @ fit.residual
    mixed = inner[:, partner] * (u @ v.T)
    gramian = inner * (u @ u.T) + mixed + mixed.T + inner[partner][:, partner] * (v @ v.T)
    return gramian, (pull * u + pull[partner] * v).sum(axis=1)
