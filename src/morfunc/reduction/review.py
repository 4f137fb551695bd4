"""Warning of a search that has ended by itself, but far from the solution."""

from __future__ import annotations

import numpy as np

from morfunc._base.checks import Array, warn
from morfunc.formulation.fields import ADVICE
from morfunc.models.reduced import ReducedModel
from morfunc.reduction.criteria import Points
from morfunc.reduction.limits import Limits
from morfunc.reduction.sweep import sweep

#: An error is large above this fraction of the solution, and above this many times `rtol` ...
_LARGE, _BEYOND_RTOL = 1e-3, 100
#: ... and always above this fraction.
_HUGE = 0.5
#: A search that can gain nothing above this fraction of its first error has not met round-off.
_FAR = 1e-2
#: A field with less than this fraction of the solution's norm does not show in it.
WEAK = 1e-2
#: A solution whose error is this fraction of the largest solution may be zero but for round-off.
_ZERO = 1e-11


def review(
    rom: ReducedModel, limits: Limits, measures: Array, training: Points, share: float
) -> None:
    """`share` is the fraction of a solution's norm that its weakest field has."""
    reason, largest = rom.history.reason, measures["criterion"].max()
    if reason == "rank" and largest > _FAR * limits.first and training.given:
        warn(
            f"the basis cannot grow, though the largest error is still {largest:.1e} of "
            f"{limits.first:.1e} at first; are the snapshots those of another model?"
        )
        return
    counted = measures[measures["error"] > _ZERO * share * measures["norm"].max()]
    with np.errstate(all="ignore"):
        ratio = float((counted["error"] / counted["norm"]).max(initial=0))
        if rom.history.criterion == "output" and reason == "rtol" and not limits.both:
            # Such a search is not after the solution, but after its outputs.
            outputs = sweep(rom, training.samples, estimates=False, progress=False).outputs
            ratio, share = float(largest / abs(outputs).max()), 1.0
    allowed = min(max(_LARGE, _BEYOND_RTOL * (limits.rtol or 0)), _HUGE)
    if limits.accuracy is not None and not limits.both:
        allowed = limits.accuracy if reason == "rank" else max(allowed, limits.accuracy)

    if ratio > allowed and reason == "rtol":
        warn(
            f"the search met rtol={limits.rtol:g}, which refers to an empty basis, but its error "
            f"may still be {ratio:.1e} times the solution; pass accuracy= in place of rtol, or no "
            "limit at all"
        )
    elif ratio > allowed and reason == "rank":
        warn(
            f"the search can gain nothing more, though its error may still be {ratio:.1e} times "
            "the solution. If that is a bound, round-off swamps it: let certify choose the "
            "product, or narrow the parameters. Otherwise tighten the solver's tolerance; a "
            "problem that is not coercive needs a stabilized projection"
        )
    elif ratio > max(allowed, WEAK) * share and share < WEAK:
        warn(f"the error may be {ratio / share:.1e} times the weakest field, since {ADVICE}")
