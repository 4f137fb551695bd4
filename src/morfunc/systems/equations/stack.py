"""`Stack`: a small affine system as arrays, to be solved at many points and parameters at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array, read_only
from morfunc._base.record import Record, cached, record
from morfunc._base.threads import chunks, thread_map
from morfunc.operators.base import annotate_failure, expand, is_constant
from morfunc.operators.projected import columns_of
from morfunc.parameters.coefficients import Coefficients
from morfunc.parameters.expressions import Expression
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import dense
from morfunc.systems.equations.response import CHUNK, STACKED, solve_stack, transfer
from morfunc.vectors.numpy_space import NumpySpace

#: With more points than this, one eigendecomposition per parameter beats a solve per point.
_FEW_POINTS = 100


class Monomial(NamedTuple):
    """``s^power theta(mu) operator``."""

    power: int
    theta: Expression
    operator: Operator


def monomials(parts: Sequence[Operator]) -> list[Monomial]:
    """Return the terms of ``Σ sᵏ parts[k]``."""
    return [Monomial(k, *term) for k, part in enumerate(parts) for term in expand(part)]


class Pairs(NamedTuple):
    """Points with parameters: ``s[n]`` goes with ``samples[which[n]]``."""

    s: Array
    samples: Samples
    which: Array

    @classmethod
    def product(cls, s: Array, samples: Samples) -> Pairs:
        """Return all points for one sample after another."""
        return cls(np.tile(s, len(samples)), samples, np.arange(len(samples)).repeat(len(s)))

    def part(self, index: slice | Array) -> Pairs:
        """Return some of the pairs, with only the samples that they need."""
        used, which = np.unique(self.which[index], return_inverse=True)
        return Pairs(self.s[index], self.samples[used], which)


@record
class Polynomial(Record):
    """``Σ s^powers[q] thetas[q](mu) matrices[q]``."""

    parameters: ParameterSpace
    powers: Array
    thetas: tuple[Expression, ...]
    matrices: Array

    @cached
    def coefficients(self) -> Coefficients:
        return Coefficients(self.thetas, self.parameters)

    def __call__(self, pairs: Pairs) -> Array:
        """Return one complex matrix for each pair."""
        return np.tensordot(self.weights(pairs), self.matrices, 1)

    def weights(self, pairs: Pairs) -> Array:
        """Return the factors of the matrices, of the shape ``(pairs, terms)``."""
        thetas = self.coefficients.batch(pairs.samples).T[pairs.which]
        return thetas * pairs.s[:, None] ** self.powers  # type: ignore[no-any-return]

    def by_power(self, sample: Samples) -> list[Array]:
        """Return the matrix of each power of `s`, at a single sample."""
        thetas = self.coefficients.batch(sample)[:, 0]
        powers = range(self.powers.max() + 1)
        return [np.tensordot(thetas * (self.powers == k), self.matrices, 1) for k in powers]


class Stack(NamedTuple):
    """``G = outputs left⁻¹ inputs + feedthrough``."""

    left: Polynomial
    inputs: Polynomial
    outputs: Polynomial
    feedthrough: Polynomial

    @property
    def size(self) -> int:
        return int(self.left.matrices.shape[1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.feedthrough.matrices.shape[1:]

    def projected(self, trial: Array, test: Array) -> Stack:
        left, b, c, d = (member.matrices for member in self)
        return self._with(test.conj().T @ left @ trial, test.conj().T @ b, c @ trial, d)

    def leading(self, size: int) -> Stack:
        left, b, c, d = (member.matrices for member in self)
        return self._with(left[:, :size, :size], b[:, :size], c[:, :, :size], d)

    def _with(self, *arrays: Array) -> Stack:
        pairs = zip(self, map(np.ascontiguousarray, arrays), strict=True)
        return Stack(*(member.with_(matrices=matrices) for member, matrices in pairs))


def solved(matrices: Array, loads: Array) -> Array:
    """Solve with each matrix of a stack. A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(loads.shape, np.nan, complex)
    return np.concatenate([solved(m[None], b[None]) for m, b in zip(matrices, loads, strict=True)])


def groups_of(form: Form) -> list[list[Monomial]]:
    """Return the terms of each member of a `Stack`."""
    return [monomials(p) for p in (form.left, [form.inputs], form.outputs, [form.feedthrough])]


def polynomial(form: Form, terms: list[Monomial], matrices: Array) -> Polynomial:
    powers, thetas = np.array([term.power for term in terms]), tuple(t.theta for t in terms)
    return Polynomial(form.parameters, read_only(powers), thetas, read_only(matrices))


def stack_of(form: Form) -> Stack | None:
    """Lay out a form with dense terms, if it is affine and its states are NumPy's."""
    groups = groups_of(form)
    affine = all(is_constant(term.operator) for group in groups for term in group)
    if not affine or not isinstance(form.inputs.range, NumpySpace):
        return None
    arrays = (np.array([dense(columns_of(t.operator).data) for t in group]) for group in groups)
    return Stack(*(polynomial(form, *pair) for pair in zip(groups, arrays, strict=True)))


def is_stackable(form: Form, s: Array) -> bool:
    """Tell whether solving at all pairs together is the quickest way."""
    return 0 < form.inputs.range.dim <= STACKED and 0 < len(s) <= _FEW_POINTS


def transfers(form: Form, stack: Stack | None, s: Array, samples: Samples) -> Array:
    """Return ``G(s, mu)``, of shape ``(len(samples), len(s), outputs, inputs)``."""
    shape = form.feedthrough.range.dim, form.feedthrough.source.dim
    values = np.zeros((len(samples), len(s), *shape), complex)
    todo = np.ones(values.shape[:2], bool)
    if stack is not None and todo.size:
        pairs = Pairs.product(s, samples)

        def part(index: slice) -> tuple[Array, Array]:
            left, b, c, d = (member(some) for some in [pairs.part(index)] for member in stack)
            x, accepted = solve_stack(left, b)
            return c @ x + d, accepted

        found = thread_map(part, chunks(todo.size, CHUNK // stack.size**2 + 1))
        values = np.concatenate([v for v, _ in found]).reshape(values.shape)
        todo = ~np.concatenate([accepted for _, accepted in found]).reshape(todo.shape)
    for n in np.flatnonzero(todo.any(axis=1)).tolist():
        with annotate_failure(mu := samples[n]):
            values[n, todo[n]] = transfer(form.at(mu), s[todo[n]])
    return values
