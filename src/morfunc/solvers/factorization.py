"""`Factorization`: a way to solve with one matrix, and the trial that it has to pass."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from morfunc._base.checks import EPS, Array, Matrix, read_only
from morfunc._base.threads import in_parts
from morfunc.errors import SolverError
from morfunc.solvers.pivoting import ArraySolve, Decompose, equilibrated, refined
from morfunc.solvers.scaling import ROUND_OFF, UNDERFLOW, spread
from morfunc.vectors.array import Vectors, wrap

#: With a condition number past this, not one digit of a solution can be trusted.
SINGULAR = 0.25 / EPS
#: Past this first estimate of the condition number, sharper ones are worth some solves:
SUSPECT = 1e10
#: so many to forget the units of the first, and so many that count.
_WARM_UP, _SHARPENINGS = 2, 4
#: Rows or columns that differ by more than this may mislead pivoting, and a trial solve too.
UNLIKE = 1e4
#: From this difference on, they are to blame if the trial solve does leave more than round-off.
_UNEVEN = 30
#: The largest componentwise backward error to accept from a factorization without pivoting.
STABLE = 1e-13
#: A guess at the entries in a row of the factors, to tell whether a solve is worth threads.
_FILL = 32
_DRAWS = read_only(np.random.default_rng(0).uniform(0.5, 1, 512))


class Trial(NamedTuple):
    """What one solve with a random right-hand side shows."""

    condition: float
    backward_error: float
    #: How much the rows, or the columns, differ in size.
    spread: float

    @classmethod
    def of(cls, matrix: Matrix, solve: ArraySolve) -> Trial:
        """Estimate the condition number, and measure the backward error and the spread.

        Rounding usually hides a singular matrix behind a tiny pivot, which only a solve shows. The
        condition number is Bauer's, the spectral radius of ``|A⁻¹| |A|``, which no scaling of rows
        or columns changes. It is the growth of a row's terms in the power method.
        """
        n = matrix.shape[0]
        if not n:
            return cls(1.0, 0.0, 1.0)
        magnitudes, ones = abs(matrix), np.ones(n)
        rows = magnitudes @ ones
        b = rows * draws(n)
        with np.errstate(all="ignore"):
            x = solve(b)
            reach = magnitudes @ abs(x)
            backward_error = (abs(matrix @ x - b) / (reach + b)).max()
            condition = (reach / b).max()
            if SUSPECT < condition < np.inf:
                condition, x = _power_method(magnitudes, solve, x)
                condition = condition if _is_resolved(matrix, magnitudes, solve, x) else np.inf
        unlike = max(spread(rows), spread(ones @ magnitudes))
        return cls(float(condition), float(backward_error), unlike)


def _power_method(magnitudes: Matrix, solve: ArraySolve, x: Array) -> tuple[float, Array]:
    rng, growths = np.random.default_rng(0), []
    reach = magnitudes @ abs(x)
    for step in range(_WARM_UP + _SHARPENINGS):
        # A Hermitian matrix amplifies the signs of `x` most. For others, chance must find them.
        signs = np.where(x == 0, 1, x / abs(x)) if step % 2 else rng.choice([-1, 1], len(x))
        b = (reach / reach.max() + UNDERFLOW) * rng.uniform(0.5, 1, len(x))
        x = solve(signs * b)
        reach = magnitudes @ abs(x)
        growths.append((reach / b).max())
    return float(np.max(growths[_WARM_UP:])), x


def _is_resolved(matrix: Matrix, magnitudes: Matrix, solve: ArraySolve, x: Array) -> bool:
    """Tell whether a solve gets a digit of `x` back from ``A x``, as it cannot for a null vector.

    The factors' own errors can lift a singular matrix to a condition number that seems harmless.
    """
    return bool((magnitudes @ abs(x - solve(matrix @ x))).max() < (magnitudes @ abs(x)).max() / 2)


def draws(count: int) -> Array:
    """Return seeded numbers between ½ and 1. Seeding takes as long as a reduced solve."""
    return (
        _DRAWS[:count] if count <= len(_DRAWS) else np.random.default_rng(0).uniform(0.5, 1, count)
    )


def singular() -> SolverError:
    return SolverError(
        "the matrix is singular to working precision; check for missing boundary conditions "
        "or a coefficient that vanishes, or for a body or cells that are extremely thin"
    )


class Factorization:
    """A matrix that is ready for solves. Call it to solve; it has had a trial."""

    #: So many solves take as long as the factorization did. It is 0 where that is not known.
    worth: float = 0.0
    #: The matrix and a solve with its conjugate transpose, if the same factors give that.
    both_ways: tuple[Matrix, ArraySolve] | None = None

    def __init__(
        self,
        matrix: Matrix,
        solve: ArraySolve,
        definite: Callable[[], bool],
        whiten: ArraySolve | None = None,
        trial: Trial | None = None,
    ) -> None:
        self._real = matrix.dtype.kind != "c"
        self._solve = solve
        #: Proves that the matrix, if Hermitian, is positive definite; or else returns false.
        self.definite = definite
        self._whiten, self.whitens = whiten, whiten is not None
        self.trial = trial or Trial.of(matrix, solve)

    def __call__(self, v: Vectors) -> Vectors:
        return self._by_columns(self.solve, v)

    def solve(self, b: Array) -> Array:
        return self._checked(self._solve, b)

    def solve_from(self, b: Array, guess: Callable[[], Array | None]) -> Array:
        """Solve for one vector. Only an iteration asks for the guess."""
        return self.solve(b)

    def adjoint(self) -> Factorization | None:
        """Return the factorization of the conjugate transpose, if these factors serve for it."""
        if self.both_ways is None:
            return None
        matrix, solve = self.both_ways
        found = Factorization(matrix.conj().T, solve, self.definite)
        return found if found.is_stable() and found.trial.spread <= UNLIKE else None

    def has_root(self) -> bool:
        """Tell whether `whiten` works, given that the matrix is Hermitian."""
        return self.whitens and self.definite()

    def whiten(self, b: Array) -> Array:
        """Return `z` with ``zᴴ z = bᴴ A⁻¹ b``."""
        return self._checked(self._whiten, b)  # type: ignore[arg-type]

    def whitened(self, v: Vectors) -> Vectors:
        """Do what `whiten` does, for vectors."""
        return self._by_columns(self.whiten, v)

    def _by_columns(self, solve: ArraySolve, v: Vectors) -> Vectors:
        if not v.data.size:
            return v
        x = v.data
        parts = in_parts(lambda part: solve(x[:, part]), len(v), _FILL * x.size)
        return wrap(v.space, v.space.concat(parts) if parts[1:] else parts[0])

    def _checked(self, solve: ArraySolve, b: Array) -> Array:
        if self._real and b.dtype.kind == "c":
            return self._checked(solve, b.real) + 1j * self._checked(solve, b.imag)
        solution = solve(b)
        if not np.isfinite(solution).all():
            raise SolverError("the solution overflows, or the right-hand side holds NaN or inf")
        return solution

    def is_stable(self) -> bool:
        """Tell whether a factorization with little or no pivoting can be believed."""
        # Growth in the factors can pass for regularity, unless the pivots are positive.
        condition, backward_error, _ = self.trial
        return backward_error <= STABLE and (condition < SUSPECT or self.definite())

    def regular(self) -> Factorization:
        """Return it, unless its matrix is singular to working precision."""
        if not self.trial.condition < SINGULAR:
            raise singular()
        return self

    def guarded(self, matrix: Matrix, decompose: Decompose) -> Factorization:
        """Return it, with each solve checked and refined if the matrix is badly scaled."""
        if self.trial.spread > (_UNEVEN if self.trial.backward_error > ROUND_OFF else UNLIKE):
            fallback = functools.cache(lambda: refined(matrix, equilibrated(matrix, decompose)))
            self._solve = refined(matrix, self._solve, fallback)
        return self
