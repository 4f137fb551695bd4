"""Restoring the symmetry that exported Dirichlet rows hide.

Solvers often replace the row of a boundary unknown by a unit row and keep its column. Such an
unknown is known from its own row, so its column can move to the right-hand side. The new equations
have the same solutions.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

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


_Matrices = list[tuple[Expression, MatrixOperator]]


class DirichletRows:
    """The unit rows of a model whose operator, and mass if it has one, are sums of matrices."""

    @classmethod
    def of(cls, parts: Mapping[str, Operator], mu: Mu) -> DirichletRows | None:
        """Look for them, if all terms are matrices. `mu` sets the scale and sign of the terms."""
        square = {name: _matrices(parts[name]) for name in ("operator", "mass") if name in parts}
        sources = [t for name in ("rhs", "initial") if name in parts for t in expand(parts[name])]
        if not all(square.values()) or not all(is_constant(source) for _, source in sources):
            return None
        loads = [(phi, apply(source, UNIT).data[:, 0]) for phi, source in sources]
        return cls(square["operator"], square.get("mass", []), loads, mu)

    def __init__(
        self, terms: _Matrices, masses: _Matrices, loads: list[tuple[Expression, Array]], mu: Mu
    ) -> None:
        self._terms, self._masses, self._loads, self._mu = terms, masses, loads, mu
        matrices = [term.matrix for _, term in terms]
        weights = np.array([theta(mu) for theta, _ in terms])
        diagonals = np.array([matrix.diagonal() for matrix in matrices])
        weighted = weights[:, None] * diagonals
        size = abs(weighted).sum(axis=0)
        rest = abs(weights) @ np.array([off_diagonal_sums(matrix) for matrix in matrices])
        rows, columns = coupling(matrices + [term.matrix for _, term in masses])
        self._free = rows & ~((rest > 0) & (size >= _EXACT_PENALTY * rest))
        # Rows that are decoupled both ways, and have the right sign, can stay as they are.
        awkward = columns | (weighted.real < 0).any(axis=0)
        self._fixed = ~self._free & diagonals.any(axis=0) & awkward
        self._diagonals = np.where(rows & (abs(weighted) < 4 * EPS * size), 0, diagonals)
        loaded = np.any([load != 0 for _, load in self._loads], axis=0)
        if masses and (self._fixed & loaded).any():
            # Such an unknown follows a differential equation, which cannot be solved beforehand.
            self._fixed[:] = False
        #: Whether boundary data is imposed by a penalty that is too small to eliminate.
        self.penalized = bool((self._free & loaded & (rest > 0) & (size > _PENALTY * rest)).any())

    def eliminated(self) -> dict[str, Operator]:
        """Return the parts that change."""
        fixed = self._fixed
        units = self._units(self._terms) if fixed.any() else None
        if units is None:
            return {}
        parts = {"operator": self._cleared(self._terms, units)}
        if self._masses:
            mass_units = self._units(self._masses) or [0.0] * len(self._masses)
            return parts | {"mass": self._cleared(self._masses, mass_units)}
        loads = [Term(phi, _column(np.where(fixed, 0, load))) for phi, load in self._loads]
        for coefficient, values in self._boundary_values():
            for (theta, term), unit in zip(self._terms, units, strict=True):
                moved = np.where(fixed, unit * values, -(term.matrix @ values))
                if moved.any():
                    loads.append(Term(theta * coefficient, _column(moved)))
        return parts | {"rhs": from_terms(loads)}

    def _units(self, terms: _Matrices) -> list[float] | None:
        """Choose the new diagonal. It joins the largest term, so no coefficient is added."""
        weights = np.array([theta(self._mu) for theta, _ in terms])
        inner = (weights[:, None] * [term.matrix.diagonal()[self._free] for _, term in terms]).real
        if not inner.any():
            return None
        host = int(abs(inner).sum(axis=1).argmax())
        unit = abs(inner.sum(axis=0)).max() / np.copysign(abs(weights[host]), weights[host].real)
        return [unit if q == host else 0.0 for q in range(len(terms))]

    def _cleared(self, terms: _Matrices, units: list[float]) -> Operator:
        return from_terms(
            Term(theta, MatrixOperator._of(with_unit_rows(op.matrix, self._fixed, unit), op.solver))
            for (theta, op), unit in zip(terms, units, strict=True)
        )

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


def _matrices(operator: Operator) -> _Matrices:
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
