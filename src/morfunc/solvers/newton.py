"""The settings of Newton's method."""

from __future__ import annotations

import attrs

from morfunc._base.checks import as_count, as_tolerance
from morfunc._base.record import Record, record
from morfunc.protocols import LinearSolver
from morfunc.solvers.direct import as_solver


@record
class Newton(Record):
    """Newton's method; the default for a nonlinear model and its implicit time steps.

    Each equation is measured by the size of its own terms, ``|J| |u| + |b|``, so units do not
    matter. A step is halved until it reduces the residual in that measure, or passes Deuflhard's
    natural monotonicity test. Failure raises `morfunc.errors.ConvergenceError`, with the Euclidean
    norms of all residuals.

    Parameters
    ----------
    rtol
        Stop at a residual of `rtol` times the larger of the first residual and the right-hand side,
        once the next step would also change no equation by more than `rtol` times its terms. By
        default it goes on until round-off stops it.
    atol
        Stop at a residual of this Euclidean norm, whatever its rows.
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
