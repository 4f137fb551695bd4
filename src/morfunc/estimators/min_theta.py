"""The min-theta bound of the coercivity constant.

If ``Re A(mu) = Σ θ_q(mu) H_q`` and every ``θ_q(ref) H_q`` is positive semidefinite, then
``Re A(mu) ≥ min_q θ_q(mu) / θ_q(ref) · Re A(ref)``, wherever that minimum is positive.
"""

from __future__ import annotations

from collections.abc import Iterator
from operator import truediv

import numpy as np

from morfunc._base.checks import describe
from morfunc.errors import CertificationError, InputError
from morfunc.estimators.definiteness import hermitian_part, is_semidefinite
from morfunc.operators.affine import regrouped, weighted_sum
from morfunc.operators.base import Term, expand, is_constant
from morfunc.operators.product import as_product
from morfunc.parameters.coefficients import split
from morfunc.parameters.expressions import Expression, call
from morfunc.parameters.samples import Mu, Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator
from morfunc.vectors.array import Vectors

_ADVICE = "; if you know a lower bound of the coercivity constant, pass it as coercivity="
#: Signs are checked at this many random points, and at as many corners. The check is a courtesy:
#: each evaluation of the bound checks them again.
_CHECKS = 4096


def min_theta(
    operator: Operator, space: ParameterSpace, reference: Mu | None, probes: Vectors
) -> tuple[Operator, Expression]:
    """Return the energy product at `reference`, and a coercivity bound in it.

    The default reference is where the coefficients are smallest. Their ratios are then at least 1
    on all or most of the space, so the bound does not blow up where a coefficient is small.
    """
    samples = _check_points(space, reference)
    thetas, parts = [], []
    for theta, term in regrouped(_real_terms(operator, samples)):
        part = hermitian_part(term, probes)
        if part is not None:
            _require_one_sign(theta, samples)
            thetas.append(theta)
            parts.append(part)
    if not parts:
        raise CertificationError("the operator is not coercive: its symmetric part is zero")
    if reference is None:
        reference = samples[int(np.log([abs(t(samples)) for t in thetas]).sum(axis=0).argmin())]
    weights = np.array([theta(reference) for theta in thetas])
    energy = _energy(weighted_sum(weights, parts), reference)
    for theta, weight, part in zip(thetas, weights, parts, strict=True):
        if not is_semidefinite(weighted_sum(np.array([weight]), [part]), energy, probes):
            raise CertificationError(
                "min-theta needs terms that are positive semidefinite, but the term with the "
                f"coefficient {theta} is not{_ADVICE}"
            )
    return energy, call("minimum", *map(truediv, thetas, weights.tolist()))


def _real_terms(operator: Operator, samples: Samples) -> Iterator[Term]:
    """Yield the terms, with any complex coefficient written as two real ones."""
    for q, (coefficient, term) in enumerate(expand(operator)):
        if not is_constant(term):
            raise CertificationError(
                f"certify needs a linear operator that is affine in the parameters, "
                f"but term {q}, {describe(term)}, is not"
            )
        factor, theta = split(coefficient)
        if np.iscomplexobj(theta(samples)):
            yield Term(factor * theta.real, term)
            yield Term(1j * factor * theta.imag, term)
        else:
            yield Term(coefficient, term)


def _require_one_sign(theta: Expression, samples: Samples) -> None:
    values = theta(samples)
    low, high = int(values.argmin()), int(values.argmax())
    if values[low] <= 0 <= values[high]:
        raise CertificationError(
            f"min-theta needs coefficients that stay positive (or negative), but {theta} is "
            f"{values[low]:g} at mu = {samples[low]} and {values[high]:g} at mu = {samples[high]}"
            f"{_ADVICE}"
        )


def _energy(operator: Operator, reference: Mu) -> Operator:
    try:
        return as_product(operator, operator.source)
    except InputError as error:
        raise CertificationError(
            f"the operator is not coercive at mu = {reference}, or it has a term that is not "
            f"positive semidefinite: taken as an inner product, {error}. If it is negative "
            "definite, negate both it and the right-hand side"
        ) from error


def _check_points(space: ParameterSpace, reference: Mu | None) -> Samples:
    d = space.dimension
    if 2**d <= _CHECKS:
        corners = space.grid(2)
    else:
        corners = space._from_unit(np.random.default_rng(0).integers(0, 2, (_CHECKS, d)) * 1.0)
    extra = space.low if reference is None else reference
    return space.samples(np.vstack([extra, space.high, corners, space.random(_CHECKS)]))
