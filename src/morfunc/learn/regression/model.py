"""`Surrogate`: a reduced model whose coefficients and outputs come from a regression."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from morfunc._base.checks import Array, as_count, lock
from morfunc._base.record import Record, cached, record
from morfunc.errors import AbilityError, InputError
from morfunc.learn.regression.foreign import ForeignRegression
from morfunc.learn.regression.kernels import KernelRegression
from morfunc.learn.regression.region import Region
from morfunc.models.history import truncated
from morfunc.models.reduced import ReducedModel
from morfunc.parameters.samples import Samples, as_batch, describe_parameters
from morfunc.parameters.space import ParameterSpace
from morfunc.vectors.array import Vectors, wrap
from morfunc.vectors.numpy_space import NumpySpace

#: The numbers that a batch works on, which bounds a thread's memory: 16 MiB.
_BATCH_ENTRIES = 2**21


def as_columns(values: Array) -> Array:
    """Flatten all axes but the first, and split complex numbers into two real ones."""
    return np.ascontiguousarray(values).reshape(len(values), -1).view(float)


def from_columns(columns: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
    """Undo `as_columns`, for arrays of this shape in each row."""
    values = np.ascontiguousarray(columns).view(complex if is_complex else float)
    return values.reshape(len(columns), *shape)


@record
class Quantity(Record):
    """An array that depends on the parameters: the leading columns of a regression."""

    regression: KernelRegression | ForeignRegression
    shape: tuple[int, ...]
    is_complex: bool
    #: What each entry is multiplied by.
    units: Array | None = None

    def __attrs_post_init__(self) -> None:
        lock(self.units)
        if self.units is not None and self.units.shape != self.shape:
            raise InputError(f"the units must have the shape {self.shape}")
        if min(self.shape, default=-1) < 0 or self._width > self.regression.width:
            raise InputError(f"the regression predicts no array of shape {self.shape}")

    @property
    def _width(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def predict(self, x: Array) -> Array:
        return self._arrays(self.regression.predict(x, self._width))

    def spread(self, x: Array) -> tuple[Array, Array]:
        """Return the standard deviation as a factor for each point, and one for each entry."""
        process = self.regression
        if not isinstance(process, KernelRegression) or process.amplitudes is None:
            raise AbilityError("only a Gaussian process has a spread; pass regressor='gaussian'")
        return process.deviation(x), abs(self._arrays(process.amplitudes[None, : self._width])[0])

    def _arrays(self, columns: Array) -> Array:
        values = from_columns(columns, self.shape, self.is_complex)
        return values if self.units is None else values * self.units


@record
class Predictor(Record):
    """The small model of a surrogate. Its coefficients have the shape ``(size, states)``."""

    region: Region
    coefficients: Quantity
    quantities: Quantity | None
    instants: Array | None

    def __attrs_post_init__(self) -> None:
        if self.coefficients.shape[1:] != (1 if self.instants is None else len(self.instants),):
            raise InputError("the coefficients do not fit the times")
        for part in filter(None, (self.coefficients, self.quantities)):
            if part.regression.points.shape[1] != self.region.points.shape[1]:
                raise InputError("the regression does not fit the samples")
        lock(self.instants)

    @cached
    def space(self) -> NumpySpace:
        return NumpySpace(self.coefficients.shape[0])

    @property
    def parameters(self) -> ParameterSpace:
        return self.region.samples.space

    @property
    def times(self) -> Array:
        if self.instants is None:
            raise AttributeError("a surrogate of stationary solutions has no times")
        return self.instants

    @property
    def batch_size(self) -> int:
        entries = len(self.region.samples) + math.prod(self.coefficients.shape)
        return max(_BATCH_ENTRIES // entries, 2)

    @property
    def thread_safe(self) -> bool:
        return isinstance(self.coefficients.regression, KernelRegression)

    def solve(self, mu: Any = None) -> Vectors:
        u: Vectors = self.evaluate(as_batch(self.parameters.parse(mu)), {"solutions"})["solutions"]
        return u

    def output(self, mu: Any = None) -> Array:
        found = self.evaluate(as_batch(self.parameters.parse(mu)), {"outputs"})
        return np.asarray(found["outputs"][0])

    def evaluate(
        self, samples: Samples, wanted: Collection[str], total: int | None = None
    ) -> dict[str, Any]:
        x, found = self.region.locate(samples), dict[str, Any]()
        size, states = self.coefficients.shape
        if "solutions" in wanted:
            u = self.coefficients.predict(x).transpose(1, 0, 2)
            found["solutions"] = wrap(self.space, u.reshape(size, len(x) * states))
        if "outputs" in wanted:
            none = np.zeros((len(x), 0) if self.instants is None else (len(x), 0, states))
            found["outputs"] = self.quantities.predict(x) if self.quantities else none
        return found


@record
class Validation(Record):
    """The errors at left-out snapshots. Row `j` of a table belongs to `j` basis vectors."""

    #: Relative, of shape ``(size + 1, count)``.
    errors: Array
    #: The root mean square of what the basis misses of a snapshot, of shape ``(size + 1,)``.
    missed: Array
    #: Relative, of shape ``(count, p)``.
    outputs: Array

    def __attrs_post_init__(self) -> None:
        if self.errors.shape != (len(self.missed), len(self.outputs)):
            raise InputError("the tables of a validation do not fit together")
        for array in (self.errors, self.missed, self.outputs):
            lock(array)


@record
class Surrogate(ReducedModel):
    """The result of `surrogate`: a `ReducedModel` without equations, and so without a bound."""

    model: Predictor = attrs.field(kw_only=True)
    validation: Validation = attrs.field(kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if len(self.validation.errors) != self.size + 1:
            raise InputError("the validation is that of a basis of another size")

    @property
    def validation_errors(self) -> Array:
        """The relative error of each snapshot, predicted by a basis and a fit without it."""
        return np.asarray(self.validation.errors[-1])

    @property
    def output_validation_errors(self) -> Array:
        """The same for each output, relative to its largest magnitude; shape ``(count, p)``."""
        return self.validation.outputs

    def spread(self, mu: Any) -> Any:
        """Return the root mean square that a Gaussian process expects of the error's norm.

        It is no bound. `Samples` give an array, with one number for each.
        """
        factors, amplitudes = self.model.coefficients.spread(self._locate(mu))
        spreads = np.hypot(factors * np.linalg.norm(amplitudes), self.validation.missed[-1])
        return spreads if isinstance(mu, Samples) else float(spreads[0])

    def output_spread(self, mu: Any) -> Array:
        """Return the standard deviation of each entry of `output`; `Samples` add a first axis."""
        if self.model.quantities is None:
            raise AbilityError("this surrogate has no outputs; pass outputs= when it is made")
        spreads = np.multiply.outer(*self.model.quantities.spread(self._locate(mu)))
        return np.asarray(spreads if isinstance(mu, Samples) else spreads[0])

    def evaluate(
        self, samples: Any, wanted: Collection[str], total: int | None = 1
    ) -> dict[str, Any]:
        """Predict for a batch, and only what is wanted; see `SupportsBatch`."""
        if {"solutions", "outputs"}.issuperset(wanted):
            return self.model.evaluate(self.parameters.samples(samples), wanted)
        return super().evaluate(samples, wanted, total)

    def truncate(self, size: int) -> Surrogate:
        """Return the surrogate on the first `size` basis vectors, with their validation errors."""
        if as_count(size, "size") > self.size:
            raise InputError(f"cannot truncate a model of size {self.size} to size {size}")
        if size == self.size:
            return self
        whole, tables, rows = self.model.coefficients, self.validation, slice(size + 1)
        return self.with_(
            model=self.model.with_(coefficients=whole.with_(shape=(int(size), whole.shape[1]))),
            basis=None if self.basis is None else self.basis[:size],
            history=truncated(self.history, size, 0),
            validation=tables.with_(errors=tables.errors[rows], missed=tables.missed[rows]),
        )

    def __repr__(self) -> str:
        errors = self.validation_errors
        return (
            f"<Surrogate: size {self.size}, {describe_parameters(self.parameters)}, "
            f"{len(errors)} snapshots, validation errors up to {errors.max(initial=0):.1e}>"
        )

    def _locate(self, mu: Any) -> Array:
        many = isinstance(mu, Samples)
        samples = self.parameters.samples(mu) if many else as_batch(self.parameters.parse(mu))
        return self.model.region.locate(samples)
