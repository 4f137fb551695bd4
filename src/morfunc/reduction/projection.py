"""`project`, and the growing projection that every reduction is built on."""

from __future__ import annotations

from typing import Any

import numpy as np

from morfunc._base.checks import describe, warn
from morfunc._base.threads import chunks
from morfunc.errors import AbilityError, InputError
from morfunc.estimators.coercivity import rechecked
from morfunc.estimators.growing import GrowingBound, NoBound
from morfunc.estimators.riesz import riesz
from morfunc.linalg.orthogonal import RANK_TOLERANCE, extend, orthonormalize, round_off
from morfunc.models.equations import Equations
from morfunc.models.history import History
from morfunc.models.reduced import ReducedModel, require_room
from morfunc.operators.base import UNIT, apply, expand, is_constant
from morfunc.operators.composed import ComposedOperator
from morfunc.parameters.samples import Mu
from morfunc.protocols import Model
from morfunc.reduction.bordering import GrowingSum
from morfunc.reduction.evaluations import SlowTerm, slow_terms
from morfunc.solvers.direct import Dense
from morfunc.solvers.newton import Newton
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors, concat, weigh, zeros
from morfunc.vectors.panels import Panels

#: Images of basis vectors that are held at a time: enough for BLAS-3, and little memory.
_IMAGES = 96


def project(
    model: Model, basis: VectorsLike, *, test_basis: VectorsLike | None = None
) -> ReducedModel:
    """Project a model onto the span of some vectors.

    With the orthonormalized bases `V` and `W`, the reduced model solves ``Wᴴ A(mu) V u = Wᴴ f``.
    Each term of an affine sum is projected once, here. If the model has a coercivity bound, the
    result is certified.

    Parameters
    ----------
    model
        A stationary, time-dependent or reduced model.
    basis
        The trial vectors. They are orthonormalized in order, and dependent ones dropped. The
        liftings of any `Dirichlet` values come before them.
    test_basis
        As many test vectors, for a Petrov-Galerkin projection; by default the trial vectors.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 1), resolution=8)
    >>> rom = mf.project(fom, [fom.solve([0.1, 1]), fom.solve([1, 0.1])])
    >>> rom.size, rom.estimate([0.1, 1]) < 1e-12
    (2, True)
    """
    vectors = as_vectors(basis, equations_of(model).space, "the basis")
    projection = Projection(rechecked(equations_of(model), vectors), galerkin=test_basis is None)
    space, product = projection.fom.space, projection.fom.product
    test = trial = orthonormalize(projection.homogeneous(vectors), product=product)
    if test_basis is not None:
        vectors = as_vectors(test_basis, space, "the test basis")
        test = orthonormalize(projection.fom._cleared(vectors), product=product)
        if len(test) != len(trial):
            raise InputError(
                f"the test basis must have the size and rank of the basis, {len(trial)}, "
                f"but has rank {len(test)}"
            )
    projection.append(trial, test)
    return projection.reduced(projection.after_lifts(trial))


class Projection:
    """A basis that grows, with the projected model and its error bound kept up to date."""

    def __init__(self, model: Model, *, galerkin: bool = True) -> None:
        self.fom = fom = equations_of(model)
        self.basis = Panels(fom.space)
        self._test = self.basis if galerkin else Panels(fom.space)
        self._lifts = _liftings(fom)
        for term in slow_terms(fom):
            warn(_slow(term))
        try:
            self._bound = GrowingBound.of(fom, galerkin)
        except NoBound as reason:
            self._bound = None
            warn(f"the reduced model gets no error bound: {reason}")

        parts = dict(fom._coercive)
        for name in ("initial", "dirichlet"):
            if name in parts and fom.product is not None:
                parts[name] = ComposedOperator(fom.product, parts[name])
        bases = {"test": self._test, "trial": self.basis, None: None}
        self._sums = {
            name: GrowingSum(part, *(bases[side] for side in fom._SIDES[name]))
            for name, part in parts.items()
        }
        # The bound measures the initial error in the mass, whatever the test basis.
        self._mass = self._sums.get("mass")
        if self._mass and self._bound and not galerkin:
            self._mass = GrowingSum(parts["mass"], self.basis, self.basis)
        self.append(self._lifts, self._lifts)

    def room(self, size: int | None) -> int | None:
        """Return how many vectors may still be added to reach a size."""
        require_room(size, len(self._lifts))
        return None if size is None else size - len(self.basis)

    def homogeneous(self, x: Vectors) -> Vectors:
        """Subtract the liftings, so that the given unknowns are zero; drop what is then zero."""
        if not len(self._lifts):
            return self.fom._cleared(x)
        product = self.fom.product
        rest = self.fom._cleared(x - self._lifts @ self._lifts.inner(x, product))
        noise = np.maximum(RANK_TOLERANCE * x.norm(product), round_off(x, product))
        return rest[rest.norm(product) > noise]

    def after_lifts(self, vectors: Vectors) -> Vectors:
        return concat([self._lifts, vectors]) if len(self._lifts) else vectors

    def new_in(self, vectors: Vectors) -> Vectors:
        return self.fom._cleared(extend(self.basis, self.homogeneous(vectors), self.fom.product)[0])

    def extend(self, vectors: Vectors) -> int:
        """Add what is new in some vectors, and return by how many the basis grew."""
        new = self.new_in(vectors)
        self.append(new, new)
        return len(new)

    def enrich(self, mu: Mu) -> None:
        """Learn whatever else there is to learn at a parameter that a search has selected."""

    def append(self, trial: Vectors, test: Vectors) -> None:
        """Add vectors that are orthonormal to each other and to the bases."""
        sums = list(dict.fromkeys(filter(None, [*self._sums.values(), self._mass])))
        in_residual = [self._sums[name] for name in ("operator", "mass") if name in self._sums]
        terms = sum(len(part.matrices) for part in in_residual)
        for block in chunks(len(trial), max(1, _IMAGES // max(terms, 1))):
            v, w = trial[block], test[block]
            for part in sums:
                part.add_rows(v if part.test is self.basis else w)
            self.basis.append(v)
            if self._test is not self.basis:
                self._test.append(w)
            images = {part: part.add_columns(v) for part in sums}
            if self._bound is not None:
                self._bound.add([image for part in in_residual for image in images[part]])

    def reduced(self, basis: Vectors | None = None, history: History | None = None) -> ReducedModel:
        """Return the reduced model as it stands."""
        fom = self.fom
        model = fom._with_parts(
            {name: part.reduced() for name, part in self._sums.items()},
            np.arange(len(self._lifts)),
            product=None,
            products=None,
            geometry=None,
            coercivity=fom.coercivity if self._test is self.basis else None,
            solver=fom.solver.with_(solver=Dense()) if isinstance(fom.solver, Newton) else Dense(),
        )
        masses = self._mass.matrices if self._mass else []
        estimator = None if self._bound is None else self._bound.estimator(self.basis, masses)
        return ReducedModel(model, basis, history or History())._bounded_by(estimator)


def equations_of(model: Any) -> Equations:
    """Return the model whose operators a reduction works on."""
    equations = model.model if isinstance(model, ReducedModel) else model
    if not isinstance(equations, Equations):
        raise AbilityError(
            f"this needs the `operator` and `rhs` of a StationaryModel or InstationaryModel, but "
            f"got {describe(model)}; a black box works with snapshots, sweep and linalg.pod"
        )
    return equations


def _liftings(fom: Equations) -> Vectors:
    """Continue the Dirichlet values inward, orthogonally to all vectors that have none."""
    if fom._constraint is None:
        return zeros(fom.space, 0)
    terms = [term for _, term in expand(fom._constraint.values)]
    if not all(map(is_constant, terms)):
        raise AbilityError("Dirichlet values must be affine to be lifted; call deim first")
    values = concat([apply(term, UNIT) for term in terms])
    inward = riesz(fom, weigh(fom.product, values))
    return orthonormalize(values - inward, product=fom.product)


def _slow(term: SlowTerm) -> str:
    core = term.factors.core
    kind = "not affine in its parameters" if core.linear else "nonlinear"
    return (
        f"term {term.position} of the {term.part}, {describe(core)}, is {kind}, so the reduced "
        "model evaluates it in the full dimension; interpolate it with deim first"
    )
