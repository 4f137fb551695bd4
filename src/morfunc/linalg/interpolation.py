"""Choosing entries from which the vectors of a subspace can be recovered."""

from __future__ import annotations

from typing import Any

import numpy as np

from morfunc._base.checks import Array, as_count, as_indices, as_tolerance, read_only
from morfunc._base.progress import ProgressOption, reporting
from morfunc._base.record import Record, record
from morfunc._base.threads import chunks
from morfunc.errors import InputError
from morfunc.linalg.gramian import gramian_of
from morfunc.linalg.orthogonal import RANK_TOLERANCE, blocks_of, orthonormalize, qr
from morfunc.vectors.array import SAFE_SQUARES, Vectors, VectorsLike, as_vectors, owned
from morfunc.vectors.panels import Panels

#: Norms that are updated through a Gramian have five digits left at this fraction of its scale.
#: Then the residuals are formed, and a new Gramian is taken.
_REFRESH = 1e-5
#: Entries that `qdeim` fetches at a time.
_FETCH = 2**20


@record
class Interpolation(Record):
    """Interpolation points and their basis: ``x ≈ basis @ solve(basis.dofs(dofs), x.dofs(dofs))``.

    Attributes
    ----------
    dofs : ndarray of shape (m,)
        Distinct entries, in the order in which they were chosen.
    basis : VectorArray
        `m` vectors.
    """

    dofs: Array
    basis: Vectors

    def __attrs_post_init__(self) -> None:
        self._set(basis=owned(self.basis, what="the basis"))
        self._set(dofs=read_only(as_indices(self.dofs, self.basis.space.dim, "entries")))
        if len(self.dofs) != len(self.basis):
            raise InputError(f"got {len(self.dofs)} dofs for {len(self.basis)} vectors")


class _Points:
    """A growing interpolation: each vector is 1 at its own point, and 0 at the earlier ones."""

    def __init__(self, x: Vectors) -> None:
        self.basis = Panels(x.space)
        self.dofs: list[int] = []

    def add(self, residual: Vectors) -> bool:
        """Take the largest entry of a residual as the next point, unless it is one already."""
        dof = int(residual.amax()[0][0])
        if dof in self.dofs:
            return False
        self.basis.append(residual / residual.dofs([dof]).item())
        self.dofs.append(dof)
        return True


def deim(basis: VectorsLike) -> Interpolation:
    """Choose one point per vector, where the earlier vectors interpolate it worst.

    This is the discrete empirical interpolation method of Chaturantabut and Sorensen (2010).
    Vectors that depend on earlier ones get no point, and are left out of the result.

    Examples
    --------
    >>> import morfunc as mf
    >>> mf.linalg.deim([[1, 1, 2], [3, 1, 4], [2, 2, 4]]).dofs.tolist()
    [1, 2]
    """
    x = owned(basis, what="the basis")
    points, kept = _Points(x), []
    for j, vector in enumerate(x):
        weights = np.linalg.solve(points.basis.dofs(points.dofs), vector.dofs(points.dofs))
        residual = vector - points.basis @ weights
        # Rounding grows with the weights, which may be larger than the vector.
        noise = RANK_TOLERANCE * max(vector.amax()[1][0], abs(weights).sum())
        if residual.amax()[1][0] > noise and points.add(residual):
            kept.append(j)
    return Interpolation(np.array(points.dofs, np.intp), x[kept])


def qdeim(basis: VectorsLike) -> Interpolation:
    """Choose the points by a QR factorization of the transposed basis, with pivoting.

    This is Q-DEIM (Drmač and Gugercin, 2016). The points depend only on the span, of which the
    result holds an orthonormal basis. It reads all entries through `dofs`, a part at a time.

    Examples
    --------
    >>> import morfunc as mf
    >>> mf.linalg.qdeim([[1, 0], [1, 0], [0, 1], [2, 0]]).dofs.tolist()
    [2, 3]
    """
    q = orthonormalize(basis)
    squares = _row_squares(q)
    directions = np.zeros((len(q), 0))
    dofs: list[int] = []
    for _ in range(len(q)):
        dofs.append(int(squares.argmax()))
        directions = np.linalg.qr(np.hstack([directions, q.dofs(dofs[-1]).conj().T]))[0]
        squares -= _row_squares(q @ directions[:, -1])
    return Interpolation(np.array(dofs, np.intp), q)


def _row_squares(x: Vectors) -> Array:
    parts = chunks(x.space.dim, max(1, _FETCH // max(len(x), 1)))
    return np.concatenate([[], *((abs(x.dofs(part)) ** 2).sum(axis=1) for part in parts)])


def ei_greedy(
    vectors: VectorsLike,
    *,
    size: int | None = None,
    rtol: float | None = None,
    product: Any = None,
    progress: ProgressOption = None,
) -> Interpolation:
    """Build a basis and its points together, from the vector that is interpolated worst.

    Its residual becomes the next basis vector, and the largest entry of that the next point. All
    residuals are combinations of the vectors, so their norms are followed in a Gramian, and a step
    forms just one of them.

    Parameters
    ----------
    vectors
        What is to be interpolated.
    size
        The most points to take.
    rtol
        Stop when no residual is above `rtol` times the longest vector. It also stops at the
        numerical rank, where that fraction is 1e-13.
    product
        The inner product in which residuals are measured; Euclidean by default.
    progress
        As in `morfunc.snapshots`.

    Examples
    --------
    >>> import morfunc as mf
    >>> mf.linalg.ei_greedy([[1, 0, 1], [0, 5, 5], [3, 0, 3]]).dofs.tolist()
    [1, 2]
    """
    x = as_vectors(vectors)
    limit = min(len(x), x.space.dim, len(x) if size is None else as_count(size, "size"))
    tolerance = max(as_tolerance(rtol, "rtol"), RANK_TOLERANCE)
    points = _Points(x)
    if limit:
        with reporting(progress, "ei_greedy", size) as report:
            residuals = _Residuals(x, points, product)
            floor = tolerance * residuals.scale
            while len(points.dofs) < limit:
                residual = residuals.largest()
                error = float(residual.norm(product)[0])
                if error <= floor or not points.add(residual):
                    break
                residuals.update()
                report(len(points.dofs), error)
            del residuals
    return Interpolation(np.array(points.dofs, np.intp), points.basis.joined())


class _Residuals:
    """``x - basis @ weights``, known through short coordinates that have the same norms."""

    _coordinates: Array
    #: How many points there were when the coordinates were last computed afresh.
    _refreshed: int

    def __init__(self, x: Vectors, points: _Points, product: Any) -> None:
        self._x, self._points, self._product = x, points, product
        self._weights: Array = np.zeros((0, len(x)))
        self._refresh()

    def largest(self) -> Vectors:
        norms = np.linalg.norm(self._coordinates, axis=0)
        if norms.max() < _REFRESH and len(self._weights) > self._refreshed:
            self._refresh()
            norms = np.linalg.norm(self._coordinates, axis=0)
        self._chosen = int(norms.argmax())
        return self._formed(slice(self._chosen, self._chosen + 1))

    def update(self) -> None:
        """Take in the newest point."""
        dof = self._points.dofs[-1:]
        values = self._x.dofs(dof) - self._points.basis.dofs(dof)[:, :-1] @ self._weights
        self._weights = np.vstack([self._weights, values])
        direction = self._coordinates[:, [self._chosen]]
        self._coordinates = self._coordinates - direction * (values / values[0, self._chosen])

    def _formed(self, part: slice) -> Vectors:
        if not len(self._weights):
            return self._x[part]
        return self._x[part] - self._points.basis @ self._weights[:, part]

    def _refresh(self) -> None:
        if len(self._x) > self._x.space.dim:
            # A Gramian would be larger than the vectors.
            coordinates = qr(self._formed(slice(None)), product=self._product)[1]
        else:
            size, gramian = 1.0, self._gramian(1.0)
            if not SAFE_SQUARES[0] < abs(gramian).max() < SAFE_SQUARES[1]:
                size = float(self._x.amax()[1].max()) or 1.0
                gramian = self._gramian(size)
            squares, directions = np.linalg.eigh(gramian)
            coordinates = size * (directions * np.sqrt(abs(squares))).conj().T
        self.scale = float(np.hypot.reduce(abs(coordinates), axis=0, initial=0).max())
        self._coordinates, self._refreshed = coordinates / (self.scale or 1), len(self._weights)

    def _gramian(self, size: float) -> Array:
        """Return the lower triangle, for residuals over `size`; two blocks exist at a time."""

        def block(part: slice) -> Vectors:
            return self._formed(part) if size == 1 else self._formed(part) / size

        parts = blocks_of(self._x)
        rows = []
        with np.errstate(all="ignore"):
            for i, part in enumerate(parts):
                x = block(part)
                before = [x.inner(block(earlier), self._product) for earlier in parts[:i]]
                after = np.zeros((len(x), len(self._x) - part.stop))
                rows.append([*before, gramian_of(x, self._product), after])
        return np.block(rows)
