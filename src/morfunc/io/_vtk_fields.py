"""Fields in VTK's files: ``.vtu``, its parallel form ``.pvtu``, and ``.pvd`` collections."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from morfunc._base.checks import Array
from morfunc._base.files import reading
from morfunc.discretize.readers.containers import Node, attribute, child, xml_root
from morfunc.discretize.readers.source import Source
from morfunc.discretize.readers.vtu import Arrays
from morfunc.errors import FileFormatError, MissingFileError
from morfunc.io._frames import Frame, Piece, Wanted, frame_of, warn_of_repeats

#: The names of field data that tell the time, in lower case.
_TIMES = ("timevalue", "time")


def read(file: Path, wanted: Wanted) -> Iterator[Frame]:
    """Yield the frames of a file, by rising time."""
    with reading(file):
        root, data = _open(file)
        if root.get("type") != "Collection":
            time, pieces = _pieces(file, root, data)
            yield frame_of(file, time, pieces, wanted)
            return
        steps = _steps(file, root)
    warn_of_repeats(file, [time for time, _ in steps])
    for time, parts in steps:
        pieces = []
        for part in parts:
            with reading(part):
                own_time, found = _pieces(part, *_open(part))
            pieces += found
        with reading(parts[0] if len(parts) == 1 else file):
            yield frame_of(parts[0], own_time if time is None else time, pieces, wanted)


def _open(file: Path) -> tuple[Node, Arrays]:
    head, mark, tail = file.read_bytes().partition(b"<AppendedData")
    options, _, appended = tail.partition(b"_")
    root, source = xml_root(head + b"</VTKFile>" * bool(mark), "VTKFile", "VTU or PVD"), Source()
    source.open(file)
    return root, Arrays(root, appended, b"raw" in options, source)


def _steps(file: Path, root: Node) -> list[tuple[float | None, list[Path]]]:
    """Return the time of each frame of a collection, and the files of its parts."""
    entries = root.findall("Collection/DataSet")
    timed = {"timestep" in entry.attrib for entry in entries}
    if len(timed) != 1:
        raise FileFormatError(
            "some of its frames lack timestep=" if timed else "it lists no frames"
        )
    listed: dict[float, dict[tuple[int, str], list[Path]]] = {}
    for entry in entries:
        time = _number(entry.get("timestep", "0"))
        part = int(entry.get("part") or 0), entry.get("group", "")
        files = listed.setdefault(time, {}).setdefault(part, [])
        # A restarted run lists a file again that it has overwritten.
        if (path := _located(file, attribute(entry, "file"))) not in files:
            files.append(path)
    steps: list[tuple[float | None, list[Path]]] = []
    for time, parts in sorted(listed.items()):
        if len({len(files) for files in parts.values()}) > 1:
            raise FileFormatError(f"at the time {time:g}, only some of its parts are repeated")
        for frame in zip(*(parts[part] for part in sorted(parts)), strict=True):
            steps.append((time if True in timed else None, list(frame)))
    return steps


def _number(text: str) -> float:
    try:
        time = float(text.lower().replace("d", "e"))  # Fortran writes 1.5D-3.
    except ValueError:
        time = np.nan
    if not np.isfinite(time):
        raise FileFormatError(f"the time {text!r} is no finite number with a decimal point")
    return time


def _located(index: Path, name: str) -> Path:
    """Find a file that an index lists, also if both were copied here from another machine."""
    written = PureWindowsPath(name)  # It takes both kinds of slashes.
    tried = [index.parent / name, index.parent / name.replace("\\", "/")]
    if written.anchor:
        tried += [index.parent.joinpath(*written.parts[i:]) for i in range(1, len(written.parts))]
    for path in tried:
        if path.is_file():
            return path
    raise MissingFileError(f"{index} lists {name}, and there is no such file")


def _pieces(file: Path, root: Node, data: Arrays) -> tuple[float | None, list[Piece]]:
    if root.get("type") != "PUnstructuredGrid":
        return _own_pieces(root, data)
    time, pieces = _time(root, data), list[Piece]()
    for node in root.iterfind("PUnstructuredGrid/Piece"):
        part = _located(file, attribute(node, "Source"))
        with reading(part):
            own_time, found = _own_pieces(*_open(part))
        time, pieces = own_time if time is None else time, pieces + found
    return time, pieces


def _own_pieces(root: Node, data: Arrays) -> tuple[float | None, list[Piece]]:
    if root.get("type") != "UnstructuredGrid":
        raise FileFormatError(f"it holds VTK's {root.get('type')}; save it as a .vtu file")
    pieces = []
    for piece in root.iterfind("UnstructuredGrid/Piece"):
        fields = {}
        for location, tag in [("points", "Point"), ("cells", "Cell")]:
            count = int(attribute(piece, f"NumberOf{tag}s"))
            for node in piece.iterfind(f"{tag}Data/DataArray") if count else []:
                if "TimeStep" in node.attrib:
                    raise FileFormatError("it holds several times; save each to a file of its own")
                fields[location, node.get("Name", "")] = functools.partial(
                    _table, data, node, count
                )
        pieces.append(Piece(fields, functools.partial(_places, data, piece)))
    return _time(root, data), pieces


def _time(root: Node, data: Arrays) -> float | None:
    nodes = {node.get("Name", "").lower(): node for node in root.iterfind("*/FieldData/DataArray")}
    found = [data.array(nodes[name]) for name in _TIMES if name in nodes]
    return float(found[0][0]) if found and found[0].size == 1 else None


def _table(data: Arrays, node: Node, count: int, width: int = 1) -> Array:
    values, width = data.array(node), int(node.get("NumberOfComponents") or width)
    if values.size != count * width:
        raise FileFormatError(
            f"{node.get('Name', 'an array')!r} has {values.size} numbers, not {count} times {width}"
        )
    # Text is rounded as its type says, so that it gives the same numbers as a binary file.
    single = node.get("type") == "Float32"
    return (values.astype(np.float32) if single else values).reshape(count, width)


def _places(data: Arrays, piece: Node, location: str) -> Array:
    count = int(attribute(piece, "NumberOfPoints"))
    points = _table(data, child(piece, "Points/DataArray"), count, 3).astype(float)
    if location == "points":
        return points
    nodes, ends = (
        data.array(child(piece, f"Cells/DataArray[@Name='{name}']")).astype(np.int64)
        for name in ("connectivity", "offsets")
    )
    sizes = np.diff(ends, prepend=0)
    if ends[-1] != len(nodes) or sizes.min() < 1 or nodes.min() < 0 or nodes.max() >= count:
        raise FileFormatError("its <Cells> do not fit its numbers of cells and points")
    centres: Array = np.add.reduceat(points[nodes], ends - sizes) / sizes[:, None]
    return centres
