"""A partition of the unit cube into boxes, each of which is represented by a few points."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from morfunc._base.checks import Array

#: A box with at most this many corners is represented by them and its centre. One with more is
#: represented by its centre, this many random corners, and as many random points inside.
CORNERS = 8
#: A refinement halves the boxes in which a probe is worse than all points, and this many more ...
_EXTRA = 4
#: ... but at most one in this many.
_SHARE = 5


class _Cell(NamedTuple):
    low: Array
    high: Array
    #: The indices of the points, and of the probes, that lie in it.
    points: Array
    probes: Array


class Cells:
    """Boxes are cut in two, so the work of a refinement does not grow with the dimension."""

    def __init__(self, widths: Array, probes: Array, rng: np.random.Generator) -> None:
        """`widths` is 0 for an axis without extent, else 1. `probes` only help to judge a box."""
        self._probes, self._rng = probes, rng
        self.points = np.zeros((0, len(widths)))
        self._known: set[bytes] = set()
        whole = _Cell(0 * widths, widths, np.zeros(0, int), np.arange(len(probes)))
        self._cells = self._filled([whole])

    def refine(self, at_points: Array, at_probes: Array) -> Array:
        """Halve the boxes with the largest errors across a longest edge; return the new points."""
        indicators = [
            max(at_points[cell.points].max(initial=0), at_probes[cell.probes].max(initial=0))
            for cell in self._cells
        ]
        order = [self._cells[i] for i in np.argsort(indicators)[::-1]]
        missed = int((np.array(indicators) > at_points.max()).sum())
        count, known = min(missed + _EXTRA, max(1, len(order) // _SHARE)), len(self.points)
        halves = [half for cell in order[:count] for half in self._halves(cell)]
        self._cells = order[count:] + self._filled(halves)
        return self.points[known:]

    def state(self) -> dict[str, Any]:
        cells = [[part.tolist() for part in cell] for cell in self._cells]
        return {"points": self.points, "cells": cells, "generator": self._rng.bit_generator.state}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.points, self._rng.bit_generator.state = state["points"], state["generator"]
        self._known = {point.tobytes() for point in self.points}
        kinds = (float, float, int, int)
        self._cells = [_Cell(*map(np.array, cell, kinds)) for cell in state["cells"]]

    def _halves(self, cell: _Cell) -> list[_Cell]:
        widths = cell.high - cell.low
        across = np.arange(len(widths)) == self._rng.choice(np.flatnonzero(widths == widths.max()))
        cut = widths * across / 2
        return [cell._replace(high=cell.high - cut), cell._replace(low=cell.low + cut)]

    def _filled(self, cells: list[_Cell]) -> list[_Cell]:
        """Add each box's own points, and find all that lie in it."""
        known = len(self.points)
        found = {p.tobytes(): p for cell in cells for p in self._representatives(cell)}
        self.points = np.vstack(
            [self.points, *(p for k, p in found.items() if k not in self._known)]
        )
        self._known.update(found)
        new = np.arange(known, len(self.points))
        return [
            cell._replace(
                points=_inside(cell, self.points, np.concatenate([cell.points, new])),
                probes=_inside(cell, self._probes, cell.probes),
            )
            for cell in cells
        ]

    def _representatives(self, cell: _Cell) -> Array:
        widths = cell.high - cell.low
        if 2 ** int(np.count_nonzero(widths)) <= CORNERS:
            unit = np.array(list(itertools.product(*([0.0, 1.0] if w else [0.0] for w in widths))))
        else:
            corners, inner = self._rng.random((2, CORNERS, len(widths)))
            corners = corners.round()
            # Errors peak at the corners of the whole cube, so half of these lean toward them.
            outward = (cell.low == 0) != (cell.high == 1)
            corners[::2, outward] = cell.high[outward] == 1
            unit = np.vstack([corners, inner])
        return cell.low + widths * np.vstack([unit, np.full(len(widths), 0.5)])  # type: ignore[no-any-return]


def _inside(cell: _Cell, points: Array, candidates: Array) -> Array:
    chosen = points[candidates]
    return candidates[((cell.low <= chosen) & (chosen <= cell.high)).all(axis=1)]
