"""What systems of first and of second order share."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import (
    Array,
    Matrix,
    as_count,
    as_finite,
    as_tolerance,
    describe,
    read_only,
)
from morfunc._base.record import Record, cached, record
from morfunc.errors import AbilityError, CertificationError, InputError, InputTypeError
from morfunc.models.batch import joined
from morfunc.models.history import History, truncated
from morfunc.operators.affine import from_terms
from morfunc.operators.base import Term, annotate_failure, expand
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import wrap_matrix
from morfunc.operators.projected import project_term
from morfunc.parameters.samples import Mu, Samples, as_batch, describe_parameters
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator, Side, VectorSpace
from morfunc.systems.band.estimator import ResponseEstimator, require_frequencies
from morfunc.systems.equations.form import Form, simplest
from morfunc.systems.equations.pencil import is_mirrored, matrix_or_none
from morfunc.systems.equations.response import transfer
from morfunc.systems.equations.stack import Pairs, Stack, is_stackable, stack_of, transfers
from morfunc.systems.transient.simulation import simulate
from morfunc.systems.view import Response
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors, owned, wrap

Sides = tuple[Side, Side]


@record
class System(Record):
    """A linear system with inputs and outputs. A reduced one also says where it comes from."""

    basis: Vectors | None
    history: History | None
    error_bound: float | None
    estimator: ResponseEstimator | None

    #: The error of a system is that of its outputs, whatever its states do.
    judged_by_outputs = True
    #: A batch is spread over the cores already.
    thread_safe = False

    #: For each field that holds an operator, the basis of its rows and that of its columns.
    _sides: ClassVar[Mapping[str, Sides]]

    def _set_origin(self, basis: Any, history: Any, error_bound: Any, estimator: Any) -> None:
        _ = self.parameters  # Two parameters of one name are an error now, not later.
        if not (history is None or isinstance(history, History)):
            raise InputTypeError(f"history must be a History, got {describe(history)}")
        basis = None if basis is None else owned(basis, what="the basis")
        if basis is not None and len(basis) != self.size:
            raise InputError(f"the basis must have {self.size} vectors, got {len(basis)}")
        if not (estimator is None or isinstance(estimator, ResponseEstimator)):
            raise InputTypeError(f"estimator must come from a reduction, got {describe(estimator)}")
        if estimator is not None and not estimator.fits(self.shape):
            raise InputError("the estimator is that of a system of another shape")
        bound = None if error_bound is None else as_tolerance(error_bound, "error_bound")
        self._set(basis=basis, history=history, error_bound=bound, estimator=estimator)

    def with_(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed. Other equations lose the error bounds."""
        if changes.keys() - {"basis", "history", "error_bound", "estimator"}:
            changes = {"error_bound": None, "estimator": None} | changes
        elif self.history is not None and self.error_bound is not None:
            # What is below a proved bound is not proved.
            lower = (
                changes.get("error_bound") is not None and changes["error_bound"] < self.error_bound
            )
            if lower and self.history.criterion == "bound":
                changes = {"history": self.history.with_(criterion="indicator")} | changes
        return super().with_(**changes)

    @cached
    def _form(self) -> Form:
        raise NotImplementedError

    @cached
    def _parts(self) -> dict[str, Operator]:
        """The operators by the names of their fields, with those that were left out."""
        raise NotImplementedError

    @cached
    def _stack(self) -> Stack | None:
        return stack_of(self._form)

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
            stack = self._stack if is_stackable(self._form, points) else None
            return transfers(self._form, stack, points, self.parameters.samples(mu))
        with annotate_failure(mu := self.parameters.parse(mu)):
            return transfer(self._form.at(mu), points)

    @property
    def certified(self) -> bool:
        """Whether `estimate_transfer` is a proven upper bound."""
        if self.estimator is not None:
            return self.estimator.rigorous
        proved = self.history is not None and self.history.criterion == "bound"
        return proved and self.error_bound is not None

    def estimate_transfer(self, s: ArrayLike, mu: Any = None) -> Array:
        """Estimate how far each entry of ``transfer(s, mu)`` is from that of the full system.

        It is a bound if the system is `certified`, and is then refused at points that belong to no
        frequency and at parameters where it is not proved. Without an `estimator`, every entry is
        the `error_bound`.
        """
        points, many = as_points(s), isinstance(mu, Samples)
        samples = self.parameters.samples(mu) if many else as_batch(self.parameters.parse(mu))
        shape = (len(samples), len(points), *self.shape)
        if self.estimator is not None:
            found = self.estimator.estimate(Pairs.product(points, samples))
            distance = abs(self.transfer(points, samples) - found.values.reshape(shape))
            errors = distance + found.errors.reshape(shape)
        elif self.error_bound is not None:
            require_frequencies(points, self._form.dt)
            errors = np.full(shape, self.error_bound)
        else:
            raise CertificationError(
                f"{self!r} has no error estimate; frequency_greedy and balanced_truncation give "
                "one, which is lost when the equations are changed"
            )
        return np.reshape(errors, shape if many else shape[1:])

    def states(self, s: ArrayLike, mu: Any = None) -> Vectors:
        """Return the states under inputs ``exp(s t)``: point by point, a vector for each input."""
        with annotate_failure(mu := self.parameters.parse(mu)):
            form, points = self._form.at(mu), as_points(s).tolist()
            found = [form.pencil.solver(z).solve(form.b) if self.size else form.b for z in points]
        return joined(self.space, found)

    def response(self, s: ArrayLike) -> Response:
        """Return the model whose outputs are ``transfer(s, mu)``, for `sweep` and `error_analysis`.

        Its `estimate_output` is `estimate_transfer`. The system itself is such a model for a
        constant input.
        """
        return Response(self, read_only(as_points(s)))

    def simulate(self, u: Any, times: ArrayLike, mu: Any = None, *, initial: Any = None) -> Array:
        """Return the outputs at `times`, of shape ``(outputs, len(times))``.

        `u` is a function of time, or has the shape ``(inputs, len(times))``; its samples are then
        joined by straight lines. At the first time the state is `initial`, by default zero; that of
        a second-order system is the displacements followed by the velocities. If `mu` is `Samples`,
        the result has one more axis in front, for those.
        """
        points = (
            self.parameters.samples(mu) if isinstance(mu, Samples) else self.parameters.parse(mu)
        )
        return simulate(self._form, u, times, points, initial)

    def solve(self, mu: Any = None) -> Vectors:
        """Return the states at rest under constant inputs: a vector for each unit input."""
        return self.states(at_rest(self._form), mu)

    def output(self, mu: Any = None) -> Array:
        """Return the outputs of those states, the DC gain, of shape ``(outputs, inputs)``."""
        form = self._form.at(mu := self.parameters.parse(mu))
        gain = form.observed(self.solve(mu), at_rest(form)) + form.d
        return np.array(gain.real if form.real else gain)

    def estimate_output(self, mu: Any = None) -> Array:
        """Return `estimate_transfer` for the DC gain."""
        return np.asarray(self._steady.estimate_output(mu)[0])

    def estimate(self, mu: Any = None) -> float:
        """Return the Frobenius norm of `estimate_output`."""
        return self._steady.estimate(mu)

    @property
    def batch_size(self) -> int:
        """The most samples to pass to `evaluate`."""
        return self._steady.batch_size

    def evaluate(
        self, samples: Samples, wanted: Collection[str], total: int | None = None, /
    ) -> dict[str, Any]:
        """Do the same for many parameters at once; see `morfunc.protocols.SupportsBatch`."""
        found = self._steady.evaluate(samples, wanted)
        for name in found.keys() & {"outputs", "output_estimates"}:
            found[name] = found[name][:, 0] if found[name].imag.any() else found[name][:, 0].real
        return found

    @property
    def _steady(self) -> Response:
        return self.response(at_rest(self._form))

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
            estimator=self.estimator,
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
