"""The contracts between morfunc and a solver.

An adapter inherits from nothing: it only has the members listed here. `VectorSpace`, `Operator`
and `Model` are required; each ``Supports...`` protocol is an optional ability. No method may
change its arguments.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from morfunc.parameters.space import ParameterSpace
    from morfunc.vectors.array import VectorArray

__all__ = [
    "LinearSolver",
    "Model",
    "Operator",
    "SupportsAdjoint",
    "SupportsAssembly",
    "SupportsInverse",
    "SupportsJacobian",
    "SupportsNumpy",
    "SupportsOutput",
    "SupportsRestriction",
    "VectorSpace",
]

D = TypeVar("D")


@runtime_checkable
class VectorSpace(Protocol[D]):
    """The operations on vectors. ``D`` is the solver's own container of some vectors.

    Equal spaces compare equal. Indices arrive as a 1-D integer array, in range and not negative,
    but in any order and possibly repeated. Any container may be empty.
    """

    @property
    def dim(self) -> int:
        """The dimension."""

    def zeros(self, count: int, /) -> D:
        """Return `count` zero vectors."""

    def count(self, x: D, /) -> int:
        """Return how many vectors `x` holds."""

    def take(self, x: D, indices: NDArray[np.intp], /) -> D:
        """Select vectors."""

    def concat(self, parts: Sequence[D], /) -> D:
        """Join one or more containers."""

    def scale(self, a: complex | NDArray[Any], x: D, /) -> D:
        """Return ``a x``, where `a` is a scalar or has one entry per vector."""

    def axpy(self, a: complex | NDArray[Any], x: D, y: D, /) -> D:
        """Return ``a x + y`` for equally many vectors; `a` is as in `scale`."""

    def lincomb(self, x: D, c: NDArray[Any], /) -> D:
        """Return ``x @ c`` for `c` of shape ``(count(x), m)``."""

    def inner(self, x: D, y: D, /) -> NDArray[Any]:
        """Return ``xᴴ y``, of shape ``(count(x), count(y))``."""

    def pairwise_inner(self, x: D, y: D, /) -> NDArray[Any]:
        """Return the diagonal of ``xᴴ y`` for equally many vectors."""

    def dofs(self, x: D, indices: NDArray[np.intp], /) -> NDArray[Any]:
        """Return entries, of shape ``(len(indices), count(x))``."""

    def amax(self, x: D, /) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return, per vector, the index and the magnitude of its largest entry."""


@runtime_checkable
class SupportsNumpy(Protocol[D]):
    """A space whose vectors convert to and from arrays of shape ``(dim, count)``."""

    def from_numpy(self, array: NDArray[Any], /) -> D:
        """Return the columns as vectors."""

    def to_numpy(self, x: D, /) -> NDArray[Any]:
        """Return the vectors as columns."""


@runtime_checkable
class Operator(Protocol):
    """A map from `source` to `range`, applied to each vector of an array.

    morfunc passes `mu` as a mapping from names to 1-D arrays, which may hold further names than
    the operator's own, or as `None` if the operator has no parameters.
    """

    @property
    def source(self) -> VectorSpace[Any]:
        """The space of the arguments."""

    @property
    def range(self) -> VectorSpace[Any]:
        """The space of the results."""

    @property
    def parameters(self) -> ParameterSpace:
        """What the operator depends on; ``ParameterSpace()`` for nothing."""

    @property
    def linear(self) -> bool:
        """Whether `apply` is linear in `u`."""

    def apply(self, u: VectorArray[Any], mu: Any = None, /) -> VectorArray[Any]:
        """Return ``A(u; mu)`` for each vector of `u`."""


@runtime_checkable
class SupportsInverse(Protocol):
    """An operator with a solver of its own. Without one, a Krylov method is used."""

    def apply_inverse(self, v: VectorArray[Any], mu: Any = None, /) -> VectorArray[Any]:
        """Return `u` with ``A(u; mu) = v``, for each vector of `v`."""


@runtime_checkable
class SupportsAdjoint(Protocol):
    """A linear operator that can apply its conjugate transpose."""

    def apply_adjoint(self, v: VectorArray[Any], mu: Any = None, /) -> VectorArray[Any]:
        """Return ``A(mu)ᴴ v``."""


@runtime_checkable
class SupportsJacobian(Protocol):
    """An operator that knows its derivative."""

    def jacobian(self, u: VectorArray[Any], mu: Any = None, /) -> Operator:
        """Return the derivative at the single vector `u`: linear, and without parameters."""


@runtime_checkable
class SupportsRestriction(Protocol):
    """An operator that can compute a few entries of its result from a few of its argument."""

    def restricted(self, dofs: NDArray[np.intp], /) -> tuple[Operator, NDArray[np.intp]]:
        """Return ``(small, stencil)``, where `small` acts on NumPy vectors.

        ``small.apply(vectors(u.dofs(stencil)), mu)`` has the entries ``apply(u, mu).dofs(dofs)``.
        """


@runtime_checkable
class SupportsAssembly(Protocol):
    """A linear operator that can form a weighted sum natively, for its own solver to invert."""

    def assemble_lincomb(
        self, coefficients: NDArray[Any], operators: Sequence[Operator], /
    ) -> Operator | None:
        """Return ``Σ coefficients[q] operators[q]``, or `None` if some term is of another kind.

        The operators have no parameters, and `self` is one of them.
        """


@runtime_checkable
class Model(Protocol):
    """Anything that maps a parameter to a solution."""

    @property
    def space(self) -> VectorSpace[Any]:
        """The space of the solutions."""

    @property
    def parameters(self) -> ParameterSpace:
        """What the solution depends on."""

    def solve(self, mu: Any, /) -> VectorArray[Any]:
        """Return the solution at `mu`."""


@runtime_checkable
class SupportsOutput(Protocol):
    """A model with quantities of interest."""

    def output(self, mu: Any, /) -> NDArray[Any]:
        """Return the outputs at `mu`, of shape ``(p,)``."""


@runtime_checkable
class LinearSolver(Protocol):
    """A method for linear systems, as an immutable value."""

    def prepare(self, operator: Operator, /) -> Callable[[VectorArray[Any]], VectorArray[Any]]:
        """Do the work that all right-hand sides share, and return a function that solves.

        The operator is linear and has no parameters. Failure raises `morfunc.SolverError`.
        """
