"""`modes`: the natural frequencies of a structure, and its mode shapes."""

from __future__ import annotations

from typing import Any

import numpy as np

from morfunc._base.checks import Array, as_count, read_only, warn
from morfunc._base.record import Record, record
from morfunc.errors import InputError
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.structures.body import as_frame, body_of
from morfunc.systems.structures.eigenpairs import lowest
from morfunc.vectors.array import Vectors


@record
class Modes(Record):
    """The lowest modes of a structure; see `modes`.

    Attributes
    ----------
    frequencies
        In rad/s, rising, of shape ``(size,)``. Those of rigid motions are exactly 0.
    shapes
        A vector for each frequency, with ``shapesᴴ M shapes = I``.
    """

    frequencies: Array
    shapes: Vectors

    def __repr__(self) -> str:
        if not len(found := self.frequencies):
            return "<Modes: none>"
        rigid = f", {(found == 0).sum()} rigid" if found[0] == 0 else ""
        return f"<Modes: {len(found)} from {found[0]:.6g} to {found[-1]:.6g} rad/s{rigid}>"


def modes(frame: SecondOrderSystem, size: int, *, mu: Any = None) -> Modes:
    """Return the lowest solutions of ``K φ = ω² M φ``: the modes without damping.

    A multiple frequency appears as often as it counts. Unit rows and penalty rows are supports:
    they give no modes, and the shapes are zero there.

    Parameters
    ----------
    frame
        Its `K` and `M` must be symmetric (Hermitian) to five digits, and positive semidefinite.
        Of a stiffness with structural damping, such as ``K (1 + iη)``, the real part counts.
        A solver's own operators need a space with ``from_numpy``.
    size
        How many modes. A singular mass may leave fewer; then all come, with a warning.
    mu
        The parameter, if the frame has any.

    Examples
    --------
    >>> from morfunc.systems import SecondOrderSystem, modes
    >>> pair = SecondOrderSystem([[1, 0], [0, 1]], None, [[2, -2], [-2, 2]], [1, 0], [0, 1])
    >>> modes(pair, 2).frequencies
    array([0., 2.])
    """
    size = as_size(size, as_frame(frame, "modes").size, 1)
    if mu is None and frame.parameters:
        raise InputError(f"modes needs mu=, as the structure has parameters: {frame!r}")
    body, _ = body_of(frame, mu, "modes")
    values, shapes = lowest(body, size)
    warn_if_fewer(len(values), size)
    return Modes(read_only(np.sqrt(values)), body.embed(upright(shapes)))


def as_size(size: Any, unknowns: int, minimum: int, what: str = "the structure") -> int:
    if (count := as_count(size, "size", minimum)) > unknowns:
        raise InputError(f"size is {count}, but {what} has only {unknowns} unknowns")
    return count


def warn_if_fewer(found: int, size: int) -> None:
    if found < size:
        warn(
            f"there are only {found} modes, not {size}: supports, and unknowns without mass, have "
            f"none; pass size={found}"
        )


def upright(x: Vectors) -> Vectors:
    """Turn each vector so that its largest entry is positive, and a sign repeats between runs."""
    if not len(x):
        return x
    peaks = x.dofs(x.amax()[0]).diagonal()
    turns: Array = abs(peaks) / peaks
    return x * turns
