"""Fitting an equation in many ways, and choosing the one that predicts best and stays bounded.

Each fit is a ridge regression of the integral form ``z(b) - z(a) = ∫ features(z) dt @ weights``
over windows from `a` to `b`, with a spline for `z` between the snapshots. No derivative of the data
is taken, and no snapshot is dropped. A fit is judged by integrating it, never by its residual.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.interpolate

from morfunc._base.checks import EPS, Array
from morfunc.errors import SolverError
from morfunc.learn.inference.runs import NODES, WEIGHTS, Ensemble, Runs
from morfunc.learn.inference.stepping import Substeps
from morfunc.learn.inference.terms import features, values_at

#: The degree of the spline, and a window's share of the intervals; at least one. The first is for
#: clean data, and the others average noise.
_FORMS = ((7, 0.0), (3, 0.02), (3, 0.1))
#: Whether each mode is measured by its own amplitude, and how much more the quadratic term pays.
#: The last leaves it out: along one trajectory, it could stand in for a part of the linear term.
_PRIORS = ((False, 1.0), (False, 100.0), (True, 1.0), (True, np.inf))
#: The penalties, as fractions of the largest singular value of the features.
_PENALTIES = 10.0 ** np.r_[-13, -11, -9:-4, -4:-0.9:0.5, 0, 1]
#: Trajectories are held out in so many groups; or else this share of the times, at the end.
_FOLDS, _HELD_OUT = 4, 0.2
#: A model is bounded if it stays within so many times the data's largest distance from their mean.
BOUND = 5.0
#: The data cannot show a rate above this, per shortest interval: such a fit is an artefact.
_FASTEST = 6.0
#: Predictions within this factor of the best are as good; then the error on the data decides.
_TIE = 1.5
#: So many fits are tested for boundedness at a time.
_SHORTLIST = 16
#: Steps are halved until that changes the error by less than this share, up to the most steps.
_SETTLED, _MOST_STEPS = 0.02, 32
#: Below this relative error, one step per interval is too rough to rank fits; they get more.
_FINE, _FINE_STEPS = 1e-3, 4
#: Where the times are far apart, fits are ranked by steps that add about this relative error.
_STEP_ERROR = 1e-5
#: A linear fit with this relative error leaves no evidence of a quadratic term.
_EXACT = 1e-6
#: A fit that stays bounded for so many horizons is preferred, if it errs at most so much more.
_FURTHER, _PRICE = 3, 3.0


class Choice(NamedTuple):
    """The best fit."""

    weights: Array
    stepper: Substeps
    validation_errors: Array
    #: Its squared error on the data, and the least of any fit, bounded or not.
    error: float
    least: float


class _Fold(NamedTuple):
    """Runs in the modes of those that are fitted; those that test, from which time on."""

    fitted: Runs
    tested: Runs
    which: Array
    first: int


def choose(data: Runs, modes: int, horizon: int) -> Choice:
    """Return the fit on the first `modes` coordinates. It is bounded for `horizon` durations."""
    runs = leading_modes(data, modes)
    folds = list(_folds(data, modes))
    trials = [_fits(fold.fitted) for fold in folds]

    def predict(which: Array, count: int) -> Array:
        errors = (
            _tried(fold.tested, weights[which], count, 1)[0][fold.first :].sum(axis=(0, 2))
            for fold, weights in zip(folds, trials, strict=True)
        )
        return np.asarray(sum(errors))

    fits = _fits(runs)
    best, error, least = _best_bounded(runs, fits, predict, horizon)
    stepper, errors = _resolving(runs, fits[[best]]), np.empty(len(data.samples))
    # Where the parameter fixes the initial value, its fit is a part of the prediction.
    distinct = len(np.unique(data.samples.to_numpy(), axis=0)) == len(errors)
    for fold, weights in zip(folds, trials, strict=True):
        start = fold.tested.states[0]
        if distinct:
            start = values_at(data.terms.initial, fold.tested.samples) @ initial_fit(fold.fitted)
        squares = _tried(fold.tested, weights[[best]], stepper.count, 1, start)[0][fold.first :, 0]
        sizes = fold.tested.squares[fold.first :].sum(axis=0)
        errors[fold.which] = np.sqrt(squares.sum(axis=0) / np.where(sizes, sizes, sizes.max() or 1))
    return Choice(fits[best], stepper, errors, error, least)


def leading_modes(data: Runs, modes: int) -> Runs:
    """Return the runs in their first coordinates."""
    count = data.states.shape[-1]
    return data.within(np.zeros(count), np.eye(count, modes))


def initial_fit(runs: Runs) -> Array:
    """Return the vectors that the coefficients of the initial value multiply, as rows."""
    thetas = values_at(runs.terms.initial, runs.samples)
    return np.asarray(np.linalg.lstsq(thetas, runs.states[0], None)[0])


def holds_out_runs(data: Runs) -> bool:
    """Tell whether the others determine the model when any group of trajectories is left out."""
    count = len(data.samples)
    groups = np.arange(count) % _FOLDS
    return count > 2 and all(data.terms.are_determined(data.samples[groups != g]) for g in groups)


def _folds(data: Runs, modes: int) -> Iterator[_Fold]:
    """Each fold has a mean and modes of its own, which have not seen what is held out."""
    every, first = np.arange(len(data.samples)), int(len(data.times) * (1 - _HELD_OUT))
    splits = [(every, every, first)]
    if holds_out_runs(data):
        groups = every % _FOLDS
        splits = [(every[groups != g], every[groups == g], 0) for g in np.unique(groups)]
    for kept, left, first in splits:
        fitted = data.part(kept, first or None)
        rows = fitted.states.reshape(-1, fitted.states.shape[-1])
        centre = rows.mean(axis=0)
        directions = np.linalg.svd(rows - centre, full_matrices=False)[2][:modes].T
        frame = centre, directions
        yield _Fold(fitted.within(*frame), data.part(left).within(*frame), left, first)


def _fits(runs: Runs) -> Array:
    """Return the weights for each form, prior and penalty: ``(fits, features, modes)``."""
    times, states, modes = runs.times, runs.states, runs.states.shape[-1]
    thetas, lengths = runs.terms.blocks(runs.samples), np.diff(times)
    ones, radius = [np.ones((1, theta.shape[1])) for theta in thetas], runs.radius or 1.0
    amplitudes = np.maximum(abs(states).max(axis=(0, 1)), np.sqrt(EPS) * radius)
    found = []
    for degree, share in _FORMS:
        degree = min(degree, len(times) - 1 - len(times) % 2)
        spline = scipy.interpolate.make_interp_spline(times / times[-1], states, degree)
        integrals = lengths[:, None, None] * sum(
            weight * features(thetas, inputs, spline((times[:-1] + node * lengths) / times[-1]))
            for node, weight, inputs in zip(NODES, WEIGHTS, runs.inputs.swapaxes(0, 1), strict=True)
        )
        width = max(round(share * len(lengths)), 1)
        windows = np.lib.stride_tricks.sliding_window_view(integrals, width, axis=0).sum(axis=-1)
        rows = np.concatenate([windows, states[width:] - states[:-width]], axis=-1)
        count = windows.shape[-1]
        triangle = np.asarray(np.linalg.qr(rows.reshape(-1, rows.shape[-1]), "r"))[:count]
        for separately, extra in _PRIORS if runs.terms.quadratic else _PRIORS[::2]:
            sizes = amplitudes if separately else np.full(modes, radius)
            scales = features(ones, np.ones((1, runs.inputs.shape[-1])), sizes[None])[0]
            scales[count - runs.terms.widths(modes)[-1] :] *= extra
            left, values, right = np.linalg.svd(triangle[:, :count] / scales, full_matrices=False)
            filters = values / (values**2 + (values[0] * _PENALTIES[:, None]) ** 2)
            targets = filters[:, :, None] * (left.conj().T @ triangle[:, count:])
            found.append(right.conj().T @ targets / scales[:, None])
    return np.concatenate(found)


def _tried(
    runs: Runs, weights: Array, count: int, rounds: int, start: Array | None = None
) -> tuple[Array, Array]:
    """Like `Ensemble.run`. Fits that are too fast for the data are not run, and get inf."""
    rates = Ensemble(runs, weights).rates()
    sound = rates * np.diff(runs.times).min() <= _FASTEST
    errors = np.full((len(runs.times), len(weights), len(runs.samples)), np.inf)
    largest = np.full((rounds, len(weights)), np.inf)
    if sound.any():
        stepper = Substeps(runs.times, count, float(rates[sound].max()))
        start = runs.states[0] if start is None else start
        ensemble = Ensemble(runs, weights[sound])
        errors[:, sound], largest[:, sound] = ensemble.run(stepper, start, rounds)
    return errors, largest


def _best_bounded(
    runs: Runs, fits: Array, predict: Callable[[Array, int], Array], horizon: int
) -> tuple[int, float, float]:
    """Return the best bounded fit, its squared error on the data, and the least of any tried."""
    predicted, least = predict(np.arange(len(fits)), 1), np.inf
    count = _FINE_STEPS if predicted.min() < _FINE**2 * runs.variation else 1
    if needed := _steps_for_long_intervals(runs, fits[:1]):
        # Otherwise the winner would be a fit whose error cancels that of the steps.
        count, clean = needed, np.arange(len(fits) // len(_FORMS))
        predicted[clean] = predict(clean, count)
    order = np.argsort(predicted, kind="stable")
    squared = runs.terms.widths(fits.shape[-1])[-1]
    for short in np.array_split(order, len(order) // _SHORTLIST):
        squares, largest = _tried(runs, fits[short], 1, _FURTHER * horizon)
        bounded = largest <= BOUND * runs.radius
        if count > 1:
            predicted[short], squares = (
                predict(short, count),
                _tried(runs, fits[short], count, 1)[0],
            )
        errors = squares.sum(axis=(0, 2))
        least = min(least, errors.min())
        if bounded[horizon - 1].any():
            # A fit to all the data may be worse than its sibling that was tested.
            scores = np.maximum(predicted[short], errors * _HELD_OUT)
            good = bounded[horizon - 1]
            if (lasting := bounded[-1] & (scores <= _PRICE**2 * scores[good].min())).any():
                good = lasting
            tied = np.flatnonzero(good & (scores <= _TIE**2 * scores[good].min()))
            best = tied[errors[tied].argmin()]
            # Among fits that are all but exact, the steps' error would decide. A linear one wins.
            linear = np.count_nonzero(fits[short, fits.shape[1] - squared :], axis=(1, 2)) == 0
            exact = np.flatnonzero(good & linear & (scores < _EXACT**2 * runs.variation))
            if len(exact) and not linear[best]:
                best = exact[scores[exact].argmin()]
            return int(short[best]), float(errors[best]), least
    raise not_bounded(horizon)


def _steps_for_long_intervals(runs: Runs, weights: Array) -> int:
    """Return the steps per interval that a fit needs, or 0 if one adds little to its error."""
    rough = _tried(runs, weights, 1, 1)[0].sum()
    if not _STEP_ERROR**2 * runs.variation < rough < runs.variation:
        return 0
    if _TIE**2 * _tried(runs, weights, 2, 1)[0].sum() >= rough:
        return 0
    # The method is of fourth order, and the errors are squared.
    return max(int((rough / runs.variation / _STEP_ERROR**2) ** (1 / 8)), _FINE_STEPS)


def not_bounded(horizon: int) -> SolverError:
    return SolverError(
        f"no regularization gives a model that follows the data and stays bounded for {horizon} "
        "times their duration; try another size or degree=1, or horizon=1 if the solution does grow"
    )


def _resolving(runs: Runs, weights: Array) -> Substeps:
    """Return steps so short that the integration adds little to the error of one model."""
    ensemble = Ensemble(runs, weights)
    stepper, last = Substeps(runs.times, 1, float(ensemble.rates()[0])), np.inf
    floor = EPS * (abs(runs.states) ** 2).sum()
    while True:
        error = ensemble.run(stepper, runs.states[0])[0].sum()
        settled = stepper.count > 1 and abs(error - last) <= 2 * _SETTLED * error + floor
        if settled or stepper.count >= _MOST_STEPS:
            return stepper
        stepper, last = stepper.with_(count=2 * stepper.count), error
