"""The weak forms. Each takes a trial function, a test function and the data, as in scikit-fem."""

from __future__ import annotations

from typing import Any

import numpy as np

from morfunc._base.checks import Array


def mass(u: Any, v: Any, c: Array) -> Any:
    return _weighted(np.asarray(u), np.asarray(v), c)


def diffusion(u: Any, v: Any, c: Array) -> Any:
    return _weighted(u.grad, v.grad, c)


def advection(u: Any, v: Any, b: Array) -> Any:
    return (b * u.grad).sum(axis=0) * v


def dilation(u: Any, v: Any, lame_lambda: Array) -> Any:
    return lame_lambda * np.trace(_gradient(u)) * np.trace(_gradient(v))


def shear(u: Any, v: Any, lame_mu: Array) -> Any:
    return _weighted(_gradient(u) + _gradient(u).swapaxes(0, 1), _gradient(v), lame_mu)


def _gradient(u: Any) -> Any:
    """Return the gradient as a matrix, also for the one component of a rod."""
    return u.grad.reshape(-1, *u.grad.shape[-3:])


def _weighted(a: Array, b: Array, c: Array) -> Any:
    """Return ``b · c a`` for a scalar or a matrix `c`; the last two axes run over points."""
    if c.ndim > 2:
        a, b = (x.reshape(len(c), *x.shape[-2:]) for x in (a, b))
        return np.einsum("ij...,j...,i...->...", c, a, b)
    return c * (a * b).sum(axis=tuple(range(a.ndim - 2)))
