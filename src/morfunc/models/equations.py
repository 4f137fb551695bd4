"""What stationary and time-dependent models share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self, TypeAlias

import attrs
import numpy as np

from morfunc._base.checks import Array
from morfunc._base.record import Record, cached, record
from morfunc.models.lifting import Constraint, Dirichlet
from morfunc.models.parts import (
    Coercivity,
    as_coercivity,
    as_column,
    as_outputs,
    as_products,
    as_square,
)
from morfunc.operators.base import expand
from morfunc.operators.dirichlet import DirichletRows
from morfunc.operators.matrix import MatrixOperator
from morfunc.operators.product import as_product
from morfunc.parameters.expressions import time
from morfunc.parameters.samples import Mu, Samples
from morfunc.parameters.space import ParameterSpace, gather
from morfunc.protocols import LinearSolver, Operator, VectorSpace
from morfunc.solvers.direct import as_solver
from morfunc.solvers.newton import Newton
from morfunc.vectors.array import Vectors

#: Which basis a projection puts on one side of a part, if any.
Side: TypeAlias = Literal["trial", "test"] | None


@record
class Equations(Record):
    """A model that shows its operators, so that it can be projected."""

    operator: Operator
    rhs: Operator
    outputs: Operator | None
    product: Operator | None
    coercivity: Coercivity | None
    solver: LinearSolver | Newton | None
    dirichlet: Dirichlet | None
    geometry: Any
    _products: tuple[tuple[str, Operator], ...]
    #: Whether morfunc derived the coercivity bound. Then it holds wherever it is positive, and is
    #: that of `_decoupled`. A user's bound is trusted only inside the parameter space.
    _proven: bool = attrs.field(init=False)

    #: For each part, the basis of its rows and that of its columns.
    _SIDES: ClassVar[dict[str, tuple[Side, Side]]] = {
        "operator": ("test", "trial"),
        "mass": ("test", "trial"),
        "rhs": ("test", None),
        "initial": ("trial", None),
        "dirichlet": ("trial", None),
        "outputs": (None, "trial"),
    }

    def _set_parts(
        self, operator: Any, rhs: Any, outputs: Any, solver: Any, dirichlet: Dirichlet | None
    ) -> None:
        self._set(operator=as_square(operator, "the operator"), _proven=False)
        self._set(
            rhs=as_column(rhs, self.space, "the right-hand side"),
            outputs=None if outputs is None else as_outputs(outputs, self.space),
            solver=solver if isinstance(solver, Newton) else as_solver(solver),
            dirichlet=dirichlet,
        )

    def _set_norms(self, product: Any, coercivity: Any, products: Any, geometry: Any) -> None:
        space = self._timed
        self._set(
            product=None if product is None else as_product(product, self.space),
            coercivity=None if coercivity is None else as_coercivity(coercivity, space),
            _products=as_products(products, self.space),
            geometry=geometry,
        )

    def with_(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed.

        A coercivity bound that morfunc derived does not carry over to another operator or product.
        """
        if not self._proven or "coercivity" in changes:
            return super().with_(**changes)
        if changes.keys() & {"operator", "product"}:
            return super().with_(**changes, coercivity=None)
        result = super().with_(**changes)
        # Other data may stand in the way of eliminating the Dirichlet rows.
        old, new = (set(m.dirichlet.dofs) if m.dirichlet else set() for m in (self, result))
        if old != new or result._decoupled["operator"] != self._decoupled["operator"]:
            return result.with_(coercivity=None)
        return result._as_proven()

    @property
    def space(self) -> VectorSpace[Any]:
        """The space of the solutions."""
        return self.operator.source

    @cached
    def parameters(self) -> ParameterSpace:
        """All parameters of the model's parts. The time is not one of them."""
        return ParameterSpace(parameter for parameter in self._timed if parameter != time)

    @property
    def products(self) -> dict[str, Operator]:
        """Further inner products by name, in which `error_analysis` measures too."""
        return dict(self._products)

    def solve(self, mu: Any = None) -> Vectors:
        raise NotImplementedError

    @cached
    def _timed(self) -> ParameterSpace:
        """The parameters, and the time if some part depends on it."""
        return gather(self._parts.values())

    @property
    def _parts(self) -> dict[str, Operator]:
        found = {name: getattr(self, name, None) for name in self._SIDES}
        found["dirichlet"] = self._constraint and self._constraint.values
        return {name: part for name, part in found.items() if part is not None}

    def _with_parts(self, parts: Mapping[str, Any], dofs: Any = None, **changes: Any) -> Self:
        """Like `with_`, where ``"dirichlet"`` holds just the values, at these or the same dofs."""
        changes |= parts
        if self.dirichlet is not None and "dirichlet" in parts:
            dofs = np.sort(self.dirichlet.dofs % self.space.dim) if dofs is None else dofs
            changes["dirichlet"] = Dirichlet(dofs, parts["dirichlet"])
        return self.with_(**changes)

    @cached
    def _constraint(self) -> Constraint | None:
        return None if self.dirichlet is None else Constraint(self.dirichlet, self.space)

    def _interior(self, operator: Operator) -> Operator:
        """Restrict an operator to the unknowns that are not given, where all errors lie."""
        return operator if self._constraint is None else self._constraint.interior(operator)

    def _cleared(self, v: Vectors) -> Vectors:
        return v if self._constraint is None else self._constraint.cleared(v)

    @cached
    def _test_product(self) -> Operator | None:
        """The product, such that solving with it keeps the given unknowns at zero."""
        if self._constraint is None or self.product is None:
            return self.product
        return self._constraint.decoupled(self.product)

    def _at_states(self, samples: Samples) -> Samples:
        """Return a sample of `_timed` for each vector of each solution."""
        return samples

    def _arranged(self, rows: Array) -> Array:
        """Turn one row per vector into one entry per parameter, with time on the last axis."""
        return rows

    def _output(self, u: Vectors, mu: Mu) -> Array:
        """Return the outputs of a solution."""
        raise NotImplementedError

    def _solve_often(self, mu: Mu) -> Vectors:
        """Like `solve`, for a caller who will solve often enough to repay a preparation."""
        return self.solve(mu)

    def _as_proven(self) -> Self:
        return self._trusted_with(_proven=self.coercivity is not None)

    @cached
    def _centre(self) -> Mu:
        return self._at_states(self.parameters.grid(1))[-1]

    @cached
    def _unit_rows(self) -> DirichletRows | None:
        return None if self.dirichlet else DirichletRows.of(self._parts, self._centre)

    @cached
    def _decoupled(self) -> dict[str, Operator]:
        """Parts that give the same solutions, and have no columns that belong to unit rows."""
        return self._parts | ({} if self._unit_rows is None else self._unit_rows.eliminated())

    @cached
    def _coercive(self) -> dict[str, Operator]:
        """The parts that reductions work on, and that the coercivity bound is about."""
        parts = self._decoupled if self._proven else self._parts
        if self._constraint is not None and "initial" in parts:
            return parts | {"initial": self._constraint.consistent(parts["initial"])}
        return parts

    @property
    def _sparse(self) -> bool:
        """Whether solves go to the default sparse solver, which works on one core."""
        return not self.solver and all(
            isinstance(term, MatrixOperator) and not term._dense and not term.solver
            for _, term in expand(self.operator)
        )
