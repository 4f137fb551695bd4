"""Turning the entries of a vector into a line, an image or a surface of triangles."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from morfunc._base.checks import Array, describe
from morfunc.discretize.elements import Elements
from morfunc.discretize.grid import Grid
from morfunc.errors import InputError, InputTypeError

#: With corners sorted by height, and 1, 2 or 3 of them below a plane: the edges that it cuts, as
#: the corners of triangles.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class View(NamedTuple):
    """Values, with the frames on their last axis, and where they lie."""

    values: Array
    #: The names of the one or two axes.
    labels: str
    #: Points with triangles, or with none for a line; or, for an image, the edges of its cells.
    points: Any
    triangles: Array | None = None


def view_of(
    geometry: Any, entries: Array, component: int | None, axis: int, position: float | None
) -> View:
    if isinstance(geometry, Grid):
        return _of_grid(
            geometry, _values(entries, np.prod(geometry.shape), 1, component), axis, position
        )
    if isinstance(geometry, Elements):
        values = _values(entries, geometry.points.shape[1], geometry.components, component)
        return _of_elements(geometry, values, axis, position)
    if geometry is not None:
        raise InputTypeError(
            f"expected the full model, a Grid or finite elements, got {describe(geometry)}"
        )
    return View(_values(entries, len(entries), 1, component), "i", [np.arange(len(entries))])


def _values(entries: Array, nodes: Any, components: int, component: int | None) -> Array:
    """Return a real number per node: a component, or the magnitude of a vector or complex value."""
    # A vibrating body has its velocity after its displacement.
    if len(entries) not in (nodes * components, 2 * nodes * components):
        raise InputError(
            f"the geometry has {nodes * components} entries, but the vector has {len(entries)}; "
            "reconstruct a reduced solution first"
        )
    if component is not None and component not in range(components):
        raise InputError(f"component must be below {components}, got {describe(component)}")
    values = entries[: nodes * components].reshape(nodes, components, -1)
    if component is None and components > 1:
        return np.linalg.norm(values, axis=1)  # type: ignore[no-any-return]
    chosen = values[:, component or 0]
    return abs(chosen) if np.iscomplexobj(chosen) else chosen


def _plane(axis: int, position: float | None, low: Array, high: Array) -> float:
    if axis not in range(3):
        raise InputError(f"axis must be 0, 1 or 2, got {describe(axis)}")
    level = (low[axis] + high[axis]) / 2 if position is None else position
    if not low[axis] <= level <= high[axis]:
        raise InputError(f"position must lie in [{low[axis]:g}, {high[axis]:g}], got {position}")
    return float(level)


def _of_grid(grid: Grid, values: Array, axis: int, position: float | None) -> View:
    edges = [np.linspace(*ends, n + 1) for ends, n in zip(grid.box, grid.shape, strict=True)]
    values, labels = values.reshape(*grid.shape, -1), "xyz"[: len(edges)]
    if len(edges) == 1:
        return View(values, labels, [(edges[0][1:] + edges[0][:-1]) / 2])
    if len(edges) == 3:
        level = _plane(axis, position, *np.transpose(grid.box))
        values = values.take(np.searchsorted(edges.pop(axis)[1:-1], level), axis)
        labels = labels.replace(labels[axis], "")
    return View(values.swapaxes(0, 1), labels, edges)


def _of_elements(elements: Elements, values: Array, axis: int, position: float | None) -> View:
    points, cells = elements.points, elements.cells
    if len(points) == 1:
        order = points[0].argsort()
        return View(values[order], "x", points[:, order])
    if len(points) == 2:
        return View(values, "xy", points, cells.T)
    level = _plane(axis, position, points.min(axis=1), points.max(axis=1))
    heights = points[axis] - level
    cells = np.take_along_axis(cells, heights[cells].argsort(axis=0), axis=0)
    below = ((heights <= 0 if heights.max() > 0 else heights < 0)[cells]).sum(axis=0)
    pieces = [
        cells[:, below == count][np.transpose(triangle)].transpose(0, 2, 1).reshape(2, -1)
        for count, triangles in _CUTS.items()
        for triangle in triangles
    ]
    a, b = np.hstack(pieces)
    if not len(a):
        raise InputError(f"the plane at {level:g} does not cut the mesh")
    share = heights[a] / (heights[a] - heights[b])
    plane = np.delete(points[:, a] + share * (points[:, b] - points[:, a]), axis, axis=0)
    cut = values[a] + share[:, None] * (values[b] - values[a])
    return View(cut, "xyz".replace("xyz"[axis], ""), plane, np.arange(len(a)).reshape(-1, 3))
