"""Kernel regression with a constant or linear trend, and its cross-validation in closed form.

With ``K + λI = L Lᵀ``, the trend's functions `P`, and Π the projection off the range of ``L⁻¹P``,
let ``Z = Π L⁻¹``. The weights are ``w = ZᵀZ y``. A fit without the group `G` misses ``y[G]`` by
``C w[G]``, where ``C = (Z[:, G]ᵀ Z[:, G])⁻¹`` is that error's covariance in a Gaussian process.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from morfunc._base.checks import EPS, Array, lock
from morfunc._base.record import Record, cached, record
from morfunc._base.threads import chunks
from morfunc.errors import InputError

Shape = Literal["gaussian", "inverse quadric", "matern 5/2", "matern 3/2"]

#: Each takes squared distances.
SHAPES: dict[Shape, Callable[[Array], Array]] = {
    "gaussian": lambda s: np.exp(-np.minimum(s, _FAR)),
    "inverse quadric": lambda s: 1 / (1 + s),
    "matern 5/2": lambda s: (1 + (r := np.sqrt(s)) + s / 3) * np.exp(-np.minimum(r, _FAR)),
    "matern 3/2": lambda s: (1 + (r := np.sqrt(s))) * np.exp(-np.minimum(r, _FAR)),
}
#: Smaller values than ``exp(-_FAR)`` change nothing, and their products are slow subnormal numbers.
_FAR = 100.0
#: So many kernel values at a time stay in the cache.
_BLOCK = 2**15
#: Trend functions that are dependent to this degree cannot be told apart.
_DEPENDENT = 1e-9


@record
class Kernel(Record):
    """A radial function of ``(x - y) / widths``, with white noise and a trend."""

    shape: Shape
    widths: Array
    #: The variance of the noise, beyond what keeps the matrix definite.
    noise: float
    linear: bool

    def __attrs_post_init__(self) -> None:
        if not (self.widths > 0).all() or not 0 <= self.noise < np.inf:
            raise InputError("a kernel needs positive widths, and noise that is not negative")
        lock(self.widths)

    def matrix(self, x: Array, y: Array) -> Array:
        values, x, y = np.empty((len(x), len(y))), x / self.widths, y / self.widths
        for rows in chunks(len(x), max(_BLOCK // len(y), 1)):
            values[rows] = SHAPES[self.shape](cdist(x[rows], y, "sqeuclidean"))
        return values

    def trend(self, x: Array) -> Array:
        return np.hstack([np.ones((len(x), 1)), x - 0.5][: 1 + self.linear])


class Factorization:
    """The kernel's matrix at distinct points. It raises `LinAlgError` if it is singular."""

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.kernel, self.points = kernel, points
        self.nugget = kernel.noise + 2 * EPS * len(points)
        matrix = kernel.matrix(points, points)
        matrix[np.diag_indices(len(points))] += self.nugget
        self.lower = scipy.linalg.cholesky(matrix.T, True, overwrite_a=True, check_finite=False)
        trend = kernel.trend(points)
        if kernel.linear and np.linalg.matrix_rank(trend, _DEPENDENT) < trend.shape[1]:
            raise np.linalg.LinAlgError("the points do not determine the trend")
        self.q, self.r = np.linalg.qr(self._divide(trend))

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Return the weights of the kernels, and those of the trend."""
        along = self.q.T @ (y := self._divide(values))
        return self._divide(y - self.q @ along, "T"), np.linalg.solve(self.r, along)

    def left_out(self, weights: Array, groups: list[Array]) -> tuple[Array, Array]:
        """Return the error at each point of a fit without its group, and its variance."""
        errors, variances = np.zeros_like(weights), np.full(len(weights), np.inf)
        for members in groups:
            columns = self._z.T[members]
            covariances = np.linalg.inv(columns @ columns.transpose(0, 2, 1))
            errors[members] = covariances @ weights[members]
            variances[members] = abs(np.einsum("gii->gi", covariances))
        return errors, variances

    def variance(self, x: Array) -> Array:
        """Return the variance of the process at some points, given the data."""
        k = self._divide(self.kernel.matrix(self.points, x))
        trend = np.linalg.solve(self.r.T, self.kernel.trend(x).T) - self.q.T @ k
        return np.asarray((1 - (k**2).sum(0) + (trend**2).sum(0)).clip(0) + self.nugget)

    def _divide(self, y: Array, trans: str = "N") -> Array:
        # A product with the inverse would lose the digits that a wide kernel lives on.
        if not y.size:
            return y
        return np.asarray(
            scipy.linalg.solve_triangular(self.lower, y, trans, True, check_finite=False)
        )

    @cached
    def _z(self) -> Array:
        z: Array = scipy.linalg.lapack.dtrtri(self.lower, lower=True)[0]
        z -= ((z.T @ self.q) @ self.q.T).T
        return z


@record
class KernelRegression(Record):
    """``x ↦ k(x, centers) weights + p(x) trend``, with one column for each quantity.

    Noise, and the nugget that a wide kernel needs, make that sum miss the data by `residuals`. An
    interpolant adds each back, in a bump that ends halfway to the next point. A Gaussian process
    does not, and has instead the `amplitudes` by which its standard deviation is multiplied.
    """

    kernel: Kernel
    points: Array
    #: The points, or a part of them that does as well.
    centers: Array
    weights: Array
    trend: Array
    residuals: Array | None
    amplitudes: Array | None

    def __attrs_post_init__(self) -> None:
        count, width = len(self.points), self.width
        if (
            self.points.shape != (count, len(self.kernel.widths))
            or self.centers.shape != (len(self.weights), len(self.kernel.widths))
            or self.trend.shape != (self.kernel.trend(self.points).shape[1], width)
            or (self.residuals is not None and self.residuals.shape != (count, width))
            or (self.amplitudes is not None and self.amplitudes.shape != (width,))
        ):
            raise InputError("the arrays of a kernel regression do not fit together")
        for array in self.__getstate__().values():
            lock(array)

    @property
    def width(self) -> int:
        return int(self.weights.shape[1])

    def leading(self, width: int) -> KernelRegression:
        """Return the regression of the first `width` quantities."""
        parts = {"weights": self.weights, "trend": self.trend}
        extras = {"residuals": self.residuals, "amplitudes": self.amplitudes}
        arrays = {**parts, **{name: a for name, a in extras.items() if a is not None}}
        return self.with_(**{name: a[..., :width].copy() for name, a in arrays.items()})

    def predict(self, x: Array, width: int) -> Array:
        """Return the first `width` quantities, with a row for each point."""
        kernel = self.kernel
        y: Array = kernel.matrix(x, self.centers) @ self.weights[:, :width]
        y += kernel.trend(x) @ self.trend[:, :width]
        if self.residuals is not None:
            tree, radii = self._bumps
            distances, nearest = tree.query(x / kernel.widths, distance_upper_bound=radii.max())
            near = np.flatnonzero(np.isfinite(distances))
            heights = (1 - (distances[near] / radii[nearest[near]]) ** 2).clip(0) ** 2
            y[near] += heights[:, None] * self.residuals[nearest[near], :width]
        return y

    def deviation(self, x: Array) -> Array:
        """Return the standard deviation at each point, for an amplitude of one."""
        parts = [self._factors.variance(x[rows]) for rows in chunks(len(x), len(self.points))]
        return np.asarray(np.sqrt(np.concatenate([[], *parts])))

    @cached
    def _bumps(self) -> tuple[KDTree, Array]:
        tree = KDTree(self.points / self.kernel.widths)
        return tree, tree.query(tree.data, 2)[0][:, 1].clip(EPS**2, _FAR) / 2

    @cached
    def _factors(self) -> Factorization:
        return Factorization(self.kernel, self.points)
