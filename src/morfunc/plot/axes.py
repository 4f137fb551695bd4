"""Getting hold of axes to draw on."""

from __future__ import annotations

from typing import TYPE_CHECKING

from morfunc._base.checks import describe
from morfunc.errors import InputTypeError, MissingPackageError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def as_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise InputTypeError(f"ax must be one matplotlib Axes, got {describe(ax)}")
        return ax
    return new_axes(1)[0]


def new_axes(rows: int) -> list[Axes]:
    """Return the axes of a new figure, one below the other."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise MissingPackageError("pictures need matplotlib; install the extra `plot`") from error
    return list(plt.subplots(rows, sharex=True, squeeze=False, layout="constrained")[1][:, 0])


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's name as a formula."""
    return text.replace("$", r"\$")
