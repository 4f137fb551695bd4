"""`DynamicModes`: a trajectory as a sum of modes that grow, decay and oscillate."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import Array, as_count, as_finite, as_tolerance, read_only
from morfunc._base.record import Record, cached, record
from morfunc.errors import AbilityError, InputError
from morfunc.learn.dynamics.exponentials import Expansion, held
from morfunc.learn.dynamics.series import MAX_ROUNDING, as_inputs, as_times
from morfunc.models.history import History, truncated
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.systems.linear import LinearSystem
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors, owned, wrap
from morfunc.vectors.numpy_space import NumpySpace

#: The numbers in the solutions of a batch: 16 MiB.
_BATCH_ENTRIES = 2**21
#: The axes of each array: modes, basis vectors, inputs, times, and held-out snapshots.
_AXES = {
    "rates": "m",
    "shapes": "bm",
    "amplitudes": "m",
    "gains": "mi",
    "times": "t",
    "inputs": "it",
    "validation_errors": "h",
}


@record
class DynamicModes(Record):
    """The result of `dmd`: ``x(t) = modes @ z(t)``, where ``z' = rates * z + gains @ u``.

    It is a reduced model without parameters, whose solution is the trajectory at `times`.

    Attributes
    ----------
    rates : ndarray of shape (m,)
        The eigenvalues in continuous time, those of the largest modes first. The imaginary part is
        an angular frequency.
    shapes : ndarray of shape (size, m)
        The `modes`, as coefficients of the basis.
    amplitudes : ndarray of shape (m,)
        ``z(times[0])``.
    gains : ndarray of shape (m, inputs)
        How the inputs drive each mode.
    times, inputs : ndarray
        Those of the snapshots, in order. Each input holds until the next time.
    real : bool
        Whether the data was real. Predictions are then the real part of the sum.
    validation_errors : ndarray
        The relative errors at the last fifth of the snapshots, as predicted from the others.
    basis : VectorArray
        Orthonormal POD modes. With delays, they may be fewer than the rates.
    """

    rates: Array
    shapes: Array
    amplitudes: Array
    gains: Array
    times: Array
    inputs: Array
    real: bool
    validation_errors: Array
    basis: Vectors | None = None
    history: History = attrs.Factory(History)

    def __attrs_post_init__(self) -> None:
        lengths: dict[str, int] = {}
        if self.basis is not None:
            self._set(basis=(basis := owned(self.basis, what="the basis")))
            lengths["b"] = len(basis)
        for name, axes in _AXES.items():
            array = as_finite(getattr(self, name), name)
            pairs = zip(axes, array.shape, strict=True)
            if array.ndim != len(axes) or any(lengths.setdefault(a, n) != n for a, n in pairs):
                raise InputError(f"the shape {array.shape} of {name} does not fit the other arrays")
            self._set(**{name: read_only(array.copy())})
        if len(self.times) < 2 or (np.diff(as_times(self.times)) <= 0).any():
            raise InputError("the times must be two or more, and rise")

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return len(self.shapes)

    @property
    def space(self) -> NumpySpace:
        """The space of the coefficient vectors."""
        return NumpySpace(self.size)

    @property
    def parameters(self) -> ParameterSpace:
        """There are none."""
        return ParameterSpace()

    @property
    def certified(self) -> bool:
        """False: data alone proves no bound."""
        return False

    @cached
    def modes(self) -> Vectors:
        """One complex vector of length 1 for each rate."""
        return self.reconstruct(self.shapes)

    def predict(self, times: ArrayLike, *, inputs: ArrayLike | None = None) -> Vectors:
        """Return the full vectors at any times, on the clock of the snapshots.

        New `inputs` have the shape ``(inputs, len(times))``, and each holds until the next time.
        They take over from the recorded ones at ``times[0]``, which must be within the record.
        """
        return self.reconstruct(self.solve(times=times, inputs=inputs))

    def solve(
        self, mu: Any = None, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Vectors:
        """Return the coefficients of what `predict` gives; by default at the snapshots' times."""
        self.parameters.parse(mu)
        elapsed = (self.times if times is None else as_times(times)) - self.times[0]
        expansion = Expansion(self.rates, self.shapes, self.amplitudes, self.gains)
        with np.errstate(all="ignore"):
            values = self.shapes @ expansion.states(elapsed, *self._schedule(elapsed, inputs))
        if not np.isfinite(values).all():
            raise InputError(
                "a mode overflows at these times; they must be on the clock of the snapshots, "
                f"which ran from {self.times[0]:.12g} to {self.times[-1]:.12g}"
            )
        return wrap(self.space, values.real.copy() if self.real else values)

    def output(self, mu: Any = None) -> Array:
        """Return no outputs, in the shape ``(0, len(times))``."""
        self.parameters.parse(mu)
        return np.zeros((0, len(self.times)))

    def _schedule(self, elapsed: Array, inputs: ArrayLike | None) -> tuple[Array, Array]:
        """Return the times at which the inputs change, and their values from then on."""
        knots = self.times - self.times[0]
        covered = elapsed if inputs is None else elapsed[:1]
        slack = MAX_ROUNDING * knots[1]
        if len(self.inputs) and ((covered < -slack) | (covered > knots[-1] + slack)).any():
            raise InputError(
                f"the inputs are known only from {self.times[0]:.12g} to {self.times[-1]:.12g}; "
                "to go further, pass inputs= for times that begin in that span"
            )
        if inputs is None:
            return knots, self.inputs
        new = as_inputs(inputs, len(elapsed))
        if len(new) != len(self.inputs):
            raise InputError(f"the model was fitted with {len(self.inputs)} inputs, got {len(new)}")
        if not len(elapsed) or (np.diff(elapsed) <= 0).any():
            raise InputError("with inputs, the times must rise; sort both")
        if self.real and np.iscomplexobj(new):
            raise InputError("a model of real data takes real inputs")
        earlier = knots < elapsed[0]
        return np.append(knots[earlier], elapsed), np.hstack([self.inputs[:, earlier], new])

    def reconstruct(self, u: VectorsLike) -> Vectors:
        """Return ``basis @ u``: the full vectors that some coefficient vectors stand for."""
        if self.basis is None:
            raise AbilityError("reconstruct needs the basis, and this reduced model has none")
        return self.basis @ np.asarray(as_vectors(u, self.space, "the reduced solution"))

    def truncate(self, size: int) -> DynamicModes:
        """Return the projection onto the first `size` basis vectors. It keeps all rates.

        Its `validation_errors` include what is cut off. For fewer rates, call `dmd` with `size`.
        """
        if as_count(size, "size") > self.size:
            raise InputError(f"cannot truncate a model of size {self.size} to size {size}")
        if size == self.size:
            return self
        last = np.asarray(self.solve())[:, len(self.times) - len(self.validation_errors) :]
        norms = np.hypot.reduce(abs(last), axis=0)
        lost = np.hypot.reduce(abs(last[size:]), axis=0) / np.where(norms > 0, norms, 1)
        return self.with_(
            shapes=self.shapes[:size],
            validation_errors=np.hypot(self.validation_errors, lost),
            basis=None if self.basis is None else self.basis[:size],
            history=truncated(self.history, size, 0),
        )

    def system(self, dt: float | None = None) -> LinearSystem:
        """Return the system from the inputs to the coefficients of the basis; real for real data.

        It starts at rest, and has no constant offset. Without inputs, it is the system whose
        impulse response is the trajectory. With `dt` it is discrete, for inputs that are held.
        """
        b = self.gains if len(self.inputs) else self.amplitudes[:, None]
        rates, c = self.rates, self.shapes
        kept = b.any(axis=1)
        if self.real:
            # One of two conjugate modes stands for both.
            paired = (rates.imag != 0) & np.isin(rates.conj(), rates)
            kept, c = kept & ~(paired & (rates.imag < 0)), c * (1 + paired)
        rates, b, c = rates[kept], b[kept], c[:, kept]
        diagonal = rates
        if dt is not None:
            decay, gain = held(rates, np.array([as_tolerance(dt, "dt")]))
            diagonal, b = decay[:, 0], gain * b if len(self.inputs) else b
        a = np.diag(diagonal)
        if self.real:
            # The states are the real parts, and the imaginary parts of the modes that turn.
            states = np.append(np.ones(len(rates), bool), rates.imag != 0)
            a = np.block([[a.real, -a.imag], [a.imag, a.real]])[np.ix_(states, states)]
            b, c = np.vstack([b.real, b.imag])[states], np.hstack([c.real, -c.imag])[:, states]
        basis = None if self.basis is None else self.basis @ c
        return LinearSystem(a, b, c, dt=dt, basis=basis, history=self.history)

    @property
    def batch_size(self) -> int:
        """How many samples `evaluate` best takes at a time."""
        return max(_BATCH_ENTRIES // max(self.size * len(self.times), 1), 1)

    @property
    def thread_safe(self) -> bool:
        """Whether several calls of `evaluate` may run at once."""
        return True

    def evaluate(
        self, samples: Samples, wanted: Collection[str], total: int | None = None, /
    ) -> dict[str, Any]:
        """Return the one trajectory for each sample; see `morfunc.protocols.SupportsBatch`."""
        solutions = wrap(self.space, np.tile(np.asarray(self.solve()), len(samples)))
        found = {"solutions": solutions, "outputs": np.zeros((len(samples), 0, len(self.times)))}
        return {name: value for name, value in found.items() if name in wanted}

    def __repr__(self) -> str:
        span = f"from {self.times[0]:.12g} to {self.times[-1]:.12g}"
        return f"<DynamicModes: {len(self.rates)} rates on {self.size} basis vectors, {span}>"
