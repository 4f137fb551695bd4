"""The error of a projected system's transfer function, from a primal and a dual residual.

Let ``P x = b`` and ``Pᴴ z = c`` at some `s` and `mu`, with Galerkin approximations ``x̂`` and ``ẑ``
in one basis, and residuals `r` and `q`. As `r` is orthogonal to the basis, the entry ``cᴴ x`` of
the transfer function errs by

    |cᴴ (x - x̂)| = |(z - ẑ)ᴴ r| = |qᴴ P⁻¹ r| ≤ ‖q‖ ‖r‖ / β,

in the dual norm, for any ``β ≤ 1 / ‖P⁻¹‖``. Round-off adds a floor to each residual. It also spoils
the orthogonality, which costs ``‖ẑ‖`` times the floor of `r`, and ``‖x̂‖`` times that of `q`.

Where a material fills a region, the dual norm there follows its coefficient; see `regions`.
Where no β is proved, the reduced matrix stands in for `P`, and the result is an indicator.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morfunc._base.checks import EPS, Array
from morfunc._base.record import Record, record
from morfunc._base.threads import chunks, thread_map
from morfunc.errors import CertificationError
from morfunc.estimators.bounds import coercivity_at, positive_part
from morfunc.estimators.residual import ResidualNorm, column_norms
from morfunc.parameters.expressions import Expression, evaluate
from morfunc.systems.equations.response import tolerance
from morfunc.systems.equations.stack import Pairs, Polynomial, Stack, solved

#: The floors count once for projecting, and again for assembling and solving the reduced system.
_ROUNDINGS = 4
#: The random loads from which an indicator takes the norm of the reduced inverse.
_TRIALS = 8
#: The round-off of a given value, relative to the largest entry of the transfer function.
_LEAK = 64 * EPS
#: The numbers in one array of a task: 16 MiB, so that even a large basis has matrix products.
_CHUNK = 2**20
#: A point is on the axis, or on the unit circle, if it is within this many roundings of it.
_ON_AXIS = 8 * EPS


def require_frequencies(s: Array, dt: float | None) -> None:
    """Refuse points that belong to no frequency, as no bound is proved for them."""
    off = abs(s.real) > _ON_AXIS * abs(s) if dt is None else abs(abs(s) - 1) > _ON_AXIS
    if off.any():
        points = "1j * ω" if dt is None else "exp(1j * ω * dt)"
        raise CertificationError(
            f"the error bound holds only at s = {points} for real ω, and not at {s[off][0]:.9g}"
        )


@record
class Stability(Record):
    """A proved β with ``|<v, P(iω) v>| ≥ β ‖v‖²``.

    Of first order, ``P = iω E - A``. With a Hermitian `E` the real part is that of ``-A``, so β is
    its `coercivity` α. Of second order, let the matrices be Hermitian, with ``K ≥ α``, ``D ≥ δ``
    and ``M ≤ γ D``. Then the real part of ``(1 - iωγ) P`` is ``K + ω² (γ D - M)``, and that of
    ``-i P`` is ``ω D``. So β is the larger of ``α / √(1 + ω²γ²)`` and ``|ω| δ``.
    """

    coercivity: Expression
    #: δ and γ.
    damping: Expression | None
    lag: Expression | None
    #: The frequency up to which penalty rows are known to be such.
    limit: float | None

    def __call__(self, pairs: Pairs) -> Array:
        require_frequencies(pairs.s, None)
        omega, (_, samples, which) = abs(pairs.s), pairs
        if self.limit is not None and (omega > self.limit).any():
            raise CertificationError(
                f"with inputs on penalty rows, the bound holds only up to {self.limit:g} rad/s"
            )
        alpha = coercivity_at(self.coercivity, samples, everywhere=True)[which]
        if self.damping is None or self.lag is None:
            return alpha
        delta = coercivity_at(self.damping, samples, everywhere=True)[which]
        gamma = abs(evaluate(self.lag, samples))[which]
        return np.maximum(alpha / np.hypot(1, omega * gamma), omega * delta)  # type: ignore[no-any-return]

    def holds(self, pairs: Pairs) -> bool:
        """Tell whether something is proved at all these parameters."""
        bounds = [self.coercivity, *([] if self.damping is None else [self.damping])]
        return all(positive_part(bound, pairs.samples).all() for bound in bounds)


class Estimates(NamedTuple):
    """Arrays of the shape ``(pairs, outputs, inputs)``. `floors` is the round-off in `errors`."""

    values: Array
    errors: Array
    floors: Array


@record
class ResponseEstimator(Record):
    """The estimate of this module, for a basis that is orthonormal in the product.

    It holds the system on that basis, so any smaller one can be measured against it.
    """

    #: The members of its `Stack`.
    members: tuple[Polynomial, ...]
    #: The residual outside the regions, with the noise of the whole; and in each, with its ρ.
    residual: ResidualNorm
    regions: tuple[ResidualNorm, ...]
    stiffnesses: tuple[Expression, ...]
    #: For each term `A` of the pencil, sizes of vectors with ``|v|ᵀ |A| |w| ≤ size(v) size(w)``.
    reach: Array | None
    #: For each load and each term of the residual, the power of `s` that multiplies it ...
    powers: Array
    #: ... and whether it is part of the equation of each input, and then of each output.
    uses: Array
    #: The number of leading basis vectors that carry the given boundary values.
    lifts: int
    stability: Stability | None
    #: The factor of an indicator: for resonances that the basis lacks, or as measured.
    safety: float

    @property
    def rigorous(self) -> bool:
        return self.stability is not None

    @property
    def stack(self) -> Stack:
        return Stack(*self.members)

    def estimate(self, pairs: Pairs) -> Estimates:
        """Return the reduced values and their errors; those are inf at a reduced pole."""
        stack, beta = self.stack, None if self.stability is None else self.stability(pairs)
        width = max(stack.size**2, self.residual.coordinates.shape[1] * self.uses.shape[1])

        def part(index: slice) -> Estimates:
            with np.errstate(all="ignore"):
                return self._part(stack, pairs.part(index), None if beta is None else beta[index])

        parts = thread_map(part, chunks(len(pairs.s), _CHUNK // width + 1))
        nothing = Estimates(*[np.zeros((0, *stack.shape))] * 3)
        return Estimates(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def fits(self, shape: tuple[int, int]) -> bool:
        """Tell whether the arrays belong together, and to a transfer function of this shape."""
        if len(self.members) != len(self.stack) or len(self.regions) != len(self.stiffnesses):
            return False
        size, (p, m) = self.stack.size, shape
        sides = zip(self.members, [(size, size), (size, m), (p, size), (p, m)], strict=True)
        count = len(self.residual.loads) + len(self.residual.terms)
        noise, columns = self.residual.noise, self.residual.coordinates.shape[1:]
        return (
            all(a.matrices.shape == (len(a.thetas), *side) for a, side in sides)
            and all(a.powers.shape == (len(a.thetas),) for a in self.members)
            and (self.uses.shape, self.powers.shape) == ((count, p + m), (count,))
            and noise is not None
            and noise.shape == columns
            and all(residual.fits(size) for residual in (self.residual, *self.regions))
            and (self.reach is None or self.reach.shape == (len(self.stack.left.thetas), size))
            and 0 <= self.lifts <= size
        )

    def _part(self, stack: Stack, pairs: Pairs, beta: Array | None) -> Estimates:
        left, b, c, d = (member(pairs) for member in stack)
        inputs, given, free = b.shape[2], slice(self.lifts), slice(self.lifts, None)
        # The dual equation is for the free unknowns, as the error is zero on the others.
        z = c.conj().swapaxes(1, 2).copy()
        x, z[:, given] = np.empty(b.shape, complex), 0
        x[:, given] = solved(left[:, given, given], b[:, given])
        loads = b[:, free] - left[:, free, given] @ x[:, given]
        block = left[:, free, free]
        if beta is None:
            # A few random loads give the Frobenius norm of the inverse, as well as is needed.
            trials = np.random.default_rng(0).choice([-1.0, 1.0], (block.shape[1], _TRIALS))
            trials = np.broadcast_to(trials / _TRIALS**0.5, (len(block), *trials.shape))
            loads = np.concatenate([loads, trials], axis=2)
        count = loads.shape[2]
        if self._is_symmetric(stack):  # Then the dual equation is the conjugate one.
            found = solved(block, np.concatenate([loads, z[:, free].conj()], axis=2))
            z[:, free] = found[..., count:].conj()
        else:
            found = solved(block, loads)
            z[:, free] = solved(block.conj().swapaxes(1, 2), z[:, free])
        x[:, free] = found[..., :inputs]
        norm = np.linalg.norm(found[..., inputs:count], axis=(1, 2))
        gain = self.safety * np.where(norm > 0, norm, np.inf) if beta is None else 1 / beta
        states = np.concatenate([x, z], axis=2).transpose(1, 0, 2)
        thetas = self._thetas(pairs, inputs)
        u = states.reshape(len(states), thetas.shape[1])
        norms = self._norms(u, thetas, pairs, beta)
        floors = self.residual.floor([u], thetas).reshape(norms.shape)

        def outer(dual: Array, primal: Array) -> Array:
            return dual[:, inputs:, None] * primal[:, None, :inputs]

        lengths, values = column_norms(states[free]), c @ x
        noise = outer(lengths, floors) + outer(floors, lengths)
        if self.reach is not None:  # Term by term, which no contrast magnifies.
            sizes = np.sqrt(np.tensordot(self.reach**2, abs(states) ** 2, 1))
            by_term = zip(abs(stack.left.weights(pairs)).T, sizes, strict=True)
            direct = sum(EPS * w[:, None, None] * outer(v, v) for w, v in by_term)
            loaded = self.residual.floor([0 * u], thetas).reshape(floors.shape)
            noise = np.minimum(noise, direct + outer(lengths, loaded) + outer(loaded, lengths))
        noise *= _ROUNDINGS
        noise += tolerance(abs(values)) + _ROUNDINGS * EPS * (abs(c) @ abs(x) + abs(d))
        if self.lifts:  # A value that is exactly zero there takes up round-off from the others.
            noise += _LEAK * abs(values).max(axis=(1, 2), keepdims=True)
        errors = outer(norms + floors, norms + floors) * gain[:, None, None] + noise
        floor = outer(floors, floors) * gain[:, None, None] + noise
        broken = ~np.isfinite(errors)
        return Estimates(
            np.where(broken, 0, values + d),
            np.where(broken, np.inf, errors),
            np.where(broken, 0, floor),
        )

    def _is_symmetric(self, stack: Stack) -> bool:
        """Tell whether the terms are real, and all serve both equations, as Hermitian ones do."""
        shared = bool(self.uses[len(self.residual.loads) :].all())
        return shared and stack.left.matrices.dtype.kind != "c"

    def _thetas(self, pairs: Pairs, inputs: int) -> Array:
        """Return the coefficients of the residuals: pair by pair, a column for each port."""
        factors = self.residual.thetas(pairs.samples)[:, pairs.which]
        thetas = (factors * pairs.s ** self.powers[:, None])[:, :, None] * self.uses[:, None, :]
        thetas[..., inputs:] = thetas[..., inputs:].conj()
        return thetas.reshape(len(thetas), -1)  # type: ignore[no-any-return]

    def _norms(self, u: Array, thetas: Array, pairs: Pairs, beta: Array | None) -> Array:
        """Return the dual norms of the residuals, of the shape ``(pairs, inputs + outputs)``."""
        parts = [column_norms(_coordinates(r, u, thetas)) for r in (self.residual, *self.regions)]
        norms = np.reshape(parts, (len(parts), len(pairs.s), self.uses.shape[1]))
        if beta is not None:
            for inside, stiffness in zip(norms[1:], self.stiffnesses, strict=True):
                rho = evaluate(stiffness, pairs.samples)[pairs.which]
                inside *= np.sqrt(beta / np.maximum(rho, beta))[:, None]
        return column_norms(norms)


def _coordinates(residual: ResidualNorm, u: Array, thetas: Array) -> Array:
    """Return those of the residuals. Real ones act on real and imaginary parts side by side."""
    loads = len(residual.loads)
    if residual.coordinates.dtype.kind == "c":
        return residual.residuals(u[:, None], thetas)
    images = np.ascontiguousarray(u[:, None] * thetas[loads:], complex).view(float)
    factors = np.ones((len(thetas), images.shape[2]))
    factors[:loads] = np.ascontiguousarray(thetas[:loads], complex).view(float)
    return residual.residuals(images, factors).view(complex)
