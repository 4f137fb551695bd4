"""Cutting a balanced system so that it stays stable."""

from __future__ import annotations

import numpy as np

from morfunc._base.checks import EPS, Array
from morfunc.systems.balance.lyapunov import Balance, Small
from morfunc.vectors.array import Vectors


def is_stable(a: Array, dt: float | None) -> bool:
    """Tell whether all poles are clear of the axis, or the circle, by more than round-off."""
    poles = np.linalg.eigvals(a)
    if dt is not None:
        return bool((abs(poles) < 1 - 64 * EPS).all())
    return bool((poles.real < -64 * EPS * abs(poles) - 4 * EPS**2 * np.linalg.norm(a)).all())


def stable_truncation(balance: Balance, size: int) -> tuple[Small, Vectors]:
    """Return the leading balanced states: `size` of them, or fewer if those would not be stable.

    Theory promises stability only where the next Hankel value is smaller, and round-off decides
    about states whose values are near it.
    """
    (a, b, c), trial = balance.balanced(size)
    step = 1.0
    while not is_stable(a[:size, :size], balance.dt):
        size, step = max(size - int(step), 0), 1.3 * step
    return Small(a[:size, :size], b[:size], c[:, :size]), trial[:size]


def rounding(system: Small, at: float) -> float:
    """Bound what rounding `a` does at a point. It shows where slow and fast poles share states."""
    (a, b, c), shifted = system, at * np.eye(len(system.a)) - system.a
    try:
        states, duals = np.linalg.solve(shifted, b), np.linalg.solve(shifted.T, c.T)
    except np.linalg.LinAlgError:
        return np.inf
    return 16 * EPS * float(np.linalg.norm(abs(duals).T @ abs(a) @ abs(states)))


def residualized(
    system: Small, trial: Vectors, size: int, at: float
) -> tuple[Small, Array, Vectors]:
    """Let all states after `size` be at rest, which keeps the response at the point `at`.

    Return the system, what is added to its feedthrough, and its basis (Liu and Anderson, 1989).
    """
    (a, b, c), first, last = system, slice(size), slice(size, None)
    rest = at * np.eye(len(a) - size) - a[last, last]
    follow, direct = np.linalg.solve(rest, a[last, first]), np.linalg.solve(rest, b[last])
    small = Small(
        a[first, first] + a[first, last] @ follow,
        b[first] + a[first, last] @ direct,
        c[:, first] + c[:, last] @ follow,
    )
    return small, c[:, last] @ direct, trial @ np.vstack([np.eye(size), follow])
