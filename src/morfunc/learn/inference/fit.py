"""`operator_inference`: a small differential equation, fitted to trajectories."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from morfunc._base.checks import EPS, Array, as_count, as_finite, warn
from morfunc.errors import InputError
from morfunc.learn.dynamics.series import as_states, as_times
from morfunc.learn.inference.model import InferredModel, initial_value
from morfunc.learn.inference.runs import NODES, Runs
from morfunc.learn.inference.search import (
    Choice,
    choose,
    holds_out_runs,
    initial_fit,
    leading_modes,
    not_bounded,
)
from morfunc.learn.inference.signals import Sampled, as_sampled, as_signals, is_symbolic
from morfunc.learn.inference.terms import features, independent, terms_of, values_at
from morfunc.linalg.svd import pod
from morfunc.models.history import History
from morfunc.models.instationary import InstationaryModel
from morfunc.operators.product import as_product
from morfunc.parameters.expressions import Expression, time
from morfunc.parameters.samples import Samples, wrap_samples
from morfunc.parameters.space import ParameterSpace, gather
from morfunc.parameters.times import at_times
from morfunc.reduction.snapshots import Snapshots
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors_for, concat

#: With fewer times, a cubic spline and a held-out end have nothing to stand on.
_MIN_TIMES = 8
#: The folds find their own modes among so many times more, and so many besides.
_SPARE_FACTOR, _SPARE = 3, 10
#: A mode is the rounding of the mean if it is below so many roundings of the data.
_ROUNDINGS = 16
#: The mean gets no vector if a mode in its place cuts the squared error by this factor.
_GAIN = 100
#: A fit of the initial values that misses this share of the data's radius gets a warning.
_MISSED = 0.05
#: A model that misses this share of the data's variation is poor.
_POOR = 0.2
#: Where the modes hold the mean, its square cancels in the equation; rounding may leave this share.
_CANCELLED = 1e-3


def operator_inference(
    data: Snapshots | VectorsLike,
    times: ArrayLike,
    *,
    size: int,
    degree: int = 2,
    inputs: Any = None,
    coefficients: Any = None,
    product: Any = None,
    horizon: int | None = None,
) -> InferredModel:
    """Fit ``z' = c + B u(t) + A z + H(z, z)`` to the POD coefficients `z` of trajectories.

    This is the method of Peherstorfer and Willcox, in integral form. Of about a hundred
    regularized fits, it takes the one that best predicts held-out data and stays bounded.

    Parameters
    ----------
    data
        One trajectory, with its states as columns, or as numbers; or `Snapshots` of several, at the
        same times.
    times
        The time of each state. They may be unequal and start anywhere. They are sorted, and states
        at the same time are averaged.
    size
        The number of basis vectors; fewer if the data have no more. The first is the data's mean,
        with the coefficient 1, unless the modes hold it already. The others are orthonormal.
    degree
        1 leaves out the quadratic term.
    inputs
        Expressions in `morfunc.time` and the parameters. Or values at the times, of shape
        ``(m, len(times))`` or ``(len(data), m, len(times))``, which a cubic spline joins; or a
        function of one time that gives them.
    coefficients
        Each term is affine in these expressions, and in 1; by default in all parameters. A mapping
        has a list for any of ``"constant"``, ``"inputs"``, ``"linear"``, ``"quadratic"`` and
        ``"initial"``. The initial value is affine in all parameters unless that key is given.
    product
        The inner product of the POD and of the errors. It should weigh fields of different units.
    horizon
        The model must stay bounded for so many times the duration of the data; 4 by default.

    Returns
    -------
    ReducedModel
        Its ``with_`` also takes `end_time`, `times`, `initial` and `inputs`. `validation_errors`
        has a relative error for each trajectory, from a basis and a fit that have not seen it. With
        too few trajectories for that, it is the error on the last fifth of the times, held out.

    Raises
    ------
    SolverError
        If no fit stays bounded.

    Examples
    --------
    >>> import numpy as np
    >>> from morfunc import learn
    >>> times = np.linspace(-3, 3, 30)
    >>> rom = learn.operator_inference(1 / (1 + np.exp(-times[None])), times, size=1)
    >>> later = rom.with_(end_time=20)  # The logistic equation levels off.
    >>> later.reconstruct(later.solve(keep=-1)).to_numpy().round(4)
    array([[1.]])
    """
    size = as_count(size, "size", minimum=1)
    horizon = as_count(4 if horizon is None else horizon, "horizon", minimum=1)
    if as_count(degree, "degree", minimum=1) > 2:
        raise InputError(f"degree must be 1 or 2, got {degree}; add products as further unknowns")
    samples, vectors, given = _trajectories(data, times, product)
    product = None if product is None else as_product(product, vectors.space)
    times, slots = np.unique(given, return_inverse=True)
    if len(times) < _MIN_TIMES:
        raise InputError(
            f"too few samples: it takes {_MIN_TIMES} different times, got {len(times)}"
        )
    shares = 1 / np.bincount(slots)[slots]
    averaging = scipy.sparse.csr_array((shares, (slots, np.arange(len(slots)))))

    def by_time(rows: Array) -> Array:
        """Turn ``(..., K len(given))`` into ``(T, K, ...)``."""
        moved = rows.reshape(*rows.shape[:-1], len(samples), len(given)).T
        return (averaging @ moved.reshape(len(given), -1)).reshape(len(times), *moved.shape[1:])  # type: ignore[no-any-return]

    signals, drive = _inputs(inputs, samples, given, times, averaging)
    terms = terms_of(coefficients, samples, degree, drive)
    mean = vectors @ np.full(len(vectors), 1 / len(vectors))
    centred, squares = vectors - mean, vectors.norm(product) ** 2
    found = pod(centred, size=_SPARE_FACTOR * size + _SPARE, product=product)
    rank = int((found.singular_values > _ROUNDINGS * EPS * np.sqrt(squares.sum())).sum())
    if not rank:
        raise InputError("the snapshots are all the same, so there are no dynamics to infer")
    modes, states = found.modes[:rank], found.coefficients[:rank]
    missed = (centred - modes @ states).norm(product) ** 2
    drive = (drive - terms.levels) / terms.spreads
    states, missed, squares = map(by_time, (states, missed, squares))
    runs = Runs(samples, times - times[0], states, missed, squares, drive, terms)
    # The folds follow the order of the parameters, so that of the trajectories does not matter.
    order = np.lexsort([_distances(runs), *samples.to_numpy().T])
    runs = runs.part(order)

    basis, centre = _basis(mean, modes, runs, size, product)
    lifts, fitted = len(basis) - len(centre), leading_modes(runs, len(centre))
    choice, rows = choose(runs, len(centre), horizon), initial_fit(fitted)
    _judge(choice, fitted.variation, horizon, len(centre) < rank)
    _doubt(fitted, rows, centre)
    rows = np.pad(rows, ((0, 0), (lifts, 0)))
    rows[0] += np.append([1] * lifts, centre)
    model = InstationaryModel(
        *terms.equation(choice.weights, signals, centre, lifts),
        initial=initial_value(list(terms.initial), rows, samples.space),
        end_time=runs.times[-1],
        stepper=choice.stepper,
    )
    reason, values = "size" if len(basis) == size else "rank", found.singular_values[: len(centre)]
    return InferredModel(
        model,
        basis,
        History("operator_inference", reason, singular_values=values),
        validation_errors=choice.validation_errors[np.argsort(order)],
        start=float(times[0]),
        data=runs,
        places=np.argsort(order),
        horizon=horizon,
        weights=choice.weights,
        centre=centre,
        signals=signals,
        product=product,
    )


def _trajectories(data: Any, times: ArrayLike, product: Any) -> tuple[Samples, Vectors, Array]:
    given = as_times(times)
    if not isinstance(data, Snapshots):
        vectors = as_vectors_for(product, as_states(data, len(given)))
        data = Snapshots(wrap_samples(ParameterSpace(), np.zeros((1, 0))), vectors)
    if data.compress is not None:
        raise InputError(
            "compressed snapshots have lost their times; compute them without compress="
        )
    if not len(data) or (data.counts != len(given)).any():
        raise InputError(
            f"each trajectory must have a state for each of the {len(given)} times, as its "
            f"columns, but they have {sorted(set(data.counts.tolist()))}"
        )
    as_finite(data.vectors.norm(), "the norms of the snapshots")
    return data.samples, data.vectors, given


def _inputs(
    inputs: Any, samples: Samples, given: Array, times: Array, averaging: Any
) -> tuple[tuple[Expression, ...], Array]:
    """Return the model's inputs, and those of each trajectory as `Runs` holds them."""
    nodes = ((times - times[0])[:-1, None] + np.diff(times)[:, None] * NODES).ravel()
    space = ParameterSpace([*samples.space, time])
    runs = [as_signals(inputs, times)] if is_symbolic(inputs) else [()]
    if inputs is not None and not is_symbolic(inputs):
        values = as_sampled(inputs, given)
        if values.ndim == 3 and len(values) != len(samples):
            raise InputError(f"there are {len(samples)} trajectories, but inputs for {len(values)}")
        same = values.ndim == 2 or (values == values[0]).all()
        each = values.reshape(-1, *values.shape[-2:])[: 1 if same else None]
        runs = [as_signals((averaging @ rows.T).T, times) for rows in each]
    for name in (p.name for p in gather(runs[0]) if p not in space):
        raise InputError(f"an input depends on {name!r}, which is no parameter of the data")
    drives = [
        values_at(runs[k % len(runs)], at_times(samples[[k]], space, nodes))
        for k in range(len(samples))
    ]
    signals = runs[0] if len(runs) == 1 else (Sampled(np.zeros(0), np.zeros(0)),) * len(runs[0])
    shape = (len(times) - 1, len(NODES), len(samples), len(signals))
    return signals, np.stack(drives, axis=1).reshape(shape)


def _distances(runs: Runs) -> Array:
    """Return each trajectory's squared distance from the mean."""
    return ((abs(runs.states) ** 2).sum(axis=-1) + runs.missed).sum(axis=0)  # type: ignore[no-any-return]


def _basis(
    mean: Vectors, modes: Vectors, runs: Runs, size: int, product: Any
) -> tuple[Vectors, Array]:
    """Return the basis, and the coefficients of the mean in its modes: zeros if it comes first."""
    own = modes[:size]
    centre = own.inner(mean, product)[:, 0]
    outside = (mean - own @ centre).norm(product)[0] ** 2 * runs.missed.size
    without, beside = (
        leading_modes(runs, min(n, len(modes))).missed.sum() for n in (size, size - 1)
    )
    rounding = (_ROUNDINGS * EPS) ** 2 * runs.squares.sum()
    if outside <= rounding or _GAIN * (without + outside) < beside:
        return own, centre
    if size == 1:
        raise InputError("size must be at least 2 for these data, as one vector is their mean")
    return concat([mean, own := modes[: size - 1]]), np.zeros(len(own))


def _judge(choice: Choice, variation: float, horizon: int, truncated: bool) -> None:
    """Refuse a fit that is bounded only by ignoring the data, and warn of any other poor one."""
    if choice.error > _POOR**2 * variation:
        if choice.least < _POOR**2 * choice.error:
            raise not_bounded(horizon)
        more = "a larger size" if truncated else "adding the velocities to a state that swings"
        warn(
            f"the model misses the data by {np.sqrt(choice.error / variation):.0%} of their "
            f"variation; try {more}, shorter time steps, inputs= or coefficients="
        )


def _doubt(runs: Runs, initial: Array, centre: Array) -> None:
    """Warn of what the data leave open."""
    terms, samples = runs.terms, runs.samples
    thetas = values_at(terms.initial, samples)
    missed = np.linalg.norm(thetas @ initial - runs.states[0], axis=-1).max()
    if missed > _MISSED * runs.radius or not independent(thetas):
        warn(
            "the parameters do not determine the initial values as an affine sum; pass "
            "coefficients={'initial': [...], ...}, or set one by with_(initial=...)"
        )
    if terms.quadratic and EPS * np.linalg.norm(centre) ** 2 > _CANCELLED * runs.radius**2:
        warn(
            "the data vary so little beside their mean that rounding spoils the model; subtract it"
        )
    if samples.space and not holds_out_runs(runs):
        warn(
            "the trajectories are too few to leave any out, so validation_errors tell of later "
            "times and not of other parameters; add trajectories"
        )
    loads = features(terms.blocks(samples), runs.inputs, np.zeros((*runs.inputs.shape[:-1], 0)))
    if not independent(loads.reshape(-1, loads.shape[-1])):
        warn(
            "the data do not tell the inputs from each other or from the constant term, so the "
            "model may be wrong for other inputs; vary them independently"
        )
