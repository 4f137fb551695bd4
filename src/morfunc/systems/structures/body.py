"""`Body`: the stiffness and the mass of a structure, on the unknowns that are free to move."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from morfunc._base.abilities import FromNumpy
from morfunc._base.checks import EPS, Array, describe, require_support, warn
from morfunc._base.record import cached
from morfunc.errors import InputError, InputTypeError, SolverError
from morfunc.operators.base import NO_MU, Solve, apply
from morfunc.operators.fixed import assemble
from morfunc.protocols import Operator, VectorSpace
from morfunc.solvers.factorization import Factorization
from morfunc.solvers.sparse import is_definite
from morfunc.systems.base import as_system, fixed, form_of
from morfunc.systems.equations.pencil import Pencil, matrix_or_none
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.structures.held import held_rows, probed_rows
from morfunc.systems.structures.rounding import Energy, has_losses
from morfunc.vectors.array import Vectors, entries_of, wrap
from morfunc.vectors.entrywise import from_entries

#: With so many vectors of signs, a coupled row passes for a unit row once in 1e14 times.
_PROBES = 48
#: The shifts to try, as shares of the mean ``kᵢᵢ / mᵢᵢ``. The first outweighs the round-off in
#: the energy of a rigid motion, and the others the digits that an export has lost.
_SHIFTS = (1e-13, 1e-9, 1e-6, 1e-3)
#: Beside the typical ``kᵢᵢ / mᵢᵢ``, an eigenvalue below this is zero even if K is diagonal.
_ZERO = EPS / 100
#: A negative eigenvalue is a rigid motion, from a K that was computed with cancellation, if all
#: the others lie within the first factor of its size or beyond the second.
_CLOSE, _APART = 1e2, 1e6
#: The lowest eigenvalues of a held body lie closer than this; those of a cantilever, at 1 to 39.
_GAP = 1e3
#: An eigenvalue within this many times its round-off may have fewer than three digits.
_BLURRED = 30


class Body:
    """Hermitian forms `k` and `m` of the unknowns `free` of the space `whole`.

    With matrices, its vectors have only those entries. Otherwise they are zero in the others.
    """

    def __init__(self, k: Energy, m: Energy, whole: VectorSpace[Any], free: Array) -> None:
        self.k, self.m, self.whole, self.free = k, m, whole, free
        self.space, self.size = k.operator.source, int(free.sum())
        self.pencil = Pencil([k.operator, m.operator])
        self.has_matrices = k.probes is None

    def restrict(self, v: Vectors) -> Vectors:
        """Return the free part of vectors of the whole space."""
        if self.free.all():
            return v
        if self.has_matrices:
            return wrap(self.space, v.data[self.free])
        return from_entries(self.space, entries_of(v) * self.free[:, None])

    def embed(self, x: Vectors) -> Vectors:
        """Return vectors of the whole space, which are zero on the supports."""
        if self.free.all() or not self.has_matrices:
            return x
        entries = np.zeros((self.whole.dim, len(x)), x.data.dtype)
        entries[self.free] = x.data
        return wrap(self.whole, entries)

    def energy(self, term: Operator) -> Energy | None:
        """Return the form of another operator on the whole space, if it can be looked into."""
        if not self.has_matrices:
            return Energy(term, None, self.k.probes)
        matrix = matrix_or_none(assemble(term, NO_MU))
        return None if matrix is None else _energy(matrix, self.free)

    def part(self, keep: Array) -> Body:
        """Return the body of the masked unknowns, with the others held. It needs matrices."""
        k, m = (_energy(form.matrix, keep) for form in (self.k, self.m))
        return Body(k, m, self.space, keep)

    def random(self, count: int, rng: np.random.Generator) -> Vectors:
        """Return vectors with a share of every mode, whatever the units of the unknowns."""
        sizes = self.k.diagonal + self.scale * self.m.diagonal
        entries = rng.standard_normal((self.space.dim, count))
        x = from_entries(self.space, entries / np.sqrt(np.where(sizes > 0, sizes, np.inf))[:, None])
        return x if self.has_matrices else self.restrict(x)

    @cached
    def _inverse_ratios(self) -> Array:
        sprung = self.k.diagonal > 0
        ratios = self.m.diagonal[sprung] / self.k.diagonal[sprung]
        return ratios if ratios.any() else np.ones(1)

    @cached
    def scale(self) -> float:
        """A typical ``kᵢᵢ / mᵢᵢ``: the lower quartile, which stiff springs and tiny masses miss."""
        ratios = self._inverse_ratios
        return float(1 / np.quantile(ratios[ratios > 0], 0.75, method="lower"))

    def solver(self, shift: float) -> Solve | None:
        """Factorize ``K + shift M``; or return `None` if that is not positive definite."""
        try:
            solve = self.pencil.solver(shift).solve
            if not self.has_matrices:
                solve(apply(self.m.operator, self.random(1, np.random.default_rng(0))))
                return lambda v: self.restrict(solve(self.restrict(v)))
        except SolverError:
            return None
        proven = isinstance(solve, Factorization) and solve.definite()
        return solve if proven or is_definite(matrix_or_none(self.pencil.at(shift))) else None

    @cached
    def shifted(self) -> tuple[float, Solve]:
        """A shift that is just large enough for a free body, and the `solver` for it."""
        for share in _SHIFTS:
            if solve := self.solver(shift := share / self._inverse_ratios.mean()):
                return shift, solve
        raise not_definite()

    def rigid(self, values: Array, x: Vectors) -> Array:
        """Tell which modes of unit mass are rigid motions, from their eigenvalues."""
        floor = _ZERO * self.scale
        round_off, noise = self.k.round_off(x) + floor, self.k.noise(x) + floor
        if (values < -noise).any():
            close = values <= -_CLOSE * values.min()
            if close.all() or (values[~close] < -_APART * values.min()).any():
                raise not_definite()
            return np.asarray(close | (values <= noise))
        # Lost digits may hide rigid motions. A negative energy shows that they do, as does a gap.
        hidden = values <= noise
        apart = not hidden.all() and values[~hidden].min() >= _GAP * values[hidden].max(initial=0)
        rigid = hidden if apart or (values < -round_off).any() else values <= round_off
        if (blurred := ~rigid & (values <= np.maximum(noise, _BLURRED * round_off))).any():
            warn(
                f"the strain energy of {blurred.sum()} of the lowest modes is close to the "
                "rounding errors of K, so they are inaccurate, or are rigid motions; export K "
                "with more digits, or use fewer elements along slender parts"
            )
        return np.asarray(rigid)


def not_definite() -> InputError:
    return InputError(
        "K and M must be positive semidefinite, and every motion must have stiffness or mass, "
        "which is not so here. Check the signs, and look for a load past buckling, Lagrange "
        "multipliers (eliminate them), or a mechanism without mass (hold it)"
    )


def as_frame(value: Any, purpose: str) -> SecondOrderSystem:
    if not isinstance(as_system(value, purpose), SecondOrderSystem):
        raise InputTypeError(
            f"{purpose} takes a SecondOrderSystem(M, D, K, B, C), got {describe(value)}; for a "
            "first-order system, see poles and balanced_truncation"
        )
    return value  # type: ignore[no-any-return]


def body_of(frame: SecondOrderSystem, mu: Any, purpose: str) -> tuple[Body, Vectors]:
    """Return the body of a structure at one parameter, and the loads on the whole space."""
    form = form_of(fixed(frame, mu, purpose))
    operators = [assemble(part, NO_MU) for part in form.left[::2]]
    matrices = [matrix_or_none(operator) for operator in operators]
    if all(matrix is not None for matrix in matrices):
        sparse = [scipy.sparse.csr_array(matrix) for matrix in matrices]
        free = ~held_rows(frame, sparse[0], sparse[1], form.b.data.any(axis=1))
        k, m = (_energy(matrix, free) for matrix in sparse)
        if has_losses(k.matrix):
            k = Energy.of(k.matrix.real)
    else:
        require_support(frame.space, FromNumpy, f"{purpose}, which starts from random vectors,")
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (frame.size, _PROBES))
        free = ~probed_rows(operators[0], operators[1], from_entries(frame.space, signs))
        probes = from_entries(frame.space, signs * free[:, None])
        k, m = (Energy(operator, None, probes) for operator in operators)
    for name, energy in (("K", k), ("M", m)):
        _check(name, energy, free, purpose)
    return Body(k, m, frame.space, free), form.b


def _energy(matrix: Any, keep: Array) -> Energy:
    matrix = scipy.sparse.csr_array(matrix)
    return Energy.of(matrix if keep.all() else matrix[keep][:, keep])


def _check(name: str, energy: Energy, free: Array, purpose: str) -> None:
    if not energy.hermitian:
        if energy.matrix is not None:
            rows, columns = energy.matrix.nonzero()
            below, above = (rows > columns).any(), (rows < columns).any()
            if below != above:
                raise InputError(
                    f"{name} holds only its {'lower' if below else 'upper'} triangle; pass "
                    f"{name} + {name}.T - scipy.sparse.diags_array({name}.diagonal())"
                )
        raise InputError(
            f"{purpose} needs a symmetric (Hermitian) {name}. Leave out "
            "follower forces here, or reduce by moment_matching, which takes any matrices"
        )
    if name == "M" and (negative := energy.diagonal < -EPS * energy.diagonal.max(initial=0)).any():
        row = np.flatnonzero(free)[negative.argmax()]
        raise InputError(f"M must be positive semidefinite, but M[{row}, {row}] is negative")
