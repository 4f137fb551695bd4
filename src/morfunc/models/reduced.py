"""`ReducedModel`: a small model, the basis that it stands for, and its error bound."""

from __future__ import annotations

from typing import Any, Protocol, Self

import attrs
import numpy as np

from morfunc._base.checks import Array, as_count, describe
from morfunc._base.record import Record, cached, record
from morfunc.errors import AbilityError, CertificationError, InputError, InputTypeError
from morfunc.models.dense import DenseSystem
from morfunc.models.history import History
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import from_terms
from morfunc.operators.base import Term, expand
from morfunc.operators.composed import ComposedOperator
from morfunc.operators.matrix import MatrixOperator
from morfunc.parameters.expressions import Expression
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator, VectorSpace
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors, owned, wrap
from morfunc.vectors.numpy_space import NumpySpace


class Estimator(Protocol):
    """What a reduced model needs of its error bound. Solutions are columns, one per sample."""

    def bound(self, u: Array, samples: Samples) -> Array: ...
    def output_bound(self, u: Array, samples: Samples) -> Array: ...
    def truncate(self, size: int) -> Estimator: ...


@record
class ReducedModel(Record):
    """The result of `project`, `pod` and `greedy`: a model whose solutions are coefficients.

    Attributes
    ----------
    model : StationaryModel
        The small system. Its `operator`, `rhs`, `outputs`, `product` and `coercivity` are also
        attributes here.
    basis : VectorArray
        Orthonormal in the full model's product. ``with_(basis=None)`` lets go of it; only
        `reconstruct` needs it.
    history : History
        How the basis was found.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 1), resolution=8)
    >>> rom = mf.greedy(fom, fom.parameters.grid(5), size=2)
    >>> mu = [0.2, 0.7]
    >>> error = (fom.solve(mu) - rom.reconstruct(rom.solve(mu))).norm(fom.product)[0]
    >>> rom.size, rom.certified, bool(error <= rom.estimate(mu))
    (2, True, True)
    """

    model: StationaryModel
    basis: Vectors | None = None
    history: History = attrs.Factory(History)
    _estimator: Estimator | None = attrs.field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.model, StationaryModel) or not isinstance(self.space, NumpySpace):
            raise InputTypeError(
                f"expected a small model on NumPy vectors, got {describe(self.model)}; "
                "reduced models are made by project, pod and greedy"
            )
        if not isinstance(self.history, History):
            raise InputTypeError(f"history must be a History, got {describe(self.history)}")
        if self.basis is not None:
            self._set(basis=owned(self.basis, what="the basis"))
            if len(self.basis) != self.size:
                raise InputError(f"the basis must have {self.size} vectors, got {len(self.basis)}")

    def with_(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. Another model or basis is not certified."""
        result = super().with_(**changes)
        valid = "model" not in changes and changes.get("basis") is None
        return result._bounded_by(self._estimator) if valid else result

    def _bounded_by(self, estimator: Estimator | None) -> Self:
        return self._trusted(**self.__getstate__() | {"_estimator": estimator})

    @cached
    def space(self) -> VectorSpace[Any]:
        """The space of the coefficient vectors."""
        return self.model.space

    @cached
    def parameters(self) -> ParameterSpace:
        """The parameters of the full model."""
        return self.model.parameters

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self.space.dim

    @property
    def certified(self) -> bool:
        """Whether `estimate` is available, as a proven upper bound."""
        return self._estimator is not None

    @property
    def operator(self) -> Operator:
        """The projected operator."""
        return self.model.operator

    @property
    def rhs(self) -> Operator:
        """The projected right-hand side."""
        return self.model.rhs

    @property
    def outputs(self) -> Operator | None:
        """The projected outputs."""
        return self.model.outputs

    @property
    def product(self) -> Operator | None:
        """The product of the coefficients: `None`, Euclidean, as the basis is orthonormal."""
        return self.model.product

    @property
    def coercivity(self) -> Expression | None:
        """The full model's coercivity bound, which a Galerkin projection inherits."""
        return self.model.coercivity

    def solve(self, mu: Any = None) -> Vectors:
        """Return the coefficients of the solution, as an array of one vector."""
        system = self._system
        if system is None:
            return self.model.solve(mu)
        return wrap(self.space, system.solve(self.parameters._flat(mu)))

    def output(self, mu: Any = None) -> Array:
        """Solve, and return the outputs, of shape ``(p,)``."""
        return self._outputs(*self._solved(mu))[0]  # type: ignore[no-any-return]

    def reconstruct(self, u: VectorsLike) -> Vectors:
        """Return ``basis @ u``: the full vectors that some coefficient vectors stand for."""
        if self.basis is None:
            raise AbilityError("reconstruct needs the basis, and this reduced model has none")
        return self.basis @ np.asarray(as_vectors(u, self.space, "the reduced solution"))

    def estimate(self, mu: Any = None) -> float:
        """Bound the error of the reconstructed solution, in the norm of the full model's product.

        The bound is the dual norm of the residual over the coercivity bound.
        """
        return float(self._bounds().bound(*self._solved(mu))[0])

    def estimate_output(self, mu: Any = None) -> Array:
        """Bound the error of each output, of shape ``(p,)``: its dual norm times `estimate`."""
        return self._bounds().output_bound(*self._solved(mu))[0]  # type: ignore[no-any-return]

    def truncate(self, size: int) -> ReducedModel:
        """Return the model on the first `size` basis vectors, without touching the full model."""
        if as_count(size, "size") > self.size:
            raise InputError(f"cannot truncate a model of size {self.size} to size {size}")
        if size == self.size:
            return self
        outputs = self.outputs and _leading(self.outputs, self.outputs.range.dim, size)
        model = self.model.with_(
            operator=_leading(self.operator, size, size),
            rhs=_leading(self.rhs, size, 1),
            outputs=outputs,
            product=self.product and _leading(self.product, size, size),
            coercivity=self.coercivity,
        )
        basis = None if self.basis is None else self.basis[:size]
        result = ReducedModel(model, basis, self.history._truncated(size))
        return result._bounded_by(self._estimator and self._estimator.truncate(size))

    def __repr__(self) -> str:
        kind = "certified" if self.certified else "not certified"
        return f"<ReducedModel: size {self.size}, {self.parameters._layout}, {kind}>"

    @cached
    def _system(self) -> DenseSystem | None:
        return DenseSystem.of(self.model)

    def _bounds(self) -> Estimator:
        if self._estimator is None:
            raise CertificationError(
                "this reduced model has no error bound: that takes a linear, affine model with a "
                "coercivity bound; pass coercivity=, or call morfunc.certify, before reducing"
            )
        return self._estimator

    def _solved(self, mu: Any) -> tuple[Array, Samples]:
        mu = self.parameters.parse(mu)
        return self.solve(mu).data, mu._alone()

    def _solutions(self, samples: Samples) -> Array:
        """Return the solutions as columns."""
        if self._system is None:
            return np.hstack([np.zeros((self.size, 0)), *(self.solve(mu).data for mu in samples)])
        return self._system.solve_batch(samples)

    def _outputs(self, u: Array, samples: Samples) -> Array:
        """Return the outputs of the columns of `u`, as rows."""
        if self._system is None:
            pairs = zip(wrap(self.space, u), samples, strict=True)
            return np.array([self.model._output(column, mu) for column, mu in pairs])
        return self._system.outputs.apply(u, samples).T


def _leading(operator: Operator, rows: int, columns: int) -> Operator:
    """Return the upper left block of an operator."""

    def cut(term: Operator) -> Operator:
        if isinstance(term, MatrixOperator):
            return MatrixOperator._of(term.matrix[:rows, :columns])
        left = MatrixOperator._of(np.eye(rows, term.range.dim))
        right = MatrixOperator._of(np.eye(term.source.dim, columns))
        return ComposedOperator(left, ComposedOperator(term, right))

    return from_terms(Term(c, cut(term)) for c, term in expand(operator))
