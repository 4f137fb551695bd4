"""The loop that all greedy searches share."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from morfunc._base.checks import Array, describe, warn
from morfunc._base.files import PathLike, reading
from morfunc._base.pools import Pool
from morfunc._base.progress import ProgressOption, Report, reporting
from morfunc._base.threads import serial_blas
from morfunc.errors import InputError, InputTypeError
from morfunc.linalg.orthogonal import RANK_TOLERANCE
from morfunc.linalg.svd import Truncation, decompose
from morfunc.models.history import History
from morfunc.models.reduced import ReducedModel
from morfunc.parameters.samples import Mu
from morfunc.protocols import Model
from morfunc.reduction.checkpoint import Checkpoint
from morfunc.reduction.criteria import Points, choose_criterion
from morfunc.reduction.duals import PrimalDualProjection
from morfunc.reduction.projection import Projection, equations_of
from morfunc.reduction.snapshots import Training, solve
from morfunc.reduction.steps import Limits, Steps
from morfunc.vectors.array import Vectors, weigh

#: A snapshot brings the error at its own parameter down to round-off. If that is not even this
#: fraction of the error before, it was round-off already, and the new vector is noise.
_GAIN = 0.25
#: A search that can gain nothing above this fraction of its first error has not met round-off.
_FAR = 1e-2
#: A mode this far below the first is not worth a place in the basis yet.
_SIGNIFICANT = 1e-4
#: Of the errors this close to the largest, the first is taken. So rounding, which differs with the
#: pool and the number of ranks, does not decide between parameters that mirror each other.
_TIE = 1e-9
#: A checkpoint is of this model if its criterion at so many parameters is the same to this
#: fraction, or to round-off on the scale of an empty basis.
_PROBES, _SAME, _NOISE = 4, 1e-6, 1e-10


class Search:
    """A growing projection, its training set, and the steps taken so far."""

    name = "greedy"

    def __init__(
        self,
        model: Model,
        criterion: str | None,
        dual: bool,
        checkpoint: PathLike | None,
        progress: ProgressOption,
        pool: Pool,
    ) -> None:
        self.model, self._progress, self._pool = model, progress, pool
        space = equations_of(model).space
        # Read first: with several ranks, none then writes before all have read.
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, space)
        self.projection = PrimalDualProjection(model) if dual else Projection(model)
        self.criterion = choose_criterion(criterion, self.projection, dual)
        #: What a checkpoint must share with this search.
        self.settings: dict[str, Any] = {
            "method": self.name,
            "dimension": int(space.dim),
            "criterion": self.criterion,
            "dual": bool(dual),
        }
        self.training: list[Points] = []
        self.steps = Steps()
        #: The reduced model that `errors` measures, without its basis.
        self.rom = self.projection.reduced()
        #: Whether the last `errors` looked at the whole training set.
        self.whole = True
        self._last: tuple[int, Vectors] | None = None

    def points(self, training: Training) -> Points:
        return Points(self.model, training, self.criterion, self._progress, self._pool)

    def run(self, limits: Limits, start: ReducedModel | None) -> ReducedModel:
        self.projection.room(limits.size)
        self.settings["modes"] = limits.modes
        # Between the short calls of a step, idle BLAS threads would spin on the cores of the sweep.
        threads = serial_blas() if self.projection.fom._sparse else nullcontext()
        with threads, reporting(self._progress, self.name, limits.size) as report:
            try:
                return self._result(self._search(limits, self._begin(limits, start), report))
            except KeyboardInterrupt as interrupt:
                if self.steps.rom:
                    vars(interrupt)["rom"] = self._result("interrupt")
                    interrupt.add_note("The reduced model so far is this exception's `rom`.")
                raise

    def _search(self, limits: Limits, errors: Array, report: Report) -> str:
        """Add the solution that is approximated worst, until there is a reason to stop."""
        projection, doubt = self.projection, False
        while True:
            n = len(projection.basis)
            if not self.whole and (doubt or limits.reached(n, self.largest(errors), self._first)):
                errors = self.errors(whole=True)
            self._record(errors)
            report(n, float(errors.max()))
            if reason := limits.reached(n, self.largest(errors), self._first):
                return reason
            worst, checked = _worst(errors), self.whole
            mu, solution = self._snapshot(worst, limits.size)
            room = min(limits.modes, projection.room(limits.size) or limits.modes)
            doubt = not projection.extend(_directions(solution, projection, room))
            if not doubt:
                projection.enrich(mu)
                before, errors = errors[worst], self._measured(including=worst)
                doubt = len(solution) == 1 and errors[worst] > _GAIN * before
                self.steps.selected.append(mu._array)
            # Only the worst parameter of the whole set can show that nothing is left to gain.
            if doubt and checked:
                self._suspect_snapshots(errors)
                return "rank"

    def errors(self, *, whole: bool = False, including: int | None = None) -> Array:
        """Return the criterion at every training parameter, for `rom`.

        A lazy search may leave some out as zero, unless told to look at them.
        """
        return np.concatenate(
            [points.errors(self.rom, self.projection) for points in self.training]
        )

    def largest(self, errors: Array) -> float:
        """Return what the tolerances are compared with."""
        return float(errors.max())

    def validated(self) -> float:
        return np.nan

    def history(self, reason: str) -> History:
        return self.steps.history(self.name, reason, self.criterion, self.rom.parameters)

    def state(self) -> dict[str, Any]:
        """Return whatever else a checkpoint must hold: arrays, and values for JSON."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take over a `state`."""

    def _measured(self, including: int | None = None) -> Array:
        self.rom = self.projection.reduced()
        return self.errors(including=including)

    def _begin(self, limits: Limits, start: ReducedModel | None) -> Array:
        if self._checkpoint and self._checkpoint.state:
            return self._restored(self._checkpoint, limits.size)
        errors = self._measured()
        self._first = self.largest(errors)
        if start is None:
            return errors
        self._take_over(start, limits.size)
        return self._measured()

    def _record(self, errors: Array) -> None:
        self.steps.add(self.rom, float(errors.max()), self.whole, self.validated())
        if self._checkpoint:
            state = {"first": self._first, "errors": errors, "probes": self._probes(errors)}
            state |= self.steps.state() | self.state()
            self._checkpoint.write(self.settings, state, self.projection.basis)

    def _probes(self, errors: Array) -> Array:
        """Measure at a few parameters, by which a checkpoint knows its model again."""
        indices = [_worst(errors), *np.linspace(0, len(errors) - 1, _PROBES).astype(int).tolist()]
        places = map(self._locate, indices)
        return np.array([p.errors(self.rom, self.projection, np.array([i])) for p, i in places])

    def _restored(self, checkpoint: Checkpoint, size: int | None) -> Array:
        projection, state = self.projection, checkpoint.state
        basis = checkpoint.basis(self.settings)
        if size is not None and len(basis) > size:
            raise InputError(
                f"the checkpoint has {len(basis)} vectors, more than size={size}; resume with that "
                "size, and truncate the result"
            )
        with reading(checkpoint.path):
            self._first, errors = float(state["first"]), state["errors"]
            steps, selected = Steps.of(state), self.rom.parameters.samples(state["selected"])
        new = basis[len(projection.basis) :]
        # A bound holds for any orthonormal basis that keeps clear of the given unknowns.
        cleared, product = projection.fom._cleared(new), projection.fom.product
        overlaps = [cleared.gramian(product) - np.eye(len(new)), (new - cleared).norm(product)]
        if max(abs(overlap).max(initial=0) for overlap in overlaps) > _SAME:
            raise checkpoint.foreign("its model has another product or other boundary values")
        projection.append(new, new)
        for mu in selected:
            projection.enrich(mu)
        self.rom, self.whole = projection.reduced(), steps.rows[-1].checked
        self.restore(state)
        if not np.allclose(self._probes(errors), state["probes"], _SAME, _NOISE * self._first):
            raise checkpoint.foreign("its model has other errors")
        self.steps, steps.rom = steps, self.rom
        return errors  # type: ignore[no-any-return]

    def _suspect_snapshots(self, errors: Array) -> None:
        if errors.max() > _FAR * self._first and self.training[0].given:
            warn(
                f"the basis cannot grow, though the largest error is still {errors.max():.1e} of "
                f"{self._first:.1e} at first; are the snapshots those of another model?"
            )

    def _locate(self, index: int) -> tuple[Points, int]:
        for points in self.training:
            if index < len(points.samples):
                break
            index -= len(points.samples)
        return points, index

    def _snapshot(self, index: int, steps: int | None) -> tuple[Mu, Vectors]:
        points, position = self._locate(index)
        mu = points.samples[position]
        # POD-greedy often selects one parameter several times in a row.
        if self._last is None or self._last[0] != index:
            self._last = (index, points.solution(position) or solve(self.model, steps, mu))
        return mu, self._last[1]

    def _take_over(self, start: ReducedModel, size: int | None) -> None:
        """Take over a basis, and the steps that led to it if they were of this kind."""
        if not isinstance(start, ReducedModel) or start.basis is None:
            raise InputTypeError(
                f"start must be a ReducedModel with a basis, got {describe(start)}"
            )
        basis = start._basis_in(self.model.space)
        self.projection.extend(basis[start._lifts :][: self.projection.room(size)])
        history = start.history._truncated(len(self.projection.basis), start._lifts)
        if start.parameters != self.projection.fom.parameters or history.selected is None:
            return
        for mu in history.selected:
            self.projection.enrich(mu)
        if history.criterion == self.criterion:
            self.steps = Steps.before_last(history)

    def _result(self, reason: str) -> ReducedModel:
        """Return the model of the last step that was recorded."""
        rom = self.steps.rom or self.rom
        # Ranks that are driven from here have had Ctrl-C too, and answer no more.
        gone = reason == "interrupt" and hasattr(self.model.space, "_iterate")
        basis = None if gone else self.projection.basis.joined()[: rom.size]
        return rom._trusted_with(basis=basis, history=self.history(reason))


def _worst(errors: Array) -> int:
    return int((errors >= (1 - _TIE) * errors.max()).argmax())


def _directions(solution: Vectors, projection: Projection, count: int) -> Vectors:
    """Return a single solution, or the leading modes of a trajectory's distance to the basis."""
    if len(solution) == 1:
        return solution
    basis, product = projection.basis, projection.fom.product
    missed = solution - basis @ basis.inner(weigh(product, solution))
    found = decompose(missed, Truncation(count, _SIGNIFICANT, 0.0), product)[0]
    noise = RANK_TOLERANCE * np.hypot.reduce(solution.norm(product))
    return found.modes[found.singular_values > noise]
