"""Fields in XDMF files.

meshio and FEniCSx write the mesh once, and each frame includes it; FEniCSx has a series for each
function. ParaView repeats the mesh in each frame, which may be a collection of parts.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from morfunc._base.checks import Array, warn
from morfunc._base.files import reading
from morfunc.discretize.readers.containers import Node, attribute, child, xml_root
from morfunc.discretize.readers.source import Source
from morfunc.discretize.readers.xdmf import Arrays, read_elements
from morfunc.errors import FileFormatError
from morfunc.io._frames import Frame, Piece, Wanted, frame_of, warn_of_repeats

_LOCATIONS = {"node": "points", "cell": "cells"}
#: One step of an XPath: its slashes, its tag, and its conditions.
_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^\]]*\])*)")


def read(file: Path, wanted: Wanted) -> Iterator[Frame]:
    """Yield the frames of a file that have the field, by rising time."""
    with reading(file):
        document = _Document(file)
        series = list(document.series(child(document.root, "Domain")))
        having = [s for s in series if any(wanted.among(pieces) for _, pieces in s)]
        if not having:
            raise wanted.missing(file, [p for s in series for _, pieces in s for p in pieces])
        count = sum(map(len, having))
        having = [[step for step in s if wanted.among(step[1])] for s in having]
        if lacking := count - sum(map(len, having)):
            warn(f"{file}: {lacking} of its {count} frames lack {wanted.name!r}, and are left out")
        steps = having[0] if len(having) == 1 else _merged(having)
        if all(time is not None for time, _ in steps):
            steps.sort(key=lambda step: step[0] or 0.0)
        warn_of_repeats(file, [time for time, _ in steps])
        for time, pieces in steps:
            yield frame_of(file, time, pieces, wanted)


_Step = tuple[float | None, list[Piece]]


def _merged(series: list[list[_Step]]) -> list[_Step]:
    """Join series that stand side by side: they are parts if their times agree."""
    times = [[time for time, _ in steps] for steps in series]
    if any(own != times[0] for own in times):
        return [step for steps in series for step in steps]
    return [(time, [p for s in series for p in s[i][1]]) for i, time in enumerate(times[0])]


class _Document:
    """An XDMF file, in which references are followed, and a shared mesh is read once."""

    def __init__(self, file: Path) -> None:
        self.root = xml_root(file.read_bytes(), "Xdmf", "XDMF")
        source = Source()
        self._data = Arrays(source.open(file).parent, source)
        self._found: dict[str, list[Node]] = {}
        self._last: tuple[list[Node], Array] | None = None
        for item in self.root.iterfind(".//DataItem[@Format='HDF']"):
            item.text = (item.text or "").replace("\\", "/")

    def series(self, parent: Node) -> Iterator[list[_Step]]:
        """Yield each temporal collection, and each grid outside of one as a single step."""
        for grid in self._grids(parent):
            if grid.get("CollectionType", "").lower() == "temporal":
                frames = self._grids(grid)
                times = self._listed_times(grid, len(frames)) or map(self._time, frames)
                yield list(zip(times, map(self._pieces, frames), strict=True))
            elif grid.find(".//Grid[@CollectionType='Temporal']") is not None:
                yield from self.series(grid)
            else:
                yield [(self._time(grid), self._pieces(grid))]

    def _grids(self, parent: Node) -> list[Node]:
        if any(node.tag.endswith("include") and node.get("href") for node in parent):
            raise FileFormatError("it includes other files; pass those instead")
        return parent.findall("Grid")

    def _time(self, grid: Node) -> float | None:
        node = grid.find(".//Time[@Value]")
        return None if node is None else float(node.attrib["Value"])

    def _listed_times(self, collection: Node, count: int) -> list[float]:
        if (node := collection.find("Time[DataItem]")) is None:
            return []
        times = self._data.array(self._resolved(node)).ravel().astype(float)
        kind = (node.get("TimeType") or node.get("Type", "List")).lower()
        if kind == "hyperslab":
            times = times[0] + times[1] * np.arange(count)
        elif kind != "list" or len(times) != count:
            raise FileFormatError(f"its <Time> does not list one time for each of {count} frames")
        return list(map(float, times))

    def _pieces(self, grid: Node) -> list[Piece]:
        if parts := self._grids(grid):
            return [piece for part in parts for piece in self._pieces(part)]
        fields = {
            (_LOCATIONS[centre], node.get("Name", "")): functools.partial(self._values, node)
            for node in grid.iterfind("Attribute")
            if (centre := node.get("Center", "Node").lower()) in _LOCATIONS
        }
        if grid.find("Attribute[@ItemType='FiniteElementFunction']") is not None:
            raise FileFormatError(
                "it is a checkpoint, without values at points; use DOLFIN's write"
            )
        return [Piece(fields, functools.partial(self._places, grid))]

    def _values(self, node: Node) -> Array:
        node = self._resolved(node)
        values, item = self._data.array(node), child(node, "DataItem")
        single = item.get("Format", "XML") == "XML" and item.get("Precision") == "4"
        return values.astype(np.float32) if single and values.dtype.kind == "f" else values

    def _places(self, grid: Node, location: str) -> Array:
        tags = ["Geometry"] if location == "points" else ["Geometry", "Topology"]
        nodes = [self._member(grid, tag) for tag in tags]
        if self._last is None or self._last[0] != nodes:
            points = self._data.points(self._resolved(nodes[0]))
            if location == "cells":
                points = self._centres(self._resolved(nodes[1]), points)
            self._last = nodes, points
        return self._last[1]

    def _centres(self, topology: Node, points: Array) -> Array:
        mesh = Source()
        numbers = read_elements(topology, self._data, 0, mesh)
        if any(b.corners.min() < 0 or b.corners.max() >= len(points) for b in mesh.blocks):
            raise FileFormatError("its <Topology> does not fit its number of points")
        centres = [points[block.corners].mean(axis=1, dtype=float) for block in mesh.blocks]
        return np.vstack(centres)[numbers]

    def _member(self, grid: Node, tag: str) -> Node:
        """Return the geometry or the topology of a grid: its own, or one that it includes."""
        nodes = list(grid)
        for node in grid:
            if node.tag.endswith("include"):
                pointer = re.fullmatch(r"xpointer\((.*)\)", attribute(node, "xpointer").strip())
                nodes += self._find(pointer[1]) if pointer else []
        for node in nodes:
            if node.tag == tag:
                return self._target(node)
        raise FileFormatError(f"a <Grid> lacks <{tag}>, or includes one that is not there")

    def _resolved(self, node: Node) -> Node:
        """Return a copy in which the data items that refer to others are replaced by those."""
        node = self._target(node)
        copy = Node(node.tag, node.attrib)
        copy.extend([self._target(item) for item in node.iterfind("DataItem")])
        return copy

    def _target(self, node: Node) -> Node:
        if (path := node.get("Reference")) is None:
            return node
        path = (node.text or "").strip() if path == "XML" else path
        if not (found := self._find(path)):
            raise FileFormatError(f"it refers to {path}, which is not there")
        return found[0]

    def _find(self, path: str) -> list[Node]:
        """Follow an XPath. Unlike ElementTree's, a position counts only among the matches."""
        if path not in self._found:
            top = Node("top")
            top.append(self.root)
            nodes = [top]
            for slashes, tag, conditions in _STEP.findall(path):
                found = (n for node in nodes for n in node.iterfind(f".{slashes}{tag}"))
                nodes = list(dict.fromkeys(found))
                for condition in re.findall(r"\[([^\]]*)\]", conditions):
                    if condition.isdigit():
                        nodes = nodes[int(condition) - 1 :][:1]
                    elif equal := re.fullmatch(r"@(\w+)\s*=\s*['\"](.*)['\"]", condition):
                        nodes = [node for node in nodes if node.get(equal[1]) == equal[2]]
            self._found[path] = nodes
        return self._found[path]
