"""Opening a file, telling its format from its content, and naming what goes wrong."""

import bz2
import gzip
import io
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from morfunc._base.checks import Matrix, as_floats, describe
from morfunc.errors import (
    FileAccessError,
    FileFormatError,
    InputError,
    InputTypeError,
    MissingFileError,
    UnknownNameError,
)
from morfunc.io._matlab import is_matlab, read_matlab
from morfunc.io._matrix_market import read_matrix_market

#: CSR takes memory for every row, so a tiny file could otherwise claim gigabytes.
_MAX_EMPTY_ROWS = 10**8
#: Files are read in pieces of this many bytes; the first one tells the format.
_PIECE = 2**20
_UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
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


def read_matrices(path: str | os.PathLike[str]) -> dict[str, Matrix]:
    """Read every matrix in a MATLAB (v4 to v7) or Matrix Market file.

    Parameters
    ----------
    path
        The file. Its content tells the format; gzip and bzip2 are unpacked.

    Returns
    -------
    dict
        From name to `scipy.sparse.csr_array` or 2-D ndarray, of float64 or complex128. Members
        of structs and cell arrays are named as in MATLAB: ``"sys.A"``, ``"A{1}"``. The matrix
        in a Matrix Market file is named by the file's stem.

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
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a string or a Path, got {describe(path)}")
    path = Path(os.fsdecode(path))
    matrices, limit = _Matrices(path), _memory_limit()
    try:
        with path.open("rb") as file, np.errstate(all="ignore"):
            for name, value in _variables(file, path, limit):
                if name in matrices:
                    raise FileFormatError(f"two variables are named {name!r}")
                if isinstance(value, str):
                    matrices._others[name] = value
                else:
                    matrices[name] = _promote(value, name)
    except MemoryError as error:
        raise FileFormatError(
            f"{path}: too large for memory; the limit is {limit / 2**30:.3g} GiB unpacked"
        ) from error
    except Exception as error:  # SciPy and the unpackers raise all kinds on damaged input.
        if isinstance(error, OSError) and error.errno:
            kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
            cause = "is a directory, not a file" if os.path.isdir(path) else error.strerror
            raise kind(f"{path}: {cause}") from error
        cause = "" if isinstance(error, FileFormatError) else "truncated or corrupt: "
        raise FileFormatError(f"{path}: {cause}{error}") from error
    return matrices


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> Matrix:
    """Read one matrix from a MATLAB (v4 to v7) or Matrix Market file.

    Parameters
    ----------
    path
        The file, as for `read_matrices`.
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
    matrices = read_matrices(path)
    if name is None and len(matrices) != 1:
        advice = "; choose one with `name`" if matrices else ""
        raise InputError(f"{os.fspath(path)}: the file holds {_listing(matrices)}{advice}")
    return matrices[next(iter(matrices)) if name is None else name]


def _variables(file: io.BufferedReader, path: Path, limit: int) -> Iterable[tuple[str, Any]]:
    """Unpack a file, and hand it to the reader of its format."""
    unpack = _UNPACKERS.get(file.peek(3)[:3])
    with unpack(file) if unpack else file as stream:
        head = stream.read(_PIECE)
        encoding = _encoding(head)
        is_text = re.match(r"(?i)[\ufeff\s]*%+matrixmarket", head.decode(encoding, "replace"))
        if not is_text and not is_matlab(head):
            raise FileFormatError(_why_unreadable(head))
        content, piece = io.BytesIO(), head
        while piece:
            content.write(piece)
            if max(content.tell(), os.fstat(file.fileno()).st_size) > limit:
                raise MemoryError
            piece = stream.read(_PIECE)
    if not is_text:
        return read_matlab(content.getvalue(), limit)
    stem = Path(re.sub(r"(?i)\.(gz|bz2)$", "", path.name)).stem
    text = content.getvalue().decode(encoding, "replace").lstrip("\ufeff")
    return [(stem, read_matrix_market(text))]


def _encoding(head: bytes) -> str:
    """Tell UTF-16 by its mark or its zero bytes. Other encodings differ only in comments."""
    if head[:2] == b"\xff\xfe" or head[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if head[:2] == b"\xfe\xff" or head[:1] == b"\0" else "utf-8"


def _why_unreadable(head: bytes) -> str:
    if not head.strip():
        return "the file is empty"
    if head.startswith((b"MATLAB 7.3", _HDF5)) or head.startswith(_HDF5, 512):
        return "MATLAB v7.3 and other HDF5 files are not supported; save it again with -v7"
    if head.startswith(b"MATLAB"):
        return "truncated or corrupt: the MATLAB header is incomplete"
    return (
        f"unknown format, starting with {head[:24]!r}; expected a '%%MatrixMarket' banner "
        "or a MATLAB file (in MATLAB or Octave, save with -v7)"
    )


def _promote(value: Matrix, name: str) -> Matrix:
    """Convert to a canonical CSR array or an ndarray, in double precision."""
    if not scipy.sparse.issparse(value):
        return as_floats(value, name)
    if value.format == "csc":  # Converting it would write wherever its indices point.
        if (value.indptr[1:] < value.indptr[:-1]).any():
            raise FileFormatError(f"corrupt: the columns of {name!r} are out of order")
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
    """An eighth of the machine's memory, since checking and parsing make several copies."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 8
    except (AttributeError, ValueError):  # Windows has no `sysconf`.
        return 2**32


def _listing(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "no matrices"
