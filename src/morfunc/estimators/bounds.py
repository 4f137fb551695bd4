"""Error bounds for coercive problems."""

from __future__ import annotations

import math
import operator

import numpy as np

from morfunc._base.checks import EPS, Array
from morfunc._base.record import Record, record
from morfunc.errors import CertificationError
from morfunc.estimators.outputs import OutputNorms
from morfunc.estimators.residual import ResidualNorm, column_norms, length
from morfunc.parameters.expressions import Expression, evaluate
from morfunc.parameters.samples import Samples, flat_array, wrap_samples
from morfunc.parameters.scalar import as_scalar
from morfunc.parameters.space import ParameterSpace, inside_box

#: The value of a coercivity bound where none is proved.
UNPROVED = float(np.finfo(float).min)
#: The round-off of an output, relative to its dual norm times the norm of the solution.
_ROUNDING = 64 * EPS
#: The round-off of storing a solution and of reconstructing it, relative to its norm.
STORED = 8 * EPS


@record
class CoerciveBound(Record):
    """``‖error‖ ≤ ‖residual‖ / α``, for any lower bound α of the coercivity constant.

    The norm of the residual includes its `ResidualNorm.floor`.
    """

    residual: ResidualNorm
    coercivity: Expression
    #: Whether α holds wherever it is positive, and not just inside the parameter space.
    everywhere: bool
    outputs: OutputNorms | None
    #: Whether the terms are Hermitian and the projection is Galerkin's. With real coefficients, the
    #: output ``<f, u>`` of the right-hand side `f` then errs by ``<e, A e> ≤ ‖residual‖² / α``.
    compliant: bool = False

    rigorous = True

    def estimate(self, u: Array, samples: Samples) -> Array:
        return self.estimate_with_floor(u, samples)[0]

    def estimate_with_floor(self, u: Array, samples: Samples) -> tuple[Array, Array]:
        return self._bounds(u, samples)[1:]

    def estimate_output(self, u: Array, samples: Samples) -> Array:
        alpha, bounds, floors = self._bounds(u, samples)
        thetas = self.output_norms.thetas(samples)
        terms = self.residual.thetas(samples)
        return self.output_bounds(
            u, terms, thetas, alpha[:, None], bounds[:, None], floors[:, None]
        )

    def output_bounds(
        self,
        u: Array,
        terms: Array,
        thetas: Array,
        alpha: Array | float,
        bounds: Array | float,
        floors: Array | float,
    ) -> Array:
        """Bound the outputs, given the `thetas` of the residual and of the outputs.

        The last three arguments are columns with a row per sample, or numbers for one sample.
        """
        slopes = norms = self.output_norms.norms(thetas)
        if self.compliant:
            factors, rests = self.output_norms.against_load(thetas)
            slopes = np.minimum(norms, factors * (alpha * bounds) + rests)
            if terms.dtype.kind == "c":
                real = np.asarray(np.isreal(terms[len(self.residual.loads) :]).all(axis=0))
                slopes = np.where(real[:, None], slopes, norms)
        return slopes * bounds + self.rounding(u, thetas, norms, floors)

    def rounding(self, u: Array, thetas: Array, norms: Array, floors: Array | float) -> Array:
        """Return the outputs' round-off. It stays linear in `floors` even in a quadratic bound."""
        inside = norms * (floors + _ROUNDING * column_norms(u)[:, None])
        return inside + _ROUNDING * self.output_norms.on_boundary(u, thetas)

    @property
    def output_norms(self) -> OutputNorms:
        if self.outputs is None:
            raise CertificationError(
                "an output bound needs outputs that are linear and affine, with `apply_adjoint`"
            )
        return self.outputs

    def at_one(self, space: ParameterSpace) -> CoerciveAtOne:
        return CoerciveAtOne(self, space)

    def truncate(self, size: int) -> CoerciveBound:
        outputs = self.outputs and self.outputs.truncate(size)
        return self.with_(residual=self.residual.truncate(size), outputs=outputs)

    def _bounds(self, u: Array, samples: Samples) -> tuple[Array, Array, Array]:
        """Return α, the bounds, and their parts that stand for round-off."""
        alpha = coercivity_at(self.coercivity, samples, self.everywhere)
        norms, floors = self.residual(u, samples)
        floors = floors / alpha + STORED * column_norms(u)
        return alpha, norms / alpha + floors, floors


class CoerciveAtOne:
    """A `CoerciveBound` for one solution and one flat `mu`; see `BoundAtOne`."""

    def __init__(self, bound: CoerciveBound, space: ParameterSpace) -> None:
        self._bound, self._space = bound, space
        self._alpha = as_scalar(bound.coercivity, space)
        self._low, self._high = space.low.tolist(), space.high.tolist()

    def estimate(self, u: Array, flat: Array) -> float | None:
        bound = self._bounds(u, flat)[1]
        return bound if bound >= 0 else None

    def estimate_output(self, u: Array, flat: Array) -> Array | None:
        alpha, bound, floor, terms = self._bounds(u, flat)
        thetas = self._bound.output_norms.thetas_at_one(flat)
        bounds: Array = self._bound.output_bounds(u, terms[:, None], thetas, alpha, bound, floor)[0]
        return bounds if sum(bounds.tolist()) >= 0 else None

    def _bounds(self, u: Array, flat: Array) -> tuple[float, float, float, Array]:
        """Return what the batched `_bounds` does, and the `thetas` of the residual."""
        bound, point = self._bound, flat.tolist()
        alpha = self._alpha(point)
        if not (0 < alpha < math.inf and (bound.everywhere or self._is_inside(point))):
            samples = wrap_samples(self._space, flat[None].copy())
            alpha = coercivity_at(bound.coercivity, samples, bound.everywhere).item()
        norm, floor, thetas = bound.residual.at_one(u, flat)
        floor = floor / alpha + STORED * length(u)
        return alpha, norm / alpha + floor, floor, thetas

    def _is_inside(self, point: list[float]) -> bool:
        return all(map(operator.le, self._low, point)) and all(map(operator.le, point, self._high))


def positive_part(coercivity: Expression, samples: Samples) -> Array:
    """Evaluate a coercivity bound, with zeros where it proves nothing."""
    alpha = evaluate(coercivity, samples)
    return np.where(np.isfinite(alpha) & (alpha.real > 0) & (alpha.imag == 0), alpha.real, 0)


def coercivity_at(coercivity: Expression, samples: Samples, everywhere: bool) -> Array:
    """Evaluate a coercivity bound, and refuse the first sample at which it proves nothing."""
    if not everywhere:
        inside = inside_box(samples.space, flat_array(samples))
        if not inside.all():
            raise CertificationError(
                f"mu = {samples[int(inside.argmin())]} lies outside {samples.space!r}, where the "
                "coercivity bound is not known to hold; it can be solved for, but not bounded"
            )
    alpha = positive_part(coercivity, samples)
    if not alpha.all():
        first = samples[int(alpha.argmin()) :][:1]
        value = evaluate(coercivity, first)[0]
        found = "none is proved there" if value == UNPROVED else f"is {value}"
        raise CertificationError(
            f"no error bound at mu = {first[0]}: the coercivity bound must be "
            f"positive and finite, but {found}"
        )
    return alpha
