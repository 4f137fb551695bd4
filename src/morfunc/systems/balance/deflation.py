"""Finding the few unstable poles of a large system, and keeping an iteration clear of them."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.errors import SolverError
from morfunc.linalg.orthogonal import qr
from morfunc.operators.base import apply, apply_adjoint
from morfunc.solvers.factorization import Factorization
from morfunc.solvers.scaling import equilibration
from morfunc.solvers.sparse import is_definite
from morfunc.systems.equations.descriptor import regular_solver
from morfunc.systems.equations.form import real_parts
from morfunc.systems.equations.pencil import Pencil, Shifted
from morfunc.vectors.array import Vectors, concat, wrap, zeros
from morfunc.vectors.entrywise import from_entries, takes_entries

#: Subspace iteration works on so many vectors, and takes at most so many steps.
_BLOCK, _STEPS = 24, 60
#: The most poles that are split off a large system.
_MOST = 100
#: An invariant subspace is aimed at to the first residual, and accepted at the second.
_AIM, _ACCEPTED = 1e-13, 1e-9
#: A pole with a smaller damping ratio is taken to be on the axis.
_UNDAMPED = 1e-9


class NotConverged(SolverError):
    """The low-rank method does not suit a system."""


def _too_many() -> NotConverged:
    return NotConverged(
        f"the system has more than {_MOST} poles that are unstable or undamped, which is too many "
        "to split off. Check the sign of A, which is minus the stiffness, and that of its boundary "
        "rows; or use frequency_greedy or modal_truncation"
    )


class Side:
    """``(A, E)`` or, if `dual`, ``(Aᴴ, Eᴴ)``; with the part of it that has been split off."""

    def __init__(self, pencil: Pencil, dual: bool) -> None:
        self.dual, self._space = dual, pencil.space
        self._minus_a, self.e = (
            functools.partial(apply_adjoint if dual else apply, part)
            for part in pencil.coefficients
        )
        #: Factors that take the units out of the equations, and those for the states.
        self.weights: Array | None = None
        self.units: Array | None = None
        #: The unstable subspace, and that of the other side, with ``othersᴴ E own = I``.
        self.own = self.others = self._own_loads = self._other_loads = zeros(pencil.space, 0)

    def a(self, v: Vectors) -> Vectors:
        return -self._minus_a(v)

    def solve(self, solver: Shifted, v: Vectors) -> Vectors:
        return solver.solve_adjoint(v) if self.dual else solver.solve(v)

    def weighted(self, load: Vectors) -> Vectors:
        return _scaled(load, self.weights)

    def split_off(self, own: Vectors, other: Side, others: Vectors) -> None:
        self.own, self.others = own, others
        self._own_loads, self._other_loads = self.e(own), other.e(others)

    def stable_load(self, load: Vectors) -> Vectors:
        return load - self._own_loads @ self.others.inner(load) if self.own else load

    def stable_state(self, v: Vectors) -> Vectors:
        return v - self.own @ self._other_loads.inner(v) if self.own else v

    def orthonormal(self, v: Vectors, rtol: float | None = None) -> tuple[Vectors, Array]:
        """Return `q` and `r` with ``v = q r``, where `q` is orthonormal without its units."""
        q, r = qr(self.unitless(v), rtol=rtol)
        return _scaled(q, self.units), r

    def unitless(self, v: Vectors) -> Vectors:
        return _scaled(v, None if self.units is None else 1 / self.units)


class Unstable:
    """The unstable poles of a continuous first-order pencil that have been found so far."""

    def __init__(self, pencil: Pencil, b: Vectors, real: bool) -> None:
        self.pencil, self._b, self._real = pencil, b, real
        self.sides = primal, dual = Side(pencil, False), Side(pencil, True)
        self._rng = np.random.default_rng(0)
        if (matrices := pencil.matrices) is not None:
            a, e = map(abs, matrices)
            both = (a.diagonal() > 0) & (e.diagonal() > 0)
            rate = np.median(a.diagonal()[both] / e.diagonal()[both]) if both.any() else None
            rows, columns = equilibration(a + (rate or _mean_rate(a, e)) * e)
            primal.weights, primal.units, dual.weights, dual.units = rows, columns, columns, rows
        start = self._random(primal, 1)
        #: A load with a share of every pole, if one may be unstable and the space can make it.
        self.probe = primal.e(start) if takes_entries(pencil.space) else None
        images = [primal.weighted(f(start)) for f in (primal.a, primal.e)]
        sizes = [float(image.norm().max()) for image in images]
        # For a random state, this quotient is near the mean of the poles.
        quotient = images[1].pairwise_inner(images[0]).real.max()
        if pencil.space.dim > 10 * _MOST and quotient > sizes[0] * sizes[1] / 2:
            raise _too_many()
        self._fastest = sizes[0] / sizes[1] if all(sizes) else 1.0
        if (solver := regular_solver(pencil, 0.0)) is None:
            self.search(0j)
            solver = self._beside(0j)[1]
        elif _is_dissipative(pencil, solver):
            self.probe = None
        #: Solves at rest, or as near to it as the poles allow.
        self.at_rest = solver
        for _ in range(3):
            before = primal.stable_state(start)
            start = primal.stable_state(solver.solve(primal.e(before)))
        sizes = [float(primal.unitless(v).norm().max()) for v in (before, start)]
        #: Rough moduli of the slowest and the fastest stable pole.
        self.rates = (sizes[0] / sizes[1] if all(sizes) else self._fastest, self._fastest)

    def search(self, near: complex) -> bool:
        """Split off the unstable poles around a point, and tell whether there were new ones."""
        if self._real and abs(near.imag) < 0.1 * abs(near):
            near = complex(abs(near))
        s, solver = self._beside(complex(abs(near.real), near.imag))

        def is_unstable(theta: complex) -> bool:
            # A multiple pole at zero is blurred into a ring, which is well inside `s`.
            pole = s - 1 / theta if theta else -np.inf
            blurred = not near and abs(pole) < 0.1 * abs(s)
            return bool(blurred or (theta and pole.real >= -_UNDAMPED * abs(pole)))

        new = [self._subspace(side, solver, is_unstable) for side in self.sides]
        if not new[0] or len(new[0]) != len(new[1]):
            return False
        primal, dual = self.sides
        right, left = (concat([side.own, v]) for side, v in zip(self.sides, new, strict=True))
        if len(right) > _MOST:
            raise _too_many()
        left = left @ np.linalg.inv(left.inner(primal.e(right))).conj().T
        primal.split_off(right, dual, left)
        dual.split_off(left, primal, right)
        return True

    def _beside(self, point: complex) -> tuple[complex, Shifted]:
        """Factorize a little to the right of a pole."""
        for step in 10.0 ** np.arange(-3 if point else -10, 1):
            s = point + step * (abs(point) or self._fastest)
            if (solver := regular_solver(self.pencil, s, 1e11, real=self._real)) is not None:
                return s, solver
        raise SolverError("s E - A is singular at every s: the equations are not independent")

    def _subspace(self, side: Side, solver: Shifted, wanted: Callable[[complex], bool]) -> Vectors:
        """Return the invariant subspace of the wanted eigenvalues θ of ``(s E - A)⁻¹ E``."""
        images, best = self._random(side, _BLOCK), (np.inf, zeros(self.pencil.space, 0))
        for step in range(_STEPS):
            q = side.orthonormal(side.stable_state(images), 0.0)[0]
            images = side.stable_state(side.solve(solver, side.e(q)))
            small = side.unitless(q).inner(side.unitless(images))
            t, rotation = scipy.linalg.schur(small.astype(complex))
            thetas = t.diagonal().conj() if side.dual else t.diagonal()
            # Only the leading Ritz values can be believed.
            leading = abs(thetas) >= np.median(abs(thetas))
            chosen = leading & np.array([wanted(theta) for theta in thetas])
            if step < 2 or not (count := int(chosen.sum())):
                if step > _STEPS // 6:
                    break
                continue
            t, rotation, *_ = scipy.linalg.lapack.ztrsen(chosen, t, rotation, job="N")
            mixing = rotation[:, :count]
            if small.dtype.kind != "c":
                mixing = np.linalg.svd(np.hstack([mixing.real, mixing.imag]))[0][:, :count]
            block = mixing.conj().T @ small @ mixing
            residual = side.unitless(images @ mixing - q @ (mixing @ block)).norm().max()
            error = residual / np.linalg.norm(block)
            stalled = error > best[0] / 1.2 and best[0] < _ACCEPTED
            best = min(best, (error, q @ mixing), key=lambda pair: pair[0])
            if error < _AIM or stalled:
                break
        error, found = best
        if error > _ACCEPTED:
            return found[:0]
        if self._real and small.dtype.kind == "c":
            return side.orthonormal(concat(real_parts(found)), 1e-6)[0]
        return found

    def _random(self, side: Side, count: int) -> Vectors:
        space = self.pencil.space
        if not takes_entries(space):
            return self._b
        return _scaled(from_entries(space, self._rng.normal(size=(space.dim, count))), side.units)


def _is_dissipative(pencil: Pencil, at_zero: Shifted) -> bool:
    """Tell whether `-A` and `E` are Hermitian and positive definite, which proves stability."""
    solve = at_zero.solve
    definite = pencil.hermitian and isinstance(solve, Factorization) and solve.definite()
    return definite and pencil.matrices is not None and is_definite(pencil.matrices[1])


def _mean_rate(a: Array, e: Array) -> float:
    return float(a.sum() / e.sum()) if e.sum() else 1.0


def _scaled(v: Vectors, factors: Array | None) -> Vectors:
    return v if factors is None else wrap(v.space, factors[:, None] * v.data)
