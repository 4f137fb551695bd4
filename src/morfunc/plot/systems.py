"""Pictures of systems with inputs and outputs. `morfunc.systems` loads when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import Array, as_finite, as_indices, describe
from morfunc.errors import InputError, InputTypeError
from morfunc.plot.axes import as_axes, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morfunc.systems.base import System

#: The frequencies of a default band: for a system whose poles are computed, and for a larger one.
_POINTS, _FEW_POINTS = 400, 80
#: A default band spans at most this factor; slower poles are integrators, to round-off.
_WIDEST = 1e12
#: A pole whose damping ratio is below this gets points of its own, so that its peak is drawn.
_SHARP = 0.05
#: The damping ratio that stands in for none, at which the response would be infinite.
_UNDAMPED = 1e-4


def bode(
    plant: System,
    frequencies: ArrayLike | None = None,
    *,
    mu: Any = None,
    entry: tuple[int, int] | None = None,
    bound: float | None = None,
    ax: Any = None,
    label: str | None = None,
    **style: Any,
) -> Any:
    """Draw the magnitude of the frequency response, and below it the phase in degrees.

    With several inputs or outputs the magnitude is the largest singular value, which has no phase,
    unless an `entry` is chosen.

    Parameters
    ----------
    plant, mu
        A system, such as the error ``plant - reduced``, and its parameter.
    frequencies
        In rad/s. By default they are those already drawn on `ax`, or else span the poles.
    entry
        The indices of one output and one input.
    bound
        A level to draw as a line, such as ``reduced.error_bound``.
    ax
        What an earlier call returned; or one Axes for the magnitude, or two.
    label, **style
        For the legend, and for matplotlib.

    Returns
    -------
    Axes or tuple of Axes
        Those of the magnitude, or the pair if there are some for the phase.

    Examples
    --------
    >>> import morfunc as mf
    >>> lag = mf.systems.LinearSystem([[-2]], [[4]], [[1]])
    >>> magnitude, phase = mf.plot.bode(lag, [2])
    >>> phase.lines[0].get_ydata()
    array([-45.])
    """
    from morfunc.systems.base import fixed, form_of

    plant = fixed(plant, mu, "bode")
    dt, single = form_of(plant).dt, entry is not None or plant.shape == (1, 1)
    if entry is not None and np.shape(entry) != (2,):
        raise InputError(f"entry must be a pair (output, input), got {describe(entry)}")
    i, j = (
        as_indices(index, count, name)[0]
        for index, count, name in zip(
            (0, 0) if entry is None else entry, plant.shape, ("outputs", "inputs"), strict=True
        )
    )
    given = [] if ax is None else [as_axes(one) for one in np.ravel(np.array(ax, object))]
    if len(given) > 2:
        raise InputTypeError(f"ax must be one Axes or two, got {len(given)}")
    if frequencies is None:
        drawn = given[0].lines if given else []
        curves = [line.get_xdata() for line in drawn if line.get_gid() == "response"]
        frequencies = curves[0] if curves else _band(plant, dt)
    w = np.atleast_1d(as_finite(frequencies, "frequencies"))
    if w.ndim != 1 or np.iscomplexobj(w) or not (w > 0).any() or (w < 0).any():
        raise InputError(
            "frequencies must be a list of positive numbers in rad/s, such as "
            f"numpy.geomspace(0.1, 100, 200), got {describe(frequencies)}"
        )
    w = np.sort(w[w > 0])
    values = plant.transfer(1j * w if dt is None else np.exp(1j * w * dt))
    sizes = abs(values[:, i, j]) if single else np.linalg.norm(values, 2, axis=(1, 2))
    axes = given or new_axes(2 if single else 1)
    (line,) = axes[0].plot(w, sizes, label=_text(label), gid="response", **style)
    if bound is not None:
        axes[0].axhline(bound, color=line.get_color(), ls=":", label="error bound")
    axes[0].set(xscale="log", ylabel="magnitude" if single else "largest singular value")
    if sizes.any():
        axes[0].set_yscale("log", nonpositive="mask")
    if single and len(axes) == 2:
        phase = np.degrees(np.unwrap(np.angle(values[:, i, j])))
        axes[1].semilogx(w, phase, **style if "c" in style else {"color": line.get_color()} | style)
        axes[1].set(ylabel="phase (degrees)")
    axes[-1].set(xlabel="frequency (rad/s)")
    _legend(axes[0])
    return tuple(axes) if len(axes) == 2 else axes[0]


def hankel_values(
    source: Any, *, mu: Any = None, ax: Axes | None = None, label: str | None = None, **style: Any
) -> Axes:
    """Draw the Hankel singular values of a system, or an array of them.

    Their decay tells how small balanced truncation can make the system.

    Examples
    --------
    >>> import morfunc as mf
    >>> lag = mf.systems.LinearSystem([[-2]], [[4]], [[1]])
    >>> mf.plot.hankel_values(lag).lines[0].get_ydata().round(9)
    array([1.])
    """
    from morfunc import systems

    plain = isinstance(source, np.ndarray | list | tuple)
    values = np.asarray(source if plain else systems.hankel_values(source, mu=mu))
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        raise InputError(f"expected a system or its Hankel values, got {describe(source)}")
    ax = as_axes(ax)
    style = {"marker": "."} | style
    ax.plot(np.arange(1, len(values) + 1), values, label=_text(label), **style)
    if (np.isfinite(values) & (values > 0)).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="state", ylabel="Hankel singular value")
    ax.locator_params(axis="x", integer=True)
    _legend(ax)
    return ax


def time_response(
    plant: System,
    u: Any,
    times: ArrayLike,
    *,
    mu: Any = None,
    initial: Any = None,
    output: Any = None,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw ``plant.simulate(u, times, mu, initial=initial)``: all outputs, or those of `output`.

    If `u` is `None`, all inputs step to 1. A complex output is drawn as its real part.

    Examples
    --------
    >>> import morfunc as mf
    >>> total = mf.systems.LinearSystem([[0]], [[2]], [[1]])
    >>> mf.plot.time_response(total, None, [0, 1, 2]).lines[0].get_ydata()
    array([0., 2., 4.])
    """
    from morfunc.systems.base import fixed, form_of

    plant = fixed(plant, mu, "time_response")
    shown = as_indices(slice(None) if output is None else output, plant.shape[0], "outputs")
    u = np.ones((plant.shape[1], np.size(times))) if u is None else u
    y, ax = plant.simulate(u, times, initial=initial), as_axes(ax)
    style = ({"drawstyle": "steps-post"} if form_of(plant).dt else {}) | style
    for k in shown:
        name = ": ".join(filter(None, [label, f"output {k}" if len(shown) > 1 else None]))
        ax.plot(times, y[k].real, label=_text(name), **style)
    ax.set(xlabel="time", ylabel="output, real part" if np.iscomplexobj(y) else "output")
    _legend(ax)
    return ax


def poles(
    plant: System,
    *,
    mu: Any = None,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the poles, with the edge of stability: the imaginary axis, or the unit circle.

    Examples
    --------
    >>> import morfunc as mf
    >>> mf.plot.poles(mf.systems.LinearSystem([[-2]], [[4]], [[1]])).lines[0].get_xdata()
    array([-2.])
    """
    from morfunc import systems
    from morfunc.systems.base import form_of

    values, ax = np.asarray(systems.poles(plant, mu=mu)), as_axes(ax)
    marks: dict[str, Any] = {"marker": "x", "linewidth": 0}
    ax.plot(values.real, values.imag, label=_text(label), **marks | style)
    edge: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 1}
    if form_of(plant).dt is None:
        ax.axvline(0, **edge)
    else:
        angles = np.linspace(0, 2 * np.pi, _POINTS)
        ax.plot(np.cos(angles), np.sin(angles), **edge)
        ax.set_aspect("equal")
    ax.set(xlabel="real part", ylabel="imaginary part")
    _legend(ax)
    return ax


def _text(label: str | None) -> str | None:
    return literal(str(label)) if label else None


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


def _band(plant: System, dt: float | None) -> Array:
    """Return frequencies from a decade below the slowest pole to one above the fastest."""
    from morfunc.systems.balance.rates import rates_of

    found, complete = rates_of(plant)
    sizes = abs(found[abs(found) > abs(found).max(initial=0) / _WIDEST])
    low, high = (sizes.min() / 10, sizes.max() * 10) if len(sizes) else (0.1, 10.0)
    if dt is not None:
        # Just short of the Nyquist frequency, at which a pole may be.
        high = np.pi / dt * (1 - _UNDAMPED)
        low = min(low, high / 100)
    sharp = found[(found.imag > 0) & (abs(found.real) < _SHARP * abs(found))]
    widths = np.maximum(abs(sharp.real), _UNDAMPED * abs(sharp))
    peaks = sharp.imag[:, None] + widths[:, None] * [-8, -2, -0.3, 0.3, 2, 8]
    # The odd factor keeps the points off the poles of an undamped system.
    grid = np.geomspace(0.987 * low, high, _POINTS if complete else _FEW_POINTS)
    return np.union1d(grid, peaks[(peaks > low) & (peaks < high)])
