"""Taking the algebraic equations out of ``E x' = A x + B u``.

The rows are combined so that those of `E` which depend on others are zero. Call the rest ``E₁``,
and the rows of `A` that belong to the zeros ``A₂``. The system has index 1, or 0, if the square
matrix ``S = [E₁; A₂]`` is regular. Then ``z = E₁ x`` is its true state, and
``x = S⁻¹ [z; -B₂ u]``. No null space of `E` is needed, so kept columns of boundary rows do no harm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csgraph

from morfunc._base.checks import EPS, Array, Matrix
from morfunc._base.record import cached
from morfunc.errors import InputError, SolverError
from morfunc.operators.matrix import wrap_matrix
from morfunc.solvers.factorization import Factorization
from morfunc.solvers.scaling import equilibration, scaled
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.penalty import only_rows, without_penalties
from morfunc.systems.equations.pencil import Pencil, Shifted, dense
from morfunc.vectors.array import wrap

#: A matrix with a larger condition number, whatever the units, is singular but for rounding.
_SINGULAR = 1e13
#: The most rows of `E` that are searched together for dependent ones.
_LARGEST_BLOCK = 3000


class HigherIndex(InputError):
    """The algebraic equations do not determine the algebraic states."""


class Standard(NamedTuple):
    """The dense system ``z' = a z + b u``, ``y = c z + d u``, whose full state is `states` z."""

    a: Array
    b: Array
    c: Array
    d: Array
    #: Of shape ``(n, len(a))``. Algebraic states also have a share of the input.
    states: Array


class Descriptor:
    """A first-order form of index 0 or 1, with matrices and without parameters."""

    def __init__(self, form: Form, purpose: str, *, penalties: bool = True) -> None:
        form = without_penalties(form, purpose) if penalties else form
        self.original = form = form.first_order
        minus_a, e = form.matrices(purpose)
        a, b = -minus_a, form.b.data
        solver = _mixed_solver(a, e)
        if solver is None:
            combine, dependent = _row_combinations(e)
            a, b, e = combine @ a, combine @ b, only_rows(~dependent, combine @ e)
            solver = _mixed_solver(a, e) if dependent.any() else None
            self.combination: Matrix | None = combine
        else:
            self.combination = None
        if solver is None:
            raise HigherIndex(
                f"{purpose} needs a system of index 0 or 1, but this descriptor system has a "
                "higher index: its algebraic equations do not determine its algebraic states. Such "
                "a system may be improper, and then has no norm. Interpolate it, by "
                "moment_matching or frequency_greedy. (The same goes for an E of unclear rank, "
                f"with singular values near {1 / _SINGULAR:.0e} of the largest, or whose dependent "
                f"rows are among more than {_LARGEST_BLOCK:,} coupled ones.)"
            )
        #: The matrices with combined rows, of which the `algebraic` ones are zero in `e`.
        self.a, self.e, self.algebraic = a, e, _zero_rows(e)
        self._solver, self._b = solver, b
        #: An estimate of the condition number of `S`.
        self.condition = _condition(solver)
        #: The number of true states.
        self.order = int((~self.algebraic).sum())

    def solve(self, b: Array) -> Array:
        """Return ``S⁻¹ b``."""
        return np.asarray(self._solver.solve(wrap(self.original.pencil.space, b)))

    @cached
    def direct(self) -> Array:
        """The share of each unit input in the states, of shape ``(n, inputs)``."""
        loads = only_rows(self.algebraic, self._b)
        return -self.solve(loads) if loads.any() else loads

    @cached
    def b(self) -> Array:
        """What drives the true states, with zeros in the algebraic rows."""
        return np.asarray(only_rows(~self.algebraic, self._b + self.a @ self.direct))

    @cached
    def d(self) -> Array:
        """The feedthrough, which is ``G(∞)``. Entries that are only round-off are zero."""
        if not self.direct.any():
            return self.original.d
        d = self.original.d + self.original.c[0].data.conj().T @ self.direct
        mixed = abs(self.e + only_rows(self.algebraic, self.a))
        noise = abs(self.original.d) + abs(self._duals).T @ (mixed @ abs(self.direct))
        return np.where(abs(d) > 1e3 * EPS * noise, d, 0)

    @cached
    def proper(self) -> Form:
        """A form with the same transfer function, whose inputs and outputs pass only ``E x``."""
        if not self.algebraic.any():
            return self.original
        rows = (self.e.conj().T @ self._duals).conj().T
        parts = (-self.a, self.e, self.b, rows, self.d)
        minus_a, e, b, c, d = (wrap_matrix(part.copy()) for part in parts)
        return Form((minus_a, e), b, (c,), d, self.original.dt)

    @cached
    def _duals(self) -> Array:
        return np.asarray(self._solver.solve_adjoint(self.original.c[0]))

    def dual_states(self, w: Array) -> Array:
        """Return weights of the original equations for those of the true states' equations."""
        full = self.embedded(w)
        if self.algebraic.any() and w.size:
            # The algebraic rows cancel what the others read of the algebraic states.
            loads = wrap(self.original.pencil.space, self.a.conj().T @ full)
            full = full - only_rows(self.algebraic, np.asarray(self._solver.solve_adjoint(loads)))
        return full if self.combination is None else self.combination.conj().T @ full

    def embedded(self, z: Array) -> Array:
        """Return columns with `z` in the rows of the true states, and zero in the others."""
        full = np.zeros((len(self.algebraic), z.shape[1]), z.dtype, "F")
        full[~self.algebraic] = z
        return full

    @cached
    def standard(self) -> Standard:
        """The dense system of the true states."""
        states, kept = self.solve(self.embedded(np.eye(self.order))), ~self.algebraic
        c = self.original.c[0].data.conj().T @ states
        return Standard((self.a @ states)[kept], self.b[kept], c, self.d, states)


def _zero_rows(matrix: Matrix) -> Array:
    return np.asarray(abs(matrix) @ np.ones(matrix.shape[1]) == 0)


def _mixed_solver(a: Matrix, e: Matrix) -> Shifted | None:
    """Factorize `S`, unless it is singular."""
    return regular_solver(Pencil([wrap_matrix(e + only_rows(_zero_rows(e), a))]), 0.0)


def regular_solver(
    pencil: Pencil, s: complex, limit: float = _SINGULAR, *, real: bool = False
) -> Shifted | None:
    """Factorize at `s`, unless the condition number there is above a limit."""
    try:
        found = pencil.solver(s, real=real)
    except SolverError:
        return None
    return None if _condition(found) > limit else found


def _condition(solver: Shifted) -> float:
    return solver.solve.trial.condition if isinstance(solver.solve, Factorization) else 1.0


def _row_combinations(e: Matrix) -> tuple[Matrix, Array]:
    """Return a regular matrix that makes the dependent rows of `e` zero, and which those are."""
    n, pattern = e.shape[0], scipy.sparse.csr_array(abs(e) > 0).astype(float)
    graph = scipy.sparse.block_array([[None, pattern], [pattern.T, None]], format="csr")
    labels = csgraph.connected_components(graph, directed=False)[1]
    row_scales, column_scales = equilibration(abs(e))
    even = scipy.sparse.csr_array(scaled(e, row_scales, column_scales))
    combine, dependent = scipy.sparse.eye_array(n, dtype=e.dtype).tolil(), _zero_rows(e)
    for label in np.flatnonzero(np.bincount(labels[:n]) > 1):
        rows, columns = np.flatnonzero(labels[:n] == label), np.flatnonzero(labels[n:] == label)
        if len(rows) > _LARGEST_BLOCK:
            continue
        r, order = scipy.linalg.qr(dense(even[rows][:, columns]).T, mode="r", pivoting=True)
        pivots = abs(r.diagonal())
        rank = int((pivots > pivots[0] / _SINGULAR).sum())
        if rank < len(rows):
            kept, lost = rows[order[:rank]], rows[order[rank:]]
            shares = scipy.linalg.solve_triangular(r[:rank, :rank], r[:rank, rank:]).T
            combine[np.ix_(lost, kept)] = -shares * row_scales[kept] / row_scales[lost, None]
            dependent[lost] = True
    return scipy.sparse.csr_array(combine), dependent
