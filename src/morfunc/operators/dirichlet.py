"""Restoring the symmetry that exported Dirichlet rows hide.

Solvers often replace the row of a boundary unknown by a unit row and keep its column. Such an
unknown is known from its own row, so its column can move to the right-hand side. The new equations
have the same solutions.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from morfunc._base.checks import EPS, Array
from morfunc.operators.affine import from_terms
from morfunc.operators.base import NO_MU, UNIT, Term, apply, expand, is_constant
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import MatrixOperator, explicit
from morfunc.operators.structure import coupling, off_diagonal_sums, with_unit_rows
from morfunc.parameters.expressions import Expression, call
from morfunc.parameters.samples import Mu
from morfunc.protocols import Operator

#: A penalty that is this many times the rest of its row makes it a unit row, to round-off.
_EXACT_PENALTY = 1 / EPS
#: From this ratio on, a penalty with boundary data swamps the energy norm.
_PENALTY = 1e7


class DirichletRows:
    """The unit rows of an affine sum of matrices. They do not depend on the right-hand side."""

    @classmethod
    def of(cls, operator: Operator, rhs: Operator, mu: Mu) -> DirichletRows | None:
        """Look for them, if all terms are matrices. `mu` sets the scale and sign of the terms."""
        terms, sources = _matrices(operator), expand(rhs)
        if not terms or not all(is_constant(source) for _, source in sources):
            return None
        return cls(terms, [(phi, apply(source, UNIT).data[:, 0]) for phi, source in sources], mu)

    def __init__(
        self,
        terms: list[tuple[Expression, MatrixOperator]],
        loads: list[tuple[Expression, Array]],
        mu: Mu,
    ) -> None:
        self._terms = terms
        self._loads = loads
        matrices = [term.matrix for _, term in terms]
        self._weights = np.array([theta(mu) for theta, _ in terms])
        diagonals = np.array([matrix.diagonal() for matrix in matrices])
        self._weighted = weighted = self._weights[:, None] * diagonals
        size = abs(weighted).sum(axis=0)
        rest = abs(self._weights) @ np.array([off_diagonal_sums(matrix) for matrix in matrices])
        rows, columns = coupling(matrices)
        self._free = rows & ~((rest > 0) & (size >= _EXACT_PENALTY * rest))
        # Rows that are decoupled both ways, and have the right sign, can stay as they are.
        awkward = columns | (weighted.real < 0).any(axis=0)
        self._fixed = ~self._free & diagonals.any(axis=0) & awkward
        self._diagonals = np.where(rows & (abs(weighted) < 4 * EPS * size), 0, diagonals)
        loaded = np.any([load != 0 for _, load in self._loads], axis=0)
        #: Whether boundary data is imposed by a penalty that is too small to eliminate.
        self.penalized = bool((self._free & loaded & (rest > 0) & (size > _PENALTY * rest)).any())

    def eliminated(self) -> tuple[Operator, Operator] | None:
        """Return the new operator and right-hand side, or `None` if there is nothing to do."""
        fixed, inner = self._fixed, self._weighted[:, self._free].real
        if not fixed.any() or not inner.any():
            return None
        # The new diagonal joins the largest term, so that the sum gets no further coefficient.
        host = int(abs(inner).sum(axis=1).argmax())
        weight = self._weights[host]
        unit = abs(inner.sum(axis=0)).max() / np.copysign(abs(weight), weight.real)
        terms = []
        loads = [Term(phi, _column(np.where(fixed, 0, load))) for phi, load in self._loads]
        boundary = list(self._boundary_values())
        for q, (theta, term) in enumerate(self._terms):
            diagonal = unit if q == host else 0.0
            matrix = with_unit_rows(term.matrix, fixed, diagonal)
            terms.append(Term(theta, MatrixOperator._of(matrix, term.solver)))
            for coefficient, values in boundary:
                moved = np.where(fixed, diagonal * values, -(term.matrix @ values))
                if moved.any():
                    loads.append(Term(theta * coefficient, _column(moved)))
        return from_terms(terms), from_terms(loads)

    def _boundary_values(self) -> Iterator[tuple[Expression, Array]]:
        """Solve the unit rows, as a sum of ``coefficient(mu) * values``."""
        thetas = [theta for theta, _ in self._terms]
        for phi, load in self._loads:
            rows = np.flatnonzero(self._fixed & (load != 0))
            pivots = self._diagonals[abs(self._diagonals[:, rows]).argmax(axis=0), rows]
            shares = (self._diagonals[:, rows] / pivots).T
            for pattern in dict.fromkeys(map(tuple, shares.tolist())):
                members = np.equal(shares, pattern).all(axis=1)
                values = np.zeros(len(load), np.result_type(load, pivots))
                values[rows[members]] = load[rows[members]] / pivots[members]
                divisor = call("add", *(s * t for s, t in zip(pattern, thetas, strict=True) if s))
                yield phi / divisor, values


def _matrices(operator: Operator) -> list[tuple[Expression, MatrixOperator]]:
    """Return the terms, or none unless every one is a matrix."""
    found = []
    for coefficient, term in expand(operator):
        matrix = explicit(assemble(term, NO_MU)) if is_constant(term) else None
        if matrix is None:
            return []
        found.append((coefficient, matrix))
    return found


def _column(vector: Array) -> MatrixOperator:
    return MatrixOperator._of(vector[:, None])
