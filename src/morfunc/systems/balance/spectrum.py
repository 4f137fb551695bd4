"""`poles`: the eigenvalues of a system."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from morfunc._base.checks import Array, as_count
from morfunc.errors import InputError, SolverError
from morfunc.operators.base import apply
from morfunc.solvers.scaling import equilibration, scaled
from morfunc.systems.balance.lyapunov import LARGEST_DENSE
from morfunc.systems.balance.schur import Schur
from morfunc.systems.base import System, as_points, fixed, form_of
from morfunc.systems.equations.descriptor import Descriptor, HigherIndex, regular_solver
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import dense
from morfunc.vectors.entrywise import entries, from_entries

#: From this size on, a few poles are found by Arnoldi's method, and all by a symmetric one.
_LARGE = 1200
#: In an equilibrated matrix, singular values below this fraction of the largest are zero.
_RANK = 1e-13


def poles(plant: System, mu: Any = None, *, size: int | None = None, near: complex = 0) -> Array:
    """Return the finite eigenvalues of ``A x = λ E x``, as complex numbers, slowest decay first.

    A stable system has them all in the left half plane, or in discrete time inside the unit circle.
    Those of a real system come in exactly conjugate pairs. Penalty rows give none.

    Parameters
    ----------
    size, near
        Return only so many, those nearest to this point. Above 6,000 states `size` is needed.

    Examples
    --------
    >>> from morfunc.systems import SecondOrderSystem, poles
    >>> poles(SecondOrderSystem(1, 2, 5, 1, 1)).round(9)
    array([-1.+2.j, -1.-2.j])
    """
    whole, (point,) = form_of(fixed(plant, mu, "poles")), as_points(near, "near")
    form = whole.first_order
    count, dim = None if size is None else as_count(size, "size", minimum=1), form.pencil.space.dim
    if count is not None and 2 * count < dim - 4 and (dim > _LARGE or form.pencil.matrices is None):
        found = _nearest(form, count, point)
    else:
        found = _all(whole).astype(complex)
    found = found[np.argsort(abs(found - point), kind="stable")][:count]
    return found[np.lexsort((-found.imag, -abs(found) if form.dt else -found.real))]


def _all(form: Form) -> Array:
    try:
        system = Descriptor(form, "poles")
    except HigherIndex:
        _require_few(form.first_order.pencil.space.dim)
        minus_a, e = map(dense, form.first_order.matrices("poles"))
        return _of_higher_index(-minus_a, e)
    _require_few(system.order)
    if system.order > _LARGE and system.original.pencil.hermitian and not system.algebraic.any():
        with contextlib.suppress(np.linalg.LinAlgError):  # unless E is definite
            return np.asarray(scipy.linalg.eigvalsh(dense(system.a), dense(system.e)))
    return Schur(system).poles


def _require_few(count: int) -> None:
    if count > LARGEST_DENSE:
        raise InputError(
            f"all poles are computed for at most {LARGEST_DENSE:,} states, not {count:,}; pass "
            "size= for those nearest to a point"
        )


def _of_higher_index(a: Array, e: Array) -> Array:
    """Restrict the states to those that the algebraic equations allow, until none are left."""
    rows, columns = equilibration(abs(a) / abs(a).max() + abs(e) / (abs(e).max() or 1))
    a, e = scaled(a, rows, columns), scaled(e, rows, columns)
    sizes = np.linalg.norm(a, 2), np.linalg.norm(e, 2)
    while len(a):
        u, values, _ = np.linalg.svd(e)
        if (rank := int((values > _RANK * sizes[1]).sum())) == len(a):
            return np.asarray(scipy.linalg.eigvals(a, e))
        _, values, vh = np.linalg.svd(u[:, rank:].conj().T @ a)
        if values[-1] <= _RANK * sizes[0]:
            raise SolverError("s E - A is singular at every s: the equations are not independent")
        a, e = (u[:, :rank].conj().T @ m @ vh[len(a) - rank :].conj().T for m in (a, e))
    return np.zeros(0)


def _nearest(form: Form, count: int, point: complex) -> Array:
    pencil, space = form.pencil, form.pencil.space
    rate = abs(point) or float(np.max(apply(form.left[0], form.b).norm()))
    rate = rate if point else rate / (float(np.max(apply(form.left[1], form.b).norm())) or 1)
    for step in (0, *10.0 ** np.arange(-10, 1)):
        s = point + step * (rate or 1)
        if (solver := regular_solver(pencil, s, 1e12)) is not None:
            break
    else:
        raise SolverError("s E - A is singular at every s: the equations are not independent")
    real = form.real and not s.imag
    inverse = scipy.sparse.linalg.LinearOperator(
        (space.dim, space.dim),
        lambda x: entries(solver.solve(apply(form.left[1], from_entries(space, x.copy())))).copy(),
        dtype=float if real else complex,
    )
    start = np.random.default_rng(0).normal(size=space.dim)
    try:
        # A few more than asked for, so that round-off brings out the copies of multiple poles.
        thetas = scipy.sparse.linalg.eigs(
            inverse, 2 * count + 2, v0=start, return_eigenvectors=False
        )
    except scipy.sparse.linalg.ArpackError as error:
        raise SolverError(f"the search for poles did not converge: {error}") from error
    return np.asarray(s - 1 / thetas[thetas != 0])
