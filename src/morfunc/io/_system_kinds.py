"""The types of node for systems with inputs and outputs, as part of the table in `_schema`."""

from __future__ import annotations

import contextlib
from typing import Annotated, Protocol

import numpy as np

from morfunc._base.checks import supports
from morfunc.errors import MorfuncError
from morfunc.io._kinds import Kind, numbers
from morfunc.protocols import Model
from morfunc.systems.band.estimator import ResponseEstimator, Stability
from morfunc.systems.base import System
from morfunc.systems.equations.stack import Polynomial
from morfunc.systems.linear import LinearSystem
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.view import Response

#: Bounds are tried on a system with up to this many numbers in a matrix.
_MAX_TRIAL = 10**6


class _HasBasis(Protocol):
    basis: object

    def with_(self, *, basis: None) -> Model: ...


def without_basis(model: Model) -> Model:
    """Return a model without its basis, if it has one; a response without that of its system."""
    if isinstance(model, Response):
        return model.with_(system=without_basis(model.system))
    return model.with_(basis=None) if supports(model, _HasBasis) else model


def _try_bounds(system: System) -> None:
    """Arrays that do not fit together are an error now, not later."""
    if (
        system.estimator
        and max(system.estimator.stack.size**2, system.parameters.dimension) <= _MAX_TRIAL
    ):
        with contextlib.suppress(MorfuncError):
            system.estimate_transfer(0, system.parameters.grid(1))


SYSTEM_KINDS: dict[str, Kind] = {
    "linear system": Kind(LinearSystem, trial=_try_bounds),
    "second-order system": Kind(SecondOrderSystem, trial=_try_bounds),
    "response": Kind(
        Response, {"system": System, "s": numbers(1)}, lambda system, s: system.response(s)
    ),
    "response estimator": Kind(
        ResponseEstimator,
        {
            "powers": numbers(1, "iu"),
            "uses": numbers(2, "b"),
            "safety": Annotated[float, lambda factor: 0 < factor < np.inf],
        },
    ),
    "polynomial": Kind(Polynomial, {"powers": numbers(1, "iu"), "matrices": numbers(3)}),
    "stability": Kind(Stability),
}
