"""`greedy`: the weak greedy search of the reduced basis method."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Literal, NamedTuple

import numpy as np

from morfunc._base.checks import Array, as_count, as_tolerance, describe
from morfunc._base.progress import ProgressOption, reporting
from morfunc._base.threads import chunks, serial_blas
from morfunc.errors import InputError, InputTypeError
from morfunc.linalg.orthogonal import RANK_TOLERANCE
from morfunc.linalg.svd import Truncation, decompose
from morfunc.models.history import History
from morfunc.models.reduced import ReducedModel
from morfunc.parameters.samples import Samples
from morfunc.protocols import Model
from morfunc.reduction.projection import Projection
from morfunc.reduction.snapshots import Snapshots, Training, snapshots, solve, training_samples
from morfunc.reduction.sweep import batches
from morfunc.vectors.array import Vectors, as_vectors, weigh

#: The relative tolerance of a search that was given no limit at all.
_DEFAULT_RTOL = 1e-6
#: A snapshot brings the error at its own parameter down to round-off. If that is not even this
#: fraction of the error before, it was round-off already, and the new vector is noise.
_GAIN = 0.25
#: Full vectors that are reconstructed at a time to measure true errors.
_BLOCK = 64
#: A mode this far below the first is not worth a place in the basis yet.
_SIGNIFICANT = 1e-4


def greedy(
    model: Model,
    training: Training,
    *,
    size: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    start: ReducedModel | None = None,
    criterion: Literal["estimate", "error"] | None = None,
    modes: int = 1,
    progress: ProgressOption = None,
    pool: Executor | None = None,
) -> ReducedModel:
    """Reduce a model by adding, again and again, the solution that it approximates worst.

    Each step takes one full solve, and extends the projection and the error bound by one vector.
    Of a trajectory, that is the leading POD mode of what the basis misses of it (POD-greedy).
    The search stops at the first limit that it reaches, or when the basis cannot grow;
    ``rom.history`` tells which. Without any limit, `rtol` is 1e-6.

    Parameters
    ----------
    model
        A stationary, time-dependent or reduced model.
    training
        The parameters to search, or `Snapshots` to spare the solves.
    size
        The most basis vectors to take.
    rtol, atol
        Stop when the largest criterion is at most `rtol` times that of an empty basis, or `atol`.
    start
        Go on from the basis of this reduced model.
    criterion
        ``"estimate"``, the error bound, is the default if the model has a coercivity bound. The
        true ``"error"`` takes a full solve for every training parameter first.
    modes
        How many modes of a trajectory a step adds. More take fewer solves, for a larger basis.
    progress, pool
        As in `snapshots`.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 2), resolution=8)
    >>> rom = mf.greedy(fom, fom.parameters.grid(3), rtol=1e-3)
    >>> rom.history.reason, bool(rom.history.errors[-1] <= 1e-3 * rom.history.errors[0])
    ('rtol', True)
    """
    limits = _Limits.checked(size, rtol, atol)
    as_count(modes, "modes", minimum=1)
    projection = Projection(model)
    search = _Search(model, projection, training, criterion, progress, pool)
    # Between the short calls of a step, idle BLAS threads would spin on the cores of the sweep.
    threads = serial_blas() if projection.fom._sparse else nullcontext()

    with threads, reporting(progress, "greedy", size) as report:
        errors = search.errors()
        first = errors.max()
        if start is not None:
            search.resume(start, size)
            errors = search.errors()
        while True:
            worst, n = int(errors.argmax()), len(projection.basis)
            search.log(n, errors[worst])
            report(n, float(errors[worst]))
            if reason := limits.reached(n, errors[worst], first):
                return search.result(n, reason)
            solution = search.snapshot(worst, size)
            room = modes if size is None else min(modes, size - n)
            if not projection.extend(_directions(solution, projection, room)):
                return search.result(n, "rank")
            before, errors = errors[worst], search.errors()
            if len(solution) == 1 and errors[worst] > _GAIN * before:
                return search.result(n, "rank")
            search.select(worst)


def _directions(solution: Vectors, projection: Projection, count: int) -> Vectors:
    """Return a single solution, or the leading modes of a trajectory's distance to the basis."""
    if len(solution) == 1:
        return solution
    basis, product = projection.basis, projection.fom.product
    missed = solution - basis @ basis.inner(weigh(product, solution))
    found = decompose(missed, Truncation(count, _SIGNIFICANT, 0.0), product)[0]
    noise = RANK_TOLERANCE * np.hypot.reduce(solution.norm(product))
    return found.modes[found.singular_values > noise]


class _Limits(NamedTuple):
    size: int | None
    rtol: float | None
    atol: float | None

    @classmethod
    def checked(cls, size: int | None, rtol: float | None, atol: float | None) -> _Limits:
        if size is None and rtol is None and atol is None:
            rtol = _DEFAULT_RTOL
        return cls(
            None if size is None else as_count(size, "size"),
            None if rtol is None else as_tolerance(rtol, "rtol"),
            None if atol is None else as_tolerance(atol, "atol"),
        )

    def reached(self, size: int, error: float, first: float) -> str | None:
        if self.atol is not None and error <= self.atol:
            return "atol"
        if self.rtol is not None and error <= self.rtol * first:
            return "rtol"
        return "size" if self.size is not None and size >= self.size else None


class _Search:
    """The training set of a search: its errors, its solutions, and the steps taken so far."""

    def __init__(
        self,
        model: Model,
        projection: Projection,
        training: Training,
        criterion: str | None,
        progress: ProgressOption,
        pool: Executor | None,
    ) -> None:
        if criterion not in (None, "estimate", "error"):
            raise InputError(f"criterion must be 'estimate' or 'error', got {describe(criterion)}")
        self._model, self._projection, self._pool = model, projection, pool
        self._samples = training_samples(model, training)
        self._criterion = criterion or ("estimate" if projection.reduced().certified else "error")
        self._solutions: Vectors | None = None
        # Compressed snapshots do not hold the states, so those are computed again.
        exact = isinstance(training, Snapshots) and training.compress is None
        if self._criterion == "error" or exact:
            data = snapshots(
                model, training if exact else self._samples, progress=progress, pool=pool
            )
            self._solutions = data.vectors
            if len(data.vectors) != len(projection.fom._at_states(self._samples)):
                raise InputError("these snapshots are of a model with another number of time steps")
        self._last: tuple[int, Vectors] | None = None
        self._sizes: list[int] = []
        self._largest: list[float] = []
        self._selected: list[Array] = []

    def errors(self) -> Array:
        """Return the criterion at every training parameter, for the basis as it stands."""
        rom = self._projection.reduced()
        if self._criterion == "estimate" or self._solutions is None:
            return np.concatenate(list(batches(_estimates, rom, self._samples, self._pool)))
        u = np.hstack(list(batches(ReducedModel._solutions, rom, self._samples, self._pool)))
        basis, product = self._projection.basis, self._projection.fom.product
        parts = chunks(u.shape[1], _BLOCK)
        norms = np.concatenate(
            [(self._solutions[p] - basis @ u[:, p]).norm(product) for p in parts]
        )
        return np.hypot.reduce(norms.reshape(len(self._samples), -1), axis=1)  # type: ignore[no-any-return]

    def snapshot(self, index: int, steps: int | None) -> Vectors:
        if self._solutions is not None:
            length = len(self._solutions) // len(self._samples)
            return self._solutions[index * length : (index + 1) * length]
        # POD-greedy often selects one parameter several times in a row.
        if self._last is None or self._last[0] != index:
            self._last = (index, solve(self._model, steps, self._samples[index]))
        return self._last[1]

    def resume(self, start: ReducedModel, size: int | None) -> None:
        """Take over a basis, and the steps that led to it if they were of this kind."""
        if not isinstance(start, ReducedModel) or start.basis is None:
            raise InputTypeError(
                f"start must be a ReducedModel with a basis, got {describe(start)}"
            )
        basis = as_vectors(start.basis, self._model.space, "the basis of start")[:size]
        self._projection.extend(basis)
        history = start.history._truncated(len(basis))
        same = history.criterion == self._criterion and start.parameters == self._samples.space
        if same and history.selected is not None:
            self._sizes, self._largest = list(history.sizes[:-1]), list(history.errors[:-1])
            self._selected = list(history.selected._array)

    def log(self, size: int, largest: float) -> None:
        self._sizes.append(size)
        self._largest.append(largest)

    def select(self, index: int) -> None:
        self._selected.append(self._samples._array[index])

    def result(self, size: int, reason: str) -> ReducedModel:
        history = History(
            "greedy",
            reason,
            self._criterion,
            np.array(self._sizes),
            np.array(self._largest),
            self._samples.space.samples(self._selected),
        )
        rom = self._projection.reduced(self._projection.basis.joined())
        return rom.truncate(size).with_(history=history)


def _estimates(rom: ReducedModel, samples: Samples) -> Array:
    bounds = rom._bounds()
    return bounds.bound(rom._solutions(samples), samples)
