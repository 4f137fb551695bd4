"""A vector with which operators that show no matrix can be tested."""

from __future__ import annotations

import numpy as np

from morfunc.errors import CertificationError
from morfunc.linalg.orthogonal import orthonormalize
from morfunc.models.equations import Equations
from morfunc.operators.base import UNIT, apply, expand
from morfunc.vectors.array import Vectors, as_vectors, concat

#: How often a probe is mixed with its images under all terms, to break their symmetries.
_ROUNDS = 4


def probe_of(model: Equations, seen: Vectors | None = None) -> Vectors:
    """Return a vector that has a part in every direction in which an error can lie."""
    space, normal = model.space, np.random.default_rng(0).standard_normal
    if model._constraint is not None:
        space = model._constraint.restriction.range
    if hasattr(space, "from_numpy"):
        return as_vectors(normal(space.dim), space)
    # Random vectors cannot be made here. Those that the model makes span all that errors can, as
    # long as the basis comes from solutions or is among the vectors `seen`.
    mu = model._centre
    solution = model.solve(model.parameters.grid(1)[0])
    loads = [apply(term, UNIT, mu) for _, term in expand(model.rhs)]
    found = concat([solution[0], solution[-1], *loads, seen or solution[:0]])
    for _ in range(_ROUNDS):
        basis = orthonormalize(found)
        probe = basis @ normal(len(basis))
        found = concat([probe, *(apply(t, probe, mu) for _, t in expand(model.operator))])
    if not len(basis):
        raise CertificationError(
            "an error bound needs a solution that is not zero, or a space with `from_numpy`"
        )
    return probe
