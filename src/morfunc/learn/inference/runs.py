"""`Runs`: the trajectories in few coordinates, and their integration with many models at once."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from morfunc._base.checks import Array
from morfunc._base.record import Record, record, replace_unchecked
from morfunc.errors import InputError
from morfunc.learn.inference.stepping import Substeps
from morfunc.learn.inference.terms import Terms, features
from morfunc.parameters.samples import Samples
from morfunc.protocols import Dynamics

#: Gauss's rule on an interval from 0 to 1. Four nodes are exact for the splines, of degree 7.
NODES, WEIGHTS = (np.polynomial.legendre.leggauss(4) + np.array([[1], [0]])) / 2
_LAGRANGE = np.linalg.inv(np.vander(NODES))
#: The Jacobian's eigenvalues are taken at so many times, of at most so many trajectories.
_PROBES = 4
#: The iterations of an implicit stage, all with the Jacobian at its start.
_ITERATIONS = 4


@record
class Runs(Record):
    """`K` trajectories at `T` times, less their mean, in orthonormal coordinates."""

    samples: Samples
    #: ``(T,)``, from 0 on.
    times: Array
    #: ``(T, K, coordinates)``.
    states: Array
    #: ``(T, K)``: the squared norms of what the coordinates miss, and of the whole vectors.
    missed: Array
    squares: Array
    #: ``(T - 1, len(NODES), K, inputs)``: the standardized inputs within each interval.
    inputs: Array
    terms: Terms

    def __attrs_post_init__(self) -> None:
        shape = (len(self.times), len(self.samples))
        inputs = (shape[0] - 1, len(NODES), shape[1], len(self.terms.levels))
        shapes = {self.states.shape[:2], self.missed.shape, self.squares.shape}
        if shapes != {shape} or self.inputs.shape != inputs:
            raise InputError("the arrays of the trajectories do not fit together")

    def part(self, which: Array, count: int | None = None) -> Runs:
        """Return some trajectories, at the first `count` times."""
        arrays = {name: vars(self)[name][:count, which] for name in ("states", "missed", "squares")}
        inputs = self.inputs[: count and count - 1, :, which]
        return replace_unchecked(
            self, samples=self.samples[which], times=self.times[:count], inputs=inputs, **arrays
        )

    def within(self, centre: Array, directions: Array) -> Runs:
        """Return the same in other coordinates: along orthonormal columns, from another origin."""
        moved = self.states - centre
        states = moved @ directions.conj()
        missed = self.missed + (abs(moved - states @ directions.T) ** 2).sum(axis=-1)
        return replace_unchecked(self, states=states, missed=missed)

    @property
    def variation(self) -> float:
        """The sum of the squared distances from the origin."""
        return float((abs(self.states) ** 2).sum() + self.missed.sum())

    @property
    def radius(self) -> float:
        """The largest distance from the origin."""
        return float(np.linalg.norm(self.states, axis=-1).max())


class Ensemble:
    """`Dynamics` on arrays ``(models, K, modes)``, for weights ``(models, features, modes)``."""

    def __init__(self, runs: Runs, weights: Array) -> None:
        self._runs, self._weights = runs, weights
        self._thetas, self._interval = runs.terms.blocks(runs.samples), 0
        self._reach = runs.radius or 1.0

    def rates(self) -> Array:
        """Return for each model the largest magnitude of an eigenvalue, along the data."""
        runs, count = self._runs, len(self._runs.samples)
        few = runs.part(np.unique(np.linspace(0, count - 1, _PROBES).astype(int)))
        probe = Ensemble(few, self._weights)
        states = few.states[np.linspace(0, len(few.times) - 1, _PROBES).astype(int)]
        values = np.linalg.eigvals([probe._slopes(z[None]) for z in states])
        return abs(values).max(axis=(0, 2, 3), initial=0)  # type: ignore[no-any-return]

    def run(self, stepper: Substeps, start: Array, rounds: int = 1) -> tuple[Array, Array]:
        """Return squared errors, ``(T, models, K)``, and the largest norms, ``(rounds, models)``.

        Further rounds go on from the last state, with the same inputs again. NaN becomes inf.
        """
        runs, times = self._runs, self._runs.times.tolist()
        z = np.broadcast_to(start, (len(self._weights), *start.shape))
        errors, largest = [(abs(z - runs.states[0]) ** 2).sum(axis=-1)], np.zeros((rounds, len(z)))
        with np.errstate(all="ignore"):
            for turn, n in np.ndindex(rounds, len(times) - 1):
                self._interval, span = n, (times[n], times[n + 1], times[n + 1] - times[n])
                z = stepper.step(cast("Dynamics[Any]", self), span, z, None)[0]
                largest[turn:] = np.maximum(largest[turn], np.linalg.norm(z, axis=-1).max(axis=1))
                if not turn:
                    errors.append((abs(z - runs.states[n + 1]) ** 2).sum(axis=-1))
        squares = np.array(errors) + runs.missed[:, None]
        return np.where(np.isnan(squares), np.inf, squares), np.where(largest >= 0, largest, np.inf)

    def axpy(self, a: float, x: Array, y: Array) -> Array:
        return a * x + y

    def mass(self, z: Array) -> Array:
        return z

    def settle(self, t: float, z: Array) -> Array:
        return z

    def decay(self, t: float, z: Array) -> Array:
        inputs = self._runs.inputs[self._interval]
        if not inputs.size:
            return -(features(self._thetas, inputs[0], z) @ self._weights)
        start, end = self._runs.times[self._interval : self._interval + 2]
        shares = ((t - start) / (end - start)) ** np.arange(len(NODES))[::-1] @ _LAGRANGE
        return -(features(self._thetas, inputs.transpose(1, 2, 0) @ shares, z) @ self._weights)

    def implicit(self, t: float, weight: float, b: Array, z: Array) -> Array:
        unit = np.eye(z.shape[-1])
        matrices = unit - weight * self._slopes(z)
        # A model that has blown up must not stop the others.
        sound = np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        inverses = np.where(sound, np.linalg.inv(np.where(sound, matrices, unit)), np.nan)
        for _ in range(_ITERATIONS):
            z = z - (inverses @ (z + weight * self.decay(t, z) - b)[..., None])[..., 0]
        return z

    def _slopes(self, z: Array) -> Array:
        """Return the Jacobians. Central differences are exact for a polynomial of degree two."""
        steps = self._reach * np.eye(z.shape[-1])[:, None, None]
        t = float(self._runs.times[self._interval])
        differences = self.decay(t, z - steps) - self.decay(t, z + steps)
        return np.moveaxis(differences, 0, -1) / (2 * self._reach)  # type: ignore[no-any-return]
