"""One field at one time, as the readers of VTK's and XDMF's files find it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array, warn
from morfunc.errors import FileFormatError, UnknownNameError

#: How `write_fields` and FEniCSx name the parts of a complex field.
_COMPLEX = (("{} real", "{} imag"), ("real_{}", "imag_{}"))


class Piece(NamedTuple):
    """A part of a mesh, whose arrays are read only when they are called for.

    `fields` goes by ``(location, name)``, where a location is ``"points"`` or ``"cells"``.
    ``places(location)`` gives the points, or the centres of the cells, as rows.
    """

    fields: Mapping[tuple[str, str], Callable[[], Array]]
    places: Callable[[str], Array]


class Frame(NamedTuple):
    """`values` of shape ``(count, components)``, at `places` of shape ``(count, 3)``."""

    file: Path
    time: float | None
    places: Array
    values: Array


class Wanted(NamedTuple):
    """The field to read. Without a location, that on the points comes first."""

    name: str
    location: str | None

    def among(self, pieces: Sequence[Piece]) -> tuple[str, list[str]] | None:
        """Return its location, and the name of its array or those of its complex parts."""
        spellings = [[self.name], *([part.format(self.name) for part in c] for c in _COMPLEX)]
        for location in [self.location] if self.location else ["points", "cells"]:
            for names in spellings:
                if any(all((location, n) in piece.fields for n in names) for piece in pieces):
                    return location, names
        return None

    def missing(self, file: Path, pieces: Sequence[Piece]) -> UnknownNameError:
        present = sorted({key for piece in pieces for key in piece.fields})
        listed = ", ".join(f"{name!r} (on {location})" for location, name in present)
        where = f" on {self.location}" if self.location else ""
        return UnknownNameError(
            f"{file} has no field {self.name!r}{where}; it has {listed or 'none at all'}"
        )


def frame_of(file: Path, time: float | None, pieces: Sequence[Piece], wanted: Wanted) -> Frame:
    """Join the pieces that have the field."""
    if (found := wanted.among(pieces)) is None:
        raise wanted.missing(file, pieces)
    if time is not None and not np.isfinite(time):
        raise FileFormatError(f"it has the time {time}")
    location, names = found
    places, values = [], []
    for piece in pieces:
        if (location, names[0]) not in piece.fields:
            continue
        x = piece.places(location)
        real, *imag = (_rows(piece.fields[location, name](), len(x), name) for name in names)
        if not np.isfinite(x).all():
            raise FileFormatError("its coordinates hold NaN or inf")
        places.append(np.pad(x.astype(float), [(0, 0), (0, 3 - x.shape[1])]))
        values.append(real + 1j * imag[0] if imag else real)
    if len({part.shape[1] for part in values}) > 1:
        raise FileFormatError(f"its parts differ in the number of components of {wanted.name!r}")
    return Frame(file, time, np.vstack(places), np.vstack(values))


def _rows(array: Array, count: int, name: str) -> Array:
    if array.dtype.kind not in "iuf":
        raise FileFormatError(f"{name!r} holds no numbers")
    if (
        not array.size
        or not count
        or array.size % count
        or (array.ndim > 1 and len(array) != count)
    ):
        raise FileFormatError(f"{name!r} has the shape {array.shape}, but {count} places")
    return array.reshape(count, -1).astype(float)


def warn_of_repeats(file: Path, times: Sequence[float | None]) -> None:
    """Warn if sorted times repeat."""
    twice = [a for a, b in itertools.pairwise(times) if a == b and a is not None]
    if twice:
        warn(
            f"{file} has several frames at the time {twice[0]:g}, as after a restart. All are "
            "returned, in the order of the file; select from them by `times`"
        )
