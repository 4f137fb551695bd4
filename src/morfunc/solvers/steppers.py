"""Time steppers for ``M u' + R(t, u) = 0``, where ``R`` is the operator less the right-hand side.

They see a problem only through `Dynamics`, so the same formulas step a solver's vectors and a
whole batch of reduced solutions.
"""

from __future__ import annotations

from typing import Protocol, TypeVar

from morfunc._base.checks import as_count
from morfunc._base.record import Record, record

U = TypeVar("U")


class Dynamics(Protocol[U]):
    def axpy(self, a: float, x: U, y: U, /) -> U: ...
    def mass(self, u: U, /) -> U: ...
    def residual(self, t: float, u: U, /) -> U: ...

    def decay(self, t: float, u: U, /) -> U:
        """Return ``M⁻¹ R(t, u)``, which is ``-u'`` while given unknowns stand still."""

    def euler(self, t: float, dt: float, u: U, /) -> U:
        """Return ``u - dt decay(t, u)``."""

    def settle(self, t: float, u: U, /) -> U:
        """Move given unknowns to their values at `t`, keeping ``M u`` in the other rows.

        Explicit methods thus integrate those rows of ``M u``, and need no derivative of the data.
        """

    def implicit(self, t: float, weight: float, b: U, guess: U, /) -> U:
        """Solve ``M u + weight R(t, u) = b``. The weight is the same in every call."""


@record
class Stepper(Record):
    """A method, and its number of equal steps."""

    steps: int

    def __attrs_post_init__(self) -> None:
        self._set(steps=as_count(self.steps, "the number of time steps", minimum=1))

    def _step(self, system: Dynamics[U], start: float, end: float, dt: float, u: U) -> U:
        raise NotImplementedError


@record
class ImplicitEuler(Stepper):
    """``M (v - u) / dt + R(t + dt, v) = 0``: first order, and the one with an error bound.

    Examples
    --------
    >>> import morfunc as mf
    >>> stepper = mf.ImplicitEuler(2)
    >>> model = mf.InstationaryModel([[1]], None, initial=[8], end_time=2, stepper=stepper)
    >>> model.solve().to_numpy()
    array([[8., 4., 2.]])
    """

    def _step(self, system: Dynamics[U], start: float, end: float, dt: float, u: U) -> U:
        return system.implicit(end, dt, system.mass(u), u)


@record
class CrankNicolson(Stepper):
    """``M (v - u) / dt + (R(t, u) + R(t + dt, v)) / 2 = 0``: second order, and implicit.

    Examples
    --------
    >>> import morfunc as mf
    >>> stepper = mf.CrankNicolson(2)
    >>> model = mf.InstationaryModel([[1]], None, initial=[9], end_time=2, stepper=stepper)
    >>> model.solve().to_numpy()
    array([[9., 3., 1.]])
    """

    def _step(self, system: Dynamics[U], start: float, end: float, dt: float, u: U) -> U:
        known = system.axpy(-dt / 2, system.residual(start, u), system.mass(u))
        return system.implicit(end, dt / 2, known, u)


@record
class ExplicitEuler(Stepper):
    """``M (v - u) / dt + R(t, u) = 0``: first order, and stable only for short steps.

    Examples
    --------
    >>> import morfunc as mf
    >>> stepper = mf.ExplicitEuler(4)
    >>> model = mf.InstationaryModel([[1]], None, initial=[9], end_time=2, stepper=stepper)
    >>> model.solve().to_numpy()
    array([[9.    , 4.5   , 2.25  , 1.125 , 0.5625]])
    """

    def _step(self, system: Dynamics[U], start: float, end: float, dt: float, u: U) -> U:
        return system.settle(end, system.euler(start, dt, u))


@record
class RungeKutta4(Stepper):
    """The classical explicit method of fourth order, with four evaluations per step.

    Examples
    --------
    >>> import morfunc as mf
    >>> stepper = mf.RungeKutta4(2)
    >>> model = mf.InstationaryModel([[1]], None, initial=[9], end_time=2, stepper=stepper)
    >>> model.solve().to_numpy()
    array([[9.      , 3.375   , 1.265625]])
    """

    def _step(self, system: Dynamics[U], start: float, end: float, dt: float, u: U) -> U:
        middle = (start + end) / 2
        k = system.decay(start, u)
        v = system.axpy(-dt / 6, k, u)
        for t, reach, weight in ((middle, 1 / 2, 1 / 3), (middle, 1 / 2, 1 / 3), (end, 1, 1 / 6)):
            k = system.decay(t, system.settle(t, system.axpy(-reach * dt, k, u)))
            v = system.axpy(-weight * dt, k, v)
        return system.settle(end, v)
