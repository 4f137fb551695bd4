"""`LinearSystem`: ``E x' = A x + B u`` and ``y = C x + D u``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from morfunc._base.checks import Matrix, as_tolerance
from morfunc._base.record import cached, record
from morfunc.errors import InputError
from morfunc.models.history import History
from morfunc.operators.affine import affine
from morfunc.operators.matrix import IdentityOperator
from morfunc.protocols import Operator
from morfunc.systems.base import Sides, System, as_system, form_of
from morfunc.systems.equations.form import Form, joined, multiple, simplest
from morfunc.systems.equations.parts import (
    as_feedthrough,
    as_input_matrix,
    as_output_matrix,
    as_state_matrix,
)
from morfunc.systems.equations.pencil import dense
from morfunc.vectors.array import VectorsLike


@record
class LinearSystem(System):
    """The system ``E x' = A x + B u``, ``y = C x + D u``, from inputs `u` to outputs `y`.

    Its transfer function is ``G(s) = C (s E - A)⁻¹ B + D``. Each part is a matrix, dense or sparse
    and real or complex, an operator of your solver, or an `morfunc.affine` sum of those.
    ``plant - other`` is the system whose outputs are the difference of the two.

    Parameters
    ----------
    A, E
        Of shape ``(n, n)``. `E` is the identity by default, and may be singular.
    B, C, D
        Of shapes ``(n, inputs)``, ``(outputs, n)`` and ``(outputs, inputs)``; a vector is one input
        or one output. `D` is zero by default.
    dt
        For discrete time, the length of a step: ``E x[k + 1] = A x[k] + B u[k]``.
    basis, history, error_bound, estimator
        A reduction sets these: the full states that the new ones stand for, how those were found, a
        bound of ``‖G(iω) - G_full(iω)‖₂`` for all ω, and what bounds the error point by point.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem
    >>> lag = LinearSystem([[-2]], [[4]], [[1]])
    >>> lag.transfer([0, 2j]).ravel()
    array([2.+0.j, 1.-1.j])
    """

    A: Operator
    B: Operator
    C: Operator
    D: Operator
    E: Operator | None
    dt: float | None

    _sides: ClassVar[Mapping[str, Sides]] = {
        "A": ("test", "trial"),
        "B": ("test", None),
        "C": (None, "trial"),
        "D": (None, None),
        "E": ("test", "trial"),
    }

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        *,
        dt: float | None = None,
        basis: VectorsLike | None = None,
        history: History | None = None,
        error_bound: float | None = None,
        estimator: Any = None,
    ) -> None:
        if dt is not None and not as_tolerance(dt, "dt"):
            raise InputError("dt must be positive, or None for continuous time; got 0")
        self._set(A=as_state_matrix(A, "A"), dt=None if dt is None else float(dt))
        space = self.A.source
        self._set(B=as_input_matrix(B, space), C=as_output_matrix(C, "C", space))
        self._set(
            D=as_feedthrough(D, self.C.range.dim, self.B.source.dim),
            E=None if E is None else as_state_matrix(E, "E", space),
        )
        self._set_origin(basis, history, error_bound, estimator)

    def matrices(self, mu: Any = None) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
        """Return copies of ``(A, B, C, D, E)`` at one parameter, as ndarrays or CSR arrays."""
        a, b, c, d, e = self._matrices("ABCDE", mu)
        if scipy.sparse.issparse(a):
            return a, b, c, dense(d), e
        return a, dense(b), dense(c), dense(d), dense(e)

    def __sub__(self, other: System) -> LinearSystem:
        return difference(self, other)

    @cached
    def _parts(self) -> dict[str, Operator]:
        e = self.E or IdentityOperator(self.A.source)
        return {"A": self.A, "B": self.B, "C": self.C, "D": self.D, "E": e}

    @cached
    def _form(self) -> Form:
        return Form((multiple(-1, self.A), self._parts["E"]), self.B, (self.C,), self.D, self.dt)

    def _bound_at(self, size: int) -> float | None:
        """Cutting a balanced system adds twice the Hankel values that go."""
        if self.error_bound is None or self.history is None:
            return None
        lost = self.history.singular_values[size : self.size]
        known = len(lost) == self.size - size and np.isfinite(lost).all()
        return self.error_bound + 2 * float(lost.sum()) if known else None


def from_form(form: Form) -> LinearSystem:
    first = form.first_order
    a, e = multiple(-1, first.left[0]), first.left[1]
    return LinearSystem(a, first.inputs, first.outputs[0], first.feedthrough, e, dt=form.dt)


def comparable_forms(one: System, other: System) -> tuple[Form, Form]:
    """Return the equations of two systems, which must have like inputs, outputs and time."""
    forms = form_of(one), form_of(as_system(other, "a difference"))
    if one.shape != other.shape:
        raise InputError(
            "a difference needs the same numbers of outputs and of inputs, but the shapes are "
            f"{one.shape} and {other.shape}"
        )
    if forms[0].dt != forms[1].dt:
        raise InputError(f"a difference needs the same dt, got {forms[0].dt} and {forms[1].dt}")
    return forms


def difference(one: System, other: System) -> LinearSystem:
    """Return the system with the states of both, and the transfer function ``one - other``."""
    f, g = (form.first_order for form in comparable_forms(one, other))
    left = (joined([[p, None], [None, q]]) for p, q in zip(f.left, g.left, strict=True))
    return from_form(
        Form(
            tuple(left),
            joined([[f.inputs], [g.inputs]]),
            (joined([[f.outputs[0], multiple(-1, g.outputs[0])]]),),
            simplest(affine([1, -1], [f.feedthrough, g.feedthrough])),
            f.dt,
        )
    )
