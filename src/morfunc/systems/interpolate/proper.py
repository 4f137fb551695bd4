"""What interpolation needs to know of a system at infinity, and in the unstable half-plane."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.solvers.scaling import equilibration, scaled
from morfunc.systems.base import S, form_of
from morfunc.systems.equations.descriptor import Descriptor, HigherIndex
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import dense
from morfunc.systems.equations.weights import typical_rate

#: Round-off may move a double pole on the border of stability by this fraction of the typical one.
_BORDER = 1e-7
#: A pole that is this many times the typical one is an infinite one, but for round-off.
_INFINITE = 1e12


def with_true_feedthrough(plant: S) -> S:
    """Return the same transfer function with ``D = G(∞)``, if the system has index 1.

    The share of the states that follows the input at once is taken out of them. `A` and `E` stay as
    they are, so they keep their symmetry.
    """
    form = form_of(plant)
    if len(form.left) > 2 or form.pencil.matrices is None:
        return plant
    try:
        descriptor = Descriptor(form, "interpolation")
    except HigherIndex:
        return plant
    if not descriptor.algebraic.any():
        return plant
    b = descriptor.b
    if descriptor.combination is not None:
        b = form.b.data - form.pencil.matrices[0] @ descriptor.direct
    return plant.with_(B=b, C=descriptor.proper.outputs[0], D=descriptor.d)


def unstable_poles(form: Form) -> Array:
    """Return the poles of a small system that are unstable beyond doubt."""
    if not form.pencil.space.dim:
        return np.zeros(0)
    rate = typical_rate(form)
    minus_a, e = map(dense, form.first_order.matrices("the poles"))
    factors = equilibration(abs(minus_a) + rate * abs(e))
    with np.errstate(all="ignore"):
        poles = scipy.linalg.eigvals(-scaled(minus_a, *factors), scaled(rate * e, *factors))
    poles = rate * poles[abs(poles) < _INFINITE]
    if form.dt is not None:
        return np.asarray(poles[abs(poles) > 1 + _BORDER])
    return np.asarray(poles[poles.real > _BORDER * np.maximum(abs(poles), _BORDER * rate)])
