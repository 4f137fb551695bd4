"""VTK's unstructured grids in XML.

meshio keeps only the last piece, skips cells that it does not know, and unpacks without limit.
"""

from __future__ import annotations

import base64
import lzma
import re
import zlib
from pathlib import Path

import numpy as np

from morfunc._base.checks import Array
from morfunc.discretize.readers.containers import Node, attribute, child, xml_root
from morfunc.discretize.readers.source import SHAPES, Source, grouped, reals
from morfunc.errors import FileFormatError

_TYPES = {
    "vertex": [1],
    "line": [3, 21, 35, 68],
    "triangle": [5, 22, 34, 69],
    "quad": [8, 9, 23, 28, 30, 70],
    "tetra": [10, 24, 71],
    "hexahedron": [11, 12, 25, 29, 33, 72],
    "wedge": [13, 26, 31, 32, 73],
    "pyramid": [14, 27],
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
#: Pixels and voxels count their corners along the axes, and not around the faces.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_OTHERS = {2: "poly-vertex", 4: "poly-line", 6: "strip", 7: "polygon", 42: "polyhedron"}


def read(path: Path, source: Source) -> None:
    head, mark, tail = path.read_bytes().partition(b"<AppendedData")
    options, _, appended = tail.partition(b"_")
    root = xml_root(head + b"</VTKFile>" * bool(mark), "VTKFile", "VTU")
    if root.get("type") != "UnstructuredGrid":
        raise FileFormatError(f"it holds VTK's {root.get('type')}; save it as one .vtu file")
    data = Arrays(root, appended, b"raw" in options, source)
    pieces = root.findall("UnstructuredGrid/Piece")
    pieces = [piece for piece in pieces if int(attribute(piece, "NumberOfCells"))]
    points, tags, first = [np.zeros((0, 3))], [], 0
    for piece in pieces:
        x = data.array(child(piece, "Points/DataArray"))
        x = x.reshape(int(attribute(piece, "NumberOfPoints")), -1)
        points.append(np.pad(x, [(0, 0), (0, 3 - x.shape[1])]))
        elements, first = _elements(piece, data, first, len(x), source), first + len(x)
        for node in piece.iterfind("CellData/DataArray"):
            if "Int" in node.get("type", ""):
                tags.append((node.get("Name", ""), elements, data.array(node)))
    source.add_points(np.vstack(points))
    source.name_by_tags(tags)


def _elements(piece: Node, data: Arrays, first: int, count: int, source: Source) -> Array:
    nodes, ends, types = (
        data.array(child(piece, f"Cells/DataArray[@Name='{name}']")).astype(np.int64)
        for name in ("connectivity", "offsets", "types")
    )
    sizes, numbers = np.diff(ends, prepend=0), np.zeros(len(types), np.int64)
    counted = len(ends) == len(types) == int(attribute(piece, "NumberOfCells"))
    if not counted or ends[-1] != len(nodes) or not ((nodes >= 0) & (nodes < count)).all():
        raise FileFormatError("its <Cells> do not fit its numbers of cells and points")
    for code, rows in grouped(types):
        if code not in _SHAPES:
            name = _OTHERS.get(code, f"type {code}")
            raise FileFormatError(
                f"it has cells of VTK's {name}; triangulate them, as ParaView can"
            )
        shape = _SHAPES[code]
        order = _ORDERS.get(code, range(SHAPES[shape][1]))
        if (sizes[rows] < len(order)).any() or (code < 21 and (sizes[rows] > len(order)).any()):
            raise FileFormatError(f"a {shape} does not have {len(order)} corners")
        numbers[rows] = source.add(shape, first + nodes[(ends - sizes)[rows, None] + order])
    return numbers


class Arrays:
    """Reads arrays: as text, in base 64 or raw, within their tags or appended, packed or not."""

    def __init__(self, root: Node, appended: bytes, raw: bool, source: Source) -> None:
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = self._type(root.get("header_type", "UInt32"))
        self._compressor, self._source = root.get("compressor", ""), source
        self._appended, self._raw = memoryview(appended), raw
        starts = sorted({int(n.attrib["offset"]) for n in root.iterfind(".//*[@offset]")})
        end = appended.rfind(b"</AppendedData")
        self._ends = dict(zip(starts, [*starts[1:], end], strict=False))

    def array(self, node: Node) -> Array:
        kind, form = self._type(attribute(node, "type")), node.get("format", "ascii")
        if form == "ascii":
            words = (node.text or "").split()
            if kind.kind == "f":
                return reals(words)
            return np.fromiter(map(int, words), np.uint64 if kind.kind == "u" else np.int64)
        if form == "appended":
            start = int(attribute(node, "offset"))
            content = bytes(self._appended[start : self._ends[start]])
            self._source.spend(len(content))
        else:
            content = (node.text or "").encode()
        if form != "appended" or not self._raw:
            # The header may be encoded by itself, and then ends with its own padding.
            parts = re.findall(rb"[^=]+=*", b"".join(content.split()))
            content = b"".join(map(base64.b64decode, parts))
        return np.frombuffer(self._unpacked(content), kind)

    def _unpacked(self, content: bytes) -> bytes:
        width = self._header.itemsize
        count = int(np.frombuffer(content, self._header, 1)[0])
        if count * (width if self._compressor else 1) > len(content) - width:
            raise FileFormatError("an array holds less than it announces")
        if not self._compressor:
            return content[width : width + count]
        if self._compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise FileFormatError(f"it is packed with {self._compressor}; save it with zlib")
        _, full, last, *sizes = np.frombuffer(content, self._header, 3 + count).tolist()
        blocks, at = [], (3 + count) * width
        for i, size in enumerate(sizes):
            expected = last if last and i == count - 1 else full
            self._source.spend(expected // 8)
            packed, at = content[at : at + size], at + size
            if "ZLib" in self._compressor:
                blocks.append(zlib.decompressobj().decompress(packed, expected + 1))
            else:
                blocks.append(
                    lzma.LZMADecompressor(memlimit=2**27).decompress(packed, expected + 1)
                )
            if len(blocks[-1]) != expected:
                raise FileFormatError("an array does not unpack to the size that it announces")
        return b"".join(blocks)

    def _type(self, name: str) -> np.dtype[np.generic]:
        if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", name):
            raise FileFormatError(f"an array has the unknown type {name!r}")
        return np.dtype(name.lower()).newbyteorder(">" if self._order == ">" else "<")
