"""Sums of exponentials: their values, their coefficients, and the rates that fit best."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morfunc._base.checks import EPS, Array

#: A mode that is gone after one step gets this rate per step, in place of minus infinity.
FASTEST = float(np.log(EPS))
#: No mode grows by more than this power of e across the data, so that squares stay finite.
_MAX_GROWTH = 150.0
#: Equal rates are moved this far apart, in units of one over the duration. The difference of
#: their exponentials then stands for ``t exp(rate t)``, to about as many digits.
_APART = 1e-7
#: Levenberg and Marquardt's method ends after so many trials, or at so small a relative gain.
_MAX_TRIALS, _STALLED = 40, 1e-5


class Expansion(NamedTuple):
    """``y = shapes @ z``, where ``z' = rates * z + gains @ u`` and ``z(0) = amplitudes``."""

    rates: Array
    shapes: Array
    amplitudes: Array
    gains: Array

    def states(self, elapsed: Array, knots: Array, inputs: Array) -> Array:
        """Return `z` at some times; ``inputs[:, k]`` holds from ``knots[k]`` to the next knot."""
        free: Array = self.amplitudes[:, None] * np.exp(np.outer(self.rates, elapsed))
        if not len(inputs):
            return free
        loads = self.gains @ inputs
        last = (np.searchsorted(knots, elapsed, "right") - 1).clip(0)
        decay, gain = held(self.rates, elapsed - knots[last])
        forced: Array = decay * driven(self.rates, knots, loads)[:, last] + gain * loads[:, last]
        return np.asarray(free + forced)


def held(rates: Array, spans: Array) -> tuple[Array, Array]:
    """Return ``exp(rate span)`` and its integral over the span, for each rate and each span."""
    exponents = np.outer(rates, spans)
    means = np.divide(
        np.expm1(exponents), exponents, out=np.ones_like(exponents), where=exponents != 0
    )
    return np.exp(exponents), means * spans


def driven(rates: Array, knots: Array, loads: Array) -> Array:
    """Solve ``z' = rates * z + loads`` from rest, for loads that are constant between knots."""
    decay, gain = held(rates, np.diff(knots))
    states = np.zeros((len(rates), len(knots)), complex)
    states[:, 1:] = gain * loads[:, :-1]
    # The recurrence is summed by doubling: each pass joins runs of steps that are twice as long.
    z, reach = states[:, 1:], 1
    while reach < z.shape[1]:
        z[:, reach:] += decay[:, reach:] * z[:, :-reach]
        decay[:, reach:] = decay[:, reach:] * decay[:, :-reach]
        reach *= 2
    return states


def rates_of(eigenvalues: Array, duration: float, constant: bool, distinct: bool) -> Array:
    """Return the logarithms of the eigenvalues of a step; first 0, if there is a constant."""
    eigenvalues = np.where(abs(eigenvalues) < EPS, EPS, eigenvalues).astype(complex)
    rates = np.concatenate([np.zeros(int(constant)), np.log(eigenvalues)])
    gap = _APART / duration
    rates = np.minimum(rates.real, _MAX_GROWTH / duration) + 1j * rates.imag * (
        abs(rates.imag) > gap
    )
    twins = np.tril(abs(rates[:, None] - rates) < gap / 2, -1).sum(axis=1)
    return np.asarray(rates - gap * twins * distinct)


def least_squares(design: Array, target: Array) -> Array:
    """Minimize ``‖design @ c - target‖``, whatever the scales of the columns are."""
    scales = abs(design).max(axis=0, initial=0)
    scales[scales == 0] = 1
    solution = np.linalg.lstsq(design / scales, target, rcond=16 * EPS)[0]
    return np.asarray((solution.T / scales).T)


def free_expansion(rates: Array, values: Array, clock: Array) -> Expansion:
    """Fit the shapes of given exponentials to all snapshots."""
    shapes = least_squares(np.exp(np.outer(clock, rates)), values.T).T
    return Expansion(rates, shapes, np.ones(len(rates), complex), np.zeros((len(rates), 0)))


def forced_expansion(
    rates: Array, shapes: Array, values: Array, clock: Array, inputs: Array
) -> Expansion:
    """Fit the amplitudes and gains of given modes to all snapshots.

    If there is one more rate than shapes, the first is that of a constant, whose shape is fitted.
    """
    constant = len(rates) - shapes.shape[1]
    moving = rates[constant:]
    responses = [driven(moving, clock, u[None]) for u in inputs]
    signals = np.vstack([np.exp(np.outer(moving, clock)), *responses])
    columns = np.tile(shapes, 1 + len(inputs))
    # Unknown j multiplies the matrix ``columns[:, j] signals[j]``. A QR shortens the time axis.
    q, r = np.linalg.qr((signals - constant * signals.mean(axis=1, keepdims=True)).T)
    target = (values - constant * values.mean(axis=1, keepdims=True)) @ q.conj()
    found = least_squares((columns[:, None] * r).reshape(target.size, -1), target.ravel())
    factors = found.reshape(1 + len(inputs), -1).T
    if constant:
        offset = (values - (columns * found) @ signals).mean(axis=1)
        shapes = np.column_stack([offset, shapes])
        factors = np.vstack([np.eye(1, 1 + len(inputs)), factors])
    return Expansion(rates, shapes, factors[:, 0], factors[:, 1:])


def optimized(rates: Array, values: Array, clock: Array, constant: bool) -> Array:
    """Move the rates to minimize ``‖values - shapes exp(rates clock)‖``, by variable projection.

    The shapes are eliminated by least squares. With Kaufman's approximation, column `j` of the
    Jacobian is the outer product of the projected ``t exp(rates[j] t)`` and shape `j`, so the
    normal matrix is the entrywise product of two small Gramians.
    """

    def linearized(rates: Array) -> tuple[float, Array, Array]:
        waves = np.exp(np.outer(clock, rates))
        waves /= abs(waves).max(axis=0)
        targets = np.hstack([values.T, clock[:, None] * waves])
        solution = least_squares(waves, targets)
        residual, slopes = np.hsplit(targets - waves @ solution, [len(values)])
        shapes = solution[:, : len(values)]
        normal = (slopes.conj().T @ slopes) * (shapes.conj() @ shapes.T)
        descent = ((slopes.conj().T @ residual) * shapes.conj()).sum(axis=1)
        return float(np.linalg.norm(residual)), normal[free, free], descent[free]

    free, damping = slice(int(constant), None), 1e-4
    partners = abs(rates[:, None] - rates.conj()).argmin(axis=1)
    # A negative eigenvalue has no partner, and keeps its frequency.
    partners = np.where(abs(rates.imag) == np.pi, np.arange(len(rates)), partners)
    misfit, normal, descent = linearized(rates)
    for _ in range(_MAX_TRIALS):
        scales = np.sqrt(normal.diagonal().real)
        scales[scales == 0] = 1
        damped = normal / np.outer(scales, scales) + damping * np.eye(len(scales))
        step = np.zeros_like(rates)
        step[free] = np.linalg.solve(damped, descent / scales) / scales
        trial = rates + ((step + step[partners].conj()) / 2 if np.isrealobj(values) else step)
        trial.real = trial.real.clip(FASTEST, _MAX_GROWTH / clock[-1])
        found = linearized(trial)
        gain = misfit - found[0]
        if gain > 0:
            rates, (misfit, normal, descent) = trial, found
        damping = max(damping / 10, 1e-12) if gain > 0 else damping * 10
        if abs(gain) <= _STALLED * misfit or misfit <= 16 * EPS * np.linalg.norm(values):
            break
    return rates
