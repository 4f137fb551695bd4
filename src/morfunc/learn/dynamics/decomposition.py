"""Dynamic mode decomposition."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import EPS, Array, as_count, as_tolerance, describe, warn
from morfunc._base.threads import serial_blas
from morfunc.errors import InputError, InputTypeError
from morfunc.learn.dynamics.exponentials import Expansion, least_squares
from morfunc.learn.dynamics.model import DynamicModes
from morfunc.learn.dynamics.selection import CHEAP_RANK, NOTICEABLE, Search, Trial
from morfunc.learn.dynamics.series import (
    Series,
    as_inputs,
    as_states,
    as_times,
    compress,
    equal_grid,
    rounding_of,
)
from morfunc.models.history import History
from morfunc.reduction.snapshots import Snapshots
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors

#: Two snapshots make a step, one more tells a constant from a mode, and one is held out.
_MIN_SNAPSHOTS = 4
#: Snapshots at one time are copies if they differ by less than this part of their norm.
_SAME = 1e-6
#: A poor model is compared with one of so many delays, which is advised if so much better.
_TRIAL_DELAYS, _MUCH_BETTER = 16, 3.0
#: A model that misses this part of the variation of the data has learned little.
_POOR = 0.3
#: Inputs cannot be told from the states if these explain all but this part of them.
_DEPENDENT = 1e-6


def dmd(
    vectors: Snapshots | VectorsLike,
    times: ArrayLike,
    *,
    size: int | None = None,
    rtol: float | None = None,
    delays: int = 0,
    inputs: ArrayLike | None = None,
    unbiased: bool | None = None,
) -> DynamicModes:
    """Write a trajectory as ``x(t) ≈ Σ modes[j] amplitudes[j] exp(rates[j] (t - times[0]))``.

    The snapshots are compressed by POD. The rates are the logarithms of the eigenvalues of the map
    ``x[k + 1] ≈ A x[k] + B u[k]``, over the step; modes and amplitudes are then fitted to all
    snapshots. A constant offset is a mode with the rate 0. Each fit is repeated without the last
    fifth of the snapshots and predicts those, which gives `validation_errors`.

    Parameters
    ----------
    vectors
        The snapshots, as columns; the numbers from one sensor; or `Snapshots` of one trajectory.
    times
        One for each, in any order. Steps must be equal up to rounding, unless `unbiased` is true.
    size, rtol
        Take at most `size` modes, and none for singular values below `rtol` times the largest.
        Without either, the noise floor and the validation decide.
    delays
        Join each snapshot with so many that follow. It takes that to find more rates than the
        snapshots have directions, as for a standing wave or a single sensor.
    inputs
        Of shape ``(inputs, len(times))``. Each column holds until the next time.
    unbiased
        Noise makes the modes of plain DMD decay too fast. If true, the rates minimize the error of
        the whole trajectory instead (optimized DMD); with inputs, they come from total least
        squares. By default that is done where plain DMD is noticeably off, and it predicts better.

    Returns
    -------
    DynamicModes
        A reduced model with `rates`, `modes`, `amplitudes`, `predict` and `system`.

    Examples
    --------
    >>> import numpy as np
    >>> from morfunc import learn
    >>> x, t = np.linspace(0, 6, 50)[:, None], np.linspace(10, 14, 41)
    >>> flow = learn.dmd(np.sin(x - 3 * t), t)
    >>> abs(flow.rates.imag).round(9)
    array([3., 3.])
    >>> np.allclose(flow.predict(20.05), np.sin(x - 3 * 20.05))
    True
    """
    given = as_times(times)
    x = as_vectors(as_states(_trajectory(vectors), len(given)), what="the snapshots")
    size = None if size is None else as_count(size, "size", 1)
    rtol, delays = as_tolerance(rtol, "rtol"), as_count(delays, "delays")
    if unbiased not in (None, True, False):
        raise InputTypeError(f"unbiased must be True, False or None, got {describe(unbiased)}")
    if len(given) != len(x):
        raise InputError(
            f"there are {len(x)} snapshots but {len(given)} times; snapshots are columns"
            + (", so transpose them" if len(given) == x.space.dim else "")
        )
    u = np.zeros((0, len(x))) if inputs is None else as_inputs(inputs, len(x))
    if inputs is not None and np.shape(inputs)[-1] < len(x) and (np.diff(given) <= 0).any():
        raise InputError("unless the times rise, the inputs need one column for each of them")
    x, given, u = _without_copies(x, given, u)
    rising = given[order := np.argsort(given)]
    grid, equal_steps = _checked_grid(rising, delays, len(u), unbiased)

    coordinates, rest, basis_of = compress(x, size)
    if not len(coordinates):
        raise InputError("all snapshots are zero, so they have no modes")
    # The search works on pure numbers of about 1.
    scale, step = abs(coordinates).max(), (grid[-1] - grid[0]) / (len(order) - 1)
    values, strengths = coordinates / scale, abs(u).max(axis=1, keepdims=True)
    strengths[strengths == 0] = 1
    real = np.isrealobj(values) and np.isrealobj(u)
    series = Series(
        values[:, order].astype(float if real else complex),
        rest[order] / scale,
        np.arange(len(order), dtype=float) if equal_steps else (rising - rising[0]) / step,
        u[:, order] / strengths,
        equal_steps,
        rounding_of(x, values),
    )
    with serial_blas():
        search = Search(series, delays, size, rtol)
        best = search.best(unbiased)
        _review(search, best, delays)

    found = _normalized(best.expansion, series)
    norms = np.hypot(np.linalg.norm(series.values, axis=0), series.rest)[search.seen :]
    # What has decayed to rounding has no relative error of its own.
    with np.errstate(over="ignore"):
        errors = np.nan_to_num(best.held_out / np.maximum(norms, search.exact))
    reason = "size" if len(found.rates) == size else "rtol" if rtol else "rank"
    singular_values = scale * np.linalg.norm(values[: len(found.shapes)], axis=1)
    return DynamicModes(
        found.rates / step,
        found.shapes,
        found.amplitudes * scale,
        found.gains * (scale / step) / strengths.T,
        grid,
        u[:, order],
        real,
        errors,
        basis_of(len(found.shapes)),
        History("dmd", reason, singular_values=singular_values),
    )


def _trajectory(data: Snapshots | VectorsLike) -> VectorsLike:
    if not isinstance(data, Snapshots):
        return data
    if len(data) != 1 or data.compress is not None:
        raise InputError(
            "dmd takes one trajectory, computed without compress=; operator_inference takes several"
        )
    return data.vectors


def _without_copies(x: Vectors, times: Array, inputs: Array) -> tuple[Vectors, Array, Array]:
    """Keep one snapshot for each time. A restarted run writes some twice."""
    _, first, groups = np.unique(times, return_index=True, return_inverse=True)
    if not len(copies := np.setdiff1d(np.arange(len(times)), first)):
        return x, times, inputs
    originals = x[first[groups[copies]]]
    if (differing := (x[copies] - originals).norm() > _SAME * originals.norm()).any():
        raise InputError(
            f"different snapshots have the time {times[copies[differing][0]]:.12g}; pass one "
            "trajectory, with times of enough digits, and average repeated measurements"
        )
    return x[first], times[first], inputs[:, first]


def _checked_grid(
    times: Array, delays: int, inputs: int, unbiased: bool | None
) -> tuple[Array, bool]:
    """Return the times without their rounding, and whether their steps are equal."""
    if len(times) < (needed := _MIN_SNAPSHOTS + delays + inputs * (delays + 1)):
        raise InputError(
            f"too few snapshots: {delays} delays and {inputs} inputs take at least {needed} at "
            f"different times, got {len(times)}"
        )
    if (grid := equal_grid(times)) is not None:
        return grid, True
    if inputs or not unbiased:
        steps = np.diff(times)
        remedy = "with inputs, resample the data" if inputs else "unbiased=True takes any times"
        raise InputError(
            f"the times must be equally spaced, but their steps are unequal, from "
            f"{steps.min():.6g} to {steps.max():.6g}; {remedy}"
        )
    return times, False


def _normalized(found: Expansion, series: Series) -> Expansion:
    """Give the shapes the length 1 and no needless rows, and put the largest modes first."""
    shapes = found.shapes[: len(found.rates)]
    lengths = np.linalg.norm(shapes, axis=0)
    sizes = lengths * np.linalg.norm(
        found.states(series.clock, series.clock, series.inputs), axis=1
    )
    # Conjugate modes differ by round-off, which must not part them.
    twins = np.isin(found.rates.conj(), found.rates)
    partners = abs(found.rates[:, None] - found.rates.conj()).argmin(axis=1)
    sizes = np.where(twins, np.maximum(sizes, sizes[partners]), sizes)
    order = np.lexsort((-found.rates.imag, -sizes))
    return Expansion(
        found.rates[order],
        (shapes / np.where(lengths > 0, lengths, 1))[:, order],
        (found.amplitudes * lengths)[order],
        (found.gains * lengths[:, None])[order],
    )


def _review(search: Search, best: Trial, delays: int) -> None:
    """Warn of what makes a model doubtful."""
    series = search.series
    if len(series.inputs):
        # An input that repeats a state has hidden that one from the fit.
        rows = min(best.recipe.rank + len(series.inputs), len(series.clock) // 2)
        inputs, states = series.inputs[:, :-1], series.values[:rows, :-1]
        known = np.vstack([states, np.ones((int(best.recipe.constant), inputs.shape[1]))]).T
        own = inputs.T - known @ least_squares(known, inputs.T)
        if np.linalg.svd(own, compute_uv=False)[-1] <= _DEPENDENT * np.linalg.norm(inputs):
            warn(
                "the inputs follow from each other or from the snapshots, so their effect cannot "
                "be told apart, and predictions for other inputs may be wrong; record data in "
                "which each input varies by itself"
            )
    short = search.seen <= len(series.values) < len(series.clock)
    if short and not (search.size or search.rtol) and search.is_noticeable(best):
        warn(
            "there are too few snapshots to hold some back and still tell modes from noise, so "
            "rates may be missing; pass more snapshots, or `size` if they are exact"
        )
    if best.runaway:
        warn(
            "a mode that is no larger than the error of the fit grows quickly, so predictions "
            "will blow up; it is probably noise: lower `size`, or leave out `size` and `rtol`"
        )
    offset = np.linalg.norm(series.values.mean(axis=1)) > search.variation
    if offset and search.size and best.error > NOTICEABLE * search.variation:
        larger = Search(series, delays, search.size + 1, search.rtol).best(False)
        if _MUCH_BETTER * larger.error < best.error:
            warn(
                "the constant offset of the snapshots takes one of the modes, and the fit is much "
                f"better with one more; pass size={search.size + 1}"
            )
    if not search.is_noticeable(best):
        return
    missed = f"the model misses {best.error / max(search.variation, EPS):.0%} of the variation"
    more = min(_TRIAL_DELAYS, len(series.clock) // (3 + 2 * len(series.inputs)))
    if more > delays:
        other = Search(series, more, search.size, search.rtol)
        delayed = other.best(None if series.equal_steps else True, CHEAP_RANK)
        if _MUCH_BETTER * delayed.signal_error < best.signal_error and delayed.error < best.error:
            warn(
                f"{missed} of the snapshots: they have fewer directions than rates, as a standing "
                f"wave has; pass delays={more}"
            )
            return
    if best.signal_error > _POOR * search.variation:
        warn(
            f"{missed} of the snapshots, so its predictions are poor; try a larger `size`, more "
            "`delays` or more snapshots, or `operator_inference` if the dynamics are not linear"
        )
