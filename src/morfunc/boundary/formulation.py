"""`formulate`: a model as projections and estimators see it, with all boundary rows in one form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, Matrix
from morfunc._base.record import Record, cached, record
from morfunc.boundary.constraint import Constraint, MatrixConstraint
from morfunc.boundary.dirichlet import Dirichlet
from morfunc.boundary.liftings import Liftings
from morfunc.boundary.rows import Rows, survey
from morfunc.boundary.values import values_of
from morfunc.errors import InputError
from morfunc.operators.affine import from_terms
from morfunc.operators.base import UNIT, Term, apply, expand, inverse, is_constant
from morfunc.operators.matrix import MatrixOperator
from morfunc.parameters.checking import centre_of
from morfunc.parameters.expressions import ONE, Expression
from morfunc.parameters.samples import Mu
from morfunc.parameters.space import ParameterSpace, gather
from morfunc.parameters.times import at_times
from morfunc.protocols import Operator, VectorSpace
from morfunc.solvers.direct import Factorization
from morfunc.solvers.steppers import Stepper
from morfunc.vectors.array import Vectors, concat, zeros
from morfunc.vectors.numpy_space import NumpySpace

#: A relative residual of a Riesz representative that needs no refinement.
_SOLVED = 1e-12
#: A solution confirms a penalty row if it has its value to this fraction.
_CONFIRMED = 1e-8


@record
class Formulation(Record):
    """The equations of a model for its free unknowns, and the values of the others.

    The solutions are those of the model. Rows of `parts` that belong to the `constraint` mean
    nothing; their columns are kept. Errors and residuals are zero there.
    """

    #: ``"operator"`` and ``"rhs"``; perhaps ``"outputs"`` and ``"guess"``; and in time, ``"mass"``
    #: and an ``"initial"`` value that agrees with the constraint.
    parts: Mapping[str, Operator]
    product: Operator | None
    constraint: Constraint | None
    #: A lower bound of the coercivity constant on the free unknowns, and whether it is proved.
    coercivity: Expression | None
    proven: bool
    stepper: Stepper | None = None
    times: Array | None = None
    #: For each fixed unknown, weights of the neighbours by whose round-off a penalty misses it.
    leak: Matrix | None = None
    #: Whether penalty rows hold terms that show no matrix, so that solutions must confirm them.
    assumed: bool = False
    #: Whether boundary data is imposed by a penalty that is too small to count as exact.
    penalized: bool = False

    @property
    def space(self) -> VectorSpace[Any]:
        return self.parts["operator"].source

    @cached
    def parameters(self) -> ParameterSpace:
        """The parameters, and the time if something depends on it."""
        return gather([*self.parts.values(), self.constraint and self.constraint.values])

    @cached
    def centre(self) -> Mu:
        """A typical sample of `parameters`."""
        return centre_of(self.parameters, self.times)[0]

    @cached
    def liftings(self) -> Liftings | None:
        return Liftings(self.constraint, self.product, self.riesz) if self.constraint else None

    @property
    def lifts(self) -> Vectors:
        """The vectors with which every reduced basis begins."""
        return self.liftings.vectors if self.liftings else zeros(self.space, 0)

    @cached
    def free_product(self) -> Operator | None:
        """The product, such that solving with it keeps the fixed unknowns at zero."""
        if self.constraint is None or self.product is None:
            return self.product
        return self.constraint.decoupled(self.product)

    def cleared(self, v: Vectors) -> Vectors:
        return v if self.constraint is None else self.constraint.cleared(v)

    def homogeneous(self, x: Vectors) -> Vectors:
        """Subtract liftings, so that the fixed unknowns are zero."""
        return self.liftings.removed(x) if self.liftings else x

    def interior(self, operator: Operator) -> Operator:
        return operator if self.constraint is None else self.constraint.interior(operator)

    def columns(self, name: str) -> list[Vectors]:
        """Return the terms of the right-hand side or the initial value, which must be affine."""
        return [apply(term, UNIT) for _, term in expand(self.parts[name])]

    def confirm(self, solution: Vectors, mu: Mu) -> None:
        """Check that a solution has the boundary values, if those rest on an assumption."""
        if not self.assumed or self.constraint is None or self.leak is None:
            return
        states = at_times(mu._alone(), self.parameters, [0.0] if self.times is None else self.times)
        given = concat([apply(self.constraint.values, UNIT, now) for now in states])
        dofs, entries = self.constraint.dofs, abs(solution.data)
        wrong = abs((solution - given).dofs(dofs)) > _CONFIRMED * (
            entries[dofs] + self.leak @ entries
        )
        if wrong.any():
            raise InputError(
                f"row {dofs[wrong.any(axis=1).argmax()]} looks like a penalty row, but at mu = "
                f"{mu} a term that is nonlinear or not affine is not small beside the penalty; "
                "give the boundary values by dirichlet=, or interpolate a field with deim first"
            )

    def riesz(self, functionals: Vectors) -> Vectors:
        """Solve with the product to round-off, whatever the tolerance of its solver."""
        product, functionals = self.free_product, self.cleared(functionals)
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


def formulate(stated: Formulation) -> Formulation:
    """Move the unit rows and penalty rows of a model, as it was stated, into its constraint."""
    found = _with_rows(stated) if isinstance(stated.space, NumpySpace) else stated
    if found.constraint is None or found.times is None:
        return found
    initial = found.constraint.consistent(found.parts["initial"])
    return found.with_(parts={**found.parts, "initial": initial})


def _with_rows(stated: Formulation) -> Formulation:
    parts, given, times = stated.parts, stated.constraint, stated.times
    fixed = np.zeros(stated.space.dim, bool) if given is None else given.fixed.copy()
    rows, inexact = survey(parts, fixed, stated.parameters, times)
    if inexact.any():
        loads = (apply(t, UNIT).data[inexact] for _, t in expand(parts["rhs"]) if is_constant(t))
        stated = stated.with_(penalized=any(load.any() for load in loads))
    if rows is None:
        return stated
    solved, terms = values_of(rows, parts, stated.stepper, 0 if times is None else float(times[1]))
    fixed[rows.dofs[solved]] = True
    if not solved.any() or (fixed.all() and not rows.rests.nnz):
        return stated  # A diagonal model has no boundary.

    def column(entries: Array) -> Operator:
        vector = np.zeros((len(fixed), 1), entries.dtype)
        vector[rows.dofs, 0] = entries
        return MatrixOperator(vector)

    values = [Term(c, column(entries)) for c, entries in terms]
    values += expand(given.values) if given else []
    known = from_terms(values or [Term(ONE, column(np.zeros(len(rows.dofs))))])
    if rows.check is not None:
        (coefficient, load), *others = expand(parts["rhs"])
        parts = {**parts, "rhs": from_terms([Term(coefficient * rows.check, load), *others])}
    return stated.with_(
        parts=parts,
        constraint=MatrixConstraint(Dirichlet(fixed, known), stated.space),
        leak=_leak(rows, fixed) if rows.rests.nnz else None,
        assumed=rows.assumed,
    )


def _leak(rows: Rows, fixed: Array) -> Matrix:
    sums = rows.rests @ np.ones(len(fixed))
    weights = (1 / np.where(sums > 0, sums, 1), (rows.dofs, np.arange(len(sums))))
    spread = scipy.sparse.csr_array(weights, shape=(len(fixed), len(sums)))
    return (spread @ rows.rests)[np.flatnonzero(fixed)]
