"""Error bounds for coercive problems."""

from __future__ import annotations

import numpy as np

from morfunc._base.checks import EPS, Array
from morfunc._base.record import Record, record
from morfunc.errors import CertificationError
from morfunc.estimators.outputs import OutputNorms
from morfunc.estimators.residual import ResidualNorm, column_norms
from morfunc.parameters.expressions import Expression, evaluate
from morfunc.parameters.samples import Samples

#: No output is known better than this fraction of its dual norm times the norm of the solution.
_ROUNDING = 64 * EPS


@record
class CoerciveBound(Record):
    """``‖error‖ ≤ ‖residual‖ / α``, for any lower bound α of the coercivity constant."""

    residual: ResidualNorm
    coercivity: Expression
    #: Whether α holds wherever it is positive, and not just inside the parameter space.
    everywhere: bool
    outputs: OutputNorms | None
    #: Whether the terms are Hermitian and the projection is Galerkin's. With real coefficients the
    #: right-hand side then gives the error the value ``<e, A e> ≤ ‖residual‖² / α``.
    compliant: bool = False

    @property
    def has_outputs(self) -> bool:
        return self.outputs is not None

    def bound(self, u: Array, samples: Samples) -> Array:
        alpha = coercivity_at(self.coercivity, samples, self.everywhere)
        return self.residual(u, samples) / alpha

    def output_bound(self, u: Array, samples: Samples) -> Array:
        norms, residuals = self.output_norms(samples), self.residual(u, samples)[:, None]
        if self.compliant and self.outputs is not None:
            factors, rests = self.outputs.against_load(samples)
            real = np.all([np.isreal(theta(samples)) for theta in self.residual.terms], axis=0)
            norms = np.where(real[:, None], np.minimum(norms, factors * residuals + rests), norms)
        alpha = coercivity_at(self.coercivity, samples, self.everywhere)[:, None]
        return norms * (residuals / alpha) + self.rounding(u, samples)

    def rounding(self, u: Array, samples: Samples) -> Array:
        return _ROUNDING * self.output_norms(samples) * column_norms(u)[:, None]

    def output_norms(self, samples: Samples) -> Array:
        if self.outputs is None:
            raise CertificationError(
                "an output bound needs outputs that are linear and affine, with `apply_adjoint`"
            )
        return self.outputs(samples)

    def truncate(self, size: int) -> CoerciveBound:
        return self.with_(residual=self.residual.truncate(size))


def coercivity_at(coercivity: Expression, samples: Samples, everywhere: bool) -> Array:
    """Evaluate a coercivity bound, and refuse the first sample at which it proves nothing."""
    if not everywhere:
        inside = samples.space._inside(samples._array)
        if not inside.all():
            raise CertificationError(
                f"mu = {samples[int(inside.argmin())]} lies outside {samples.space!r}, where the "
                "coercivity bound is not known to hold; it can be solved for, but not bounded"
            )
    alpha = evaluate(coercivity, samples)
    valid = np.isfinite(alpha) & (alpha.real > 0) & (alpha.imag == 0)
    if not valid.all():
        i = int(valid.argmin())
        raise CertificationError(
            f"no error bound at mu = {samples[i]}: the coercivity bound must be "
            f"positive and finite, but is {alpha[i]}"
        )
    return alpha.real
