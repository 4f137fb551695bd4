"""Pictures and animations of solutions."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from morfunc.errors import InputError
from morfunc.plot.axes import as_axes
from morfunc.plot.views import View, view_of
from morfunc.vectors.array import Vectors, VectorsLike, as_vectors

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

#: Milliseconds per frame.
_INTERVAL = 50


def field(
    u: VectorsLike,
    model: Any = None,
    *,
    component: int | None = None,
    axis: int = 2,
    position: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one vector: a line in 1-D, colours in 2-D, and a slice in 3-D.

    Parameters
    ----------
    u
        A full solution. Of a trajectory, the last state is drawn.
    model
        The full model, or its `geometry`. Without one, entries are drawn against their index.
    component
        Of a vector field; by default its magnitude. A complex value is drawn as its magnitude.
    axis, position
        In 3-D, the slice lies across this axis, by default in the middle.
    colorbar
        Add one beside the axes.
    ax
        Where to draw.
    **style
        For matplotlib, such as ``cmap=`` or ``label=``.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(resolution=8)
    >>> mf.plot.field(fom.solve([0.1, 1, 1, 0.3]), fom, cmap="inferno").get_xlabel()
    'x'
    """
    view = _view(_some(u)[-1], model, component, axis, position)
    ax = as_axes(ax)
    _draw(view, ax, colorbar, style)
    return ax


def animate(
    u: VectorsLike,
    model: Any = None,
    *,
    component: int | None = None,
    axis: int = 2,
    position: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> FuncAnimation:
    """Show the vectors of a trajectory one after another, on one scale; see `field`.

    Keep the result while it plays. Its ``save("film.gif")`` writes a file.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.burgers(shape=(20,), steps=8)
    >>> html = mf.plot.animate(fom.solve(1.5), fom).to_jshtml()  # For a notebook
    """
    view = _view(_some(u), model, component, axis, position)
    ax, count = as_axes(ax), view.values.shape[-1]
    show, times = _draw(view, ax, colorbar, style), getattr(model, "times", ())

    def frame(n: int) -> Any:
        show(n)
        ax.set_title(f"time {times[n]:.4g}" if len(times) == count else f"state {n}")

    from matplotlib.animation import FuncAnimation

    return FuncAnimation(ax.figure, frame, count, interval=_INTERVAL)  # type: ignore[arg-type]


def _some(u: VectorsLike) -> Vectors:
    if not len(found := as_vectors(u)):
        raise InputError("there is no vector to draw")
    return found


def _view(u: Vectors, model: Any, component: int | None, axis: int, position: float | None) -> View:
    entries = u.dofs(slice(None))
    return view_of(getattr(model, "geometry", model), entries, component, axis, position)


def _draw(view: View, ax: Axes, colorbar: bool, style: dict[str, Any]) -> Callable[[int], object]:
    """Draw the first frame on a scale that fits all, and return a function that shows another."""
    values, low, high = view.values, view.values.min(), view.values.max()
    ax.set_xlabel(view.labels[0])
    if len(view.labels) == 1:
        (line,) = ax.plot(view.points[0], values[:, 0], **style)
        ax.update_datalim(np.array([[view.points[0][0], low], [view.points[0][0], high]]))
        ax.autoscale_view()
        return lambda n: line.set_ydata(values[:, n])
    style = ({} if "norm" in style else {"vmin": low, "vmax": high}) | style
    if view.triangles is None:
        colours: Any = ax.pcolormesh(*view.points, values[..., 0], **style)
    else:
        colours = ax.tripcolor(
            view.points[0],
            view.points[1],
            values[:, 0],
            triangles=view.triangles,
            shading="gouraud",
            **style,
        )
    ax.set(ylabel=view.labels[1], aspect="equal", xmargin=0, ymargin=0)
    ax.locator_params(nbins=5)  # Lengths in metres make long labels.
    if colorbar:
        ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.04, 1)))
    return lambda n: colours.set_array(values[..., n])
