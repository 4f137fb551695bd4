"""`balanced_truncation`: keep the states that are both easy to reach and easy to see."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array, as_count, as_tolerance, warn
from morfunc._base.threads import small_blas
from morfunc.models.history import History
from morfunc.systems.balance.lyapunov import Balance, accurate
from morfunc.systems.balance.second_order import truncate_second_order
from morfunc.systems.balance.truncation import is_stable, residualized, rounding, stable_truncation
from morfunc.systems.base import System, at_rest, fixed, form_of
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import PoleError
from morfunc.systems.equations.response import transfer
from morfunc.systems.linear import LinearSystem
from morfunc.vectors.array import concat

S = TypeVar("S", bound=System)

#: The `rtol` of a call without any limit.
_DEFAULT = 1e-6
#: Low-rank Gramians are refined until what they lack is this fraction of the error bound.
_SHARP = 5e-3
#: Hankel values that differ by less than this fraction are one multiple value.
_EQUAL = 1e-8


class Target(NamedTuple):
    """The limits of a truncation."""

    size: int | None
    rtol: float | None
    atol: float | None

    def tolerance(self, balance: Balance) -> tuple[float, str]:
        """Return the error that is allowed, and the name of the limit that allows it."""
        relative = (self.rtol or 0) * float(balance.values.max(initial=0))
        by_atol = self.atol is not None and self.atol >= relative
        return (self.atol or 0, "atol") if by_atol else (relative, "rtol")

    def choose(self, balance: Balance) -> tuple[int, str]:
        """Return the number of stable states to keep, and the reason."""
        values, (allowed, name) = balance.values, self.tolerance(balance)
        options = [(balance.rank, "rank")]
        if self.size is not None:
            options.insert(0, (max(self.size - len(balance.unstable.a), 0), "size"))
        if self.rtol is not None or self.atol is not None:
            gaps = np.r_[True, values[1:] < (1 - _EQUAL) * values[:-1], True][: len(values) + 1]
            met = np.flatnonzero((bounds_of(balance) <= allowed) & gaps)
            options = [(int(size), name) for size in met[:1]] + options
        return min(options, key=lambda option: option[0])

    def is_resolved(self, balance: Balance) -> bool:
        tail = balance.values[self.choose(balance)[0] :].sum()
        return bool(balance.missing <= max(_SHARP * tail, balance.noise))


def bounds_of(balance: Balance) -> Array:
    """Return the error bound for each number of stable states, from none to all."""
    tails: Array = np.cumsum(np.r_[balance.values, 0][::-1])[::-1]
    return np.asarray(2 * tails + balance.allowance)


def balanced_truncation(
    plant: S,
    *,
    size: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    match_dc: bool = False,
    mu: Any = None,
) -> S:
    """Reduce a system for all inputs and frequencies, with a bound of the error.

    In balanced coordinates both `gramians` are the diagonal of the `hankel_values` σ. Keeping the
    first `r` states gives a stable system with ``σ[r] ≤ ‖G - G_r‖∞ ≤ 2 Σ σ[r:]`` (Moore, 1981;
    Enns; Glover, 1984). Unstable poles and integrators are split off and kept, as the first states.
    Algebraic states go into the feedthrough.

    Parameters
    ----------
    plant
        A system of index 0 or 1. A second-order one stays so. Theory has no bound for that, so its
        `error_bound` is the computed H∞ norm of the error; ``first_order()`` reduces further.
    size
        The most states to keep. There are fewer if the rest cannot be reached or seen.
    rtol, atol
        Keep the fewest states whose bound is at most `atol`, or `rtol` times the largest Hankel
        value, which is below the H∞ norm. The first limit that is reached counts. Without any,
        `rtol` is 1e-6.
    match_dc
        Let the other states be at rest instead of zero. The response to a constant input is then
        exact, and the error is largest at high frequencies. The bound is the same.
    mu
        The parameter, if the system has any.

    Returns
    -------
    LinearSystem or SecondOrderSystem
        Its `error_bound` has a term for round-off. For a large system the Gramians are of low rank.
        The bound then adds an estimate of what they lack, at most 0.5 % of it, and the result is
        not `certified`. If that iteration does not converge, there is an error and no result.

    Examples
    --------
    >>> import numpy as np
    >>> from morfunc.systems import LinearSystem, balanced_truncation, hinf_norm
    >>> plant = LinearSystem(np.diag(-np.arange(1, 51)), np.ones(50), np.ones(50))
    >>> rom = balanced_truncation(plant, atol=1e-3)
    >>> rom.size, hinf_norm(plant - rom) <= rom.error_bound <= 1e-3
    (5, True)
    """
    system = fixed(plant, mu, "balanced_truncation")
    target = Target(
        None if size is None else as_count(size, "size"),
        None if rtol is None else as_tolerance(rtol, "rtol"),
        None if atol is None else as_tolerance(atol, "atol"),
    )
    target = target if any(limit is not None for limit in target) else Target(None, _DEFAULT, None)
    form = form_of(system)
    with small_blas(system.size):
        balance = accurate(form, "balanced_truncation", target.is_resolved)
        if len(form.left) > 2:
            rom = truncate_second_order(system, balance, size, target.tolerance(balance), match_dc)
        else:
            rom = _first_order(form, balance, target, match_dc)  # type: ignore[assignment]
    allowed, name = target.tolerance(balance)
    missed = rom.error_bound is None or rom.error_bound > allowed
    if allowed and missed and rom.size != size:
        reached = "not known" if rom.error_bound is None else f"{rom.error_bound:.1e}"
        warn(
            f"the error bound is {reached}, and {name} asks for {allowed:.1e}; further states are "
            "lost in round-off, so ask for less"
        )
    return rom


def _first_order(form: Form, balance: Balance, target: Target, match_dc: bool) -> LinearSystem:
    unstable, (wanted, reason) = balance.unstable, target.choose(balance)
    balance.kept_within(target.size)
    d = balance.d
    small, trial = stable_truncation(balance, balance.rank if match_dc else wanted)
    for size in range(min(wanted, len(trial)), -1, -1) if match_dc else ():
        with contextlib.suppress(np.linalg.LinAlgError):
            cut, direct, basis = residualized(small, trial, size, at_rest(form))
            if is_stable(cut.a, form.dt):
                small, d, trial = cut, d + direct, basis
                break
    kept = len(trial)
    if kept < wanted and balance.values[kept] > 1e3 * balance.allowance:
        warn(
            f"the size is {kept + len(unstable.a)}, since {wanted + len(unstable.a)} states would "
            "split equal Hankel values and not be stable; ask for one more"
        )
    values = np.r_[np.full(len(unstable.a), np.inf), balance.values]
    criterion = "bound" if balance.exact else "indicator"
    rom = LinearSystem(
        scipy.linalg.block_diag(unstable.a, small.a).reshape(2 * [len(unstable.a) + kept]),
        np.vstack([unstable.b, small.b]),
        np.hstack([unstable.c, small.c]),
        d,
        dt=form.dt,
        basis=concat([balance.unstable_states, balance.lifted(trial)]),
        history=History("balanced_truncation", reason, criterion, singular_values=values),
    )
    bound = float(bounds_of(balance)[kept]) + rounding(small, at_rest(form))
    if match_dc and not balance.exact:
        with contextlib.suppress(PoleError):  # of an integrator, which is kept as it is
            point = np.array([at_rest(form) + 0j])
            gap = (transfer(form, point) - rom.transfer(point))[0]
            gap = gap.real if form.real else gap
            rom, bound = rom.with_(D=d + gap), bound + float(np.linalg.norm(gap, 2))
    return rom.with_(error_bound=bound)
