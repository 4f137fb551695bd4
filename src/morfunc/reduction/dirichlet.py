"""Restoring the symmetry that exported Dirichlet rows hide.

Solvers often replace the row of a boundary unknown by a unit row and keep its column. Such an
unknown is known from its own row, so its column can move to the right-hand side. The new model
has the same solutions.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from morfunc._base.checks import Array
from morfunc.models.parts import UNIT
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import from_terms
from morfunc.operators.base import NO_MU, Term, apply, expand, is_constant
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import MatrixOperator, explicit
from morfunc.operators.structure import coupling, with_unit_rows
from morfunc.parameters.expressions import Expression, call
from morfunc.parameters.samples import Mu


def decouple_dirichlet(model: StationaryModel, reference: Mu) -> StationaryModel:
    """Clear the columns of unit rows, and give those rows the sign of the others."""
    terms, sources = expand(model.operator), expand(model.rhs)
    if not all(is_constant(term.operator) for term in terms + sources):
        return model
    operators = [op for t in terms if (op := explicit(assemble(t.operator, NO_MU))) is not None]
    if len(operators) != len(terms):
        return model
    thetas = [term.coefficient for term in terms]
    weights = np.array([theta(reference) for theta in thetas])
    diagonals = np.array([op.matrix.diagonal() for op in operators])
    loads = np.hstack([apply(source.operator, UNIT).data for source in sources])

    coupled_rows, coupled_columns = coupling([op.matrix for op in operators])
    weighted = (weights[:, None] * diagonals).real
    negative = (weighted < 0).any(axis=0) & ~loads.any(axis=1)
    fixed = ~coupled_rows & diagonals.any(axis=0) & (coupled_columns | negative)
    if not fixed.any() or not coupled_rows.any():
        return model

    # The new diagonal joins the largest term, so that the sum gets no further coefficient.
    host = int(abs(weighted[:, coupled_rows]).sum(axis=1).argmax())
    if not weights[host]:
        return model
    unit = abs(weighted[:, coupled_rows].sum(axis=0)).max() / weights[host]
    new_terms, new_sources = [], []
    for source, load in zip(sources, loads.T, strict=True):
        new_sources.append(Term(source.coefficient, _column(np.where(fixed, 0, load))))
    for q, (theta, op) in enumerate(zip(thetas, operators, strict=True)):
        diagonal = unit if q == host else 0.0
        matrix = with_unit_rows(op.matrix, fixed, diagonal)
        new_terms.append(Term(theta, MatrixOperator._of(matrix, op.solver)))
        for source, load in zip(sources, loads.T, strict=True):
            for divisor, values in _boundary_values(thetas, diagonals, np.where(fixed, load, 0)):
                moved = np.where(fixed, diagonal * values, -(op.matrix @ values))
                if moved.any():
                    new_sources.append(Term(source.coefficient * theta / divisor, _column(moved)))
    return model.with_(operator=from_terms(new_terms), rhs=from_terms(new_sources))


def _boundary_values(
    thetas: list[Expression], diagonals: Array, load: Array
) -> Iterator[tuple[Expression, Array]]:
    """Solve the unit rows for one load, as a sum of ``values / divisor(mu)``."""
    rows = np.flatnonzero(load)
    pivots = diagonals[abs(diagonals[:, rows]).argmax(axis=0), rows]
    shares = diagonals[:, rows] / pivots
    for pattern in dict.fromkeys(map(tuple, shares.T.tolist())):
        members = np.equal(shares.T, pattern).all(axis=1)
        values = np.zeros(len(load), np.result_type(load, pivots))
        values[rows[members]] = load[rows[members]] / pivots[members]
        yield call("add", *(s * t for s, t in zip(pattern, thetas, strict=True) if s)), values


def _column(vector: Array) -> MatrixOperator:
    return MatrixOperator._of(vector[:, None])
