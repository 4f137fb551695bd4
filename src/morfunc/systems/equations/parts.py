"""Converting and checking the parts that a system is made of."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from morfunc._base.checks import describe
from morfunc.errors import InputError
from morfunc.models.parts import as_outputs, as_square
from morfunc.operators.base import parameters_of
from morfunc.operators.convert import as_operator
from morfunc.parameters.expressions import is_coefficient, time
from morfunc.protocols import Operator, VectorSpace
from morfunc.systems.equations.form import zero
from morfunc.vectors.numpy_space import NumpySpace


def _matrix(value: Any) -> Any:
    """A number or a coefficient is a matrix with one entry."""
    return value * np.ones((1, 1)) if is_coefficient(value) else value


def _steady(part: Operator, name: str) -> Operator:
    if not part.linear:
        raise InputError(f"{name} must be linear, got {describe(part)}")
    if time in parameters_of(part):
        raise InputError(f"{name} cannot depend on morfunc.time; a system has inputs for that")
    return part


def as_state_matrix(value: Any, name: str, space: VectorSpace[Any] | None = None) -> Operator:
    part = _steady(as_square(_matrix(value), name), name)
    if space is not None and part.source != space:
        raise InputError(
            f"{name} must act on the states, in {describe(space)}, with shape "
            f"{(space.dim,) * 2}, got shape {(part.range.dim, part.source.dim)}"
        )
    return part


def as_input_matrix(value: Any, space: VectorSpace[Any]) -> Operator:
    part = _steady(as_operator(_matrix(value), "B"), "B")
    if part.range != space or not isinstance(part.source, NumpySpace) or not part.source.dim:
        raise InputError(
            f"B must have shape ({space.dim}, inputs), with a column in {describe(space)} for each "
            f"input, got shape {(part.range.dim, part.source.dim)}"
        )
    return part


def as_output_matrix(value: Any, name: str, space: VectorSpace[Any]) -> Operator:
    try:
        part = _steady(as_outputs(_matrix(value), space), name)
    except InputError as error:
        raise type(error)(str(error).replace("the outputs", name)) from None
    if not part.range.dim:
        raise InputError(f"{name} must have a row for each output, and at least one")
    return part


def as_feedthrough(value: Any, outputs: int, inputs: int) -> Operator:
    if value is None or (isinstance(value, numbers.Number) and not value):
        return zero(outputs, inputs)
    if isinstance(value, list | tuple | np.ndarray) and outputs == 1 and np.ndim(value) < 2:
        value = np.reshape(value, (1, -1))
    part = _steady(as_operator(_matrix(value), "D"), "D")
    if (part.range, part.source) != (NumpySpace(outputs), NumpySpace(inputs)):
        raise InputError(
            f"D must have shape {(outputs, inputs)}, with a row for each output and a column for "
            f"each input, got shape {(part.range.dim, part.source.dim)}"
        )
    return part
