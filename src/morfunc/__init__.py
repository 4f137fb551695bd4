"""Fast, certified model order reduction for parametrized PDEs.

The public API is what ``__all__`` lists here and in the modules that it names.
"""

import importlib
from typing import TYPE_CHECKING, Any

from morfunc import errors, linalg, protocols, solvers
from morfunc._base.progress import Progress
from morfunc.analysis import ErrorAnalysis, error_analysis
from morfunc.errors import (
    CertificationError,
    InputError,
    MorfuncError,
    MorfuncWarning,
    SolverError,
)
from morfunc.formulation.dirichlet import Dirichlet
from morfunc.models.history import History
from morfunc.models.instationary import InstationaryModel
from morfunc.models.reduced import ReducedModel
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import affine
from morfunc.operators.block import block
from morfunc.operators.field import field
from morfunc.operators.matrix import IdentityOperator, MatrixOperator
from morfunc.operators.nonlinear import NonlinearOperator
from morfunc.operators.quadratic import QuadraticOperator
from morfunc.parameters.expressions import Expression, Parameter, time
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.parameters.text import expression
from morfunc.reduction.adaptive import adaptive_greedy
from morfunc.reduction.certify import certify
from morfunc.reduction.deim import deim
from morfunc.reduction.greedy import greedy
from morfunc.reduction.pipeline import pipeline
from morfunc.reduction.pod import pod
from morfunc.reduction.projection import project
from morfunc.reduction.snapshots import Snapshots, snapshots
from morfunc.reduction.sweep import Sweep, sweep
from morfunc.solvers.steppers import (
    BDF2,
    CrankNicolson,
    ExplicitEuler,
    ImplicitEuler,
    ImplicitMidpoint,
    RungeKutta4,
    UnequalSteps,
)
from morfunc.vectors.array import VectorArray, vectors
from morfunc.vectors.block_space import BlockSpace
from morfunc.vectors.list_space import ListSpace
from morfunc.vectors.numpy_space import NumpySpace

if TYPE_CHECKING:
    from morfunc import discretize, io, learn, parallel, plot, problems, systems
    from morfunc import testing as testing
    from morfunc.io import load, save

__version__ = "0.1.0"

__all__ = [
    "BDF2",
    "BlockSpace",
    "CertificationError",
    "CrankNicolson",
    "Dirichlet",
    "ErrorAnalysis",
    "ExplicitEuler",
    "Expression",
    "History",
    "IdentityOperator",
    "ImplicitEuler",
    "ImplicitMidpoint",
    "InputError",
    "InstationaryModel",
    "ListSpace",
    "MatrixOperator",
    "MorfuncError",
    "MorfuncWarning",
    "NonlinearOperator",
    "NumpySpace",
    "Parameter",
    "ParameterSpace",
    "Progress",
    "QuadraticOperator",
    "ReducedModel",
    "RungeKutta4",
    "Samples",
    "Snapshots",
    "SolverError",
    "StationaryModel",
    "Sweep",
    "UnequalSteps",
    "VectorArray",
    "adaptive_greedy",
    "affine",
    "block",
    "certify",
    "deim",
    "discretize",
    "error_analysis",
    "errors",
    "expression",
    "field",
    "greedy",
    "io",
    "learn",
    "linalg",
    "load",
    "parallel",
    "pipeline",
    "plot",
    "pod",
    "problems",
    "project",
    "protocols",
    "save",
    "snapshots",
    "solvers",
    "sweep",
    "systems",
    "time",
    "vectors",
]

_LAZY = ("discretize", "io", "learn", "parallel", "plot", "problems", "systems", "testing")

if not TYPE_CHECKING:  # Type checkers would take a misspelt name for a module.

    def __getattr__(name: str) -> Any:
        if name in ("load", "save"):
            return getattr(importlib.import_module("morfunc.io"), name)
        if name in _LAZY:
            return importlib.import_module(f"morfunc.{name}")
        raise AttributeError(f"module 'morfunc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
