"""Inner products in which the units of the states and of the equations do not show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from morfunc._base.checks import Array, Matrix
from morfunc.solvers.direct import is_definite
from morfunc.solvers.scaling import equilibration, scaled
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import PoleError, is_mirrored

#: Beside entries of 1, a smaller one says too little about the units of its row and its column.
_WEAK = 1e-4
#: A semidefinite matrix is definite with this fraction of its diagonal added, despite round-off.
_MARGIN = 1e-10
#: This factor keeps a point off the round numbers at which poles like to be.
ODD = 1.37


class Weights(NamedTuple):
    """Diagonals of inner products for the states and for the test vectors; `None` is Euclidean."""

    trial: Array | None
    test: Array | None


def weights_of(form: Form, rate: float) -> Weights:
    """Return the weights with which the rows and columns of ``P(rate)`` are of like size.

    That leaves one factor free for each part that is hardly coupled to the rest, such as a mode or
    a penalty row. It is chosen so that the inputs reach the part as well as the outputs see it.
    """
    if (matrices := form.pencil.matrices) is None:
        return Weights(None, None)
    sizes = scipy.sparse.csr_array(sum(rate**k * abs(m) for k, m in enumerate(matrices)))
    rows, columns = equilibration(sizes)
    strong, n = scaled(sizes, rows, columns) > _WEAK, len(rows)
    graph = scipy.sparse.block_array([[None, strong], [strong.T, None]], format="csr")
    count, labels = csgraph.connected_components(graph, directed=False)
    if count > 1:
        try:
            solver = form.pencil.solver(rate)
        except PoleError:
            return Weights(columns**-2.0, rows**-2.0)
        x = abs(solver.solve(form.b).data).sum(axis=1)
        y = sum(rate**k * abs(solver.solve_adjoint(c).data).sum(1) for k, c in enumerate(form.c))
        reached = np.bincount(labels[n:], x / columns, count)
        factors = _balancing(reached, np.bincount(labels[:n], y / rows, count))
        rows, columns = rows / factors[labels[:n]], columns * factors[labels[n:]]
    return Weights(columns**-2.0, rows**-2.0)


def _balancing(reached: Array, seen: Array) -> Array:
    """Return `t` with ``reached / t = seen * t``. If one is zero, the other gets a usual size."""
    usual = (np.sqrt(reached) * np.sqrt(seen)).max() or 1.0
    with np.errstate(all="ignore"):
        choices = [np.sqrt(reached) / np.sqrt(seen), reached / usual, usual / seen]
    factors = np.select([(reached > 0) & (seen > 0), reached > 0, seen > 0], choices, 1.0)
    # The weights are squares, and must leave room for the vectors.
    return np.asarray(factors.clip(1e-50, 1e50))


def typical_rate(form: Form) -> float:
    """Return a modulus of `s` at which the first and the last term of the pencil are alike."""
    if form.dt is not None or (matrices := form.pencil.matrices) is None:
        return ODD
    first, last = (scipy.sparse.csr_array(abs(matrices[k])) for k in (0, -1))
    for a, e in ((first, last), (first @ first.T, last @ last.T)):
        both = scipy.sparse.coo_array(a.multiply(e) > 0)
        if both.nnz:
            ratios = np.ravel(a[both.row, both.col]) / np.ravel(e[both.row, both.col])
            root = (len(matrices) - 1) * (1 if a is first else 2)
            return ODD * float(np.median(ratios) ** (1 / root))
    return ODD


def has_energy(form: Form) -> bool:
    """Tell whether the equations are symmetric or dissipative, which ``Vᴴ · V`` keeps."""
    pencil = form.pencil
    if pencil.matrices is None:
        return False
    if pencil.hermitian or pencil.symmetric:
        return True
    first, last = pencil.matrices[0], pencil.matrices[-1]
    if form.dt is not None or not is_mirrored(last, last.conj().T):
        return False
    if len(pencil.matrices) > 2:
        return is_mirrored(first, first.conj().T)
    return _is_semidefinite(last) and _is_semidefinite(first + first.conj().T)


def _is_semidefinite(matrix: Matrix) -> bool:
    diagonal = matrix.diagonal().real
    if (diagonal < 0).any() or (abs(matrix) @ (diagonal == 0)).any():
        return False
    shift = scipy.sparse.diags_array(np.where(diagonal > 0, _MARGIN * diagonal, 1.0))
    return is_definite(matrix + (shift if scipy.sparse.issparse(matrix) else shift.toarray()))
