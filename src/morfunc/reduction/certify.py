"""`certify`: give a model what an error bound needs."""

from __future__ import annotations

import warnings
from typing import Any, TypeVar

import numpy as np

from morfunc.errors import CertificationError, InputError, MorfuncWarning, SolverError
from morfunc.estimators.definiteness import smallest_ratio
from morfunc.estimators.min_theta import min_theta
from morfunc.linalg.orthogonal import orthonormalize
from morfunc.models.reduced import ReducedModel
from morfunc.models.stationary import StationaryModel
from morfunc.operators.base import UNIT, apply, expand
from morfunc.reduction.projection import equations_of
from morfunc.vectors.array import Vectors, as_vectors, concat

M = TypeVar("M", StationaryModel, ReducedModel)

#: Min-theta is sharp at the reference; this keeps rounding from tipping it over.
_SAFETY = 1 - 1e-9
#: How often a probe is mixed with its images under all terms, to break their symmetries.
_ROUNDS = 4


def certify(model: M, *, reference: Any = None) -> M:
    """Supply an energy product and a coercivity bound, so that reductions are certified.

    The bound is ``min_q θ_q(mu) / θ_q(reference)``, less 0.1 %. It needs coefficients of one sign,
    and terms whose symmetric parts are semidefinite; both are checked. Dirichlet rows whose
    columns were kept are no obstacle: reductions then work with those columns moved to the
    right-hand side, which leaves the solutions as they are.

    A product that the model has is kept, and the bound scaled to it. A model that has a
    coercivity bound is returned as it is.

    Parameters
    ----------
    model
        A linear model that is affine in its parameters.
    reference
        The `mu` of the energy product. By default it is where the coefficients are smallest, which
        gives the weakest norm and the sharpest bounds.

    Raises
    ------
    CertificationError
        If the theory does not apply. It names the coefficient or the term at fault.

    Examples
    --------
    >>> import numpy as np
    >>> import morfunc as mf
    >>> k = mf.Parameter("k", 0.01, 100, scale="log")
    >>> operator = mf.affine([1, k], [np.array([[2, -1], [-1, 2]]), np.diag([1, 0])])
    >>> model = mf.certify(mf.StationaryModel(operator, [1, 1]), reference=1)
    >>> round(model.coercivity(0.1), 2), round(model.coercivity(10), 2)
    (0.1, 1.0)
    """
    if equations_of(model).coercivity is not None:
        if reference is not None:
            raise InputError(
                "reference= has no effect, as the model has a coercivity bound already; "
                "remove that first, with with_(product=None, coercivity=None)"
            )
        return model
    if isinstance(model, ReducedModel):
        _warn("a reduced model cannot be bounded afterwards; this serves only to reduce it again")
        result = model.with_(model=certify(model.model, reference=reference))
        return result._bounded_by(model._estimator)
    if model._dirichlet and model._dirichlet.penalized:
        _warn(
            "boundary data is imposed by a penalty, which will swamp the energy norm and so any "
            "relative tolerance; export the matrices with unit rows, or with a penalty of 1e30"
        )
    space = model.parameters
    reference = None if reference is None else space.parse(reference)
    try:
        probe = _probe(model)
        energy, bound = min_theta(model._equations[0], space, reference, probe)
        ratio = 1.0 if model.product is None else smallest_ratio(energy, model.product, probe)
    except CertificationError:
        raise
    except (InputError, SolverError) as error:
        raise CertificationError(f"cannot show that the operator is coercive: {error}") from error
    if ratio is None:
        raise CertificationError("cannot bound the energy from below by the model's product")
    coercivity = _SAFETY * ratio * bound
    return model.with_(product=model.product or energy, coercivity=coercivity)._as_proven()


def _probe(model: StationaryModel) -> Vectors:
    """Return a vector that has a part in every direction."""
    space, normal = model.space, np.random.default_rng(0).standard_normal
    if hasattr(space, "from_numpy"):
        return as_vectors(normal(space.dim), space)
    # Random vectors cannot be made here. Those that the model makes span all that errors can.
    mu = model.parameters.grid(1)[0]
    found = concat([model.solve(mu), *(apply(t.operator, UNIT, mu) for t in expand(model.rhs))])
    for _ in range(_ROUNDS):
        basis = orthonormalize(found)
        probe = basis @ normal(len(basis))
        found = concat([probe, *(apply(t.operator, probe, mu) for t in expand(model.operator))])
    if not len(basis):
        raise CertificationError(
            "certify needs a right-hand side that is not zero, or a space with `from_numpy`"
        )
    return probe


def _warn(message: str) -> None:
    warnings.warn(message, MorfuncWarning, stacklevel=3)
