"""XDMF files. meshio reads only one grid, whereas FEniCSx writes its tags as further grids."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from morfunc._base.checks import Array
from morfunc.discretize.readers.containers import Node, child, dataset, hdf5, xml_root
from morfunc.discretize.readers.source import SHAPES, Source, integers, reals
from morfunc.errors import FileFormatError

_SHAPES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_SHAPES |= {"quadrilateral": "quad", "tetrahedron": "tetra", "tet": "tetra", "hex": "hexahedron"}
#: The types of a mixed topology, with their numbers of nodes; 0 if the number follows the type.
_MIXED = {
    1: ("vertex", 0),
    2: ("line", 0),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}


def read(path: Path, source: Source) -> None:
    domain = child(xml_root(path.read_bytes(), "Xdmf", "XDMF"), "Domain")
    data, grids = Arrays(path.parent, source), list(_grids(domain, False))
    tags = []
    for grid, is_piece in grids:
        geometry = grid.find("Geometry")
        if geometry is not None and geometry.find("DataItem") is not None:
            points = data.points(geometry)
            # Grids of tags repeat the points of the mesh, or refer to them.
            if len(source.points) and not is_piece:
                if not np.array_equal(points, source.points[:, : points.shape[1]]):
                    raise FileFormatError("it holds several meshes; write one to a file")
                first = 0
            else:
                first = source.add_points(points)
        else:
            first = 0
        elements = read_elements(child(grid, "Topology"), data, first, source)
        for node in grid.iterfind("Attribute[@Center='Cell'][DataItem]"):
            if node.get("ItemType") is None:
                tags.append((node.get("Name", ""), elements, data.array(node)))
        for node in grid.iterfind("Set[DataItem]"):
            name, members = node.get("Name", ""), data.array(node).ravel().astype(np.int64)
            if node.get("SetType") == "Node":
                source.name_nodes(name, first + members)
            elif node.get("SetType") == "Cell" and (members >= 0).all():
                source.name(name, elements[members])
            else:
                source.doubts.append(f"the set {name!r} is not of cells or nodes, and is left out")
    # Here meshio keeps the names of Gmsh's groups.
    names: dict[tuple[int, int], str] = {}
    for node in domain.iter("Information"):
        pattern = r'<map key="([^"<]*)" dim="(\d)">(\d+)<'
        names |= {(int(d), int(tag)): name for name, d, tag in re.findall(pattern, node.text or "")}
    source.name_by_tags(tags, names)
    source.advice = "If it holds only the tags of facets, read the file of the cells."


def _grids(parent: Node, spatial: bool) -> Iterator[tuple[Node, bool]]:
    """Yield the grids that have elements of their own, and whether each is a piece of the mesh."""
    grids = parent.findall("Grid")
    for grid in grids[:1] if parent.get("CollectionType") == "Temporal" else grids:
        if grid.find("Grid") is not None:
            yield from _grids(grid, grid.get("CollectionType") != "Temporal")
        elif (topology := grid.find("Topology")) is not None and "Reference" not in topology.attrib:
            yield grid, spatial


def read_elements(topology: Node, data: Arrays, first: int, source: Source) -> Array:
    kind = topology.get("TopologyType") or topology.get("Type", "")
    if "mesh" in kind.lower():
        raise FileFormatError(f"it holds a structured grid, {kind}; Mesh.box makes those")
    nodes, word = data.array(topology), kind.lower().partition("_")[0]
    if nodes.dtype.kind not in "iu":
        raise FileFormatError("the nodes of its elements are no integers")
    nodes, first = nodes.astype(np.int64), first - int(topology.get("BaseOffset", 0))
    if word == "mixed":
        return _mixed(nodes.ravel(), first, source)
    shape = _SHAPES.get(word, word)
    if nodes.ndim == 1 and shape in SHAPES:
        width = topology.get("NodesPerElement") or kind.partition("_")[2] or SHAPES[shape][1]
        nodes = nodes.reshape(-1, int(width))
    if word == "polyline" and nodes.shape[1] != 2:
        raise FileFormatError("it has polylines of more than two nodes")
    if int(topology.get("NumberOfElements", len(nodes))) != len(nodes):
        raise FileFormatError("a <Topology> does not hold as many elements as it announces")
    return source.add(shape, first + nodes)


def _mixed(values: Array, first: int, source: Source) -> Array:
    found: dict[str, list[tuple[int, int]]] = {}
    at = count = 0
    while at < len(values):
        if values[at] not in _MIXED:
            raise FileFormatError(
                f"it has elements of XDMF's type {values[at]}, which are not read"
            )
        shape, width = _MIXED[values[at]]
        if not width:
            at, width = at + 1, SHAPES[shape][1]
            if values[at] != width:
                raise FileFormatError(f"it has a {shape} of {values[at]} nodes")
        found.setdefault(shape, []).append((count, at + 1))
        at, count = at + 1 + width, count + 1
    numbers = np.zeros(count, np.int64)
    for shape, pairs in found.items():
        rows, starts = np.array(pairs).T
        corners = values[starts[:, None] + np.arange(SHAPES[shape][1])]
        numbers[rows] = source.add(shape, first + corners)
    return numbers


class Arrays:
    """Reads data items: text, or arrays in HDF5 files."""

    def __init__(self, folder: Path, source: Source) -> None:
        self._folder, self._source = folder, source

    def points(self, geometry: Node) -> Array:
        kind = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([self._item(i).ravel() for i in geometry.iterfind("DataItem")])
        if kind not in ("X", "XY", "XYZ"):
            raise FileFormatError(f"it holds a structured grid, {kind}; Mesh.box makes those")
        points = self.array(geometry)
        return points if points.ndim == 2 else points.reshape(-1, len(kind))

    def array(self, node: Node) -> Array:
        return self._item(child(node, "DataItem"))

    def _item(self, item: Node) -> Array:
        form, text = item.get("Format", "XML"), (item.text or "").strip()
        if item.get("ItemType", "Uniform") != "Uniform" or "Reference" in item.attrib:
            raise FileFormatError("a <DataItem> is derived from others, which is not read")
        shape = integers(item.get("Dimensions", "").split()).tolist()
        number = (item.get("NumberType") or item.get("DataType", "")).lower()
        if form == "HDF":
            name, _, inner = text.rpartition(":")
            with hdf5(self._folder / name, self._source) as file:
                values = dataset(file, inner, self._source)
        elif form == "XML":
            whole = "int" in number or (not number and not re.search(r"[^\d\s+-]", text))
            # As unsigned numbers, DOLFIN's mark for "no tag" fits too.
            kind = np.uint64 if whole and "-" not in text else np.int64
            values = np.fromiter(map(int, text.split()), kind) if whole else reals(text.split())
        elif form == "Binary":
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            code = {"int": "i", "uint": "u"}.get(number, "f") + item.get("Precision", "4")
            content = self._source.open(self._folder / text).read_bytes()
            self._source.spend(len(content))
            start = int(item.get("Seek", 0))
            values = np.frombuffer(content, order + code, math.prod(shape), start)
        else:
            raise FileFormatError(f"a <DataItem> has the unknown format {form!r}")
        if shape and math.prod(shape) != values.size:
            raise FileFormatError(f"a <DataItem> announces {shape}, but has {values.size} numbers")
        return values.reshape(shape or values.shape)
