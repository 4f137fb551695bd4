"""Writing ``mass u' + operator u = rhs(t)`` with inputs, on the same unknowns.

An unknown with a given value keeps its place, and its equation becomes ``u = value``. That has no
mass, so it adds no pole. Its columns stay if the value is not zero, so the mass still passes the
rate of change of the value to the neighbours. Otherwise they go, which keeps a symmetric model so.
"""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, warn
from morfunc.errors import InputError
from morfunc.formulation.coefficients import RowCourse, factors_of
from morfunc.formulation.constraint import termwise
from morfunc.formulation.masked import MaskedOperator
from morfunc.formulation.record import Formulation
from morfunc.formulation.rows import matrix_terms, survey
from morfunc.operators.affine import from_terms
from morfunc.operators.base import UNIT, Term, apply, expand, is_constant, parameters_of
from morfunc.operators.matrix import ColumnOperator, IdentityOperator, wrap_matrix
from morfunc.operators.projected import columns_of
from morfunc.parameters.coefficients import split
from morfunc.parameters.expressions import ONE, Call, Expression, as_expression, call, time
from morfunc.protocols import Operator, VectorSpace
from morfunc.systems.equations.form import simplest
from morfunc.systems.equations.parts import as_input_matrix
from morfunc.vectors.array import entries_of
from morfunc.vectors.numpy_space import NumpySpace


class Driven(NamedTuple):
    """``mass u' + operator u = inputs signals``."""

    mass: Operator
    operator: Operator
    #: `None` if the model has no loads.
    inputs: Operator | None


class _Load(NamedTuple):
    """One term, as ``signal(t) factor(mu) column``."""

    signal: Expression
    factor: Expression
    column: Operator


def driven(
    stated: Formulation, inputs: Any, *, found: bool = False, stepped: bool = False
) -> Driven:
    """Return the equations of a model, with the given `inputs` or else one for each signal.

    `found` says that the given values are those that a reduction found in boundary rows, and
    `stepped` that the equations are those of a model, whose outputs the system should reproduce.
    """
    space, constraint = stated.space, stated.constraint
    _require_linear_and_steady(stated)
    if inputs is None:
        loads = _loads(stated.parts["rhs"], "the right-hand side")
        values: list[_Load] = []
        if constraint is not None:
            terms = [Term(_unstepped(c, found), t) for c, t in expand(constraint.values)]
            values = _loads(from_terms(terms), "the Dirichlet values")
        signals = list(dict.fromkeys(load.signal for load in loads + values))
        forces, given = (_columns(terms, signals) for terms in (loads, values))
    else:
        forces, given = as_input_matrix(inputs, space), None
    fixed = _idle_unit_rows(stated, forces) | (False if constraint is None else constraint.fixed)
    free = _selection(space, ~fixed)
    start = expand(termwise(free, stated.parts["initial"]))
    if any(not vanishes(term) and stated.typical(theta) for theta, term in start):
        warn_of_initial_value()
    elif stepped and given is not None and _starts_with_a_jump(stated, fixed):
        warn(
            "a Dirichlet value is not zero at time 0. The model starts with it in place, but a "
            "system starts from zero and jumps, which its mass passes on to the neighbours. For "
            "the model's outputs, pass initial=model.solve(mu, keep=0) to simulate"
        )
    mass, operator = stated.parts["mass"], stated.parts["operator"]
    if not fixed.any():
        return Driven(simplest(mass), simplest(operator), forces and simplest(forces))
    read = _selection(space, ~fixed | _reached(given, space))
    held = _selection(space, fixed * _stiffness(stated))
    terms = [
        t for left, p in ((free, forces), (held, given)) if p for t in expand(termwise(left, p))
    ]
    return Driven(
        simplest(termwise(free, mass, read)),
        simplest(from_terms([*expand(termwise(free, operator, read)), *expand(held)])),
        simplest(from_terms(terms)) if terms else None,
    )


def warn_of_initial_value() -> None:
    warn(
        "a system has no initial value, so this one is left out; pass it to simulate as initial=, "
        "such as model.solve(mu, keep=0). To convert without this warning, take "
        "with_(initial=None) of the model, the problem or `rom.model`, and velocity=None for a body"
    )


def _starts_with_a_jump(stated: Formulation, fixed: Array) -> bool:
    """Tell whether values are given at time 0 to unknowns that share a mass with free ones."""
    assert stated.constraint is not None
    terms = expand(stated.constraint.values)
    starting = [Term(c, t) for c, t in terms if stated.with_(times=np.zeros(2)).typical(c)]
    rows = _reached(from_terms(starting) if starting else None, stated.space)
    if not isinstance(stated.space, NumpySpace):
        return bool(rows.any())
    return any((abs(m) @ (1.0 * rows))[~fixed].any() for _, m in matrix_terms(stated.parts["mass"]))


def vanishes(part: Operator) -> bool:
    """Tell whether all terms of a sum of columns are zero."""
    return all(is_constant(t) and not columns_of(t).amax()[1].any() for _, t in expand(part))


def _require_linear_and_steady(stated: Formulation) -> None:
    for name in ("operator", "outputs"):
        if (part := stated.parts.get(name)) is None:
            continue
        if not part.linear:
            raise InputError(
                f"a system is linear, but the model has a nonlinear part, its `{name}`; linearize "
                f"it at a state with `model.{name}.jacobian(u, mu)`"
            )
        if time in parameters_of(part):
            raise InputError(
                f"a system does not change with time, but the model's `{name}` depends on "
                "morfunc.time; only its loads and Dirichlet values may"
            )


def _loads(part: Operator, what: str) -> list[_Load]:
    loads = []
    for coefficient, term in expand(part):
        if time in parameters_of(term):
            raise InputError(
                f"{what} must be a sum of vectors times functions of time to give inputs, but a "
                "term moves with time; interpolate it by deim, or pass inputs="
            )
        if not vanishes(term):
            loads += [
                _Load(s, factor, term) for s, factor in _separated(coefficient) if split(factor)[0]
            ]
    return loads


def _unstepped(value: Expression, found: bool) -> Expression:
    """Return the value of a reduced boundary row in continuous time, without its start."""
    if isinstance(value, RowCourse):
        if split(value.capacity)[0] or time in value.rate.parameters:
            raise InputError(
                "this reduced model has boundary rows that lag behind their loads, and keeps only "
                "their course in time; convert the full model and reduce that system, or give the "
                "full model its boundary values by dirichlet="
            )
        return call("multiply", value.load, 1 / value.rate)
    factors = factors_of(value)
    if found and (time <= 0) in factors:
        return as_expression(0)
    return call("multiply", ONE, *(f for f in factors if not found or f != (time > 0)))


def _separated(coefficient: Expression) -> list[tuple[Expression, Expression]]:
    """Write a coefficient as a sum of products: of factors that hold the time, and of others."""
    match coefficient:
        case _ if time not in coefficient.parameters:
            return [(ONE, coefficient)]
        case Call("negative", (argument,)):
            return [(signal, -factor) for signal, factor in _separated(argument)]
        case Call("add", arguments):
            return [pair for argument in arguments for pair in _separated(argument)]
        case Call("subtract", (first, second)):
            return _separated(first) + _separated(-second)
        case Call("multiply", arguments):
            products = (zip(*p, strict=True) for p in product(*map(_separated, arguments)))
            return [
                (call("multiply", *sorted(signals, key=repr)), call("multiply", *factors))
                for signals, factors in products
            ]
        case Call("divide", (numerator, divisor)) if time not in divisor.parameters:
            return [(signal, factor / divisor) for signal, factor in _separated(numerator)]
    return [(coefficient, ONE)]


def _columns(loads: list[_Load], signals: list[Expression]) -> Operator | None:
    """Return the operator with a column for each signal."""
    terms = []
    for signal, factor, column in loads:
        place = np.eye(len(signals))[[signals.index(signal)]]
        if not is_constant(column):
            terms.append(Term(factor, from_terms([Term(ONE, column)]) @ wrap_matrix(place)))
            continue
        spread = apply(column, UNIT) @ place
        own = isinstance(spread.space, NumpySpace)
        terms.append(Term(factor, wrap_matrix(spread.data) if own else ColumnOperator(spread)))
    return from_terms(terms) if terms else None


def _reached(part: Operator | None, space: VectorSpace[Any]) -> Array:
    """Tell in which rows a sum of columns may have entries."""
    rows = np.zeros(space.dim, bool)
    for _, term in expand(part) if part else ():
        rows |= entries_of(columns_of(term)).any(axis=1) if is_constant(term) else True
    return rows


def _idle_unit_rows(stated: Formulation, forces: Operator | None) -> Array:
    """Find the rows with only a diagonal whose unknowns stay zero."""
    idle = np.zeros(stated.space.dim, bool)
    rows = survey(stated).rows if isinstance(stated.space, NumpySpace) else None
    if rows is None:
        return idle
    moved = _reached(forces, stated.space) | _reached(stated.parts["initial"], stated.space)
    unit = abs(rows.leak) @ np.ones(len(idle)) == 0
    idle[rows.dofs] = unit & ~moved[rows.dofs]
    return idle


def _stiffness(stated: Formulation) -> Array:
    """Return a size for the equation of each given value, like that of the model's own."""
    sizes = np.zeros(stated.space.dim)
    if isinstance(stated.space, NumpySpace):
        for theta, matrix in matrix_terms(stated.parts["operator"]):
            sizes += stated.typical(theta) * abs(matrix.diagonal())
    return np.where(sizes > 0, sizes, 1.0)


def _selection(space: VectorSpace[Any], weights: Array) -> Operator:
    """Return a diagonal operator. In a solver's space, the weights are 0 and 1."""
    if isinstance(space, NumpySpace):
        diagonal = scipy.sparse.diags_array(1.0 * weights, format="csr")
        diagonal.eliminate_zeros()
        return wrap_matrix(diagonal)
    one = IdentityOperator(space)
    return one if weights.all() else MaskedOperator(one, np.flatnonzero(weights == 0), 0)
