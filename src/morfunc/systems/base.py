"""What systems of first and of second order share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import Array, Matrix, as_count, as_finite, as_tolerance, describe
from morfunc._base.record import Record, cached, record
from morfunc.errors import AbilityError, InputError, InputTypeError
from morfunc.models.history import History, truncated
from morfunc.operators.affine import from_terms
from morfunc.operators.base import Term, annotate_failure, expand
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import wrap_matrix
from morfunc.operators.projected import project_term
from morfunc.parameters.samples import Mu, Samples, describe_parameters
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator, Side, VectorSpace
from morfunc.systems.form import Form, simplest
from morfunc.systems.pencil import is_mirrored, matrix_or_none
from morfunc.systems.response import transfer
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors, owned, wrap

Sides = tuple[Side, Side]


@record
class System(Record):
    """A linear system with inputs and outputs. A reduced one also says where it comes from."""

    basis: Vectors | None
    history: History | None
    error_bound: float | None
    estimator: Any

    #: For each field that holds an operator, the basis of its rows and that of its columns.
    _sides: ClassVar[Mapping[str, Sides]]

    def _set_origin(self, basis: Any, history: Any, error_bound: Any, estimator: Any) -> None:
        _ = self.parameters  # Two parameters of one name are an error now, not later.
        if not (history is None or isinstance(history, History)):
            raise InputTypeError(f"history must be a History, got {describe(history)}")
        basis = None if basis is None else owned(basis, what="the basis")
        if basis is not None and len(basis) != self.size:
            raise InputError(f"the basis must have {self.size} vectors, got {len(basis)}")
        bound = None if error_bound is None else as_tolerance(error_bound, "error_bound")
        self._set(basis=basis, history=history, error_bound=bound, estimator=estimator)

    def with_(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed. Other equations lose the error bounds."""
        if changes.keys() - {"basis", "history", "error_bound", "estimator"}:
            changes = {"error_bound": None, "estimator": None} | changes
        return super().with_(**changes)

    @cached
    def _form(self) -> Form:
        raise NotImplementedError

    @cached
    def _parts(self) -> dict[str, Operator]:
        """The operators by the names of their fields, with those that were left out."""
        raise NotImplementedError

    @property
    def space(self) -> VectorSpace[Any]:
        """The space of the states."""
        return self._form.inputs.range

    @property
    def size(self) -> int:
        """The number of states; of a second-order system, the number of displacements."""
        return self.space.dim

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self._form.feedthrough.range.dim, self._form.feedthrough.source.dim

    @property
    def parameters(self) -> ParameterSpace:
        """What the matrices depend on."""
        return self._form.parameters

    def transfer(self, s: ArrayLike, mu: Any = None) -> Array:
        """Return the transfer function at the points `s`, of shape ``(len(s), outputs, inputs)``.

        For the response at ω rad/s, pass ``1j * ω``, or in discrete time ``exp(1j * ω * dt)``. If
        `mu` is `Samples`, the result has one more axis in front, for those.
        """
        points = as_points(s)
        if isinstance(mu, Samples):
            values = [self.transfer(points, one) for one in self.parameters.samples(mu)]
            return np.array(values, complex).reshape(len(mu), len(points), *self.shape)
        with annotate_failure(mu := self.parameters.parse(mu)):
            return transfer(self._form.at(mu), points)

    def solve(self, mu: Any = None) -> Vectors:
        """Return the states at rest under constant inputs: a vector for each unit input."""
        with annotate_failure(mu := self.parameters.parse(mu)):
            form = self._form.at(mu)
            return form.pencil.solver(at_rest(form)).solve(form.b) if self.size else form.b

    def output(self, mu: Any = None) -> Array:
        """Return the outputs of those states, the DC gain, of shape ``(outputs, inputs)``."""
        form = self._form.at(mu := self.parameters.parse(mu))
        gain = form.observed(self.solve(mu), at_rest(form)) + form.d
        return np.array(gain.real if form.real else gain)

    def reconstruct(self, x: VectorsLike) -> Vectors:
        """Return ``basis @ x``: the states of the full system that some states stand for."""
        if self.basis is None:
            raise AbilityError("reconstruct needs the basis, and this system has none")
        return self.basis @ np.asarray(as_vectors(x, self.space, "the states"))

    def truncate(self, size: int) -> Self:
        """Return the system of the first `size` states, without touching the full one."""
        if as_count(size, "size") > self.size:
            raise InputError(f"cannot truncate a system of size {self.size} to size {size}")
        if self.history is None:
            raise AbilityError("only a reduced system can be truncated; reduce this one first")
        if size == self.size:
            return self
        history = truncated(self.history, size, 0).with_(
            singular_values=self.history.singular_values
        )
        return projected(self, wrap(self.space, np.eye(self.size, size))).with_(
            basis=None if self.basis is None else self.basis[:size],
            history=history,
            error_bound=self._bound_at(size),
            estimator=None if self.estimator is None else self.estimator.truncate(size),
        )

    def _bound_at(self, size: int) -> float | None:
        """Return the `error_bound` of a truncation, if one is known."""
        return None

    def _matrices(self, names: str, mu: Any) -> list[Matrix]:
        mu, found = self.parameters.parse(mu), []
        for name in names:
            matrix = matrix_or_none(part := assemble(self._parts[name], mu))
            if matrix is None and name in "BC" and self._form.at(mu).pencil.matrices is not None:
                form = self._form.at(mu)
                matrix = form.b.data if name == "B" else form.c[0].data.conj().T
            if matrix is None:
                raise AbilityError(f"{name} shows no matrix: it is {describe(part)}")
            found.append(matrix.copy())
        return found

    def __repr__(self) -> str:
        outputs, inputs = self.shape
        facts = [f"size {self.size:,}", f"{inputs} in, {outputs} out"]
        facts += [f"dt = {self._form.dt:g}"] if self._form.dt else []
        facts += [describe_parameters(self.parameters)] if self.parameters else []
        facts += [f"error bound {self.error_bound:.2e}"] if self.error_bound is not None else []
        return f"<{type(self).__name__}: {', '.join(facts)}>"


S = TypeVar("S", bound=System)


def as_system(value: Any, purpose: str) -> System:
    if not isinstance(value, System):
        raise InputTypeError(
            f"{purpose} takes a LinearSystem or a SecondOrderSystem, got {describe(value)}; "
            "morfunc.systems.convert makes one from a model or another library's system"
        )
    return value


def form_of(system: System) -> Form:
    """Return the equations of a system, with their parameters."""
    return system._form


def parts_of(system: System) -> dict[str, Operator]:
    """Return the operators of a system by the names of their fields."""
    return system._parts


def fixed(system: S, mu: Any, purpose: str) -> S:
    """Check for a system, and return it at one parameter."""
    as_system(system, purpose)
    if mu is None and system.parameters:
        raise InputError(
            f"{purpose} needs mu=, as the system depends on "
            f"{describe_parameters(system.parameters)}; frequency_greedy gives one reduced system "
            "for all parameters"
        )
    point: Mu = system.parameters.parse(mu)
    if not system.parameters:
        return system
    return system.with_(**{name: assemble(part, point) for name, part in system._parts.items()})


def at_rest(form: Form) -> float:
    """Return the point of the transfer function that belongs to a constant input."""
    return 0.0 if form.dt is None else 1.0


def as_points(s: ArrayLike, what: str = "s") -> Array:
    points = np.atleast_1d(as_finite(s, what)).astype(complex)
    if points.ndim != 1:
        raise InputError(f"{what} must be a number or a list of numbers, got shape {points.shape}")
    return points


def projected(system: S, trial: Vectors, test: Vectors | None = None) -> S:
    """Return the system with ``x = trial z``, and with its equations tested by `test`.

    Parameters stay. Without `test` it is `trial`, and Hermitian terms stay exactly so.
    """
    bases = {"trial": trial, "test": trial if test is None else test, None: None}
    changes = {}
    for name, part in system._parts.items():
        rows, columns = (bases[side] for side in system._sides[name])
        if rows is not None or columns is not None:
            terms = (Term(c, _projected_term(t, rows, columns)) for c, t in expand(part))
            changes[name] = simplest(from_terms(terms))
    return system.with_(**changes, basis=trial, history=History())


def _projected_term(term: Operator, rows: Vectors | None, columns: Vectors | None) -> Operator:
    small = project_term(term, rows, columns)
    if rows is columns and not term.parameters:
        whole = matrix_or_none(assemble(term, ParameterSpace().parse(None)))
        if whole is not None and is_mirrored(whole, whole.conj().T):
            matrix = matrix_or_none(small)
            return wrap_matrix((matrix + matrix.conj().T) / 2)
    return small
