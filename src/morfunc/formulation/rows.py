"""Finding the rows of a model that fix one unknown each, for all parameters and times.

A *unit row* has no entry off the diagonal in any term of the operator or the mass, which is seen
from the terms alone. A *penalty row* has a diagonal beside which the rest is round-off. That
depends on the coefficients, so it is tried at `check_points`, and a `PenaltyCheck` repeats the
test at every parameter that a reduced model is solved for.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from morfunc._base.checks import EPS, Array, Matrix, read_only
from morfunc.formulation.coefficients import PenaltyCheck
from morfunc.operators.base import NO_MU, expand, is_constant
from morfunc.operators.fixed import assemble
from morfunc.operators.interpolated import Sandwich
from morfunc.operators.matrix import explicit
from morfunc.operators.structure import off_diagonal
from morfunc.parameters.checking import centre_of, check_points
from morfunc.parameters.expressions import Expression, evaluate
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator

#: The rest of a penalty row is at most this fraction of its diagonal.
NEGLIGIBLE = 16 * EPS
#: A diagonal entry that is this many times the rest of its row is a penalty, exact or not.
_PENALTY = 1e7
#: Two rows are of one kind if the ratios of their diagonals agree to this many bits.
_BITS = 49


class Rows(NamedTuple):
    """The boundary rows of a model, with the terms of the operator and then those of the mass."""

    #: The indices of the rows.
    dofs: Array
    thetas: tuple[Expression, ...]
    #: Which of the terms belong to the mass.
    in_mass: Array
    #: What each term puts on the diagonal, of shape ``(terms, rows)``, without what is negligible.
    diagonals: Array
    #: The magnitudes of what is neglected, at the centre, with a row for each of `dofs`.
    rests: Matrix
    #: Whether other equations read each of these unknowns.
    read: Array
    check: PenaltyCheck | None
    #: Whether a term that shows no matrix reaches some penalty row, and is assumed to be small.
    assumed: bool


class Survey(NamedTuple):
    rows: Rows | None
    #: Whether each row has a penalty that is too small to count as exact.
    inexact: Array


def survey(
    parts: Mapping[str, Operator], given: Array, space: ParameterSpace, times: Array | None
) -> Survey:
    """Find the boundary rows of a model on NumPy vectors, apart from those of `given` unknowns."""
    terms = matrix_terms(parts["operator"])
    if not terms:
        return Survey(None, np.zeros(0, bool))
    masses = matrix_terms(parts["mass"]) if times is not None else []
    thetas = tuple(theta for theta, _ in terms + masses)
    in_mass = np.arange(len(thetas)) >= len(terms)
    # What a step of the model solves with: the operator plus the mass over the step size.
    factors = np.where(in_mass, 1 if times is None else 1 / times[1], 1.0)
    diagonals = np.array([matrix.diagonal() for _, matrix in terms + masses])
    couplings = [abs(off_diagonal(matrix)) for _, matrix in terms + masses]
    sums = np.array([matrix @ np.ones(len(given)) for matrix in couplings])
    hidden = np.any([_hidden_rows(parts[n]) for n in parts if n not in ("outputs", "guess")], 0)

    centre = centre_of(space, times)
    weights = np.nan_to_num(abs(np.array([evaluate(t, centre)[0] for t in thetas]))) * factors
    whole = sum((w * m for w, m in zip(weights, couplings, strict=True)), 0 * couplings[0])
    size, rest = weights @ abs(diagonals), weights @ sums
    read = np.any([np.ones(len(given)) @ matrix > 0 for matrix in couplings], axis=0)
    unit = ~given & ~hidden & ~sums.any(axis=0) & diagonals.any(axis=0)
    heavy = ~given & (rest > 0) & (size >= _PENALTY * rest)
    if heavy.any():
        heavy &= read & _without_feedback(whole, size)

    # One parameter is enough to rule a row out, but never to accept it.
    penalty, check = heavy & (NEGLIGIBLE * size >= rest), None
    if penalty.any():
        points = check_points(space, times)
        values = np.array([evaluate(theta, points) for theta in thetas])
        values = values[:, np.isfinite(values).all(axis=0)]
        large = (abs(values).max(axis=1, initial=0) * factors)[:, None] * abs(diagonals)
        small = penalty & (large < _PENALTY * rest)
        sums, diagonals = sums + small * abs(diagonals), np.where(small, 0, diagonals)
        scaled = (factors[:, None] * array[:, penalty] for array in (diagonals, sums))
        penalty[penalty], check = _checked(thetas, values, *scaled)
    dofs = np.flatnonzero(unit | penalty)
    found = Rows(
        dofs,
        thetas,
        in_mass,
        diagonals[:, dofs],
        whole[dofs],
        read[dofs],
        check,
        bool((penalty & hidden).any()),
    )
    return Survey(found if len(dofs) else None, heavy & ~penalty)


def kinds_of(diagonals: Array) -> tuple[Array, Array, Array]:
    """Write ``diagonals[:, i] = pivots[i] * shares[kinds[i]]``; return `kinds, pivots, shares`."""
    hosts = abs(diagonals).argmax(axis=0)
    pivots = diagonals[hosts, np.arange(len(hosts))]
    shares = (diagonals / pivots).T
    mantissas, exponents = np.frexp(np.hstack([shares.real, shares.imag]))
    rounded = np.ldexp(np.ldexp(mantissas, _BITS).round(), exponents - _BITS) + 0.0
    _, firsts, kinds = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return kinds.ravel(), pivots, shares[firsts]


def matrix_terms(operator: Operator) -> list[tuple[Expression, Matrix]]:
    """Return those terms that are matrices, as CSR arrays."""
    found = ((c, _matrix(term)) for c, term in expand(operator))
    return [(c, scipy.sparse.csr_array(matrix)) for c, matrix in found if matrix is not None]


def _matrix(term: Operator) -> Matrix | None:
    found = explicit(assemble(term, NO_MU)) if is_constant(term) else None
    return None if found is None else found.matrix


def _hidden_rows(part: Operator) -> Array:
    """Tell which rows may get a share from terms whose entries cannot be seen."""
    rows = np.zeros(part.range.dim, bool)
    for _, term in expand(part):
        if is_constant(term):
            rows |= term.source == part.range and term.source.dim > 1 and _matrix(term) is None
            continue
        left = Sandwich.of(term).left
        matrix = None if left is None else _matrix(left)
        rows |= True if matrix is None else abs(matrix) @ np.ones(matrix.shape[1]) > 0
    return rows


def _without_feedback(couplings: Matrix, diagonal: Array) -> Array:
    """Tell a penalty from an unknown in tiny units, whose row looks the same.

    The products ``aᵢⱼ aⱼᵢ / (aᵢᵢ aⱼⱼ)`` depend on no unit, and only a penalty makes them small.
    """
    scaled = scipy.sparse.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf)) @ couplings
    feedback = scaled.multiply(scaled.T) @ np.ones(len(diagonal))
    return feedback * _PENALTY <= 1  # type: ignore[no-any-return]


def _checked(
    thetas: tuple[Expression, ...], values: Array, diagonals: Array, rests: Array
) -> tuple[Array, PenaltyCheck | None]:
    """Tell which rows are penalty rows at all `values`, and return the check for other values."""
    kinds, pivots, shares = kinds_of(diagonals)
    worst = np.zeros(shares.shape)
    np.maximum.at(worst, kinds, (rests / abs(pivots)).T / NEGLIGIBLE)
    holds = PenaltyCheck(thetas, shares, worst).holds(values)
    check = PenaltyCheck(thetas, read_only(shares[holds]), read_only(worst[holds]))
    return holds[kinds], check if holds.any() and check.parameters else None
