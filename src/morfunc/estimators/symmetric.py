"""The Hermitian part of an affine operator, which alone decides its coercivity."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array, describe
from morfunc.errors import CertificationError
from morfunc.estimators.definiteness import hermitian_part
from morfunc.models.equations import Equations
from morfunc.operators.affine import regrouped
from morfunc.operators.base import Term, expand, is_constant
from morfunc.parameters.coefficients import split
from morfunc.parameters.expressions import Expression
from morfunc.parameters.samples import Mu, Samples
from morfunc.parameters.times import until
from morfunc.protocols import Operator
from morfunc.vectors.array import Vectors

#: Coefficients are looked at in this many random points, and in as many corners.
_CHECKS = 4096


class Part(NamedTuple):
    """A Hermitian term, and the values of its real coefficient at some samples."""

    theta: Expression
    values: Array
    operator: Operator


def hermitian_parts(operator: Operator, samples: Samples, probe: Vectors) -> list[Part]:
    """Write ``(A + Aᴴ) / 2`` as a sum with real coefficients."""
    terms = regrouped(_real_terms(operator, samples))
    found = ((theta, hermitian_part(term, probe)) for theta, term in terms)
    return [Part(theta, theta(samples), part) for theta, part in found if part is not None]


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


def check_points(model: Equations, reference: Mu | None) -> Samples:
    """Return corners and random points of the parameters, and of the time if it occurs."""
    space = until(model._timed, getattr(model, "end_time", 0.0))
    d = space.dimension
    if 2**d <= _CHECKS:
        corners = space.grid(2)
    else:
        corners = space._from_unit(np.random.default_rng(0).integers(0, 2, (_CHECKS, d)) * 1.0)
    extra = space.low if reference is None else reference
    return model._timed.samples(np.vstack([extra, space.high, corners, space.random(_CHECKS)]))
