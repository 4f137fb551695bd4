"""`certify`: give a model what an error bound needs."""

from __future__ import annotations

import warnings
from typing import Any, TypeVar

from morfunc.errors import CertificationError, InputError, MorfuncWarning, SolverError
from morfunc.estimators.definiteness import smallest_ratio
from morfunc.estimators.min_theta import min_theta
from morfunc.estimators.probe import probe_of
from morfunc.models.equations import Equations
from morfunc.models.instationary import InstationaryModel
from morfunc.models.reduced import ReducedModel
from morfunc.reduction.projection import equations_of
from morfunc.solvers.steppers import ImplicitEuler

M = TypeVar("M", bound=Equations | ReducedModel)

#: Min-theta is sharp at the reference; this keeps rounding from tipping it over.
_SAFETY = 1 - 1e-9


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
        A linear model that is affine in its parameters, stationary or not.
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
    equations = equations_of(model)
    if equations.coercivity is not None:
        if reference is not None:
            raise InputError(
                "reference= has no effect, as the model has a coercivity bound already; "
                "remove that first, with with_(product=None, coercivity=None)"
            )
        return model
    result: Any = _certified(equations, reference)
    if isinstance(model, ReducedModel):
        _warn("a reduced model cannot be bounded afterwards; this serves only to reduce it again")
        result = model.with_(model=result)._bounded_by(model._estimator)
    elif isinstance(model, InstationaryModel) and not isinstance(model.stepper, ImplicitEuler):
        _warn(f"only ImplicitEuler has an error bound, so reductions with {model.stepper} get none")
    if equations._dirichlet and equations._dirichlet.penalized:
        _warn(
            "boundary data is imposed by a penalty, which will swamp the energy norm and so any "
            "relative tolerance; export the matrices with unit rows, or with a penalty of 1e30"
        )
    return result  # type: ignore[no-any-return]


def _certified(model: Equations, reference: Any) -> Equations:
    if reference is not None:
        reference = model._at_states(model.parameters.parse(reference)._alone())[0]
    try:
        probe = probe_of(model)
        energy, bound = min_theta(model, reference, probe)
        ratio = 1.0 if model.product is None else smallest_ratio(energy, model.product, probe)
    except CertificationError:
        raise
    except (InputError, SolverError) as error:
        raise CertificationError(f"cannot show that the operator is coercive: {error}") from error
    if ratio is None:
        raise CertificationError("cannot bound the energy from below by the model's product")
    coercivity = _SAFETY * ratio * bound
    return model.with_(product=model.product or energy, coercivity=coercivity)._as_proven()


def _warn(message: str) -> None:
    warnings.warn(message, MorfuncWarning, stacklevel=3)
