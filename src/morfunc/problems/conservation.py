"""A Burgers-type conservation law."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from morfunc._base.checks import Array
from morfunc.discretize import Grid, LaxFriedrichs, finite_volumes
from morfunc.models.instationary import InstationaryModel
from morfunc.parameters.expressions import Parameter
from morfunc.solvers.steppers import ExplicitEuler


def burgers(
    shape: Sequence[int] = (120, 60, 60), steps: int = 150, *, lam: float = 1.0, comm: Any = None
) -> InstationaryModel:
    """Return ``u' + div(v sign(u) |u|^exponent) = 0`` with ``v = (1, 1, 1)``, until time 0.3.

    The domain is the periodic box [0, 2] × [0, 1] × [0, 1], or its first one or two axes. The
    initial value is ``(1 + Π sin(2π xᵢ)) / 2`` at the cells' centres, and ``"exponent"`` lies in
    [1, 2]. It is discretized by finite volumes and explicit Euler steps, and has no outputs. The
    product is the Euclidean one, which is that of L² but for a factor.

    Parameters
    ----------
    shape
        The number of cells along each axis; ``model.geometry`` describes them.
    steps
        The number of time steps. It has to grow with the number of cells along an axis.
    lam
        The λ of the Lax-Friedrichs flux.
    comm
        A communicator of mpi4py, to cut the grid into one slab per rank.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.burgers(shape=(20, 10), steps=20)
    >>> fom.solve(1.5, keep=-1).to_numpy().mean().round(12).item()
    0.5
    """
    cells = Grid(shape).shape
    grid = Grid(cells, box=[(0, 2), (0, 1), (0, 1)][: len(cells)])
    operator = finite_volumes(
        power_flux,
        grid,
        parameters=Parameter("exponent", 1, 2),
        numerical_flux=LaxFriedrichs(lam),
        vectorized=True,
        comm=comm,
    )
    initial = (grid if comm is None else operator).sample(_hills)
    return InstationaryModel(
        operator, None, initial=initial, end_time=0.3, stepper=ExplicitEuler(steps), geometry=grid
    )


def _hills(*x: Array) -> Any:
    return (1 + math.prod(np.sin(2 * np.pi * xi) for xi in x)) / 2


def power_flux(u: Array, mu: Mapping[str, Array]) -> Array:
    return np.copysign(abs(u) ** mu["exponent"][0], u)  # type: ignore[no-any-return]
