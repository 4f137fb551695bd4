"""The dual norm of a residual, in a form that is accurate down to round-off.

The residual of ``u = Σ uₙ vₙ`` is a combination of the fixed vectors ``f_r`` and ``A_q vₙ``.
Expanding its squared norm would cancel half the digits. So their Riesz representatives are
written in an orthonormal basis, and the norm is that of a short vector of coordinates
(Buhr, Engwer, Ohlberger and Rave, 2014).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morfunc._base.checks import Array
from morfunc._base.record import Record, cached, record
from morfunc._base.threads import chunks
from morfunc.parameters.coefficients import Coefficients
from morfunc.parameters.expressions import Expression
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.vectors.array import is_safe

#: Basis vectors per matrix product: few enough to skip most zeros, and to stay in the cache.
_STRIDE = 8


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
