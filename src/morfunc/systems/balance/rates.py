"""The rates at which a system changes, to choose the frequencies of a picture."""

from __future__ import annotations

import contextlib

import numpy as np

from morfunc._base.checks import Array
from morfunc.errors import InputError
from morfunc.operators.base import apply
from morfunc.systems.base import System, at_rest, form_of
from morfunc.systems.equations.descriptor import HigherIndex
from morfunc.systems.equations.explicit import count_of_states, explicit
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import PoleError

#: Up to so many states, all poles are computed.
_SMALL = 700
#: Steps of the power method for the slowest pole.
_STEPS = 6
#: A large system is followed up to this multiple of its slowest pole: in first and second order.
_SPANS = {1: 1e4, 2: 10.0}
#: The slowest pole of a free body is sought at this fraction of the typical fastest one.
_FREE = 1e-3
#: A double pole moves by the root of the round-off, which this fraction of the fastest covers.
_BLUR = 3e-7


def rates_of(plant: System) -> tuple[Array, bool]:
    """Return all poles, in continuous time, and `True`; or the ends of a range, and `False`."""
    form = form_of(plant)
    if (matrices := form.pencil.matrices) is not None and count_of_states(matrices) <= _SMALL:
        with contextlib.suppress(HigherIndex):
            poles = np.linalg.eigvals(explicit(form, "bode").a).astype(complex)
            rates = poles if form.dt is None else np.log(poles[poles != 0]) / form.dt
            return rates[abs(rates) > _blur(form, rates)], True
    slowest = _slowest(form) / (form.dt or 1)
    return np.array([slowest, slowest * _SPANS[len(form.left) - 1]]), False


def _blur(form: Form, rates: Array) -> float:
    """Return how far round-off parts the double poles at rest that rigid motions have."""
    with contextlib.suppress(PoleError):
        form.pencil.solver(at_rest(form)).solve(form.b)
        return 0.0
    # Damping by the stiffness turns a frequency ω into a rate β ω², and lets modes swing up to 1/β.
    return float(_BLUR * np.sqrt(abs(rates.imag).max(initial=0) * abs(rates).max(initial=0)))


def _slowest(form: Form) -> float:
    """Estimate the distance from the point of rest to the nearest pole that the inputs excite."""
    order, top = len(form.left) - 1, form.pencil.coefficients[-1]
    rate = 0.0
    try:
        solve = form.pencil.solver(at_rest(form)).solve
    except PoleError:
        if form.pencil.matrices is None:
            raise _no_band() from None
        low, *_, high = (abs(matrix.diagonal()) for matrix in form.pencil.matrices)
        if not (both := (low > 0) & (high > 0)).any():
            raise _no_band() from None
        rate = _FREE * np.median(low[both] / high[both]) ** (1 / order)
        solve = form.pencil.solver(at_rest(form) + rate).solve
    x, growths = solve(form.b), []
    for _ in range(_STEPS):
        if rate:
            x = x - solve(apply(top, x)) * rate**order  # This takes out the poles at rest.
        sizes = x.norm()
        x = solve(apply(top, x / np.where(sizes > 0, sizes, 1)))
        growths.append(x.norm().max())
    if not growths[-1]:
        raise _no_band()
    # Two steps, since a pair of complex poles makes single ones alternate.
    return float((growths[-1] * growths[-2]) ** (-0.5 / order))


def _no_band() -> InputError:
    return InputError("no band of frequencies could be found for this system; pass frequencies=")
