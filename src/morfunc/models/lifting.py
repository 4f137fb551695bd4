"""`Dirichlet`: unknowns whose values are given, and solving with them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from morfunc._base.checks import Matrix, as_indices, describe, read_only
from morfunc._base.record import Record, record
from morfunc.errors import InputError, InputTypeError
from morfunc.operators.affine import from_terms
from morfunc.operators.base import NO_MU, UNIT, Term, apply, expand, is_constant
from morfunc.operators.convert import as_operator
from morfunc.operators.fixed import assemble, equation_solver
from morfunc.operators.interpolated import compose
from morfunc.operators.matrix import MatrixOperator, explicit
from morfunc.operators.structure import with_unit_rows
from morfunc.parameters.coefficients import split
from morfunc.parameters.expressions import ONE, as_expression, is_coefficient
from morfunc.parameters.samples import Mu
from morfunc.parameters.times import at_start
from morfunc.protocols import LinearSolver, Operator, VectorSpace
from morfunc.solvers.newton import Newton
from morfunc.vectors.array import Vectors, wrap, zeros
from morfunc.vectors.numpy_space import NumpySpace

#: Takes a right-hand side, a guess, and the `mu` of the given values or `None` for zeros.
Solver = Callable[[Vectors, Vectors | None, Mu | None], Vectors]


@record
class Dirichlet(Record):
    """Given values for some unknowns, to pass to a model as ``dirichlet=``.

    The model's equations for these unknowns are ignored, so its matrices may be as they were
    assembled, or have unit rows; their columns must be kept. Reductions lift the values, so that
    they are exact in every reconstructed solution.

    Parameters
    ----------
    dofs
        Distinct indices, or a mask.
    values
        A number or a coefficient for all of them; or a vector or an affine sum of vectors, with an
        entry for each of the `dofs` or for each unknown. Coefficients may hold `morfunc.time`.

    Examples
    --------
    >>> import morfunc as mf
    >>> rod = [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    >>> ends = mf.Dirichlet([0, 2], mf.affine([1, mf.Parameter("g", 0, 9)], [[1, 0], [0, 1]]))
    >>> mf.StationaryModel(rod, None, dirichlet=ends).solve(5).to_numpy().ravel()
    array([1., 3., 5.])
    """

    dofs: NDArray[np.intp]
    values: Operator

    def __init__(self, dofs: ArrayLike, values: Any = 0) -> None:
        given = np.atleast_1d(dofs)
        # As a file gives them: in one row or column, and as floats.
        given = given.ravel() if given.size in given.shape else given
        indices = np.flatnonzero(given) if given.dtype == bool else given
        if indices.dtype.kind == "f" and (abs(indices) < 2**53).all() and not (indices % 1).any():
            indices = indices.astype(np.intp)
        if given.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise InputTypeError(
                f"Dirichlet dofs must be indices or a mask, got {given.dtype} in {describe(dofs)}"
            )
        if is_coefficient(values):
            factor, rest = split(as_expression(values, "a Dirichlet value"))
            values = rest * np.full(len(indices), factor)
        self._set(
            dofs=read_only(indices.astype(np.intp)),
            values=as_operator(values, "the Dirichlet values"),
        )


class Constraint:
    """A `Dirichlet` condition in the space of one model."""

    def __init__(self, dirichlet: Dirichlet, space: VectorSpace[Any]) -> None:
        if not isinstance(dirichlet, Dirichlet) or not isinstance(space, NumpySpace):
            raise InputTypeError(
                f"dirichlet= takes Dirichlet(dofs, values), for a model on NumPy vectors; got "
                f"{describe(dirichlet)} for {describe(space)}"
            )
        self.space, values = space, dirichlet.values
        dofs = as_indices(dirichlet.dofs, space.dim, "unknowns")
        self.fixed = np.zeros(space.dim, bool)
        self.fixed[dofs] = True
        if self.fixed.sum() < len(dofs):
            raise InputError(f"the Dirichlet dofs list unknown {np.bincount(dofs).argmax()} twice")
        if values.source != UNIT.space or values.range.dim not in (len(dofs), space.dim):
            raise InputError(
                f"the Dirichlet values must be one vector of length {len(dofs)} or {space.dim}, "
                f"got shape {(values.range.dim, values.source.dim)}"
            )
        identity = scipy.sparse.eye_array(space.dim, format="csr")
        #: These keep the given entries of a vector, keep the others, and select the others.
        self.boundary = MatrixOperator._of(identity[dofs].T @ identity[dofs])
        self.mask = MatrixOperator._of(identity - self.boundary.matrix)
        self.restriction = MatrixOperator._of(identity[np.flatnonzero(~self.fixed)])
        spread = MatrixOperator._of(identity[dofs].T)
        #: The given values, continued by zero.
        self.values = _termwise(spread if values.range.dim == len(dofs) else self.boundary, values)

    def cleared(self, v: Vectors) -> Vectors:
        return wrap(self.space, np.where(self.fixed[:, None], 0, v.data))

    def imposed(self, u: Vectors, mu: Mu | None) -> Vectors:
        return self.cleared(u) if mu is None else self.cleared(u) + apply(self.values, UNIT, mu)

    def interior(self, operator: Operator) -> Operator:
        """Return the operator on the other unknowns."""
        return _termwise(self.restriction, operator, self.restriction.H)

    def decoupled(self, operator: Operator) -> Operator:
        """Give an operator without parameters unit rows and columns."""
        matrix = explicit(operator)
        if matrix is None:
            return self.mask @ operator @ self.mask + self.boundary
        rows = with_unit_rows(matrix.matrix, self.fixed, _scale(matrix.matrix))
        return MatrixOperator._of(rows, matrix.solver)

    def consistent(self, initial: Operator) -> Operator:
        """Return an initial value that has the given values of time 0."""
        given = (Term(at_start(c), term) for c, term in expand(self.values))
        return from_terms([*expand(_termwise(self.mask, initial)), *given])

    def eliminated(self, operator: Operator, rhs: Operator) -> dict[str, Operator] | None:
        """Return a stationary system with the same solutions, if the operator has matrices."""
        terms = [(c, m) for c, term in expand(operator) if (m := explicit(term)) is not None]
        if len(terms) != len(expand(operator)):
            return None
        unit = max(_scale(term.matrix) for _, term in terms)
        rows = [(c, with_unit_rows(m.matrix, self.fixed, 0), m.solver) for c, m in terms]
        rows.append((ONE, with_unit_rows(0 * rows[0][1], self.fixed, unit), None))
        moved = from_terms([*expand(rhs), *expand(-(from_terms(terms) @ self.values))])  # type: ignore[arg-type]
        given = (Term(unit * c, term) for c, term in expand(self.values))
        return {
            "operator": from_terms(Term(c, MatrixOperator._of(m, s)) for c, m, s in rows),
            "rhs": from_terms([*expand(_termwise(self.mask, moved)), *given]),
        }


def solver_for(
    operator: Operator, solver: LinearSolver | Newton | None, constraint: Constraint | None
) -> Solver:
    """Prepare to solve with an operator without parameters, for the unknowns that are not given."""
    if constraint is None:
        solve = equation_solver(operator, solver)
        return lambda b, guess, mu: solve(b, guess)
    rows = constraint.mask @ operator + constraint.boundary
    solve = equation_solver(constraint.decoupled(operator) if operator.linear else rows, solver)

    def constrained(b: Vectors, guess: Vectors | None, mu: Mu | None) -> Vectors:
        given = constraint.imposed(zeros(b.space, 1), mu)
        if operator.linear:
            u = solve(constraint.cleared(b - apply(operator, given)), None)
        else:
            u = solve(constraint.cleared(b) + given, constraint.cleared(guess or given) + given)
        return constraint.cleared(u) + given

    return constrained


def _termwise(left: Operator, operator: Operator, right: Operator | None = None) -> Operator:
    """Return ``left @ operator @ right``, with the constant terms multiplied out."""
    products = ((c, compose(left, term, right)) for c, term in expand(operator))
    return from_terms(Term(c, assemble(p, NO_MU) if is_constant(p) else p) for c, p in products)


def _scale(matrix: Matrix) -> float:
    return float(abs(matrix.diagonal()).max(initial=0)) or 1.0
