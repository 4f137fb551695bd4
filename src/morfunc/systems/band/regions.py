"""Regions of one material, in which the dual norm of a residual follows the parameters exactly.

Let `H` be the Hermitian part of ``-A(mu)``, with ``H ≥ α X`` for the product `X`. A region is a set
of unknowns that only one term of `H` reaches, as the inside of an inclusion is. For any `v` that is
zero elsewhere, ``H v = ρ X v``, where ρ is that term's coefficient over its value in `X`. So the
regions, and the rest that is orthogonal to them in `X`, are orthogonal in `H` too, and

    ‖r‖²_{H⁻¹} ≤ Σ ‖r‖²_region / ρ + ‖r‖²_rest / α.

A single α would charge the residual in a stiff inclusion as if that were at its softest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from morfunc._base.checks import EPS, Array
from morfunc.estimators.noise import Noise
from morfunc.estimators.residual import column_norms
from morfunc.estimators.riesz import RieszBasis
from morfunc.formulation.record import Formulation
from morfunc.operators.base import NO_MU
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import wrap_matrix
from morfunc.operators.product import as_product
from morfunc.parameters.coefficients import is_real
from morfunc.parameters.expressions import Expression, evaluate
from morfunc.parameters.samples import Samples
from morfunc.systems.equations.pencil import matrix_or_none
from morfunc.systems.equations.stack import Monomial
from morfunc.vectors.array import Vectors, vectors, wrap, zeros

#: A region is worth its own coordinates if ρ exceeds α by this factor at some parameter.
_CONTRAST = 10
#: Columns are multiples of each other if their entries are, to this fraction.
_PARALLEL = 4 * EPS


class Region(NamedTuple):
    """The unknowns of a region, its ρ, and the columns of the product that belong to it."""

    dofs: Array
    stiffness: Expression
    columns: scipy.sparse.csc_array


def regions_of(
    form: Formulation, terms: Sequence[Monomial], alpha: Expression, samples: Samples
) -> list[Region]:
    """Return the regions of the operator ``Σ terms``; none if it does not show matrices."""
    if form.free_product is None or not all(is_real(term.theta) for term in terms):
        return []
    operators = [form.free_product, *(term.operator for term in terms)]
    found = [matrix_or_none(assemble(operator, NO_MU)) for operator in operators]
    if any(matrix is None for matrix in found):
        return []
    product, *matrices = map(scipy.sparse.csc_array, found)
    free = np.ones(form.space.dim) if form.constraint is None else 1.0 - form.constraint.fixed
    mask = scipy.sparse.diags_array(free)
    parts = [(mask @ (m / 2 + m.conj().T / 2) @ mask).tocsc() for m in matrices]
    reached = np.array([abs(part).sum(axis=0) > 0 for part in parts])
    alone, least, regions = reached.sum(axis=0) == 1, evaluate(alpha, samples), []
    for term, part, own in zip(terms, parts, reached & alone, strict=True):
        if not len(dofs := np.flatnonzero(own)) or not (pivot := part.diagonal()[dofs[0]].real):
            continue
        ratio, columns = float(product.diagonal()[dofs[0]].real / pivot), product[:, dofs]
        excess = abs(columns - ratio * part[:, dofs]) - _PARALLEL * abs(columns)
        stiffness = term.theta / ratio
        if excess.max() <= 0 and (evaluate(stiffness, samples) > _CONTRAST * least).any():
            regions.append(Region(dofs, stiffness, columns))
    return regions


class SplitRiesz:
    """The coordinates of functionals in the rest, and in each region."""

    def __init__(self, form: Formulation, regions: Sequence[Region], noise: Noise) -> None:
        self._regions, self._noise = regions, noise
        self._forms = [_inside(region) for region in regions]
        self._bases = [RieszBasis(f, zeros(f.space, 0)) for f in [form, *self._forms]]

    @property
    def coordinates(self) -> list[Array]:
        return [basis.coordinates for basis in self._bases]

    def add(self, functionals: Vectors) -> tuple[Array, Array]:
        """Append their columns. Return their dual norms, and the noise of the splitting."""
        old, noise = self._bases[0].coordinates.shape[1], np.zeros(len(functionals))
        if self._regions:
            rest, sizes = np.array(functionals.data), np.zeros(functionals.data.shape)
            for region, form, basis in zip(
                self._regions, self._forms, self._bases[1:], strict=True
            ):
                basis.add(inside := vectors(rest[region.dofs]))
                y = form.riesz(inside).data
                rest, sizes = rest - region.columns @ y, sizes + abs(region.columns) @ abs(y)
                rest[region.dofs] = 0
            functionals = wrap(functionals.space, rest)
            noise = self._noise.of_loads(wrap(functionals.space, sizes), noise)
        self._bases[0].add(functionals)
        norms = np.array([column_norms(block[:, old:]) for block in self.coordinates])
        return column_norms(norms), noise


def _inside(region: Region) -> Formulation:
    product = wrap_matrix(region.columns[region.dofs].tocsr())
    return Formulation(product.source, {}, as_product(product, product.source))
