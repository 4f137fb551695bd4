"""Krylov methods. They need only `apply`, and work in any space."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array, as_count, as_matrix, as_tolerance
from morfunc._base.record import Record, record
from morfunc.errors import InputError, SolverError
from morfunc.protocols import Operator
from morfunc.vectors.array import Vectors, axpy, concat, weigh, zeros
from morfunc.vectors.panels import Panels

#: Without `rtol`, an iteration aims at this relative residual ...
_AIM = 1e-14
#: ... and where rounding stops it earlier, as it does for fine meshes, settles for this.
_ACCEPTABLE = 1e-8
#: A restart that leaves more than this fraction of the residual is making no progress.
_STALLED = 0.999
#: Two inner products that are equal for a Hermitian operator may differ by this much.
_HERMITIAN = 1e-10

Map = Callable[[Vectors], Vectors]


@record
class _Krylov(Record):
    """Restarts an iteration on the true residual, which drifts from the one that it tracks."""

    rtol: float | None = attrs.field(default=None, kw_only=True)
    max_iterations: int = attrs.field(default=10_000, kw_only=True)
    preconditioner: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        as_count(self.max_iterations, "max_iterations", minimum=1)
        if self.rtol is not None and not 0 < as_tolerance(self.rtol, "rtol") < 1:
            raise InputError(f"rtol must lie between 0 and 1, got {self.rtol}")
        acts = any(hasattr(self.preconditioner, member) for member in ("apply", "matvec"))
        if self.preconditioner is not None and not acts:
            self._set(preconditioner=as_matrix(self.preconditioner, "the preconditioner"))

    def prepare(self, operator: Operator) -> Callable[[Vectors], Vectors]:
        """Return a function that solves for each vector in turn."""
        apply = functools.partial(weigh, operator)
        return lambda v: concat([zeros(v.space, 0), *(self._solve(apply, b) for b in v)])

    def _solve(self, apply: Map, b: Vectors) -> Vectors:
        norm = b.norm()[0]
        if not norm:
            return b
        b = b / norm
        x, r, residual, iterations = zeros(b.space, 1), b, 1.0, 0
        aim = self.rtol or _AIM
        while residual > aim and iterations < self.max_iterations:
            before = residual
            budget = self.max_iterations - iterations
            step, used, reached = self._cycle(apply, r / residual, 0.5 * aim / residual, budget)
            x, iterations = axpy(residual, step, x), iterations + used
            r = b - apply(x)
            residual = r.norm()[0]
            if residual > (0.5 if reached else _STALLED) * before:
                aim = self.rtol or _ACCEPTABLE
                break
        if residual > aim:
            raise SolverError(
                f"{type(self).__name__} did not converge: the relative residual is {residual:.1e} "
                f"after {iterations} iterations, not {aim:.0e}; the operator may be singular, or "
                "may need a preconditioner or a larger max_iterations"
            )
        return x * norm  # type: ignore[no-any-return]

    def _cycle(self, apply: Map, r: Vectors, aim: float, budget: int) -> tuple[Vectors, int, bool]:
        """Solve for a unit vector. Return also the iterations used, and whether `aim` was met."""
        raise NotImplementedError


@record
class CG(_Krylov):
    """Conjugate gradients, for Hermitian positive definite operators.

    Parameters
    ----------
    rtol
        The relative residual to reach. By default the method goes on until round-off stops it,
        and fails if that happens above 1e-8. An error bound is only as good as this solve.
    max_iterations
        The limit for each right-hand side.
    preconditioner
        An operator or matrix that approximates the inverse.

    Examples
    --------
    >>> import morfunc as mf
    >>> operator = mf.MatrixOperator([[2, 1], [1, 2]], solver=mf.solvers.CG(rtol=1e-12))
    >>> operator.apply_inverse([4, 5]).to_numpy().ravel().round(9)
    array([1., 2.])
    """

    def _cycle(self, apply: Map, r: Vectors, aim: float, budget: int) -> tuple[Vectors, int, bool]:
        return _conjugate_gradients(
            apply, functools.partial(weigh, self.preconditioner), r, aim, budget
        )


class _Indefinite(SolverError):
    """CG met a direction of zero or negative curvature."""


def _conjugate_gradients(
    apply: Map, precondition: Map, r: Vectors, aim: float, budget: int
) -> tuple[Vectors, int, bool]:
    x, p = zeros(r.space, 1), precondition(r)
    rho = _dot(r, p).real
    for iteration in range(1, budget + 1):
        image = apply(p)
        curvature = _dot(p, image).real
        if curvature <= 0 or rho <= 0:
            raise _Indefinite(
                "CG met an operator or preconditioner that is singular or not positive "
                "definite; GMRES needs no definiteness"
            )
        x, r = axpy(rho / curvature, p, x), axpy(-rho / curvature, image, r)
        square = _dot(r, r).real
        if square <= aim**2 or square > 1 / EPS**2:
            return x, iteration, square <= aim**2
        z = precondition(r)
        before, rho = rho, square if z is r else _dot(r, z).real
        p = axpy(rho / before, p, z)
    return x, budget, False


def is_definite(
    operator: Operator, probe: Vectors, precondition: Map = lambda r: r, budget: int = 10_000
) -> bool | None:
    """Tell whether a Hermitian operator is positive definite; `None` if it stays undecided.

    While CG meets only positive curvature, the roots of its residual polynomial are positive, so
    it cannot shrink any part of `probe` along an eigenvector whose eigenvalue is not. If it
    converges, all such parts were below 1e-14, which for a random probe means that there are none.
    """
    apply = functools.partial(weigh, operator)
    try:
        return (
            _conjugate_gradients(apply, precondition, probe / probe.norm(), _AIM, budget)[2] or None
        )
    except _Indefinite:
        return False


@record
class GMRES(_Krylov):
    """Restarted GMRES with right preconditioning, for any invertible operator.

    It takes the arguments of `CG`, and `restart`: the most vectors that it holds at a time.

    Examples
    --------
    >>> import morfunc as mf
    >>> operator = mf.MatrixOperator([[0, 1], [-1, 2]], solver=mf.solvers.GMRES(restart=20))
    >>> operator.apply_inverse([2, 3]).to_numpy().ravel().round(9)
    array([1., 2.])
    """

    restart: int = attrs.field(default=200, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        as_count(self.restart, "restart", minimum=1)

    def _cycle(self, apply: Map, r: Vectors, aim: float, budget: int) -> tuple[Vectors, int, bool]:
        basis = Panels(r.space)
        columns: list[Array] = []
        # The left null vector of the Hessenberg matrix; its norm is one over the residual's.
        null = np.ones(1)
        reached = False
        while not reached and len(basis) < min(self.restart, budget, r.space.dim):
            basis.append(r)
            w, column = apply(weigh(self.preconditioner, r)), np.zeros((len(basis), 1))
            for _ in range(2):
                overlap = basis.inner(w)
                w, column = w - basis @ overlap, column + overlap
            length = w.norm()[0]
            columns.append(np.append(column, length))
            reached = length <= EPS * abs(column).max()
            if not reached:
                r, null = w / length, np.append(null, -(null @ column) / length)
                reached = bool(np.linalg.norm(null) * aim >= 1)
        n = len(columns)
        hessenberg = np.column_stack([np.pad(c, (0, n + 1 - len(c))) for c in columns])
        y = scipy.linalg.lstsq(hessenberg, np.eye(n + 1, 1), lapack_driver="gelsy")[0]
        return weigh(self.preconditioner, basis @ y), n, reached


@record
class Automatic(Record):
    """The solver for an operator without one: `CG` if it looks Hermitian and works, or `GMRES`."""

    preconditioner: Any = None

    def prepare(self, operator: Operator) -> Callable[[Vectors], Vectors]:
        def solve(v: Vectors) -> Vectors:
            if _looks_hermitian(operator, v @ np.ones(len(v))):
                try:
                    return CG(preconditioner=self.preconditioner).prepare(operator)(v)
                except SolverError:
                    pass
            return GMRES(preconditioner=self.preconditioner).prepare(operator)(v)

        return solve


def _looks_hermitian(operator: Operator, b: Vectors) -> bool:
    x = b / (b.norm()[0] or 1)
    image = weigh(operator, x)
    length = image.norm()[0]
    y = image / (length or 1)
    return bool(abs(_dot(x, weigh(operator, y)) - length) <= _HERMITIAN * length)


def _dot(x: Vectors, y: Vectors) -> complex:
    value = complex(x.space.pairwise_inner(x.data, y.data)[0])
    if not np.isfinite(value):
        raise SolverError("the iteration met NaN or inf")
    return value
