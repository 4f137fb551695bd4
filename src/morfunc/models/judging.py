"""Whether the error of a model is that of its states, or that of its outputs."""

from __future__ import annotations

from typing import Protocol

from morfunc._base.checks import supports


class _JudgedByOutputs(Protocol):
    judged_by_outputs: bool


def is_judged_by_outputs(model: object) -> bool:
    """Tell whether a model's error and `estimate` are those of its outputs, as a system's are."""
    return supports(model, _JudgedByOutputs) and model.judged_by_outputs
