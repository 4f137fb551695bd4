"""Naming what goes wrong with a file, and replacing one in a single step."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from morfunc._base.checks import describe
from morfunc.errors import (
    FileAccessError,
    FileFormatError,
    InputTypeError,
    MissingFileError,
    MissingPackageError,
    UnknownNameError,
)

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike, what: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"{what} must be a string or a Path, got {describe(path)}")
    return Path(os.fsdecode(path))


def memory() -> int:
    """Return the bytes of the machine's memory."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no `sysconf`.
        return 2**35


def require_fit(size: int, limit: int) -> None:
    if size > limit:
        raise FileFormatError(
            f"too large for memory; the limit is {limit / 2**30:.3g} GiB unpacked, and it claims "
            f"{min(size, 2**900) / 2**30:.3g} or more"
        )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises into one of our errors, with the name of the file."""
    try:
        yield
    except (MissingPackageError, UnknownNameError, FileAccessError):
        raise
    except MemoryError as error:
        raise FileFormatError(f"{path}: too large for memory") from error
    except Exception as error:  # SciPy, h5py and the unpackers raise all kinds on damaged input.
        if isinstance(error, OSError) and error.errno and error.filename:
            kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
            cause = "is a directory, not a file" if os.path.isdir(path) else error.strerror
            raise kind(f"{path}: {cause}") from error
        cause = "" if isinstance(error, FileFormatError) else "truncated or corrupt: "
        raise FileFormatError(f"{path}: {cause}{error}") from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except FileAccessError:
        raise
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
        failure = kind(f"cannot write {path}: {error.strerror or error}; nothing was replaced")
        failure.errno = error.errno
        raise failure from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a file to write, which takes the place of `path` only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    with writing(path):
        if target.exists() and not target.is_file():
            raise FileAccessError(f"cannot write {path}: it is a directory or a device, not a file")
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def folder_at(path: PathLike, what: str) -> Path:
    """Make a folder, unless it is there."""
    folder = as_path(path, what)
    if folder.exists() and not folder.is_dir():
        raise FileAccessError(f"{what} names a folder, but {folder} is a file")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder
