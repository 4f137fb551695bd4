"""`rational_fit`: a real, stable system from samples of a frequency response."""

from __future__ import annotations

from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import (
    Array,
    as_count,
    as_finite,
    as_tolerance,
    describe,
    supports,
    warn,
)
from morfunc._base.threads import serial_blas
from morfunc.errors import InputError, InputTypeError
from morfunc.learn.rational.enforcement import made_passive, with_spare_poles
from morfunc.learn.rational.fitted import (
    POOR,
    FittedSystem,
    as_responses,
    is_smooth,
    port_units,
    relative_errors,
    rms,
)
from morfunc.learn.rational.passivity import check_kind, is_passive
from morfunc.learn.rational.poles import Data, Fit
from morfunc.learn.rational.search import (
    ROUND_OFF,
    held_out,
    with_size,
    with_tolerance,
    without_limits,
)
from morfunc.learn.rational.states import Modes, fewest_modes
from morfunc.systems import LinearSystem

#: Points that are this close, relative to their size, are one point.
_SAME = 1e-12
#: A relative error that gets a warning, whatever its cause.
_BAD = 0.3
#: A relative error that gets no warning, whatever it is compared with.
_NEGLIGIBLE = 1e-6
#: So many pairs are tried outside the band, if passivity spoils a fit whose size is free.
_SPARE_PAIRS = (2, 4, 8)
_CAUSES = (
    "The data may need more poles, or be noisy, sampled too coarsely, or not that of a real, "
    "stable system; if its convention is exp(-iωt), pass the conjugate responses"
)


class Network(Protocol):
    """Frequencies in Hz and scattering parameters, as scikit-rf holds them."""

    @property
    def f(self) -> Array: ...

    @property
    def s(self) -> Array: ...


def rational_fit(
    s: ArrayLike | Network,
    responses: ArrayLike | None = None,
    *,
    size: int | None = None,
    rtol: float | None = None,
    passive: bool | Literal["scattering", "impedance", "admittance"] = False,
) -> FittedSystem:
    """Fit a real, stable `LinearSystem` to samples of a transfer function.

    The fit is ``G(s) = D + Σ Rₖ / (s - pₖ)``, with poles that all entries share. Relaxed vector
    fitting (Gustavsen, 2006) finds the poles, and Gauss-Newton steps then minimize the relative RMS
    error ``‖G(s) - responses‖ / ‖responses‖``, over all points and entries. A pole takes as many
    states as the rank of its residue, as far as that stands out of the noise.

    Parameters
    ----------
    s
        The points ``1j * ω``, with ω in rad/s, in any order; they may repeat or be negative. Real
        numbers are refused, as they may be frequencies. Or a ``Network`` of scikit-rf, alone.
    responses
        Of shape ``(len(s), outputs, inputs)``, as from ``transfer``; or of shape ``(len(s),)``.
    size
        The number of poles, of which a pair counts two; fewer if those fit exactly. With `rtol`
        it is the most.
    rtol
        The relative RMS error, to be met with few poles. Without `size` and `rtol`, poles are added
        until the rest is noise, and every input and output counts alike, whatever its unit. So do
        all frequencies of a response that spans many decades, down to its noise floor.
    passive
        Make the fit passive at all frequencies, by the least change of its residues. `True` takes
        the responses for ``"scattering"`` parameters; else say ``"impedance"`` or ``"admittance"``.
        Unless `size` stands alone, poles outside the band are added if that change is large.

    Returns
    -------
    LinearSystem
        With `validation_errors`: for each sample, the error of a fit whose poles and residues were
        adjusted without its frequency, relative to the RMS of the responses.

    Examples
    --------
    >>> s = 1j * np.linspace(0, 10, 40)
    >>> plant = rational_fit(s, 1 / (s**2 + s + 4))
    >>> plant.size, round(float(plant.output()[0, 0]), 6)
    (2, 0.25)
    """
    kind = ("scattering" if passive else None) if isinstance(passive, bool | np.bool_) else passive
    points, samples, precision = _checked(s, responses, kind)
    shape = samples.shape[1], samples.shape[2]
    size = None if size is None else as_count(size, "size", 1)
    tolerance, floor = as_tolerance(rtol, "rtol"), max(ROUND_OFF, precision)
    rate = float(abs(points).max())
    data, groups = _merged(points, samples, size)
    merged = data.values.reshape(-1, *shape)
    # No fit can follow the scatter of repeated samples, which is a part of the error.
    scatter = rms(samples - merged[groups]) / rms(samples)
    goal = np.sqrt(max(tolerance**2 - scatter**2, 0) / max(1 - scatter**2, floor))
    outputs, inputs = port_units(merged)
    even = data._replace(values=(merged / outputs / inputs).reshape(len(merged), -1))
    with serial_blas():
        if size is None and rtol is None:
            found = without_limits(even, floor)
            data, even = (one._replace(weights=found.data.weights) for one in (data, even))
        else:
            scaled = data._replace(values=data.values / abs(merged).max()).compressed()
            if size is not None and rtol is None:
                found = with_size(scaled, size, floor)
            else:
                found = with_tolerance(scaled, goal, floor, size)
    weights = data.weights[:, None, None]

    def error_of(modes: Modes) -> float:
        return rms(modes(data.s)[groups] - samples) / rms(samples)

    def attempt(found: Fit, aim: float) -> tuple[Fit, Modes, Modes]:
        """Return the poles' fit, its modes, and the same made passive."""
        limit = aim * np.linalg.norm(weights * merged) / (outputs * inputs).ravel()
        modes = fewest_modes(
            Fit(even, found.poles, found.error), shape, floor, limit if aim else None
        )
        # A constant that is only round-off would make the H2 norm infinite.
        constant = np.where(abs(modes.constant) > ROUND_OFF, modes.constant, 0) * outputs * inputs
        modes = Modes(modes.poles, modes.outputs * outputs.T, modes.inputs * inputs, constant)
        if kind is None or is_passive(LinearSystem(*modes.matrices()), kind):
            return found, modes, modes
        return found, modes, made_passive(Fit(data, found.poles, found.error), shape, kind)

    with serial_blas():
        found, free, modes = attempt(found, goal)
        enough = tolerance or 2 * max(error_of(free), _NEGLIGIBLE)
        if kind and error_of(modes) > enough >= error_of(free) and (rtol or size is None):
            # A closer fit leaves room for the change, and a looser one is tamer outside the band.
            aim = goal / 3 if goal else error_of(modes) / 100
            other = attempt(with_tolerance(found.data, aim, floor, size), aim)
            found, free, modes = min((found, free, modes), other, key=lambda x: error_of(x[2]))
            for pairs in _SPARE_PAIRS:
                wider = with_spare_poles(Fit(data, found.poles, found.error), pairs)
                if error_of(modes) <= enough or wider.order > (size or len(data.s)):
                    break
                trial = made_passive(wider, shape, kind)
                if error_of(trial) > error_of(modes) / 1.5:
                    break
                modes = trial
        plain = Fit(data, found.poles, found.error)
        unseen = held_out(found, data) - plain.columns @ plain.coefficients
    fitted = modes(data.s)
    errors = relative_errors((fitted + unseen.reshape(merged.shape))[groups] - samples, samples)
    error = error_of(modes)
    # Where small values count as much as large ones, the plain error may hide their misfit.
    worst = max(error, plain.error)
    if error > 2 * max(error_of(free), tolerance / 2, _NEGLIGIBLE):
        warn(
            f"passivity raised the relative error from {error_of(free):.2g} to {error:.2g}. Check "
            f"that the data is passive as {kind} data, or give rtol and no size"
        )
    elif rtol is not None and error > max(tolerance, 10 * floor):
        cause = "Allow a larger size" if found.order == size else _CAUSES
        warn(f"the relative error is {error:.2g} with {found.order} poles, above rtol. {cause}")
    elif rtol is None and worst > (POOR if size is None and is_smooth(found.misses()) else _BAD):
        warn(f"the best fit found has a relative error of {worst:.2g}. {_CAUSES}")
    elif rms(errors) > max(10 * error, tolerance, _NEGLIGIBLE):
        warn(
            f"the fit has a relative error of {error:.2g} at its samples, but of {rms(errors):.2g} "
            "at those left out. Take fewer poles, or more samples where validation_errors is large"
        )
    return FittedSystem(*modes.matrices(rate), validation_errors=errors)


def _checked(s: Any, responses: Any, kind: str | None) -> tuple[Array, Array, float]:
    """Return the points, mirrored into the upper half-plane, their samples, and the precision."""
    if responses is None:
        if not supports(s, Network):
            raise InputTypeError(
                f"rational_fit takes s and responses, or a Network alone; got only {describe(s)}"
            )
        if kind in ("impedance", "admittance"):
            raise InputError(
                f"a Network gives scattering parameters, so use passive=True; for its {kind}, pass "
                "2j * np.pi * network.f with network.z or network.y"
            )
        s, responses = 2j * np.pi * as_finite(s.f, "the frequencies"), s.s
    points, (samples, precision) = as_finite(s, "s"), as_responses(responses, "responses")
    if points.shape != (len(samples),):
        raise InputError(
            f"s must have one point for each of the {len(samples)} responses, got shape "
            f"{points.shape}; the first axis of the responses is that of the points"
        )
    if points.dtype.kind != "c":
        raise InputError(
            "s is real. For frequencies in rad/s pass 1j * ω, and in Hz 2j * np.pi * f; for points "
            "that do lie on the real axis, pass s + 0j"
        )
    if len(points) > 2 and np.allclose(abs(points), 1, rtol=1e-6) and points.real.any():
        raise InputError(
            "s lies on the unit circle, but the fit is in continuous time; pass 1j * ω, or use "
            "realize for a system in discrete time"
        )
    if kind is not None:
        check_kind(kind, (samples.shape[1], samples.shape[2]), "passive, unless True or False,")
    if np.asarray(s).dtype == np.complex64:
        # A resonance multiplies the rounding of a frequency by its quality factor.
        precision = max(precision, 30 * float(np.finfo(np.float32).eps))
    lower = points.imag < 0
    samples = np.where(lower[:, None, None], samples.conj(), samples).astype(complex)
    return np.where(lower, points.conj(), points), samples, precision


def _merged(points: Array, samples: Array, size: int | None) -> tuple[Data, Array]:
    """Return the means at the distinct points, in order, and the index of each sample's point."""
    by = np.lexsort((points.real, points.imag))
    new = np.r_[True, abs(np.diff(points[by])) > _SAME * abs(points[by][1:])]
    groups = np.empty(len(by), int)
    groups[by] = np.cumsum(new) - 1
    distinct, counts = points[by][new], np.bincount(groups)
    # A point off the real axis gives two equations for each entry.
    equations, entries = len(distinct) + np.count_nonzero(distinct.imag), samples[0].size
    most = (equations - 1) * entries // (entries + 1)
    if len(distinct) < 3 or (size or 0) > most:
        raise InputError(
            f"too few samples: a fit needs three distinct frequencies, and {len(distinct)} "
            f"determine at most {most} poles; take more samples or a smaller size"
        )
    means = np.add.reduceat(samples[by].reshape(len(by), -1), np.flatnonzero(new)) / counts[:, None]
    if not means.any():
        raise InputError(f"the responses at equal or opposite frequencies cancel. {_CAUSES}")
    return Data(distinct / abs(points).max(), np.sqrt(counts), means), groups
