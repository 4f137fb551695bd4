"""`Region`: where there is data, in coordinates that have no units."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from morfunc._base.checks import Array, read_only, warn
from morfunc._base.record import Record, cached, record
from morfunc.errors import InputError
from morfunc.parameters.samples import Samples, flat_array
from morfunc.parameters.space import ParameterSpace

#: Values that differ by this fraction are one value, written in two ways.
_SAME = 1e-13
#: A parameter that has been through a float32 file is still inside the data.
_SLACK = 1e-7
#: Of n random samples, the outermost misses the end of its range by about 1/n, and seldom by this
#: many times that. Such a rim counts as covered, up to a fraction of the data's extent.
_RIM, _MAX_RIM = 8, 0.25
#: A point is in a hole if it is this many times as lonely as the loneliest sample.
_HOLE = 3


@record
class Region(Record):
    """Maps the box of some samples to the unit cube, on each parameter's own scale.

    Components that do not vary among the samples are left out.
    """

    samples: Samples

    def __attrs_post_init__(self) -> None:
        if not len(self.samples) or not self._varying.any():
            raise InputError(
                f"too few samples: the {len(self.samples)} snapshots do not differ in any "
                "parameter. For a single trajectory, use dmd"
            )

    @cached
    def points(self) -> Array:
        """The samples' own coordinates."""
        return read_only(self.coordinates(self.samples))

    def coordinates(self, samples: Samples) -> Array:
        """Return an array of shape ``(count, varying components)``."""
        low, high = self._box[:, self._varying]
        values = _on_own_scales(self.samples.space, flat_array(samples))
        return np.asarray((values[:, self._varying] - low) / (high - low))

    def locate(self, samples: Samples) -> Array:
        """Return the `coordinates`, with a warning if some lie outside the data."""
        space, points = self.samples.space, self.coordinates(samples)
        values = _on_own_scales(space, flat_array(samples))
        outside = ((values < self._covered[0]) | (values > self._covered[1])).any(axis=0)
        if outside.any():
            names = [p.name + f"[{i}]" * (p.size > 1) for p in space for i in range(p.size)]
            seen = flat_array(self.samples)[:, (i := int(outside.argmax()))]
            where = f"has {names[i]} from {seen.min():.6g} to {seen.max():.6g}"
        elif self._in_a_hole(points):
            where = "has no sample near this combination of values"
        else:
            return points
        warn(
            f"the surrogate extrapolates outside its data, which {where}. Its validation errors "
            "do not hold here; add snapshots"
        )
        return points

    def _in_a_hole(self, points: Array) -> bool:
        if self._reach**2 >= points.shape[1]:
            return False
        # A rough search is much faster in many dimensions, and clears nearly all points.
        far = self._tree.query(points, eps=2)[0] > self._reach
        return bool(far.any() and (self._tree.query(points[far])[0] > self._reach).any())

    @cached
    def _box(self) -> Array:
        values = _on_own_scales(self.samples.space, flat_array(self.samples))
        return np.array([values.min(axis=0), values.max(axis=0)])

    @cached
    def _varying(self) -> Array:
        values = flat_array(self.samples)
        return np.asarray(np.ptp(values, axis=0) > _SAME * abs(values).max(axis=0))

    @cached
    def _covered(self) -> Array:
        """The box of the data, widened to each declared end that it nearly reaches."""
        space, box = self.samples.space, self._box
        extent, outward = box[1] - box[0], np.array([[-1], [1]])
        gaps = outward * (_on_own_scales(space, np.array([space.low, space.high])) - box)
        rims = np.where(gaps <= extent * min(_RIM / self._tree.n, _MAX_RIM), gaps.clip(0), 0)
        return np.asarray(box + outward * (rims + _SLACK * np.maximum(extent, abs(box))))

    @cached
    def _tree(self) -> KDTree:
        return KDTree(np.unique(self.points, axis=0))

    @cached
    def _reach(self) -> float:
        """How far from the samples a point may be. The cells of a grid are no holes."""
        points = self._tree.data
        cell = np.diff(np.sort(points, axis=0), axis=0).max(axis=0)
        return float(_HOLE * self._tree.query(points, 2)[0].max() + np.linalg.norm(cell) / 2)


def _on_own_scales(space: ParameterSpace, values: Array) -> Array:
    """Take the logarithm of those components that are declared so."""
    logarithmic = np.repeat([p.scale == "log" for p in space], [p.size for p in space])
    if not logarithmic.any():
        return values
    if (values[:, logarithmic] <= 0).any():
        raise InputError(
            f"a parameter with scale='log' must be positive, got {values[:, logarithmic].min()}"
        )
    return np.log(values, out=values.copy(), where=logarithmic)
