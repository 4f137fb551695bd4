"""The error bound of a reduced basis that grows."""

from __future__ import annotations

import functools

import numpy as np

from morfunc._base.checks import Array, read_only
from morfunc.estimators.bounds import CoerciveBound
from morfunc.estimators.definiteness import is_symmetric, is_symmetric_semidefinite
from morfunc.estimators.outputs import OutputNorms
from morfunc.estimators.parabolic import InitialError, ParabolicBound
from morfunc.estimators.probe import probe_of
from morfunc.estimators.residual import ResidualNorm
from morfunc.estimators.riesz import NEGLIGIBLE, RieszBasis
from morfunc.estimators.symmetric import check_points
from morfunc.linalg.orthogonal import extend
from morfunc.models.equations import Equations
from morfunc.models.instationary import InstationaryModel
from morfunc.operators.affine import regrouped, weighted_sum
from morfunc.operators.base import NO_MU, UNIT, apply, expand, is_constant
from morfunc.operators.fixed import assemble
from morfunc.parameters.expressions import Expression, call
from morfunc.solvers.steppers import ImplicitEuler
from morfunc.vectors.array import Vectors, concat
from morfunc.vectors.panels import Panels

#: Parameters at which the outputs are compared with the right-hand side.
_TRIALS = 16


class NoBound(Exception):
    """The model has a coercivity bound, but the theory fails for the reason given."""


class GrowingBound:
    """Keeps the Riesz representatives of the residual's terms, and makes estimators of them."""

    @classmethod
    def of(cls, fom: Equations, galerkin: bool) -> GrowingBound | None:
        """Start a bound, if the model is affine and has a coercivity bound."""
        solved = [part for name, part in fom._coercive.items() if name != "outputs"]
        affine = all(is_constant(term) for part in solved for _, term in expand(part))
        if fom.coercivity is None or not affine:
            return None
        if not isinstance(fom, InstationaryModel):
            return cls(fom, fom.coercivity, galerkin)
        if not isinstance(fom.stepper, ImplicitEuler):
            return None
        return cls(fom, call("multiply", fom.coercivity, *_signs_of_mass(fom)), False)

    def __init__(self, fom: Equations, coercivity: Expression, stationary_galerkin: bool) -> None:
        self._fom, self._coercivity = fom, coercivity
        self._terms = {name: expand(part) for name, part in fom._coercive.items()}
        self._riesz = RieszBasis(fom, self._columns("rhs"))
        self._outputs = OutputNorms.of(fom, self._terms["rhs"] if stationary_galerkin else ())
        self._compliant = stationary_galerkin and self._is_compliant()

    def _is_compliant(self) -> bool:
        """Tell whether an output is near the right-hand side, and the operator is Hermitian."""
        fom, outputs = self._fom, self._outputs
        if outputs is None or (fom._constraint and self._columns("dirichlet").amax()[1].any()):
            return False
        samples = fom.parameters.random(_TRIALS)
        if not (outputs.against_load(samples)[1] < outputs(samples) / 2).any():
            return False
        probe = functools.cache(lambda: probe_of(fom))
        terms = expand(fom._interior(fom._coercive["operator"]))
        return all(is_symmetric(assemble(term, NO_MU), probe) for _, term in terms)

    def add(self, images: list[Vectors]) -> None:
        """Take in new basis vectors, given their images under each term of operator and mass."""
        by_vector = np.arange(len(images) * len(images[0])).reshape(len(images), -1).T.ravel()
        self._riesz.add(concat(images)[by_vector])

    def estimator(self, basis: Panels, masses: list[Array]) -> CoerciveBound | ParabolicBound:
        """Return the bound as it stands. `masses` are the terms of the mass in the trial basis."""
        fom = self._fom
        terms = self._thetas("operator") + self._thetas("mass")
        residual = ResidualNorm(fom._timed, self._thetas("rhs"), terms, self._riesz.coordinates)
        steady = CoerciveBound(
            residual, self._coercivity, fom._proven, self._outputs, self._compliant
        )
        if not isinstance(fom, InstationaryModel):
            return steady
        return ParabolicBound(steady, self._initial_error(basis, masses), fom.times)

    def _initial_error(self, basis: Panels, masses: list[Array]) -> InitialError:
        rest, coordinates = extend(basis, self._columns("initial"), self._fom.product, NEGLIGIBLE)
        bordered = []
        for (_, term), inner in zip(self._terms["mass"], masses, strict=True):
            image = apply(term, rest)
            side = basis.inner(image)
            # The sum is Hermitian, so only the real part of its form counts, and one side will do.
            bordered.append(np.block([[inner, 2 * side], [0 * side.T, rest.inner(image)]]))
        return InitialError(
            self._fom._timed,
            self._thetas("initial"),
            read_only(coordinates),
            self._thetas("mass"),
            read_only(np.array(bordered)),
        )

    def _columns(self, name: str) -> Vectors:
        return concat([apply(term, UNIT) for _, term in self._terms[name]])

    def _thetas(self, name: str) -> tuple[Expression, ...]:
        return tuple(theta for theta, _ in self._terms.get(name, ()))


def _signs_of_mass(fom: InstationaryModel) -> list[Expression]:
    """Prove the mass semidefinite. Return the conditions on its coefficients, as 1 or 0."""
    if fom.mass is None:
        return []
    samples, signs = check_points(fom, None), []
    for theta, term in regrouped(expand(fom._interior(fom._coercive["mass"]))):
        values = theta(samples)
        weight = values[abs(values).argmax()]
        scaled = weighted_sum(np.array([weight]), [term])
        one_sign = np.isrealobj(values) and (values * weight >= 0).all()
        if not one_sign or not is_symmetric_semidefinite(scaled, lambda: probe_of(fom)):
            raise NoBound(
                "the mass must be a sum of symmetric, positive semidefinite terms; if it has "
                "Dirichlet rows whose columns were kept, let certify derive the coercivity bound"
            )
        signs.append(theta * float(weight) >= 0)
    return signs
