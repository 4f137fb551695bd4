"""What stationary and time-dependent models share."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self, TypeAlias

import attrs

from morfunc._base.checks import Array
from morfunc._base.record import Record, cached, record
from morfunc.models.parts import Coercivity, as_coercivity, as_column, as_outputs, as_square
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
    #: Whether morfunc derived the coercivity bound. Then it holds wherever it is positive, and is
    #: that of `_decoupled`. A user's bound is trusted only inside the parameter space.
    _proven: bool = attrs.field(init=False)

    #: For each part, the basis of its rows and that of its columns.
    _SIDES: ClassVar[dict[str, tuple[Side, Side]]] = {
        "operator": ("test", "trial"),
        "mass": ("test", "trial"),
        "rhs": ("test", None),
        "initial": ("trial", None),
        "outputs": (None, "trial"),
    }

    def _set_parts(self, operator: Any, rhs: Any, outputs: Any, solver: Any) -> None:
        self._set(operator=as_square(operator, "the operator"), _proven=False)
        self._set(
            rhs=as_column(rhs, self.space, "the right-hand side"),
            outputs=None if outputs is None else as_outputs(outputs, self.space),
            solver=solver if isinstance(solver, Newton) else as_solver(solver),
        )

    def _set_norms(self, product: Any, coercivity: Any) -> None:
        space = self._timed
        self._set(
            product=None if product is None else as_product(product, self.space),
            coercivity=None if coercivity is None else as_coercivity(coercivity, space),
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
        if result._decoupled["operator"] != self._decoupled["operator"]:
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

    def solve(self, mu: Any = None) -> Vectors:
        raise NotImplementedError

    @cached
    def _timed(self) -> ParameterSpace:
        """The parameters, and the time if some part depends on it."""
        return gather(self._parts.values())

    @property
    def _parts(self) -> dict[str, Operator]:
        found = {name: getattr(self, name, None) for name in self._SIDES}
        return {name: part for name, part in found.items() if part is not None}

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
        return self._trusted(**self.__getstate__() | {"_proven": self.coercivity is not None})

    @cached
    def _centre(self) -> Mu:
        return self._at_states(self.parameters.grid(1))[-1]

    @cached
    def _dirichlet(self) -> DirichletRows | None:
        return DirichletRows.of(self._parts, self._centre)

    @cached
    def _decoupled(self) -> dict[str, Operator]:
        """Parts that give the same solutions, and have no Dirichlet columns."""
        return self._parts | ({} if self._dirichlet is None else self._dirichlet.eliminated())

    @property
    def _coercive(self) -> dict[str, Operator]:
        """The parts that the coercivity bound is about."""
        return self._decoupled if self._proven else self._parts

    @property
    def _sparse(self) -> bool:
        """Whether solves go to the default sparse solver, which works on one core."""
        return not self.solver and all(
            isinstance(term, MatrixOperator) and not term._dense and not term.solver
            for _, term in expand(self.operator)
        )
