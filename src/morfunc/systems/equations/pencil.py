"""`Pencil`: the matrices ``Σ sᵏ Pₖ`` of a system, and solving with them at any `s`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from morfunc._base.checks import EPS, Array, Matrix
from morfunc._base.record import cached
from morfunc.errors import SolverError
from morfunc.operators.affine import weighted_sum
from morfunc.operators.base import Solve, apply, apply_adjoint, has_own_solver, inverse
from morfunc.operators.composed import AdjointOperator
from morfunc.operators.matrix import as_matrix_operator, first_solver, wrap_matrix
from morfunc.protocols import Operator
from morfunc.solvers.direct import factorize_dense, factorize_superlu
from morfunc.solvers.factorization import Factorization
from morfunc.solvers.front import Front
from morfunc.solvers.krylov import GMRES, as_preconditioner
from morfunc.solvers.sparse import factorize
from morfunc.systems.equations.pairs import (
    PairSpace,
    as_pair,
    by_conjugates,
    by_parts,
    has_complex_numbers,
    splits,
)
from morfunc.vectors.array import Vectors, wrap

#: A matrix of up to this size, or with this share of entries, is quicker to solve as a dense one.
_SMALL, _FULL = 100, 0.15
#: A row of a 3-D mesh has at least about so many entries.
_STENCIL = 6
#: Mirrored entries that differ by this fraction of their diagonal entries count as equal.
_SYMMETRIC = 64 * EPS
#: A real point this near to ``|s|`` preconditions well, and is off the round numbers of poles.
_NEARBY = 1.07


class PoleError(SolverError):
    """The pencil is singular at a point."""


class Shifted(NamedTuple):
    """Solves with ``P(s)`` and with ``P(s)ᴴ`` at one point."""

    solve: Solve
    solve_adjoint: Solve


class Pencil:
    """``P(s) = Σ sᵏ coefficients[k]``, of square operators without parameters."""

    def __init__(self, coefficients: Sequence[Operator]) -> None:
        self.coefficients = tuple(coefficients)
        self.space = coefficients[0].source

    @cached
    def matrices(self) -> list[Matrix] | None:
        """The coefficients, all dense or all CSR; or `None` if one of them shows no matrix."""
        found = [matrix_or_none(coefficient) for coefficient in self.coefficients]
        if any(matrix is None for matrix in found):
            return None
        dim = self.space.dim
        if dim <= _SMALL or max(map(_count, found)) >= _FULL * dim**2:
            return [dense(matrix) for matrix in found]
        return [scipy.sparse.csr_array(matrix) for matrix in found]

    @cached
    def sparse(self) -> bool:
        return self.matrices is not None and scipy.sparse.issparse(self.matrices[0])

    @cached
    def symmetric(self) -> bool:
        """Whether every coefficient is a matrix that equals its transpose, without conjugation."""
        return self.matrices is not None and all(is_mirrored(m, m.T) for m in self.matrices)

    @cached
    def hermitian(self) -> bool:
        """Whether every coefficient is a matrix that equals its conjugate transpose."""
        return self.matrices is not None and all(is_mirrored(m, m.conj().T) for m in self.matrices)

    @cached
    def thread_safe(self) -> bool:
        """Whether it pays to solve at several points at once. 3-D solvers use all cores anyway."""
        return self._direct and not self._solid

    def at(self, s: complex) -> Operator:
        """Return ``P(s)``."""
        s = s.real if s.imag == 0 else s
        if self._direct and self.matrices is not None:
            return wrap_matrix(functools.reduce(lambda p, m: s * p + m, self.matrices[::-1]))
        return weighted_sum(s ** np.arange(len(self.coefficients)), list(self.coefficients))

    def solver(self, s: complex, *, real: bool = False) -> Shifted:
        """Factorize ``P(s)``, once for both directions where that is possible.

        If `s` is complex and the space has no such numbers, solutions are in its `PairSpace`. With
        `real`, the pencil is known to be so, and `real_parts` can split the solutions in any space.
        """
        if s.imag and not self.takes_complex:
            return self._by_real_solves(s)
        if self.pairs_at(s, real=real):
            both = zip(self.solver(s), self.solver(s.conjugate()), strict=True)
            return Shifted(*(functools.partial(by_conjugates, *two) for two in both))
        operator = self.at(s)
        solve = _naming_the_pole(s, lambda: self._inverse(operator))
        adjoint = functools.cache(
            lambda: _naming_the_pole(s, lambda: self._adjoint_inverse(s, operator, solve))
        )
        return Shifted(solve, lambda v: adjoint()(v))

    def pairs_at(self, s: complex, *, real: bool = False) -> bool:
        """Tell whether the `solver` for these arguments returns pairs."""
        return bool(s.imag) and (not self.takes_complex or (real and not splits(self.space)))

    def applied(self, weights: Sequence[complex], v: Vectors, *, adjoint: bool = False) -> Vectors:
        """Apply ``Σ weights[k] coefficients[k]``, or its adjoint, to vectors or to pairs."""
        terms = []
        for weight, part in zip(weights, self.coefficients, strict=True):
            if weight:
                image = by_parts(functools.partial(apply_adjoint if adjoint else apply, part), v)
                factor = np.conj(weight) if adjoint else weight
                terms.append(image * (factor if factor.imag else factor.real))
        return sum(terms[1:], terms[0]) if terms else v * 0.0

    @cached
    def takes_complex(self) -> bool:
        """Whether the vectors can be multiplied by complex numbers."""
        return has_complex_numbers(self.space)

    def _by_real_solves(self, s: complex) -> Shifted:
        """Solve by GMRES, preconditioned by the inverse at a real point σ near ``|s|``.

        A pole λ gives the eigenvalue ``(s - λ) / (σ - λ)``. That is near 1 for all fast poles, so
        the number of steps does not grow with the mesh.
        """
        nearby, space = self.solver(_NEARBY * abs(s)), PairSpace(self.space)
        powers = [s**k for k in range(len(self.coefficients))]

        def iteration(real: Solve, adjoint: bool) -> Solve:
            operator: Any = as_preconditioner(
                space, lambda v: self.applied(powers, v, adjoint=adjoint)
            )
            method = GMRES(preconditioner=as_preconditioner(space, lambda v: by_parts(real, v)))

            def solve(v: Vectors) -> Vectors:
                try:
                    return method.prepare(operator)(as_pair(v))
                except SolverError as error:
                    raise SolverError(
                        f"this solver has no complex numbers, and the iteration that stands in for "
                        f"them failed at s = {s:.9g}, which may be a pole or lie above many "
                        "resonances; use a complex build of the solver, or reduce at real points"
                    ) from error

            return solve

        return Shifted(iteration(nearby.solve, False), iteration(nearby.solve_adjoint, True))

    @cached
    def _direct(self) -> bool:
        return self.matrices is not None and first_solver(self.coefficients) is None

    @cached
    def _solid(self) -> bool:
        """Whether it comes from a 3-D mesh. A network can be as wide, and yet fills in little."""
        if not self.sparse:
            return False
        pattern = scipy.sparse.csr_array(sum(map(abs, self.matrices or ())))
        meshed = pattern.nnz >= _STENCIL * self.space.dim
        return bool(meshed and (pattern.diagonal() > 0).mean() > 0.5 and Front.of(pattern).solid)

    def _inverse(self, operator: Operator) -> Solve:
        if not self._direct:
            return inverse(operator)
        matrix = matrix_or_none(operator)
        if not self.sparse:
            return factorize_dense(matrix)
        return factorize(matrix) if self._solid else factorize_superlu(matrix, adjoint=True)

    def _adjoint_inverse(self, s: complex, operator: Operator, solve: Solve) -> Solve:
        if self.symmetric:
            return lambda v: _conjugated(solve(_conjugated(v)))
        if isinstance(solve, Factorization) and (shared := solve.adjoint()) is not None:
            return shared
        adjoint = AdjointOperator(operator).assemble()
        if self.matrices is not None or not has_own_solver(operator):
            return self._inverse(adjoint)
        # A solver offers no adjoint solve. P(s̄) is the adjoint but for terms such as convection.
        mirrored = inverse(self.at(s.conjugate())) if s.imag else solve
        return GMRES(preconditioner=as_preconditioner(self.space, mirrored)).prepare(adjoint)


def _naming_the_pole(s: complex, prepare: Callable[[], Solve]) -> Solve:
    try:
        return prepare()
    except SolverError as error:
        if "singular" not in str(error):
            raise
        raise pole_at(s) from error


def pole_at(s: complex) -> PoleError:
    return PoleError(
        f"the system has a pole at s = {s.real if s.imag == 0 else s:.9g}, to working precision, "
        "so it has no response there. If that is so at every s, an unknown appears in no equation, "
        "or the equations are not independent"
    )


def _conjugated(v: Vectors) -> Vectors:
    return wrap(v.space, v.data.conj())


def _count(matrix: Matrix) -> int:
    return int(matrix.nnz if scipy.sparse.issparse(matrix) else np.count_nonzero(matrix))


def is_mirrored(matrix: Matrix, mirror: Matrix) -> bool:
    """Tell whether a square matrix equals its (conjugate) transpose `mirror`, up to round-off."""
    difference = scipy.sparse.coo_array(matrix - mirror)
    if not difference.nnz:
        return True
    i, j, roots = difference.row, difference.col, np.sqrt(abs(matrix.diagonal()))
    sizes = roots[i] * roots[j] + abs(np.ravel(matrix[i, j]))
    return bool((abs(difference.data) <= _SYMMETRIC * sizes).all())


def matrix_or_none(operator: Operator) -> Matrix:
    """Return the matrix of an assembled operator, real if it can be; or `None` if it has none."""
    if (found := as_matrix_operator(operator)) is None:
        return None
    matrix = found.matrix
    entries = matrix.data if scipy.sparse.issparse(matrix) else matrix
    return matrix.real.copy() if entries.dtype.kind == "c" and not entries.imag.any() else matrix


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)
