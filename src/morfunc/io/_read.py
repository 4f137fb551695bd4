"""Opening a file, telling its format from its content, and naming what goes wrong."""

import bz2
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np
import scipy.sparse

from morfunc._base.archive import read_npy, read_npz
from morfunc._base.checks import Matrix, as_floats, describe
from morfunc._base.files import PathLike, as_path, memory, reading, require_fit
from morfunc.errors import FileFormatError, InputError, InputTypeError, UnknownNameError
from morfunc.io._hdf5 import read_hdf5
from morfunc.io._matlab import is_matlab, read_matlab
from morfunc.io._matrix_market import read_matrix_market
from morfunc.io._text import Decimal, as_decimal, decode, is_binary, read_table

#: CSR takes memory for every row, so a tiny file could otherwise claim gigabytes.
_MAX_EMPTY_ROWS = 10**8
#: Files are read in pieces of this many bytes; the first one tells the format.
_PIECE = 2**20
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}
_HDF5 = b"\x89HDF\r\n\x1a\n"


class _Matrices(dict[str, Matrix]):
    """A dict whose missing keys say what the file does hold."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._others: dict[str, str] = {}

    def __missing__(self, name: str) -> NoReturn:
        problem = f"there is no matrix {name!r}"
        if name in self._others:
            problem = f"{name!r} is {self._others[name]}, not a matrix"
        raise UnknownNameError(f"{self._path}: {problem}; the file holds {_listing(self)}")


def read_matrices(path: PathLike, *, decimal: Decimal = None) -> dict[str, Matrix]:
    """Read every matrix in a MATLAB, Matrix Market, NumPy or HDF5 file, or in delimited text.

    Parameters
    ----------
    path
        The file. Its content tells the format; gzip, bzip2 and xz are unpacked.
    decimal
        ``"."`` or ``","``, for delimited text that does not tell; an error says when.

    Returns
    -------
    dict
        From name to `scipy.sparse.csr_array` or 2-D ndarray, of float64 or complex128. Members
        of structs and cell arrays are named as in MATLAB: ``"sys.A"``, ``"A{1}"``. A matrix that
        has no name in its file is named by the file's stem.

    Raises
    ------
    FileAccessError, FileFormatError
        If the file cannot be opened; if it is damaged, too large or of another format.

    Examples
    --------
    >>> import scipy.io, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.savemat(f"{folder}/m.mat", {"sys": {"A": [[1, 2]]}, "note": "text"})
    ...     read_matrices(f"{folder}/m.mat")
    {'sys.A': array([[1., 2.]])}
    """
    file, decimal = as_path(path), as_decimal(decimal)
    matrices = _Matrices(file)
    with reading(file), np.errstate(all="ignore"):
        for name, value in _variables(file, decimal):
            if name in matrices:
                raise FileFormatError(f"two variables are named {name!r}")
            if isinstance(value := _promote(value, name), str):
                matrices._others[name] = value
            else:
                matrices[name] = value
    return matrices


def read_matrix(path: PathLike, name: str | None = None, *, decimal: Decimal = None) -> Matrix:
    """Read one matrix from a file of any format that `read_matrices` knows.

    Parameters
    ----------
    path, decimal
        As for `read_matrices`.
    name
        Which matrix. It may be left out if the file holds exactly one.

    Returns
    -------
    scipy.sparse.csr_array or ndarray
        Sparse or dense as in the file, with two axes, of float64 or complex128.

    Examples
    --------
    >>> import scipy.io, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.mmwrite(f"{folder}/b.mtx", [[3, 4]])
    ...     read_matrix(f"{folder}/b.mtx")
    array([[3., 4.]])
    """
    if not isinstance(name, str | None):
        raise InputTypeError(f"name must be a string or None, got {describe(name)}")
    matrices = read_matrices(path, decimal=decimal)
    if name is None and len(matrices) != 1:
        others = getattr(matrices, "_others", {}).items()
        advice = (
            "; choose one with `name`"
            if matrices
            else "".join(f"; {n!r} is {k}" for n, k in others)
        )
        raise InputError(f"{os.fspath(path)}: the file holds {_listing(matrices)}{advice[:500]}")
    return matrices[next(iter(matrices)) if name is None else name]


def unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        return _content(file)


def _content(file: io.BufferedReader) -> bytes:
    unpack, limit = _UNPACKERS.get(file.peek(3)[:3]), _memory_limit()
    require_fit(os.fstat(file.fileno()).st_size, limit)
    stream, content = unpack(file) if unpack else file, io.BytesIO()
    while piece := stream.read(_PIECE):
        if not content.tell() and not any(piece):
            return piece  # No format begins with so many zeros, so the rest is not unpacked.
        content.write(piece)
        require_fit(content.tell(), limit)
    return content.getvalue()


def _variables(path: Path, decimal: Decimal) -> Iterator[tuple[str, Any]]:
    """Hand a file to the reader of its format."""
    stem = Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", path.name)).stem
    with path.open("rb") as file:
        stream: IO[bytes] = file
        if file.peek(3)[:3] in _UNPACKERS or not file.seekable():
            stream = io.BytesIO(_content(file))
        head, size = stream.read(_PIECE), stream.seek(0, os.SEEK_END)
        stream.seek(0)
        text = decode(head[: head.rfind(b"\n") & ~3] if len(head) == _PIECE else head)
        if head.startswith(b"\x93NUMPY"):
            yield stem, read_npy(stream, size)
        elif head.startswith(b"PK\x03\x04"):
            yield from _from_npz(dict(read_npz(stream)), stem)
        elif head.startswith(_HDF5) or head.startswith(_HDF5, 512):
            yield from read_hdf5(stream, memory())
        elif re.match(r"(?i)[\ufeff\s]*%+matrixmarket", text):
            yield stem, read_matrix_market(decode(_whole(stream, size)))
        elif is_matlab(head):
            yield from read_matlab(_whole(stream, size), _memory_limit())
        else:
            readable = not is_binary(text) and not re.match(r"MATLAB |# Created by Octave", text)
            table = read_table(decode(_whole(stream, size)), decimal) if readable else None
            if table is None:
                raise FileFormatError(_why_unreadable(head))
            yield stem, table


def _whole(stream: IO[bytes], size: int) -> bytes:
    require_fit(size, _memory_limit())
    return stream.read()


def _from_npz(members: dict[str, Any], stem: str) -> Iterable[tuple[str, Any]]:
    """Return the arrays, or the one matrix that `scipy.sparse.save_npz` wrote as several."""
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise FileFormatError("it is a spreadsheet or another document; save it as CSV")
    if not {"format", "shape", "data"} <= members.keys():
        return members.items()
    layout, shape = members["format"].astype(str).item(), tuple(members["shape"].tolist())
    require_fit(8 * max(shape), memory())
    parts: Any = [members.get(name) for name in ("data", "indices", "indptr")]
    if layout == "coo":
        parts[1:] = [members["coords"] if "coords" in members else (members["row"], members["col"])]
    elif layout == "dia":
        parts[1:] = [members["offsets"]]
    elif layout not in ("csr", "csc", "bsr"):
        raise FileFormatError(f"{layout!r} is no layout of a sparse matrix")
    return [(stem, getattr(scipy.sparse, f"{layout}_array")(tuple(parts), shape=shape))]


def _why_unreadable(head: bytes) -> str:
    if not head.strip():
        return "the file is empty"
    if head.startswith(b"MATLAB"):
        return "truncated or corrupt: the MATLAB header is incomplete"
    return (
        f"unknown format, starting with {head[:24]!r}; expected rows of numbers, a "
        "'%%MatrixMarket' banner, or a NumPy, HDF5 or MATLAB file (in Octave, save with -v7)"
    )


def _promote(value: Any, name: str) -> Matrix | str:
    """Convert to a canonical CSR array or an ndarray in double precision, or say what it is."""
    if value is None or isinstance(value, str):
        return value or "a pickle or another file, which is never read"
    if value.dtype.kind not in "biufc":
        return "text" if value.dtype.kind in "USO" else f"an array of the type {value.dtype}"
    if value.ndim > 2 or (value.ndim < 2 and scipy.sparse.issparse(value)):
        return f"an array of shape {value.shape}"
    if not scipy.sparse.issparse(value):
        return as_floats(value if value.ndim == 2 else value.reshape(-1, 1), name)
    if hasattr(value, "indptr"):  # Converting it would write wherever its indices point.
        if (value.indptr[1:] < value.indptr[:-1]).any():
            raise FileFormatError(f"corrupt: the rows or columns of {name!r} are out of order")
        value.check_format(full_check=True)
    if value.shape[0] > value.nnz + _MAX_EMPTY_ROWS:
        raise FileFormatError(
            f"{name!r} claims {value.shape[0]} rows for {value.nnz} entries; to spare memory, "
            f"the limit is {_MAX_EMPTY_ROWS} more rows than entries"
        )
    value.data = as_floats(value.data, name)
    matrix = scipy.sparse.csr_array(value)
    matrix.sum_duplicates()
    return matrix


def _memory_limit() -> int:
    """Checking and parsing text and old MATLAB files make several copies."""
    return memory() // 8


def _listing(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "no matrices"
