"""Riesz representatives, and their coordinates in an orthonormal basis."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from morfunc._base.checks import Array, read_only
from morfunc.linalg.householder import GrowingQR
from morfunc.linalg.orthogonal import absorb
from morfunc.models.equations import Equations
from morfunc.operators.base import apply, inverse
from morfunc.solvers.direct import Factorization
from morfunc.vectors.array import Vectors
from morfunc.vectors.numpy_space import NumpySpace
from morfunc.vectors.panels import Panels

#: A part of a representative below this fraction of it is dropped. Whatever is dropped is
#: missing from the bound, so this is less than the error with which it was computed.
NEGLIGIBLE = 1e-14
#: A relative residual that needs no refinement.
_SOLVED = 1e-12


class RieszBasis:
    """A growing orthonormal basis of Riesz representatives, and their coordinates in it."""

    def __init__(self, model: Equations, functionals: Vectors) -> None:
        self._columns = _by_reflections(model) or functools.partial(
            _by_projections, model, Panels(model.space)
        )
        self.coordinates: Array = np.zeros((0, 0))
        self.add(functionals)

    def add(self, functionals: Vectors) -> None:
        """Append one column of `coordinates` for each functional."""
        columns = self._columns(functionals)
        old = np.pad(self.coordinates, ((0, len(columns) - len(self.coordinates)), (0, 0)))
        self.coordinates = read_only(np.hstack([old, columns]))


def _by_projections(model: Equations, basis: Panels, functionals: Vectors) -> Array:
    return absorb(basis, riesz(model, functionals), model._test_product, NEGLIGIBLE)


def _by_reflections(model: Equations) -> Callable[[Vectors], Array] | None:
    """With the product ``L Lᴴ``, the dual norm of `f` is the Euclidean norm of ``L⁻¹ f``."""
    if model._test_product is None or not isinstance(model.space, NumpySpace):
        return None
    solve = inverse(model._test_product)
    if not isinstance(solve, Factorization) or not solve.has_root():
        return None
    factor = GrowingQR(model.space.dim)
    return lambda functionals: factor.add(solve.whitened(model._cleared(functionals)).data)


def riesz(model: Equations, functionals: Vectors) -> Vectors:
    """Solve with the product to round-off, whatever the tolerance of its solver."""
    product, functionals = model._test_product, model._cleared(functionals)
    if product is None:
        return functionals
    solve = inverse(product)
    result = solve(functionals)
    if isinstance(solve, Factorization):
        return result
    sizes = functionals.norm()
    before = np.inf
    while True:
        residual = functionals - apply(product, result)
        error = (residual.norm() / np.where(sizes > 0, sizes, 1)).max(initial=0)
        if error <= _SOLVED or error > before / 2:
            return result
        result, before = result + solve(residual), error
