"""A dense system of middle size, on which IRKA iterates in place of the full one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.errors import SolverError
from morfunc.operators.affine import weighted_sum
from morfunc.operators.base import apply
from morfunc.solvers.direct import factorize_dense
from morfunc.systems.balance.lyapunov import Balance, Small
from morfunc.systems.base import at_rest
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pairs import PairSpace
from morfunc.systems.equations.weights import typical_rate, weights_of
from morfunc.systems.interpolate.descent import Candidate, Conditions, in_schur_form
from morfunc.systems.interpolate.krylov import Bases, Basis, Point, at_each
from morfunc.vectors.array import Vectors, concat, wrap, zeros
from morfunc.vectors.block_space import BlockSpace


def continuous(form: Form) -> Form:
    """Return a first-order form in continuous time with the same H2 geometry and projections.

    For discrete time that is the pencil ``(A - E, A + E)``, with ``z = (1 + s) / (1 - s)``.
    """
    if form.dt is None:
        return form
    parts = [*form.pencil.coefficients]
    return form.with_(left=tuple(weighted_sum(np.array([x, 1]), parts) for x in (1, -1)), dt=None)


def balanced_bases(form: Form, balance: Balance, count: int) -> tuple[Vectors, Vectors]:
    """Return trial and test vectors of a balanced truncation to `count` states."""
    trial, test = balance.lifted(balance.reach), balance.lifted(balance.sight, dual=True)
    hankel = test.inner(apply(form.left[1], trial))
    u, _, vh = scipy.linalg.svd(hankel, full_matrices=False, lapack_driver="gesvd")
    return trial @ vh[:count].conj().T, test @ u[:, :count]


def slow_bases(form: Form, count: int) -> tuple[Vectors, Vectors]:
    """Return about `count` first-order states from the moments at rest, as both bases."""
    order, space, inputs = len(form.left) - 1, form.pencil.space, len(form.b)
    point, weights = Point(form, at_rest(form), form.real), weights_of(form, typical_rate(form))
    depth = -(-count // (order * inputs))
    basis = Basis(space, weights.trial)
    for block in point.moments(point.states(np.eye(inputs)), depth, weights.trial):
        basis.add(block)
    v = basis.vectors
    if order == 2:
        both, none = BlockSpace([space] * 2), zeros(space, len(v))
        v = concat([both.join([v, none]), both.join([none, v])])
        v = wrap(form.first_order.pencil.space, v.data)
    return v, v


class Surrogate:
    """The projection of a continuous form on all that has been solved for so far.

    It interpolates wherever the full system has been asked. So once IRKA on it ends near such
    points, the conditions hold for the full system too, after far fewer factorizations.
    """

    def __init__(self, form: Form, first: Callable[[], tuple[Vectors, Vectors]]) -> None:
        """`first` gives trial and test vectors to begin with, should a projection be needed."""
        self._form, self._first = form, first
        self._bases: Bases | None = None
        self._trial: list[Vectors] = []
        self._test: list[Vectors] = []

    def ask(self, candidate: Candidate) -> tuple[float, Vectors]:
        """Solve at the candidate's points. Return its defect, and the full states for its own."""
        form, (points, right, left) = self._form, candidate.tangents
        # LAPACK lists the conjugate of a pole right after it.
        mirrored = (points.imag < 0) & form.real

        def sample(i: int) -> tuple[Conditions, Vectors, Vectors]:
            point = Point(form, complex(points[i]), form.real)
            x, y = point.states(right[:, [i]]), point.duals(left[:, [i]])
            slope = -y.inner(form.pencil.applied([0, 1], x))[0]
            found = Conditions(form.observed(x, 0), _inner(form.b, y), slope)
            return found, point.spanning(x), point.spanning(y)

        samples, trial, test = zip(
            *at_each(form.pencil, sample, np.flatnonzero(~mirrored).tolist()), strict=True
        )
        self._trial += trial
        self._test += test
        columns = (np.hstack(x)[..., np.cumsum(~mirrored) - 1] for x in zip(*samples, strict=True))
        full = Conditions(*(np.where(mirrored, x.conj(), x) for x in columns))
        return float(candidate.defects(full).max()), concat(trial) @ candidate.unmixing(form.real)

    def system(self, rate: float) -> Small:
        """Return the projection. `rate` is a typical modulus of the points."""
        form = self._form
        if self._bases is None:
            self._bases = Bases(*(Basis(form.pencil.space, w) for w in weights_of(form, rate)))
            for basis, vectors in zip(self._bases, self._first(), strict=True):
                basis.add(vectors)
        for basis, waiting in zip(self._bases, (self._trial, self._test), strict=True):
            basis.add(concat([basis.vectors[:0], *waiting]))
            waiting.clear()
        self._bases.even_out(form.pencil, rate)
        count = min(map(len, self._bases))
        trial, test = (basis.vectors[:count] for basis in self._bases)
        minus_a, e = (test.inner(apply(part, trial)) for part in form.left)
        parts = [-minus_a, test.inner(form.b), form.observed(trial, 0), e]
        a, b, c, e = (part.real if form.real else part for part in parts)
        try:
            # The Schur form of E⁻¹ A would blur the slow poles by the round-off of the fastest.
            solve = factorize_dense(rate * e - a).solve
            inverse, b, c = in_schur_form(Small(solve(e), solve(b), c))
            shifted = np.linalg.inv(inverse)
            return Small(rate * np.eye(count) - shifted, shifted @ b, c)
        except np.linalg.LinAlgError:
            raise SolverError(
                "irka met a singular projection of E; the system may be of higher index, which "
                "moment_matching can reduce"
            ) from None


def _inner(v: Vectors, w: Vectors) -> Array:
    if isinstance(w.space, PairSpace):
        return np.asarray(v.inner(w.data[0]) + 1j * v.inner(w.data[1]))
    return v.inner(w)
