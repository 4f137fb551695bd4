"""Finding the fields of a model, so that a strong one does not hide the error of a weak one.

A field is a block of a `BlockSpace`, or a set of coupled unknowns with diagonals of like size. So
penalized boundaries, and quantities in other units, each make their own. This only ever tightens a
tolerance or gives a warning; no bound rests on it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from morfunc._base.checks import Array
from morfunc.boundary.formulation import Formulation
from morfunc.boundary.rows import matrix_terms
from morfunc.operators.matrix import explicit
from morfunc.operators.structure import select
from morfunc.vectors.array import Vectors, equilibrate
from morfunc.vectors.numpy_space import NumpySpace

#: Coupled unknowns whose diagonals differ by more than this belong to different fields.
_UNLIKE = 1e3

ADVICE = (
    "the norm all but ignores some of the unknowns, as it does if fields have unlike units or a "
    "penalty outweighs the rest. Give the model a product= in which each field has a like weight, "
    "and boundary values by dirichlet="
)


def fields_of(form: Formulation) -> Array | None:
    """Label each unknown with its field, or with -1 if it is fixed; `None` for a single field."""
    if not isinstance(form.space, NumpySpace) or not (
        terms := matrix_terms(form.parts["operator"])
    ):
        return None
    weighted = [abs(theta(form.centre)) * abs(matrix) for theta, matrix in terms]
    if form.times is not None:
        masses = matrix_terms(form.parts["mass"])
        weighted += [abs(theta(form.centre)) / form.times[1] * abs(m) for theta, m in masses]
    entries = sum(weighted[1:], weighted[0]).tocoo()
    sizes = [block.dim for block in getattr(form.space, "spaces", [form.space])]
    blocks, diagonal = np.repeat(np.arange(len(sizes)), sizes), entries.diagonal()
    free = np.ones(len(blocks), bool) if form.constraint is None else ~form.constraint.fixed
    i, j = entries.row, entries.col
    alike = np.maximum(diagonal[i], diagonal[j]) <= _UNLIKE * np.minimum(diagonal[i], diagonal[j])
    graph = select(entries, alike & (blocks[i] == blocks[j]) & free[i] & free[j])
    labels: Array = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    # Unknowns that are coupled to nothing count as one field of their block.
    alone = np.bincount(i[(i != j) & free[j]], minlength=len(labels)) == 0
    labels = np.where(free, np.where(alone, len(labels) + blocks, labels), -1)
    return labels if len(np.unique(labels[free])) > 1 else None


def weakest_share(form: Formulation, fields: Array, solutions: Vectors) -> float:
    """Return the least fraction of the norm that a field reaches in some solution, if not zero."""
    u = equilibrate(solutions)[0]
    totals, images = u.norm(form.product) ** 2, u.data
    if form.product is not None:
        if (product := explicit(form.product)) is None:
            return 1.0
        entries = scipy.sparse.coo_array(product.matrix)
        images = select(entries, fields[entries.row] == fields[entries.col]) @ u.data
    free = np.flatnonzero(fields >= 0)
    members = scipy.sparse.csr_array((np.ones(len(free)), (fields[free], np.arange(len(free)))))
    squares = members @ (u.data[free].conj() * images[free]).real
    shares = np.sqrt(abs(squares) / np.where(totals > 0, totals, 1)).max(axis=1, initial=0)
    return float(shares[shares > 0].min(initial=1))
