"""`StationaryModel`: ``operator(u; mu) = rhs(mu)``."""

from __future__ import annotations

from typing import Any, Self

import attrs

from morfunc._base.checks import Array
from morfunc._base.record import Record, cached, record
from morfunc.errors import InputError
from morfunc.models.parts import (
    Coercivity,
    as_coercivity,
    as_column,
    as_outputs,
    as_square,
    outputs_of,
)
from morfunc.operators.affine import regrouped
from morfunc.operators.base import UNIT, Solve, apply, expand, inverse, naming
from morfunc.operators.dirichlet import DirichletRows
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import MatrixOperator, as_solver
from morfunc.operators.product import as_product
from morfunc.parameters.coefficients import Coefficients
from morfunc.parameters.expressions import time
from morfunc.parameters.samples import Mu
from morfunc.parameters.space import ParameterSpace, gather
from morfunc.protocols import LinearSolver, Operator, VectorSpace
from morfunc.solvers.condensation import Condensation
from morfunc.vectors.array import Vectors, wrap


@record
class StationaryModel(Record):
    """The problem ``operator(u; mu) = rhs(mu)``, with the outputs ``outputs(u; mu)``.

    Parameters
    ----------
    operator
        A square matrix or operator, usually from `affine`.
    rhs
        A vector, or an affine sum of vectors. `None` is zero.
    outputs
        A matrix of shape ``(p, dim)``, an operator, a `VectorArray` to take inner products with,
        or an affine sum of these.
    product
        The inner product in which errors are measured; Euclidean by default. A matrix is
        factorized at once, which proves it positive definite.
    coercivity
        A lower bound of ``Re <v, operator(v; mu)> / ‖v‖²`` on the whole parameter space: a number,
        an expression or a function of `mu`. With it, reduced models bound their error. `certify`
        derives one.
    solver
        A value from `morfunc.solvers`, to use in place of the operator's own.

    Examples
    --------
    >>> import numpy as np
    >>> import morfunc as mf
    >>> k = mf.Parameter("k", 1, 10)
    >>> model = mf.StationaryModel(k * np.eye(2), [2, 4], outputs=[1, 1])
    >>> model.solve(2).to_numpy().ravel(), model.output({"k": 2})
    (array([1., 2.]), array([3.]))
    """

    operator: Operator
    rhs: Operator
    outputs: Operator | None
    product: Operator | None
    coercivity: Coercivity | None
    solver: LinearSolver | None
    #: Whether morfunc derived the coercivity bound. Then it holds wherever it is positive, and is
    #: that of `_equations`. A user's bound is trusted only inside the parameter space.
    _proven: bool = attrs.field(init=False)

    def __init__(
        self,
        operator: Any,
        rhs: Any,
        *,
        outputs: Any = None,
        product: Any = None,
        coercivity: Any = None,
        solver: LinearSolver | None = None,
    ) -> None:
        self._set(operator=as_square(operator, "the operator"), solver=as_solver(solver))
        self._set(
            rhs=as_column(rhs, self.space, "the right-hand side"),
            outputs=None if outputs is None else as_outputs(outputs, self.space),
        )
        parameters = self.parameters
        if time in parameters:
            raise InputError("a stationary model cannot depend on morfunc.time")
        self._set(
            _proven=False,
            product=None if product is None else as_product(product, self.space),
            coercivity=None if coercivity is None else as_coercivity(coercivity, parameters),
        )

    def with_(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed.

        A coercivity bound that morfunc derived does not carry over to another operator or product.
        """
        if not self._proven or "coercivity" in changes:
            return super().with_(**changes)
        if changes.keys() & {"operator", "product"}:
            return super().with_(**changes, coercivity=None)
        return super().with_(**changes)._as_proven()

    def _as_proven(self) -> Self:
        return self._trusted(**self.__getstate__() | {"_proven": self.coercivity is not None})

    @cached
    def _dirichlet(self) -> DirichletRows | None:
        return DirichletRows.of(self.operator, self.rhs, self.parameters.grid(1)[0])

    @cached
    def _equations(self) -> tuple[Operator, Operator]:
        """An operator and a right-hand side with the same solutions, and no Dirichlet columns."""
        eliminated = None if self._dirichlet is None else self._dirichlet.eliminated()
        return eliminated or (self.operator, self.rhs)

    def _coercive(self) -> tuple[Operator, Operator]:
        """Return the operator and the right-hand side that the coercivity bound is about."""
        return self._equations if self._proven else (self.operator, self.rhs)

    @property
    def space(self) -> VectorSpace[Any]:
        """The space of the solutions."""
        return self.operator.source

    @cached
    def parameters(self) -> ParameterSpace:
        """All parameters of the operator, the right-hand side and the outputs."""
        return gather([self.operator, self.rhs, self.outputs])

    def solve(self, mu: Any = None) -> Vectors:
        """Return the solution, as an array of one vector."""
        mu = self.parameters.parse(mu)
        with naming(mu):
            return self._inverse(mu)(apply(self.rhs, UNIT, mu))

    def output(self, mu: Any = None) -> Array:
        """Solve, and return the outputs, of shape ``(p,)``."""
        mu = self.parameters.parse(mu)
        return self._output(self.solve(mu), mu)

    def _solve_often(self, mu: Mu) -> Vectors:
        """Like `solve`, for a caller who will solve often enough to repay a preparation."""
        if self._condensed is not None:
            coefficients, condensation = self._condensed
            load = apply(self.rhs, UNIT, mu).data[:, 0]
            u = condensation.solve(coefficients.single(mu._array), load)
            if u is not None:
                return wrap(self.space, u[:, None])
        return self.solve(mu)

    @property
    def _sparse(self) -> bool:
        """Whether solves go to the default sparse solver, which works on one core."""
        return not self.solver and all(
            isinstance(term, MatrixOperator) and not term._dense and not term.solver
            for _, term in expand(self.operator)
        )

    @cached
    def _condensed(self) -> tuple[Coefficients, Condensation] | None:
        if not self._sparse:
            return None
        thetas, terms = zip(*regrouped(expand(self.operator)), strict=True)
        condensation = Condensation.of([term.matrix for term in terms])
        if condensation is None:
            return None
        return Coefficients(thetas, self.parameters), condensation

    def _output(self, u: Vectors, mu: Mu) -> Array:
        return outputs_of(self.outputs, u, mu)[:, 0]

    def _inverse(self, mu: Mu) -> Solve:
        """Prepare the solver, unless the operator is that of the last solve."""
        operator = assemble(self.operator, mu)
        last: tuple[Operator, Solve] | None = vars(self).get("_last")
        if last is None or last[0] is not operator:
            # Let go first, so that two factorizations never take memory at the same time.
            last = None
            self._set(_last=None)
            last = (operator, inverse(operator, self.solver))
            self._set(_last=last)
        return last[1]

    def __repr__(self) -> str:
        return f"<StationaryModel: {self.space.dim:,} unknowns, {self.parameters._layout}>"
