"""`Substeps`: a stepper that reports at the times of the data, and integrates between them."""

from __future__ import annotations

import itertools
import math
from typing import TypeVar

import numpy as np

from morfunc._base.checks import Array, as_count, as_tolerance
from morfunc._base.record import Record, record
from morfunc.errors import InputError
from morfunc.protocols import Dynamics, Span
from morfunc.solvers.steppers import RungeKutta4, UnequalSteps

U = TypeVar("U")

#: The classical method is stable up to ``step × rate = 2.6``; the rest is a margin.
_STABLE = 1.5
#: An implicit step, with its five Newton iterations, costs as much as about so many explicit ones.
_IMPLICIT_COST = 16
#: Times that differ by this fraction of a step are the same; float32 times differ by less.
_SAME = 1e-3
#: As for the steppers of saved models.
_MAX_STEPS = 10**7
#: Below its diagonal of 1/4, the table of an L-stable method of order four whose last stage is the
#: result (Hairer and Wanner's SDIRK4).
_DIAGONAL = 1 / 4
_TABLE = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_EXPLICIT = RungeKutta4(1)


@record
class Substeps(Record):
    """Steps of fourth order: explicit ones, or L-stable ones where those would be too many.

    Attributes
    ----------
    points
        The times of the data, from 0 on. Later ones follow at the last distance.
    count
        The least number of steps from one of those times to the next.
    rate
        The largest magnitude of an eigenvalue of the model's Jacobian.
    """

    points: Array
    count: int
    rate: float

    def __attrs_post_init__(self) -> None:
        self._set(
            points=UnequalSteps(_EXPLICIT, self.points).points,
            count=as_count(self.count, "count", minimum=1),
            rate=as_tolerance(self.rate, "rate"),
        )
        _require_few(self.count * len(self.points))

    def times(self, end_time: float) -> Array:
        """Return the points before `end_time`, continued if they are too few, and that time."""
        points = self.points
        last = points[-1] - points[-2]
        if np.ptp(np.diff(points)) <= _SAME * last:
            last = points[-1] / (len(points) - 1)
        _require_few(more := (end_time - points[-1]) / last)
        points = np.append(points, points[-1] + last * np.arange(1, math.ceil(more) + 1))
        before = np.append(True, points[1:] < end_time - _SAME * np.diff(points))
        return np.append(points[before], end_time)

    def step(self, system: Dynamics[U], t: Span, u: U, state: None, /) -> tuple[U, None]:
        """Integrate over one span; see `Stepper`."""
        start, end, length = t
        points, slack = self.points, _SAME * length
        first, last = np.searchsorted(points, [start + slack, end - slack])
        for a, b in itertools.pairwise([start, *points[first:last].tolist(), end]):
            n = min(int(np.searchsorted(points, (a + b) / 2)), len(points) - 1)
            count = max(math.ceil(self.count * (b - a) / (points[n] - points[n - 1]) - 0.5), 1)
            needed = math.ceil((b - a) * self.rate / _STABLE)
            stiff = needed > _IMPLICIT_COST * count
            count = count if stiff else max(count, needed)
            dt = (b - a) / count
            for i in range(count):
                span = (a + i * dt, b if i == count - 1 else a + (i + 1) * dt, dt)
                u = (
                    _implicit(system, span, u)
                    if stiff
                    else _EXPLICIT.step(system, span, u, None)[0]
                )
        return u, None


def _implicit(system: Dynamics[U], t: Span, u: U) -> U:
    start, _, dt = t
    begin, increments = system.mass(u), list[U]()
    for row in _TABLE:
        known = begin
        for weight, increment in zip(row, increments, strict=True):
            known = system.axpy(weight / _DIAGONAL, increment, known)
        u = system.implicit(start + (sum(row) + _DIAGONAL) * dt, _DIAGONAL * dt, known, u)
        increments.append(system.axpy(-1, known, system.mass(u)))
    return u


def _require_few(steps: float) -> None:
    if steps > _MAX_STEPS:
        raise InputError(f"this takes {steps:.1e} time steps, and at most {_MAX_STEPS:,} are taken")
