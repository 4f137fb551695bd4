"""Solving with the first-order form of a structure at the cost of its second-order form."""

from __future__ import annotations

from collections.abc import Sequence

from morfunc._base.record import cached
from morfunc.protocols import Operator
from morfunc.systems.equations.pairs import PairSpace, as_pair, pair
from morfunc.systems.equations.pencil import Pencil, Shifted
from morfunc.vectors.array import Vectors, wrap
from morfunc.vectors.block_space import BlockSpace


class HalvedPencil(Pencil):
    """``[[s, -1], [K, D + s M]]``, with the velocities eliminated from each solve.

    What is factorized is ``K + s D + s² M``, which has half the size and keeps its symmetry, and
    which a solver that shows no matrices can invert by its own means.
    """

    def __init__(self, coefficients: Sequence[Operator], second: Pencil) -> None:
        super().__init__(coefficients)
        self._second, self._halves = second, BlockSpace([second.space] * 2)

    @cached
    def thread_safe(self) -> bool:
        return self._second.thread_safe

    def solver(self, s: complex, *, real: bool = False) -> Shifted:
        # Callers judge a free body by the factorization at rest, so they get that itself.
        if self.matrices is not None and not (s and self.sparse):
            return super().solver(s, real=real)
        s, second = s if s.imag else s.real, self._second
        inner = second.solver(s, real=real)

        def halves(v: Vectors) -> tuple[Vectors, ...]:
            return self._split(as_pair(v) if second.pairs_at(s, real=real) else v)

        def solve(v: Vectors) -> Vectors:
            f, g = halves(v)
            x = inner.solve(g + second.applied([0, 1, s], f))
            return self._join(x, x * s - f)

        def solve_adjoint(v: Vectors) -> Vectors:
            f, g = halves(v)
            y = inner.solve_adjoint(f + g * s.conjugate())
            return self._join(second.applied([0, 1, s], y, adjoint=True) - g, y)

        return Shifted(solve, solve_adjoint)

    def _split(self, v: Vectors) -> tuple[Vectors, ...]:
        if isinstance(v.space, PairSpace):
            return tuple(map(pair, *map(self._split, v.data)))
        return self._halves.split(wrap(self._halves, v.data))

    def _join(self, first: Vectors, second: Vectors) -> Vectors:
        if isinstance(first.space, PairSpace):
            return pair(*map(self._join, first.data, second.data))
        return wrap(self.space, self._halves.join([first, second]).data)
