"""`project`, and the growing projection that every reduction is built on."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from morfunc._base.checks import Array, describe
from morfunc._base.threads import chunks
from morfunc.errors import AbilityError, InputError, MorfuncWarning
from morfunc.estimators.bounds import CoerciveBound, OutputNorms
from morfunc.estimators.residual import ResidualNorm, RieszBasis
from morfunc.linalg.orthogonal import extend, orthonormalize
from morfunc.models.history import History
from morfunc.models.reduced import ReducedModel
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import from_terms
from morfunc.operators.base import UNIT, Term, apply, apply_adjoint, expand, is_constant
from morfunc.operators.composed import AdjointOperator, ComposedOperator
from morfunc.operators.matrix import ColumnOperator, MatrixOperator
from morfunc.protocols import Model, Operator
from morfunc.solvers.direct import Dense
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors, concat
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
        A `StationaryModel` or a `ReducedModel`.
    basis
        The trial vectors. They are orthonormalized in order, and dependent ones dropped.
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
    projection = Projection(model, galerkin=test_basis is None)
    space, product = projection.fom.space, projection.fom.product
    trial = orthonormalize(as_vectors(basis, space, "the basis"), product=product)
    test = trial
    if test_basis is not None:
        test = orthonormalize(as_vectors(test_basis, space, "the test basis"), product=product)
        if len(test) != len(trial):
            raise InputError(
                f"the test basis must have the size and rank of the basis, {len(trial)}, "
                f"but has rank {len(test)}"
            )
    projection.append(trial, test)
    return projection.reduced(trial)


class _GrowingTerm:
    """``Wᴴ A V`` for one constant term, bordered as the bases grow. A side may be missing."""

    def __init__(self, operator: Operator, trial: Panels | None, test: Panels | None) -> None:
        self.operator, self.trial, self.test = operator, trial, test
        self.matrix: Array = np.zeros((operator.range.dim if test is None else 0, 0))
        #: `A V`, kept only if new rows cannot be had from the adjoint.
        self.images: Panels | None = None
        if trial is None:
            self.images = Panels(operator.range)
            self.images.append(apply(operator, UNIT))
            self.matrix = np.zeros((0, 1))

    def add_rows(self, w: Vectors) -> None:
        """Take in new test vectors, before the trial basis grows."""
        if self.test is None:
            return
        rows = np.zeros((0, len(w)))
        if self.images is None and self.trial:
            try:
                rows = self.trial.inner(apply_adjoint(self.operator, w))
            except AbilityError:
                self.images = Panels(self.operator.range)
                self.images.append(apply(self.operator, self.trial.joined()))
        if self.images is not None:
            rows = self.images.inner(w)
        self.matrix = np.vstack([self.matrix, rows.conj().T])

    def add_columns(self, v: Vectors) -> Vectors:
        """Take in new trial vectors, after the test basis has grown. Return their images."""
        images = apply(self.operator, v)
        columns = images.data if self.test is None else self.test.inner(images)
        self.matrix = np.hstack([self.matrix, columns])
        if self.images is not None:
            self.images.append(images)
        return images


class _GrowingSum:
    """The projection of one part of a model, term by term."""

    def __init__(self, operator: Operator, trial: Panels | None, test: Panels | None) -> None:
        self.trial, self.test = trial, test
        self.terms = expand(operator)
        self.growing = {
            q: _GrowingTerm(term, trial, test)
            for q, (_, term) in enumerate(self.terms)
            if is_constant(term)
        }
        self.slow = [q for q in range(len(self.terms)) if q not in self.growing]

    def add_rows(self, w: Vectors) -> None:
        for term in self.growing.values():
            term.add_rows(w)

    def add_columns(self, v: Vectors) -> list[Vectors]:
        return [term.add_columns(v) for term in self.growing.values()]

    def reduced(self) -> Operator:
        return from_terms(Term(c, self._term(q)) for q, (c, _) in enumerate(self.terms))

    def _term(self, q: int) -> Operator:
        if q in self.growing:
            return MatrixOperator._of(self.growing[q].matrix)
        term = self.terms[q].operator
        if self.trial is not None:
            term = ComposedOperator(term, ColumnOperator(self.trial.joined()))
        if self.test is not None:
            term = ComposedOperator(AdjointOperator(ColumnOperator(self.test.joined())), term)
        return term


class Projection:
    """A basis that grows, with the projected model and its error bound kept up to date."""

    def __init__(self, model: Model, *, galerkin: bool = True) -> None:
        self.fom = fom = equations_of(model)
        self.basis = Panels(fom.space)
        self._test = self.basis if galerkin else Panels(fom.space)
        left, right = fom._coercive()
        self._parts = {
            "operator": _GrowingSum(left, self.basis, self._test),
            "rhs": _GrowingSum(right, None, self._test),
        }
        if fom.outputs is not None:
            self._parts["outputs"] = _GrowingSum(fom.outputs, self.basis, None)
        for name, part in self._parts.items():
            for q in part.slow:
                _warn_slow(name, q, part.terms[q].operator)
        self._riesz = None
        operator, rhs = self._parts["operator"], self._parts["rhs"]
        if fom.coercivity is not None and not operator.slow and not rhs.slow:
            loads = concat([apply(term.operator, UNIT) for term in rhs.terms])
            self._riesz = RieszBasis(fom.product, loads)
            self._output_norms = OutputNorms.of(fom.outputs, fom.product, fom.parameters)

    def extend(self, vectors: Vectors, rtol: float) -> int:
        """Add what is new in some vectors, and return by how many the basis grew."""
        new, _ = extend(self.basis, vectors, self.fom.product, rtol)
        self.append(new, new)
        return len(new)

    def append(self, trial: Vectors, test: Vectors) -> None:
        """Add vectors that are orthonormal to each other and to the bases."""
        terms = len(self._parts["operator"].terms)
        for block in chunks(len(trial), max(1, _IMAGES // terms)):
            v, w = trial[block], test[block]
            for part in self._parts.values():
                part.add_rows(w)
            self.basis.append(v)
            if self._test is not self.basis:
                self._test.append(w)
            if "outputs" in self._parts:
                self._parts["outputs"].add_columns(v)
            images = self._parts["operator"].add_columns(v)
            if self._riesz is not None:
                by_vector = np.arange(terms * len(v)).reshape(terms, -1).T.ravel()
                self._riesz.add(concat(images)[by_vector])

    def reduced(self, basis: Vectors | None = None, history: History | None = None) -> ReducedModel:
        """Return the reduced model as it stands."""
        fom = self.fom
        parts: dict[str, Any] = {name: part.reduced() for name, part in self._parts.items()}
        inherited = fom.coercivity if self._test is self.basis else None
        model = StationaryModel(**parts, coercivity=inherited, solver=Dense())
        estimator = None
        if self._riesz is not None and fom.coercivity is not None:
            loads, terms = (
                tuple(term.coefficient for term in self._parts[name].terms)
                for name in ("rhs", "operator")
            )
            residual = ResidualNorm(fom.parameters, loads, terms, self._riesz.coordinates)
            estimator = CoerciveBound(residual, fom.coercivity, fom._proven, self._output_norms)
        return ReducedModel(model, basis, history or History())._bounded_by(estimator)


def equations_of(model: Any) -> StationaryModel:
    """Return the model whose operators a reduction works on."""
    equations = model.model if isinstance(model, ReducedModel) else model
    if not isinstance(equations, StationaryModel):
        raise AbilityError(
            f"a projection needs the `operator` and `rhs` of a StationaryModel, but got "
            f"{describe(model)}; a black box works with snapshots, sweep and linalg.pod"
        )
    return equations


def _warn_slow(part: str, index: int, term: Operator) -> None:
    kind = "not affine in its parameters" if term.linear else "nonlinear"
    warnings.warn(
        f"term {index} of the {part}, {describe(term)}, is {kind}, so the reduced model evaluates "
        "it in the full dimension; interpolate it with deim first",
        MorfuncWarning,
        stacklevel=4,
    )
