"""Inputs, as coefficients in the time of a model, which starts at 0."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.interpolate

from morfunc._base.checks import Array, as_finite, read_only
from morfunc._base.record import cached, record
from morfunc.errors import InputError, InputTypeError
from morfunc.parameters.expressions import (
    Expression,
    Parameter,
    as_expression,
    evaluate_named,
    time,
)
from morfunc.parameters.space import ParameterSpace

#: Samples serve this fraction of their duration past the last, for times that were float32.
_SLACK = 1e-6


@record
class Delayed(Expression):
    """A coefficient at the time ``morfunc.time + start``."""

    expression: Expression
    start: float

    @cached
    def parameters(self) -> ParameterSpace:
        return self.expression.parameters

    def _evaluate(self, values: Mapping[str, Array]) -> Any:
        later = {time.name: values[time.name] + self.start} if time.name in values else {}
        return evaluate_named(self.expression, {**values, **later})


@record
class Sampled(Expression):
    """The cubic spline through values at times from 0 on. It is not known after the last."""

    points: Array
    values: Array

    def __attrs_post_init__(self) -> None:
        self._set(**{name: read_only(np.array(vars(self)[name])) for name in ("points", "values")})

    @cached
    def parameters(self) -> ParameterSpace:
        return ParameterSpace([time])

    @cached
    def _spline(self) -> Any:
        return scipy.interpolate.CubicSpline(self.points, self.values)

    def _evaluate(self, values: Mapping[str, Array]) -> Any:
        now = values[time.name][0]
        if not len(self.points):
            raise InputError("the trajectories had different inputs; choose by with_(inputs=...)")
        if (now > self.points[-1] * (1 + _SLACK)).any():
            raise InputError(
                "the inputs were sampled for a shorter time than the model runs; pass longer "
                "ones by with_(inputs=...)"
            )
        return self._spline(now)


def as_expressions(given: Any, what: str) -> list[Expression]:
    """Convert one coefficient or several. A parameter stands for all its components."""
    items = given if isinstance(given, list | tuple) else [given]
    parts = ([p[i] for i in range(p.size)] if isinstance(p, Parameter) else [p] for p in items)
    return [as_expression(part, what) for group in parts for part in group]


def is_symbolic(inputs: Any) -> bool:
    """Tell whether inputs are expressions, and not samples."""
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    return any(isinstance(item, Expression | Parameter) for item in items)


def as_sampled(inputs: Any, times: Array) -> Array:
    """Return the values of inputs, or of a function of time, with the times on the last axis."""
    if callable(inputs):
        inputs = np.stack([as_finite(inputs(t), "an input") for t in times.tolist()], axis=-1)
    values = np.atleast_2d(as_finite(inputs, "the inputs"))
    if values.shape[-1] != len(times) or values.ndim > 3:
        raise InputError(
            f"the inputs must have a value at each of the {len(times)} times, in shape "
            f"(inputs, {len(times)}), got {values.shape}; or give expressions in morfunc.time"
        )
    return values


def as_signals(inputs: Any, times: Array) -> tuple[Expression, ...]:
    """Convert inputs in the data's time to coefficients in the time since ``times[0]``."""
    start = float(times[0])
    if is_symbolic(inputs):
        return tuple(Delayed(u, start) if start else u for u in as_expressions(inputs, "an input"))
    if (values := as_sampled(inputs, times)).ndim > 2:
        raise InputTypeError(f"expected the inputs of one run, got shape {values.shape}")
    return tuple(Sampled(times - start, row) for row in values)
