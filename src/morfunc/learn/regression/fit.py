"""From snapshots to a validated surrogate. After one POD, all work is on small coordinates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from morfunc._base.checks import Array
from morfunc.learn.regression.foreign import ForeignRegression, Regressor
from morfunc.learn.regression.holdout import folds, partitions
from morfunc.learn.regression.model import (
    Predictor,
    Quantity,
    Surrogate,
    Validation,
    as_columns,
    from_columns,
)
from morfunc.learn.regression.region import Region
from morfunc.learn.regression.tuning import fit_kernel
from morfunc.linalg.gramian import MAX_GRAMIAN
from morfunc.linalg.svd import pod
from morfunc.models.history import History
from morfunc.parameters.samples import flat_array
from morfunc.reduction.snapshots import Snapshots

Method: TypeAlias = Literal["kernel", "gaussian"] | Regressor
#: Takes the number of a partition, the mask of a fold, and perhaps a basis for the first axis.
HeldOut: TypeAlias = Callable[[int, Array, Array | None], Array]

#: The operations that the bases of all folds may take, unless that leaves too few folds.
_BUDGET, _MIN_FOLDS, _MAX_FOLDS = 2e8, 5, 64
#: A foreign regressor is fitted anew for each fold.
_FOREIGN_FOLDS = 20
#: The bases of the folds have at least this many modes, and are sought among twice as many.
_MODES = 128
#: Variation below this fraction of the values is rounding.
_CONSTANT = 1e-12


class Settings(NamedTuple):
    size: int | None
    rtol: float
    product: Any
    method: Method
    times: Array | None


class Fit(NamedTuple):
    rom: Surrogate
    #: Each snapshot's validation error, as a fraction of the largest distance from the mean.
    misfits: Array
    #: Whether the regression predicts hardly better than the mean does.
    useless: bool


def fit(data: Snapshots, outputs: Array | None, settings: Settings) -> Fit:
    """Fit and validate. The samples are sorted first, so that their order changes nothing."""
    count, size = len(data), settings.size
    order = np.lexsort(flat_array(data.samples).T[::-1])
    back, states = order.argsort(), len(data.vectors) // count
    region = Region(data.samples[order])
    groups = partitions(region.points)
    vectors = data.vectors[(order[:, None] * states + np.arange(states)).ravel()]

    limit = None if size is None or len(vectors) <= MAX_GRAMIAN else 2 * size + 16
    whole = pod(vectors, size=limit, product=settings.product)
    rank = len(whole.modes)
    c = whole.coefficients.reshape(rank, count, states).transpose(1, 0, 2)
    rests = (vectors - whole.modes @ whole.coefficients).norm(settings.product)
    rests = (rests**2).reshape(count, states).sum(axis=1)
    size, reason = _size(whole.coefficients, whole.singular_values, settings)

    coefficients, held_out = _regress(region.points, c[:, :size], groups, settings.method, c)
    squares = rests + _squared_errors(c, size, groups, held_out, isinstance(settings.method, str))
    norms = np.sqrt(_squares(c).sum(axis=1) + rests)
    # A snapshot that vanishes has no relative error, so it is compared with the largest.
    errors = np.sqrt(squares) / np.where(norms > _CONSTANT * norms.max(), norms, norms.max() or 1)
    missed = np.sqrt(_tails(_squares(c)).mean(axis=0)[: size + 1] + rests.mean())
    variation = np.sqrt(_squares(c - c.mean(axis=0)).sum(axis=1) + rests)
    variation = variation.clip(_CONSTANT * norms.max() or 1)
    misfits = np.sqrt(squares[-1]) / variation.max()
    useless = squares[-1].mean() - missed[-1] ** 2 > (variation**2).mean() / 2

    quantities, output_errors = None, np.zeros((count, 0))
    if outputs is not None and outputs.size:
        quantities, output_errors, more = _fit_outputs(region, outputs[order], groups, settings)
        misfits = np.maximum(misfits, more)
    history = History(
        "surrogate",
        reason,
        "validation error",
        sizes=np.arange(size + 1),
        errors=errors.max(axis=1),
        singular_values=whole.singular_values[:size],
        training=data.samples,
    )
    rom = Surrogate(
        model=Predictor(region, coefficients, quantities, settings.times),
        basis=whole.modes[:size],
        history=history,
        validation=Validation(errors[:, back], missed, output_errors[back]),
    )
    return Fit(rom, misfits[back], bool(useless))


def _size(coefficients: Array, values: Array, settings: Settings) -> tuple[int, str]:
    """Count the modes. `rtol` refers to the variation, which an offset leaves as it is."""
    wanted = len(values)
    if settings.rtol and wanted:
        leading = coefficients[:_MODES]
        variation = np.linalg.norm(leading - leading.mean(axis=1, keepdims=True), 2)
        wanted = max(int((values > settings.rtol * variation).sum()), 1)
    if settings.size is not None and settings.size <= wanted:
        return settings.size, "size"
    return wanted, "rtol" if wanted < len(values) else "rank"


def _regress(
    points: Array, kept: Array, groups: list[Array], method: Method, values: Array
) -> tuple[Quantity, HeldOut]:
    """Fit `kept`, the leading part of `values`; and tell how to predict those without a fold."""
    is_complex = np.iscomplexobj(values)
    if isinstance(method, str):
        # It is linear in the data, so one fit serves the bases of all folds.
        smooth = method == "gaussian"
        full, columns = fit_kernel(points, as_columns(values), groups, smooth=smooth)
        predictions = [from_columns(part, values.shape[1:], is_complex) for part in columns]

        def known(number: int, fold: Array, basis: Array | None) -> Array:
            return _in_basis(predictions[number][fold], basis)

        cut = full.leading(as_columns(kept).shape[1])
        return Quantity(cut, kept.shape[1:], is_complex), known

    def anew(y: Array, rows: Array | slice) -> Quantity:
        regression = ForeignRegression(method, points[rows], as_columns(y[rows]).copy())
        return Quantity(regression, y.shape[1:], is_complex)

    def refitted(number: int, fold: Array, basis: Array | None) -> Array:
        return anew(_in_basis(values, basis), ~fold).predict(points[fold])

    return anew(kept, slice(None)), refitted


def _squared_errors(
    c: Array, size: int, groups: list[Array], held_out: HeldOut, linear: bool
) -> Array:
    """Return the squared error of each left-out snapshot, for 0 to `size` modes of the others.

    With `a` its coefficients in their basis `B`, and `p` the predicted ones, that is for `j` modes
    ``‖c - B a‖² + Σ_{i<j} |aᵢ - pᵢ|² + Σ_{i≥j} |aᵢ|²``, in which nothing cancels.
    """
    count, rank, states = c.shape
    # A linear prediction from all modes lies in the span of the other snapshots: it needs no basis.
    complete = linear and size == rank
    modes = min(size, _MODES) if complete else size
    among = min(rank, 2 * max(modes, _MODES))
    cost = max(among, 1) ** 2 * count * states * len(groups)
    number = int(np.clip(_BUDGET // cost, _MIN_FOLDS, _MAX_FOLDS if linear else _FOREIGN_FOLDS))
    table = np.zeros((count, size + 1))
    for i, partition in enumerate(groups):
        for fold in folds(partition, number):
            others = np.hstack(list(c[~fold, :among]))
            square = np.asarray(np.linalg.qr(others.T, "r")).T
            left, values, _ = np.linalg.svd(square, full_matrices=False)
            basis = left[:, values > _CONSTANT / 10 * values.max(initial=0)][:, :modes]
            a = _in_basis(c[fold], basis)
            outside = _squares(c[fold, :among] - basis @ a).sum(1)
            outside += _squares(c[fold, among:]).sum(1)
            found = outside[:, None] + _tails(_squares(a))
            found[:, 1:] += _squares(a - held_out(i, fold, basis)).cumsum(axis=1)
            squares = found[:, np.arange(size + 1).clip(max=basis.shape[1])]
            if complete:
                squares[:, -1] = _squares(c[fold] - held_out(i, fold, None)).sum(axis=1)
            table[fold] = np.maximum(table[fold], squares)
    return table.T


def _fit_outputs(
    region: Region, y: Array, groups: list[Array], settings: Settings
) -> tuple[Quantity, Array, Array]:
    """Return the fit, each output's relative errors, and each sample's largest misfit."""

    def norms(values: Array) -> Array:
        return np.asarray(np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=2))

    sizes = norms(y).max(axis=0)
    sizes[sizes == 0] = 1
    # Each output has a unit of its own.
    variation = np.maximum(norms(y - y.mean(axis=0)).max(axis=0), _CONSTANT**0.5 * sizes)
    units = variation.reshape(-1, *[1] * (y.ndim - 2)) * np.ones(y.shape[1:])
    scaled, errors = y / units, np.zeros(y.shape[:2])
    quantity, held_out = _regress(region.points, scaled, groups, settings.method, scaled)
    for i, partition in enumerate(groups):
        for fold in folds(partition, _FOREIGN_FOLDS):
            errors[fold] = np.maximum(errors[fold], norms(scaled[fold] - held_out(i, fold, None)))
    return quantity.with_(units=units), errors * variation / sizes, errors.max(axis=1)


def _in_basis(c: Array, basis: Array | None) -> Array:
    return c if basis is None else basis.conj().T @ c[:, : len(basis)]


def _squares(c: Array) -> Array:
    """Sum the squares over the states."""
    return np.asarray((abs(c) ** 2).sum(axis=2))


def _tails(squares: Array) -> Array:
    """Return, in column `j`, the sum of the columns from `j` on; the last is zero."""
    return np.pad(squares, [(0, 0), (0, 1)])[:, ::-1].cumsum(axis=1)[:, ::-1]
