"""An error bound for implicit Euler steps of a linear parabolic problem.

The error obeys ``M (eₙ - eₙ₋₁) / dt + A(tₙ) eₙ = rₙ``, with the residual ``rₙ`` of step `n`.
Testing with ``eₙ``, for a semidefinite `M` and a coercive `A`, and summing gives

    Σ_{k=1..n} αₖ ‖eₖ‖² ≤ ‖e₀‖²_M / dt + Σ_{k=1..n} ‖rₖ‖'² / αₖ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morfunc._base.checks import Array
from morfunc._base.record import Record, cached, record
from morfunc._base.threads import chunks
from morfunc.estimators.bounds import CoerciveBound, coercivity_at
from morfunc.estimators.residual import column_norms
from morfunc.parameters.coefficients import Coefficients
from morfunc.parameters.expressions import Expression
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.parameters.times import at_times

#: Residuals that are evaluated at a time; more would fall out of the cache.
_CHUNK = 2048


@record
class InitialError(Record):
    """The error of the initial value, in an orthonormal basis that begins with the reduced one."""

    parameters: ParameterSpace
    coefficients: Sequence[Expression]
    #: Of the terms of the initial value, as columns.
    coordinates: Array
    mass_coefficients: Sequence[Expression]
    #: The terms of the mass in that basis.
    masses: Array

    def __call__(self, u: Array, samples: Samples) -> tuple[Array, Array]:
        """Return its norms in the product and in the mass, for the reduced initial values `u`."""
        initial, mass = self._coefficients
        error = self.coordinates @ initial.batch(samples)
        error = error - np.pad(u, ((0, len(error) - len(u)), (0, 0)))
        norms = column_norms(error)
        unit = error / np.where(norms > 0, norms, 1)
        squares = np.einsum("ic,qic,qc->c", unit.conj(), self.masses @ unit, mass.batch(samples))
        return norms, norms * np.sqrt(abs(squares.real))

    @cached
    def _coefficients(self) -> list[Coefficients]:
        return [
            Coefficients(c, self.parameters) for c in (self.coefficients, self.mass_coefficients)
        ]


@record
class ParabolicBound(Record):
    """Bounds ``sqrt(Σₙ ‖eₙ‖²)``. The terms of the residual are the operator's, then the mass's."""

    steady: CoerciveBound
    initial: InitialError
    times: Array

    @property
    def has_outputs(self) -> bool:
        return self.steady.has_outputs

    def bound(self, u: Array, samples: Samples) -> Array:
        bounds = self._running(u, samples)
        return np.hypot(bounds[:, 0], bounds[:, -1])

    def output_bound(self, u: Array, samples: Samples) -> Array:
        bounds = self._running(u, samples)
        norms = self.steady.output_norms(self._at(samples, self.times))
        return norms.reshape(*bounds.shape, norms.shape[1]).transpose(0, 2, 1) * bounds[:, None]

    def truncate(self, size: int) -> ParabolicBound:
        return self.with_(steady=self.steady.truncate(size))

    def _at(self, samples: Samples, times: Array) -> Samples:
        return at_times(samples, self.steady.residual.parameters, times)

    def _running(self, u: Array, samples: Samples) -> Array:
        """Return ``‖e₀‖``, and for each later `n` a bound of ``sqrt(Σ_{k=1..n} ‖eₖ‖²)``."""
        steady, count, steps = self.steady, len(samples), len(self.times) - 1
        dt = self.times[-1] / steps
        states = u.reshape(len(u), count, steps + 1)
        later = self._at(samples, self.times[1:])
        alphas = coercivity_at(steady.coercivity, later, steady.everywhere).reshape(count, steps)
        values = states[:, :, 1:].reshape(len(u), count * steps)
        rates = (np.diff(states) / dt).reshape(values.shape)
        masses = len(self.initial.masses)
        repeats = [len(steady.residual.terms) - masses, masses]
        residuals = np.empty(count * steps)
        for part in chunks(len(residuals), _CHUNK):
            per_term = np.repeat(np.stack([values[:, part], rates[:, part]], 1), repeats, axis=1)
            residuals[part] = steady.residual(per_term, later[part])
        first, in_mass = self.initial(states[:, :, 0], self._at(samples, self.times[:1]))
        summands = np.column_stack(
            [in_mass / np.sqrt(dt), residuals.reshape(count, steps) / np.sqrt(alphas)]
        )
        sums = np.hypot.accumulate(summands, axis=1)[:, 1:]
        return np.column_stack([first, sums / np.sqrt(np.minimum.accumulate(alphas, axis=1))])
