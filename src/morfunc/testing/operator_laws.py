"""The laws of `Operator` and its optional abilities. The docstring of each check states its law."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from morfunc._base.checks import Array
from morfunc._base.record import cached
from morfunc.errors import AbilityError, SolverError
from morfunc.operators.base import is_constant, parameters_of
from morfunc.operators.convert import OPERATOR_MEMBERS, as_operator
from morfunc.parameters.expressions import Parameter
from morfunc.parameters.samples import Mu
from morfunc.parameters.space import ParameterSpace
from morfunc.testing import strategies
from morfunc.testing.harness import Harness, expect_members, neighbours, read, result_of, small
from morfunc.testing.law import (
    ROUGH,
    Case,
    Inapplicable,
    agree,
    check_all,
    expect,
    largest,
    laws,
    skip,
)
from morfunc.testing.strategies import SEEDS, Make, numbers
from morfunc.vectors.array import SPACE_MEMBERS, Vectors, vectors
from morfunc.vectors.numpy_space import NumpySpace

#: Differential operators cancel digits, so they get more room than sums of vectors do.
_FINE = 1e-10
#: The residual that a solver may leave. More would show in every error bound.
_SOLVED = 1e-8
#: The best of these steps must match the Jacobian: long ones suffer from curvature and kinks,
#: and short ones from rounding.
_STEPS = (1e-4, 1e-6, 1e-8)


class _Subject:
    def __init__(self, operator: Any, make: Make | None) -> None:
        matrix = isinstance(operator, np.ndarray | LinearOperator) or scipy.sparse.issparse(
            operator
        )
        self.operator: Any = as_operator(operator) if matrix else operator
        self._make = make
        self.examples = 20
        if hasattr(self.operator, "source") and self.source.large:
            self.examples = 8

    @cached
    def source(self) -> Harness:
        return self._harness(self.operator.source)

    @cached
    def range(self) -> Harness:
        return self._harness(self.operator.range)

    def _harness(self, space: Any) -> Harness:
        # `make` is for the source, and for a range that has no other way in.
        own = isinstance(space, NumpySpace) or space != self.operator.source
        return Harness(space, None if own and hasattr(space, "from_numpy") else self._make)

    def mu(self, case: Case) -> Mu | None:
        space = parameters_of(self.operator)
        return case.draw(strategies.parameters(space), "mu") if space else None

    def field(self, case: Case) -> bool:
        return bool(self.operator.linear) and self.range.complex and self.source.field(case)

    def array(self, case: Case, name: str, count: int, is_complex: bool = False) -> Array:
        """Draw arguments. For a nonlinear operator they lie in (-1, 1), and never tie."""
        if self.operator.linear:
            return self.source.array(case, name, count, is_complex)
        return case.note(name, numbers((self.source.space.dim, count), 1 + case.draw(SEEDS), False))

    def call(self, member: str, u: Vectors, mu: Any) -> Vectors:
        try:
            return self.ability(member)(u, mu)  # type: ignore[no-any-return]
        except SolverError as error:
            skip(f"it says that it cannot solve: {error}")

    def ability(self, member: str) -> Callable[..., Any]:
        method = getattr(self.operator, member, None)
        if method is None:
            skip(f"the operator has no {member}")

        def call(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except AbilityError as error:
                # A sum or product has an ability only if its parts have it.
                skip(str(error))

        return call

    def apply(self, x: Array, mu: Any, operator: Any = None) -> Array:
        result = (self.operator if operator is None else operator).apply(self.source.wrap(x), mu)
        return result_of("apply", result, self.operator.range, x.shape[1])

    def maps(self, case: Case, count: int, mu: Any) -> Iterator[tuple[str, Vectors, Any]]:
        """Yield each member that maps vectors, a fitting argument, and the space of its results."""
        op, is_complex = self.operator, self.field(case)
        u = self.source.wrap(self.array(case, "u", count, is_complex))
        yield "apply", u, op.range
        for member in ("apply_adjoint", "apply_inverse"):
            if hasattr(op, member) and op.linear and (op.source == op.range or "adjoint" in member):
                v = op.apply(u, mu)
                try:
                    getattr(op, member)(v[:1] * 1.0, mu)
                except (AbilityError, SolverError):
                    continue
                case.note("member, with v = apply(u)", member)
                yield member, v, op.source


def members(s: _Subject, case: Case) -> None:
    """An operator has every member of Operator, each of the right kind."""
    op = s.operator
    expect_members(op, OPERATOR_MEMBERS)
    expect_members(op.source, SPACE_MEMBERS)
    expect_members(op.range, SPACE_MEMBERS)
    expect(op.source == op.source and op.range == op.range, "its spaces differ from call to call")
    expect(isinstance(op.linear, bool | np.bool_), f"linear is {op.linear!r}, not True or False")
    parameters_of(op)


def apply(s: _Subject, case: Case) -> None:
    """apply gives one finite vector of the range for each vector of the source."""
    s.apply(s.array(case, "u", s.source.count(case), s.field(case)), s.mu(case))


def inputs_unchanged(s: _Subject, case: Case) -> None:
    """No member changes its argument."""
    mu = s.mu(case)
    for member, u, _ in s.maps(case, s.source.count(case), mu):
        before = read(u.space, u.data)
        s.call(member, u, mu)
        agree(f"the argument of {member} after the call", read(u.space, u.data), before, 0)


def results_are_not_overwritten(s: _Subject, case: Case) -> None:
    """A result stays as it is when the operator is used again."""
    mu = s.mu(case)
    for member, u, space in s.maps(case, s.source.count(case), mu):
        result = s.call(member, u, mu)
        before = result_of(member, result, space, len(u))
        s.call(member, u * 0.5, mu)
        agree(f"the earlier result of {member}", read(space, result.data), before, 0)


def empty_arrays(s: _Subject, case: Case) -> None:
    """No vectors give no vectors."""
    mu = s.mu(case)
    for member, u, space in s.maps(case, 1, mu):
        result_of(member, s.call(member, u[:0], mu), space, 0)


def batch_equals_single(s: _Subject, case: Case) -> None:
    """Each vector of an array is mapped as it would be alone."""
    mu = s.mu(case)
    for member, u, space in s.maps(case, min(5, 1 + s.source.count(case)), mu):
        together = result_of(member, s.call(member, u, mu), space, len(u))
        alone = np.hstack([result_of(member, s.call(member, v, mu), space, 1) for v in u])
        agree(f"{member} of the array", together, alone)


def depends_on_mu_alone(s: _Subject, case: Case) -> None:
    """A result depends on the declared parameters: not on further names, nor on earlier calls."""
    mu = s.mu(case)
    if mu is None:
        skip("the operator has no parameters")
    wider = ParameterSpace([*mu.space, Parameter("_further", 0, 1)]).parse({**mu, "_further": 1})
    near, far = neighbours(case, mu)
    for member, u, space in s.maps(case, 1, mu):
        results = [s.call(member, u, other) for other in (far, mu, far, near, wider)]
        first, second = (result_of(member, results[i], space, 1) for i in (1, 4))
        agree(f"{member} at mu, after a call at `near`", second, first)


def linearity(s: _Subject, case: Case, rtol: float = ROUGH) -> None:
    """If `linear` is true, then A(a x + y) = a A(x) + A(y)."""
    if not s.operator.linear:
        skip("the operator is nonlinear")
    mu, is_complex = s.mu(case), s.field(case)
    x, y = (s.array(case, name, 2, is_complex) for name in "xy")
    a = small(case, "a", (), is_complex)
    first, second = a * s.apply(x, mu), s.apply(y, mu)
    scale = largest(first) + largest(second)
    agree("A(a x + y)", s.apply(a * x + y, mu), first + second, rtol, scale)


def imaginary_parts_are_never_dropped(s: _Subject, case: Case) -> None:
    """A linear operator gives the same for real entries as for equal complex ones, or raises."""
    if not (s.operator.linear and s.source.complex and s.range.complex):
        skip("the operator is nonlinear, or its spaces are real")
    mu, x = s.mu(case), s.array(case, "x", 2)
    with warnings.catch_warnings(action="ignore"):
        agree("A(x) for real x", s.apply(x, mu), s.apply(x.astype(complex), mu))


def adjoint(s: _Subject, case: Case, rtol: float = ROUGH) -> None:
    """<v, A u> = <Aᴴ v, u>."""
    mu, is_complex = s.mu(case), s.field(case)
    u, v = s.array(case, "u", 2, is_complex), s.range.array(case, "v", 3, is_complex)
    result = s.call("apply_adjoint", s.range.wrap(v), mu)
    back, forth = result_of("apply_adjoint", result, s.operator.source, 3), s.apply(u, mu)
    norm = np.linalg.norm
    scale = float(max(norm(v) * norm(forth), norm(back) * norm(u)))
    agree("<Aᴴ v, u>", back.conj().T @ u, v.conj().T @ forth, rtol, scale)


def inverse(s: _Subject, case: Case) -> None:
    """A(apply_inverse(v)) = v, to a relative residual of 1e-8."""
    if s.operator.source.dim != s.operator.range.dim:
        skip("the operator is not square")
    mu = s.mu(case)
    v = case.note("v = A(u)", s.apply(s.array(case, "u", 2, s.field(case)), mu))
    result = s.call("apply_inverse", s.range.wrap(v), mu)
    u = result_of("apply_inverse", result, s.operator.source, 2)
    agree("A(apply_inverse(v))", s.apply(u, mu), v, _SOLVED, float(np.linalg.norm(v)))


def double_precision(s: _Subject, case: Case) -> None:
    """The operator computes with the full precision of float64."""
    if s.operator.linear:
        linearity(s, case, _FINE)
        if hasattr(s.operator, "apply_adjoint"):
            try:
                adjoint(s, case, _FINE)
            except Inapplicable:
                return
        return
    # Rounding to single precision shows as a jump in the second differences of a smooth map.
    mu, x, step = s.mu(case), s.array(case, "u", 1), 1e-7 * s.array(case, "direction", 1)
    below, middle, above = (s.apply(x + t * step, mu) for t in (-1, 0, 1))
    bend = np.percentile(abs(below - 2 * middle + above), 90, method="lower")
    expect(bend <= _FINE * largest(middle), f"a step of 1e-7 shows noise of {bend:.1e}")


def jacobian(s: _Subject, case: Case) -> None:
    """The Jacobian is linear, has no parameters, and agrees with central differences."""
    mu, x, direction = s.mu(case), s.array(case, "u", 1), s.array(case, "direction", 1)
    if s.operator.linear:
        x = x * largest(direction) / (largest(x) or 1)
    u = s.source.wrap(x)
    derivative = as_operator(s.ability("jacobian")(u, mu), "the Jacobian")
    agree("the argument of jacobian after the call", s.source.read(u.data), x, 0)
    expect(is_constant(derivative), "the Jacobian is not linear, or has parameters")
    # It must stay the Jacobian at `u` when another one is taken.
    s.ability("jacobian")(u * 0.5, mu)
    claimed = s.apply(direction, None, derivative)
    quotients = [
        (s.apply(x + h * direction, mu) - s.apply(x - h * direction, mu)) / (2 * h) for h in _STEPS
    ]
    best = np.take_along_axis(
        np.array(quotients), abs(np.array(quotients) - claimed).argmin(axis=0)[None], axis=0
    )[0]
    scale = largest(best) + 1e-5 * largest(s.apply(x, mu))
    agree("the Jacobian times the direction", claimed, best, ROUGH, scale)


def restriction(s: _Subject, case: Case) -> None:
    """A restricted operator gives the chosen entries, in order, from those of its stencil."""
    op, mu = s.operator, s.mu(case)
    dofs = case.draw(strategies.indices(op.range.dim, min_size=1), "dofs")
    x = s.array(case, "u", 2, s.field(case))
    restricted, stencil = s.ability("restricted")(dofs.copy())
    restricted, stencil = as_operator(restricted), np.asarray(stencil, np.intp)
    expect(((stencil >= 0) & (stencil < op.source.dim)).all(), f"the stencil is {stencil}")
    expect(restricted.source == NumpySpace(len(stencil)), "its source does not fit the stencil")
    result = restricted.apply(vectors(x[stencil]), mu)
    entries, full = result_of("its apply", result, NumpySpace(len(dofs)), 2), s.apply(x, mu)
    agree("the restricted result", entries, full[dofs], _FINE, largest(full))


def assembly(s: _Subject, case: Case) -> None:
    """assemble_lincomb gives the weighted sum, and leaves its terms as they were."""
    op = s.operator
    if not is_constant(op):
        skip("the operator has parameters, or is nonlinear")
    is_complex = s.field(case)
    x, c = s.array(case, "u", 2, is_complex), small(case, "coefficients", (2,), is_complex)
    image = s.apply(x, None)
    triple = s.ability("assemble_lincomb")(np.array([1.0, 2.0]), [op, op])
    total = triple and op.assemble_lincomb(c.copy(), [op, triple])
    if total is None:
        skip("it declines to assemble")
    scale = 20 * largest(image)
    agree(
        "c[0] A + c[1] (A + 2 A)", s.apply(x, None, total), (c[0] + 3 * c[1]) * image, _FINE, scale
    )
    agree("A + 2 A afterwards", s.apply(x, None, triple), 3 * image, _FINE, scale)
    agree("A afterwards", s.apply(x, None), image, _FINE)


OPERATOR_LAWS = laws(
    _Subject,
    members,
    apply,
    inputs_unchanged,
    results_are_not_overwritten,
    empty_arrays,
    batch_equals_single,
    depends_on_mu_alone,
    linearity,
    imaginary_parts_are_never_dropped,
    adjoint,
    double_precision,
    inverse,
    jacobian,
    restriction,
    assembly,
)


def check_operator(operator: Any, make: Make | None = None) -> tuple[str, ...]:
    """Check the laws of an operator and of each ability it has; return those that applied.

    Check its spaces first: these laws take them on trust.

    Parameters
    ----------
    operator
        If nonlinear, it is applied to real vectors with entries between -1 and 1.
    make
        As in `check_space`, for the source. It serves the range too if that has no `from_numpy`.

    Examples
    --------
    >>> import morfunc as mf
    >>> "inverse" in mf.testing.check_operator(mf.MatrixOperator([[2, 1], [0, 1]]))
    True
    """
    __tracebackhide__ = True
    return check_all(OPERATOR_LAWS, _Subject(operator, make))
