"""When a greedy search stops, and where it looks next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array, as_count, as_tolerance

#: What a search knows at one parameter: its `criterion`; the `error` of the solution or its bound;
#: the `floor` of that, which is round-off; and the `norm` of the reduced solution.
MEASURES = np.dtype([(name, float) for name in ("criterion", "error", "floor", "norm")])

#: Both `rtol` and `accuracy` of a search that was given no limit at all.
_DEFAULT = 1e-6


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
    #: A search goes beyond `accuracy` while it can. It takes the solution's norm to be at most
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

    def _has_fallen(self, measures: Array) -> bool:
        return self.rtol is not None and measures["criterion"].max() <= self.rtol * self.first
