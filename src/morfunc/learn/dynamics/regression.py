"""The linear map from each snapshot to the next, at any rank, and the expansion that it gives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.learn.dynamics.exponentials import (
    Expansion,
    forced_expansion,
    free_expansion,
    optimized,
    rates_of,
)
from morfunc.learn.dynamics.series import Series

#: With fewer singular values than this, their median says nothing about the noise.
_MIN_SPECTRUM = 8
#: Delays stack as many coordinates as fit in this many rows, and all that are above the noise.
_STACKED_ROWS = 256


class Recipe(NamedTuple):
    """How a model is fitted."""

    #: The number of modes, without the constant.
    rank: int
    #: Whether there is a mode with the rate 0 exactly.
    constant: bool
    #: Whether to use total least squares.
    total: bool
    #: Whether the rates are then optimized.
    optimize: bool = False


def rank_above_noise(values: Array, shape: tuple[int, ...]) -> int:
    """Count the singular values above Gavish and Donoho's threshold for white noise.

    That takes the median for noise, so it is only a guess. Without a verdict, all count.
    """
    aspect = min(shape) / max(shape)
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], aspect)
    if len(values) < _MIN_SPECTRUM:
        return len(values)
    return int((values > factor * np.median(values)).sum()) or len(values)


class Window(NamedTuple):
    """Some snapshots in a POD basis of their own, which knows nothing of the others."""

    series: Series
    #: That basis, in the coordinates of the series.
    frame: Array
    values: Array
    #: How many rows of the values are more than noise.
    signal_rows: int

    @classmethod
    def of(cls, series: Series) -> Window:
        values = series.values
        frame, spectrum, _ = np.linalg.svd(values, full_matrices=False)
        return cls(series, frame, frame.conj().T @ values, rank_above_noise(spectrum, values.shape))


class Regression:
    """The pairs of successive states of a series, factorized once for all ranks.

    A state is ``delays + 1`` successive snapshots. What the inputs and the constant can explain is
    projected out of both sides. They are exact, so total least squares must not correct them.
    """

    def __init__(self, window: Window, delays: int, constant: bool, size: int | None) -> None:
        series, self.frame, self.values, signal_rows = window
        self.series, self.constant = series, constant
        rows = max(signal_rows, _STACKED_ROWS // (delays + 1))
        values = self.values[: min(rows, size or rows)]
        self.rows, count = values.shape
        self.step = series.clock[-1] / (count - 1)
        if not series.equal_steps:
            line = scipy.interpolate.make_interp_spline(series.clock, values, k=1, axis=1)
            values = line(self.step * np.arange(count))
        states = _stacked(values, delays)
        before, after = states[:, :-1], states[:, 1:]
        known = np.vstack(
            [_stacked(series.inputs, delays), np.ones((int(constant), count - delays))]
        )
        if len(known):
            q = scipy.linalg.orth(known[:, :-1].conj().T)
            before, after = (side - side @ q @ q.conj().T for side in (before, after))
        left, spectrum, _ = np.linalg.svd(before, full_matrices=False)
        #: The singular values that are more than rounding.
        self.spectrum = spectrum[spectrum > series.rounding * np.sqrt(delays + 1)]
        self.signal_rank = min(rank_above_noise(spectrum, before.shape), len(self.spectrum))
        self.left = left[:, : len(self.spectrum)]
        self.before, self.after = self.left.conj().T @ before, self.left.conj().T @ after

    def fit(self, recipe: Recipe) -> Expansion:
        """Return the model, in the coordinates of the series and in a subspace of its own size."""
        rank, series = min(recipe.rank, len(self.spectrum)), self.series
        before, after = self.before[:rank], self.after[:rank]
        if recipe.total and rank:
            pairs = np.linalg.svd(np.vstack([before, after]), full_matrices=False)[0][:, :rank]
            step = pairs[rank:] @ np.linalg.pinv(pairs[:rank])
        else:
            step = after @ before.conj().T / self.spectrum[:rank] ** 2
        eigenvalues, vectors = np.linalg.eig(step)
        # Inputs can drive two modes of one rate apart; a free run cannot.
        distinct = not len(series.inputs)
        rates = rates_of(eigenvalues, len(series.clock), self.constant, distinct) / self.step
        values = self.values[: len(rates)]
        if len(series.inputs) and rank:
            shapes = np.zeros((len(values), rank), complex)
            rows = min(len(values), self.rows)
            shapes[:rows] = self.left[:rows, :rank] @ vectors
            found = forced_expansion(rates, shapes, values, series.clock, series.inputs)
        else:
            if recipe.optimize and rank:
                rates = optimized(rates, values, series.clock, self.constant)
            found = free_expansion(rates, values, series.clock)
            found = found._replace(gains=np.zeros((len(rates), len(series.inputs))))
        return found._replace(shapes=self.frame[:, : len(values)] @ found.shapes)


def _stacked(values: Array, delays: int) -> Array:
    """Return the block Hankel matrix whose column `k` holds the columns `k` to ``k + delays``."""
    return np.vstack([values[:, k : values.shape[1] - delays + k] for k in range(delays + 1)])
