"""The coercivity bound that a model holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from morfunc._base.record import cached, record
from morfunc.errors import CertificationError, InputError
from morfunc.formulation.balance import Balanced
from morfunc.parameters.expressions import Expression, as_expression, time
from morfunc.parameters.space import ParameterSpace, gather
from morfunc.parameters.text import Function


@record
class WithMass(Expression):
    """The coercivity bound of an operator `A` in time, with a second one that counts the mass `M`.

    Its value is the first, `alone`, or zero if the operator has none. The second says that

        Re <v, (A + rate M) v> ≥ shifted ‖v‖² + Σ surplus <v, A_q v>,

    where each ``surplus A_q`` is Hermitian and semidefinite, and `A_q` is term `q` of the operator.
    """

    alone: Expression | None
    shifted: Expression
    rate: float
    surpluses: tuple[tuple[int, Expression], ...]

    @cached
    def parameters(self) -> ParameterSpace:
        return gather([self.alone, self.shifted, *(surplus for _, surplus in self.surpluses)])

    def _evaluate(self, values: Any) -> Any:
        return 0.0 if self.alone is None else self.alone._evaluate(values)

    def __repr__(self) -> str:
        return f"<{0 if self.alone is None else self.alone}, and a bound that counts the mass>"


@record
class Coercivity(Expression):
    """A model's coercivity bound, which takes the model's own `mu`."""

    _bound: Expression
    _space: ParameterSpace

    @property
    def parameters(self) -> ParameterSpace:
        return self._space

    @property
    def bound(self) -> Expression:
        """The expression, over just the parameters that occur in it."""
        return self._bound

    def in_other_dynamics(self, other_mass: bool) -> Expression | None:
        """Return what is left of the bound with another mass, or with other times."""
        outer = self._bound
        inner = outer.bound if isinstance(outer, Balanced) else outer
        if not isinstance(inner, WithMass) or (inner.alone is not None and not other_mass):
            return outer
        if inner.alone is not None and isinstance(outer, Balanced):
            return outer.with_(bound=inner.alone)
        return inner.alone

    def _evaluate(self, values: Any) -> Any:
        return self._bound._evaluate(values)

    def __repr__(self) -> str:
        return repr(self._bound)


def as_coercivity(value: Any, space: ParameterSpace) -> Coercivity:
    """Convert a number, an expression or a function of `mu`."""
    if isinstance(value, Coercivity):
        value = value.bound
    elif callable(value) and not isinstance(value, Expression):
        value = Function(value, space) if space else value(space.parse(None))
    bound = as_expression(value, "the coercivity bound")
    for parameter in bound.parameters:
        if parameter not in space:
            raise InputError(
                f"the coercivity bound depends on {parameter!r}, but the model on {space!r}"
            )
    constant = not bound.parameters and not isinstance(bound, WithMass | Balanced)
    if constant and not (np.isreal(bound()) and bound() > 0):
        raise CertificationError(
            f"the coercivity bound must be positive, but is {bound()} for every mu of {space!r}"
        )
    return Coercivity(bound, ParameterSpace(p for p in space if p != time or p in bound.parameters))
