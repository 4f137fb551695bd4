"""The files that a path, a list, a pattern or a folder stands for, sorted by their numbers."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from morfunc._base.checks import describe, warn
from morfunc._base.files import PathLike, as_path, reading
from morfunc.errors import InputError, InputTypeError, MissingFileError

#: A minus is a sign only where it cannot be a hyphen.
_WHOLE = r"(?:(?<=[_=])-)?\d+"
_DECIMAL = _WHOLE + r"(?:\.\d+)?(?:e[-+]\d+|e\d\d?(?![\da-z]))?"
#: Fewer files than this show no regular step in their numbers.
_REGULAR = 4


def files_of(paths: PathLike | Iterable[PathLike], suffixes: Sequence[str]) -> list[Path]:
    """List files. Of a folder, those are taken that have the first suffix that occurs in it."""
    if isinstance(paths, str | os.PathLike):
        return _expanded(as_path(paths), suffixes)
    if isinstance(paths, bytes) or not isinstance(paths, Iterable):
        raise InputTypeError(f"paths must be a path or a list of paths, got {describe(paths)}")
    given = [as_path(path) for path in paths]
    if not given:
        raise InputError("the list of files is empty; does a pattern match nothing?")
    if not isinstance(paths, Sequence | np.ndarray):
        # `Path.glob` and sets have no order of their own, but a generator of names has.
        if isinstance(paths, set | frozenset):
            given = _by_numbers(given)
        elif given != _by_numbers(given):
            _warn_of_order(given)
    elif sorted(given) == given != _by_numbers(given):
        _warn_of_order(given)
    return [file for path in given for file in _expanded(path, suffixes)]


def _warn_of_order(given: list[Path]) -> None:
    early, late = next(p for p in zip(given, _by_numbers(given), strict=True) if p[0] != p[1])
    warn(
        f"the files are read as they are listed, with {early} before {late}; pass a pattern such "
        "as 'u_*.vtu' to have them in the order of their numbers"
    )


def _expanded(path: Path, suffixes: Sequence[str]) -> list[Path]:
    if os.path.isdir(path):
        with reading(path):
            inside = [file for file in path.iterdir() if not file.name.startswith(".")]
        kinds = ([file for file in inside if file.suffix.lower() == s] for s in suffixes)
        if not (found := next(filter(None, kinds), [])):
            raise MissingFileError(f"the folder {path} holds no file of {', '.join(suffixes)}")
    elif os.path.exists(path) or not re.search(r"[*?[]", str(path)):
        return [path]
    elif not (found := list(map(Path, glob.glob(str(path), recursive=True)))):
        raise MissingFileError(f"no file matches {path}")
    found = _by_numbers(found)
    _warn_of_gaps(found)
    return found


def _by_numbers(files: list[Path]) -> list[Path]:
    """Sort so that 10 follows 9, and 0.5 follows 0.25."""
    fractions = re.findall(r"\d\.(\d+)", " ".join(file.name for file in files))
    # Beside 1.9, nobody would write a number as 1.10: these are two counters.
    padded = any(len(digits) > 1 and digits.endswith("0") for digits in fractions)
    number = _WHOLE if padded and len(set(map(len, fractions))) > 1 else _DECIMAL

    def key(file: Path) -> tuple[list[str | float], Path]:
        parts = re.split(f"({number})", file.as_posix().lower())
        return [_value(part) if i % 2 else part for i, part in enumerate(parts)], file

    return sorted(files, key=key)


def _value(number: str) -> float:
    return int(number) if number.isdigit() else float(number)


def _warn_of_gaps(files: list[Path]) -> None:
    """Warn if the first number that varies counts in equal steps, but for a few."""
    numbers = [re.findall(r"\d+(?:\.\d+)?", str(file)) for file in files]
    varying = next((c for c in zip(*numbers, strict=False) if len(set(c)) > 1), ())
    if len(varying) >= _REGULAR and all(map(str.isdigit, varying)):
        steps = np.diff(np.array(varying, float))
        wide = steps > steps.min()
        if steps.min() > 0 and 0 < wide.mean() < 0.5 and not (steps % steps.min()).any():
            before, after = files[wide.argmax() :][:2]
            warn(
                f"a file seems to be missing between {before} and {after}; if none is, pass the "
                "files as a list"
            )
