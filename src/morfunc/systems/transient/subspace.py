"""Simulating a large system in a rational Krylov space, which grows until the outputs settle.

The space holds the responses at a few real shifts, which span the time scales that were asked for.
So a few factorizations serve any steps. The projected system is then stepped exactly.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from morfunc._base.checks import EPS, Array
from morfunc.errors import SolverError
from morfunc.linalg.orthogonal import orthonormalize
from morfunc.operators.base import Solve, apply
from morfunc.operators.matrix import wrap_matrix
from morfunc.systems.equations.descriptor import HigherIndex
from morfunc.systems.equations.explicit import (
    Explicit,
    descriptor_of,
    explicit,
    filled_rows,
    follows_input,
    inertia_of,
    prescribed,
)
from morfunc.systems.equations.form import Form, zero
from morfunc.systems.equations.pencil import PoleError
from morfunc.systems.transient.exponential import march
from morfunc.systems.transient.signals import Signal
from morfunc.systems.transient.units import units_of
from morfunc.vectors.array import Vectors, concat, vectors, weigh, zeros

#: The outputs have settled if a larger space changes each by this fraction of its peak ...
RTOL = 3e-9
#: ... or of this share of the terms that cancel in it, as the rest is round-off.
_FLOOR = 1e-2
#: The space grows by this factor, and by at least so many vectors, between two comparisons.
_GROWTH, _LEAST = 1.4, 12
#: Neighbouring shifts differ by this factor, or by more if there would be over so many.
_RATIO, _SHIFTS = 30, 5
#: The part of a vector outside a space is round-off below this fraction.
_DEPENDENT = 1e-13
#: Inputs that differ by this fraction move together.
_TOGETHER = 1e-12
#: An unstable pole of a projection with a larger relative residual is none of the system.
_SPURIOUS = 1e-4


class Outcome(NamedTuple):
    outputs: Array
    #: The last relative change of the outputs, and the size of the space.
    change: float
    size: int


def in_subspace(form: Form, signal: Signal, start: Vectors | None, limit: int) -> Outcome:
    """Simulate with up to about `limit` vectors. `start` has a vector for each order."""
    form, start = _without_direct_part(form, start, signal.step)
    direct = form.d @ signal.values
    loads, signal = _independent(form.b, signal)
    space = _Krylov(form, loads, _shifts(signal), start)
    last, change = None, np.inf
    while True:
        grew = space.grow(max(int(_GROWTH * len(space.basis)), len(space.basis) + _LEAST))
        found, floor = space.simulate(signal)
        found = None if found is None else found + direct
        if not grew and found is not None:
            return Outcome(found, 0.0, len(space.basis))
        if found is not None and last is not None:
            if not (np.isfinite(found).all() or np.isfinite(last).all()):
                return Outcome(found, 0.0, len(space.basis))  # Both overflow.
            with np.errstate(all="ignore"):
                scale = np.maximum(abs(found).max(axis=1), floor)
                change = (abs(found - last).max(axis=1) / np.where(scale == 0, 1, scale)).max()
            change = np.nan_to_num(change, nan=np.inf, posinf=np.inf)
        last = last if found is None else found
        if change <= RTOL or not grew or len(space.basis) >= limit:
            if last is None:
                raise HigherIndex(
                    "simulate needs a system of index 0 or 1, but all projections of this one have "
                    "a higher index; interpolate it first, by moment_matching"
                )
            return Outcome(last, float(change), len(space.basis))


def _independent(loads: Vectors, signal: Signal) -> tuple[Vectors, Signal]:
    """Combine the inputs that move together, since each takes its own share of the space."""
    table = np.vstack([signal.derivatives.reshape(-1, len(loads)), signal.values.T])
    peaks = np.maximum(
        abs(signal.values).max(axis=1), abs(signal.derivatives[:, 0]).max(axis=0, initial=0)
    )
    peaks = np.where(peaks > 0, peaks, 1)
    _, sizes, mixtures = np.linalg.svd(table / peaks, full_matrices=False)
    mixtures = mixtures[: max((sizes > _TOGETHER * sizes[0]).sum(), 1)]
    if len(mixtures) == len(loads):
        return loads, signal
    shares = mixtures.conj() / peaks
    fewer = signal._replace(
        derivatives=signal.derivatives @ shares.T, values=shares @ signal.values
    )
    return loads @ (mixtures * peaks).T, fewer


def _shifts(signal: Signal) -> Array:
    """The odd factor keeps them off the round numbers at which unstable poles like to be."""
    lengths = signal.lengths if len(signal.lengths) else np.ones(1)
    low, high = 3.7 / lengths.sum(), 37 / min(signal.step, lengths.mean())
    count = 1 + int(np.ceil(np.log(high / low) / np.log(_RATIO) - 1e-6))
    return np.geomspace(low, high, min(count, _SHIFTS))


def _without_direct_part(
    form: Form, start: Vectors | None, step: float
) -> tuple[Form, Vectors | None]:
    """Move into the feedthrough what follows the inputs at once, which no projection can do."""
    if form.pencil.matrices is None:
        return form, start
    if len(form.left) == 2:
        descriptor = descriptor_of(form, "simulate", step)
        form = descriptor.proper
    else:
        k, d, m, b, massless, found = inertia_of(form, "simulate", step)
        if not massless.any():
            return form, start
        if found is None:
            raise HigherIndex(
                "simulate needs a system of index 0 or 1, but the stiffness does not determine "
                "the unknowns that have no mass; eliminate the constraints, or add masses"
            )
        # Penalty rows lose their dampers with their masses, unless those are penalties too.
        weak = massless & (abs(d.diagonal()) <= _DEPENDENT * step * abs(k.diagonal()))
        d = scipy.sparse.diags_array(1.0 * ~(weak & (d.diagonal() != 0)), format="csr") @ d
        form = form.with_(left=tuple(map(wrap_matrix, (k, d, m))), inputs=wrap_matrix(b))
        moved = [d, *(c.data.conj().T for c in form.c[1:])]
        if filled_rows(d)[massless].any() or any(follows_input(p, found.direct, k) for p in moved):
            return form, start
        descriptor = found
        form = form.with_(inputs=wrap_matrix(found.b), feedthrough=wrap_matrix(found.d))
    if start is not None and descriptor.algebraic.any():
        start = vectors(descriptor.solve(descriptor.e @ start.data))
    return form, start


class _Krylov:
    """Arnoldi's method for the first-order form, whose vectors are kept as coordinates in `basis`.

    A structure so gets one basis for displacements and velocities, and stays of second order.
    """

    def __init__(self, form: Form, loads: Vectors, shifts: Array, start: Vectors | None) -> None:
        self._form, self._start, self._order = form, start, len(form.left) - 1
        self._loads = loads
        self._solvers = itertools.cycle([self._factorized(shift) for shift in shifts.tolist()])
        #: Velocities are counted in units of this rate.
        self._rate = float(np.exp(np.log(shifts).mean()))
        self._product, self._tests, self._dual = units_of(form, self._rate)
        self.basis = zeros(form.pencil.space, 0)
        #: The Arnoldi vectors and the latest of them, of shape ``(order, len(basis), count)``.
        self._chain = self._latest = np.zeros((self._order, 0, 0))
        shift, solve = next(self._solvers)
        states = solve(loads)
        matrices = form.pencil.matrices if self._order == 2 else None
        if matrices and (rows := prescribed(matrices[:2], matrices[2:])).any():
            # With vectors of their own for moved supports, the rest projects symmetrically.
            self._absorb(vectors(states.data * rows[:, None]))
        responses = self._absorb(states)
        first = np.stack([responses, shift / self._rate * responses][: self._order])
        if start is not None:
            given = self._absorb(start).T[:, :, None]
            given[1:] /= self._rate
            first = np.concatenate([self._padded(first), given], axis=2)
        self._extend(first)

    def grow(self, size: int) -> bool:
        """Extend the basis to `size` vectors. Return `False` if it holds all that is reached."""
        while len(self.basis) < size and self._latest.shape[2]:
            (shift, solve), left = next(self._solvers), self._form.pencil.coefficients
            x = self._latest[0]
            load = apply(left[1], self.basis @ x)
            if self._order == 2:
                load += apply(left[2], self.basis @ (shift * x + self._rate * self._latest[1]))
            new = self._absorb(solve(load))
            velocity = (shift * new - self._padded(self._latest)[0]) / self._rate
            self._extend(np.stack([new, velocity][: self._order]))
        return bool(self._latest.shape[2])

    def simulate(self, signal: Signal) -> tuple[Array | None, Array]:
        """Return the projection's outputs less the feedthrough, if any, and the least scale."""
        form, basis, count = self._form, self.basis, len(self._form.d)
        if not len(basis):
            return np.zeros((count, signal.values.shape[1])), np.zeros(count)
        test = weigh(self._tests, basis)
        left = tuple(wrap_matrix(test.inner(apply(p, basis))) for p in form.pencil.coefficients)
        rows = [np.array(apply(part, basis)) for part in form.outputs]
        inputs, outputs = wrap_matrix(test.inner(self._loads)), tuple(map(wrap_matrix, rows))
        try:
            small = explicit(
                Form(left, inputs, outputs, zero(count, len(self._loads))), "simulate", 0
            )
        except HigherIndex:
            return None, np.zeros(count)
        start = np.zeros(len(small.a))
        if self._start is not None:
            start = small.entry @ basis.inner(self._start, self._product).T.ravel()
        # The first vectors hold most of the state, so their coefficients tell its size.
        c, reach = np.vstack([small.c, small.states[:_LEAST]]), abs(rows[0])
        if form.pencil.matrices is not None:
            reach = abs(form.c[0].data.T) @ abs(basis[:_LEAST].data)
        # A Hermitian system projects stably, unless round-off tips a very fast pole.
        for plain in [True, False] if form.pencil.hermitian else [False]:
            a, b = small[:2] if plain else self._stabilized(small, signal.lengths.sum())
            if np.isfinite(y := march(a[None], b[None], c[None], start[None], signal)[0]).all():
                break
        with np.errstate(all="ignore"):
            peaks = abs(y[count:]).max(axis=1)
            terms = reach[:, :_LEAST] @ peaks
            # An output that the input has hardly reached carries the round-off of the whole state.
            noise = EPS / RTOL * np.linalg.norm(rows[0], axis=1) * peaks.max()
            floor = _FLOOR * terms + np.minimum(noise, terms / _FLOOR)
        return y[:count] + small.d @ signal.values, floor

    def _stabilized(self, small: Explicit, span: float) -> tuple[Array, Array]:
        """Mirror the unstable poles that only the projection has, and keep their static gain."""
        poles, modes = scipy.linalg.eig(small.a)
        if not len(growing := np.flatnonzero(poles.real * span > 1)):
            return small.a, small.b
        s, shapes = poles[growing], small.states @ modes[:, growing]
        # Real and imaginary parts go apart, since a solver's vectors may be real.
        weights = [shapes * s**k for k in range(self._order + 1)]
        parts = [np.hstack([w.real, w.imag]) if self._form.real else w for w in weights]
        pairs = zip(self._form.pencil.coefficients, parts, strict=True)
        terms = [apply(p, self.basis @ part) for p, part in pairs]
        sizes = [v.norm(self._dual) for v in (sum(terms[1:], terms[0]), *terms)]
        residual, *scales = (np.linalg.norm(x.reshape(-1, len(s)), axis=0) for x in sizes)
        false = growing[residual > _SPURIOUS * sum(scales)]
        s, right, left = poles[false], modes[:, false], np.linalg.inv(modes)[false]
        a = small.a - right * (2 * s.real) @ left
        b = small.b - right * (2 * s.real / s) @ (left @ small.b)
        return (a.real, b.real) if self._form.real else (a, b)

    def _factorized(self, shift: float) -> tuple[float, Solve]:
        for factor in (1.0, 1.13):
            try:
                return factor * shift, self._form.pencil.solver(factor * shift).solve
            except PoleError:
                continue
        raise SolverError(
            "the equations of the system are singular at all rates, to working precision: an "
            "unknown appears in none, or they are not independent"
        )

    def _absorb(self, v: Vectors) -> Array:
        """Extend the basis to hold some vectors, and return their coordinates."""
        sizes = v.norm(self._product)
        rest = self._outside(self._outside(v))
        rest = rest[rest.norm(self._product) > _DEPENDENT * sizes]
        if len(rest):
            rest = self._outside(orthonormalize(rest, product=self._product, rtol=_DEPENDENT))
            rest = orthonormalize(rest[rest.norm(self._product) > 0.5], product=self._product)
            self.basis = concat([self.basis, rest])
        return np.array(self.basis.inner(v, self._product))

    def _outside(self, v: Vectors) -> Vectors:
        return v - self.basis @ self.basis.inner(v, self._product) if len(self.basis) else v

    def _extend(self, coordinates: Array) -> None:
        """Orthogonalize new Arnoldi vectors, and drop those that add nothing."""
        shape, known = coordinates.shape[:2], self._chain.shape[2]
        chain = self._padded(self._chain).reshape(np.prod(shape), known)
        for column in coordinates.reshape(len(chain), coordinates.shape[2]).T:
            rest = column - chain @ (chain.conj().T @ column)
            rest = rest - chain @ (chain.conj().T @ rest)
            if (size := np.linalg.norm(rest)) > 10 * _DEPENDENT * np.linalg.norm(column):
                chain = np.column_stack([chain, rest / size])
        self._chain = chain.reshape(*shape, chain.shape[1])
        self._latest = self._chain[:, :, known:]

    def _padded(self, coordinates: Array) -> Array:
        return np.pad(coordinates, [(0, 0), (0, len(self.basis) - coordinates.shape[1]), (0, 0)])
