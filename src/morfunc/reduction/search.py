"""The loop that all greedy searches share."""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array, as_count, as_tolerance, describe
from morfunc._base.pools import Pool
from morfunc._base.progress import ProgressOption, reporting
from morfunc._base.threads import serial_blas
from morfunc.errors import InputTypeError
from morfunc.linalg.orthogonal import RANK_TOLERANCE
from morfunc.linalg.svd import Truncation, decompose
from morfunc.models.history import History
from morfunc.models.reduced import ReducedModel
from morfunc.parameters.samples import Mu
from morfunc.protocols import Model
from morfunc.reduction.criteria import Points, choose_criterion
from morfunc.reduction.duals import PrimalDualProjection
from morfunc.reduction.projection import Projection
from morfunc.reduction.snapshots import Training, solve
from morfunc.vectors.array import Vectors, as_vectors, weigh

#: The relative tolerance of a search that was given no limit at all.
_DEFAULT_RTOL = 1e-6
#: A snapshot brings the error at its own parameter down to round-off. If that is not even this
#: fraction of the error before, it was round-off already, and the new vector is noise.
_GAIN = 0.25
#: A mode this far below the first is not worth a place in the basis yet.
_SIGNIFICANT = 1e-4
#: Of the errors this close to the largest, the first is taken. So rounding, which differs with the
#: pool and the number of ranks, does not decide between parameters that mirror each other.
_TIE = 1e-9


class Limits(NamedTuple):
    size: int | None
    rtol: float | None
    atol: float | None
    #: The most vectors that one step adds.
    modes: int

    @classmethod
    def checked(
        cls, size: int | None, rtol: float | None, atol: float | None, modes: int
    ) -> Limits:
        if size is None and rtol is None and atol is None:
            rtol = _DEFAULT_RTOL
        return cls(
            None if size is None else as_count(size, "size"),
            None if rtol is None else as_tolerance(rtol, "rtol"),
            None if atol is None else as_tolerance(atol, "atol"),
            as_count(modes, "modes", minimum=1),
        )

    def reached(self, size: int, error: float, first: float) -> str | None:
        if self.atol is not None and error <= self.atol:
            return "atol"
        if self.rtol is not None and error <= self.rtol * first:
            return "rtol"
        return "size" if self.size is not None and size >= self.size else None


class Search:
    """A growing projection, its training set, and the steps taken so far."""

    name = "greedy"

    def __init__(
        self,
        model: Model,
        criterion: str | None,
        dual: bool,
        progress: ProgressOption,
        pool: Pool,
    ) -> None:
        self.model, self._progress, self._pool = model, progress, pool
        self.projection = PrimalDualProjection(model) if dual else Projection(model)
        self.criterion = choose_criterion(criterion, self.projection, dual)
        self.training: list[Points] = []
        self._last: tuple[int, Vectors] | None = None
        self._sizes: list[int] = []
        self._largest: list[float] = []
        self._selected: list[Array] = []
        self._checked: list[bool] = []
        #: Whether the last `errors` looked at the whole training set.
        self.whole = True

    def points(self, training: Training) -> Points:
        return Points(self.model, training, self.criterion, self._progress, self._pool)

    def run(self, limits: Limits, start: ReducedModel | None) -> ReducedModel:
        projection = self.projection
        projection.room(limits.size)
        # Between the short calls of a step, idle BLAS threads would spin on the cores of the sweep.
        threads = serial_blas() if projection.fom._sparse else nullcontext()
        with threads, reporting(self._progress, self.name, limits.size) as report:
            errors = self.errors()
            first = self.largest(errors)
            if start is not None:
                self._resume(start, limits.size)
                errors = self.errors()
            doubt = False
            while True:
                n = len(projection.basis)
                if not self.whole and (doubt or limits.reached(n, self.largest(errors), first)):
                    errors = self.errors(whole=True)
                worst, checked = int((errors >= (1 - _TIE) * errors.max()).argmax()), self.whole
                self.log(n, errors.max())
                report(n, float(errors.max()))
                if reason := limits.reached(n, self.largest(errors), first):
                    return self._result(n, reason)
                mu, solution = self._snapshot(worst, limits.size)
                room = min(limits.modes, projection.room(limits.size) or limits.modes)
                doubt = not projection.extend(_directions(solution, projection, room))
                if not doubt:
                    projection.enrich(mu)
                    before, errors = errors[worst], self.errors(including=worst)
                    doubt = len(solution) == 1 and errors[worst] > _GAIN * before
                # Only the worst parameter of the whole set can show that nothing is left to gain.
                if doubt and checked:
                    return self._result(n, "rank")
                if len(projection.basis) > n:
                    self._selected.append(mu._array)

    def errors(self, *, whole: bool = False, including: int | None = None) -> Array:
        """Return the criterion at every training parameter, for the basis as it stands.

        A lazy search may leave some out as zero, unless told to look at them.
        """
        rom = self.projection.reduced()
        return np.concatenate([points.errors(rom, self.projection) for points in self.training])

    def largest(self, errors: Array) -> float:
        """Return what the tolerances are compared with."""
        return float(errors.max())

    def log(self, size: int, largest: float) -> None:
        if self._sizes and self._sizes[-1] == size:
            del self._sizes[-1], self._largest[-1], self._checked[-1]
        self._sizes.append(size)
        self._largest.append(largest)
        self._checked.append(self.whole)

    def history(self, reason: str) -> History:
        selected = self.projection.fom.parameters.samples(self._selected)
        sizes, errors = np.array(self._sizes), np.array(self._largest)
        checked = np.array(self._checked)
        return History(self.name, reason, self.criterion, sizes, errors, selected, checked=checked)

    def _snapshot(self, index: int, steps: int | None) -> tuple[Mu, Vectors]:
        position = index
        for points in self.training:
            if position < len(points.samples):
                break
            position -= len(points.samples)
        mu = points.samples[position]
        # POD-greedy often selects one parameter several times in a row.
        if self._last is None or self._last[0] != index:
            self._last = (index, points.solution(position) or solve(self.model, steps, mu))
        return mu, self._last[1]

    def _resume(self, start: ReducedModel, size: int | None) -> None:
        """Take over a basis, and the steps that led to it if they were of this kind."""
        if not isinstance(start, ReducedModel) or start.basis is None:
            raise InputTypeError(
                f"start must be a ReducedModel with a basis, got {describe(start)}"
            )
        basis = as_vectors(start.basis, self.model.space, "the basis of start")
        self.projection.extend(basis[start._lifts :][: self.projection.room(size)])
        history = start.history._truncated(len(self.projection.basis), start._lifts)
        if start.parameters != self.projection.fom.parameters or history.selected is None:
            return
        for mu in history.selected:
            self.projection.enrich(mu)
        if history.criterion == self.criterion:
            self._sizes, self._largest = list(history.sizes[:-1]), list(history.errors[:-1])
            self._selected = list(history.selected._array)
            self._checked = list(history.checked[:-1])

    def _result(self, size: int, reason: str) -> ReducedModel:
        rom = self.projection.reduced(self.projection.basis.joined())
        return rom.truncate(size).with_(history=self.history(reason))


def _directions(solution: Vectors, projection: Projection, count: int) -> Vectors:
    """Return a single solution, or the leading modes of a trajectory's distance to the basis."""
    if len(solution) == 1:
        return solution
    basis, product = projection.basis, projection.fom.product
    missed = solution - basis @ basis.inner(weigh(product, solution))
    found = decompose(missed, Truncation(count, _SIGNIFICANT, 0.0), product)[0]
    noise = RANK_TOLERANCE * np.hypot.reduce(solution.norm(product))
    return found.modes[found.singular_values > noise]
