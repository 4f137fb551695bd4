"""`pipeline`: reductions, one after another."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from morfunc._base.checks import describe, require_members
from morfunc.errors import InputTypeError
from morfunc.protocols import Model


def pipeline(*steps: Callable[[Any], Model]) -> Callable[[Model], Any]:
    """Compose functions from model to model, from left to right.

    Examples
    --------
    >>> from functools import partial
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 2), resolution=8)
    >>> training = fom.parameters.grid(3)
    >>> reduce = mf.pipeline(mf.certify, partial(mf.greedy, training=training, size=4))
    >>> reduce(fom).size
    4
    """
    for index, step in enumerate(steps):
        if not callable(step):
            raise InputTypeError(
                f"step {index} of a pipeline must be a function of a model, got {describe(step)}; "
                "bind its other arguments with functools.partial"
            )
    return functools.partial(_run, steps)


def _run(steps: tuple[Callable[[Any], Model], ...], model: Model) -> Model:
    for index, step in enumerate(steps):
        model = step(model)
        require_members(model, ("space", "parameters", "solve"), f"a model from step {index}")
    return model
