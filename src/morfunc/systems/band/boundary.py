"""What exported matrices need before a Galerkin projection: boundary rows, and even units."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from morfunc._base.checks import EPS, Array, Matrix
from morfunc.formulation.constraint import termwise
from morfunc.formulation.record import Formulation
from morfunc.formulation.rows import kinds_of, survey
from morfunc.operators.affine import from_terms
from morfunc.operators.base import NO_MU, Term, expand
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import wrap_matrix
from morfunc.operators.projected import columns_of
from morfunc.parameters.expressions import Expression
from morfunc.parameters.samples import Mu
from morfunc.protocols import Operator
from morfunc.systems.base import System, form_of, parts_of
from morfunc.systems.equations.pencil import dense, is_mirrored, matrix_or_none
from morfunc.systems.equations.stack import monomials
from morfunc.vectors.numpy_space import NumpySpace

S = TypeVar("S", bound=System)

#: Rows with inputs are boundary rows if they are of at most so many kinds. More are rather modes.
_KINDS = 4
#: This pins the scale that the entries leave open, and is too weak to change the others.
_PIN = 1e-9
#: Each of these halves the logarithm of the largest entry of a row or a column.
_SWEEPS = 10
#: No scale is further from 1 than the exponential of this, so that its square is a number.
_WIDEST = 150


class Boundary(NamedTuple):
    """The unknowns that their own rows fix, whatever the others do."""

    dofs: Array
    #: Orthonormal columns that span their values for all `s` and `mu`, and are zero elsewhere.
    lifts: Array
    #: If some are penalty rows: factors that are 1 where they are, and up to which frequency.
    checks: tuple[Expression, ...] = ()
    limit: float | None = None


def boundary_of(system: System, high: float) -> Boundary:
    """Find the unit rows, and the penalty rows that have an input, for ``|s| ≤ high``.

    Other penalty rows need no care: they are symmetric, and hold next to no energy.
    """
    form, space = form_of(system), system.space
    none, terms = Boundary(np.zeros(0, int), np.zeros((space.dim, 0))), monomials(form.left)
    if not isinstance(space, NumpySpace) or not _shows_matrices(system):
        return none
    pencil = from_terms(Term(t.theta * (high or 1) ** t.power, t.operator) for t in terms)
    if (rows := survey(Formulation(space, {"operator": pencil}, None)).rows) is None:
        return none
    loads = np.hstack([dense(columns_of(term).data) for _, term in expand(form.inputs)])[rows.dofs]
    driven, penalty = loads.any(axis=1), abs(rows.leak) @ np.ones(space.dim) > 0
    steady = rows.diagonals[[term.power == 0 for term in terms]].any(axis=0)
    kinds, pivots, _ = kinds_of(rows.diagonals)
    # Rows of a kind have the same dynamics. With the same sign too, none cancels another.
    kinds = np.unique(kinds + 1j * np.angle(pivots), return_inverse=True)[1]
    usable = driven & (steady | ~penalty)
    options = (usable, usable & rows.read, usable & False)
    lifted = next(chosen for chosen in options if len(set(kinds[chosen])) <= _KINDS)
    lifts = [none.lifts]
    for kind in np.unique(kinds[lifted]):
        members = lifted & (kinds == kind)
        directions = _range_of(loads[members] / pivots[members, None])
        lifts.append(np.zeros((space.dim, directions.shape[1]), directions.dtype))
        lifts[-1][rows.dofs[members]] = directions
    found = Boundary(rows.dofs[lifted | ~(driven | penalty)], np.hstack(lifts))
    if not (lifted & penalty).any():
        return found
    return found._replace(checks=() if rows.check is None else (rows.check,), limit=high)


def _range_of(columns: Array) -> Array:
    columns = columns[:, columns.any(axis=0)]
    left, values, _ = np.linalg.svd(columns / abs(columns).max(axis=0), full_matrices=False)
    return left[:, values > 16 * EPS * values[0]]


def _shows_matrices(system: System) -> bool:
    terms = monomials(form_of(system).left)
    return all(matrix_or_none(assemble(term.operator, NO_MU)) is not None for term in terms)


def scaled(system: S, rows: Array, columns: Array | None = None) -> S:
    """Multiply each equation by a factor, and each column of the square matrices."""
    left, right = (None if f is None else _diagonal(f) for f in (rows, columns))
    assert left is not None
    parts = {name: part for name, part in parts_of(system).items() if part.range == system.space}
    square = {"A", "E", "M", "K"} | ({"D"} if "M" in parts else set())
    changes = {n: termwise(left, p, right) for n, p in parts.items() if n in square}
    return system.with_(**changes, B=termwise(left, parts["B"]))


def equilibrated(
    system: System, boundary: Boundary, modulus: float, mu: Mu
) -> tuple[Array | None, Operator | None]:
    """Return the weights of the equations, if any, and a diagonal product, free of all units.

    Rows and columns get the factors that bring the logarithms of the entries nearest to zero, in
    the sense of least squares (Curtis and Reid, 1972). If the moduli are symmetric, as those of a
    circuit are, the equations stay as they are, so that a projection keeps them passive.
    """
    form, size = form_of(system).at(mu), system.size
    if not isinstance(system.space, NumpySpace) or (matrices := form.pencil.matrices) is None:
        return None, None
    free = np.ones(size)
    free[boundary.dofs] = 0
    mask = scipy.sparse.diags_array(free, format="csr")
    whole = sum(modulus**k * abs(scipy.sparse.csr_array(m)) for k, m in enumerate(matrices))
    whole = scipy.sparse.csr_array(mask @ whole @ mask)
    if is_mirrored(whole, whole.T):
        rows, columns = _logarithms(whole)
        return None, _diagonal(np.exp(rows + columns))
    # Inputs and outputs tie together the parts that the equations leave apart, such as modes.
    b, c = abs(form.b.data), sum(modulus**k * abs(v.data.T) for k, v in enumerate(form.c))
    b, c = scipy.sparse.csr_array(mask @ b), scipy.sparse.csr_array(c @ mask)
    rows, columns = (x[:size] for x in _logarithms(scipy.sparse.bmat([[whole, b], [c, None]])))
    return np.exp(columns - rows), _diagonal(np.exp(2 * columns))


def _logarithms(matrix: Matrix) -> tuple[Array, Array]:
    """Return `r` and `c` such that ``r[i] + c[j]`` fits the logarithms of the positive entries."""
    logs = scipy.sparse.csr_array(matrix, copy=True)
    logs.eliminate_zeros()
    pattern = logs.copy()
    logs.data, pattern.data = np.log(logs.data), np.ones(logs.nnz)
    graph = scipy.sparse.csr_array(scipy.sparse.bmat([[None, pattern], [pattern.T, None]]))
    degrees = graph @ np.ones(graph.shape[0])
    normal = scipy.sparse.csc_matrix(graph + scipy.sparse.diags_array(degrees + _PIN))
    sums = np.r_[logs @ np.ones(logs.shape[1]), np.ones(logs.shape[0]) @ logs]
    solve = scipy.sparse.linalg.splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    found = solve(sums).clip(-_WIDEST, _WIDEST)
    rows, columns, entries = found[: logs.shape[0]], found[logs.shape[0] :], logs.tocoo()
    # Tiny entries pull the fit as much as large ones. These steps let the largest decide (Ruiz).
    for _ in range(_SWEEPS):
        excess = entries.data - rows[entries.row] - columns[entries.col]
        for side, indices in ((rows, entries.row), (columns, entries.col)):
            largest = np.full(len(side), -np.inf)
            np.maximum.at(largest, indices, excess)
            side += np.where(np.isfinite(largest), largest / 2, 0)
    return rows, columns


def _diagonal(entries: Array) -> Operator:
    return wrap_matrix(scipy.sparse.diags_array(entries, format="csr"))
