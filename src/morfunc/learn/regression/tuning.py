"""Choosing a kernel by cross-validation, and fitting with it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from morfunc._base.checks import EPS, Array
from morfunc._base.threads import serial_blas
from morfunc.learn.regression.holdout import groups_by_size
from morfunc.learn.regression.kernels import SHAPES, Factorization, Kernel, KernelRegression

#: A trial costs the cube of the points. So the search runs on a few, and is adjusted on more.
_FEW, _MORE = 200, 1000
#: Widths in units of the data's extent, and variances of noise, from which the search starts.
_WIDTHS, _NOISES = (0.25, 1.0, 4.0), (0.0, 1e-6, 1e-2)
_WIDEST, _NARROWEST = 2.0**12, 2.0**-10
#: Variances of noise are tried in steps of this factor, from the smallest that counts.
_NOISE_STEP, _LEAST_NOISE = 30.0, 1e-12
#: A change must lower the error to this fraction. Smaller gains are luck, or rounding.
_GAIN = 0.97
_ROUNDS = 8
#: With fewer samples for each axis, separate widths fit the validation and not the function.
_PER_WIDTH = 5
#: The search looks at this many combinations of the quantities.
_SKETCH = 48
#: A prediction costs a kernel value for each centre. These numbers of them are tried, and may add
#: this fraction of the validation error.
_CENTERS, _ADDED = (400, 1000), 0.3

Score = Callable[[Kernel], float]


def fit_kernel(
    points: Array, values: Array, partitions: list[Array], *, smooth: bool
) -> tuple[KernelRegression, list[Array]]:
    """Return a regression, and for each partition its predictions without each sample's group.

    `values` has a row for each point. Those at the very same point are averaged.
    """
    points, first, back = np.unique(points, axis=0, return_index=True, return_inverse=True)
    back, means = back.ravel(), np.zeros((len(points), values.shape[1]))
    center = values.mean(axis=0)
    np.add.at(means, back, values - center)
    means /= np.bincount(back)[:, None]
    partitions = [partition[first] for partition in partitions]
    with serial_blas():
        kernel = _choose(points, means, partitions, smooth)
    factors = _factorize(kernel, points)
    kernel, (weights, trend) = factors.kernel, factors.solve(means)
    predictions, amplitudes = list[Array](), np.zeros(values.shape[1])
    for partition in partitions:
        errors, variances = factors.left_out(weights, groups_by_size(partition))
        share = _share_between_slices(factors, partition, variances) if predictions else 1.0
        predictions.append((center + means - share * errors)[back])
        ratios = (errors**2 / variances[:, None])[partition >= 0]
        amplitudes = np.maximum(amplitudes, np.sqrt(ratios.mean(axis=0)))
    whole = KernelRegression(kernel, points, points, weights, trend, None, None)
    regression = _with_fewer_centers(whole, _typical(predictions[0] - values))
    if smooth:
        regression = regression.with_(amplitudes=amplitudes)
    else:
        regression = regression.with_(residuals=means - regression.predict(points, whole.width))
    offset = np.eye(len(trend), 1) * center
    return regression.with_(trend=regression.trend + offset), predictions


def _with_fewer_centers(whole: KernelRegression, error: float) -> KernelRegression:
    """Imitate a regression on many points by a cheaper one, if that adds little to its error."""
    kernel, points = whole.kernel, whole.points
    if not (counts := [count for count in _CENTERS if 2 * count <= len(points)]):
        return whole
    some = np.random.default_rng(0).permutation(len(points))
    # Between the points, and not at them, is where a fit to them may stray.
    scaled = points / kernel.widths
    neighbours = KDTree(scaled).query(scaled[some[-_MORE:]], 5)[1][:, -1]
    between = (points[some[-_MORE:]] + points[neighbours]) / 2
    values, expected = (whole.predict(x, whole.width) for x in (points, between))
    for count in counts:
        centers = points[some[:count]]
        matrix = np.hstack([kernel.matrix(points, centers), kernel.trend(points)])
        # Damping at the level of rounding keeps digits that a cut of singular values would lose.
        q, r = np.linalg.qr(np.vstack([matrix, EPS * count**0.5 * np.eye(matrix.shape[1])]))
        found = np.linalg.solve(r, q[: len(points)].T @ values)
        fewer = whole.with_(centers=centers, weights=found[:count], trend=found[count:])
        if _typical(fewer.predict(between, whole.width) - expected) <= _ADDED * error:
            return fewer
    return whole


def _typical(errors: Array) -> float:
    return float(np.linalg.norm(errors, axis=1).mean())


def _share_between_slices(factors: Factorization, partition: Array, variances: Array) -> float:
    """Return how much smaller the error is between a grid's slices than at one that is left out.

    Leaving one out doubles the spacing, which costs a smooth kernel far more than a factor of two.
    """
    points = factors.points
    some = np.random.default_rng(0).permutation(len(points))[:_FEW]
    distances = np.where(partition[some, None] == partition, np.inf, cdist(points[some], points))
    between = (points[some] + points[distances.round(9).argmin(axis=1)]) / 2
    return float(min(factors.variance(between).mean() / variances[partition >= 0].mean(), 1) ** 0.5)


def _factorize(kernel: Kernel, points: Array) -> Factorization:
    """Factorize, with more noise if a kernel that was tried on fewer points needs it."""
    try:
        return Factorization(kernel, points)
    except np.linalg.LinAlgError:
        noise = _NOISE_STEP * max(kernel.noise, EPS * len(points))
        return Factorization(kernel.with_(noise=noise), points)


def _choose(points: Array, values: Array, partitions: list[Array], smooth: bool) -> Kernel:
    """Search from the best start of each shape, and take the best end."""
    count, dimension = points.shape
    values = values / (abs(values).max(initial=0) or 1)
    if values.shape[1] > _SKETCH:
        # The leading principal components, from one step of subspace iteration, and a random
        # sketch of the rest. Neither depends on the signs or the order of the quantities.
        probes = values.T @ np.random.default_rng(0).standard_normal((count, _SKETCH))
        leading = np.linalg.qr(probes)[0]
        rest = values - (values @ leading) @ leading.T
        sketch = rest @ (rest.T @ np.random.default_rng(1).standard_normal((count, _SKETCH // 3)))
        sketch *= np.linalg.norm(rest) / (np.linalg.norm(sketch) or 1)
        values = np.hstack([values @ leading, sketch])
    shuffled = np.random.default_rng(0).permutation(count)

    def score_on(number: int) -> Score:
        some = np.sort(shuffled[:number])
        groups = [groups_by_size(partition[some]) for partition in partitions]
        return functools.partial(_score, points[some], values[some], groups, smooth)

    score, enough = score_on(_FEW), partitions[0].max() + 1 >= _PER_WIDTH * dimension
    axes = list(np.eye(dimension)) if dimension > 1 and enough else []
    ones, ends = np.ones(dimension), []
    for shape in SHAPES:
        starts = [Kernel(shape, w * ones, noise, False) for w in _WIDTHS for noise in _NOISES]
        ends.append(_descend(score, _best(score, starts), [ones, *axes], _ROUNDS))
    if count <= _FEW:
        return _best(score, ends)
    score = score_on(_MORE)
    return _descend(score, _best(score, ends), [ones], _ROUNDS // 2)


def _best(score: Score, kernels: list[Kernel]) -> Kernel:
    """Return the first kernel that is as good as any."""
    scores = np.array([score(kernel) for kernel in kernels])
    return kernels[int(np.argmax(_GAIN * scores <= scores.min()))]


def _descend(score: Score, kernel: Kernel, directions: list[Array], rounds: int) -> Kernel:
    """Make each move for as long as it pays, until none does."""
    least = score(kernel)
    for _ in range(rounds):
        before = least
        for move in _moves(directions):
            while (found := score(trial := move(kernel))) < _GAIN * least:
                kernel, least = trial, found
        if least == before:
            break
    return kernel


def _moves(directions: list[Array]) -> Iterator[Callable[[Kernel], Kernel]]:
    def widen(factors: Array, k: Kernel) -> Kernel:
        return k.with_(widths=(k.widths * factors).clip(_NARROWEST, _WIDEST))

    for direction in directions:
        yield functools.partial(widen, 2.0**direction)
        yield functools.partial(widen, 0.5**direction)
    yield lambda k: k.with_(noise=min(max(k.noise * _NOISE_STEP, _LEAST_NOISE), 1.0))
    yield lambda k: k.with_(noise=k.noise / _NOISE_STEP)
    yield lambda k: k.with_(noise=0.0)
    yield lambda k: k.with_(linear=not k.linear)


def _score(
    points: Array, values: Array, groups: list[list[Array]], smooth: bool, kernel: Kernel
) -> float:
    """Return the root mean square of the errors at left-out points, with those of rounding.

    A Gaussian process must also know where it errs. Its score is the geometric mean of its
    calibrated standard deviations, which is least where the left-out values are most probable.
    """
    if kernel.linear and len(points) < 2 * (points.shape[1] + 1):
        return np.inf
    try:
        factors = Factorization(kernel, points)
        weights = factors.solve(values)[0]
        errors, variances = zip(*(factors.left_out(weights, g) for g in groups), strict=True)
    except np.linalg.LinAlgError:
        return np.inf
    rounding = EPS * (np.linalg.norm(weights) + len(points))
    squares = (np.array(errors) ** 2).sum(axis=2)
    if not smooth:
        return float(np.sqrt(squares.max(axis=0).mean()) + rounding)
    tried = np.isfinite(variances)
    spreads = np.array(variances)[tried]
    return float(
        np.sqrt((squares[tried] / spreads).mean() * np.exp(np.log(spreads).mean())) + rounding
    )
