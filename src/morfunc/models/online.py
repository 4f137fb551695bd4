"""`OnlineProblem`: a reduced model in plain arrays, as the batched kernels read it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from morfunc._base.checks import Array, as_finite, supports
from morfunc._base.record import Record, cached, record
from morfunc.errors import CertificationError, InputError
from morfunc.models.stack import Stack, dense
from morfunc.models.statement import Statement
from morfunc.operators.base import Kernel, batch_kernel, is_thread_safe
from morfunc.operators.dense_term import SupportsDenseTerm
from morfunc.operators.fixed import Wrapper
from morfunc.operators.interpolated import Sandwich
from morfunc.parameters.coefficients import Coefficients
from morfunc.parameters.expressions import Expression, time
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.parameters.times import at_times
from morfunc.protocols import Estimator, Operator, OutputEstimator, Stepper


class Interpolated(NamedTuple):
    """The term ``coefficient * left @ core(right @ u)``. The core `SupportsDenseTerm`."""

    coefficient: Expression
    left: Array
    core: Any
    right: Array

    def kernel(self, samples: Samples, thetas: Array, left: Array) -> Kernel:
        """Return the term for a column per sample, from its coefficients and a left matrix."""
        core, right = batch_kernel(self.core, samples), self.right.dot
        if len(samples) and (thetas == thetas[0]).all():
            weighted = (thetas[0] * left).dot
            return lambda u: weighted(core(right(u)))
        return lambda u: thetas * left.dot(core(right(u)))


@record
class OnlineProblem(Record):
    """``mass u' + operator(u) = rhs`` and its outputs, or the same without time."""

    size: int
    parameters: ParameterSpace
    #: The same, with the time if a coefficient depends on it. Coefficients take such samples.
    parameters_with_time: ParameterSpace
    #: The terms and coefficients of ``"operator"``, ``"rhs"`` and ``"outputs"``; in time also of
    #: ``"mass"``, ``"initial"`` and ``"dirichlet"``; for a stationary Newton's method, of
    #: ``"guess"`` and ``"dirichlet"``.
    stacks: Mapping[str, Stack]
    #: The terms of the operator that are not in its stack.
    interpolated: tuple[Interpolated, ...]
    #: The same of the outputs. A linear problem has none.
    interpolated_outputs: tuple[Interpolated, ...]
    #: A mask of the unknowns that are given. A linear stationary problem has eliminated them.
    fixed: Array | None
    stepper: Stepper | None
    times: Array | None
    #: A built-in one holds the coordinates and coefficients of the residual, as `residual`.
    estimator: Estimator | None
    #: The same problem as operators.
    statement: Statement

    @classmethod
    def of(cls, statement: Statement, estimator: Estimator | None) -> OnlineProblem | None:
        """Lay out a model whose terms are small matrices, or interpolated."""
        form, names = statement.stated, ["rhs"]
        size, space, constraint = form.space.dim, form.parameters, form.constraint
        parts: dict[str, Operator] = dict(statement)
        operator, others = Stack.split(parts["operator"], space)
        if form.times is not None:
            names += ["mass", "initial", "dirichlet"]
        elif others:
            names += ["guess", "dirichlet"]
        elif statement.eliminated is None:
            return None
        elif constraint is not None:
            parts, constraint = parts | statement.eliminated, None
            operator, others = Stack.split(parts["operator"], space)
        stacks = {name: Stack.of(parts.get(name), size, space) for name in [*names, "outputs"]}
        measured = []
        if others and stacks["outputs"] is None:
            stacks["outputs"], terms = Stack.split(parts["outputs"], space)
            measured = [_interpolated(*term) for term in terms]
        interpolated = [_interpolated(*term) for term in others]
        if None in stacks.values() or None in interpolated or None in measured:
            return None
        return cls(
            size,
            ParameterSpace(p for p in space if p != time),
            space,
            {"operator": operator, **stacks},  # type: ignore[dict-item]
            tuple(filter(None, interpolated)),
            tuple(filter(None, measured)),
            constraint.fixed if constraint else None,
            form.stepper,
            form.times,
            estimator,
            statement,
        )

    @cached
    def factors(self) -> Coefficients:
        """The coefficients of the `interpolated` terms."""
        return Coefficients([t.coefficient for t in self.interpolated], self.parameters_with_time)

    @property
    def thread_safe(self) -> bool:
        """An adapter's restricted operator may keep state, or talk to other ranks."""
        cores = (term.core for term in (*self.interpolated, *self.interpolated_outputs))
        return all(is_thread_safe(c.operator if isinstance(c, Wrapper) else c) for c in cores)

    @property
    def newton_entries(self) -> int:
        """Roughly how many numbers Newton's method takes for one parameter of a batch."""
        ends = [(len(t.right), t.left.shape[1]) for t in self.interpolated]
        moved = sum(
            entries + entries**2 // max(rows, 1) + rows * self.size for entries, rows in ends
        )
        return 4 * (self.size + 1) ** 2 + moved

    def outputs(self, u: Array, samples: Samples) -> Array:
        """Return the outputs, of shape ``(count, p)`` or ``(count, p, len(times))``."""
        times, states = self.times, samples
        if times is not None:
            states = at_times(samples, self.parameters_with_time, times)
        rows = self.stacks["outputs"].apply(u, states)
        for term in self.interpolated_outputs if len(states) else ():
            values = term.kernel(states, term.coefficient(states), term.left)(u)
            rows = rows + as_finite(values, "the outputs")
        if times is None:
            return rows.T
        return rows.reshape(len(rows), len(samples), len(times)).transpose(1, 0, 2)

    def results(self, u: Array, samples: Samples, wanted: Collection[str]) -> dict[str, Array]:
        """Return the outputs and estimates that are wanted of some solutions."""
        found = {"outputs": self.outputs(u, samples)} if "outputs" in wanted else {}
        return with_estimates(found, self.estimator, u, samples, wanted)


def _interpolated(coefficient: Expression, term: Operator) -> Interpolated | None:
    outer, core, inner = Sandwich.of(term)
    if not supports(core, SupportsDenseTerm):
        return None
    left = np.eye(term.range.dim) if outer is None else dense(outer)
    right = np.eye(term.source.dim) if inner is None else dense(inner)
    if left is None or right is None:
        return None
    # BLAS is faster where the long axis of a matrix is the contiguous one.
    return Interpolated(coefficient, left, core, np.asfortranarray(right))


class CorrectsOutputs(Protocol):
    """An estimator whose bound is for outputs to which a correction is added."""

    def correction(self, u: Array, samples: Samples, /) -> Array: ...


def with_estimates(
    found: dict[str, Any],
    estimator: Estimator | None,
    u: Array,
    samples: Samples,
    wanted: Collection[str],
) -> dict[str, Any]:
    """Add what an estimator has to say about the solutions `u`, which are columns."""
    if "outputs" in found and supports(estimator, CorrectsOutputs):
        found["outputs"] = found["outputs"] + estimator.correction(u, samples)
    if "estimates" in wanted:
        found["estimates"] = _checked(require_estimator(estimator).estimate(u, samples), samples, 1)
    if "output_estimates" in wanted:
        if not supports(able := require_estimator(estimator), OutputEstimator):
            raise CertificationError(f"{type(able).__name__} has no `estimate_output`")
        found["output_estimates"] = _checked(able.estimate_output(u, samples), samples, 2, 3)
    return found


def require_estimator(estimator: Estimator | None) -> Estimator:
    if estimator is None:
        raise CertificationError(
            "this reduced model has no error bound: that takes a linear, affine model, "
            "stationary or with ImplicitEuler steps, that has a coercivity bound; pass "
            "coercivity=, or call morfunc.certify, before reducing. A model from morfunc.learn has "
            "validation_errors instead"
        )
    return estimator


def _checked(estimates: Array, samples: Samples, *axes: int) -> Array:
    array = np.asarray(estimates)
    if array.ndim not in axes or len(array) != len(samples) or array.dtype.kind not in "fiu":
        raise InputError(
            f"an estimator must give real numbers, with {axes[0]} axes of which the first has "
            f"length {len(samples)}, got {array.dtype} of shape {array.shape}"
        )
    if not (array >= 0).all():
        first = int(np.argwhere(~(array >= 0))[0, 0])
        raise InputError(f"the estimate at mu = {samples[first]} is {array[first]}")
    return array
