"""deal.II: ``Vector<double>`` and ``SparseMatrix<double>``, through pybind11.

A module of your own gets the bindings by including ``examples/solvers/dealii/bindings.hpp``.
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
    "install deal.II (`apt-get install libdeal.ii-dev cmake g++`) and pybind11, then run "
    "`python examples/solvers/build.py dealii` in morfunc's repository"
)


def load(name: str, folder: str | os.PathLike[str]) -> ModuleType:
    """Import a compiled module from a folder, or say how to build it.

    Examples
    --------
    >>> problem = load("dealii_elasticity", "examples/solvers/dealii/build").Elasticity(4)
    """
    return _bound.load(name, folder, _ADVICE)


def operator(matrix: Any, *, solver: str = "umfpack", rtol: float = 1e-12) -> Operator:
    """Wrap a bound matrix, with the solver ``"umfpack"`` or ``"cg"`` (with SSOR).

    `rtol` is the tolerance of the latter. A sum is solved with the solver of its first term.

    Examples
    --------
    >>> problem = load("dealii_elasticity", "examples/solvers/dealii/build").Elasticity(4)
    >>> operator(problem.stiffness(1, 1), solver="cg").source.dim
    50
    """
    return _bound.Operator(matrix, solver, rtol)
