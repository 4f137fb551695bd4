"""From poles and residue matrices to a real system with no more states than their ranks need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.learn.rational.fitted import is_smooth
from morfunc.learn.rational.poles import Fit, fractions, owners

#: A direction of a residue is noise if its square is below this many times what noise would give.
_SIGNIFICANT = 4


class Modes(NamedTuple):
    """The sum of ``outputs[k] inputs[k]ᵀ / (s - poles[k])``, the mirrored terms, and `constant`."""

    poles: Array
    outputs: Array
    inputs: Array
    constant: Array

    def __call__(self, s: Array) -> Array:
        residues = (self.outputs[:, :, None] * self.inputs[:, None]).reshape(-1, self.constant.size)
        rows = [residues.real, residues[self.poles.imag > 0].imag, self.constant.reshape(1, -1)]
        return np.reshape(fractions(s, self.poles) @ np.vstack(rows), (-1, *self.constant.shape))

    def only(self, kept: Array) -> Modes:
        return Modes(self.poles[kept], self.outputs[kept], self.inputs[kept], self.constant)

    def transposed(self) -> Modes:
        return Modes(self.poles, self.inputs, self.outputs, self.constant.T)

    def matrices(self, rate: float = 1) -> tuple[Array, Array, Array, Array]:
        """Return real ``A, B, C, D``, for points that are `rate` times as large."""
        pair, own = self.poles.imag > 0, owners(self.poles)
        first, second = np.flatnonzero(pair), np.arange(len(pair), len(own))
        a = np.diag(self.poles.real[own])
        a[first, second], a[second, first] = -self.poles.imag[pair], self.poles.imag[pair]
        gain = np.sqrt(rate * (1 + pair))[:, None]
        b, c = gain * self.inputs, gain * self.outputs
        b, c = np.vstack([b.real, b[pair].imag]), np.vstack([c.real, -c[pair].imag])
        # The two states of a pair go side by side.
        by = np.argsort(own, kind="stable")
        return rate * a[by][:, by], b[by], c[by].T, self.constant


def as_modes(poles: Array, coefficients: Array, shape: tuple[int, int]) -> Modes:
    """Split each residue by its SVD into ``min(shape)`` terms of rank one."""
    residues = coefficients[: len(poles)].astype(complex)
    residues[poles.imag > 0] += 1j * coefficients[len(poles) : -1]
    outputs, inputs = [np.zeros((0, shape[0]))], [np.zeros((0, shape[1]))]
    for pole, residue in zip(poles, residues.reshape(-1, *shape), strict=True):
        u, sizes, v = np.linalg.svd(residue if pole.imag else residue.real, full_matrices=False)
        outputs.append((u * sizes**0.5).T)
        inputs.append(sizes[:, None] ** 0.5 * v)
    constant = coefficients[-1].reshape(shape)
    return Modes(poles.repeat(min(shape)), np.vstack(outputs), np.vstack(inputs), constant)


def fewest_modes(fit: Fit, shape: tuple[int, int], floor: float, limit: Array | None) -> Modes:
    """Return the fit without the terms that are only noise, or round-off of relative size `floor`.

    With a `limit` for each entry, the residual over that must keep a norm of at most 1.
    """
    data, rank = fit.data, min(shape)
    modes = as_modes(fit.poles, fit.coefficients, shape)
    target = data.values.reshape(-1, *shape)
    squares = np.sum(fit.residual**2)
    rounding = floor**2 * np.sum(data.stacked(data.values) ** 2)
    noise = squares / max(fit.residual.size - fit.coefficients.size - fit.order, 1)
    # What too few poles leave is no noise, and excuses much less.
    noise /= 20 if is_smooth(fit.misses()) else 1
    # The numbers that the k-th term of a residue is free to choose.
    freedom = sum(shape) - 1 - 2 * (np.arange(len(modes.poles)) % rank)
    evidence = np.linalg.norm(modes.inputs, axis=1) ** 4 / fit.variances().repeat(rank)
    ranking = np.argsort(evidence, kind="stable")
    doubtful = evidence <= _SIGNIFICANT * noise * (sum(shape) + 1) + rounding
    # The first term of a pole stays, as the number of poles is settled.
    ranking = ranking[doubtful[ranking] & (ranking % rank > 0)]
    freedom = freedom * (1 + (modes.poles.imag > 0))
    best, low, high, count = modes, 0, len(ranking), len(ranking)
    while low < high:
        trial = modes.only(np.delete(np.arange(len(modes.poles)), ranking[:count]))
        allowed = squares + 2 * noise * freedom[ranking[:count]].sum() + rounding
        trial = _refitted(_refitted(trial, fit, target).transposed(), fit, target.swapaxes(1, 2))
        trial = trial.transposed()
        residual = data.stacked((trial(data.s) - target).reshape(len(target), -1))
        within = limit is None or np.linalg.norm(residual / limit) <= 1
        if within and np.sum(residual**2) <= allowed:
            best, low = trial, count
        else:
            high = count - 1
        # A few halvings find most of what can go.
        if high - low <= len(ranking) // 8 and len(ranking) > 16:
            break
        count = (low + high + 1) // 2
    return best


def _refitted(modes: Modes, fit: Fit, target: Array) -> Modes:
    """Return the best `outputs` and `constant` for the `inputs` that the modes have.

    The equations are those of the fit's own triangle, so their number is not that of the points.
    """
    (outputs, inputs), pair = modes.constant.shape, modes.poles.imag > 0
    first = (modes.poles[:, None] == fit.poles).argmax(axis=1)
    second = np.where(pair, first + np.count_nonzero(fit.poles.imag), first)
    one, two, v = fit.r[:, None, first], fit.r[:, None, second], modes.inputs.T
    constant = fit.r[:, -1, None, None] * np.eye(inputs)
    parts = [one * v.real + two * v.imag, (two * v.real - one * v.imag)[..., pair], constant]
    basis = np.concatenate(parts, axis=2).reshape(len(fit.r) * inputs, -1)
    right = fit.q.T @ fit.data.stacked(target.swapaxes(1, 2).reshape(len(target), -1))
    norms = np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
    found = scipy.linalg.lstsq(basis / norms, right.reshape(-1, outputs), lapack_driver="gelsy")[0]
    found /= norms[:, None]
    vectors = found[: len(pair)].astype(complex)
    vectors[pair] += 1j * found[len(pair) : -inputs]
    return Modes(modes.poles, vectors, modes.inputs, found[-inputs:].T)
