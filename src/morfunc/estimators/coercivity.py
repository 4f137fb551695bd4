"""Deriving a product and a coercivity bound: by min-theta if possible, or else by the SCM."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from morfunc.errors import CertificationError, InputError, SolverError
from morfunc.estimators.definiteness import smallest_ratio
from morfunc.estimators.min_theta import min_theta
from morfunc.estimators.probe import probe_of
from morfunc.estimators.scm import not_coercive, scm
from morfunc.estimators.symmetric import Part, check_points, hermitian_parts
from morfunc.models.equations import Equations
from morfunc.operators.affine import weighted_sum
from morfunc.operators.base import NO_MU
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import MatrixOperator, explicit
from morfunc.operators.product import as_product
from morfunc.operators.structure import hermitian_part
from morfunc.parameters.expressions import Expression, call
from morfunc.parameters.samples import Mu, Samples
from morfunc.protocols import Operator
from morfunc.vectors.array import Vectors

#: Min-theta is sharp at the reference; this keeps rounding from tipping it over.
_SAFETY = 1 - 1e-9
#: The share of the smallest generalized eigenvalue by which min-theta is scaled to a product.
_MARGIN = 0.99
DEFAULT_RTOL = 0.2


def with_coercivity(
    model: Equations,
    *,
    method: str | None = None,
    reference: Mu | None = None,
    training: Samples | None = None,
    rtol: float = DEFAULT_RTOL,
    report: Callable[[int, float], object] = lambda done, gap: None,
    seen: Vectors | None = None,
) -> Equations:
    """Return the model with a proved bound. The probe has a part in the vectors `seen`."""
    operator = model._interior(model._decoupled["operator"])
    given = model.product and assemble(model._interior(model.product), NO_MU)
    samples = check_points(model, reference)
    try:
        probe = probe_of(model, seen)
        parts, found = hermitian_parts(operator, samples, probe), None
        if method != "scm":
            with contextlib.suppress(*([] if method else [CertificationError])):
                found = _by_min_theta(parts, samples, reference, given, probe)
        if found is None:
            reference = model._centre if reference is None else reference
            if training is not None:
                samples, parts = training, [p._replace(values=p.theta(training)) for p in parts]
            energy = _energy(parts, reference)
            found = energy, scm(parts, samples, given or energy, probe, rtol, report), reference
    except CertificationError:
        raise
    except (InputError, SolverError) as error:
        raise CertificationError(f"cannot show that the operator is coercive: {error}") from error
    energy, bound, reference = found
    product = model.product or _on_all_unknowns(model, energy, reference)
    return model.with_(product=product, coercivity=bound)._as_proven()


def rechecked(model: Equations, basis: Vectors) -> Equations:
    """Extend a proof to some vectors, if it was made without a random one and may miss them."""
    if not model._proven or hasattr(model.space, "from_numpy") or not len(basis):
        return model
    bounds = (m.coercivity._bound for m in (model, with_coercivity(model, seen=basis)))  # type: ignore[union-attr]
    return model.with_(coercivity=call("minimum", *bounds))._as_proven()


def _by_min_theta(
    parts: list[Part], samples: Samples, mu: Mu | None, product: Operator | None, probe: Vectors
) -> tuple[Operator, Expression, Mu]:
    energy, bound, reference = min_theta(parts, samples, mu, probe)
    found = (1.0, probe) if product is None else smallest_ratio(energy, product, probe, _MARGIN)
    if found is None:
        raise CertificationError("cannot bound the energy from below by the model's product")
    return energy, _SAFETY * found[0] * bound, reference


def _energy(parts: list[Part], reference: Mu) -> Operator:
    if not parts:
        raise not_coercive(reference)
    energy = weighted_sum(np.array([p.theta(reference) for p in parts]), [p[2] for p in parts])
    try:
        return as_product(energy, energy.source)
    except InputError as error:
        raise not_coercive(reference) from error


def _on_all_unknowns(model: Equations, energy: Operator, reference: Mu) -> Operator:
    """Extend a product to the unknowns that are given. Errors do not see how, but liftings do."""
    constraint = model._constraint
    if constraint is None:
        return energy
    inner = assemble(constraint.restriction.H @ energy @ constraint.restriction, NO_MU)
    whole, matrix = explicit(assemble(model.operator, reference)), explicit(inner)
    if whole is not None and matrix is not None:
        # With the operator's own coupling, liftings are smooth. A constant needs a norm too.
        part, mask = hermitian_part(whole.matrix), constraint.mask.matrix
        weight = abs(part.diagonal()).max() / max(constraint.fixed.sum(), 1)
        coupled = matrix.matrix + (part - mask @ part @ mask) + weight * constraint.boundary.matrix
        with contextlib.suppress(InputError):
            return as_product(MatrixOperator._of(coupled), model.space)
    return constraint.decoupled(inner)
