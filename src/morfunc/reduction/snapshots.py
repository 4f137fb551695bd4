"""`snapshots`: full solutions, computed once for any number of reductions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np

from morfunc._base.checks import describe, require_members
from morfunc._base.progress import ProgressOption, reporting
from morfunc._base.record import Record, record
from morfunc.errors import InputError, InputTypeError, SolverError
from morfunc.models.stationary import StationaryModel
from morfunc.operators.base import naming
from morfunc.parallel.maps import run
from morfunc.parameters.samples import Mu, Samples
from morfunc.parameters.space import as_parameter_space
from morfunc.protocols import Model
from morfunc.vectors.array import Vectors, as_vectors, concat, owned

#: From this many solves on, preparing for them costs less than it saves.
_OFTEN = 5


@record
class Snapshots(Record):
    """Solutions of a model, usable as `training`.

    Attributes
    ----------
    samples : Samples
        The parameters.
    vectors : VectorArray
        The solutions, in the same order.
    """

    samples: Samples
    vectors: Vectors

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.samples, Samples):
            raise InputTypeError(f"expected Samples, got {describe(self.samples)}")
        self._set(vectors=owned(self.vectors, what="the snapshots"))

    def __len__(self) -> int:
        return len(self.samples)


Training: TypeAlias = Samples | Snapshots | Iterable[Any]


def snapshots(
    model: Model,
    training: Training,
    *,
    progress: ProgressOption = None,
    pool: Executor | None = None,
) -> Snapshots:
    """Solve a model for every parameter of a training set.

    Parameters
    ----------
    model
        Anything with `space`, `parameters` and `solve`.
    training
        `Samples`, or a sequence of `mu`. `Snapshots` are checked and passed through.
    progress
        `None` for a bar on a terminal, a bool, or a function that takes a `Progress`.
    pool
        An executor to solve on.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 1), resolution=4)
    >>> mf.snapshots(fom, fom.parameters.grid(3)).vectors
    <VectorArray: 9 in NumpySpace(41)>
    """
    samples = training_samples(model, training)
    if isinstance(training, Snapshots):
        return Snapshots(samples, as_vectors(training.vectors, model.space, "the snapshots"))
    solutions = []
    with reporting(progress, "snapshots", len(samples)) as report:
        for solution in run(functools.partial(solve, model, len(samples)), samples, pool):
            solutions.append(solution)
            report(len(solutions))
    return Snapshots(samples, concat(solutions))


def samples_of(model: Model, values: Training) -> Samples:
    """Check a model, and read parameter values for it."""
    require_members(model, ("space", "parameters", "solve"), "a model")
    space = as_parameter_space(model.parameters)
    return space.samples(values.samples if isinstance(values, Snapshots) else values)


def training_samples(model: Model, training: Training) -> Samples:
    samples = samples_of(model, training)
    if not samples:
        raise InputError("the training set is empty; try model.parameters.sobol(1024)")
    return samples


def solve(model: Model, count: int | None, mu: Mu) -> Vectors:
    """Do one of about `count` solves (`None`: many), and check what the model returns."""
    method: Callable[[Mu], Any] = model.solve
    if isinstance(model, StationaryModel) and (count is None or count >= _OFTEN):
        method = model._solve_often
    with naming(mu):
        u = owned(method(mu), model.space, f"the solution at mu = {mu}")
        if not np.isfinite(u.amax()[1]).all():
            raise SolverError("the solution holds NaN or inf")
    return u
