"""`SecondOrderSystem`: ``M x'' + D x' + K x = B u`` and ``y = C x + Cv x'``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import scipy.sparse

from morfunc._base.checks import Matrix
from morfunc._base.record import cached, record
from morfunc.errors import InputError
from morfunc.models.history import History
from morfunc.protocols import Operator
from morfunc.systems.base import Sides, System
from morfunc.systems.equations.form import Form, joined, multiple, zero
from morfunc.systems.equations.parts import as_input_matrix, as_output_matrix, as_state_matrix
from morfunc.systems.equations.pencil import dense
from morfunc.systems.linear import LinearSystem, comparable_forms, difference, from_form
from morfunc.vectors.array import VectorsLike


@record
class SecondOrderSystem(System):
    """The structure ``M x'' + D x' + K x = B u``, with the outputs ``y = C x + Cv x'``.

    Its transfer function is ``G(s) = (C + s Cv) (s² M + s D + K)⁻¹ B``. The parts may be whatever
    those of a `LinearSystem` may be.

    Parameters
    ----------
    M, D, K
        The mass, the damping and the stiffness, of shape ``(n, n)``. `D` may be `None`. The mass
        may be singular, as a lumped one is, and so may the stiffness, as that of a free body is.
    B
        The loads, of shape ``(n, inputs)``.
    C, Cv
        What is measured of the displacements and of the velocities, of shape ``(outputs, n)``.
        One of them may be `None`.
    basis, history, error_bound, estimator
        As in `LinearSystem`.

    Examples
    --------
    >>> from morfunc.systems import SecondOrderSystem
    >>> spring = SecondOrderSystem([[1]], None, [[5]], [[1]], [[1]])
    >>> spring.transfer([0, 2j]).real.ravel()
    array([0.2, 1. ])
    """

    M: Operator
    D: Operator | None
    K: Operator
    B: Operator
    C: Operator
    Cv: Operator | None

    _sides: ClassVar[Mapping[str, Sides]] = {
        **dict.fromkeys("MDK", ("test", "trial")),
        "B": ("test", None),
        "C": (None, "trial"),
        "Cv": (None, "trial"),
    }

    def __init__(
        self,
        M: Any,
        D: Any,
        K: Any,
        B: Any,
        C: Any,
        *,
        Cv: Any = None,
        basis: VectorsLike | None = None,
        history: History | None = None,
        error_bound: float | None = None,
        estimator: Any = None,
    ) -> None:
        self._set(M=as_state_matrix(M, "M"))
        space = self.M.source
        if C is None and Cv is None:
            raise InputError(
                "a system needs outputs: pass C for displacements, or Cv for velocities"
            )
        velocity = None if Cv is None else as_output_matrix(Cv, "Cv", space)
        self._set(
            D=None if D is None else as_state_matrix(D, "D", space),
            K=as_state_matrix(K, "K", space),
            B=as_input_matrix(B, space),
            C=multiple(0, velocity) if C is None and velocity else as_output_matrix(C, "C", space),
            Cv=velocity,
        )
        if velocity is not None and velocity.range != self.C.range:
            raise InputError(
                f"C and Cv must have the same shape, got {self.C.range.dim} and "
                f"{velocity.range.dim} rows"
            )
        self._set_origin(basis, history, error_bound, estimator)

    def matrices(self, mu: Any = None) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
        """Return copies of ``(M, D, K, B, C)`` at one parameter; without damping, `D` is zero."""
        m, k, b, c = self._matrices("MKBC", mu)
        d = scipy.sparse.csr_array(m.shape) if self.D is None else self._matrices("D", mu)[0]
        if scipy.sparse.issparse(k):
            return m, d, k, b, c
        return dense(m), dense(d), k, dense(b), dense(c)

    def first_order(self) -> LinearSystem:
        """Return the same system with the state ``(x, x')``."""
        return from_form(self._form)

    def __sub__(self, other: System) -> SecondOrderSystem | LinearSystem:
        f, g = comparable_forms(self, other)
        if len(g.left) != len(f.left):
            return difference(self, other)
        k, d, m = (joined([[p, None], [None, q]]) for p, q in zip(f.left, g.left, strict=True))
        count = max(len(f.outputs), len(g.outputs))
        rows = [(*form.outputs, multiple(0, form.outputs[0]))[:count] for form in (f, g)]
        c, *cv = (joined([[p, multiple(-1, q)]]) for p, q in zip(*rows, strict=True))
        return SecondOrderSystem(
            m, d, k, joined([[f.inputs], [g.inputs]]), c, Cv=cv[0] if cv else None
        )

    @cached
    def _parts(self) -> dict[str, Operator]:
        return {name: part for name in self._sides if (part := getattr(self, name)) is not None}

    @cached
    def _form(self) -> Form:
        outputs = (self.C,) if self.Cv is None else (self.C, self.Cv)
        feedthrough = zero(self.C.range.dim, self.B.source.dim)
        return Form((self.K, self.D or multiple(0, self.M), self.M), self.B, outputs, feedthrough)
