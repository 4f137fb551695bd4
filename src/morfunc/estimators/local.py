"""A coercivity bound from the entries of sparse terms, for coefficients that are fields.

`edges` gives ``A(θ) ≥ m N - (|θ| · ρ) D``, where `m` is the least of many ratios ``θ · y_k``, `N`
is the sum of the pieces at an anchor, `D` is its diagonal, and `ρ` stands for round-off. One
factorization proves ``N ≥ c P + ε D`` for the product `P`. Hence

    α(θ) ≥ c m    wherever    ε m ≥ |θ| · ρ.

An `Enclosure` of the points ``c y_k`` then makes the cost independent of the mesh.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, Matrix, read_only
from morfunc._base.record import cached, record
from morfunc.estimators.bounds import UNPROVED
from morfunc.estimators.constraints import ConstraintBound
from morfunc.estimators.edges import Graph, graph_of, splitting
from morfunc.estimators.enclosure import Enclosure, enclose, least
from morfunc.estimators.lanczos import proved_constant
from morfunc.estimators.symmetric import Part, where_real
from morfunc.operators.affine import weighted_sum
from morfunc.operators.matrix import as_matrix_operator, wrap_matrix
from morfunc.parameters.expressions import Expression
from morfunc.parameters.space import ParameterSpace, gather
from morfunc.protocols import Operator
from morfunc.vectors.array import Vectors

#: Where not all nodes or ratios are needed, at most this many are looked at.
_LOOKED_AT = 2**14
_TRIALS = 32
#: The anchor has this share of a typical operator, so that no term is missing from it.
_TYPICAL = 0.02
#: `ε` is this many times what the samples need.
_ROOM = 16


@record
class LocalBound(Expression):
    """A lower bound of the coercivity constant for all real coefficients."""

    thetas: tuple[Expression, ...]
    #: See `Enclosure`.
    frames: Array
    radii: Array
    metric: Array
    #: Round-off takes ``|θ| · rounding`` from the bound, and voids one below ``|θ| · floor``.
    rounding: Array
    floor: Array
    #: For the parameters at which the enclosure is not sharp, with the same `thetas`.
    constraints: ConstraintBound | None

    @cached
    def parameters(self) -> ParameterSpace:
        return gather(self.thetas)

    def __repr__(self) -> str:
        more = "" if self.constraints is None else f", {len(self.constraints.rows)} constraints"
        return f"<successive constraint bound: {len(self.radii)} boxes{more}>"

    def _evaluate(self, values: Mapping[str, Array]) -> Array:
        bounds = where_real(self.lower, self.thetas, self.parameters, values)
        return np.maximum(bounds, UNPROVED)

    def lower(self, thetas: Array) -> Array:
        """Return the bound for each row of coefficients; ``-inf`` where nothing is proved."""
        bounds = Enclosure(self.frames, self.radii, self.metric).lower(thetas)
        bounds -= abs(thetas) @ self.rounding
        bounds[bounds < abs(thetas) @ self.floor] = -np.inf
        if (more := self.constraints) is not None:
            weak = bounds < (1 - more.rtol) * more.upper(thetas)
            bounds[weak] = np.maximum(bounds[weak], more.lower(thetas[weak]))
        return bounds


def unit_quotients(terms: list[Operator], product: Operator) -> Array:
    """Return the terms' Rayleigh quotients of unit vectors, as rows; none without matrices."""
    matrices = _matrices([*terms, product])
    if matrices is None:
        return np.zeros((0, len(terms)))
    diagonals = _some(np.column_stack([matrix.diagonal().real for matrix in matrices]), _LOOKED_AT)
    return diagonals[:, :-1] / diagonals[:, -1:]


def local_bound(
    parts: list[Part], thetas: Array, upper: Array, product: Operator, probe: Vectors, rtol: float
) -> LocalBound | None:
    """Aim at ``1 - rtol`` times `upper` for the rows of `thetas`; `None` if nothing splits."""
    terms = [part.operator for part in parts]
    matrices = _matrices([*terms, product])
    graph = None if matrices is None else graph_of(matrices[:-1])
    if matrices is None or graph is None:
        return None
    trials = _some(thetas / upper[:, None], _TRIALS)
    if (graph.diagonals @ trials.T).min() <= 0:
        return None
    for anchor in _anchors(graph, matrices[-1], trials.mean(axis=0)):
        if (split := splitting(graph, anchor, trials)) is not None:
            break
    else:
        return None
    points, errors = split
    minima = least(_some(points, _LOOKED_AT), thetas)[0]
    if not (useful := minima > 0).any():
        return None
    thetas, minima, upper = thetas[useful], minima[useful], upper[useful]

    diagonal = graph.diagonals @ anchor
    rho = (errors / diagonal[:, None]).max(axis=0)
    epsilon = _ROOM * float(np.quantile(abs(thetas) @ rho / minima, 0.99))
    # The pieces add up to the operator at the anchor only to round-off, too.
    weights = np.append(anchor, -epsilon - abs(anchor) @ rho)
    shift = wrap_matrix(scipy.sparse.diags_array(diagonal, format="csr"))
    found = proved_constant(weighted_sum(weights, [*terms, shift]), product, probe, 1 - rtol / 16)
    if found is None:
        return None
    c = found[0]
    needed = (1 - 0.99 * rtol) * upper / (c * minima)
    shares = np.where(needed < 1 - rtol / 16, needed, 0).clip(1 - rtol / 2)
    boxes = enclose(c * points, thetas, c * minima, shares)
    frames, radii, metric = map(read_only, boxes)
    rounding, floor = read_only(boxes.rounding()), read_only(c * rho / epsilon)
    return LocalBound(tuple(p.theta for p in parts), frames, radii, metric, rounding, floor, None)


def _anchors(graph: Graph, product: Matrix, typical: Array) -> list[Array]:
    """Return coefficients whose operator is as like the product as can be, and typical ones."""
    n, diagonal = len(graph.diagonals), product.diagonal().real
    inner = _some(np.flatnonzero(graph.second < n), _LOOKED_AT)
    i, j = graph.first[inner], graph.second[inner]
    scales, quotients = np.sqrt(diagonal[i] * diagonal[j]), graph.diagonals / diagonal[:, None]
    entries = np.ravel(product[i, j]).real if len(inner) else scales
    system = np.vstack([_some(quotients, _LOOKED_AT), -graph.weights[inner] / scales[:, None]])
    goal = np.append(np.ones(len(system) - len(inner)), entries / scales)
    typical = typical / (quotients @ typical).max()
    sizes = abs(quotients).max(axis=0)
    sizes[sizes == 0] = np.inf
    change = np.linalg.lstsq(system / sizes, goal - system @ typical, rcond=1e-3)[0] / sizes
    return [typical + (1 - _TYPICAL) * change, typical]


def _matrices(operators: list[Operator]) -> list[Matrix] | None:
    matrices = [found.matrix for op in operators if (found := as_matrix_operator(op)) is not None]
    return matrices if len(matrices) == len(operators) else None


def _some(rows: Array, count: int) -> Array:
    """Return a seeded choice of rows; a stride could fall in step with a mesh."""
    if len(rows) <= count:
        return rows
    return rows[np.random.default_rng(0).choice(len(rows), count, replace=False)]
