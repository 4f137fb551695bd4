"""Choosing among fits by how they predict the last snapshots, which they have not seen."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array
from morfunc.learn.dynamics.exponentials import Expansion
from morfunc.learn.dynamics.regression import Recipe, Regression, Window
from morfunc.learn.dynamics.series import MAX_RANK, Series

#: An error above this part of the variation of the data is worth the search for a better model.
NOTICEABLE = 1e-2
#: One snapshot in so many is held out.
_HOLD_OUT = 5
#: A smaller model is preferred if its error is at most this many times the least.
_TIE = 1.02
#: Modes below the noise floor, or an unasked-for method, must lower the error by these factors.
_BELOW_FLOOR, _OTHER_METHOD = 2.0, 1.25
#: So must a model with a mode that is lost in the error, and grows tenfold across the data.
_RUNAWAY, _RUNAWAY_GROWTH = 10.0, np.log(10)
#: Errors below this part of the norm of the data are all equally good.
_EXACT = 1e-11
#: These ranks are tried, up to the noise floor.
_LADDER = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 30, 40, 50, 70, 100, 140)
#: So many of the best fits are optimized, besides those at the noise floor.
_SHORTLIST = 3
#: Work that nobody asked for stops at this rank, since its cost grows with the square.
CHEAP_RANK = 32


class Trial(NamedTuple):
    """A fit to all snapshots, and how well its recipe does."""

    recipe: Recipe
    expansion: Expansion
    #: The norms of the errors at the held-out snapshots, of the fit without them.
    held_out: Array
    #: The root mean square of those or of the misfits, whichever is larger.
    error: float
    #: The same, in the directions that are more than noise.
    signal_error: float
    runaway: bool


def root_mean_square(columns: Array) -> float:
    """Return the typical norm of a column."""
    return float(np.linalg.norm(columns) / np.sqrt(columns.shape[-1]))


class Search:
    """Fits of one series with one number of delays. `size` and `rtol` limit their rank."""

    def __init__(self, series: Series, delays: int, size: int | None, rtol: float | None) -> None:
        self.series, self.size, self.rtol = series, size, rtol
        count = len(series.clock)
        self.seen = count - max((count - delays) // _HOLD_OUT, 1)
        windows = Window.of(series), Window.of(series.first(self.seen))
        self.signal_rows = min(windows[0].signal_rows, size or MAX_RANK)
        #: The regressions on all snapshots and on the first, without and with a constant.
        self.regressions = [
            [Regression(window, delays, constant, size) for window in windows]
            for constant in (False, True)
        ]
        self.variation = root_mean_square(series.values - series.values.mean(axis=1)[:, None])
        self.exact = max(_EXACT * root_mean_square(series.values), series.rounding / count**0.5)

    def best(self, unbiased: bool | None, limit: int | None = None) -> Trial:
        """Return the smallest model that predicts about as well as any, up to a rank."""
        # Total least squares is only the start of an optimization, which may start from both.
        forced = bool(len(self.series.inputs))
        totals = [bool(unbiased)] if unbiased is False or (unbiased and forced) else [False, True]
        trials = [
            self._tried(Recipe(rank, constant, total))
            for constant in (False, True)
            for rank in sorted({min(rank, limit or rank) for rank in self._ranks(constant)})
            for total in totals
        ]
        best = self._chosen(trials)
        if forced or not (self.is_noticeable(best) if unbiased is None else unbiased):
            return best
        ranked = sorted(trials, key=self._score)
        at_floor = [trial for trial in ranked if trial.recipe.rank == self._floor(trial.recipe)]
        starts = dict.fromkeys(trial.recipe for trial in [best, *ranked[:_SHORTLIST], *at_floor])
        better = [
            self._tried(recipe._replace(optimize=True))
            for recipe in starts
            if recipe.rank <= max(CHEAP_RANK, best.recipe.rank if unbiased else 0)
        ]
        return self._chosen(better if unbiased else trials + better)

    def is_noticeable(self, trial: Trial) -> bool:
        """Tell whether a model misses a part of the motion that is worth another try."""
        return trial.signal_error > max(NOTICEABLE * self.variation, self.exact)

    def _floor(self, recipe: Recipe) -> int:
        return self.regressions[recipe.constant][0].signal_rank

    def _ranks(self, constant: bool) -> Iterable[int]:
        regression = self.regressions[constant][0]
        spectrum, floor = regression.spectrum, regression.signal_rank
        most = len(spectrum)
        if self.size or self.rtol:
            most = int((spectrum > (self.rtol or 0) * spectrum.max(initial=0)).sum())
            ranks = {min(most, self.size - constant) if self.size else most}
        else:
            gap = int(np.diff(np.log(spectrum)).argmin()) + 1 if most > 1 else most
            ranks = {rank for rank in _LADDER if rank < floor}
            ranks |= {floor - 1, floor, floor + 1, floor + 2, 2 * floor, gap, most}
            most = min(most, MAX_RANK - 2)
        return sorted(rank for rank in ranks if (not constant) <= rank <= most)

    def _tried(self, recipe: Recipe) -> Trial:
        series, seen = self.series, self.seen
        whole, early = (regression.fit(recipe) for regression in self.regressions[recipe.constant])
        with np.errstate(all="ignore"):
            states = whole.states(series.clock, series.clock, series.inputs)
            misfit = whole.shapes @ states - series.values
            forecast = early.shapes @ early.states(series.clock[seen:], series.clock, series.inputs)
            missed = forecast - series.values[:, seen:]
            fitted = np.hypot(np.linalg.norm(misfit, axis=0), series.rest)
            held_out = np.hypot(np.linalg.norm(missed, axis=0), series.rest[seen:])
            held_out = np.nan_to_num(held_out, nan=np.finfo(float).max)
            error = max(root_mean_square(fitted), root_mean_square(held_out))
            signal = max(root_mean_square(part[: self.signal_rows]) for part in (misfit, missed))
        peaks = np.linalg.norm(whole.shapes, axis=0) * abs(states).max(axis=1)
        grows = whole.rates.real * series.clock[-1] > _RUNAWAY_GROWTH
        runaway = bool((grows & (peaks < 3 * root_mean_square(fitted))).any())
        return Trial(recipe, whole, held_out, error, signal, runaway)

    def _score(self, trial: Trial) -> float:
        recipe = trial.recipe
        below = not (self.size or self.rtol) and recipe.rank > self._floor(recipe)
        other = recipe.total and not recipe.optimize
        handicap = _BELOW_FLOOR**below * _OTHER_METHOD**other * _RUNAWAY**trial.runaway
        return max(trial.error * handicap, self.exact)

    def _chosen(self, trials: list[Trial]) -> Trial:
        good = _TIE * min(map(self._score, trials))
        return min(
            (trial for trial in trials if self._score(trial) <= good),
            key=lambda trial: (len(trial.expansion.rates), self._score(trial), trial.error),
        )
