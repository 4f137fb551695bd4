"""When a greedy search stops, where it looks next, and when its result deserves a warning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array, as_count, as_tolerance
from morfunc.formulation.fields import ADVICE

#: What a search knows at one parameter: its `criterion`; the `error` of the solution or its bound;
#: the `floor` of that, which is round-off; and the `norm` of the reduced solution.
MEASURES = np.dtype([(name, float) for name in ("criterion", "error", "floor", "norm")])

#: Both `rtol` and `accuracy` of a search that was given no limit at all.
_DEFAULT = 1e-6
#: An error is large above this fraction of the solution, and above this many times `rtol` ...
_LARGE, _BEYOND_RTOL = 1e-3, 100
#: ... and always above this fraction.
_HUGE = 0.5
#: A solution whose error is this fraction of the largest solution may be zero but for round-off.
_ZERO = 1e-11


class Limits(NamedTuple):
    size: int | None
    rtol: float | None
    atol: float | None
    accuracy: float | None
    #: The most vectors that one step adds.
    modes: int
    #: Whether `rtol` and `accuracy` must both be met, and not just one.
    both: bool = False
    #: The largest criterion of an empty basis, to which `rtol` refers.
    first: float = np.inf
    #: A search for `both` goes further while it can. It takes the solution's norm to be at most
    #: `spread`, so that a zero far from all values does not matter, and times the `share` of the
    #: weakest field.
    spread: float = np.inf
    share: float = 1.0

    @classmethod
    def checked(
        cls,
        size: int | None,
        rtol: float | None,
        atol: float | None,
        accuracy: float | None,
        modes: int,
    ) -> Limits:
        modes = as_count(modes, "modes", minimum=1)
        if size is None and rtol is None and atol is None and accuracy is None:
            return cls(None, _DEFAULT, None, _DEFAULT, modes, both=True)
        return cls(
            None if size is None else as_count(size, "size"),
            None if rtol is None else as_tolerance(rtol, "rtol"),
            None if atol is None else as_tolerance(atol, "atol"),
            None if accuracy is None else as_tolerance(accuracy, "accuracy"),
            modes,
        )

    def reached(self, size: int, measures: Array) -> str | None:
        """Return the reason to stop, if there is one."""
        # This is below the norm of the full solution.
        norms = np.clip(measures["norm"] - measures["error"], 0, self.spread)
        wanted = (self.accuracy or 0) * self.share * norms
        accurate = self.accuracy is not None and bool((measures["error"] <= wanted).all())
        if self.atol is not None and measures["criterion"].max() <= self.atol:
            return "atol"
        if self._has_fallen(measures) and (accurate or not self.both):
            return "rtol"
        if accurate and not self.both:
            return "accuracy"
        return "size" if self.size is not None and size >= self.size else None

    def at_the_end(self, size: int, measures: Array) -> str:
        """Return the reason for a search that can gain nothing more."""
        return self._replace(spread=np.inf, share=1.0).reached(size, measures) or "rank"

    def priorities(self, measures: Array, relative: bool) -> Array:
        """Return the criterion, or what can be gained beside the solution: from 0 to 1."""
        if not relative:
            return measures["criterion"]
        total = np.minimum(measures["norm"], self.spread) + measures["error"]
        gain = np.maximum(measures["error"] - 2 * measures["floor"], 0)
        return gain / np.where(total > 0, total, 1)  # type: ignore[no-any-return]

    def is_relative(self, measures: Array) -> bool:
        """Tell whether the search is now after `accuracy`."""
        return self.accuracy is not None and (not self.both or self._has_fallen(measures))

    def doubt(self, reason: str, measures: Array, share: float) -> str | None:
        """Word a warning, if a search that ends here is still far from the solution.

        `share` is the fraction of the norm that the weakest field has.
        """
        counted = measures["error"] > _ZERO * share * measures["norm"].max()
        error, norm = (measures[name][counted] for name in ("error", "norm"))
        with np.errstate(all="ignore"):
            ratio = float((error / norm).max(initial=0))
        allowed = min(max(_LARGE, _BEYOND_RTOL * (self.rtol or 0)), _HUGE)
        if self.accuracy is not None and not self.both:
            allowed = self.accuracy if reason == "rank" else max(allowed, self.accuracy)
        if ratio > allowed and reason == "rtol":
            return (
                f"the search met rtol={self.rtol:g}, which refers to an empty basis, but its error "
                f"may still be {ratio:.1e} times the solution; pass accuracy= in place of rtol, "
                "or no limit at all"
            )
        if ratio > allowed and reason == "rank":
            return (
                f"the search can gain nothing more, though its error may still be {ratio:.1e} "
                "times the solution. If that is a bound, round-off swamps it: let certify choose "
                "the product, or narrow the parameters. Otherwise tighten the solver's tolerance; "
                "a problem that is not coercive needs a stabilized projection"
            )
        if ratio > max(allowed, 10 * _LARGE) * share and share * _BEYOND_RTOL < 1:
            return f"the error may be {ratio / share:.1e} times the weakest field, since {ADVICE}"
        return None

    def _has_fallen(self, measures: Array) -> bool:
        return self.rtol is not None and measures["criterion"].max() <= self.rtol * self.first
