"""Checking that snapshots, times and outputs belong together."""

from __future__ import annotations

from typing import Any

import numpy as np

from morfunc._base.checks import Array, as_finite
from morfunc.errors import InputError
from morfunc.learn.regression.fit import Settings
from morfunc.reduction.snapshots import Snapshots

#: The times of two trajectories may differ by this fraction of the shortest step.
_SAME_TIME = 1e-3


def checked(data: Snapshots, outputs: Any, settings: Settings) -> tuple[Array | None, Settings]:
    """Return the outputs as an array, and the settings with the times of a trajectory."""
    if not len(data):
        raise InputError("too few samples: there are no snapshots")
    if data.compress is not None:
        raise InputError("compressed trajectories have lost their times; leave out compress=")
    states = int(data.counts.max())
    if data.counts.min() != states or not states:
        raise InputError(
            f"every parameter needs equally many vectors, at the same times, but they have from "
            f"{data.counts.min()} to {states}; interpolate the trajectories to common times"
        )
    if not (finite := np.isfinite(data.vectors.amax()[1])).all():
        i = int(finite.argmin()) // states
        raise InputError(f"snapshot {i}, at mu = {data.samples[i]}, holds NaN or inf; leave it out")
    times = settings.times
    if times is not None or states > 1:
        times = _times(np.arange(states) if times is None else times, states)
    if outputs is not None:
        outputs = as_finite(outputs, "outputs")
        if outputs.shape[:1] != (len(data),):
            raise InputError(
                f"outputs must have a row for each of the {len(data)} parameters, got shape "
                f"{outputs.shape}"
            )
        if outputs.ndim == 1 or (times is not None and outputs.shape[1:] == (states,)):
            outputs = outputs[:, None]
    return outputs, settings._replace(times=times)


def _times(value: Any, states: int) -> Array:
    rows = np.atleast_2d(as_finite(value, "times"))
    if rows.shape[1:] != (states,) or not len(rows):
        raise InputError(
            f"times must have one entry for each of the {states} vectors of a parameter, got shape "
            f"{np.shape(value)}"
        )
    if np.iscomplexobj(rows) or (np.diff(rows[0]) <= 0).any():
        raise InputError("times must be real and rise; sort them, and the vectors with them")
    if np.ptp(rows, axis=0).max() > _SAME_TIME * np.diff(rows[0]).min(initial=np.inf):
        raise InputError("the trajectories have unequal times; interpolate them to common ones")
    return np.array(rows[0])
