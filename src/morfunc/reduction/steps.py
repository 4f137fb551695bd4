"""The steps that a greedy search has taken."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from morfunc._base.checks import Array
from morfunc.models.history import History
from morfunc.models.reduced import ReducedModel
from morfunc.parameters.space import ParameterSpace


class Row(NamedTuple):
    size: int
    error: float
    checked: bool
    validated: float


class Steps:
    def __init__(self) -> None:
        self.rows: list[Row] = []
        #: The flat `mu` that followed each row; perhaps one that has no later row yet.
        self.selected: list[Array] = []
        #: The model of the last row.
        self.rom: ReducedModel | None = None

    @classmethod
    def before_last(cls, history: History) -> Steps:
        table = np.column_stack(
            [history.sizes, history.errors, history.checked, history.errors * np.nan]
        )
        return cls.of({"steps": table[:-1], "selected": np.asarray(history.selected)})

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> Steps:
        steps = cls()
        steps.rows = [Row(int(n), e, bool(c), v) for n, e, c, v in state["steps"].tolist()]
        steps.selected = list(state["selected"])
        return steps

    def state(self) -> dict[str, Array]:
        return {"steps": np.array(self.rows, float), "selected": np.array(self.selected, float)}

    def add(self, rom: ReducedModel, error: float, checked: bool, validated: float) -> None:
        """Append a row, or replace one of the same size."""
        earlier = [row for row in self.rows if row.size != rom.size]
        self.rows, self.rom = [*earlier, Row(rom.size, error, checked, validated)], rom

    def history(self, method: str, reason: str, criterion: str, space: ParameterSpace) -> History:
        sizes, errors, checked, _ = map(np.array, zip(*self.rows, strict=True))
        selected = space.samples(self.selected[: len(sizes) - 1])
        return History(method, reason, criterion, sizes, errors, selected, checked=checked)
