"""The name and the range of one parameter."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import as_count, as_finite, describe
from morfunc._base.record import Record, record
from morfunc.errors import InputError, InputTypeError


@record
class Domain(Record):
    """A named box. `Parameter` adds the arithmetic."""

    name: str
    low: float | tuple[float, ...]
    high: float | tuple[float, ...]
    size: int
    scale: Literal["linear", "log"]

    def __init__(
        self,
        name: str,
        low: ArrayLike,
        high: ArrayLike,
        *,
        size: int | None = None,
        scale: Literal["linear", "log"] = "linear",
    ) -> None:
        if not isinstance(name, str):
            raise InputTypeError(f"a parameter's name must be text, got {describe(name)}")
        if not name:
            raise InputError("a parameter's name must not be empty")
        if scale not in ("linear", "log"):
            raise InputError(f"the scale of {name!r} must be 'linear' or 'log', got {scale!r}")
        if size is None:
            size = max(np.size(low), np.size(high))
        size = as_count(size, f"the size of {name!r}", minimum=1)
        lows = _bounds(low, size, f"the lower bound of {name!r}")
        highs = _bounds(high, size, f"the upper bound of {name!r}")
        if np.any(np.greater(lows, highs)):
            raise InputError(f"{name!r} needs low <= high, got low={lows} and high={highs}")
        if scale == "log" and np.min(lows) <= 0:
            raise InputError(f"{name!r} has scale='log', which needs low > 0, got {lows}")
        self._set(name=name, low=lows, high=highs, size=size, scale=scale)

    def __repr__(self) -> str:
        size = f", size={self.size}" if self.size > 1 else ""
        scale = ", scale='log'" if self.scale == "log" else ""
        return f"{type(self).__name__}({self.name!r}, {self.low}, {self.high}{size}{scale})"


def _bounds(value: ArrayLike, size: int, what: str) -> float | tuple[float, ...]:
    array = as_finite(value, what)
    if array.dtype.kind == "c":
        raise InputError(f"{what} must be real, got {value!r}")
    if array.shape not in ((), (size,)):
        raise InputError(f"{what} must be one number or {size}, got shape {array.shape}")
    bounds: list[float] = array.ravel().tolist()
    return bounds[0] if len(set(bounds)) == 1 else tuple(bounds)
