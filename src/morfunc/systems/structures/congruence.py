"""Projecting a structure so that its symmetry and its rigid motions are exact afterwards.

In the reduced stiffness, the rounding errors of the full one no longer look like rounding errors.
Left there, they would give a free body small frequencies, or make it unstable.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.models.history import History
from morfunc.operators.affine import from_terms
from morfunc.operators.base import NO_MU, Term, expand, is_constant
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import wrap_matrix
from morfunc.operators.projected import project_term
from morfunc.protocols import Operator
from morfunc.systems.base import parts_of
from morfunc.systems.equations.form import simplest
from morfunc.systems.equations.pencil import matrix_or_none
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.structures.body import Body
from morfunc.systems.structures.rounding import ROUND_OFF, has_losses
from morfunc.vectors.array import Vectors, concat
from morfunc.vectors.entrywise import is_complex


def congruent(
    frame: SecondOrderSystem, body: Body, x: Vectors, rigid: Array, lifts: Vectors, history: History
) -> SecondOrderSystem:
    """Project a frame on vectors `x` of its body, of which ``x @ rigid`` are the rigid motions.

    The `lifts` follow them. They are vectors of the whole space, which move only supports.
    """
    basis, n = concat([body.embed(x), lifts]), len(x)

    def project(name: str, term: Operator) -> Operator:
        rows, columns = None if name in ("C", "Cv") else basis, None if name == "B" else basis
        small = project_term(term, rows, columns)
        form = body.energy(term) if rows is columns and is_constant(term) else None
        if form and form.matrix is not None and has_losses(form.matrix) and not is_complex(basis):
            full = matrix_or_none(assemble(term, NO_MU))
            real, imaginary = (project(name, wrap_matrix(p)) for p in (full.real, full.imag))
            return wrap_matrix(matrix_or_none(real) + 1j * matrix_or_none(imaginary))
        if form is None or not form.hermitian:
            return small
        whole = np.array(matrix_or_none(small))
        matrix = whole[:n, :n]
        if rigid.size and name != "M":
            matrix = _released(matrix, rigid, form.noise(x), form.noise(x @ rigid))
        whole[:n, :n] = (matrix + matrix.conj().T) / 2
        return wrap_matrix(whole)

    changes = {
        name: simplest(from_terms(Term(c, project(name, term)) for c, term in expand(part)))
        for name, part in parts_of(frame).items()
    }
    return frame.with_(**changes, basis=basis, history=history)


def _released(matrix: Array, rigid: Array, noise: Array, rigid_noise: Array) -> Array:
    """Make ``matrix @ rigid`` zero, if it is no more than rounding allows a semidefinite one."""
    roots = np.sqrt(abs(matrix.diagonal()) + noise)
    allowed = np.sqrt(rigid_noise + ROUND_OFF**2 * roots.max() ** 2 * (rigid_noise == 0))
    forces = matrix @ rigid
    if (abs(forces) > 2 * np.outer(roots, allowed)).any() or (
        abs((rigid.conj() * forces).sum(axis=0)) > 2 * allowed**2
    ).any():
        return matrix
    # Hold as many coordinates as there are rigid motions, and measure the strain from those.
    weights = np.where(roots > 0, roots, roots.max() or 1)
    held = scipy.linalg.qr(rigid.T * weights, mode="r", pivoting=True)[1][: rigid.shape[1]]
    strain = np.eye(len(matrix), dtype=rigid.dtype)
    strain[:, held] -= rigid @ np.linalg.inv(rigid[held])
    strain[held] = 0
    return np.asarray(strain.conj().T @ matrix @ strain)
