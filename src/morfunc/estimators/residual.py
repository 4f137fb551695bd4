"""The dual norm of a residual, in a form that is accurate down to round-off.

The residual of ``u = Σ uₙ vₙ`` is a combination of the fixed vectors ``f_r`` and ``A_q vₙ``.
Expanding its squared norm would cancel half the digits. So their Riesz representatives are
written in an orthonormal basis, and the norm is that of a short vector of coordinates
(Buhr, Engwer, Ohlberger and Rave, 2014).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morfunc._base.checks import Array, read_only
from morfunc._base.record import Record, cached, record
from morfunc._base.threads import chunks
from morfunc.linalg.orthogonal import absorb
from morfunc.models.equations import Equations
from morfunc.operators.base import apply, inverse
from morfunc.parameters.coefficients import Coefficients
from morfunc.parameters.expressions import Expression
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.solvers.direct import Factorization
from morfunc.vectors.array import Vectors, is_safe
from morfunc.vectors.panels import Panels

#: A part of a representative below this fraction of it is dropped. Whatever is dropped is
#: missing from the bound, so this is less than the error with which it was computed.
NEGLIGIBLE = 1e-14
#: Basis vectors per matrix product: few enough to skip most zeros, and to stay in the cache.
_STRIDE = 8
#: A relative residual that needs no refinement.
_SOLVED = 1e-12


class RieszBasis:
    """A growing orthonormal basis of Riesz representatives, and their coordinates in it."""

    def __init__(self, model: Equations, functionals: Vectors) -> None:
        self._model = model
        self._basis = Panels(functionals.space)
        self.coordinates: Array = np.zeros((0, 0))
        self.add(functionals)

    def add(self, functionals: Vectors) -> None:
        """Append one column of `coordinates` for each functional."""
        representatives = riesz(self._model, functionals)
        columns = absorb(self._basis, representatives, self._model._test_product, NEGLIGIBLE)
        old = np.pad(self.coordinates, ((0, len(columns) - len(self.coordinates)), (0, 0)))
        self.coordinates = read_only(np.hstack([old, columns]))


def riesz(model: Equations, functionals: Vectors) -> Vectors:
    """Solve with the product to round-off, whatever the tolerance of its solver."""
    product, functionals = model._test_product, model._cleared(functionals)
    if product is None:
        return functionals
    solve = inverse(product)
    result = solve(functionals)
    if isinstance(solve, Factorization):
        return result
    sizes = functionals.norm()
    before = np.inf
    while True:
        residual = functionals - apply(product, result)
        error = (residual.norm() / np.where(sizes > 0, sizes, 1)).max(initial=0)
        if error <= _SOLVED or error > before / 2:
            return result
        result, before = result + solve(residual), error


@record
class ResidualNorm(Record):
    """``‖Σ_r loads[r] f_r − Σ_n Σ_q uₙ terms[q] A_q vₙ‖`` in the dual norm.

    `coordinates` has a column for each ``f_r``, then for each `n` a column for each ``A_q vₙ``.
    Later columns reach further down, so a leading block of it serves a truncated basis.
    """

    parameters: ParameterSpace
    loads: Sequence[Expression]
    terms: Sequence[Expression]
    coordinates: Array

    def __call__(self, u: Array, samples: Samples) -> Array:
        """`u` has the shape ``(size, count)``, or ``(size, terms, count)`` for one per term."""
        u = u[:, None] if u.ndim == 2 else u
        coefficients = self._coefficients.batch(samples)
        loads, terms = coefficients[: len(self.loads)], coefficients[len(self.loads) :]
        residual = self.coordinates[:, : len(loads)] @ loads
        residual = residual.astype(np.result_type(residual, u), copy=False)
        for part, block in self._blocks:
            weights = u[part] * terms
            residual[: len(block)] -= block @ weights.reshape(block.shape[1], len(samples))
        return column_norms(residual)

    def truncate(self, size: int) -> ResidualNorm:
        return self.with_(coordinates=self._columns(0, self._start(size)))

    @cached
    def _coefficients(self) -> Coefficients:
        return Coefficients([*self.loads, *self.terms], self.parameters)

    @cached
    def _blocks(self) -> list[tuple[slice, Array]]:
        size = (self.coordinates.shape[1] - len(self.loads)) // len(self.terms)
        return [
            (part, self._columns(self._start(part.start), self._start(part.stop)))
            for part in chunks(size, _STRIDE)
        ]

    def _start(self, n: int) -> int:
        return len(self.loads) + n * len(self.terms)

    def _columns(self, start: int, stop: int) -> Array:
        """Return some columns, without the zero rows at the bottom."""
        block = self.coordinates[:, start:stop]
        return block[: np.flatnonzero(block.any(axis=1)).max(initial=-1) + 1]


def column_norms(columns: Array) -> Array:
    """Return Euclidean norms along the first axis, free of overflow and underflow."""
    magnitudes = abs(columns) if columns.dtype.kind == "c" else columns
    squares = np.einsum("i...,i...->...", magnitudes, magnitudes)
    if is_safe(squares):
        return np.sqrt(squares)  # type: ignore[no-any-return]
    return np.hypot.reduce(magnitudes, axis=0, initial=0)  # type: ignore[no-any-return]
