"""Error bounds for coercive problems."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morfunc._base.checks import Array, read_only
from morfunc._base.record import Record, cached, record
from morfunc.errors import AbilityError, CertificationError
from morfunc.estimators.residual import ResidualNorm, RieszBasis, column_norms
from morfunc.operators.base import apply_adjoint, expand, is_constant
from morfunc.parameters.coefficients import Coefficients
from morfunc.parameters.expressions import Expression, evaluate
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator
from morfunc.vectors.array import concat, wrap


@record
class OutputNorms(Record):
    """The dual norm of each output: ``‖factors[:, i] @ conj(coefficients)‖`` for output `i`."""

    parameters: ParameterSpace
    coefficients: Sequence[Expression]
    factors: Array

    @classmethod
    def of(
        cls, outputs: Operator | None, product: Operator | None, parameters: ParameterSpace
    ) -> OutputNorms | None:
        """Compute them, if the outputs are affine and have an adjoint."""
        if outputs is None:
            return cls(parameters, (), np.zeros((0, 0, 0)))
        terms, p = expand(outputs), outputs.range.dim
        if not all(is_constant(term.operator) for term in terms):
            return None
        factors = np.zeros((len(terms), p, len(terms)), complex)
        for i in range(p):
            unit = wrap(outputs.range, np.eye(p, 1, -i))
            try:
                functionals = concat([apply_adjoint(term.operator, unit) for term in terms])
            except AbilityError:
                return None
            coordinates = RieszBasis(product, functionals).coordinates
            factors[: len(coordinates), i] = coordinates
        return cls(parameters, tuple(term.coefficient for term in terms), read_only(factors))

    @cached
    def _coefficients(self) -> Coefficients:
        return Coefficients(self.coefficients, self.parameters)

    def __call__(self, samples: Samples) -> Array:
        """Return the norms, of shape ``(len(samples), p)``."""
        return column_norms(self.factors @ self._coefficients.batch(samples).conj()).T


@record
class CoerciveBound(Record):
    """``‖error‖ ≤ ‖residual‖ / α``, for any lower bound α of the coercivity constant."""

    residual: ResidualNorm
    coercivity: Expression
    #: Whether α holds wherever it is positive, and not just inside the parameter space.
    everywhere: bool
    outputs: OutputNorms | None

    def bound(self, u: Array, samples: Samples) -> Array:
        alpha = coercivity_at(self.coercivity, samples, self.everywhere)
        return self.residual(u, samples) / alpha

    def output_bound(self, u: Array, samples: Samples) -> Array:
        return self.output_norms(samples) * self.bound(u, samples)[:, None]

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
