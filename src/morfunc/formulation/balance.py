"""Weighing the equations of each field, so that a projection does not depend on their units.

A Galerkin projection adds up equations. If one field's are written in units that make them 1e9
times larger, the others drop out of the sum. So they are weighed first, which changes no solution:

- fields that act on each other, until the two couplings are of one size;
- groups of those, to match the product, or without one to have like energies.

Weights are powers of two. A model that is nearly balanced, as any symmetric one is, gets none.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from morfunc._base.checks import Array, read_only
from morfunc._base.record import record
from morfunc.formulation.constraint import termwise
from morfunc.formulation.fields import UNLIKE, Fields, fields_of
from morfunc.formulation.record import Formulation
from morfunc.operators.base import UNIT, apply, expand, is_constant
from morfunc.operators.matrix import MatrixOperator, explicit
from morfunc.parameters.expressions import Expression
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator

#: More fields than this are rather the layers of one, as in a flow without diffusion.
_MAX_FIELDS = 16
#: Weights that differ by less than this factor are not worth a change.
_UNBALANCED = 1e4


@record
class Balanced(Expression):
    """A coercivity bound that is about the equations times these weights."""

    bound: Expression
    weights: Array

    @property
    def parameters(self) -> ParameterSpace:
        return self.bound.parameters

    def _evaluate(self, values: Mapping[str, Array]) -> Any:
        return self.bound._evaluate(values)

    def __repr__(self) -> str:
        return f"<{self.bound}, for weighted equations>"


def balanced(form: Formulation) -> Formulation:
    """Weigh the equations as their coercivity bound assumes, or without one as they need."""
    if isinstance(form.coercivity, Balanced):
        weights, form = form.coercivity.weights, form.with_(coercivity=form.coercivity.bound)
    elif form.coercivity is not None or (weights := _weights(form)) is None:  # type: ignore[assignment]
        return form
    rows = MatrixOperator(scipy.sparse.diags_array(weights))
    equations = form.parts.keys() & {"operator", "mass", "rhs"}
    parts = {n: termwise(rows, p) if n in equations else p for n, p in form.parts.items()}
    return form.with_(parts=parts, weights=weights)


def _weights(form: Formulation) -> Array | None:
    fields = fields_of(form)
    if fields is None or fields.labels.max() >= _MAX_FIELDS:
        return None
    couplings = (fields.members @ fields.magnitudes @ fields.members.T).toarray()
    linked = (couplings > 0) & (couplings.T > 0)
    first, second = np.nonzero(np.triu(linked, 1))
    gaps = np.log2(couplings[second, first]) - np.log2(couplings[first, second])
    identity = np.eye(len(linked))
    wanted = gaps * _in_other_units(fields)[first, second]
    logs = np.linalg.lstsq(identity[first] - identity[second], wanted, rcond=None)[0]
    logs = logs * (np.ptp(logs) > np.log2(_UNBALANCED))

    groups = scipy.sparse.csgraph.connected_components(linked, directed=False)[1]
    sums = np.eye(groups.max() + 1)[groups].T
    present, aim = _sizes(form, fields)
    present, aim = sums @ (2**logs * present), sums @ aim
    known = (present > 0) & (aim > 0) & np.isfinite(present)
    shifts = np.zeros(len(known))
    if known.any():
        shifts[known] = np.log2(aim[known]) - np.log2(present[known])
        shifts[known] -= shifts[known].mean()
    logs = (logs + (shifts * (np.ptp(shifts) > np.log2(_UNBALANCED)))[groups]).round()
    return read_only(np.append(2**logs, 1)[fields.labels]) if logs.any() else None


def _in_other_units(fields: Fields) -> Array:
    """Tell which pairs of fields differ by more than a lopsided coupling along some line.

    Advection alone can do that, where it cancels the diffusion between two layers of nodes.
    """
    members = fields.members
    counts = members @ np.ones(members.shape[1])
    diagonals, blocks = (
        members @ x / counts for x in (fields.magnitudes.diagonal(), fields.blocks)
    )
    touching = (members @ (fields.magnitudes @ members.T > 0)).toarray() / counts[:, None]
    throughout = (touching > 0.5) & (touching.T > 0.5)
    unlike = diagonals[:, None] > UNLIKE * diagonals
    return throughout | unlike | unlike.T | (blocks[:, None] != blocks)  # type: ignore[no-any-return]


def _sizes(form: Formulation, fields: Fields) -> tuple[Array, Array]:
    """Return a size of each field's equations, and what it should be up to a common factor."""
    members, diagonal = fields.members, fields.magnitudes.diagonal()
    if form.product is not None:
        product = explicit(form.product)
        aim = np.zeros(len(diagonal)) if product is None else product.matrix.diagonal().real
        return members @ diagonal, members @ aim

    def size(part: Operator) -> Array:
        terms = [(c, apply(t, UNIT).data[:, 0]) for c, t in expand(part) if is_constant(t)]
        return sum((form.typical(c) * abs(v) for c, v in terms), np.zeros(len(diagonal)))

    # The energy of one Jacobi step. Its ratio to the true one is alike for fields on one mesh.
    state = size(form.parts["initial"]) if "initial" in form.parts else np.zeros(len(diagonal))
    state = state + size(form.constraint.values) if form.constraint else state
    load = size(form.parts["rhs"]) + fields.magnitudes @ state
    with np.errstate(over="ignore"):
        energies = members @ (load * (load / np.where(diagonal > 0, diagonal, np.inf)))
    return energies, np.ones(len(energies))
