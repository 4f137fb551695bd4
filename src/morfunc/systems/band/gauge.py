"""`Gauge`: what a search in a band takes for the error of its reduced system."""

from __future__ import annotations

import contextlib

import numpy as np

from morfunc._base.checks import Array
from morfunc.systems.band.basis import BandBasis
from morfunc.systems.band.estimator import Estimates, ResponseEstimator
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import PoleError
from morfunc.systems.equations.response import tolerance, transfer
from morfunc.systems.equations.stack import Pairs

#: An indicator allows for a missing resonance with as little damping as this, and no less.
_LEAST_DAMPING = 1e-4
#: It says nothing if it is this many times the error, at so many solves in a row.
_USELESS, _STRIKES = 1e10, 3
#: A bound is hopeless if it is this many times the error and the tolerance, and the error is within
#: the tolerance, at so many solves in a row.
_LOOSE, _FAR, _PATIENCE = 1e6, 30, 12
#: An error below this fraction of a value may be that of the solve.
_ACCURATE = 1e-10


class Gauge:
    """A bound or an indicator, until the solves discredit it; and then the true error."""

    def __init__(self, form: Form, basis: BandBasis, rigorous: bool) -> None:
        self._form, self._basis = form, basis
        self.criterion = "estimate" if rigorous else "indicator"
        self._safety, self._strikes = 1.0, 0
        #: True values by point and parameter.
        self._known: dict[tuple[complex, bytes], Array] = {}
        #: The size of the basis, and the largest error over indicator that was seen with it.
        self._measured = (0, 0.0)

    def estimator(self) -> ResponseEstimator:
        """Return the estimator. A discredited one is scaled to cover the errors that were seen."""
        return self._basis.estimator(self._measured[1] or self._safety)

    def estimate(self, pairs: Pairs) -> Estimates:
        found = self._basis.estimator(self._safety).estimate(pairs)
        if self.criterion != "error":
            return found
        exact = self._exact(pairs)
        errors = np.nan_to_num(abs(exact - found.values))
        with np.errstate(all="ignore"):
            ratios = self._safety * errors / found.errors
        size, ratio = self._measured
        ratio = ratios[np.isfinite(ratios)].max(initial=ratio if size == len(self._basis) else 0)
        self._measured = (len(self._basis), float(ratio))
        exact = np.nan_to_num(exact)
        return Estimates(exact, errors, tolerance(abs(exact)))

    def expect(self, damping: float) -> None:
        """Allow for a resonance of this damping ratio, which could magnify any residual."""
        if self.criterion == "indicator":
            self._safety = max(self._safety, 1 / (2 * max(damping, _LEAST_DAMPING)))

    def compare(self, estimate: float, value: complex, exact: complex, allowed: float) -> bool:
        """Take in the outcome of a solve, and tell whether that has changed the `criterion`."""
        error = max(abs(value - exact), _ACCURATE * abs(exact))
        if self.criterion == "estimate":
            loose = error < allowed and estimate > max(_LOOSE * error, _FAR * allowed)
            self._strikes = self._strikes + 1 if loose else 0
            self.criterion = "error" if self._strikes >= _PATIENCE else "estimate"
            return self.criterion == "error"
        self._strikes = self._strikes + 1 if estimate > _USELESS * self._safety * error else 0
        return self._strikes >= _STRIKES and self.distrust()

    def distrust(self) -> bool:
        """Give up the indicator, and tell whether there was one."""
        if self.criterion != "indicator":
            return False
        self.criterion = "error"
        return True

    def _exact(self, pairs: Pairs) -> Array:
        """Return the plant's values, with NaN at its poles."""
        values = []
        for s, n in zip(pairs.s.tolist(), pairs.which.tolist(), strict=True):
            mu = pairs.samples[n]
            if (key := (s, np.asarray(mu).tobytes())) not in self._known:
                form = self._form.at(mu)
                self._known[key] = np.full(form.d.shape, np.nan, complex)
                with contextlib.suppress(PoleError):
                    self._known[key] = transfer(form, np.array([s]))[0]
            values.append(self._known[key])
        return np.array(values)
