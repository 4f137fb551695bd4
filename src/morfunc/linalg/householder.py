"""The triangular factor of a tall ndarray that grows by columns.

Householder's reflections need the entries of the vectors, and the Euclidean product. In return they
are stable without repetition, so new columns read the old ones twice, not four to eight times.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc._base.threads import chunks, in_parts

#: On a tile of this many rows and columns, BLAS multiplies without repacking its factors.
_ROWS, _WIDTH = 1000, 64
#: Tiles that are updated in one call, whose temporary stays in the cache.
_TILES = 12
#: New columns that are factorized at a time.
_BLOCK = 32


class GrowingQR:
    """Holds ``Qᴴ`` as reflections, and gives the columns of `R`."""

    def __init__(self, dim: int) -> None:
        self._dim, self.rank = dim, 0
        self._rows = min(max(dim, 1), _ROWS)
        self._length = -(-dim // self._rows) * self._rows
        #: For each panel `V`, transposed and padded with zeros, and `T`: ``Q = I - V T Vᴴ``.
        self._panels: list[tuple[Array, Array]] = []

    def add(self, columns: Array) -> Array:
        """Append columns, and return theirs of `R`, of shape ``(rank, count)``."""
        dtype = np.result_type(columns, *(t for _, t in self._panels))
        y = np.zeros((columns.shape[1], self._length), dtype)
        y[:, : self._dim] = columns.T
        for v, t in self._panels:
            self._reflect(v, t, y)
        for block in chunks(len(y), _BLOCK):
            if self.rank < self._dim:
                self._reflect(*self._eliminate(y[block]), y[block.stop :])
        return y[:, : self.rank].T.copy()

    def _eliminate(self, y: Array) -> tuple[Array, Array]:
        """Zero all below the diagonal of the rows `y`, and keep the reflections that do so."""
        start, count = self.rank, min(len(y), self._dim - self.rank)
        rest = slice(start, self._dim)
        packed, t, _ = scipy.linalg.get_lapack_funcs("geqrt", [y])(count, y[:, rest].T)
        y[:, start:], self.rank = 0, start + count
        y[:, start : self.rank] = np.triu(packed[:count]).T
        packed[:count, :count] = np.tril(packed[:count, :count], -1) + np.eye(count)

        v, old = self._panels[-1] if self._panels else (y[:0], y[:0, :0])
        if len(old) + count > len(v) or v.dtype != y.dtype:
            v, old = np.zeros((_WIDTH, self._length), y.dtype), y[:0, :0].copy()
            self._panels.append((v, old))
        new, t = v[len(old) :][:count], np.triu(t)
        new[:, rest] = packed[:, :count].T
        corner = -old @ self._inner(v[: len(old)], new).T @ t
        self._panels[-1] = v, np.block([[old, corner], [0 * corner.T, t]])
        return new, t

    def _reflect(self, v: Array, t: Array, y: Array) -> None:
        """Apply the adjoint of one panel's `Q` to each row of `y`, in place."""
        v = v[: len(t)]
        weights, tiles, targets = self._inner(v, y) @ t.conj(), self._tiles(v), self._tiles(y)

        def work(part: slice) -> None:
            for some in chunks(part.stop - part.start, _TILES):
                target = targets[part][some]
                target -= weights @ tiles[part][some]

        in_parts(work, len(tiles), v.size)

    def _inner(self, v: Array, y: Array) -> Array:
        """Return ``y vᴴ``."""
        tiles, others = self._tiles(v).transpose(0, 2, 1), self._tiles(y.conj())
        parts = in_parts(lambda part: (others[part] @ tiles[part]).sum(axis=0), len(tiles), v.size)
        return np.sum(parts, axis=0).conj()  # type: ignore[no-any-return]

    def _tiles(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self._length // self._rows, self._rows).transpose(1, 0, 2)
