"""`Trimming`: the fewest states of a reduced system that meet a tolerance at some points.

A search adds whole solutions until an estimate is small, and ends with many more states than the
error needs. A POD of that system's states and adjoint states puts them in the order of their use.
The leading ones err by at most their distance from the large system, plus the error of that.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc._base.threads import chunks, thread_map
from morfunc.estimators.residual import column_norms
from morfunc.systems.equations.response import CHUNK
from morfunc.systems.equations.stack import Pairs, Stack, solved

#: The most points whose states go into the POD.
_SNAPSHOTS = 600
#: A failed size adds this many of its worst points to those at which the next ones are tried first.
_WORST = 12
#: Sizes grow by one, or by one in so many.
_STEP = 40
#: The least size that passes at some parameters errs about this much more at others.
_CAUTION = 2
#: So many sizes that meet the tolerance are tried for a stable one.
_TRIES = 12


class Checks(NamedTuple):
    """Points with values, the errors of those, and the peak gain at the parameter of each."""

    pairs: Pairs
    values: Array
    errors: Array
    peaks: Array

    def part(self, index: slice | Array) -> Checks:
        return Checks(self.pairs.part(index), *(array[index] for array in self[1:]))

    def relative(self, stack: Stack, caution: float) -> Array:
        """Return the relative estimate of a system whose distance counts `caution` times."""

        def task(index: slice) -> Array:
            some = self.part(index)
            left, b, c, d = (member(some.pairs) for member in stack)
            with np.errstate(all="ignore"):
                errors = caution * abs(c @ solved(left, b) + d - some.values) + some.errors
                norms = np.hypot.reduce(errors.reshape(len(errors), -1), axis=1)
                return np.where(norms == 0, 0, np.where(norms > 0, norms / some.peaks, np.inf))

        tasks = chunks(len(self.peaks), CHUNK // stack.size**2 + 1)
        return np.concatenate(thread_map(task, tasks))


def joined(checks: list[Checks]) -> Checks:
    pairs, *arrays = zip(*checks, strict=True)
    starts = np.cumsum([0, *(len(p.samples) for p in pairs)])
    space = pairs[0].samples.space
    samples = space.samples(np.vstack([p.samples for p in pairs])) if space else pairs[0].samples
    which = np.concatenate([p.which + start for p, start in zip(pairs, starts, strict=False)])
    whole = Pairs(np.concatenate([p.s for p in pairs]), samples, which % len(samples))
    return Checks(whole, *map(np.concatenate, arrays))


class Trimmed(NamedTuple):
    """The coefficients of the trial and the test vectors, and what was seen on the way there."""

    trial: Array
    test: Array
    stable: bool
    #: Sizes, with their errors and whether those are over all points.
    steps: list[tuple[int, float, bool]]


class Trimming:
    """The first `lifts` states stay. Unless it is `galerkin`, the test vectors may be others."""

    def __init__(self, stack: Stack, checks: Checks, lifts: int, galerkin: bool) -> None:
        self._stack, self._checks, self._lifts, self._galerkin = stack, checks, lifts, galerkin
        samples = checks.pairs.samples
        self._caution = (
            _CAUTION if samples.space and np.ptp(samples.to_numpy(), axis=0).any() else 1
        )

    def best(
        self, goal: float, fresh: Callable[[Stack], Checks], stable: Callable[[Stack], bool]
    ) -> Trimmed | None:
        """Return the least system that also meets `goal` at `fresh` points; a stable one if any."""
        found = [self._least(*pair, goal, fresh, stable) for pair in self._orders()]
        return min(filter(None, found), key=lambda t: (not t.stable, t.steps[-1][0]), default=None)

    def _least(
        self,
        trial: Array,
        test: Array,
        goal: float,
        fresh: Callable[[Stack], Checks],
        stable: Callable[[Stack], bool],
    ) -> Trimmed | None:
        whole, size = self._stack.projected(trial, test), self._lifts
        suspects, steps = self._checks.part(slice(1)), []
        unstable: list[Trimmed] = []
        while (size := size + 1 + size // _STEP) < trial.shape[1] and len(unstable) < _TRIES:
            small = whole.leading(size)
            if (error := suspects.relative(small, self._caution).max()) > goal:
                steps.append((size, error, False))
                continue
            errors = self._checks.relative(small, self._caution)
            if errors.max() <= goal and ((is_stable := stable(small)) or not unstable):
                more = fresh(small)
                self._checks = joined([self._checks, more])
                errors = np.append(errors, more.relative(small, self._caution))
            steps.append((size, errors.max(), True))
            if errors.max() > goal:
                suspects = joined([suspects, self._checks.part(np.argsort(-errors)[:_WORST])])
                continue
            unstable.append(Trimmed(trial[:, :size], test[:, :size], is_stable, steps.copy()))
            if is_stable:
                return unstable[-1]
        return unstable[0] if unstable else None

    def _orders(self) -> Iterator[tuple[Array, Array]]:
        """Yield trial and test vectors, the most useful first."""
        count, free = len(self._checks.peaks), slice(self._lifts, None)
        some = self._checks.part(np.random.default_rng(0).permutation(count)[:_SNAPSHOTS])
        root = self._root(some.pairs)
        x, z = self._snapshots(some, root)
        modes = np.linalg.svd(np.hstack([x, z]))[0]
        trial = np.linalg.qr(scipy.linalg.solve_triangular(root, modes))[0]
        yield (kept := scipy.linalg.block_diag(np.eye(self._lifts), trial)), kept
        if not self._galerkin and not self._lifts:  # A balanced POD.
            x, z = (scipy.linalg.solve_triangular(root, v) for v in (x, z))
            mass = self._stack.left.by_power(some.pairs.samples[:1])[1][free, free]
            u, _, vh = np.linalg.svd(z.conj().T @ mass @ x)
            yield np.linalg.qr(x @ vh.conj().T)[0], np.linalg.qr(z @ u)[0]

    def _root(self, pairs: Pairs) -> Array:
        """Return `R` with ``Rᴴ R`` the energy at typical coefficients, or else the identity."""
        left, free = self._stack.left, slice(self._lifts, None)
        thetas = left.coefficients.batch(pairs.samples).real
        weights = thetas.mean(axis=1) * np.median(abs(pairs.s)) ** left.powers
        energy = np.tensordot(weights, left.matrices, 1)[free, free]
        with contextlib.suppress(np.linalg.LinAlgError):
            if self._galerkin:
                return np.linalg.cholesky(energy + energy.conj().T).conj().T
        return np.eye(len(energy))

    def _snapshots(self, some: Checks, root: Array) -> tuple[Array, Array]:
        """Return factors of the Gramians of the states and of the adjoint states, times `root`."""
        stack, free = self._stack, slice(self._lifts, None)
        real = not any(np.iscomplexobj(member.matrices) for member in stack)

        def task(index: slice) -> list[Array]:
            left, b, c = (member(some.pairs.part(index)) for member in stack[:3])
            adjoint, loads = (m.conj().swapaxes(1, 2) for m in (left[:, free, free], c[..., free]))
            states = [root @ solved(left, b)[:, free], root @ solved(adjoint, loads)]
            sizes = [column_norms(v.reshape(len(v), -1).T) for v in states]
            with np.errstate(all="ignore"):
                # The error is the product of those of the two states, so they count alike.
                weight = np.sqrt(sizes[0] * sizes[1] / some.peaks[index])
                states = [
                    v * (weight / n)[:, None, None] for v, n in zip(states, sizes, strict=True)
                ]
            rows = [
                np.where(np.isfinite(v), v, 0).swapaxes(1, 2).reshape(-1, len(root)) for v in states
            ]
            return [np.vstack([v.real, v.imag]) if real else v for v in rows]

        found = thread_map(task, chunks(len(some.peaks), CHUNK // stack.size**2 + 1))
        x, z = (
            np.asarray(np.linalg.qr(np.vstack(rows), "r")).T for rows in zip(*found, strict=True)
        )
        return x, z
