"""The format of saved models: every type of node. `Kind` tells how to read the table.

The names and keys are those in files, and never change. A file can make nothing but these.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, as_indices, read_only, supports
from morfunc.discretize.elements import Elements
from morfunc.discretize.fluxes import LaxFriedrichs, Upwind
from morfunc.discretize.grid import Grid, Inflow
from morfunc.discretize.mesh import Mesh
from morfunc.discretize.scheme import Scheme
from morfunc.discretize.volumes import VolumeOperator
from morfunc.errors import FileFormatError, MorfuncError
from morfunc.estimators.bounds import CoerciveBound
from morfunc.estimators.constraints import ConstraintBound
from morfunc.estimators.credit import MassCredit
from morfunc.estimators.dual import Dual, PrimalDualBound
from morfunc.estimators.initial import InitialError
from morfunc.estimators.local import LocalBound
from morfunc.estimators.outputs import OutputNorms
from morfunc.estimators.parabolic import ParabolicBound
from morfunc.estimators.residual import ResidualNorm
from morfunc.formulation.balance import Balanced
from morfunc.formulation.coefficients import PenaltyCheck, Relaxation, SteppedRelaxation
from morfunc.formulation.dirichlet import Dirichlet, FoundDirichlet
from morfunc.io._dynamics_kinds import DYNAMICS_KINDS
from morfunc.io._inference_kinds import INFERENCE_KINDS
from morfunc.io._kinds import Kind, Size, Writer, numbers
from morfunc.io._rational_kinds import RATIONAL_KINDS
from morfunc.io._regression_kinds import REGRESSION_KINDS
from morfunc.io._restriction import build_restriction, write_restriction
from morfunc.io._system_kinds import SYSTEM_KINDS
from morfunc.models.coercivity import Coercivity, WithMass
from morfunc.models.equations import Equations, as_proven
from morfunc.models.history import History
from morfunc.models.instationary import InstationaryModel
from morfunc.models.online import with_estimates
from morfunc.models.reduced import ReducedModel
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import AffineOperator
from morfunc.operators.block import BlockOperator, _Embedding, block_entries
from morfunc.operators.composed import AdjointOperator, ComposedOperator, TransposedOperator
from morfunc.operators.convert import MatrixFreeOperator
from morfunc.operators.field import FieldOperator
from morfunc.operators.fixed import FixedOperator
from morfunc.operators.interpolated import Restriction, Selection
from morfunc.operators.matrix import ColumnOperator, IdentityOperator, MatrixOperator, ZeroColumn
from morfunc.operators.nonlinear import NonlinearOperator, given_jacobian
from morfunc.parameters.expressions import (
    FUNCTIONS,
    Call,
    Component,
    Constant,
    Curve,
    Expression,
    Parameter,
    arity,
    as_expression,
    call,
    interp,
)
from morfunc.parameters.pointwise import PointValue, Pointwise
from morfunc.parameters.samples import Mu, Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.parameters.text import Function
from morfunc.parameters.times import _AtStart
from morfunc.problems.conservation import power_flux
from morfunc.protocols import Operator, SupportsTimes, VectorSpace
from morfunc.solvers import CG, GMRES, Dense, Multigrid, Newton, SparseDirect, Supernodal, steppers
from morfunc.vectors.array import VectorArray, Vectors, as_vectors, entries_of
from morfunc.vectors.block_space import BlockSpace, _Stacked
from morfunc.vectors.numpy_space import NumpySpace

_MAX_STEPS = 10**7
#: Products of sums multiply out, so a short description could stand for any number of terms.
_MAX_TERMS = 10**5
#: Bounds are tried on a trajectory of up to this many numbers.
_MAX_TRIAL = 10**6


def _sparse(shape: tuple[int, int], data: Array, indices: Array, indptr: Array) -> Any:
    if (np.diff(indptr) < 0).any():
        raise FileFormatError("corrupt: the rows of a sparse matrix are out of order")
    matrix = scipy.sparse.csr_array((data, indices, indptr), shape=shape, copy=True)
    matrix.check_format(full_check=True)
    return matrix


def _call(function: str, arguments: tuple[Expression, ...]) -> Expression:
    if function not in FUNCTIONS or min(len(arguments), 2) != arity(function):
        raise FileFormatError(f"corrupt: no function {function!r} has {len(arguments)} arguments")
    return call(function, *arguments)


def _point_value(values: Pointwise, index: int) -> PointValue:
    return PointValue(values, int(as_indices(index, values.count, "points")[0]))


def _write_vectors(u: Vectors, writer: Writer) -> dict[str, Any]:
    space = u.space if writer.can_store(u.space) else NumpySpace(u.space.dim)
    return {"space": space, "entries": entries_of(u)}


def _selection(space: VectorSpace[Any], dofs: Array) -> Selection:
    return Selection(space, read_only(as_indices(dofs, space.dim, "entries")))


def _with_few_terms(cls: Callable[..., Operator], /, **values: Any) -> Operator:
    if _count_terms(operator := cls(**values)) > _MAX_TERMS:
        raise FileFormatError(f"an operator may multiply out to {_MAX_TERMS:,} terms")
    return operator


def _count_terms(operator: Operator) -> int:
    match operator:
        case AffineOperator():
            return sum(map(_count_terms, operator.terms))
        case BlockOperator():
            return sum(_count_terms(block) for _, _, block in block_entries(operator))
        case ComposedOperator():
            return _count_terms(operator.outer) * _count_terms(operator.inner)
        case AdjointOperator():
            return _count_terms(operator.operator)
    return 1


def _few_steps(steps: int) -> bool:
    if steps > _MAX_STEPS:
        raise FileFormatError(f"a saved model may have {_MAX_STEPS:,} time steps")
    return True


def _model(cls: Callable[..., Equations], /, proven: bool, **values: Any) -> Equations:
    return as_proven(cls(**values), proven)


def _reduced(**values: Any) -> ReducedModel:
    rom = ReducedModel(**values)
    ours = CoerciveBound | ParabolicBound | PrimalDualBound
    if isinstance(rom.estimator, ours) and not rom.estimator.residual.fits(rom.size):
        raise FileFormatError("corrupt: the residual is that of a basis of another size")
    return rom


def _try_bounds(rom: ReducedModel) -> None:
    """Arrays that do not fit together are an error now, not later."""
    states = len(rom.times) if supports(rom, SupportsTimes) else 1
    if rom.certified and states * max(rom.size, rom.parameters.dimension) <= _MAX_TRIAL:
        u, samples = np.zeros((rom.size, states)), rom.parameters.grid(1)
        for name in ("estimates", "output_estimates"):
            with contextlib.suppress(MorfuncError), np.errstate(all="ignore"):
                with_estimates({}, rom.estimator, u, samples, {name})


_VECTOR, _MATRIX, _MATRICES = numbers(1), numbers(2), numbers(3)
_REALS, _INDICES = numbers(1, "f"), numbers(1, "iu")
_STEPS = {"steps": Annotated[int, _few_steps]}
# A bound that is built on another calls itself rigorous, so that one must be.
_RIGOROUS = Annotated[CoerciveBound, lambda bound: bound.rigorous]
_CERTIFIED = Annotated[ReducedModel, lambda rom: rom.certified]

KINDS: dict[str, Kind] = {
    "complex": Kind(complex, {"real": float, "imag": float}),
    "sparse": Kind(
        scipy.sparse.csr_array,
        {"shape": tuple[Size, Size], "data": _VECTOR, "indices": _INDICES, "indptr": _INDICES},
        _sparse,
    ),
    # Parameters and coefficients
    "parameter": Kind(Parameter, {"size": Size}),
    "parameters": Kind(ParameterSpace, {"parameters": tuple[Parameter, ...]}),
    "mu": Kind(Mu, {"space": ParameterSpace, "array": _REALS}),
    "samples": Kind(Samples, {"space": ParameterSpace, "array": numbers(2, "f")}),
    "constant": Kind(Constant, build=as_expression),
    "component": Kind(Component, build=lambda parameter, index: parameter[index]),
    "call": Kind(Call, build=_call),
    "function": Kind(Function),
    "curve": Kind(Curve, {"xp": _REALS, "fp": _VECTOR}, interp),
    "at start": Kind(_AtStart),
    # The coefficients of one field are evaluated together if they share it.
    "pointwise": Kind(Pointwise, {"points": numbers(None)}, shared=True),
    "point value": Kind(PointValue, build=_point_value),
    "coercivity": Kind(Coercivity),
    "constraint bound": Kind(
        ConstraintBound, {"box": _MATRIX, "rows": _MATRIX, "alphas": _VECTOR, "attained": _MATRIX}
    ),
    "local bound": Kind(
        LocalBound,
        {"frames": _MATRICES, "metric": _MATRIX}
        | {"radii": _REALS, "rounding": _REALS, "floor": _REALS},
    ),
    "with mass": Kind(WithMass),
    "balanced": Kind(Balanced, {"weights": _REALS}),
    "penalty check": Kind(PenaltyCheck, {"penalties": _MATRIX, "rests": _MATRIX}),
    "relaxation": Kind(Relaxation, _STEPS),
    "stepped relaxation": Kind(SteppedRelaxation, {"times": _REALS}),
    # Vectors and operators
    "space": Kind(NumpySpace, {"dim": Size}),
    "block space": Kind(_Stacked, build=BlockSpace),
    "vectors": Kind(
        VectorArray,
        {"data": None, "entries": _MATRIX},
        lambda space, entries: as_vectors(entries, space),
        _write_vectors,
    ),
    "matrix": Kind(MatrixOperator, {"matrix": Any}),
    "matrix-free": Kind(MatrixFreeOperator),
    "identity": Kind(IdentityOperator),
    "zero": Kind(ZeroColumn),
    "columns": Kind(ColumnOperator),
    "affine": Kind(AffineOperator, build=partial(_with_few_terms, AffineOperator)),
    "composed": Kind(ComposedOperator, build=partial(_with_few_terms, ComposedOperator)),
    "blocks": Kind(BlockOperator, build=partial(_with_few_terms, BlockOperator)),
    "adjoint": Kind(AdjointOperator),
    "transposed": Kind(TransposedOperator),
    "fixed": Kind(FixedOperator),
    "embedding": Kind(_Embedding),
    "field": Kind(FieldOperator),
    "nonlinear": Kind(
        NonlinearOperator,
        {"dim": Size, "stencil": numbers(None, "iu") | None}
        | {"derivative": None, "jacobian": Callable | None},
        write=lambda operator, writer: {"jacobian": given_jacobian(operator)},
    ),
    "selection": Kind(Selection, {"dofs": _INDICES}, _selection),
    "restriction": Kind(
        Restriction,
        {"operator": Operator | None, "dofs": _INDICES | None, "of": Operator | None},
        build_restriction,
        write_restriction,
    ),
    # Discretizations
    "grid": Kind(Grid, {"shape": tuple[Size, ...]}),
    "mesh": Kind(Mesh, {"points": _MATRIX, "cells": numbers(2, "iu")}),
    "elements": Kind(Elements),
    "Lax-Friedrichs": Kind(LaxFriedrichs),
    "upwind": Kind(Upwind),
    "inflow": Kind(Inflow),
    "scheme": Kind(Scheme),
    "volumes": Kind(VolumeOperator),
    # Solvers
    "dense": Kind(Dense),
    "sparse direct": Kind(SparseDirect),
    "supernodal": Kind(Supernodal),
    "multigrid": Kind(Multigrid),
    "CG": Kind(CG),
    "GMRES": Kind(GMRES),
    "Newton": Kind(Newton),
    "implicit Euler": Kind(steppers.ImplicitEuler, _STEPS),
    "Crank-Nicolson": Kind(steppers.CrankNicolson, _STEPS),
    "explicit Euler": Kind(steppers.ExplicitEuler, _STEPS),
    "Runge-Kutta 4": Kind(steppers.RungeKutta4, _STEPS),
    "implicit midpoint": Kind(steppers.ImplicitMidpoint, _STEPS),
    "BDF2": Kind(steppers.BDF2, _STEPS),
    "unequal steps": Kind(steppers.UnequalSteps, {"points": _REALS}),
    # Models
    "Dirichlet": Kind(Dirichlet, {"dofs": _INDICES}),
    "found Dirichlet": Kind(FoundDirichlet, {"dofs": _INDICES}),
    "stationary": Kind(StationaryModel, build=partial(_model, StationaryModel), added=["guess"]),
    "instationary": Kind(InstationaryModel, build=partial(_model, InstationaryModel)),
    "history": Kind(History, {"sizes": _INDICES, "checked": numbers(1, "b")}),
    "reduced": Kind(ReducedModel, build=_reduced, trial=_try_bounds),
    # Bounds
    "residual": Kind(
        ResidualNorm, {"coordinates": _MATRIX, "noise": _VECTOR | None}, added=["noise"]
    ),
    "output norms": Kind(
        OutputNorms, {"factors": _MATRICES, "boundary": _MATRICES | None}, added=["boundary"]
    ),
    "coercive bound": Kind(CoerciveBound),
    "initial error": Kind(InitialError, {"coordinates": _MATRIX, "masses": _MATRICES}),
    "mass credit": Kind(MassCredit, {"roots": _MATRICES}),
    "parabolic bound": Kind(
        ParabolicBound, {"steady": _RIGOROUS, "times": _VECTOR}, added=["credit"]
    ),
    "dual": Kind(Dual, {"rom": _CERTIFIED}, added=["inherited"]),
    "primal-dual bound": Kind(PrimalDualBound, {"primal": _RIGOROUS}),
    **SYSTEM_KINDS,
    **RATIONAL_KINDS,
    **INFERENCE_KINDS,
    **DYNAMICS_KINDS,
    **REGRESSION_KINDS,
}

#: The functions of the ready problems, which a file names.
BUILT_IN: dict[str, Any] = {"power flux": power_flux}
