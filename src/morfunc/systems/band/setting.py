"""`Setting`: the norm in which a system is projected, and what can be proved in it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from morfunc._base.abilities import FromNumpy
from morfunc._base.checks import Array, supports
from morfunc.errors import AbilityError, InputError, SolverError
from morfunc.estimators.coercivity import Options, derive
from morfunc.estimators.definiteness import is_symmetric, smallest_ratio, spectral_range
from morfunc.estimators.noise import Noise, noise_of
from morfunc.estimators.probe import probe_of
from morfunc.formulation.constraint import MatrixConstraint
from morfunc.formulation.dirichlet import Dirichlet
from morfunc.formulation.record import Formulation
from morfunc.operators.affine import from_terms
from morfunc.operators.base import NO_MU, Term, expand
from morfunc.operators.composed import AdjointOperator
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import ColumnOperator
from morfunc.operators.product import as_product
from morfunc.parameters.coefficients import is_real
from morfunc.parameters.expressions import Expression, call
from morfunc.parameters.samples import Samples
from morfunc.protocols import Operator
from morfunc.systems.band.boundary import Boundary, boundary_of, equilibrated, scaled
from morfunc.systems.band.estimator import Stability
from morfunc.systems.band.regions import Region, regions_of
from morfunc.systems.base import System, form_of
from morfunc.systems.equations.stack import Monomial, Pairs, monomials
from morfunc.vectors.array import Vectors, concat

#: The share of the smallest eigenvalue of the damping that is claimed.
_MARGIN = 0.99


class Setting(NamedTuple):
    """A system with the transfer function of the plant, ready for a Galerkin projection."""

    system: System
    #: The plant, and the factors by which the equations of `system` differ from its own.
    plant: System
    weights: Array | None
    #: Holds the product, and the unknowns that are fixed.
    formulation: Formulation
    boundary: Boundary
    #: The terms of the pencil, and whether each is Hermitian on the free unknowns.
    terms: list[Monomial]
    hermitian: list[bool]
    #: For the terms, and then the adjoints of those that are not Hermitian.
    operators: list[Operator]
    noise: Noise
    stability: Stability | None
    regions: Sequence[Region] = ()


def setting_of(plant: System, high: float, typical: float, training: Samples) -> Setting:
    """Return the best setting that works. `high` and `typical` are moduli of `s`."""
    boundary = boundary_of(plant, high)
    *better, last = [_proved, _energetic, _scaled]
    for attempt in better:
        with contextlib.suppress(InputError, SolverError, AbilityError):
            if (found := attempt(_Start(plant, boundary, training), typical)) is not None:
                return found
    return last(_Start(plant, boundary, training), typical)  # type: ignore[return-value]


class _Start:
    """A system on its free unknowns, still without a product."""

    def __init__(self, system: System, boundary: Boundary, training: Samples) -> None:
        self.system, self.boundary, self.training = system, boundary, training
        self.form = form = form_of(system)
        self.terms = monomials(form.left)
        # A load gives the probes of the proofs a start, in spaces that cannot make their own.
        loads = form.at(training[0]).b
        constraint = None
        if len(boundary.dofs):
            given = Dirichlet(boundary.dofs, np.zeros(len(boundary.dofs)))
            constraint = MatrixConstraint(given, system.space)
        parts = {"operator": form.left[0], "rhs": ColumnOperator(concat([loads[0]]))}
        self.bare = Formulation(system.space, parts, None, constraint)
        self.probe = functools.cache(lambda: probe_of(self.bare))
        self.hermitian = [is_symmetric(self.inner(t.operator), self.probe) for t in self.terms]

    def inner(self, operator: Operator) -> Operator:
        return assemble(self.bare.interior(operator), NO_MU)

    def with_operator(self, operator: Operator) -> Formulation:
        return self.bare.with_(parts={**self.bare.parts, "operator": operator})

    def setting(self, product: Operator | None, stability: Stability | None = None) -> Setting:
        formulation = self.bare.with_(product=product)
        operators = [assemble(term.operator, NO_MU) for term in self.terms]
        pairs = list(zip(operators, self.hermitian, strict=True))
        operators += [AdjointOperator(o).assemble() for o, hermitian in pairs if not hermitian]
        noise = noise_of(formulation, operators)
        known = self.boundary, self.terms, self.hermitian, operators, noise, stability
        return Setting(self.system, self.system, None, formulation, *known)


def _proved(start: _Start, typical: float) -> Setting | None:
    """Prove the hypotheses of `Stability`, in the energy product of ``-A`` or of `K`."""
    form, second = start.form, len(start.form.left) == 3
    needed = [
        pair for pair in zip(start.terms, start.hermitian, strict=True) if pair[0].power or second
    ]
    if form.dt is not None or not all(hermitian for _, hermitian in needed):
        return None
    if not supports(start.system.space, FromNumpy):
        return None  # Without a random probe, a proof covers only some vectors.
    product, alpha = derive(start.bare, Options())
    conditions = [abs(t.theta.imag) <= 0 for t, _ in needed if not is_real(t.theta)]
    alpha = call("multiply", alpha, *conditions, *start.boundary.checks)
    damping, lag = _damped(start, product) if second else (None, None)
    stability = Stability(alpha, damping, lag, start.boundary.limit)
    if not stability.holds(Pairs.product(np.zeros(1), start.training)):
        return None
    setting, steady = start.setting(product, stability), [t for t in start.terms if not t.power]
    if second:  # The damping, which β also rests on, does not split as the stiffness does.
        return setting
    return setting._replace(regions=regions_of(setting.formulation, steady, alpha, start.training))


def _damped(start: _Start, product: Operator) -> tuple[Expression, Expression]:
    """Return δ and γ, by way of a fixed matrix ``D₀`` with ``D(mu) ≥ share(mu) D₀``."""
    _, d, m = start.form.left
    whole, share = derive(start.with_operator(d), Options())
    reference, probe = start.inner(whole), start.probe()
    if (least := smallest_ratio(reference, start.inner(product), probe, _MARGIN)) is None:
        raise SolverError("the damping has no lower bound")
    masses = _sizes(start, m, reference, probe)
    return least[0] * share, call("add", *masses) / share


def _sizes(
    start: _Start, part: Operator, product: Operator, probe: Vectors
) -> Iterator[Expression]:
    for theta, term in expand(part):
        yield abs(theta) * float(max(map(abs, spectral_range(start.inner(term), product, probe))))


def _energetic(start: _Start, typical: float) -> Setting | None:
    """Take the pencil at a positive `s` as the product, as suits a free or undamped structure."""
    if not all(start.hermitian):
        return None
    mu = start.training[0]
    terms = (Term(t.theta * typical**t.power, t.operator) for t in start.terms)
    energy = assemble(from_terms(terms), mu)
    if start.bare.constraint is not None:
        energy = start.bare.constraint.decoupled(energy)
    return start.setting(as_product(energy, start.system.space))


def _scaled(start: _Start, typical: float) -> Setting | None:
    """Take the units out of the equations and the states."""
    plant = start.system
    weights, product = equilibrated(plant, start.boundary, typical, start.training[0])
    if weights is not None:
        start = _Start(scaled(plant, weights), start.boundary, start.training)
    return start.setting(product)._replace(plant=plant, weights=weights)
