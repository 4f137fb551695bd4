"""From snapshots and their times to a short series of coordinates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import EPS, Array, as_finite
from morfunc.errors import InputError, InputTypeError
from morfunc.linalg.gramian import MAX_GRAMIAN, eigenpairs, gramian_of, sharing_cores
from morfunc.linalg.svd import pod
from morfunc.vectors.array import VectorArray, Vectors, is_safe

#: A time that is further than this part of a step from its place has not just been rounded.
MAX_ROUNDING = 0.15
#: Unless `size` asks for more, no model has more basis vectors.
MAX_RANK = 200
#: A Gramian gives eight digits of the singular values above this fraction of the largest,
_RESOLVED = 1e-4
#: and none of those below this one.
_UNRESOLVED = 1e-7
#: With fewer entries than this, the exact decomposition takes no time worth saving.
_LARGE = 2**21
#: The relative round-off of computed data.
_ROUND_OFF = 1e-13
_SINGLE_EPS = float(np.finfo(np.float32).eps)


class Series(NamedTuple):
    """Snapshots as coordinates in an orthonormal basis, in the order of time."""

    #: Shape ``(rows, count)``; the most important row first.
    values: Array
    #: The norm of what the basis misses of each snapshot.
    rest: Array
    #: The time since the first snapshot, in mean steps.
    clock: Array
    #: Shape ``(inputs, count)``, perhaps without rows.
    inputs: Array
    equal_steps: bool
    #: Singular values below this are rounding.
    rounding: float

    def first(self, count: int) -> Series:
        """Return the first snapshots."""
        names = ("values", "rest", "clock", "inputs")
        return self._replace(**{name: getattr(self, name)[..., :count] for name in names})


def as_times(times: ArrayLike) -> Array:
    """Check for one real time, or a list of them."""
    if getattr(getattr(times, "dtype", None), "kind", None) in ("m", "M"):
        raise InputTypeError(
            "the times must be numbers, whose unit is that of the rates; convert dates as in "
            "(times - times[0]) / np.timedelta64(1, 'D')"
        )
    array = np.atleast_1d(as_finite(times, "the times"))
    if array.ndim != 1 or array.dtype.kind == "c":
        raise InputError(f"the times must be real numbers along one axis, got shape {array.shape}")
    return array


def as_states(data: Any, count: int) -> Any:
    """Read one number for each of `count` times as a row, and leave all else as it is."""
    flat = getattr(data, "ndim", None) == 1 and not isinstance(data, VectorArray)
    listed = isinstance(data, list | tuple) and all(map(np.isscalar, data))
    return np.asarray(data)[None] if (flat or listed) and len(data) == count else data


def as_inputs(inputs: ArrayLike, count: int) -> Array:
    """Return one column per time. The last has no effect, so it may be missing."""
    array = np.atleast_2d(as_finite(inputs, "the inputs"))
    if array.ndim != 2 or array.shape[1] not in (count, max(count - 1, 1)):
        raise InputError(
            f"the inputs must have shape (inputs, {count}), with one column per time, "
            f"got {array.shape}"
        )
    return np.hstack([array, array[:, -1:]])[:, :count]


def equal_grid(times: Array) -> Array | None:
    """Return the equally spaced times of which these are a rounding, if there are such."""
    steps, elapsed = np.arange(len(times)), times - times[0]
    step = elapsed[-1] / steps[-1]
    if abs(elapsed - step * steps).max() <= 4 * EPS * abs(times).max():
        return times
    # A sum of many steps has lost a few digits, too.
    units = np.maximum(_last_places(times), 1e-6 * step)
    design = np.column_stack([np.full(len(times), float(times[0] != 0)), steps])
    line = design @ np.linalg.lstsq(design / units[:, None], elapsed / units, rcond=None)[0]
    # Half a unit for the rounding, and a quarter for the error of the line.
    close = abs(elapsed - line) <= np.minimum(0.75 * units, MAX_ROUNDING * step)
    return times[0] + line if close.all() else None


def _last_places(times: Array) -> Array:
    """Return the unit of each time's last digit, in the shortest format that writes them all."""
    leading = 10 ** np.floor(np.log10(np.where(times == 0, abs(times).max(), abs(times))))
    units: Array = np.zeros(len(times))
    # So many decimals, or so many significant digits.
    for first, applies in ((leading.max(), True), (leading, times != 0)):
        for digits in range(12):
            multiples = times / (unit := first / 10.0**digits)
            if (abs(multiples - multiples.round()) <= 8 * EPS * abs(multiples)).all():
                units = np.maximum(units, unit * applies)
                break
    return np.maximum(units, 2 * _SINGLE_EPS * abs(times)) if _is_single(times) else units


def _is_single(values: Array) -> bool:
    """Tell whether numbers have been stored as float32, whatever their type is now."""
    with np.errstate(over="ignore"):
        return bool((values.astype(np.complex64) == values).all())


def rounding_of(x: Vectors, values: Array) -> float:
    """Return the size of the singular values that come from storing the snapshots."""
    some = x.dofs(np.linspace(0, x.space.dim - 1, min(x.space.dim, 16)).astype(int))
    # Independent errors spread over all directions, so each gets only a share of their norm.
    share = _SINGLE_EPS / np.sqrt(min(x.space.dim, len(x))) * (some.any() and _is_single(some))
    return float(max(share, _ROUND_OFF) * np.linalg.norm(values))


def compress(x: Vectors, size: int | None) -> tuple[Array, Array, Callable[[int], Vectors]]:
    """Return POD coordinates, the norms of the rests, and a function for the first basis vectors.

    Large data is read once for its Gramian, and once more for the few vectors that are kept.
    """
    rows = max(MAX_RANK, size or 0)
    if len(x) <= min(MAX_GRAMIAN, x.space.dim) and len(x) * x.space.dim >= _LARGE:
        with sharing_cores(x, None):
            gramian = gramian_of(x, None)
            if is_safe(abs(gramian).max(keepdims=True)):
                squares, right = eigenpairs((gramian + gramian.conj().T) / 2)
                values = np.sqrt(abs(squares))
                if values[:size][-1] > _RESOLVED * values[0]:
                    rank = int((values[: right.shape[1]] > _UNRESOLVED * values[0]).sum())
                    coordinates = values[:rank, None] * right[:, :rank].conj().T
                    rest = np.linalg.norm(coordinates[rows:], axis=0)
                    return coordinates[:rows], rest, lambda n: x @ (right[:, :n] / values[:n])
    limit = size if size and len(x) > MAX_GRAMIAN else rows
    found = pod(x, size=limit)
    whole = len(found.modes) < limit
    rest = np.zeros(len(x)) if whole else (x - found.modes @ found.coefficients).norm()
    # A slice would keep all other modes alive.
    return found.coefficients, rest, lambda n: found.modes[:n] * 1.0
