"""`rayleigh`: damping in proportion to the mass and the stiffness."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from morfunc._base.checks import EPS, as_finite, warn
from morfunc.errors import InputError
from morfunc.formulation.constraint import termwise
from morfunc.operators.affine import affine
from morfunc.operators.matrix import wrap_matrix
from morfunc.parameters.expressions import as_expression
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.structures.body import as_frame
from morfunc.systems.structures.held import leading_rows


def rayleigh(
    frame: SecondOrderSystem,
    *,
    alpha: Any = None,
    beta: Any = None,
    ratios: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
) -> SecondOrderSystem:
    """Return the frame with ``D = alpha M + beta K``, in place of any damping that it has.

    A mode of frequency ω then has the damping ratio ``(alpha / ω + beta ω) / 2``. A reduced frame
    has the same `alpha` and `beta`, so it is all one whether it is damped before or afterwards.
    Unit rows that prescribe the motion of a support get no damping, which would make it lag.

    Parameters
    ----------
    alpha, beta
        Numbers or expressions of parameters. One that is left out is zero.
    ratios, frequencies
        Instead of those: two frequencies in rad/s, and the damping ratio at both or at each. A
        ratio of 0.02 is 2 % of critical damping.

    Examples
    --------
    >>> from morfunc.systems import SecondOrderSystem, rayleigh
    >>> spring = SecondOrderSystem([[1]], None, [[100]], [[1]], [[1]])
    >>> rayleigh(spring, ratios=0.02, frequencies=[10, 50]).matrices()[1]
    array([[0.4]])
    """
    as_frame(frame, "rayleigh")
    direct = alpha is not None or beta is not None
    if not direct and ratios is not None and frequencies is not None:
        alpha, beta = _fitted(ratios, frequencies)
    elif not direct or ratios is not None or frequencies is not None:
        raise InputError("rayleigh takes either alpha= and beta=, or ratios= and frequencies=")
    factors = []
    for name, value in (("alpha", alpha), ("beta", beta)):
        factors.append(factor := as_expression(0 if value is None else value, name))
        if not factor.parameters and np.real(factor()) < 0:
            warn(
                f"{name} is negative, so the {'lowest' if name == 'alpha' else 'highest'} modes "
                "may gain energy; let the damping ratio change more slowly with the frequency"
            )
    springs = frame.K
    if (leading := leading_rows(frame)).any():
        springs = termwise(
            wrap_matrix(scipy.sparse.diags_array(1.0 * ~leading, format="csr")), springs
        )
    return frame.with_(D=affine(factors, [frame.M, springs]))


def _fitted(ratios: ArrayLike, frequencies: ArrayLike) -> tuple[float, float]:
    zeta, omega = as_finite(ratios, "ratios"), as_finite(frequencies, "frequencies")
    if omega.shape != (2,) or np.iscomplexobj(omega) or omega.min() <= 0:
        raise InputError(f"frequencies must be two positive numbers, in rad/s, got {omega}")
    if np.isclose(omega[0], omega[1], rtol=1e-6, atol=0):
        raise InputError(f"the two frequencies must differ, got {omega}")
    if zeta.shape not in ((), (1,), (2,)) or np.iscomplexobj(zeta) or zeta.min() < 0:
        raise InputError(f"ratios must be one or two numbers that are not negative, got {zeta}")
    (a, b), (low, high) = np.broadcast_to(zeta, 2), omega
    factor = 2 / (high**2 - low**2)
    return (
        float(factor * low * high * _difference(a * high, b * low)),
        float(factor * _difference(b * high, a * low)),
    )


def _difference(a: float, b: float) -> float:
    """Subtract, so that damping by the mass or the stiffness alone has no negative remainder."""
    return 0.0 if abs(a - b) <= 4 * EPS * a else a - b
