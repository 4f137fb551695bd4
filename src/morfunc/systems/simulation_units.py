"""Diagonal weights that free a projection from the units of states and of equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from morfunc._base.checks import Array, Matrix
from morfunc.solvers.scaling import equilibration, inverse_root
from morfunc.systems.pencil import Pencil

#: Equations whose units differ from those of their states by less than this are left as they are.
_LIKE_UNITS = 30
#: Weights that stray further from an equilibration undo a convection, and not units.
_DRIFT = 1e6
#: Weighted entries that differ from their mirror images by this fraction count as equal.
_MIRRORED = 1e-8


class Units(NamedTuple):
    """Diagonal matrices, or `None` for the identity."""

    #: The inner product of states.
    product: Matrix = None
    #: Turns a state into the vector that tests the equations.
    tests: Matrix = None
    #: The inner product of residuals.
    dual: Matrix = None


def units_of(pencil: Pencil, rate: float) -> Units:
    """Return weights under which a symmetric or passive system is so again, and projects stably."""
    if pencil.matrices is None:
        return Units()
    pivots = sum(rate**k * m.diagonal() for k, m in enumerate(pencil.matrices))
    magnitudes = scipy.sparse.csr_array(
        sum(rate**k * abs(m) for k, m in enumerate(pencil.matrices))
    )
    rows, columns = equilibration(magnitudes)
    ratios = rows / columns
    if pencil.hermitian:
        ratios = np.ones(len(rows))
    elif (exact := _symmetrizing(magnitudes, ratios)) is not None:
        ratios = exact
    elif ratios.max() < _LIKE_UNITS * ratios.min():
        ratios = np.ones(len(rows))
    if pivots.all():
        columns = inverse_root(ratios * magnitudes.diagonal())
    weights = columns**-2.0, np.where(pivots.real < 0, -ratios, ratios), (ratios * columns) ** 2
    return Units(*(scipy.sparse.diags_array(w, format="csr") for w in weights))


def _symmetrizing(magnitudes: Matrix, rough: Array) -> Array | None:
    """Return weights of the rows, near the `rough` ones, that make all mirrored entries equal."""
    n, pairs = len(rough), scipy.sparse.coo_array(magnitudes.multiply(magnitudes.T > 0))
    pairs.eliminate_zeros()
    if not pairs.nnz:
        return None
    i, j = pairs.row, pairs.col
    rises = np.log(rough[i] * pairs.data) - np.log(rough[j] * np.ravel(magnitudes[j, i]))
    # One more node, joined to one of each component, makes the graph connected.
    roots = np.unique(csgraph.connected_components(pairs, directed=False)[1], return_index=True)[1]
    ends = np.r_[i, np.full(len(roots), n)].astype(np.int32), np.r_[j, roots].astype(np.int32)
    graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), (n + 1, n + 1))
    order, parents = csgraph.breadth_first_order(graph, n)
    steps, logarithms = np.zeros(n), np.zeros(n + 1)
    steps[j[parents[j] == i]] = rises[parents[j] == i]
    for node in order[1:].tolist():
        logarithms[node] = logarithms[parents[node]] + steps[node]
    mirrored = abs(logarithms[j] - logarithms[i] - rises).max() <= _MIRRORED
    if not mirrored or np.ptp(logarithms) > np.log(_DRIFT):
        return None
    return np.asarray(rough * np.exp(logarithms[:n]))
