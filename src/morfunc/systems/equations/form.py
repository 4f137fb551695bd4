"""`Form`: the equations of a system of any order, which is all that the algorithms see of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, describe
from morfunc._base.record import Record, cached, record
from morfunc.errors import AbilityError
from morfunc.operators.affine import from_terms
from morfunc.operators.base import NO_MU, Term, apply, apply_adjoint, expand, is_constant
from morfunc.operators.block import block
from morfunc.operators.fixed import assemble
from morfunc.operators.matrix import IdentityOperator, MatrixOperator
from morfunc.operators.projected import columns_of
from morfunc.parameters.samples import Mu
from morfunc.parameters.space import ParameterSpace, gather
from morfunc.protocols import Operator
from morfunc.systems.equations.halving import HalvedPencil
from morfunc.systems.equations.pairs import PairSpace, splits
from morfunc.systems.equations.pencil import Pencil, dense, matrix_or_none
from morfunc.vectors.array import Vectors, entries_of, vectors, wrap
from morfunc.vectors.entrywise import from_entries, is_complex
from morfunc.vectors.numpy_space import NumpySpace


@record
class Form(Record):
    """``Σ left[k] x⁽ᵏ⁾ = inputs u`` and ``y = Σ outputs[k] x⁽ᵏ⁾ + feedthrough u``.

    ``x⁽ᵏ⁾`` is the k-th derivative of the state, or with a `dt` the state k steps later. So `left`
    is ``(-A, E)`` or ``(K, D, M)``. All members below `at` need a form without parameters.
    """

    left: tuple[Operator, ...]
    inputs: Operator
    outputs: tuple[Operator, ...]
    feedthrough: Operator
    dt: float | None = None

    @cached
    def parameters(self) -> ParameterSpace:
        return gather([*self.left, self.inputs, *self.outputs, self.feedthrough])

    @cached
    def first_order(self) -> Form:
        """The same system in the state ``(x, x')``, if it is of second order.

        Velocities that nothing reads are zero in that state, as they would raise its index.
        """
        if len(self.left) == 2:
            return self
        (k, d, m), one = self.left, IdentityOperator(self.inputs.range)
        position, velocity = (*self.outputs, multiple(0, self.outputs[0]))[:2]
        read = _read_columns([d, m, velocity])
        rates = one if read.all() else MatrixOperator(scipy.sparse.diags_array(read * 1.0))
        parts = (
            (joined([[None, multiple(-1, one)], [k, d]]), joined([[rates, None], [None, m]])),
            joined([[multiple(0, self.inputs)], [self.inputs]]),
            (joined([[position, velocity]]),),
            self.feedthrough,
            self.dt,
        )
        # It gets a copy of this form, as a cycle would keep factorizations alive.
        return _FirstOrder(*parts, second=self.with_()) if read.all() else Form(*parts)

    def at(self, mu: Mu) -> Form:
        """Return the form at one parameter. The last one is kept, with all that it has cached."""
        if not self.parameters:
            return self
        return self._latest(np.asarray(mu).tobytes(), lambda: self._assembled(mu))

    def _assembled(self, mu: Mu) -> Form:
        left, outputs = (tuple(assemble(p, mu) for p in ps) for ps in (self.left, self.outputs))
        return Form(
            left, assemble(self.inputs, mu), outputs, assemble(self.feedthrough, mu), self.dt
        )

    @cached
    def pencil(self) -> Pencil:
        return Pencil([assemble(part, NO_MU) for part in self.left])

    @cached
    def b(self) -> Vectors:
        """The columns of `inputs`."""
        return _real_if_possible(columns_of(self.inputs))

    @cached
    def c(self) -> list[Vectors]:
        """For each of the `outputs`, the vectors whose inner products with a state give it."""
        identity = vectors(np.eye(self.feedthrough.range.dim))
        return [_real_if_possible(apply_adjoint(part, identity)) for part in self.outputs]

    @cached
    def d(self) -> Array:
        """The `feedthrough`, of shape ``(outputs, inputs)``."""
        return np.asarray(_real_if_possible(columns_of(self.feedthrough)))

    @cached
    def real(self) -> bool:
        """Whether real inputs give real outputs. A solver's operators are tried on the inputs."""
        if (matrices := self.pencil.matrices) is not None:
            arrays = [*matrices, self.b.data, *(c.data for c in self.c), self.d]
            return not any(array.dtype.kind == "c" for array in arrays)
        images = [apply(part, self.b) for part in self.pencil.coefficients]
        outputs = [apply(part, v) for part in self.outputs for v in (self.b, *images)]
        tried = [self.b, *images, *outputs, vectors(self.d)]
        return not any(is_complex(v) and entries_of(v).imag.any() for v in tried)

    def observed(self, x: Vectors, s: complex) -> Array:
        """Return the outputs of states that vary as ``exp(s t)``, without the feedthrough."""
        if isinstance(x.space, PairSpace):
            return self.observed(x.data[0], s) + 1j * self.observed(x.data[1], s)
        parts = (s**k * np.asarray(apply(part, x)) for k, part in enumerate(self.outputs))
        return sum(parts, np.zeros(()))

    def matrices(self, purpose: str) -> list[Array]:
        """Return those of the `pencil`, or say what needs them."""
        if self.pencil.matrices is None:
            raise AbilityError(
                f"{purpose} needs the matrices of the system, which its operators do not show; "
                "reduce it first, for example by moment_matching"
            )
        return self.pencil.matrices


@record
class _FirstOrder(Form):
    """A form in the state ``(x, x')``, which solves through the `second` one that it came from."""

    second: Form = attrs.field(kw_only=True)

    @cached
    def pencil(self) -> Pencil:
        return HalvedPencil([assemble(part, NO_MU) for part in self.left], self.second.pencil)

    def with_(self, **changes: Any) -> Any:
        """Return a plain form, since other equations no longer belong to the `second` one."""
        plain = Form(self.left, self.inputs, self.outputs, self.feedthrough, self.dt)
        return plain.with_(**changes)


def _read_columns(operators: Sequence[Operator]) -> Array:
    """Tell which entries of an argument matter to some term. All may, if one shows no matrix."""
    terms = [term for operator in operators for _, term in expand(operator)]
    read = np.zeros(operators[0].source.dim, bool)
    for term in terms:
        matrix = matrix_or_none(assemble(term, NO_MU)) if is_constant(term) else None
        read |= True if matrix is None else np.ones(matrix.shape[0]) @ abs(matrix) > 0
    return read


def _real_if_possible(v: Vectors) -> Vectors:
    if not isinstance(v.space, NumpySpace):
        return v
    entries = dense(v.data)
    return wrap(v.space, entries if entries.imag.any() else np.array(entries.real))


def real_parts(v: Vectors) -> tuple[Vectors, Vectors]:
    """Return the real and the imaginary part. Spaces have no conjugation, so it takes entries."""
    if isinstance(v.space, PairSpace):
        return v.data[0], v.data[1]
    if not splits(v.space):
        raise AbilityError(
            f"a real system needs the real and imaginary parts of complex vectors here, so "
            f"{describe(v.space)} must have `from_numpy`"
        )
    entries = entries_of(v)
    return from_entries(v.space, entries.real.copy()), from_entries(v.space, entries.imag.copy())


def zero(rows: int, columns: int) -> Operator:
    return MatrixOperator(scipy.sparse.csr_array((rows, columns)))


def simplest(operator: Operator) -> Operator:
    """Return an operator as one matrix if it can be, or else as a flat sum."""
    if is_constant(operator) and matrix_or_none(found := assemble(operator, NO_MU)) is not None:
        return found
    return from_terms(expand(operator))


def multiple(factor: float, operator: Operator) -> Operator:
    if factor == -1 and (matrix := matrix_or_none(operator)) is not None:
        return MatrixOperator(-matrix, solver=getattr(operator, "solver", None))
    if (
        not factor
        and isinstance(operator.source, NumpySpace)
        and isinstance(operator.range, NumpySpace)
    ):
        return zero(operator.range.dim, operator.source.dim)
    return simplest(from_terms(Term(factor * c, term) for c, term in expand(operator)))


def joined(rows: Sequence[Sequence[Operator | None]]) -> Operator:
    """Return the operator with these blocks."""
    return simplest(block(rows))
