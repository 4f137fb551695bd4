"""Regression by any object with `fit` and `predict`."""

from __future__ import annotations

import copy
from typing import Any, Protocol

import numpy as np

from morfunc._base.checks import Array, as_finite, lock, warn
from morfunc._base.record import Record, cached, record
from morfunc.errors import InputError

#: A new fit must repeat the predictions at this many points, to this fraction of their spread.
_PROBES, _REPEATED = 8, 1e-6


class Regressor(Protocol):
    def fit(self, x: Array, y: Array, /) -> object: ...

    def predict(self, x: Array, /) -> Any: ...


@record
class ForeignRegression(Record):
    """Copies of a regressor, fitted to columns that are scaled to mean zero and variance one.

    A file cannot hold those copies. So the data is kept, and they are fitted again on first use.
    """

    regressor: Regressor
    points: Array
    values: Array
    #: What the first fit predicted between some of the points.
    probes: Array | None = None

    def __attrs_post_init__(self) -> None:
        shape = (len(self.points[1 : _PROBES + 1]), self.width)
        if len(self.points) != len(self.values) or (
            self.probes is not None and self.probes.shape != shape
        ):
            raise InputError("the arrays of a regression do not fit together")
        if self.probes is None:
            self._set(probes=self._probe(self._fitted))
        for array in (self.points, self.values, self.probes):
            lock(array)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def predict(self, x: Array, width: int) -> Array:
        """Return the first `width` quantities, with a row for each point."""
        if not len(x):
            return np.zeros((0, width))
        center, scale = self._scaling
        return np.asarray(center + scale * _predict(self._fitted, x, self.width))[:, :width]

    @cached
    def _scaling(self) -> tuple[Array, Array]:
        return self.values.mean(axis=0), self.values.std(axis=0)

    @cached
    def _fitted(self) -> list[Regressor]:
        center, scale = self._scaling
        y = (self.values - center) / np.where(scale > 0, scale, 1)
        try:
            fitted = [self._fit(y)] if self.width > 1 else []
            _predict(fitted, self.points[:2], self.width)
        except Exception:
            # It takes one quantity at a time. Any other fault shows again here.
            fitted = [self._fit(column) for column in y.T]
        if self.probes is not None and (abs(self._probe(fitted) - self.probes) > _REPEATED).any():
            warn(
                "the regressor was fitted again, and predicts otherwise than it did; pass one with "
                "the same settings, and fix its seed, as with random_state=0"
            )
        return fitted

    def _fit(self, y: Array) -> Regressor:
        fitted = copy.deepcopy(self.regressor)
        fitted.fit(self.points.copy(), y.copy())
        return fitted

    def _probe(self, fitted: list[Regressor]) -> Array:
        some = self.points[: _PROBES + 1]
        return _predict(fitted, 0.7 * some[1:] + 0.3 * some[:-1], self.width)


def _predict(fitted: list[Regressor], x: Array, width: int) -> Array:
    parts = [as_finite(one.predict(x.copy()), "the regressor's prediction") for one in fitted]
    y = np.column_stack(parts) if parts else np.zeros((len(x), 0))
    if y.shape != (len(x), width):
        raise InputError(
            f"the regressor must predict one row for each point, of shape {(len(x), width)} in "
            f"all, got {y.shape}"
        )
    return y
