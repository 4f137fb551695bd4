"""Liftings: basis vectors that carry the boundary values into the domain."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from morfunc._base.checks import Array
from morfunc.errors import AbilityError, InputError
from morfunc.formulation.constraint import Constraint
from morfunc.linalg.orthogonal import orthonormalize
from morfunc.operators.affine import from_terms
from morfunc.operators.base import UNIT, Term, apply, expand, is_constant
from morfunc.operators.matrix import MatrixOperator
from morfunc.parameters.expressions import Expression
from morfunc.protocols import Operator
from morfunc.vectors.array import Vectors, concat, weigh

#: The liftings must give back the values to this fraction.
_EXACT = 1e-11


class Liftings:
    """They span the boundary values, and are orthogonal to all vectors that have none.

    Their coefficients are read off the boundary entries, and not from inner products. So the values
    are exact however well the product can tell a smooth vector from zero.
    """

    def __init__(
        self,
        constraint: Constraint,
        product: Operator | None,
        riesz: Callable[[Vectors], Vectors],
        typical: Callable[[Expression], float],
    ) -> None:
        self._constraint, self._terms = constraint, expand(constraint.values)
        if not all(is_constant(term) for _, term in self._terms):
            raise AbilityError("Dirichlet values must be affine to be lifted; call deim first")
        values = concat([apply(term, UNIT) for _, term in self._terms])
        some = values[values.amax()[1] > 0]
        self.vectors = some
        if len(some):
            self.vectors = orthonormalize(some - riesz(weigh(product, some)), product=product)
        entries, wanted = self.vectors.dofs(constraint.dofs), values.dofs(constraint.dofs)
        # Rows and columns of size 1, so that the fit does not depend on the units of the fields.
        sizes = abs(wanted) * [typical(coefficient) or 1 for coefficient, _ in self._terms]
        rows = sizes.max(axis=1, initial=0, keepdims=True)
        self._rows = _inverse(rows) * (rows > 0)
        scales = abs(self._rows * entries).max(axis=0, initial=0)
        #: For each fixed unknown and lifting, the size against which the entry is rounded.
        self.reach: Array = rows * scales
        columns = _inverse(scales)
        self._fit = columns[:, None] * np.linalg.pinv(self._rows * entries * columns, 1e-15)
        self._of_values = self.coefficients(values)
        missed = abs(self._rows * (entries @ self._of_values - wanted)).max(axis=0, initial=0)
        if (missed > _EXACT * abs(self._rows * wanted).max(axis=0, initial=0)).any():
            raise InputError(
                "the product cannot tell the terms of the boundary values apart, so they cannot be "
                "lifted; pass a product that gives each field and each boundary a like weight"
            )

    def coefficients(self, x: Vectors) -> Array:
        """Return the combination of liftings that has the boundary entries of each vector."""
        return self._fit @ (self._rows * x.dofs(self._constraint.dofs))  # type: ignore[no-any-return]

    def removed(self, x: Vectors) -> Vectors:
        """Subtract that combination, and clear whatever is then left on the boundary."""
        rest = x - self.vectors @ self.coefficients(x) if len(self.vectors) else x
        return self._constraint.cleared(rest)

    def reduced_values(self) -> Operator:
        """Return the coefficients of the liftings in a solution, as an affine sum."""
        columns = (MatrixOperator(column[:, None]) for column in self._of_values.T)
        return from_terms(map(Term, (c for c, _ in self._terms), columns))


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1)
