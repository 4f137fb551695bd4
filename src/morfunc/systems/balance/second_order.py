"""Balanced truncation that keeps a system of second order.

It balances the displacements' block of one Gramian against the forces' block of the other (Reis and
Stykel, 2008). No bound is known for that, so the error is computed.
"""

from __future__ import annotations

import bisect
import functools
from typing import TypeVar

import numpy as np

from morfunc._base.checks import EPS, warn
from morfunc.errors import InputError
from morfunc.linalg.orthogonal import orthonormalize
from morfunc.models.history import History
from morfunc.operators.base import apply
from morfunc.systems.balance.lyapunov import Balance
from morfunc.systems.balance.norms import hinf_norm
from morfunc.systems.base import System, form_of, projected
from morfunc.systems.equations.form import Form
from morfunc.vectors.array import Vectors, concat, entries_of
from morfunc.vectors.entrywise import from_entries

S = TypeVar("S", bound=System)

#: The relative accuracy of a computed norm, with room to spare.
_MARGIN = 1e-6
#: Directions that differ by less than this are one, as a rigid mode's position and speed are.
_SAME = 1e-6


def truncate_second_order(
    frame: S, balance: Balance, size: int | None, tolerance: tuple[float, str], match_dc: bool
) -> S:
    """Return the reduced frame: the smallest that was found to meet the tolerance, or `size`."""
    form, (allowed, name) = form_of(frame), tolerance
    trial, test, least = _bases(form, balance, match_dc)
    if size is not None and size < least:
        raise InputError(
            f"size must be at least {least}, since that many shapes are rigid, undamped, unstable "
            f"or kept for match_dc; got {size}. For an undamped structure, use modal_truncation"
        )
    most = len(trial) if size is None else min(size, len(trial))

    @functools.cache
    def attempt(count: int) -> tuple[S, float]:
        rom = projected(frame, trial[:count], None if test is None else test[:count])
        norm = hinf_norm(frame - rom) if count else hinf_norm(frame)  # type: ignore[operator]
        return rom, norm * (1 + _MARGIN) + balance.allowance

    count, reason = most, "size" if most == size else "rank"
    if allowed and attempt(most)[1] <= allowed:
        # A frame of size r has 2 r states, so smaller ones cannot meet the tolerance.
        start = min(max(least, int((balance.values > allowed).sum()) // 2), most)
        sizes = range(start, most)
        count = start + bisect.bisect(sizes, False, key=lambda n: attempt(n)[1] <= allowed)
        reason = name
    rom, bound = attempt(count)
    if bound == np.inf:
        warn(
            "the reduced frame has no error bound, as it is unstable or lacks a feedthrough; try "
            "another size, or reduce frame.first_order()"
        )
    history = History("balanced_truncation", reason, "bound" if balance.exact else "indicator")
    return rom.with_(history=history, error_bound=bound if bound < np.inf else None)


def _bases(form: Form, balance: Balance, match_dc: bool) -> tuple[Vectors, Vectors | None, int]:
    """Return nested trial and test bases, and how many of their first vectors must be kept.

    A Hermitian frame is tested with the trial basis, which keeps it Hermitian and stable.
    """
    space, dim = form.pencil.space, form.pencil.space.dim

    def half(v: Vectors, which: int) -> Vectors:
        return from_entries(space, entries_of(v)[which * dim : (which + 1) * dim].copy())

    reach, sight = half(balance.lifted(balance.reach), 0), balance.lifted(balance.sight, dual=True)
    sight, kept = half(sight, 1), half(balance.unstable_states, 0)
    duals = half(balance.unstable_duals, 1)
    if form.pencil.hermitian:
        # One basis must serve what is reached and what is seen, each by its share in the energy.
        weights = [np.linalg.norm(_hankel(form, v, v)) ** 0.5 or 1.0 for v in (reach, sight)]
        reach = sight = concat([reach / weights[0], sight / weights[1]])
    trial, test = _leading(form, reach, sight)
    first = [kept, duals]
    if match_dc:
        solver = form.pencil.solver(0.0)
        static = solver.solve(form.b)
        first = [concat([kept, static]), concat([duals, static])]
    first = [orthonormalize(v, rtol=_SAME) for v in first]
    least = len(first[0])
    if least:
        trial, test = (
            orthonormalize(concat(pair)) for pair in zip(first, (trial, test), strict=True)
        )
    if form.pencil.hermitian:
        return trial, None, least
    count = min(len(trial), len(test))
    return trial[:count], test[:count], least


def _hankel(form: Form, reach: Vectors, sight: Vectors) -> np.ndarray:
    return sight.inner(apply(form.left[2], reach))


def _leading(form: Form, reach: Vectors, sight: Vectors) -> tuple[Vectors, Vectors]:
    if not reach or not sight:
        return reach[:0], sight[:0]
    u, values, vh = np.linalg.svd(_hankel(form, reach, sight), full_matrices=False)
    rank = int((values > 64 * EPS * values[0]).sum())
    scales = values[:rank] ** -0.5
    return reach @ (vh[:rank].conj().T * scales), sight @ (u[:, :rank] * scales)
