"""`InferredModel`: the reduced model that `operator_inference` returns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Self, cast

import attrs
import numpy as np

from morfunc._base.checks import Array, as_count, as_finite, read_only, require_members, warn
from morfunc._base.record import cached, record, replace_unchecked
from morfunc.errors import AbilityError, InputError
from morfunc.learn.inference.runs import Runs
from morfunc.learn.inference.search import BOUND, choose, leading_modes
from morfunc.learn.inference.signals import as_signals
from morfunc.learn.inference.stepping import Substeps
from morfunc.learn.inference.terms import as_sum
from morfunc.models.history import truncated
from morfunc.models.instationary import InstationaryModel
from morfunc.models.parts import as_column
from morfunc.models.reduced import ReducedModel
from morfunc.operators.base import expand
from morfunc.operators.projected import columns_of, leading
from morfunc.parameters.expressions import ONE, Expression
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Operator
from morfunc.solvers.steppers import UnequalSteps
from morfunc.vectors.array import Vectors, concat

#: A new initial value gets a warning if the basis misses this share of its distance from the mean.
_MISSED = 0.1


@record
class InferredModel(ReducedModel):
    """A `ReducedModel` that knows its validation errors, and is fitted anew when it is truncated.

    Attributes
    ----------
    validation_errors
        One for each trajectory; see `operator_inference`.
    start
        The first time. The inner `model` counts its time from there.
    """

    validation_errors: Array = attrs.field(kw_only=True)
    start: float = attrs.field(kw_only=True)
    #: The data, where each trajectory stands in it, and for how many durations fits are bounded.
    _data: Runs = attrs.field(kw_only=True, alias="data")
    _places: Array = attrs.field(kw_only=True, alias="places")
    _horizon: int = attrs.field(kw_only=True, alias="horizon")
    #: The fit, and the coefficients of the data's mean in the modes.
    _weights: Array = attrs.field(kw_only=True, alias="weights")
    _centre: Array = attrs.field(kw_only=True, alias="centre")
    _signals: tuple[Expression, ...] = attrs.field(kw_only=True, alias="signals")
    _product: Operator | None = attrs.field(kw_only=True, alias="product")

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._set(validation_errors=read_only(np.array(self.validation_errors, float)))
        require_members(self.model, ("times", "stepper", "initial"), "a time-dependent model")
        if self._lifts not in (0, 1):
            raise InputError(f"the fit has {len(self._centre)} modes, for a size of {self.size}")

    @property
    def times(self) -> Array:
        """The times of a solution: at first, those of the data."""
        return self.start + self._inner.times

    def with_(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, or one that runs another case.

        Parameters
        ----------
        end_time
            The last time. After the data's, the times go on at their last distance.
        times
            All the times, rising from `start`. They do not change the accuracy.
        initial
            A full vector, or an affine sum of such. It is projected onto the basis.
        inputs
            As in `operator_inference`; samples are at the new times.
        """
        model = changes.pop("model", self.model)
        if "times" in changes:
            times = as_finite(changes.pop("times"), "the times")
            if times.ndim != 1 or len(times) < 2 or times[0] != self.start:
                raise InputError(f"the times must be two or more, from {self.start!r} on")
            changes |= {"stepper": UnequalSteps(self._method, times - self.start)}
            changes |= {"end_time": times[-1]}
        elif "end_time" in changes and isinstance(self._inner.stepper, UnequalSteps):
            changes.setdefault("stepper", self._method)
        own = {key: changes.pop(key) for key in changes.keys() & {"end_time", "stepper"}}
        if "end_time" in own:
            if not as_finite(own["end_time"], "end_time") > self.start:
                raise InputError(f"end_time must be after {self.start:g}, got {own['end_time']}")
            own["end_time"] = float(own["end_time"]) - self.start
        if "initial" in changes:
            own["initial"] = self._projected(changes.pop("initial"))
        model = model.with_(**own) if own else model
        if "inputs" in changes:
            signals = changes["signals"] = as_signals(
                changes.pop("inputs"), self.start + model.times
            )
            if len(signals) != len(self._signals):
                raise InputError(f"the model has {len(self._signals)} inputs, got {len(signals)}")
            equation = self._data.terms.equation(self._weights, signals, self._centre, self._lifts)
            model = model.with_(rhs=equation[1])
        if changes.get("basis", self.basis) is None:
            changes["product"] = None  # It is of the full size too, and serves only the basis.
        return super().with_(model=model, **changes)

    def solve(self, mu: Any = None, **options: Any) -> Vectors:
        """Return the coefficients at all `times`, or at those that `keep` selects."""
        return self._watched(super().solve(mu, **options))

    def evaluate(
        self, samples: Any, wanted: Collection[str], total: int | None = 1
    ) -> dict[str, Any]:
        """Solve for a batch; see `SupportsBatch`."""
        found = super().evaluate(samples, wanted, total)
        self._watched(found["solutions"])
        return found

    def truncate(self, size: int) -> InferredModel:
        """Return the model on the first `size` basis vectors, fitted and validated anew."""
        if as_count(size, "size") > self.size:
            raise InputError(f"cannot truncate a model of size {self.size} to size {size}")
        if size not in self._smaller and size < self.size:
            self._smaller[size] = self._refitted(size)
        return self._smaller.get(size, self)

    def _refitted(self, size: int) -> InferredModel:
        lifts = min(self._lifts, size)
        modes, data = size - lifts, self._data
        # Without a vector for the mean, its part along the dropped modes is lost as well.
        lost = np.zeros(data.states.shape[-1], self._centre.dtype)
        lost[modes : len(self._centre)] = self._centre[modes:]
        data = replace_unchecked(data, states=data.states + lost)
        choice, centre = choose(data, modes, self._horizon), self._centre[:modes]
        operator, rhs = data.terms.equation(choice.weights, self._signals, centre, lifts)
        stepper, initial = self._inner.stepper, leading(self._inner.initial, size, None)
        if isinstance(self._method, Substeps):
            wrapped = isinstance(stepper, UnequalSteps)
            stepper = UnequalSteps(choice.stepper, self._inner.times) if wrapped else choice.stepper
        outputs = self._inner.outputs and leading(self._inner.outputs, None, size)
        return self.with_(
            model=self._inner.with_(
                operator=operator, rhs=rhs, initial=initial, stepper=stepper, outputs=outputs
            ),
            basis=None if self.basis is None else self.basis[:size],
            history=truncated(self.history, size, lifts),
            validation_errors=choice.validation_errors[self._places]
            if size
            else self._places * 0 + 1,
            data=data,
            weights=choice.weights,
            centre=centre,
        )

    def _projected(self, initial: Any) -> Operator:
        if self.basis is None:
            raise AbilityError("a new initial value needs the basis, and this model has none")
        terms = expand(as_column(initial, self.basis.space, "the initial value"))
        mean, modes = self.basis[: self._lifts], self.basis[self._lifts :]
        columns = concat([*(columns_of(term) for _, term in terms), -mean])
        rows = modes.inner(columns, self._product).T
        if all(not theta.parameters for theta, _ in terms):
            shares = np.array([theta() for theta, _ in terms] + [1] * self._lifts)
            missed = (columns @ shares - modes @ (shares @ rows)).norm(self._product)[0]
            if missed > _MISSED * np.hypot(
                np.linalg.norm(shares @ rows - self._centre), self._radius
            ):
                warn("the basis misses much of this initial value; learn from runs like it too")
        rows = np.pad(rows, ((0, 0), (self._lifts, 0)))
        rows[len(terms) :, : self._lifts] = 1
        thetas = [theta for theta, _ in terms] + [ONE] * self._lifts
        return initial_value(thetas, rows, self._data.samples.space)

    def _watched(self, u: Vectors) -> Vectors:
        z = u.data[self._lifts :] - self._centre[:, None]
        if (np.linalg.norm(z, axis=0) > BOUND * self._radius).any():
            warn(
                f"the solution is over {BOUND:g} times as far from the mean of the data as any "
                "snapshot, where the model is not to be trusted; learn from runs like it too"
            )
        return u

    @property
    def _inner(self) -> InstationaryModel:
        return cast("InstationaryModel", self.model)

    @property
    def _method(self) -> Any:
        stepper = self._inner.stepper
        return stepper.method if isinstance(stepper, UnequalSteps) else stepper

    @property
    def _lifts(self) -> int:
        return self.size - len(self._centre)

    @cached
    def _radius(self) -> float:
        return leading_modes(self._data, len(self._centre)).radius

    @cached
    def _smaller(self) -> dict[int, InferredModel]:
        return {}


def initial_value(thetas: list[Expression], rows: Array, space: ParameterSpace) -> Operator:
    """Return ``Σ thetas[q] rows[q]``, with terms of zero so that it has all the parameters."""
    others = [p[0] for p in space if not any(p in theta.parameters for theta in thetas)]
    return as_sum([*thetas, *others], np.pad(rows, ((0, len(others)), (0, 0))))
