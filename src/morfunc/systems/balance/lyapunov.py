"""The Gramians of a system, by the dense or the low-rank method, and its balanced coordinates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array
from morfunc._base.record import cached
from morfunc._base.threads import serial_blas, small_blas
from morfunc.errors import InputError
from morfunc.operators.affine import weighted_sum
from morfunc.operators.base import apply
from morfunc.operators.matrix import wrap_matrix
from morfunc.systems.balance.adi import Adi
from morfunc.systems.balance.deflation import NotConverged, Unstable
from morfunc.systems.balance.hammarling import gramian_root
from morfunc.systems.balance.schur import Schur
from morfunc.systems.base import System, fixed, form_of
from morfunc.systems.equations.descriptor import Descriptor
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import Pencil, dense
from morfunc.vectors.array import Vectors, vectors, wrap
from morfunc.vectors.numpy_space import NumpySpace

#: Up to so many states the dense method is taken, which needs seconds there ...
_DENSE = 1200
#: ... and up to so many if the low-rank one fails, which needs minutes and gigabytes.
LARGEST_DENSE = 6000
#: The low-rank method yields results from the first of these residuals down to the second.
_FIRST, _LAST = 1e-2, 1e-13
#: Each has at most this share of the residual of the one before.
_STEP = 0.1
#: What a result lacks is taken to be so many times what its gain and the residuals suggest.
_LACKING = 3
#: An unstable part is not there if its response is this fraction of the terms that make it up.
_HIDDEN = 1e-8

Lift = Callable[[Array], Vectors]


class Small(NamedTuple):
    """The dense system ``z' = a z + b u``, ``y = c z``."""

    a: Array
    b: Array
    c: Array


class Balance:
    """Factors of the Gramians ``P = reach reachᴴ`` and ``Q = sight sightᴴ`` of a stable part.

    They are vectors of `form`. For the dense method that is a Schur form, and `lifts` takes its
    states and its dual states back to the system's. `rounding` gives the error of that form, for
    the largest Hankel value.
    """

    def __init__(
        self,
        system: Form,
        form: Form,
        factors: tuple[Callable[[], Vectors], Callable[[], Vectors]],
        unstable: tuple[Small, Vectors, Vectors],
        lifts: tuple[Lift, Lift] | None = None,
        rounding: Callable[[float], float] = lambda _: 0.0,
    ) -> None:
        self._system, self._form, self._lifts = system, form, lifts
        self._reach, self._sight = factors
        #: The part that is split off, with its states and its dual states.
        self.unstable, self.unstable_states, self.unstable_duals = unstable
        self.d, self.dt, self.exact = form.d, form.dt, lifts is not None
        self._rounding = rounding
        #: An estimate of the sum of what the Hankel values lack.
        self.missing = 0.0 if self.exact else np.inf

    @cached
    def reach(self) -> Vectors:
        return self._reach()

    @cached
    def sight(self) -> Vectors:
        return self._sight()

    @cached
    def _decomposition(self) -> tuple[Array, Array, Array, float]:
        images = apply(self._form.left[1], self.reach)
        hankel = self.sight.inner(images)
        if not hankel.size:
            return hankel[:, :0], np.zeros(0), hankel[:0], 0.0
        try:
            u, values, vh = scipy.linalg.svd(hankel, full_matrices=False)
        except np.linalg.LinAlgError:
            u, values, vh = scipy.linalg.svd(hankel, full_matrices=False, lapack_driver="gesvd")
        terms = values.sum()
        if isinstance(images.space, NumpySpace):
            # The product is a sum over the states, which may cancel.
            rows = (np.einsum("ij,ij->i", v.data, v.data.conj()).real for v in (images, self.sight))
            terms = np.sqrt(next(rows)) @ np.sqrt(next(rows))
        return u, values, vh, 8 * EPS * float(terms)

    @property
    def values(self) -> Array:
        """The Hankel values of the stable part."""
        return self._decomposition[1]

    @property
    def noise(self) -> float:
        """The size of Hankel values that are only round-off."""
        return self._decomposition[3]

    @property
    def rank(self) -> int:
        return int((self.values > self.noise).sum())

    @property
    def allowance(self) -> float:
        """What an error bound adds for round-off, and for what the Gramians lack."""
        return 2 * (self.missing + 4 * self.noise + self._form_error)

    @cached
    def _form_error(self) -> float:
        return self._rounding(float(self.values.max(initial=0)))

    @property
    def triangular(self) -> Small:
        """The stable part in Schur form, if the Gramians are `exact`."""
        form = self._form
        return Small(-dense(form.matrices("a norm")[0]), form.b.data, form.c[0].data.conj().T)

    @cached
    def h2(self) -> float:
        """The H2 norm of the stable part, without the feedthrough."""
        outputs = np.asarray(apply(self._form.outputs[0], self.reach))
        return float(scipy.linalg.norm(outputs.ravel()))

    def kept_within(self, size: int | None) -> int:
        """Return the number of states that are split off, unless a `size` has no room for them."""
        count = len(self.unstable.a)
        if size is not None and size < count:
            raise InputError(
                f"size must be at least {count}, since that many poles are unstable or on the "
                f"axis, and are kept; got {size}. If you expect none, check the sign of A, which "
                "is minus the stiffness, and that of its boundary rows"
            )
        return count

    def lifted(self, v: Vectors, dual: bool = False) -> Vectors:
        return v if self._lifts is None else self._lifts[dual](np.asarray(v))

    def balanced(self, size: int) -> tuple[Small, Vectors]:
        """Return the leading states, in which both Gramians are the diagonal of the `values`."""
        u, values, vh, _ = self._decomposition
        scales = values[:size] ** -0.5
        trial, test = (
            self.reach @ (vh[:size].conj().T * scales),
            self.sight @ (u[:, :size] * scales),
        )
        small = _projected(self._form, trial, test)
        # This is the identity, but for round-off in the last states.
        e = test.inner(apply(self._form.left[1], trial))
        return Small(np.linalg.solve(e, small.a), np.linalg.solve(e, small.b), small.c), trial

    @cached
    def stable(self) -> bool:
        """Whether the transfer function is, as it can be if unstable poles cancel or are hidden."""
        (a, b, c), system = self.unstable, self._system
        if not len(a):
            return True
        b_terms, c_terms = abs(b), abs(c)
        if isinstance(system.b.space, NumpySpace):
            b_terms = abs(self.unstable_duals.data).T @ abs(system.b.data)
            c_terms = abs(system.c[0].data).T @ abs(self.unstable_states.data)
        # The poles of integrators are round-off, and so set no scale.
        rate = (self.h2 / self.values[0]) ** 2 if self.rank else 1.0
        radius = 2 * max(float(abs(np.linalg.eigvals(a)).max()), 1e-3 * rate)
        for s in radius * np.exp([0.3j, 1.4j, 2.5j]):
            resolvent = np.linalg.inv(s * np.eye(len(a)) - a)
            terms = abs(c @ resolvent) @ b_terms + c_terms @ abs(resolvent @ b)
            if (abs(c @ resolvent @ b) > _HIDDEN * terms).any():
                return False
        return True


def _projected(form: Form, trial: Vectors, test: Vectors) -> Small:
    a, c = -test.inner(apply(form.left[0], trial)), np.asarray(apply(form.outputs[0], trial))
    return Small(a, test.inner(form.b), c)


def balances(form: Form, purpose: str) -> Iterator[Balance]:
    """Yield ever more accurate Gramians; take them until what is `missing` is small enough."""
    system = Descriptor(form, purpose) if form.pencil.matrices is not None else None
    # Cayley's transform would turn algebraic equations into unstable poles.
    suits = system is None or (
        system.original.pencil.sparse and not (form.dt and system.algebraic.any())
    )
    if system is None or (suits and system.order > _DENSE):
        try:
            yield from _low_rank(form.first_order if system is None else system.proper)
        except NotConverged:
            if system is None or system.order > LARGEST_DENSE:
                raise
        else:
            return
    yield _dense(require_small(system, purpose))


def require_small(system: Descriptor, purpose: str) -> Descriptor:
    if system.order > LARGEST_DENSE:
        raise InputError(
            f"{purpose} needs dense matrices here, and takes at most {LARGEST_DENSE:,} states, not "
            f"{system.order:,}; reduce the system first, by frequency_greedy or moment_matching"
        )
    return system


def _dense(system: Descriptor) -> Balance:
    with small_blas(system.order):
        schur, original = Schur(system), system.original
    unstable, stable, sensitivity = schur.split()
    discrete = original.dt is not None
    a, b, c = stable[:3]
    minus_a, e, inputs, outputs, d = map(wrap_matrix, (-a, np.eye(len(a)), b, c, system.d.copy()))

    def sight() -> Vectors:
        # In reverse order, the adjoint is in Schur form too.
        return vectors(gramian_root(a.conj().T[::-1, ::-1], c.conj().T[::-1], discrete)[::-1])

    def states(z: Array) -> Vectors:
        return wrap(original.pencil.space, system.standard.states @ z)

    def duals(w: Array) -> Vectors:
        return wrap(original.pencil.space, system.dual_states(w))

    return Balance(
        original,
        Form((minus_a, e), inputs, (outputs,), d, original.dt),
        (lambda: vectors(gramian_root(a, b, discrete)), sight),
        (Small(*unstable[:3]), states(unstable.states), duals(unstable.duals)),
        (lambda z: states(stable.states @ z), lambda w: duals(stable.duals @ w)),
        lambda largest: sensitivity * largest + 2 * schur.measured_error(),
    )


def _low_rank(form: Form) -> Iterator[Balance]:
    pencil, b, c = form.pencil, form.b, form.c[0]
    if form.dt is not None:
        # The pencil (A - E, A + E) in continuous time has the same Gramians.
        pencil = Pencil([weighted_sum(np.array([x, 1]), [*pencil.coefficients]) for x in (1, -1)])
        b, c = b * 2**0.5, c * 2**0.5
    adi, before = Adi(Unstable(pencil, b, form.real), b, c, form.real), None
    tolerance, residual = _FIRST, 1.0
    while residual > _LAST:
        # Threads serve the shifts and the two Gramians better than they serve BLAS.
        with serial_blas() if pencil.thread_safe else nullcontext():
            found = _from_factors(form, *adi.refine(tolerance), adi.unstable)
            progress, residual = adi.error / residual, adi.error
            if before is not None and len(before.unstable.a) == len(found.unstable.a):
                # The Hankel matrix only gains rows and columns, so this sum rises to its limit.
                gain = abs(found.values.sum() - before.values.sum())
                found.missing = _LACKING * gain * progress + adi.unexplained()
                found.missing += residual**2 * found.values.max(initial=0)
            elif residual <= _LAST:
                found.missing = residual * found.values.sum()
        yield (before := found)
        tolerance = max(_STEP * residual, _LAST)


def _from_factors(form: Form, reach: Vectors, sight: Vectors, unstable: Unstable) -> Balance:
    right, left = (side.own for side in unstable.sides)
    if right:
        left = left @ np.linalg.inv(left.inner(apply(form.left[1], right))).conj().T
    split = _projected(form, right, left), right, left
    return Balance(form, form, (lambda: reach, lambda: sight), split)


def accurate(form: Form, purpose: str, enough: Callable[[Balance], bool]) -> Balance:
    """Return the first Gramians that are accurate enough, or else the best that there are."""
    for balance in balances(form, purpose):
        if balance.exact or (balance.missing < np.inf and enough(balance)):
            break
    return balance


def gramians(plant: System, mu: Any = None) -> tuple[Vectors, Vectors]:
    """Return factors `Z` and `L` of the Gramians ``P = Z Zᴴ`` and ``Q = L Lᴴ`` of a stable system.

    They solve the Lyapunov equations ``A P Eᴴ + E P Aᴴ + B Bᴴ = 0`` and ``Aᴴ Q E + Eᴴ Q A + Cᴴ C =
    0``; in discrete time, ``A P Aᴴ - E P Eᴴ + B Bᴴ = 0`` and its adjoint. Up to 1,200 states the
    method is Hammarling's. A larger sparse system gets factors of low rank, by the ADI iteration.
    Algebraic states follow the others, and a second-order system has the state ``(x, x')``.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, gramians
    >>> [factor.gramian().round(9) for factor in gramians(LinearSystem([[-2]], [[4]], [[2]]))]
    [array([[4.]]), array([[1.]])]
    """
    form = form_of(fixed(plant, mu, "gramians"))
    balance = accurate(form, "gramians", lambda b: b.missing <= 1e-7 * b.values.sum())
    if len(balance.unstable.a):
        raise InputError(
            f"only a stable system has Gramians, but this one has a pole at "
            f"{max(np.linalg.eigvals(balance.unstable.a), key=np.real):.6g}"
        )
    return balance.lifted(balance.reach), balance.lifted(balance.sight, dual=True)
