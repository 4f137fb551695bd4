"""The terms of an inferred equation, and the operators that their weights stand for.

The equation is ``z' = features(z) @ weights``. Its features come in four blocks: 1, the inputs, the
entries of `z`, and their products; in each block, times each of that block's coefficients.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from morfunc._base.checks import EPS, Array, as_finite
from morfunc._base.record import Record, record
from morfunc.errors import InputError
from morfunc.learn.inference.signals import as_expressions
from morfunc.operators.affine import sum_of
from morfunc.operators.matrix import wrap_matrix
from morfunc.operators.quadratic import QuadraticOperator
from morfunc.parameters.expressions import ONE, Expression
from morfunc.parameters.samples import Samples
from morfunc.protocols import Operator

_NAMES = ("constant", "inputs", "linear", "quadratic", "initial")
#: Standardized columns are dependent if a singular value is below this fraction of the largest.
_DEPENDENT = 1e-9


@record
class Terms(Record):
    """The coefficients of each block and of the initial value: 1, and standardized others."""

    constant: tuple[Expression, ...]
    inputs: tuple[Expression, ...]
    linear: tuple[Expression, ...]
    quadratic: tuple[Expression, ...]
    initial: tuple[Expression, ...]
    #: The mean and the spread of each input in the data.
    levels: Array
    spreads: Array

    def blocks(self, samples: Samples) -> list[Array]:
        """Return the coefficients of the four blocks, with a row for each sample."""
        groups = (self.constant, self.inputs, self.linear, self.quadratic)
        return [values_at(group, samples) for group in groups]

    def widths(self, modes: int) -> list[int]:
        """Return how many features each block has."""
        inputs, pairs = len(self.inputs) * len(self.levels), modes * (modes + 1) // 2
        return [len(self.constant), inputs, len(self.linear) * modes, len(self.quadratic) * pairs]

    def are_determined(self, samples: Samples) -> bool:
        """Tell whether the samples tell all coefficients apart. The first block has them all."""
        return independent(values_at(self.constant, samples))

    def equation(
        self, weights: Array, inputs: Sequence[Expression], centre: Array, lifts: int
    ) -> tuple[Operator, Operator]:
        """Return operator and load for the state ``centre + z``, after `lifts` constant entries."""
        r, (i, j, factors) = len(centre), _pairs(len(centre))
        constant, driven, linear, quadratic = np.split(weights, np.cumsum(self.widths(r))[:-1])
        scaled = [(u - a) / b for u, a, b in zip(inputs, self.levels, self.spreads, strict=True)]
        loads = dict(zip(self.constant, constant, strict=True))
        linear = linear.reshape(len(self.linear), r, r).transpose(0, 2, 1)
        matrices = dict(zip(self.linear, linear, strict=True))
        tensors = np.zeros((len(self.quadratic), r, r, r), weights.dtype)
        tensors[:, :, i, j] = (
            quadratic.reshape(len(tensors), len(i), r).transpose(0, 2, 1) * factors
        )
        for theta, matrix in matrices.items():
            loads[theta] = loads[theta] - matrix @ centre
        for theta, tensor in zip(self.quadratic, tensors, strict=True):
            loads[theta] = loads[theta] + tensor @ centre @ centre
            matrices[theta] = matrices[theta] - tensor @ centre - centre @ tensor
        parts: list[Operator] = [wrap_matrix(np.pad(-a, (lifts, 0))) for a in matrices.values()]
        parts += [QuadraticOperator(np.pad(-h, (lifts, 0))) for h in tensors]
        factors_of_load = [*loads, *(theta * u for theta in self.inputs for u in scaled)]
        columns = np.pad(np.vstack([*loads.values(), driven]), ((0, 0), (lifts, 0)))
        return sum_of([*matrices, *self.quadratic], parts), as_sum(factors_of_load, columns)


def as_sum(coefficients: Sequence[Expression], rows: Array) -> Operator:
    """Return the vector ``Σ coefficients[q] rows[q]``."""
    return sum_of(list(coefficients), [wrap_matrix(np.array(row[:, None])) for row in rows])


def terms_of(coefficients: Any, samples: Samples, degree: int, inputs: Array) -> Terms:
    """Check and standardize the user's coefficients. `inputs` has one on its last axis."""
    default = as_expressions(list(samples.space), "a parameter")
    if not isinstance(coefficients, Mapping):
        common = default if coefficients is None else coefficients
        coefficients = dict.fromkeys(_NAMES[: 2 + degree], common)
    for name in coefficients.keys() - {*_NAMES[: 2 + degree], "initial"}:
        raise InputError(f"a model of degree {degree} has no term {name!r}; terms are {_NAMES}")
    given = {name: as_expressions(coefficients.get(name, []), "a coefficient") for name in _NAMES}
    # The origins of state and inputs are moved, which takes each coefficient to the lower terms.
    given["linear"] += given["quadratic"]
    given["constant"] += given["linear"] + given["inputs"] * bool(inputs.size)
    if "initial" not in coefficients:
        given["initial"] = default
    groups = {name: _standardized(group, samples) for name, group in given.items()}
    groups["quadratic"] *= degree - 1
    flat = inputs.reshape(np.prod(inputs.shape[:-1]), -1)
    levels, spreads = flat.mean(axis=0), flat.std(axis=0)
    for n in np.flatnonzero(spreads <= 100 * EPS * abs(levels)):
        raise InputError(f"input {n} is constant, so the data do not show its effect; leave it out")
    terms = Terms(**groups, levels=levels, spreads=spreads)
    if not terms.are_determined(samples):
        raise InputError(
            f"too few trajectories: their {len(samples)} parameters do not tell the "
            f"{len(terms.constant)} coefficients apart; add others, or pass fewer coefficients="
        )
    return terms


def _standardized(group: Sequence[Expression], samples: Samples) -> tuple[Expression, ...]:
    found: list[Expression] = [ONE]
    for theta in dict.fromkeys(theta for theta in group if theta.parameters):
        for name in (p.name for p in theta.parameters if p not in samples.space):
            raise InputError(
                f"a coefficient depends on {name!r}, which is no parameter of the data; what "
                "depends on time goes into inputs="
            )
        # Sorted, so that the order of the trajectories does not change the rounding.
        values = np.sort(values_at([theta], samples)[:, 0])
        if values.std() <= 100 * EPS * abs(values.mean()):
            raise InputError(
                f"too few trajectories: {theta} is the same in all, so its effect is unknown; add "
                "others, or leave it out of coefficients=, also under the key 'initial'"
            )
        found.append((theta - values.mean()) / values.std())
    return tuple(found)


def values_at(group: Sequence[Expression], samples: Samples) -> Array:
    """Return the values of coefficients, of shape ``(len(samples), len(group))``."""
    values = [as_finite(theta(samples), f"the values of {theta}") for theta in group]
    return np.reshape(values, (len(group), len(samples))).T


def independent(columns: Array) -> bool:
    """Tell whether columns of like magnitude are linearly independent."""
    values = np.linalg.svd(columns, compute_uv=False)
    return bool((values > _DEPENDENT * values[0]).sum() == columns.shape[1])


@functools.cache
def _pairs(modes: int) -> tuple[Array, Array, Array]:
    """Return the pairs ``i ≤ j``, and factors that make the products' norm that of ``z ⊗ z``."""
    i, j = np.triu_indices(modes)
    return i, j, np.where(i == j, 1, np.sqrt(2))


def features(thetas: Sequence[Array], inputs: Array, z: Array) -> Array:
    """Return the features on the last axis. The one before is the trajectory's, in all arrays."""
    parts, lead = [np.ones(1), inputs, z], z.shape[:-1]
    if thetas[3].size:
        i, j, factors = _pairs(z.shape[-1])
        parts.append(z[..., i] * z[..., j] * factors)
    widths = [theta.shape[1] * part.shape[-1] for theta, part in zip(thetas, parts, strict=False)]
    result, at = np.empty((*lead, sum(widths)), np.result_type(*thetas, inputs, z)), 0
    for theta, part in zip(thetas, parts, strict=False):
        for q in range(theta.shape[1]):
            result[..., at : at + part.shape[-1]] = theta[:, q, None] * part if q else part
            at += part.shape[-1]
    return result
