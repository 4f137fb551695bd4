"""Fixing the parameters of any operator, built in or from an adapter."""

from __future__ import annotations

from typing import Any

from morfunc._base.checks import require
from morfunc._base.record import record
from morfunc.operators.base import (
    BaseOperator,
    Solve,
    apply,
    apply_adjoint,
    parameters_of,
)
from morfunc.operators.convert import as_operator
from morfunc.parameters.samples import Mu
from morfunc.protocols import Operator, VectorSpace
from morfunc.vectors.array import Vectors, as_vectors


def assemble(operator: Operator, mu: Mu) -> Operator:
    """Return the operator at `mu`, without parameters."""
    if isinstance(operator, BaseOperator):
        return operator.assemble(mu)
    return FixedOperator(operator, mu) if parameters_of(operator) else operator


def jacobian(operator: Operator, u: Vectors, mu: Mu) -> Operator:
    """Return the derivative at `u`. A linear operator is its own."""
    if operator.linear:
        return assemble(operator, mu)
    derivative = require(operator, "jacobian", "the derivative of a nonlinear operator")
    return as_operator(derivative(u, mu or None), "the Jacobian")


@record
class FixedOperator(BaseOperator):
    """An operator that is always called with one `mu`."""

    operator: Operator
    mu: Mu

    @property
    def source(self) -> VectorSpace[Any]:
        return self.operator.source

    @property
    def range(self) -> VectorSpace[Any]:
        return self.operator.range

    @property
    def linear(self) -> bool:
        return self.operator.linear

    def _apply(self, u: Vectors, mu: Mu) -> Vectors:
        return apply(self.operator, u, self.mu)

    def _apply_adjoint(self, v: Vectors, mu: Mu) -> Vectors:
        return apply_adjoint(self.operator, v, self.mu)

    def _jacobian(self, u: Vectors, mu: Mu) -> Operator:
        return jacobian(self.operator, u, self.mu)

    def _inverse(self) -> Solve:
        own = getattr(self.operator, "apply_inverse", None)
        if own is None:
            return super()._inverse()
        return lambda v: as_vectors(own(v, self.mu), self.source, "the result of apply_inverse")
