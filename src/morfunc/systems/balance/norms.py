"""Hankel values and norms of a system."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc._base.threads import small_blas
from morfunc.systems.balance.lyapunov import Balance, Small, accurate, balances
from morfunc.systems.balance.peak import Gains, largest_gain
from morfunc.systems.balance.truncation import rounding, stable_truncation
from morfunc.systems.base import System, at_rest, fixed, form_of
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import PoleError
from morfunc.systems.equations.response import transfer

#: What low-rank Gramians may lack, as a fraction of the largest Hankel value.
_RTOL = 1e-8
#: Up to so many states, the search for the peak costs less than making them fewer.
_UNBALANCED = 400
#: A pole that is split off lies on the axis, if its real part is this fraction of the poles' size.
_ON_AXIS = 1e-7
#: The balanced states stand in for a system if they are right to this fraction of its gain.
_BLURRED = 1e-5
#: A matrix that is this fraction of its norm from a singular one is so but for round-off.
_SINGULAR = 1e-14


def _converged(balance: Balance) -> bool:
    return balance.missing <= max(_RTOL * balance.values.max(initial=0), balance.noise)


def hankel_values(plant: System, mu: Any = None) -> Array:
    """Return the Hankel singular values, falling: how much each balanced state matters.

    They are ``√eig(P Eᴴ Q E)`` for the `gramians`. No system of size `r` comes nearer to this one,
    in the H∞ norm, than ``values[r]``. Each unstable pole or integrator gives an inf. For a large
    sparse system only those above 1e-8 of the largest are returned.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, hankel_values
    >>> hankel_values(LinearSystem([[-2, 0], [0, 0]], [4, 1], [1, 1])).round(9)
    array([inf,  1.])
    """
    balance = accurate(form_of(fixed(plant, mu, "hankel_values")), "hankel_values", _converged)
    values = balance.values
    if not balance.exact:
        values = values[values > max(_RTOL * values.max(initial=0), balance.noise)]
    return np.r_[np.full(len(balance.unstable.a), np.inf), values]  # type: ignore[no-any-return]


def h2_norm(plant: System, mu: Any = None) -> float:
    """Return the H2 norm ``√(∫ ‖G(iω)‖_F² dω / 2π)``: the energy of the impulse response.

    It is inf if the transfer function has a pole that is not stable, or in continuous time a
    feedthrough. In discrete time it is the root of the sum of the squares of the impulse response.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, h2_norm
    >>> round(h2_norm(LinearSystem([[-2]], [[4]], [[1]])), 9)
    2.0
    """
    before = np.inf
    for balance in balances(form_of(fixed(plant, mu, "h2_norm")), "h2_norm"):
        if not balance.stable or (balance.dt is None and balance.d.any()):
            return np.inf
        # The error is quadratic in the residual, so the next level would add far less than this.
        if abs(balance.h2 - before) <= 100 * _RTOL * balance.h2:
            break
        before = balance.h2
    return float(np.hypot(balance.h2, np.linalg.norm(balance.d)))


def hinf_norm(plant: System, mu: Any = None) -> float:
    """Return the H∞ norm ``max ‖G(iω)‖₂``: the largest factor from input energy to output energy.

    It is inf if the transfer function has a pole that is not stable; `peak_gain` has the maximum
    for those too. Unstable poles that cancel, as in ``plant - rom``, do not count.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, hinf_norm
    >>> round(hinf_norm(LinearSystem([[-2]], [[4]], [[1]], [[1]])), 9)
    3.0
    """
    form = form_of(fixed(plant, mu, "hinf_norm"))
    balance = accurate(form, "hinf_norm", lambda b: not b.stable or _converged(b))
    return _peak(form, balance)[0] if balance.stable else np.inf


def peak_gain(plant: System, mu: Any = None) -> tuple[float, float]:
    """Return ``max ‖G(iω)‖₂`` and the ω in rad/s where it is, for a stable or unstable system.

    The gain is inf for a pole on the imaginary axis, or on the unit circle. The frequency is inf if
    the feedthrough is the largest gain, and can be negative for a complex system.

    Examples
    --------
    >>> from morfunc.systems import SecondOrderSystem, peak_gain
    >>> gain, frequency = peak_gain(SecondOrderSystem(1, 0.5, 9, 1, None, Cv=1))
    >>> round(gain, 6), round(frequency, 6)
    (2.0, 3.0)
    """
    form = form_of(fixed(plant, mu, "peak_gain"))
    return _peak(form, accurate(form, "peak_gain", _converged))


def _peak(form: Form, balance: Balance) -> tuple[float, float]:
    with small_blas(form.pencil.space.dim):
        if balance.exact and not balance.dt and not len(balance.unstable.a):
            # Balancing is needed only against cancellation, stiffness or size.
            small = balance.triangular
            if len(small.a) <= _UNBALANCED and (gains := Gains(*small, balance.d)).benign:
                return largest_gain(gains)
        return _balanced_peak(form, balance)


def _balanced_peak(form: Form, balance: Balance) -> tuple[float, float]:
    small, d, dt = stable_truncation(balance, balance.rank)[0], balance.d, balance.dt
    # Balanced states blur slow poles that share them with far faster ones.
    blur = rounding(small, at_rest(form)) + 2 * balance.values[len(small.a) : balance.rank].sum()
    if balance.exact and blur > max(_BLURRED * balance.values.max(initial=0), 1e3 * balance.noise):
        small = balance.triangular
    a, b, c = small
    if not balance.stable:
        poles = np.linalg.eigvals(balance.unstable.a)
        margins = abs(abs(poles) - 1) if dt else abs(poles.real)
        slowest = abs(np.linalg.eigvals(a)).min() if len(a) else np.linalg.norm(balance.unstable.a)
        on_axis = margins <= _ON_AXIS * (1 if dt else np.maximum(abs(poles), slowest))
        # Round-off spreads a chain of integrators into a ring around their place.
        least = scipy.linalg.svdvals(balance.unstable.a - at_rest(form) * np.eye(len(poles)))
        if least[-1] <= _SINGULAR * least[0]:
            return np.inf, 0.0
        if on_axis.any():
            pole = poles[on_axis][0]
            frequency = float(np.angle(pole) / dt if dt else pole.imag)
            return np.inf, abs(frequency) if form.real else frequency
        extra = balance.unstable
        a, b, c = scipy.linalg.block_diag(a, extra.a), np.r_[b, extra.b], np.c_[c, extra.c]
    if dt:
        (a, b, c), d = _continuous(Small(a, b, c), d)
    gain, frequency = largest_gain(Gains(a, b, c, d))
    frequency = 2 * np.arctan(frequency) / dt if dt else frequency
    # The system itself is more accurate than its balanced states, unless poles cancel in it.
    if np.isfinite(frequency) and not (balance.stable and len(balance.unstable.a)):
        point = np.exp(1j * frequency * dt) if dt else 1j * frequency
        with contextlib.suppress(PoleError):  # of a hidden state
            gain = float(np.linalg.norm(transfer(form, np.array([point]))[0], 2))
    return gain, float(frequency)


def _continuous(system: Small, d: Array) -> tuple[Small, Array]:
    """Return the system that responds at `s` as a discrete one does at ``(1 + s) / (1 - s)``."""
    (a, b, c), one = system, np.eye(len(system.a))
    inverse = np.linalg.inv(a + one)
    small = Small((a - one) @ inverse, 2**0.5 * inverse @ b, 2**0.5 * c @ inverse)
    return small, d - c @ inverse @ b
