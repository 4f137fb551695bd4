"""A greedy search that looks at the promising part of a huge training set.

A parameter's promise is its error, as a fraction of the largest, when it was last looked at. Those
that a new vector serves drop out, and others move up. The promise goes stale as the basis grows, so
the whole set is swept each time that the basis has tripled.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from morfunc._base.checks import Array, as_count
from morfunc.reduction.limits import MEASURES
from morfunc.reduction.search import Search

_DEFAULT = 4096
#: A sweep costs the square of the basis or more, so all before the last cost less than it does.
_GROWTH = 3
#: A step that leaves this fraction of the error has more likely used up the promising parameters.
_FALL = 0.1


class LazySearch(Search):
    def prepare(self, lazy: bool | int) -> None:
        self._count = _DEFAULT if lazy is True else as_count(lazy, "lazy", minimum=1)
        self._promise = np.zeros(len(self.training[0].samples))
        #: The size of the basis at the last sweep of the whole set.
        self._swept = 0
        self._level = 0.0
        self.settings["lazy"] = self._count

    def state(self) -> dict[str, Any]:
        return {
            "promise": self._promise.astype(np.float32),
            "swept": self._swept,
            "level": self._level,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._promise, self._swept = state["promise"].astype(float), state["swept"]
        self._level = state.get("level", state["errors"].max())

    def errors(self, *, whole: bool = False, including: int | None = None) -> Array:
        size, total = len(self.projection.basis), len(self._promise)
        due = including is None or size >= _GROWTH * self._swept
        self.whole = whole or due or self._count >= total
        among = None
        if self.whole:
            self._swept = size
        else:
            self._promise[including] = np.inf
            among = np.sort(np.argsort(-self._promise, kind="stable")[: self._count + 1])
        found = self.training[0].errors(self.rom, self.projection, among)
        urgency = self.limits.priorities(found, self.is_relative(found))
        if among is not None and urgency.max() < _FALL * self._level:
            return self.errors(whole=True)
        self._level = float(urgency.max())
        errors, where = np.zeros(total, MEASURES), slice(None) if among is None else among
        errors[where] = found
        # In single precision, so that rounding does not order parameters that mirror each other.
        self._promise[where] = (urgency / (self._level or 1)).astype(np.float32)
        return errors
