"""The system that a fit returns, and what both kinds of fit do with their responses."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array, as_count, as_finite, read_only
from morfunc._base.record import record
from morfunc.errors import InputError
from morfunc.systems import LinearSystem, balanced_truncation

#: Rows and columns are scaled in turn this often, which settles their sizes to a few digits.
_SWEEPS = 20
#: A relative error that deserves a warning, unless it is noise or the size was limited.
POOR = 0.03


@record
class FittedSystem(LinearSystem):
    """A `LinearSystem` that was fitted to samples of a response.

    Attributes
    ----------
    validation_errors
        For each sample, the error to expect of a prediction, relative to the RMS of all samples.
        It is `None` once the equations have been changed.
    """

    validation_errors: Array | None

    def __init__(self, *parts: Any, validation_errors: Any = None, **named: Any) -> None:
        super().__init__(*parts, **named)
        if validation_errors is not None:
            validation_errors = read_only(abs(as_finite(validation_errors, "validation_errors")))
        self._set(validation_errors=validation_errors)

    def with_(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed. Other equations lose the validation errors."""
        if changes.keys() & {"A", "B", "C", "D", "E"}:
            changes = {"validation_errors": None} | changes
        return super().with_(**changes)

    def truncate(self, size: int) -> Self:
        """Return the balanced truncation to `size` states, as a fit's states have no order."""
        if as_count(size, "size") == self.size:
            return self
        if self.history is not None or size > self.size:
            return super().truncate(size)
        small = balanced_truncation(self, size=size)
        # Its bound is about the fit, and would be taken for one about the data.
        return self.with_(**dict(zip("ABCDE", small.matrices(), strict=True)))


def as_responses(value: Any, what: str) -> tuple[Array, float]:
    """Return samples of shape ``(count, outputs, inputs)``, and the precision that they came in."""
    samples = as_finite(value, what)
    if samples.ndim not in (1, 3) or not samples.size:
        raise InputError(
            f"{what} must have the shape (samples, outputs, inputs), or one axis for one input and "
            f"one output, got shape {samples.shape}; [:, :, None] makes columns the outputs"
        )
    if not samples.any():
        raise InputError(f"{what} is zero throughout, so there is nothing to fit")
    given = np.asarray(value).dtype
    precision = max(float(np.finfo(given).eps), EPS) if given.kind in "fc" else EPS
    return samples.reshape(-1, 1, 1) if samples.ndim == 1 else samples, precision


def port_units(samples: Array) -> tuple[Array, Array]:
    """Return a unit for each output, as a column, and for each input, that even out their sizes."""
    sizes = abs(samples).max(axis=0)
    outputs, inputs = np.ones((len(sizes), 1)), np.ones(sizes.shape[1])
    for _ in range(_SWEEPS):
        outputs = (sizes / inputs).mean(axis=1, keepdims=True)
        outputs[outputs == 0] = outputs.max()
        inputs = (sizes / outputs).mean(axis=0)
        inputs[inputs == 0] = inputs.max()
    return outputs, inputs


def rms(values: Array) -> float:
    # This norm does not underflow.
    return float(scipy.linalg.norm(values.ravel(), check_finite=False) / np.sqrt(values.size))


def relative_errors(misses: Array, samples: Array) -> Array:
    """Return each sample's error over the samples' RMS. Their own RMS is the relative RMS error."""
    return np.asarray(np.linalg.norm(misses / rms(samples), axis=(1, 2)) / samples[0].size ** 0.5)


def is_smooth(misses: Array) -> bool:
    """Tell whether neighbours along the first axis are alike, as they are not in noise."""
    return bool(abs(np.vdot(misses[1:], misses[:-1])) > 0.7 * np.vdot(misses, misses).real)
