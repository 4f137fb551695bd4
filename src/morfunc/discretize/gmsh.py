"""Reading a mesh that Gmsh wrote, through meshio."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from morfunc._base.checks import Array, describe
from morfunc.discretize.groups import Groups
from morfunc.discretize.mesh import Mesh
from morfunc.errors import (
    FileAccessError,
    FileFormatError,
    InputError,
    InputTypeError,
    MissingFileError,
    MissingPackageError,
)

#: How each kind of element is cut into simplices. Those of higher order begin with their corners.
_SIMPLICES = {
    "vertex": [[0]],
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
}
_BINARY = re.compile(rb"\$MeshFormat\s+\S+\s+1\s")
#: An extent below this fraction of the largest is that of a flat mesh.
_FLAT = 1e-12


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a Gmsh file of version 2.2 or 4.1, as text or binary. It needs the extra ``io``.

    Physical groups of the highest dimension become regions, and those of one less boundaries. A
    group without a name is called by its number, such as ``"7"``. Quadrilaterals are cut into
    triangles, and curved elements become straight. Axes along which the mesh is flat are dropped.

    Examples
    --------
    >>> mesh = read_mesh("examples/heat_sink.msh")  # In morfunc's repository
    >>> mesh.dimension
    2
    """
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"expected the path of a Gmsh file, got {describe(path)}")
    try:
        content = Path(path).read_bytes()
    except FileNotFoundError as error:
        raise MissingFileError(f"there is no file {path}") from error
    except OSError as error:
        raise FileAccessError(f"cannot read {path}: {error.strerror}") from error
    try:
        content = content if _BINARY.search(content[:4096]) else _clean(content)
        return _convert(_parse(content), Groups.of(content))
    except InputError as error:
        raise FileFormatError(f"{path}: {error}") from error


def _parse(content: bytes) -> Any:
    try:
        import meshio
    except ImportError as error:
        raise MissingPackageError("read_mesh needs meshio; install the extra `io`") from error
    if b"$MeshFormat" not in content[:4096]:
        raise InputError("it is no Gmsh mesh, since it does not begin with $MeshFormat")
    if not re.search(rb"\$End\w+\s*\Z", content[-4096:]) or b"$EndElements" not in content:
        raise InputError("it is cut short, or holds no elements")
    # meshio reads only real files, and prints its complaints.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        try:
            return meshio.gmsh.read(copy)
        except Exception as error:
            raise InputError(
                f"meshio cannot read it ({error!r}); save it in version 2.2 or 4.1, and with "
                "physical groups do not set Mesh.SaveAll"
            ) from error


def _clean(content: bytes) -> bytes:
    """Undo what editors do to text: other encodings and line ends, and stray blanks."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    lines = map(str.strip, re.split(r"[\r\n]+", text))
    return "".join(f"{line}\n" for line in lines if line).encode()


def _convert(source: Any, groups: Groups) -> Mesh:
    dimension = max((block.dim for block in source.cells), default=0)
    if not dimension:
        raise InputError("it holds no lines, surfaces or volumes; mesh the geometry first")
    everything, regions = _elements(source, groups, dimension)
    boundaries = _elements(source, groups, dimension - 1)[1]
    # Version 2.2 lists an element once for each of its groups.
    cells = np.unique(everything, axis=0)
    used = np.unique(cells)
    points = source.points[used].T
    extents = np.ptp(points, axis=1)
    points = points[extents > _FLAT * extents.max()]
    if len(points) != dimension:
        raise InputError(
            f"its {dimension}-D elements span {len(points)} axes. Gmsh saves only elements of "
            "physical groups: does the domain itself have one?"
        )
    numbers = np.full(len(source.points), len(used))
    numbers[used] = np.arange(len(used))
    return Mesh(
        points,
        numbers[cells].T,
        regions={name: np.searchsorted(_keys(cells), _keys(c)) for name, c in regions.items()},
        boundaries={name: numbers[facets].T for name, facets in boundaries.items()},
    )


def _elements(source: Any, groups: Groups, dimension: int) -> tuple[Array, dict[str, Array]]:
    """Return the simplices of one dimension as sorted rows: all, and those of each group."""
    tags, entities = (source.cell_data.get(f"gmsh:{key}") for key in ("physical", "geometrical"))
    everything = [np.zeros((0, dimension + 1), int)]
    found: dict[str, list[Array]] = {}
    for i, block in enumerate(source.cells):
        if block.dim != dimension:
            continue
        kind = block.type.rstrip("0123456789")
        if kind not in _SIMPLICES:
            raise InputError(f"it has {block.type} elements; mesh it with tetrahedra")
        simplices = np.sort(block.data[:, _SIMPLICES[kind]])
        everything.append(simplices.reshape(-1, dimension + 1))
        if groups.of_entity and len(simplices):
            members = dict.fromkeys(groups.of_entity[dimension, int(entities[i][0])], simplices)
        else:
            numbered = abs(tags[i]) if tags else np.zeros(len(simplices), int)
            members = {t: simplices[numbered == t] for t in np.unique(numbered).tolist() if t}
        for tag, chosen in members.items():
            name = groups.names.get((dimension, tag), str(tag))
            found.setdefault(name, []).append(chosen.reshape(-1, dimension + 1))
    return np.vstack(everything), {name: np.vstack(parts) for name, parts in found.items()}


def _keys(rows: Array) -> Array:
    """Return rows as single values that compare like words."""
    return np.ascontiguousarray(rows, ">i8").view(f"V{8 * rows.shape[1]}").ravel()
