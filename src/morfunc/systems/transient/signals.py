"""The inputs of a simulation, as polynomials on pieces of the time axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.special import factorial

from morfunc._base.checks import EPS, Array, as_finite, warn
from morfunc.errors import InputError

#: A function is sampled at so many points of a piece, and replaced by a polynomial of this degree.
_NODES, _DEGREE = 11, 7
#: The terms that are left out may be this fraction of the function.
_RTOL = 1e-10
#: The whole span is cut into at least so many pieces, so that a pulse of 1/1000 of it is seen.
_FEWEST = 256
#: A piece is halved at most so often; a jump then moves by round-off.
_DEEPEST = 50
#: Halving adds at most so many pieces, and as many again for each thousand steps.
_MOST = 40_000
#: Times that differ by this fraction differ by round-off.
_ROUNDING = 4 * EPS
#: A time may miss a multiple of `dt` by this fraction of a step.
_ON_STEP = 1e-6


class Signal(NamedTuple):
    """On piece `k`, the input is ``Σⱼ derivatives[k, j] sʲ / j!`` for `s` from 0 to 1."""

    lengths: Array
    #: Of shape ``(pieces, degree + 1, inputs)``.
    derivatives: Array
    #: Whether a piece ends at one of the times that were asked for.
    reported: Array
    #: The input at those times and at the first, of shape ``(inputs, len(times))``.
    values: Array
    #: The shortest distance between two of the times.
    step: float


def as_times(value: Any) -> Array:
    times = as_finite(value, "times")
    if times.ndim != 1 or not len(times) or np.iscomplexobj(times):
        raise InputError(
            "times must be a list of real numbers, such as numpy.linspace(0, 10, 101), got "
            f"{times.dtype} of shape {times.shape}"
        )
    if len(stalls := np.flatnonzero(np.diff(times) <= 0)):
        raise InputError(
            f"times must rise, but {times[stalls[0] + 1]:.9g} follows {times[stalls[0]]:.9g}; "
            "for an input that jumps, pass a function"
        )
    return times


def continuous_signal(u: Any, times: Array, inputs: int) -> Signal:
    """Join samples by straight lines, or resolve a function of time."""
    steps = _equalized(times)
    values = _sampled(u, times, inputs)
    if callable(u) and len(steps):
        pieces = _resolved(lambda t: _sampled(u, t, inputs), times, steps)
    else:
        lines = np.stack([values.T[:-1], np.diff(values).T], axis=1)
        pieces = steps, lines, np.ones(len(steps), bool)
    return Signal(*pieces, values, float(steps.min(initial=np.inf)))


def discrete_signal(u: Any, times: Array, inputs: int, dt: float) -> tuple[Array, Array]:
    """Return the input at each step from the first time to the last, and the steps of `times`."""
    counts = np.rint(times / dt)
    missed = abs(times / dt - counts) > _ON_STEP + _ROUNDING * abs(counts)
    missed[1:] |= np.diff(counts) == 0
    if missed.any():
        raise InputError(
            f"a system in discrete time has outputs only at the multiples of dt = {dt:g}, and "
            f"{times[missed.argmax()]:.9g} is not a new one; pass dt * numpy.arange(count)"
        )
    reported = (counts - counts[0]).astype(int)
    steps = np.arange(reported[-1] + 1)
    if callable(u):
        return _sampled(u, np.interp(steps, reported, times), inputs), reported
    return np.array([np.interp(steps, reported, v) for v in _sampled(u, times, inputs)]), reported


def _sampled(u: Any, times: Array, inputs: int) -> Array:
    """Return the input at the times, of shape ``(inputs, len(times))``."""
    if not callable(u):
        values = as_finite(u, "u")
        values = values[None] if values.ndim == 1 and inputs == 1 else values
        if values.shape != (inputs, len(times)):
            raise InputError(
                f"u must be a function of time, or have the shape {(inputs, len(times))}, with a "
                f"row for each input and a column for each time; got shape {np.shape(u)}"
            )
        return values
    # Copies, since a function may fill the same array in each call.
    found = [np.array(u(t)).ravel() for t in times.tolist()]
    for t, value in zip(times, found, strict=True):
        if len(value) != inputs:
            raise InputError(
                f"u({t:.9g}) must give a number for each of the {inputs} inputs, got {len(value)}"
            )
    return as_finite(np.array(found), "what the function u returns").T


def _equalized(times: Array) -> Array:
    """Return the steps, of which those that differ only by round-off are made equal."""
    steps = np.diff(times)
    slack = np.minimum(_ROUNDING * np.maximum(abs(times[:-1]), abs(times[1:])), 1e-9 * steps)
    order = steps.argsort()
    groups, group, first = np.zeros(len(steps), int), -1, -np.inf
    for k, step, allowed in zip(order, steps[order].tolist(), slack[order].tolist(), strict=True):
        if step - first > allowed:
            group, first = group + 1, step
        groups[k] = group
    return np.asarray((np.bincount(groups, steps) / np.bincount(groups))[groups])


def _resolved(
    sample: Callable[[Array], Array], times: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """Halve the steps until a polynomial fits on each piece; return the first fields of `Signal`.

    The pieces of equal steps have few distinct lengths, so they share their exponentials.
    """
    nodes = (1 + chebyshev.chebpts2(_NODES)) / 2
    fit = np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, _NODES - 1))
    counts = 2 ** np.ceil(np.log2(np.maximum(_FEWEST * steps / steps.sum(), 1))).astype(int)
    # Each piece is a `share` of the step `owner`, and begins at the fraction `start` of that.
    owner = np.repeat(np.arange(len(steps)), counts)
    share = 1 / counts[owner]
    start = np.concatenate([np.arange(count) / count for count in counts])
    budget, done, usual = len(owner) + _MOST * (1 + len(steps) // 1000), [], None
    while len(owner):
        lengths = (share * steps[owner])[:, None]
        points = (times[owner] + start * steps[owner])[:, None] + lengths * nodes
        # The ends are sampled just inside, so that a jump at one of the times costs nothing.
        blur = _ROUNDING * np.maximum(abs(points[:, [0, -1]]), lengths)
        points[:, [0, -1]] += np.minimum(blur, lengths * nodes[1]) * [1, -1]
        values = sample(points.ravel()).T.reshape(*points.shape, -1)
        if usual is None:
            usual = (lengths * abs(values[:, 1:-1]).mean(axis=1)).sum(axis=0) / steps.sum()
        terms = fit @ values
        # A function is known no better than its argument, which is rounded.
        noise = abs(terms[:, 1]) * 4 * blur.max(axis=1, keepdims=True) / lengths
        allowed = _RTOL * np.maximum(abs(values).max(axis=1), usual) + noise
        good = (abs(terms[:, _DEGREE + 1 :]).max(axis=1) <= allowed).all(axis=1)
        # At a singularity, the ends say nothing about the integral.
        tiny = ~good & (share <= 2.0**-_DEEPEST)
        terms[tiny, 0], terms[tiny, 1:], good = values[tiny, 1:-1].mean(axis=1), 0, good | tiny
        if (budget := budget - int((~good).sum())) < 0:
            warn(
                f"the function u is too rough to be resolved, first near time "
                f"{points[~good, 0].min():.6g}, so the outputs may be inaccurate; pass its samples "
                "as an array, or more times"
            )
            good[:] = True
        done.append((owner[good], start[good], share[good], terms[good, : _DEGREE + 1]))
        owner, start, share = owner[~good], start[~good], share[~good] / 2
        owner, start, share = np.tile(owner, 2), np.r_[start, start + share], np.tile(share, 2)
    owner, start, share, terms = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((start, owner))
    last = np.append(np.diff(owner[order]) > 0, True)
    return (share * steps[owner])[order], _derivatives_of_chebyshev() @ terms[order], last


def _derivatives_of_chebyshev() -> Array:
    """Return the derivatives at 0 of the Chebyshev polynomials on [0, 1], one in each column."""
    table = np.zeros((_DEGREE + 1, _DEGREE + 1))
    for k in range(_DEGREE + 1):
        table[: k + 1, k] = Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef
    return np.asarray(factorial(np.arange(_DEGREE + 1))[:, None] * table)
