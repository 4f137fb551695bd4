"""A system of either order as a dense ``z' = a z + b u``, without `E` and algebraic states.

The state ``(x, x')`` would give a structure with massless unknowns the index 2. So only the rows of
the mass that are not zero, ``M₁``, get a second state, their momentum ``p = M₁ x'``:

    D x' + (p', 0) + K x = B u,    M₁ x' = p.

Unlike `Form.first_order`, this keeps the index 1 if a mass or a damper reads a support that moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, Matrix
from morfunc.operators.matrix import wrap_matrix
from morfunc.solvers.scaling import inverse_root
from morfunc.systems.equations.descriptor import Descriptor, HigherIndex
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import dense

#: A penalty row counts as instantaneous if it settles so many times within the shortest step.
_INSTANT = 1e7
#: An unknown that moves by less than this share of the others stands still.
_STILL = 1e-11


class Explicit(NamedTuple):
    """``z' = a z + b u`` and ``y = c z + d u``, in discrete time with ``z[k + 1]`` for ``z'``."""

    a: Array
    b: Array
    c: Array
    d: Array
    #: Gives the states, or the displacements, from `z`.
    states: Array
    #: Gives `z` from the states, or from the displacements followed by the velocities.
    entry: Matrix


class Inertia(NamedTuple):
    """A structure whose equations are combined so that dependent rows of the mass are zero."""

    k: Matrix
    d: Matrix
    m: Matrix
    b: Array
    massless: Array
    #: Of ``M x' + K x = B u``, unless that has a higher index.
    descriptor: Descriptor | None


def descriptor_of(form: Form, purpose: str, step: float) -> Descriptor:
    """Return the `Descriptor` of a first-order form, in which no row loses a visible transient."""
    if step:
        found = Descriptor(form, purpose)
        rates, masses = (abs(m.diagonal()[found.algebraic]) for m in form.matrices(purpose))
        if form.dt or (rates >= _INSTANT / step * masses).all():
            return found
    return Descriptor(form, purpose, penalties=False)


def inertia_of(form: Form, purpose: str, step: float) -> Inertia:
    k, d, m = form.matrices(purpose)
    b = form.b.data
    try:
        undamped = form.with_(left=form.left[::2], outputs=form.outputs[:1])
        found = descriptor_of(undamped, purpose, step**2)
    except HigherIndex:  # Dampers may yet hold what the springs do not.
        return Inertia(k, d, m, b, ~filled_rows(m), None)
    if found.combination is not None:
        d, b = found.combination @ d, found.combination @ b
    return Inertia(-found.a, d, found.e, b, found.algebraic, found)


def explicit(form: Form, purpose: str, step: float = np.inf) -> Explicit:
    """Return the dense system of a form without parameters, for times that are `step` apart."""
    if not form.pencil.space.dim:
        empty = np.zeros((0, 0))
        return Explicit(empty, form.b.data, form.c[0].data.T, form.d, empty, empty)
    if len(form.left) == 2:
        return _from_descriptor(descriptor_of(form, purpose, step))
    k, d, m, b, massless, _ = inertia_of(form, purpose, step)
    n, kept = len(b), np.flatnonzero(~massless)
    k, d, m = map(scipy.sparse.csr_array, (k, d, m))
    one, rows = scipy.sparse.eye_array(n, format="csr"), [c.data.conj().T for c in form.c]
    parts = (
        scipy.sparse.block_diag([k, -one[kept][:, kept]], format="csr"),
        scipy.sparse.block_array([[d, one[:, kept]], [m[kept], None]], format="csr"),
        np.pad(b, [(0, len(kept)), (0, 0)]),
        np.pad(rows[0], [(0, 0), (0, len(kept))]),
    )
    minus_a, e, inputs, outputs = (wrap_matrix(part) for part in parts)
    first = descriptor_of(Form((minus_a, e), inputs, (outputs,), form.feedthrough), purpose, 0)
    found = _from_descriptor(first)
    entry = found.entry @ scipy.sparse.block_diag([one, m[kept]], format="csr")
    found = found._replace(states=found.states[:n], entry=entry)
    if len(rows) == 1:
        return found
    if follows_input(rows[1], first.direct[:n], k):
        raise HigherIndex(
            f"{purpose} needs a proper system, but Cv measures the velocity of an unknown without "
            "mass and damping that follows the input, and so the derivative of the input; give it "
            "a mass or a damper, or measure its displacement"
        )
    velocity = rows[1] @ found.states
    return found._replace(c=found.c + velocity @ found.a, d=found.d + velocity @ found.b)


def follows_input(rows: Matrix, direct: Array, stiffness: Matrix) -> bool:
    """Tell whether ``rows @ direct`` is more than round-off, whatever the units of the states."""
    units = inverse_root(abs(stiffness.diagonal()))
    reach = np.outer(abs(rows) @ units, (abs(direct) / units[:, None]).max(axis=0))
    return bool((abs(rows @ direct) > _STILL * reach).any())


def count_of_states(matrices: Sequence[Matrix]) -> int:
    """Bound the size of the dense system, from the matrices of a pencil."""
    return int(np.logical_or.accumulate([filled_rows(m) for m in matrices[:0:-1]]).sum())


def prescribed(springs: Sequence[Matrix], masses: Sequence[Matrix]) -> Array:
    """Tell which unknowns have no mass and feel no others, while others feel them."""
    links = sum(abs(scipy.sparse.csr_array(matrix)) for matrix in springs)
    rows: Array = ~np.logical_or.reduce([filled_rows(matrix) for matrix in masses])
    while (feeling := rows & (links @ (1.0 * ~rows) > 0)).any():
        rows &= ~feeling
    return np.asarray(rows & ((1.0 * ~rows) @ links > 0).any(where=rows))


def filled_rows(matrix: Matrix) -> Array:
    return np.asarray(abs(matrix) @ np.ones(matrix.shape[1]) > 0)


def _from_descriptor(descriptor: Descriptor) -> Explicit:
    found, entry = descriptor.standard, descriptor.e[np.flatnonzero(~descriptor.algebraic)]
    return Explicit(dense(found.a), found.b, found.c, found.d, found.states, entry)
