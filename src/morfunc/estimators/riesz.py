"""The coordinates of Riesz representatives in an orthonormal basis."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from morfunc._base.checks import Array, read_only
from morfunc.formulation.record import Formulation
from morfunc.linalg.householder import GrowingQR
from morfunc.linalg.orthogonal import absorb
from morfunc.operators.base import inverse
from morfunc.solvers.direct import Factorization
from morfunc.vectors.array import Vectors
from morfunc.vectors.numpy_space import NumpySpace
from morfunc.vectors.panels import Panels

#: A part of a representative below this fraction of it is dropped. Whatever is dropped is
#: missing from the bound, so this is less than the error with which it was computed.
NEGLIGIBLE = 1e-14


class RieszBasis:
    """A growing orthonormal basis of Riesz representatives, and their coordinates in it."""

    def __init__(self, form: Formulation, functionals: Vectors) -> None:
        self._columns = _by_reflections(form) or functools.partial(
            _by_projections, form, Panels(form.space)
        )
        self.coordinates: Array = np.zeros((0, 0))
        self.add(functionals)

    def add(self, functionals: Vectors) -> None:
        """Append one column of `coordinates` for each functional."""
        columns = self._columns(functionals)
        old = np.pad(self.coordinates, ((0, len(columns) - len(self.coordinates)), (0, 0)))
        self.coordinates = read_only(np.hstack([old, columns]))


def _by_projections(form: Formulation, basis: Panels, functionals: Vectors) -> Array:
    return absorb(basis, form.riesz(functionals), form.free_product, NEGLIGIBLE)


def _by_reflections(form: Formulation) -> Callable[[Vectors], Array] | None:
    """With the product ``L Lᴴ``, the dual norm of `f` is the Euclidean norm of ``L⁻¹ f``."""
    if form.free_product is None or not isinstance(form.space, NumpySpace):
        return None
    solve = inverse(form.free_product)
    if not isinstance(solve, Factorization) or not solve.has_root():
        return None
    factor = GrowingQR(form.space.dim)
    return lambda functionals: factor.add(solve.whitened(form.cleared(functionals)).data)
