"""`certify`: give a model what an error bound needs."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from morfunc.errors import CertificationError, InputError, SolverError
from morfunc.estimators.definiteness import smallest_ratio
from morfunc.estimators.min_theta import min_theta
from morfunc.linalg.orthogonal import orthonormalize
from morfunc.models.parts import UNIT, Coercivity
from morfunc.models.reduced import ReducedModel
from morfunc.models.stationary import StationaryModel
from morfunc.operators.base import apply, expand
from morfunc.parameters.samples import Mu
from morfunc.reduction.dirichlet import decouple_dirichlet
from morfunc.reduction.projection import equations_of
from morfunc.vectors.array import Vectors, as_vectors, concat

M = TypeVar("M", StationaryModel, ReducedModel)

#: Min-theta is sharp at the reference; this keeps rounding from tipping it over.
_SAFETY = 1 - 1e-9


def certify(model: M, *, reference: Any = None) -> M:
    """Supply an energy product and a coercivity bound, so that reductions are certified.

    The bound is ``min_q θ_q(mu) / θ_q(reference)``. It needs coefficients that keep their sign,
    and terms whose symmetric parts are semidefinite; both are checked. Dirichlet rows whose
    columns were kept are eliminated first, which leaves the solutions as they are.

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
    >>> round(model.coercivity(0.1), 6), round(model.coercivity(10), 6)
    (0.1, 1.0)
    """
    if isinstance(model, ReducedModel):
        return model.with_(model=certify(model.model, reference=reference))
    equations_of(model)
    if model.coercivity is not None:
        return model
    space = model.parameters
    centre = space.grid(1)[0]
    reference = None if reference is None else space.parse(reference)
    model = decouple_dirichlet(model, centre)
    try:
        probes = _probes(model, centre)
        energy, bound = min_theta(model.operator, space, reference, probes)
        ratio = 1.0 if model.product is None else smallest_ratio(energy, model.product, probes)
    except CertificationError:
        raise
    except (InputError, SolverError) as error:
        raise CertificationError(f"cannot show that the operator is coercive: {error}") from error
    coercivity = Coercivity(_SAFETY * ratio * bound, space, proven=True)
    return model.with_(product=model.product or energy, coercivity=coercivity)


def _probes(model: StationaryModel, mu: Mu) -> Vectors:
    """Return a few vectors in which every direction that matters is likely to have a part."""
    space = model.space
    if hasattr(space, "from_numpy"):
        return as_vectors(np.random.default_rng(0).standard_normal((space.dim, 2)), space)
    u = model.solve(mu)
    loads = [apply(term.operator, UNIT, mu) for term in expand(model.rhs)]
    images = [apply(term.operator, u, mu) for term in expand(model.operator)]
    return orthonormalize(concat([u, *loads, *images]))
