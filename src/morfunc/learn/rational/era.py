"""`realize`: a system in discrete time from its impulse response."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import ArrayLike

from morfunc._base.checks import Array, as_count, as_tolerance, warn
from morfunc._base.threads import serial_blas
from morfunc.errors import InputError
from morfunc.learn.rational.fitted import (
    POOR,
    FittedSystem,
    as_responses,
    is_smooth,
    port_units,
    relative_errors,
    rms,
)

#: The Hankel matrix is sketched with this many vectors at first, and at most with so many.
_FIRST_RANK, _LAST_RANK = 24, 400
#: Singular values below this share of the largest are round-off.
_ROUND_OFF = 1e-13
#: The largest modulus of a pole, which `morfunc.systems` still takes for stable.
_RADIUS = 1 - 1e-11
#: In a record of fewer steps, a residual cannot be told from noise.
_SHORT = 20


class _Realization(NamedTuple):
    a: Array
    b: Array
    c: Array
    #: The samples after the first, less the system's own.
    misses: Array

    @property
    def freedom(self) -> int:
        """The number of values that determine a system of this size."""
        return self.b.size + self.c.size


def realize(
    impulse_response: ArrayLike, dt: float, *, size: int | None = None, rtol: float | None = None
) -> FittedSystem:
    """Return a stable `LinearSystem` in discrete time that has a given impulse response.

    This is the eigensystem realization algorithm (Kung, 1978; Juang and Pappa, 1985). The Hankel
    matrix of the samples ``h[k] = C Aᵏ⁻¹ B`` is the product of ``[C; C A; …]`` and ``[B, A B, …]``.
    Its SVD gives both factors, and a shift of the first gives `A`. Unstable poles are mirrored into
    the unit circle, and `C` is then fitted to the whole record. The Hankel matrix is only applied,
    by FFT, so the cost is nearly linear in the number of steps.

    Parameters
    ----------
    impulse_response
        Of shape ``(steps, outputs, inputs)`` or ``(steps,)``: the outputs after an input that is 1
        at step 0 and then 0. So the first sample is `D`.
    dt
        The time between two samples.
    size
        The number of states; fewer if those fit exactly. With `rtol` it is the most.
    rtol
        The relative RMS error, to be met with few states. Without `size` and `rtol`, the states are
        those above the noise, and every input and output counts alike, whatever its unit.

    Returns
    -------
    LinearSystem
        With `validation_errors`: for each step, the error to expect in a second record, relative to
        the RMS of this one. A Hankel matrix cannot leave samples out, so these are the residuals,
        enlarged for the number of fitted values as in Akaike's final prediction error.

    Examples
    --------
    >>> plant = realize(0.5 ** np.arange(30), dt=0.1)
    >>> plant.size, round(float(plant.output()[0, 0]), 6)
    (1, 2.0)
    """
    samples, precision = as_responses(impulse_response, "impulse_response")
    if np.ndim(dt) or not as_tolerance(dt, "dt"):
        raise InputError(
            "dt must be one positive number, the time between two samples; interpolate samples at "
            "unequal times to equal ones first"
        )
    size = None if size is None else as_count(size, "size", 1)
    tolerance, (steps, p, m) = as_tolerance(rtol, "rtol"), samples.shape
    most = _split(steps - 1, p, m)[1]
    if steps < 4 or (size or 0) > most:
        raise InputError(
            f"too few samples: a realization needs four steps, and {steps} determine at most "
            f"{most} states; take a longer record or a smaller size"
        )
    tail, floor = samples[1:], max(_ROUND_OFF, precision)
    outputs, inputs = np.full((p, 1), abs(samples).max()), np.ones(m)
    if size is None and rtol is None and tail.any():
        outputs, inputs = port_units(tail)
    scaled = tail / outputs / inputs
    goal = tolerance * float(np.linalg.norm(samples / outputs / inputs))
    with serial_blas():
        found = [_realized(scaled, length, size, goal, floor) for length in _lengths(scaled, size)]
    rounding = floor * rms(scaled) + np.finfo(float).tiny

    def score(one: _Realization) -> tuple[bool, float]:
        """Prefer few states that meet the goal, and else judge by Schwarz's criterion."""
        if np.linalg.norm(one.misses) <= goal:
            return False, len(one.a)
        charge = 0 if size else one.freedom * np.log(tail.size) / tail.size
        return True, 2 * np.log(max(rms(one.misses), rounding)) + charge

    best = min(found, key=score)
    misses = np.concatenate([np.zeros_like(samples[:1]), best.misses * outputs * inputs])
    errors = relative_errors(misses, samples)
    error = rms(errors)
    signal = _is_signal(best.misses, scaled) or not len(best.a) or steps < _SHORT
    causes = "The record may be noisy, too short, or not that of a stable linear system"
    if rtol is not None and error > max(tolerance, 100 * floor):
        cause = "Allow a larger size" if len(best.a) == size else causes
        warn(f"the relative error is {error:.2g} with {len(best.a)} states, above rtol. {cause}")
    elif rtol is None and size is None and error > POOR and signal:
        warn(f"the best system found has a relative error of {error:.2g}. {causes}")
    errors *= np.sqrt((tail.size + best.freedom) / max(tail.size - best.freedom, 1))
    b, c = best.b * inputs, best.c * outputs
    return FittedSystem(best.a, b, c, samples[0], dt=dt, validation_errors=errors)


def _lengths(samples: Array, size: int | None) -> list[int]:
    """Return the lengths to try: all, and the part before the response has sunk into the noise."""
    energy = (abs(samples) ** 2).sum(axis=(1, 2))
    above = np.cumsum(
        energy - 2 * energy[3 * len(energy) // 4 :].mean() - _ROUND_OFF**2 * energy.max()
    )
    short = max(3 * int(above.argmax()), 4 * (size or 0), 40)
    return [short, len(samples)] if 2 * short < len(samples) else [len(samples)]


def _split(steps: int, outputs: int, inputs: int) -> tuple[int, int]:
    """Return the block rows that make the Hankel matrix square, and the most states it can show."""
    rows = min(max(round((steps * inputs + inputs + outputs) / (outputs + inputs)), 2), steps)
    return rows, max(min((rows - 1) * outputs, (steps + 1 - rows) * inputs), 0)


def _realized(
    samples: Array, length: int, size: int | None, goal: float, floor: float
) -> _Realization:
    """Realize the first `length` samples, with the size that the limits or the noise allow."""
    _, p, m = samples.shape
    rows, most = _split(length, p, m)
    full = min(rows * p, (length + 1 - rows) * m)
    rank = max(_FIRST_RANK, 2 * (size or 0))
    while True:
        rank = min(rank, full)
        left, sizes, right, rest = _hankel_svd(samples[:length], rows, rank)
        count = int(np.count_nonzero(sizes > floor * sizes[0]))
        build = functools.cache(functools.partial(_system, samples, left, sizes, right))
        if size is not None:
            count = min(count, size)
        elif not goal and (plateau := _before_plateau(sizes[:count])):
            return build(min(plateau, most))
        elif count == rank:
            count = _above_noise(sizes, rest, full)
        count = min(count, most)
        if goal and np.linalg.norm(build(count).misses) <= goal:
            return _smallest(build, count, goal)
        if size is not None or rank >= min(full, _LAST_RANK):
            return build(count)
        # The singular values of a delay are as flat as those of noise, but what it leaves is not.
        if 2 * count < rank and not _is_signal(build(count).misses, samples):
            return build(count)
        rank *= 2


def _smallest(build: Callable[[int], _Realization], most: int, goal: float) -> _Realization:
    """Find by bisection a small size whose error is within the goal, as that of `most` is."""

    def meets(size: int) -> bool:
        return bool(np.linalg.norm(build(size).misses) <= goal)

    return build(bisect.bisect_left(range(most), True, key=meets))


def _is_signal(misses: Array, samples: Array) -> bool:
    """Tell whether a residual is large, and unlike noise: smooth, or gathered in time."""
    gathered = rms(misses) > 3 * rms(misses[3 * len(misses) // 4 :])
    return rms(misses) > POOR * rms(samples) and (gathered or is_smooth(misses))


def _before_plateau(sizes: Array) -> int:
    """Count the singular values before a deep drop to a plateau; 0 if there is none.

    The rounding of a file's digits ends with the response, so its rank is too low for white noise.
    """
    last, first, later = sizes[:-9], sizes[1:-8], sizes[9:]
    edges = (last > 50 * first) & (first < 5 * later) & (first < 1e-3 * sizes.max(initial=0))
    return int(np.flatnonzero(edges).max(initial=-1)) + 1


def _above_noise(sizes: Array, rest: float, full: int) -> int:
    """Count the singular values that stand out from the RMS of all smaller ones.

    Those of white noise follow its spectrum, whose peak is about ``√log n`` times its RMS.
    """
    tails = np.sqrt((np.cumsum(sizes[::-1] ** 2)[::-1] + rest) / (full - np.arange(len(sizes))))
    clear = sizes[:-1] > 1.4 * np.sqrt(np.log(4 * full)) * tails[1:]
    # The last few values of a square matrix fall off steeply, also in noise.
    return int(np.flatnonzero(clear[: (full + 1) // 2]).max(initial=-1)) + 1


def _hankel_svd(samples: Array, rows: int, rank: int) -> tuple[Array, Array, Array, float]:
    """Return the leading ``U, σ, Vᴴ`` of the Hankel matrix, and the sum of the other ``σ²``."""
    real = samples.dtype.kind != "c"
    forth, back = (scipy.fft.rfft, scipy.fft.irfft) if real else (scipy.fft.fft, scipy.fft.ifft)
    padded = scipy.fft.next_fast_len(len(samples), real)
    spectrum = forth(samples, padded, axis=0)

    def times(blocks: Array, vectors: Array) -> Array:
        pieces = vectors.reshape(-1, blocks.shape[2], vectors.shape[1])[::-1]
        product = back(blocks @ forth(pieces, padded, axis=0), padded, axis=0)
        return np.reshape(product[len(pieces) - 1 : len(samples)], (-1, vectors.shape[1]))

    def basis(vectors: Array) -> Array:
        return np.asarray(scipy.linalg.qr(vectors, mode="economic")[0])

    columns, probes = (len(samples) + 1 - rows) * samples.shape[2], 4
    sketch = times(spectrum, np.random.default_rng(0).standard_normal((columns, rank + probes)))
    q, others = basis(sketch[:, :rank]), sketch[:, rank:]
    q = basis(times(spectrum, basis(times(spectrum.swapaxes(1, 2), q.conj()).conj())))
    v, sizes, u = np.linalg.svd(times(spectrum.swapaxes(1, 2), q.conj()), full_matrices=False)
    rest = np.linalg.norm(others - q @ (q.conj().T @ others)) ** 2 / probes
    return q @ u.T, sizes, v.T, float(rest)


def _system(samples: Array, left: Array, sizes: Array, right: Array, size: int) -> _Realization:
    """Return the stable system of the leading singular vectors, with `C` fitted to all samples."""
    steps, p, m = samples.shape
    if not size:
        return _Realization(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), samples)
    roots = np.sqrt(sizes[:size])
    shift = np.linalg.lstsq(left[:-p, :size], left[p:, :size], rcond=None)[0]
    a, turn = scipy.linalg.schur(shift * roots / roots[:, None])
    b = turn.conj().T @ (roots[:, None] * right[:size, :m])
    starts = np.flatnonzero(np.r_[True, np.diag(a, -1) == 0])
    for block in map(slice, starts, [*starts[1:], size]):
        radius = abs(np.linalg.eigvals(a[block, block])[0])
        if radius > _RADIUS:
            a[block, block] *= min(1 / radius, _RADIUS) / radius
    states, power = b.T, a.T
    while len(states) < steps * m:
        states, power = (
            np.vstack([states, states[: steps * m - len(states)] @ power]),
            power @ power,
        )
        # Numbers near underflow are very slow to compute with.
        power[abs(power) < 1e-100] = 0
    target = samples.swapaxes(1, 2).reshape(-1, p)
    c = np.linalg.lstsq(states, target, rcond=1e-15)[0]
    return _Realization(a, b, c.T, (target - states @ c).reshape(steps, m, p).swapaxes(1, 2))
