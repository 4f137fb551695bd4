"""Exact steps of ``z' = a z + b u`` under polynomial inputs, for a stack of small systems.

The input and its derivatives are taken as further states, so a step is one matrix exponential.
That is computed as ``F = exp(X) - I``, by a Taylor series and the doubling ``F ← 2 F + F²``. The
usual squaring of ``exp(X)`` rounds slow modes to ``I`` if there are fast ones. This one keeps them,
and as it only multiplies, the units of the states do not matter to it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from morfunc._base.checks import Array
from morfunc.systems.transient.signals import Signal

#: Up to this norm, so many terms of the series leave only round-off.
_RADIUS, _TERMS = 0.125, 10
#: A product of matrices does its flops so many times faster than one with a vector.
_SPEEDUP = 8


def march(a: Array, b: Array, c: Array, start: Array, signal: Signal) -> Array:
    """Return ``c z``, of shape ``(count, outputs, len(times))``; inf or NaN after an overflow.

    Each of the arrays has a first axis of length `count`.
    """
    (count, n, inputs), (pieces, terms, _) = b.shape, signal.derivatives.shape
    size, dtype = n + terms * inputs, np.result_type(a, b, start, signal.derivatives)
    z = np.zeros((count, size, 1), dtype)
    z[:, :n, 0] = start
    outputs = [c @ z[:, :n]]
    if not pieces:
        return outputs[0]
    # Time is counted in units of the longest piece.
    unit = signal.lengths.max()
    generator = np.zeros((count, size, size), np.result_type(a, b))
    generator[:, :n, :n], generator[:, :n, n : n + inputs] = unit * a, unit * b
    generator[:, n:, n:] = np.eye(size - n, k=inputs)
    lengths, kinds, uses = np.unique(signal.lengths / unit, return_inverse=True, return_counts=True)
    scales = lengths[kinds, None, None] ** -np.arange(terms)[:, None]
    derivatives = (signal.derivatives * scales).reshape(pieces, -1, 1)
    with np.errstate(all="ignore"):
        flow = _Flow(generator, n, _TERMS + terms)
        often = (_SPEEDUP * uses > size) & (uses > 1) | (len(lengths) == 1)
        own = [
            flow.change(h)[:, :n] if used else None for h, used in zip(lengths, often, strict=True)
        ]
        for k, (kind, reported) in enumerate(zip(kinds.tolist(), signal.reported, strict=True)):
            z[:, n:] = derivatives[k]
            if (change := own[kind]) is not None:
                z[:, :n] += change @ z
            else:
                z = flow.advance(z, lengths[kind])
            if reported:
                outputs.append(c @ z[:, :n])
    return np.concatenate(outputs, axis=2)


class _Flow:
    """``exp(h generator)`` for lengths `h` up to 1."""

    def __init__(self, generator: Array, states: int, terms: int) -> None:
        self._generator, self._terms = generator, terms
        # The root of the norm of the square is ω for an oscillator, where the norm itself is ω².
        sizes = abs(generator[:, :states, :states])
        self._rate = max(np.sqrt((sizes @ sizes.sum(axis=2, keepdims=True)).max(initial=0)), 1.0)
        self._ladder: list[Array] = []

    def change(self, length: float) -> Array:
        """Return ``exp(length generator) - I``."""
        for found in self._doubled(length):
            last = found
        return last

    def advance(self, z: Array, length: float) -> Array:
        """Take a step without a matrix of its own, by one for each binary digit of its length."""
        self._ladder = self._ladder or list(self._doubled(1.0))[::-1]
        rung = 1.0
        for change in self._ladder:
            if length >= rung:
                z, length = z + change @ z, length - rung
            rung /= 2
        return z + self._series(length, z) if length else z

    def _doubled(self, length: float) -> Iterator[Array]:
        """Yield the changes over ``…, length / 4, length / 2, length``."""
        halvings = max(int(np.frexp(length * self._rate / _RADIUS)[1]), 0)
        change = self._series(np.ldexp(length, -halvings), np.eye(self._generator.shape[1]))
        yield change
        for _ in range(halvings):
            change = 2 * change + change @ change
            yield change

    def _series(self, length: float, z: Array) -> Array:
        total = self._generator @ z * (length / self._terms)
        for k in range(self._terms - 1, 0, -1):
            total = self._generator @ (z + total) * (length / k)
        return np.asarray(total)
