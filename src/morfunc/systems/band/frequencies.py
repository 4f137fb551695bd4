"""`Band`: the frequencies at which a reduced system is checked."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from morfunc._base.checks import EPS, Array, as_finite, describe
from morfunc.errors import InputError

#: A pole is a resonance if its real part is below this fraction of its frequency ...
_RESONANT = 0.3
#: ... and has no peak to speak of, but a singularity, if it is below this one.
_UNDAMPED = 1e-7
#: No frequency is nearer to such a singularity than this fraction of it.
GAP = 1e-3
#: A pole is unstable if its real part is this fraction of its modulus plus the middle of the band;
#: round-off splits the double pole of a free body by less. Its inverse marks a pole at infinity.
_UNSTABLE = 1e-6
#: A band from zero is sampled over at least and at most so many decades.
_DECADES = (3, 16)


class Band(NamedTuple):
    """The frequencies from `low` to `high`, in rad/s."""

    low: float
    high: float
    dt: float | None

    @classmethod
    def of(cls, band: Any, dt: float | None) -> Band:
        ends = as_finite(band, "the band")
        if ends.shape != (2,) or ends.dtype.kind == "c" or not 0 <= ends[0] <= ends[1]:
            raise InputError(
                f"the band must be (low, high) in rad/s with 0 ≤ low ≤ high, got {describe(band)}"
            )
        if dt is not None and ends[1] * dt > np.pi * (1 + 4 * EPS):
            raise InputError(
                f"with dt = {dt:g} the band must end by π / dt = {np.pi / dt:g} rad/s, as higher "
                f"frequencies repeat lower ones; got {ends[1]:g}"
            )
        return cls(float(ends[0]), float(ends[1]), dt)

    @property
    def middle(self) -> float:
        return float(np.sqrt(max(self.low, self.high * 10.0 ** -_DECADES[0]) * self.high))

    def points(self, omega: Any) -> Array:
        s: Array = 1j * np.asarray(omega)
        return s if self.dt is None else np.exp(self.dt * s)

    def poles(self, matrices: list[Array]) -> Array:
        """Return the finite poles of ``Σ sᵏ matrices[k]``, as rates in continuous time."""
        # The odd factor keeps the shift off the round numbers at which poles like to be.
        shift, size = 1.37 * ((self.middle or 1) if self.dt is None else 1), len(matrices[0])
        # With s = shift (1 + 1 / θ), the θ are the eigenvalues of a companion matrix.
        p = [shift**k * matrix for k, matrix in enumerate(matrices)]
        slopes = [p[1]] if len(p) == 2 else [p[1] + 2 * p[2], p[2]]
        try:
            top = -np.linalg.solve(sum(p[1:], p[0]), np.hstack(slopes))
            thetas = np.linalg.eigvals(np.vstack([top, np.eye(top.shape[1] - size, top.shape[1])]))
        except np.linalg.LinAlgError:
            return np.zeros(0, complex)
        poles = shift * (1 + 1 / thetas[abs(thetas) > EPS].astype(complex))
        return poles if self.dt is None else np.log(poles[poles != 0]) / self.dt  # type: ignore[no-any-return]

    def is_stable(self, matrices: list[Array]) -> bool:
        """Tell whether no pole of ``Σ sᵏ matrices[k]`` is plainly unstable."""
        poles, scale = self.poles(matrices), self.middle or 1
        finite = poles[abs(poles) * _UNSTABLE < (self.high or 1)]
        return bool((finite.real <= _UNSTABLE * (abs(finite) + scale)).all())

    def resonances(self, poles: Array) -> Array:
        inside = (poles.imag > self.low * (1 - GAP)) & (poles.imag * (1 - GAP) < self.high)
        return poles[inside & (abs(poles.real) < _RESONANT * poles.imag)]  # type: ignore[no-any-return]

    def has_singularity(self, poles: Array) -> bool:
        peaks = self.resonances(poles)
        return bool((abs(peaks.real) < _UNDAMPED * peaks.imag).any())

    def frequencies(self, poles: Array, density: int, rng: np.random.Generator) -> Array:
        """Return the ends, `density` random points a decade, and the peaks with their flanks."""
        if self.low == self.high:
            return np.array([self.low])
        least, most = (self.high * 10.0**-decades for decades in _DECADES)
        start = max(self.low, most, min(least, abs(poles).min(initial=np.inf) / 10))
        count = int(density * np.log10(self.high / start)) + 1
        spread, even = ((np.arange(n) + rng.random(n)) / n for n in (count, 2 * density))
        found = [start * (self.high / start) ** spread, self.low + (self.high - self.low) * even]
        peaks = self.resonances(poles)
        centres, undamped = peaks.imag, abs(peaks.real) < _UNDAMPED * peaks.imag
        widths = np.where(undamped, 1.01 * GAP * centres, abs(peaks.real))
        ends = np.sort(centres)
        between = ends[:-1] + np.diff(ends) * rng.random(len(ends[1:]))
        found += [centres, centres - widths, centres + widths, between]
        omega = np.unique(np.concatenate([*found, self[:2]]).clip(self.low, self.high))
        near = (abs(omega[:, None] - centres[undamped]) < GAP * centres[undamped]).any(axis=1)
        return omega if near.all() else omega[~near]
