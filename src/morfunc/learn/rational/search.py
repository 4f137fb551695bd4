"""How many poles a fit needs, where they start, and how well it predicts what it has not seen."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from morfunc._base.checks import Array
from morfunc.learn.rational.fitted import POOR, is_smooth
from morfunc.learn.rational.poles import (
    EXACT,
    Data,
    Fit,
    fractions,
    optimized,
    owners,
    stable,
    unstable_error,
)

#: A search gives up here, where a step takes seconds. A given `size` may be larger.
_MOST_POLES = 300
#: The most relocations and descents: for a result, and for a step of a search.
_THOROUGH, _BRIEF = (25, 25), (5, 4)
#: A residual is divided by no less, or one pole on one point would outweigh all other points.
_LEAST_SHARE = 0.15
#: Round-off in an ill-conditioned fit, or in the solver that made the data, reaches this.
ROUND_OFF = 1e-12
#: Weights are used if they differ by the first factor, and never differ by more than the second.
_WIDE, _WIDEST = 100, 1e7
#: Differences of this order show the noise of a sampled curve, or else its own detail.
_DIFFERENCES = 4
#: A pole is a needle if its decay is below this share of the gap between the samples around it.
_NEEDLE = 0.15
#: The factors by which the error may grow for the loss of one needle, and of all.
_ONE_NEEDLE, _ALL_NEEDLES = 1.4, 4


def without_limits(data: Data, floor: float) -> Fit:
    """Add poles until the rest is noise. The data of the result has the weights that were used."""
    shares = _point_weights(data.values)
    # A small value is a difference of large terms, and has their round-off.
    loose = max(floor, ROUND_OFF * shares.max() / shares.min())
    fit = with_tolerance(data._replace(weights=data.weights * shares).compressed(), 0, loose, None)
    if floor < fit.error <= loose:
        # Data without noise may have an exact fit, which needs no weights.
        exact = with_tolerance(data.compressed(), 0, floor, None)
        return exact if exact.error <= floor else fit
    return fit


def _point_weights(values: Array) -> Array:
    """Return weights under which data of many decades counts alike, down to its noise floor.

    The uncertainty of a value is taken as ``max(|value|, floor)``, times a constant. The floor is
    the one that best explains the differences between neighbours.
    """
    sizes = np.linalg.norm(values, axis=1)
    rough = np.linalg.norm(np.diff(values, _DIFFERENCES, axis=0), axis=1)
    if len(rough) < 3 * _DIFFERENCES or not rough.all():
        return np.ones(len(values))
    # A notch, or a zero at 0 Hz, is as uncertain as its neighbours.
    sizes = sliding_window_view(np.pad(sizes, 1, mode="edge"), 3).max(axis=1)
    middle = sizes[_DIFFERENCES // 2 : -_DIFFERENCES // 2]
    floors = sizes.max() / np.geomspace(1, _WIDEST, 29)
    spreads = np.log(rough / np.maximum(middle, floors[:, None])).std(axis=1)
    weights = 1 / np.maximum(sizes, floors[spreads.argmin()])
    if weights.max() < _WIDE * weights.min():
        return np.ones(len(values))
    return np.asarray(weights * np.linalg.norm(sizes) / np.linalg.norm(weights * sizes))


def with_size(data: Data, size: int, floor: float) -> Fit:
    """Fit `size` poles, or fewer if those leave an error below `floor`."""
    fit = optimized(Fit(data, _spread(data, size), 1e-3), *_THOROUGH)
    # Vector fitting seldom carries a pole across the band, so the least useful ones are moved to
    # where the error is.
    while fit.error > floor and size > 2:
        fewer = fit.moved(np.delete(fit.poles, _usefulness(fit).argmin()))
        trial = optimized(_grown(fewer, size - fewer.order), *_BRIEF)
        fit, before = min(fit, trial, key=lambda candidate: candidate.error), fit.error
        if fit.error > 0.95 * before:
            break
    return _pruned(fit, lambda fewer: fewer.error <= floor) if fit.error <= floor else fit


def with_tolerance(data: Data, rtol: float, floor: float, size: int | None) -> Fit:
    """Add poles until the error is `rtol` or only noise; then drop those that can be spared."""
    # A search leaves half of the equations over, to tell signal from noise.
    most = size or min(len(data.s) - 1, _MOST_POLES)
    goal = max(rtol, floor)
    best = fit = Fit(data, np.zeros(0, complex))
    while fit.error > goal and fit.order < most:
        before = fit.error
        fit = _grown(fit, min(2 * (1 + fit.order // 10), most - fit.order))
        fit = optimized(fit, *_BRIEF)
        best = min(best, fit, key=_score)
        # Many resonances, or a delay, show no gain until there are poles for most of them.
        smooth, far = is_smooth(fit.misses()), best.error > 0.3
        patience = (np.inf if far else 3) if smooth else (3 if far else 1.3)
        if fit.order > patience * (best.order + 8):
            break
        # Hundreds of stable poles can imitate an unstable one at the samples, and nowhere else.
        stalled = smooth and fit.order >= 10 and fit.error > max(0.7 * before, POOR)
        if stalled and unstable_error(fit) < fit.error / 10:
            break
    if fit.error > goal:
        best = min(best, optimized(best, *_THOROUGH), key=_score)
    fit = fit if fit.error <= goal else best
    if fit.error <= goal:
        while True:
            pruned = _pruned(fit, lambda fewer: fewer.error <= goal)
            fit = optimized(pruned, *_THOROUGH)
            if fit.error >= pruned.error / 2:
                return fit
    scores = [_score(fit)]

    def as_good(fewer: Fit) -> bool:
        scores.append(_score(fewer))
        return scores[-1] <= min(scores)

    fit = _pruned(fit, as_good)
    return fit if rtol else _without_needles(fit)


def _without_needles(fit: Fit) -> Fit:
    """Drop faint resonances that lie between two samples: they follow noise, with a high peak."""
    heights, limit = np.sort(fit.data.s.imag), _ALL_NEEDLES * fit.error
    while fit.order:
        gaps = np.r_[0, np.diff(heights), 0][np.searchsorted(heights, fit.poles.imag)]
        needles = np.flatnonzero(-fit.poles.real < _NEEDLE * gaps)
        if not len(needles):
            break
        index = needles[_usefulness(fit)[needles].argmin()]
        fewer = optimized(fit.moved(np.delete(fit.poles, index)), 0, 2)
        if fewer.error > min(_ONE_NEEDLE * fit.error, limit):
            break
        fit = fewer
    return fit


def held_out(fit: Fit, data: Data) -> Array:
    """Predict the values of `data` at each point by a fit that was adjusted without it."""
    count = len(data.s)
    # With few points to spare, a fold must be small, or it would judge another problem.
    spare = count - fit.order * (1 + 1 / fit.data.values.shape[1]) / 2
    folds = min(count, int(np.clip(3 * count / max(spare, 1), 5, 40)))
    predicted = np.empty_like(data.values)
    for fold in range(folds):
        seen = np.arange(count) % folds != fold
        if fit.data.values[seen].any():
            poles = optimized(_without(fit, seen), 0, 2).poles
            coefficients = Fit(data.at(seen), poles, fit.error).coefficients
            predicted[~seen] = fractions(data.s[~seen], poles) @ coefficients
        else:
            predicted[~seen] = 0
    return predicted


def _without(fit: Fit, seen: Array) -> Fit:
    """Fit only the points `seen`, without the poles that nothing but the others called for."""
    rest = Fit(fit.data.at(seen), fit.poles, fit.error)
    peaks = abs(fit.data.s[:, None] - fit.poles) ** -2.0
    unseen = peaks[seen].sum(axis=0) < 0.1 * peaks.sum(axis=0)
    needless = unseen & (_usefulness(rest) < 10 * np.sum(rest.residual**2) / len(rest.residual))
    return rest.moved(fit.poles[~needless]) if needless.any() else rest


def _spread(data: Data, size: int) -> Array:
    """Return lightly damped poles that are spread like the points, be those even or logarithmic."""
    radii = np.sort(abs(data.s[data.s != 0]))
    heights = np.quantile(radii, (np.arange(size // 2) + 0.5) / max(size // 2, 1))
    return stable(np.r_[np.full(size % 2, -np.median(radii)), heights * (1j - 0.01)])


def _grown(fit: Fit, count: int) -> Fit:
    """Add `count` poles, pair by pair, each where the error is then largest."""
    radii = abs(fit.data.s)
    radii = np.maximum(radii, radii[radii > 0].min() / 2)
    widths = np.maximum(abs(np.gradient(radii)), 0.01 * radii)
    for left in range(count, 0, -2):
        worst = np.linalg.norm(fit.misses(), axis=1).argmax()
        pole = 1j * radii[worst] - widths[worst] if left > 1 else -radii[worst]
        fit = fit.moved(np.append(fit.poles, pole))
    return fit


def _usefulness(fit: Fit) -> Array:
    """Return about how much the squared residual would grow without each pole."""
    squares = np.bincount(owners(fit.poles), (fit.coefficients[:-1] ** 2).sum(axis=1))
    return np.asarray(squares / fit.variances())


def _pruned(fit: Fit, acceptable: Callable[[Fit], bool]) -> Fit:
    """Drop the least useful pole, or make one real pole of that pair, while that is acceptable."""
    while fit.order:
        index = _usefulness(fit).argmin()
        others, pole = np.delete(fit.poles, index), fit.poles[index]
        for poles in [others, np.append(others, -abs(pole))][: 1 + bool(pole.imag)]:
            if acceptable(fewer := optimized(fit.moved(poles), *_BRIEF)):
                fit = fewer
                break
        else:
            break
    return fit


def _score(fit: Fit) -> float:
    """Return the logarithm of the error of prediction, with a charge for each pole.

    Dividing by one minus its leverage gives a residual as if its point had been left out, which
    exposes a pole that serves one noisy point. The charge is that of Schwarz's criterion, for the
    place of a pole and for one residue.
    """
    leverage = np.add(*np.split((fit.q**2).sum(axis=1), 2)) / 2
    squares = (abs(fit.misses()) ** 2).sum(axis=1) / np.maximum(1 - leverage, _LEAST_SHARE) ** 2
    count = len(fit.residual)
    charge = np.log(count) * fit.order * (0.5 + 1.5 / fit.residual.shape[1]) / count
    return float(np.log(max(squares.sum(), EXACT**2)) + charge)
