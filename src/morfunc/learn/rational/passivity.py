"""Whether a system can give out more energy than it takes in, at any frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from morfunc._base.checks import describe
from morfunc.errors import InputError
from morfunc.systems import LinearSystem, SecondOrderSystem, hinf_norm
from morfunc.systems.base import System, fixed, form_of
from morfunc.systems.equations.pencil import dense
from morfunc.systems.linear import from_form

KINDS = ("scattering", "impedance", "admittance")
#: A gain may exceed 1 by this much, or round-off would decide about a system without losses.
SLACK = 1e-9


def is_passive(
    plant: LinearSystem | SecondOrderSystem, kind: str = "scattering", *, mu: Any = None
) -> bool:
    """Tell whether a system never gives out more energy than it has taken in.

    Scattering parameters are passive if they are stable and ``‖G(iω)‖₂ ≤ 1`` for all ω. An
    impedance or admittance is so if ``G(s) + G(s)ᴴ`` is positive semidefinite for ``Re s > 0``,
    which is the case just if its scattering parameters ``(G - R)(G + R)⁻¹`` are passive. The
    largest gain comes from the eigenvalues of a Hamiltonian matrix and not from samples, so the
    test covers every frequency, and infinity. A gain of ``1 + 1e-9`` counts as 1.

    Parameters
    ----------
    plant
        Any system with matrices, in continuous or in discrete time.
    kind
        What its transfer function is: ``"scattering"``, ``"impedance"`` or ``"admittance"``.
    mu
        The parameter, if the system has some.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem
    >>> lag = LinearSystem([[-1]], [[2]], [[1]])
    >>> is_passive(lag), is_passive(lag, "impedance")
    (False, True)
    """
    system = fixed(plant, mu, "is_passive")
    check_kind(kind, system.shape, "kind")
    try:
        return hinf_norm(as_scattering(system, kind)) <= 1 + SLACK
    except _Active:
        return False


def check_kind(kind: object, shape: tuple[int, int], what: str) -> None:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"{what} must be one of {', '.join(KINDS)}; got {describe(kind)}")
    if kind != "scattering" and shape[0] != shape[1]:
        raise InputError(f"an {kind} has as many outputs as inputs, but the shape is {shape}")


class _Active(ArithmeticError):
    """The system cancels the resistors at its ports."""


def as_scattering(system: System, kind: str) -> System:
    """Return ``I - 2 (I + Z)⁻¹``, where `Z` is an impedance in units of each port's typical one."""
    if kind == "scattering":
        return system
    form = form_of(system)
    a, b, c, d, e = from_form(form).matrices()
    if form.dt is None and system.size:
        # A passive system has neither poles nor zeros on the positive real axis.
        own, mass = abs(a).sum(axis=1), abs(e).sum(axis=1)
        rates = own[own * mass > 0] / mass[own * mass > 0]
        point = float(np.exp(np.log(rates).mean())) if len(rates) else 1.0
    else:
        point = 2.0
    # Off that axis by a little, since an unstable pole may lie at just such a round number.
    sizes = abs(np.diag(system.transfer(point * (1 + 0.1j))[0]))
    units = np.sqrt(np.where(sizes > 0, sizes, sizes.max() or 1))
    b, c, d = dense(b) / units, dense(c) / units[:, None], d / np.outer(units, units)
    identity = np.eye(len(d))
    if np.linalg.svd(identity + d, compute_uv=False)[-1] < SLACK:
        raise _Active
    inverse = np.linalg.inv(identity + d)
    b = b @ inverse
    loop = scipy.sparse.csr_array(b) @ scipy.sparse.csr_array(c)
    a = a - (loop if scipy.sparse.issparse(a) else loop.toarray())
    return LinearSystem(a, b, 2 * inverse @ c, identity - 2 * inverse, e, dt=form.dt)
