"""What a greedy search measures on a set of parameters."""

from __future__ import annotations

import numpy as np

from morfunc._base.checks import Array, describe
from morfunc._base.pools import Pool
from morfunc._base.progress import ProgressOption
from morfunc._base.threads import chunks
from morfunc.errors import InputError
from morfunc.models.reduced import ReducedModel
from morfunc.parameters.samples import Samples
from morfunc.protocols import Model
from morfunc.reduction.projection import Projection
from morfunc.reduction.snapshots import Snapshots, Training, take_snapshots, training_samples
from morfunc.reduction.sweep import batches
from morfunc.vectors.array import Vectors

CRITERIA = ("estimate", "output", "error")
#: Full vectors that are reconstructed at a time to measure true errors.
_BLOCK = 64


def choose_criterion(criterion: str | None, projection: Projection, dual: bool) -> str:
    if criterion not in (None, *CRITERIA):
        raise InputError(f"criterion must be one of {CRITERIA}, got {describe(criterion)}")
    outputs = projection.fom.outputs
    if criterion == "output" and (outputs is None or not outputs.range.dim):
        raise InputError("criterion='output' needs a model with outputs")
    if criterion is None and dual:
        return "output"
    return criterion or ("estimate" if projection.reduced().certified else "error")


class Points:
    """Some parameters, with their full solutions if those were given or are needed."""

    def __init__(
        self,
        model: Model,
        training: Training,
        criterion: str,
        progress: ProgressOption,
        pool: Pool,
    ) -> None:
        self.samples = training_samples(model, training)
        self._criterion, self._pool = criterion, pool
        self._solutions: Vectors | None = None
        # Compressed snapshots do not hold the states, so those are computed again.
        self.given = isinstance(training, Snapshots) and training.compress is None
        if criterion == "error" or self.given:
            source = training if self.given else self.samples
            self._solutions = take_snapshots(model, source, None, progress, pool).vectors
            equations = getattr(model, "model", model)
            if len(self._solutions) != len(equations._at_states(self.samples)):  # type: ignore[union-attr]
                raise InputError("these snapshots are of a model with another number of time steps")

    def solution(self, index: int) -> Vectors | None:
        if self._solutions is None:
            return None
        length = len(self._solutions) // len(self.samples)
        return self._solutions[index * length : (index + 1) * length]

    def errors(
        self, rom: ReducedModel, projection: Projection, among: Array | None = None
    ) -> Array:
        """Return the criterion at all parameters or some, for the projection's current `rom`."""
        if self._criterion != "error" or self._solutions is None:
            measure = _output_estimates if self._criterion == "output" else _estimates
            return np.concatenate(list(batches(measure, rom, self.samples, self._pool, among)))
        u = np.hstack(list(batches(ReducedModel._solutions, rom, self.samples, self._pool, among)))
        states = np.arange(len(self._solutions)).reshape(len(self.samples), -1)
        states = states if among is None else states[among]
        basis, product = projection.basis, projection.fom.product
        errors = (
            self._solutions[states.ravel()[part]] - basis @ u[:, part]
            for part in chunks(states.size, _BLOCK)
        )
        norms = np.concatenate([error.norm(product) for error in errors])
        return np.hypot.reduce(norms.reshape(states.shape), axis=1)  # type: ignore[no-any-return]


def _estimates(rom: ReducedModel, samples: Samples) -> Array:
    return rom._bounds().bound(rom._solutions(samples), samples)


def _output_estimates(rom: ReducedModel, samples: Samples) -> Array:
    bounds = rom._bounds().output_bound(rom._solutions(samples), samples)
    return bounds.reshape(len(samples), -1).max(axis=1)  # type: ignore[no-any-return]
