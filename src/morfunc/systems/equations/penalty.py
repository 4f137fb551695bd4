"""Taking the inertia out of penalty rows, whose poles would drown all others in their round-off."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, Matrix
from morfunc.operators.matrix import wrap_matrix
from morfunc.systems.equations.form import Form

#: A row whose own rate is so many times that of all others holds its unknown at zero, if no input
#: moves it and no output magnifies it.
_GAP = 1e9
#: Otherwise it passes the input on at once, and that takes a gap at which the rest is round-off.
_FULL_GAP = 1e15
#: An output magnifies an unknown if it weighs it so many times more than any other.
_MAGNIFIED = 1e3
#: Up to this gap, a stiffness with this share of its entries and an uncoupled mass is that of modal
#: coordinates: round-off fills it, and is all the stiffness that rigid motions have.
_ROUNDED_GAP, _FILLED = 1e20, 0.8


def without_penalties(form: Form, purpose: str) -> Form:
    """Return the form in which penalty rows are algebraic equations."""
    stiffness, *others = form.matrices(purpose)
    penalty, gap, sizes = _penalty_rows(stiffness, others[-1])
    if form.dt or not penalty.any():
        return form
    moves = abs(form.b.data) / np.where(sizes > 0, sizes, np.inf)[:, None]
    weights = sum(abs(c.data) for c in form.c)
    magnified = (weights > _MAGNIFIED * weights[~penalty].max(axis=0)).any(axis=1)  # type: ignore[index]
    idle = (penalty & ~magnified)[:, None] & (_GAP * moves <= moves.max(axis=0))
    held = idle.all(axis=1)
    if gap < _FULL_GAP and not held[penalty].all():
        return form
    others = [only_rows(~held, only_rows(~penalty, m).T).T for m in others]
    return Form(
        (form.left[0], *map(wrap_matrix, others)),
        wrap_matrix(np.where(idle, 0, form.b.data)),
        tuple(wrap_matrix(only_rows(~held, c.data).conj().T) for c in form.c),
        form.feedthrough,
    )


def _penalty_rows(stiffness: Matrix, mass: Matrix) -> tuple[Array, float, Array]:
    """Return them as a mask, how far their rates are above the others, and each row's size."""
    pivots, masses = abs(stiffness.diagonal()), abs(mass.diagonal())
    entries = scipy.sparse.coo_array(stiffness)
    i, j = (index[entries.row != entries.col] for index in (entries.row, entries.col))
    with np.errstate(all="ignore"):
        rates = np.where(masses > 0, pivots / masses, 0)
        # The rates of pairs of neighbours, which do not depend on units either.
        products = np.ravel(abs(stiffness[i, j]) * abs(stiffness[j, i])) if len(i) else np.zeros(0)
        pairs = np.sqrt(products / masses[i] / masses[j])
    fastest = pairs[np.isfinite(pairs)].max(initial=0)
    penalty = (rates > _GAP * fastest) & (fastest > 0)
    # If the others have no stiffness, they are rigid motions, and these rows are elastic modes.
    penalty &= (abs(stiffness) @ np.ones(len(rates)))[~penalty].any()
    rest = max(fastest, rates[~penalty].max(initial=0))
    gap = rates[penalty].min() / rest if penalty.any() and not penalty.all() else 0.0
    if gap < _ROUNDED_GAP and len(i) > _FILLED * len(rates) * (len(rates) - 1) and _lumped(mass):
        gap = 0.0
    penalty &= gap > _GAP
    # A row without mass has no rate. It is a penalty row if no neighbour acts back on it.
    feedback = np.zeros(len(rates))
    with np.errstate(all="ignore"):
        np.maximum.at(feedback, i, products / pivots[i] / pivots[j])
    massless = (
        (masses == 0)
        & (feedback > 0)
        & (feedback * _FULL_GAP < 1)
        & (feedback.max(initial=0) > 1 / _GAP)
    )
    return penalty | massless, gap if penalty.any() else np.inf, pivots + fastest * masses


def _lumped(mass: Matrix) -> bool:
    entries, roots = scipy.sparse.coo_array(mass), abs(mass.diagonal()) ** 0.5
    small = _GAP * abs(entries.data) <= roots[entries.row] * roots[entries.col]
    return bool((small | (entries.row == entries.col)).all())


def only_rows(mask: Array, matrix: Matrix) -> Matrix:
    """Return a copy with zeros in all other rows."""
    result = scipy.sparse.diags_array(mask * 1.0, format="csr") @ matrix
    if scipy.sparse.issparse(result):
        result.eliminate_zeros()
    return result
