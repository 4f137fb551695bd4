"""`History`: how a reduced model was built."""

from __future__ import annotations

import attrs
import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import Array, as_floats, read_only
from morfunc._base.record import Record, record
from morfunc.parameters.samples import Samples


def _reals(values: ArrayLike) -> Array:
    return read_only(as_floats(values, "a history").copy())


def _integers(values: ArrayLike) -> Array:
    return read_only(np.array(values, int))


@record
class History(Record):
    """How a reduced model was built, and why the search stopped.

    Attributes
    ----------
    method
        The name of the function, such as ``"pod"``, ``"greedy"`` or ``"balanced_truncation"``.
    reason
        The name of the limit that was reached, such as ``"size"`` or ``"rtol"``; a search
        without limits gives ``"rtol"`` when it has met both of its own. ``"rank"``: nothing more
        could be gained. ``"truncate"``: it was cut afterwards. ``"interrupt"``: Ctrl-C. `None`: the
        basis was given.
    criterion
        What a search measured: ``"estimate"``, the ``"output"`` bound, or the true ``"error"``.
        With an estimator that is not rigorous: ``"indicator"`` or ``"output indicator"``.
        Of `irka`, the ``"defect"`` of its conditions; a balanced truncation's `error_bound` is a
        ``"bound"`` or an ``"indicator"``.
    sizes, errors
        With ``sizes[i]`` vectors, the largest criterion on the training set was ``errors[i]``.
    selected
        ``selected[i]`` is where it was largest; that solution came next into the basis.
    singular_values
        Those of the POD modes; or the Hankel values of the system that was balanced.
    training, validation_errors
        Of an adaptive search: its final training set, and the largest criterion on its validation
        set for each of the `sizes`; NaN for those that were taken over from `start`.
    checked
        Whether ``errors[i]`` was measured on the whole training set. Only a lazy search has steps
        where it was not, and it never ends on one.
    """

    method: str = "project"
    reason: str | None = None
    criterion: str | None = None
    sizes: Array = attrs.field(default=(), converter=_integers)
    errors: Array = attrs.field(default=(), converter=_reals)
    selected: Samples | None = None
    singular_values: Array = attrs.field(default=(), converter=_reals)
    training: Samples | None = None
    validation_errors: Array = attrs.field(default=(), converter=_reals)
    checked: Array = attrs.field(default=())

    def __attrs_post_init__(self) -> None:
        given = np.array(self.checked, bool)
        fits = given.shape == self.errors.shape
        self._set(checked=read_only(given if fits else np.ones(self.errors.shape, bool)))

    def __repr__(self) -> str:
        stop = f", stopped by {self.reason}" if self.reason else ""
        if not len(self.errors):
            return f"<History: {self.method}{stop}>"
        fall = f"{self.criterion} from {self.errors[0]:.2e} to {self.errors[-1]:.2e}"
        part = "" if self.checked[-1] else " on part of the training set"
        return f"<History: {self.method}, largest {fall}{part}{stop}>"


def truncated(history: History, size: int, lifts: int) -> History:
    """Return the history of the first `size` vectors, of which `lifts` lift boundary values."""
    steps = int((history.sizes <= size).sum())
    return history.with_(
        reason="truncate",
        sizes=history.sizes[:steps],
        errors=history.errors[:steps],
        selected=history.selected and history.selected[: max(steps - 1, 0)],
        singular_values=history.singular_values[: max(size - lifts, 0)],
        validation_errors=history.validation_errors[:steps],
        checked=history.checked[:steps],
    )
