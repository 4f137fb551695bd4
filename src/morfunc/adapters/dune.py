"""DUNE: ``BlockVector`` and ``BCRSMatrix`` of dune-istl, through pybind11.

A module of your own gets the bindings by including ``examples/solvers/dune/bindings.hpp``.
"""

from __future__ import annotations

import os
from types import ModuleType
from typing import Any

from morfunc.adapters import _bound
from morfunc.adapters._bound import vectors
from morfunc.protocols import Operator

__all__ = ["load", "operator", "vectors"]

_ADVICE = (
    "install DUNE (`apt-get install libdune-functions-dev cmake g++`) and pybind11, then run "
    "`python examples/solvers/build.py dune` in morfunc's repository"
)


def load(name: str, folder: str | os.PathLike[str]) -> ModuleType:
    """Import a compiled module from a folder, or say how to build it.

    Examples
    --------
    >>> flow = load("dune_flow", "examples/solvers/dune/build").Flow((2, 2, 1), (1, 1, 1))
    """
    return _bound.load(name, folder, _ADVICE)


def operator(matrix: Any, *, solver: str = "umfpack", rtol: float = 1e-12) -> Operator:
    """Wrap a bound matrix, with the solver ``"umfpack"`` or ``"cg"`` (with algebraic multigrid).

    `rtol` is the tolerance of the latter. A sum is solved with the solver of its first term.

    Examples
    --------
    >>> import numpy as np
    >>> flow = load("dune_flow", "examples/solvers/dune/build").Flow((2, 2, 1), (1, 1, 1))
    >>> operator(flow.stiffness(np.ones((1, 2, 2, 3))), solver="cg").source.dim
    18
    """
    return _bound.Operator(matrix, solver, rtol)
