"""`BandSearch`: the steps of `frequency_greedy`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morfunc._base.checks import Array
from morfunc._base.progress import Report
from morfunc._base.threads import chunks
from morfunc.models.history import History
from morfunc.operators.base import annotate_failure
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import from_unit_cube, to_unit_cube
from morfunc.systems.band.basis import BandBasis
from morfunc.systems.band.estimator import Estimates
from morfunc.systems.band.frequencies import GAP, Band
from morfunc.systems.band.gauge import Gauge
from morfunc.systems.band.setting import setting_of
from morfunc.systems.band.trimming import Checks, Trimming, joined
from morfunc.systems.base import System, form_of, projected
from morfunc.systems.equations.pencil import PoleError
from morfunc.systems.equations.stack import Pairs, Stack
from morfunc.vectors.array import wrap

#: The fresh parameters of a validation, and the parameters that a survey takes at a time.
_FRESH, _GROUP = 32, 8
#: Frequencies a decade, for each of many parameters and for a single one.
_DENSITIES = (3, 24)
#: Between surveys, only this many of the worst points are followed ...
_FOLLOWED = 24
#: ... until their estimates have fallen by this factor, or are this far below the tolerance.
_FALL, _MARGIN = 30, 1.5
#: The share of the tolerance that the search aims at. The rest is for trimming its result.
_SHARE = 0.5
#: Where true errors are taken at many parameters, and nothing resonates, each has so many points.
_COSTLY = 4


class _Survey(NamedTuple):
    """The worst points that were found, each with the peak gain at its parameter."""

    pairs: Pairs
    peaks: Array
    #: The largest relative estimate, and the largest that is not mostly round-off.
    error: float
    reducible: float
    complete: bool
    checks: Checks


class BandSearch:
    """Surveys of the whole band, with greedy steps on the worst points in between."""

    def __init__(self, plant: System, band: Band, training: Samples) -> None:
        self._band, self._training, self._next = band, training, 0
        self._dimension = plant.size
        self._rng = np.random.default_rng(0)
        high, typical = (band.high, band.middle or 1) if band.dt is None else (1, 1)
        setting = setting_of(plant, high, typical, training)
        self._rigorous = setting.stability is not None
        self._resonant = not (self._rigorous and all(setting.hermitian)) or setting.terms[-1][0] > 1
        #: Whether a Galerkin projection keeps something that another would lose.
        self._galerkin = self._rigorous or all(setting.hermitian) or setting.terms[-1][0] > 1
        self.basis = BandBasis(setting, training)
        self.gauge = Gauge(form_of(plant), self.basis, self._rigorous)

    def run(self, most: int, rtol: float, report: Report) -> System:
        """Return the reduced system, with its history and its estimator."""
        # The reduced peak may exceed the true one by the error.
        goal = rtol / (1 + rtol)
        steps, checks = self._grow(most, goal, report)
        system, met = self.basis.system(), steps[-1][1] <= goal
        if met and goal and len(self.basis) > self.basis.lifts + 1 and self._is_trimmable():
            trimming = Trimming(self.basis.stack(), checks, self.basis.lifts, self._galerkin)
            found = trimming.best(goal, self._checks_for, self.is_stable)
            if found and (found.stable or not self.is_stable(self.basis.stack())):
                trial = wrap(system.space, found.trial)
                test = None if self._galerkin else wrap(system.space, found.test)
                basis, steps = system.reconstruct(trial), found.steps
                system = projected(system, trial, test).with_(basis=basis)
        reason = "size" if most <= len(self.basis) and most < self._dimension else "rank"
        sizes, errors, checked = map(np.array, zip(*steps, strict=True))
        history = History(
            "frequency_greedy",
            "rtol" if met else reason,
            self.gauge.criterion,
            sizes,
            errors,
            training=self._training,
            checked=checked,
        )
        return system.with_(history=history, estimator=self.gauge.estimator())

    def is_stable(self, stack: Stack) -> bool:
        """Tell whether a projection is stable at the training parameters, as a proved one is."""
        samples = (self._training[[n]] for n in range(len(self._training)))
        return self._rigorous or all(self._band.is_stable(stack.left.by_power(s)) for s in samples)

    def _is_trimmable(self) -> bool:
        """Tell whether the tolerance may be used up.

        True errors are taken at too few points to be fitted among resonances; and without damping,
        the peak that the tolerance refers to is arbitrarily high.
        """
        if self._resonant and self.gauge.criterion == "error":
            return False
        return not self._band.has_singularity(self._poles(self.basis.stack(), self._training[:1]))

    def _grow(
        self, most: int, allowed: float, report: Report
    ) -> tuple[list[tuple[int, float, bool]], Checks]:
        """Survey the band, reduce the error at its worst points, and so on."""
        goal, basis, enough = _SHARE * allowed, self.basis, 0.0
        self._start(most)
        steps: list[tuple[int, float, bool]] = []
        while True:
            full = len(basis) >= most
            found = self._survey(self._training, np.inf if full else max(goal, enough))
            checks = found.checks
            if found.complete and found.error <= allowed and (full or found.reducible <= goal):
                again = self._survey(self._fresh(), np.inf, fresh=True)
                checks = joined([checks, again.checks])
                if again.error > allowed:
                    found = again
                    self._remember(again.pairs.part(slice(_GROUP)).samples)
                else:
                    full = True
            steps.append((len(basis), found.error, found.complete))
            report(len(basis), float(found.error))
            target = max(goal / _MARGIN, found.reducible / _FALL)
            if full:
                break
            criterion = self.gauge.criterion
            grown = found.reducible > goal and self._follow(found, target, most, allowed)
            if not grown and found.complete and found.error > allowed:
                self.gauge.distrust()
            if criterion != self.gauge.criterion:
                enough = 0
            elif grown:
                enough = found.reducible / _FALL**0.5 if np.isfinite(found.reducible) else 0
            elif found.complete:
                break
            else:
                enough = np.inf
        return steps, checks

    def _checks_for(self, small: Stack) -> Checks:
        """Return fresh points for a trimmed system, with its own resonances among them."""
        found = [self._survey(self._fresh(), np.inf, fresh=True, other=small).checks]
        if self._resonant and len(self._training) > 1 and self.gauge.criterion != "error":
            found.append(self._survey(self._training, np.inf, other=small).checks)
        return joined(found)

    def _start(self, most: int) -> None:
        """Solve at the lower end, which shows a pole there."""
        band, mu = self._band, self._training[0]
        try:
            with annotate_failure(mu):
                self.basis.enrich(complex(band.points(band.low)), mu, 0, 0, most - len(self.basis))
        except PoleError as error:
            raise PoleError(
                f"{error}. The gain has no peak then; for an integrator or a free body, let the "
                "band begin above zero"
            ) from error

    def _survey(
        self, samples: Samples, enough: float, fresh: bool = False, other: Stack | None = None
    ) -> _Survey:
        """Estimate all over the band for one group of samples after another, up to a bad one."""
        stack, groups = self.basis.stack(), chunks(len(samples), _GROUP)
        # True errors cost a solve each, so they are taken at fewer points, and at the same again.
        costly = self.gauge.criterion == "error"
        density, rows, error = _DENSITIES[len(samples) == 1 and not costly], [], 0.0
        stacks, checks = [stack, other] if other and self._resonant else [stack], []
        for _ in groups:
            self._next += 1
            indices = np.arange(len(samples))[groups[self._next % len(groups)]]
            rng = np.random.default_rng(indices[0]) if costly and not fresh else self._rng
            poles = (np.hstack([self._poles(s, samples[[n]]) for s in stacks]) for n in indices)
            omega = [self._band.frequencies(some, density, rng) for some in poles]
            if costly and len(samples) > _GROUP and not self._resonant:
                omega = [np.append(w[0], rng.permutation(w[1:])[: _COSTLY - 1]) for w in omega]
            which = indices.repeat([len(some) for some in omega])
            pairs = Pairs(self._band.points(np.concatenate(omega)), samples, which)
            found = self.gauge.estimate(pairs := pairs.part(slice(None)))
            peaks = np.zeros(len(samples))
            np.maximum.at(peaks, which, np.linalg.norm(found.values, 2, axis=(1, 2)))
            errors, reducible = _relative(found, peaks[which])
            error = max(error, errors.max())
            rows.append((pairs.s, which, peaks[which], reducible))
            # True errors come with true values, which have none.
            checks.append(Checks(pairs, found.values, found.errors * (not costly), peaks[which]))
            if reducible.max() > enough:
                break
        s, which, peaks, reducible = map(np.concatenate, zip(*rows, strict=True))
        # The worst points are neighbours, so some that are merely bad go with them.
        order = np.argsort(-reducible, kind="stable")
        worst = order[np.unique(np.geomspace(1, len(s), _FOLLOWED).astype(int) - 1)]
        pairs = Pairs(s, samples, which).part(worst)
        complete = len(rows) == len(groups)
        return _Survey(pairs, peaks[worst], error, reducible.max(), complete, joined(checks))

    def _poles(self, stack: Stack, sample: Samples) -> Array:
        """Return the reduced poles, and tell the gauge of the sharpest resonance."""
        matrices = stack.left.by_power(sample)
        if self._resonant:
            poles = self._band.poles(matrices)
        else:  # All poles are real, and only a lower bound of their moduli matters.
            free = slice(self.basis.lifts, None)
            slowest = np.linalg.norm(np.linalg.solve(*(m[free, free] for m in matrices)))
            poles = np.array([-1 / slowest] if slowest else [], complex)
        if len(peaks := self._band.resonances(poles)):
            self.gauge.expect(float((abs(peaks.real) / peaks.imag).min()))
        return poles

    def _follow(self, survey: _Survey, target: float, most: int, allowed: float) -> bool:
        """Enrich the basis at the worst of some points; tell whether it has grown."""
        basis, pairs, before = self.basis, survey.pairs, len(self.basis)
        open_ = np.ones(len(pairs.s), bool)
        while len(basis) < most and open_.any():
            found = self.gauge.estimate(pairs.part(open_))
            errors = _relative(found, survey.peaks[open_])[1]
            if not errors.max() or (errors.max() <= target and len(basis) > before):
                break
            worst = int(errors.argmax())
            n, excess = np.flatnonzero(open_)[worst], (found.errors - found.floors)[worst]
            # Without an estimate, as at a pole of the reduced system, any entry may be to blame.
            excess = excess if np.isfinite(excess).all() else self._rng.random(excess.shape)
            output, input_ = map(int, np.unravel_index(excess.argmax(), excess.shape))
            s, mu = complex(pairs.s[n]), pairs.samples[int(pairs.which[n])]
            size, entry = len(basis), (worst, output, input_)
            with annotate_failure(mu):
                try:
                    exact = basis.enrich(s, mu, output, input_, most - size)
                except PoleError:
                    exact = basis.enrich(s * (1 + GAP), mu, output, input_, most - size)
            estimate, value = found.errors[entry], found.values[entry]
            if self.gauge.compare(estimate, value, exact, allowed * survey.peaks[n]):
                break
            open_[open_] = errors > target
            open_[n] &= len(basis) > size
        return len(basis) > before

    def _fresh(self) -> Samples:
        space = self._training.space
        if len(self._training) == 1:
            return self._training
        with np.errstate(all="ignore"):
            unit = np.nan_to_num(to_unit_cube(space, self._training)).clip(0, 1)
        drawn = self._rng.uniform(unit.min(axis=0), unit.max(axis=0), (_FRESH, space.dimension))
        return from_unit_cube(space, drawn)

    def _remember(self, samples: Samples) -> None:
        if len(self._training) > 1:
            self._training = samples.space.samples(np.vstack([self._training, samples]))


def _relative(found: Estimates, peaks: Array) -> tuple[Array, Array]:
    """Return the estimates over the peaks; and the same with zeros where they are mostly noise."""
    errors, floors = (np.hypot.reduce(a.reshape(len(a), -1), axis=1) for a in found[1:])
    with np.errstate(all="ignore"):
        relative = np.where(errors > 0, errors / peaks, 0)
    return relative, np.where(errors > 2 * floors, relative, 0)
