"""Rational Krylov spaces: the spans of ``x(s) = P(s)⁻¹ B`` and its derivatives at some points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse

from morfunc._base.checks import Array
from morfunc._base.threads import thread_map
from morfunc.linalg.orthogonal import extend
from morfunc.operators.base import apply
from morfunc.protocols import VectorSpace
from morfunc.systems.equations.form import Form, real_parts
from morfunc.systems.equations.pairs import PairSpace, as_pair, splits
from morfunc.systems.equations.pencil import Pencil
from morfunc.vectors.array import Vectors, concat, weigh
from morfunc.vectors.block_space import BlockSpace
from morfunc.vectors.panels import Panels

T = TypeVar("T")
R = TypeVar("R")

#: A vector that is this near to the span of the others adds only the round-off of its solve.
_DEFLATION = 1e-12
#: A singular value below this fraction of the largest keeps too few digits in a full matrix.
_GRADED = 1e-10


class Basis:
    """Orthonormal vectors that grow in number, for the inner product with a given diagonal."""

    def __init__(self, space: VectorSpace[Any], weights: Array | None) -> None:
        self._panels = Panels(space)
        self.product = None if weights is None else scipy.sparse.diags_array(weights, format="csr")

    def __len__(self) -> int:
        return len(self._panels)

    @property
    def vectors(self) -> Vectors:
        return self._panels.joined()

    def add(self, x: Vectors, limit: int | None = None) -> Vectors:
        """Take in what is new in `x`, up to `limit` vectors in all, and return that."""
        room = (x.space.dim if limit is None else limit) - len(self)
        if room <= 0 or not len(x):
            return x[:0]
        new = extend(self._panels, x, self.product, _DEFLATION)[0][:room]
        self._panels.append(new)
        return new


class Point:
    """The factorized pencil at one point.

    With `real`, the bases are to be real, and all vectors can be split by `spanning`.
    """

    def __init__(self, form: Form, s: complex, real: bool) -> None:
        self.form, self.s, self.real = form, s if s.imag else s.real, real
        self._solver = form.pencil.solver(self.s, real=real)
        self._paired = form.pencil.pairs_at(self.s, real=real)

    def states(self, directions: Array) -> Vectors:
        """Return ``P(s)⁻¹ B directions``."""
        return self._solver.solve(self._combined(self.form.b, directions))

    def duals(self, directions: Array) -> Vectors:
        """Return ``P(s)⁻ᴴ C(s)ᴴ directions``."""
        weighted = [np.conj(self.s) ** k * directions for k in range(len(self.form.c))]
        return self._solver.solve_adjoint(self._combined(concat(self.form.c), np.vstack(weighted)))

    def moments(
        self, first: Vectors, count: int, weights: Array | None, duals_along: Array | None = None
    ) -> list[Vectors]:
        """Return `count` blocks that span `first` and its derivatives, by Arnoldi's method.

        `first` is from `states`, or else from ``duals(duals_along)``. Taylor coefficients obey a
        recurrence with as many terms as the system has orders. So the method runs on windows of
        that many, of which the leading vectors are returned.
        """
        if count == 1:
            return [first]
        adjoint, order = duals_along is not None, len(self.form.left) - 1
        solve = self._solver.solve_adjoint if adjoint else self._solver.solve
        taylor: list[list[complex]]
        taylor = [[0, 1]] if order == 1 else [[0, 1, 2 * self.s], [0, 0, 1]]

        def following(window: Sequence[Vectors]) -> Vectors:
            terms = zip(taylor, window[::-1], strict=False)
            loads = [self.form.pencil.applied(t, x, adjoint=adjoint) for t, x in terms]
            return -solve(sum(loads[1:], loads[0]))

        window, rate = [first], 1.0
        if order == 2:
            second = following(window)
            if duals_along is not None and len(self.form.c) > 1:
                second = second + solve(self._combined(self.form.c[1], duals_along))
            # The two halves of a window differ by a unit of time, which their growth takes out.
            product = Basis(first.space, weights).product
            sizes = [x.norm(product).max() for x in (first, second, following([first, second]))]
            rate = (sizes[0] and max(sizes[1] / sizes[0], (sizes[2] / sizes[0]) ** 0.5)) or 1.0
            window.append(second / rate)
        space = BlockSpace([first.space] * order)
        chain = Basis(space, None if weights is None else np.tile(weights, order))
        blocks = [first]
        window = list(space.split(chain.add(space.join(window))))
        while len(blocks) < count and len(window[0]):
            last = following([x * rate**k for k, x in enumerate(window)]) / rate**order
            window = list(space.split(chain.add(space.join([*window[1:], last]))))
            blocks.append(window[0])
        return blocks

    def spanning(self, x: Vectors) -> Vectors:
        """Return what a basis must hold of `x`: for a real one, its real and imaginary parts."""
        wanted = self.real and splits(x.space) and (self.s.imag or not self.form.real)
        if isinstance(x.space, PairSpace) or wanted:
            return concat(real_parts(x))
        return x

    def _combined(self, v: Vectors, directions: Array) -> Vectors:
        directions = directions if directions.imag.any() else directions.real
        return (as_pair(v) if self._paired else v) @ directions


def at_each(pencil: Pencil, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map a function that factorizes the pencil, on all cores if that pays."""
    threads = pencil.thread_safe and pencil.sparse
    return thread_map(function, items) if threads else list(map(function, items))


class Bases(NamedTuple):
    trial: Basis
    test: Basis

    def even_out(self, pencil: Pencil, s: float) -> None:
        """Give the shorter basis the images of those vectors of the other that it cannot see."""
        if len(self.trial) == len(self.test):
            return
        adjoint = len(self.test) > len(self.trial)
        long, short = self[::-1] if adjoint else self
        powers = [s**k for k in range(len(pencil.coefficients))]
        images = pencil.applied(powers, long.vectors, adjoint=adjoint)
        if len(short):
            unseen = scipy.linalg.svd(short.vectors.inner(images))[2][len(short) :]
            images = images @ unseen.conj().T
        riesz = None if short.product is None else short.product.power(-1)
        short.add(weigh(riesz, images), len(long))


def graded(pencil: Pencil, trial: Vectors, test: Vectors | None) -> tuple[Vectors, Vectors | None]:
    """Rotate the bases so that a nearly singular `E`, or mass, projects to a diagonal matrix.

    Its small values then have entries of their own, and are not lost in the round-off of the
    others. They matter at high frequencies, as in a circuit whose nodes have no capacitance.
    """
    small = (trial if test is None else test).inner(apply(pencil.coefficients[-1], trial))
    left, values, right = scipy.linalg.svd(small if small.imag.any() else small.real)
    if values[-1] > _GRADED * values[0]:
        return trial, test
    return trial @ right.conj().T, None if test is None else test @ left
