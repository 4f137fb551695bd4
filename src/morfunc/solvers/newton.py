"""Newton's method with a backtracking line search."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from morfunc._base.checks import NotFinite, as_count, as_tolerance
from morfunc._base.record import Record, record
from morfunc.errors import ConvergenceError, SolverError
from morfunc.protocols import LinearSolver
from morfunc.solvers.direct import as_solver
from morfunc.vectors.array import Vectors, axpy

Map = Callable[[Vectors], Vectors]

#: Without tolerances, the iteration aims at this fraction of the size of the equation ...
_AIM = 1e-13
#: ... which rounding forbids on a fine mesh. It then ends with a step that is this small beside
#: the solution, so that the next would be its square, if the residual is this small too.
_LAST_STEP = 1e-7
_ACCEPTABLE = 1e-6
#: A step must achieve this fraction of the decrease that the linearization promises (Armijo).
_DECREASE = 1e-4
_MAX_HALVINGS = 40


@record
class Newton(Record):
    """Newton's method; the default for a nonlinear model and its implicit time steps.

    Each step is halved until it reduces the Euclidean norm of the residual. Failure raises
    `morfunc.errors.ConvergenceError`, with the norms of all residuals.

    Parameters
    ----------
    rtol, atol
        Stop at a residual of `atol`, or of `rtol` times the larger of the first residual and the
        right-hand side. By default it goes on until round-off stops it.
    max_iterations
        The most steps to take.
    solver
        The linear solver for the Jacobians; by default their own.

    Examples
    --------
    >>> import morfunc as mf
    >>> cubic = mf.NonlinearOperator(lambda u, mu: u + u**3, 1)
    >>> model = mf.StationaryModel(cubic, [10], solver=mf.solvers.Newton(rtol=1e-10))
    >>> model.solve().to_numpy().round(8)
    array([[2.]])
    """

    rtol: float | None = attrs.field(default=None, kw_only=True)
    atol: float | None = attrs.field(default=None, kw_only=True)
    max_iterations: int = attrs.field(default=50, kw_only=True)
    solver: LinearSolver | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        as_tolerance(self.rtol, "rtol")
        as_tolerance(self.atol, "atol")
        as_count(self.max_iterations, "max_iterations", minimum=1)
        as_solver(self.solver)

    def _solve(
        self, apply: Map, linearize: Callable[[Vectors], Map], b: Vectors, u: Vectors
    ) -> Vectors:
        """Solve ``apply(u) = b`` from a guess. ``linearize(u)`` solves with the Jacobian."""
        residual = apply(u) - b
        history = [float(residual.norm()[0])]
        scale = max(history[0], b.norm()[0])
        strict = self.rtol is not None or self.atol is not None
        aim = max((self.rtol or 0) * scale, self.atol or 0) if strict else _AIM * scale
        while history[-1] > aim:
            if len(history) > self.max_iterations:
                raise _failure(f"it is not done after {self.max_iterations} steps", history)
            try:
                with np.errstate(all="ignore"):
                    step = linearize(u)(residual)
            except (SolverError, NotFinite) as error:
                raise _failure(f"for its Jacobian, {error}", history) from error
            settled = history[-1] <= _ACCEPTABLE * scale
            if not strict and settled and step.norm()[0] <= _LAST_STEP * u.norm()[0]:
                return u - step
            u, residual = _line_search(apply, b, u, step, history)
        return u


def _line_search(
    apply: Map, b: Vectors, u: Vectors, step: Vectors, history: list[float]
) -> tuple[Vectors, Vectors]:
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        trial = axpy(-float(length), step, u)
        try:
            with np.errstate(all="ignore"):
                residual = apply(trial) - b
                norm = float(residual.norm()[0])
        except NotFinite:
            continue
        if norm <= (1 - _DECREASE * length) * history[-1] and norm < history[-1]:
            history.append(norm)
            return trial, residual
    raise _failure("no part of its step reduces the residual", history)


def _failure(reason: str, history: list[float]) -> ConvergenceError:
    return ConvergenceError(
        f"Newton's method did not converge: {reason}. The residuals were "
        f"{', '.join(f'{norm:.2e}' for norm in history)}. Check the Jacobian and the tolerance, "
        "or start from a better guess, or with shorter time steps",
        tuple(history),
    )
