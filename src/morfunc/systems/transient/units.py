"""Diagonal weights that free a projection from the units of states and of equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from morfunc._base.checks import Array, Matrix
from morfunc.solvers.scaling import equilibration
from morfunc.solvers.sparse import factorize
from morfunc.systems.equations.form import Form

#: Mirrored entries of the mass count so many times more, as a convection does not skew them.
_MASS = 1e4
#: Entries below this fraction of their diagonal entries may be round-off.
_WEAK = 1e-6
#: Weights are not used if they raise the norm of the inputs times that of the outputs so much.
_GAIN = 30


class Units(NamedTuple):
    """Diagonal matrices, or `None` for the identity."""

    #: The inner product of states.
    product: Matrix = None
    #: Turns a state into the vector that tests the equations.
    tests: Matrix = None
    #: The inner product of residuals.
    dual: Matrix = None


def units_of(form: Form, rate: float) -> Units:
    """Return weights under which a symmetric or passive system is so again, and projects stably."""
    if (matrices := form.pencil.matrices) is None:
        return Units()
    terms = [scipy.sparse.csr_array(rate**k * abs(m)) for k, m in enumerate(matrices)]
    magnitudes = sum(terms[1:], terms[0])
    pivots = magnitudes.diagonal()
    if not pivots.all():
        rows, columns = equilibration(magnitudes)
        pivots = np.where(pivots > 0, pivots, 1 / (rows * columns))

    def spread(ratios: Array) -> float:
        loads = np.linalg.norm(form.b.data * np.sqrt(ratios / pivots)[:, None])
        return float(
            loads * max(np.linalg.norm(c.data.T / np.sqrt(ratios * pivots)) for c in form.c)
        )

    ratios = np.ones(len(pivots))
    if not form.pencil.hermitian:
        # Weights can also make a convection symmetric, but then the outputs drown in round-off.
        with np.errstate(all="ignore"):
            even = _symmetrizing(terms, pivots)
            ratios = even if spread(even) < _GAIN * spread(ratios) else ratios
    signs = np.where(sum(rate**k * m.diagonal().real for k, m in enumerate(matrices)) < 0, -1, 1)
    weights = ratios * pivots, signs * ratios, ratios / pivots
    return Units(*(scipy.sparse.diags_array(w, format="csr") for w in weights))


def _symmetrizing(terms: list[Matrix], pivots: Array) -> Array:
    """Return weights `w` of the rows with ``wᵢ aᵢⱼ ≈ wⱼ aⱼᵢ``, by least squares of logarithms."""
    n = len(pivots)
    links, pulls = scipy.sparse.csr_array((n, n)), np.zeros(n)
    for a in terms:
        pairs = scipy.sparse.coo_array(a.multiply(a.T > 0))
        i, j, value = pairs.row, pairs.col, pairs.data
        mirror = np.ravel(a[j, i]) if len(i) else value
        roots = np.sqrt(np.where(a.diagonal() > 0, a.diagonal(), pivots))
        strength = np.minimum(np.sqrt(value) * np.sqrt(mirror) / roots[i] / roots[j], 1)
        kept = (strength > _WEAK) & (i != j)
        weights = strength[kept] * (_MASS if a is terms[-1] else 1)
        links += scipy.sparse.csr_array((weights, (i[kept], j[kept])), (n, n))
        pulls += np.bincount(i[kept], weights * np.log(mirror[kept] / value[kept]), n)
    # Each connected part has a free factor, which makes the geometric mean of its weights 1.
    parts = csgraph.connected_components(links, directed=False)[1]
    degrees = links @ np.ones(n)
    degrees[np.unique(parts, return_index=True)[1]] += _MASS
    laplacian = scipy.sparse.csr_array(scipy.sparse.diags_array(degrees) - links)
    logarithms = factorize(laplacian).solve(pulls[:, None])[:, 0]
    return np.asarray(
        np.exp(logarithms - (np.bincount(parts, logarithms) / np.bincount(parts))[parts])
    )
