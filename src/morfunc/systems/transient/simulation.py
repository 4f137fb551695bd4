"""The outputs of a system in time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import Array, NotFinite, as_finite, warn
from morfunc._base.threads import chunks
from morfunc.errors import InputError, SolverError
from morfunc.operators.base import annotate_failure, apply, inverse
from morfunc.parameters.samples import Mu, Samples
from morfunc.systems.equations.descriptor import Descriptor
from morfunc.systems.equations.explicit import Explicit, count_of_states, explicit
from morfunc.systems.equations.form import Form
from morfunc.systems.structures.rounding import has_losses
from morfunc.systems.transient.exponential import march
from morfunc.systems.transient.signals import Signal, as_times, continuous_signal, discrete_signal
from morfunc.systems.transient.subspace import RTOL, in_subspace
from morfunc.vectors.array import VectorArray, Vectors, as_vectors, concat, vectors, zeros
from morfunc.vectors.numpy_space import NumpySpace

#: Up to so many states of first order, dense matrices are quickest.
_SMALL = 300
#: Up to so many, they are the way out if a projection needs a third of all states anyway ...
_DENSE = 2000
#: ... and if the algebraic states leave them no more entries than this.
_ENTRIES = 5 * 10**7
#: The most states of first order that a projection gets.
_LARGEST_PROJECTION = 1000
#: The entries of the matrices of one batch: 2 MiB.
_BATCH = 2**18


def simulate(form: Form, u: Any, times: ArrayLike, mu: Mu | Samples, initial: Any) -> Array:
    """Return the outputs, of shape ``(outputs, len(times))``, after an axis for any samples."""
    times, start = as_times(times), _as_start(form, initial)
    points = list(mu) if isinstance(mu, Samples) else [mu]
    outputs, inputs = form.feedthrough.range.dim, form.inputs.source.dim
    run = (
        _Continuous(continuous_signal(u, times, inputs))
        if form.dt is None
        else _Discrete(*discrete_signal(u, times, inputs, form.dt))
    )
    states, found = form.inputs.range.dim * (len(form.left) - 1), []
    for part in chunks(len(points), _BATCH // (states + 8 * inputs) ** 2 + 1):
        results: list[Array | Explicit] = []
        for point in points[part]:
            with annotate_failure(point):
                one = form.at(point)
                _warn_of_losses(one)
                small = states <= _SMALL and one.pencil.matrices is not None
                results.append(explicit(one, "simulate", run.step) if small else run(one, start))
        found += _completed(results, run, start)
    for point, y in zip(points, found, strict=True):
        if not (finite := np.isfinite(y).all(axis=0)).all():
            with annotate_failure(point):
                raise SolverError(
                    f"the response overflows by time {times[finite.argmin()]:.6g}, as the system "
                    "is unstable; simulate a shorter time, or look at its poles"
                )
    result = np.array(found).reshape(len(points), outputs, len(times))
    return result if isinstance(mu, Samples) else result[0]


def _warn_of_losses(form: Form) -> None:
    if len(form.left) == 3 and (matrices := form.pencil.matrices) and has_losses(matrices[0]):
        warn(
            "K is complex, as for structural damping. That holds only for harmonic motion, and in "
            "time it makes every mode grow; take the real part of K, and damp it by rayleigh"
        )


def _as_start(form: Form, initial: Any) -> Vectors | None:
    """Return the state as a vector for each order: the displacements, and the velocities."""
    if initial is None:
        return None
    space, order = form.inputs.range, len(form.left) - 1
    wanted = "the displacements followed by the velocities" if order == 2 else "one for each state"
    if isinstance(initial, VectorArray) and initial.space == space and len(initial) == order:
        return initial
    if isinstance(initial, VectorArray) and not isinstance(initial.space, NumpySpace):
        raise InputError(f"initial must be {order} of the system's vectors: {wanted}")
    entries = as_finite(np.asarray(initial), "initial")
    if entries.shape not in [(order * space.dim,), (order * space.dim, 1), (order, space.dim)]:
        raise InputError(
            f"initial must have {order * space.dim} entries, {wanted}; got shape {entries.shape}"
        )
    return as_vectors(entries.reshape(order, space.dim).T.copy(), space, "initial")


def _completed(
    results: Sequence[Array | Explicit], run: _Continuous | _Discrete, start: Vectors | None
) -> list[Array]:
    """Replace the dense systems by their outputs. Those of one size step together."""
    systems = {i: one for i, one in enumerate(results) if isinstance(one, Explicit)}
    outputs = {i: one for i, one in enumerate(results) if not isinstance(one, Explicit)}
    for size in {len(one.a) for one in systems.values()}:
        group = {i: one for i, one in systems.items() if len(one.a) == size}
        a, b, c, d = (np.array([one[k] for one in group.values()]) for k in range(4))
        z = np.zeros((len(group), size))
        if start is not None:
            z = np.array([one.entry @ start.data.T.ravel() for one in group.values()])
        outputs.update(zip(group, run.dense(a, b, c, z) + d @ run.values, strict=True))
    return [outputs[i] for i in range(len(results))]


class _Continuous:
    """Runs systems in continuous time with one input."""

    def __init__(self, signal: Signal) -> None:
        self._signal, self.values, self.step = signal, signal.values, signal.step

    def dense(self, a: Array, b: Array, c: Array, start: Array) -> Array:
        return march(a, b, c, start, self._signal)

    def __call__(self, form: Form, start: Vectors | None) -> Array | Explicit:
        """Return the outputs of a large system, or the dense one if that does better."""
        order, states = len(form.left) - 1, np.inf
        if (matrices := form.pencil.matrices) is not None:
            count = count_of_states(matrices)
            states = count if count * form.pencil.space.dim <= _ENTRIES else np.inf
        if states > _SMALL:
            limit = int(states / 3 if states <= _DENSE else _LARGEST_PROJECTION) // order
            outputs, change, size = in_subspace(form, self._signal, start, limit)
            if change <= RTOL:
                return outputs
            if states > _DENSE:
                warn(
                    f"the outputs have not settled: with {size} basis vectors they still changed "
                    f"by {change:.0e} of their peak, and may be wrong by some times that. The "
                    "input excites too many modes that hardly decay; smooth it, add damping, or "
                    "simulate a shorter time"
                )
                return outputs
        return explicit(form, "simulate", self.step)


class _Discrete:
    """Runs systems in discrete time with one input, which has a column for each step."""

    def __init__(self, inputs: Array, reported: Array) -> None:
        self._inputs, self._reported = inputs, reported
        self.values, self.step = inputs[:, reported], np.inf

    def dense(self, a: Array, b: Array, c: Array, start: Array) -> Array:
        z, outputs = start[:, :, None], []
        with np.errstate(all="ignore"):
            for u in self._inputs.T:
                outputs.append(c @ z)
                z = a @ z + b @ u[:, None]
        return np.concatenate(outputs, axis=2)[:, :, self._reported]

    def __call__(self, form: Form, start: Vectors | None) -> Array:
        x = zeros(form.pencil.space, 1) if start is None else start
        if form.pencil.matrices is None:
            solve = inverse(form.pencil.coefficients[1])
        else:
            descriptor = Descriptor(form, "simulate")
            form = descriptor.proper
            x = vectors(descriptor.solve(descriptor.e @ x.data))

            def solve(v: Vectors) -> Vectors:
                return vectors(descriptor.solve(v.data * ~descriptor.algebraic[:, None]))

        outputs = [apply(form.outputs[0], x)]
        with np.errstate(all="ignore"):
            for u in self._inputs.T[:-1]:
                try:
                    x = solve(form.b @ u - apply(form.pencil.coefficients[0], x))
                    outputs.append(apply(form.outputs[0], x))
                except (NotFinite, SolverError):
                    if x.amax()[1][0] < np.sqrt(np.finfo(float).max):
                        raise
                    break
        y = np.asarray(concat(outputs))
        y = np.pad(y, [(0, 0), (0, self._inputs.shape[1] - y.shape[1])], constant_values=np.inf)
        return np.asarray(y[:, self._reported] + form.d @ self.values)
