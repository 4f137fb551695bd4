"""`read_fields`: solutions and time series from the files that solvers write for ParaView."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from morfunc._base.checks import Array, NotFinite, describe, read_only
from morfunc._base.files import PathLike, memory, reading, require_fit
from morfunc._base.record import Record, record
from morfunc.discretize.readers.source import as_text
from morfunc.errors import FileFormatError, InputError, InputTypeError
from morfunc.io import _vtk_fields, _xdmf_fields
from morfunc.io._frames import Frame, Wanted
from morfunc.io._listing import files_of
from morfunc.vectors.array import Vectors, wrap
from morfunc.vectors.numpy_space import NumpySpace

#: An index comes before the files that it lists.
SUFFIXES = (".pvd", ".pvtu", ".vtu", ".xdmf", ".xmf")
#: Points agree if they are this close, relative to the size of the mesh: single precision, or text.
_SAME_PLACE = 1e-6


@record
class Fields(Record):
    """The result of `read_fields`.

    Attributes
    ----------
    vectors : VectorArray
        One for each frame. Component `j` at point `i` is entry ``i * components + j``.
    times : ndarray of shape (frames,), or None
        `None` unless the files tell the time of every frame.
    points : ndarray of shape (dimension, count)
        Where the values belong: the points of the mesh, or the centres of its cells.
    files : tuple of Path
        The file that each frame came from; of several parts, the first.
    """

    vectors: Vectors
    times: Array | None
    points: Array
    files: tuple[Path, ...]

    @property
    def components(self) -> int:
        """The number of values at each point."""
        return int(self.vectors.space.dim // self.points.shape[1])

    def __repr__(self) -> str:
        return (
            f"<Fields: {len(self.vectors)} of {self.components} at {self.points.shape[1]} points>"
        )


def read_fields(
    paths: PathLike | Iterable[PathLike],
    name: str,
    *,
    location: Literal["points", "cells"] | None = None,
) -> Fields:
    """Read one field from VTU or PVTU files, PVD collections or XDMF series, all on one mesh.

    The frames of a collection or a series are sorted by time, and their parts are joined. Last axes
    on which all points are zero are dropped, and so are those components of a vector field if they
    are zero in all frames. XDMF with HDF5 needs the extra ``io``.

    Parameters
    ----------
    paths
        A file; a list, which keeps its order; or a pattern such as ``"run_*/u.vtu"`` or a folder,
        whose files are sorted by the numbers in their names, so that 10 follows 9. A folder stands
        for its ``.pvd`` files if it has any.
    name
        The field. The two parts of a complex one, such as ``"u real"`` and ``"u imag"``, are
        joined under ``"u"``.
    location
        Whether to read point data or cell data. By default either, and point data if both exist.

    Examples
    --------
    >>> import tempfile
    >>> import morfunc as mf
    >>> fom = mf.problems.burgers(shape=(20, 10), steps=20)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mf.io.write_fields(f"{folder}/wave.pvd", {"u": fom.solve(1.5)}, fom)
    ...     fields = read_fields(f"{folder}/wave.pvd", "u")
    >>> fields.vectors == fom.solve(1.5), fields.times.shape, fields.points.shape
    (True, (21,), (2, 200))
    """
    if not isinstance(name, str):
        raise InputTypeError(f"name must be that of one field, got {describe(name)}")
    if location not in (None, "points", "cells"):
        raise InputError(f"location must be 'points', 'cells' or None, got {describe(location)}")
    frames: list[Frame] = []
    with np.errstate(all="ignore"):
        for file in files_of(paths, SUFFIXES):
            for frame in _frames(file, Wanted(name, location)):
                first = frames[0] if frames else frame
                _require_usable(frame, first, name)
                frames.append(frame._replace(places=first.places))
                with reading(file):  # Joining the frames takes a copy.
                    require_fit(2 * len(frames) * frame.values.nbytes, memory())
    places = frames[0].places
    dimension = int(np.flatnonzero(places.any(axis=0)).max(initial=0)) + 1
    padded = all(f.values.shape[1] == 3 and not f.values[:, dimension:].any() for f in frames)
    columns = np.array([f.values[:, : dimension if padded else None].ravel() for f in frames]).T
    times = [frame.time for frame in frames]
    return Fields(
        wrap(NumpySpace(len(columns)), columns),
        None if None in times else read_only(np.array(times)),
        read_only(places[:, :dimension].T.copy()),
        tuple(frame.file for frame in frames),
    )


def _frames(file: Path, wanted: Wanted) -> Iterator[Frame]:
    with reading(file), file.open("rb") as stream:
        start = as_text(stream.read(4096))
        if start.startswith("# vtk DataFile"):
            raise FileFormatError("it is in VTK's legacy format; save it as a .vtu file")
    is_xdmf = "<Xdmf" in start or file.suffix.lower() in (".xdmf", ".xmf")
    return (_xdmf_fields.read if is_xdmf else _vtk_fields.read)(file, wanted)


def _require_usable(frame: Frame, first: Frame, name: str) -> None:
    this, that = (
        f"{f.file}{'' if f.time is None else f' at t = {f.time:g}'}" for f in (frame, first)
    )
    if not (finite := np.isfinite(frame.values).all(axis=1)).all():
        raise NotFinite(
            f"{this}: {name!r} is NaN or inf at {np.count_nonzero(~finite)} of {finite.size} "
            f"places, first at {frame.places[finite.argmin()].tolist()}; did the solver diverge?"
        )
    advice = "all frames must be on one mesh, so resample them, as ParaView can"
    if frame.values.shape != first.values.shape:
        raise InputError(
            f"{this} has {name!r} at {len(frame.places)} places with {frame.values.shape[1]} "
            f"components, but {that} at {len(first.places)} with {first.values.shape[1]}; {advice}"
        )
    tolerance = _SAME_PLACE * np.ptp(first.places, axis=0).max()
    if (moved := (abs(frame.places - first.places) > tolerance).any(axis=1)).any():
        i = moved.argmax()
        same = abs(np.sort(frame.places, axis=0) - np.sort(first.places, axis=0)).max() <= tolerance
        raise InputError(
            f"{this} has {'its points in another order' if same else 'other points'} than {that}: "
            f"number {i} is at {frame.places[i].tolist()}, not {first.places[i].tolist()}; {advice}"
        )
