"""Values of a transfer function at many points."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array
from morfunc._base.threads import chunks, small_blas, thread_map
from morfunc.errors import SolverError
from morfunc.solvers.direct import factorize_dense
from morfunc.solvers.factorization import STABLE, SUSPECT, draws
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import dense

#: An eigendecomposition takes as long as so many dense factorizations.
_WORTH = 30
#: A sparse factorization takes about as long as this many flops of an eigendecomposition over n³.
_SPARSE_COST = 4e5
#: Beyond this size, a sparse system is never made dense.
_LARGEST = 2000
#: A sum over modes is accepted if its estimated error is this fraction of the value ...
_RTOL = 1e-10
#: ... or this fraction of the largest value in its row and of that in its column.
_FLOOR = 1e-13
#: The numbers that one task works on: 2 MiB, which stay in the cache.
CHUNK = 2**17
#: Up to this size, factorizing many matrices in one call pays.
STACKED = 100


def transfer(form: Form, s: Array) -> Array:
    """Return ``G(s)``, of shape ``(len(s), outputs, inputs)``, for a form without parameters."""
    values = np.zeros((len(s), *form.d.shape), complex)
    pencil, todo = form.pencil, np.arange(len(s))
    if not values.size or not pencil.space.dim:
        return values + form.d
    size = pencil.space.dim * (len(form.left) - 1)
    many = len(s) > _WORTH * (len(form.left) - 1) ** 3
    cheap = size <= _LARGEST and size**3 <= _SPARSE_COST * len(s)
    if pencil.matrices is not None and many and (cheap or not pencil.sparse):
        with small_blas(size):
            values, accepted = _by_modes(form.first_order, s)
        todo = todo[~accepted]
    if pencil.matrices is not None and pencil.space.dim <= STACKED and len(todo) > 1:
        values[todo], accepted = by_stacks(form, s[todo])
        todo = todo[~accepted]

    def one(point: complex) -> Array:
        return form.observed(pencil.solver(point).solve(form.b), point)

    points = s[todo].tolist()
    if points:
        values[todo] = thread_map(one, points) if pencil.thread_safe else list(map(one, points))
    return values + form.d


def _by_modes(form: Form, s: Array) -> tuple[Array, Array]:
    """Return sums over the modes, and whether each is accurate.

    With ``K = σ E - A`` and ``K⁻¹ E = V Θ V⁻¹``, the response is

        C V (1 + (s - σ) Θ)⁻¹ V⁻¹ K⁻¹ B.

    Unlike ``E⁻¹ A``, this suits a singular `E` and penalty rows. The residual of the eigenvectors
    gives the error to first order, so defective matrices and poles show by themselves.
    """
    (minus_a, e), size = map(dense, form.matrices("modes")), form.pencil.space.dim
    moduli = abs(s[s != 0])
    # The odd factor keeps it off the round numbers at which poles like to be.
    sigma = 1.37 * float(np.exp(np.log(moduli).mean())) if len(moduli) else 1.37
    shifted, rows = sigma * e + minus_a, form.c[0].data.conj().T
    try:
        solve = factorize_dense(shifted).solve
        thetas, modes = scipy.linalg.eig(solve(e), check_finite=False)
        if not thetas.imag.any():
            thetas = thetas.real
        duals = np.linalg.inv(modes)
        residuals = solve(e @ modes - (shifted @ modes) * thetas)
        loads = solve(form.b.data)
    except (SolverError, np.linalg.LinAlgError):
        return np.zeros((len(s), *form.d.shape), complex), np.zeros(len(s), bool)
    b, c = duals @ loads, rows @ modes
    residues = (c.T[:, :, None] * b[:, None, :]).reshape(size, -1)
    # What rounding, and the error of the inverse, make of the two factors of each residue.
    b_noise = abs(duals @ (loads - modes @ b)) + EPS * abs(b)
    c_noise = EPS * abs(rows) @ abs(modes)
    noise = abs(c.T[:, :, None]) * b_noise[:, None, :] + c_noise.T[:, :, None] * abs(b[:, None, :])
    coupling = abs(duals @ residuals) + np.diag(EPS * abs(thetas))

    def part(points: slice) -> tuple[Array, Array]:
        distances = s[points, None] - sigma
        with np.errstate(all="ignore"):
            weights = 1 / (1 + distances * thetas)
            values, sizes = (weights @ residues).reshape(-1, *form.d.shape), abs(weights)
            left = (sizes[:, None, :] * abs(c)).reshape(-1, size) @ coupling
            left = left.reshape(len(sizes), -1, size) * (abs(distances) * sizes)[:, None, :]
            errors = left.reshape(-1, size) @ abs(b)
            errors = errors.reshape(values.shape) + (sizes @ noise.reshape(size, -1)).reshape(
                values.shape
            )
            found = abs(values)
            accepted = (errors <= tolerance(found)) & np.isfinite(found)
        return values, accepted.all(axis=(1, 2))

    length = max(CHUNK // (size * len(c)), 16)
    values, accepted = zip(*thread_map(part, chunks(len(s), length)), strict=True)
    return np.concatenate(values), np.concatenate(accepted)


def tolerance(sizes: Array) -> Array:
    """Return the error that `transfer` allows itself, given the moduli of ``G(s) - D``."""
    peers = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
    return _RTOL * sizes + _FLOOR * peers  # type: ignore[no-any-return]


def by_stacks(form: Form, s: Array) -> tuple[Array, Array]:
    """Return the values from one factorization each, and whether each can be trusted."""
    matrices, size = np.array(form.matrices("a response")), form.pencil.space.dim
    rows = np.array([c.data.conj().T for c in form.c])

    def part(points: slice) -> tuple[Array, Array]:
        powers = s[points, None] ** np.arange(len(matrices))
        x, accepted = solve_stack(np.tensordot(powers, matrices, 1), form.b.data)
        return np.tensordot(powers[:, : len(rows)], rows, 1) @ x, accepted

    values, accepted = zip(*thread_map(part, chunks(len(s), CHUNK // size**2 + 1)), strict=True)
    return np.concatenate(values), np.concatenate(accepted)


def solve_stack(matrices: Array, b: Array) -> tuple[Array, Array]:
    """Solve with each matrix of a stack, and tell where a trial solve leaves no doubt.

    The trial is that of `Factorization`: a backward error by rows, and Bauer's condition number.
    """
    magnitudes = abs(matrices)
    sums = magnitudes.sum(axis=2, keepdims=True)
    trial = sums * draws(matrices.shape[1])[:, None]
    loads = np.concatenate([np.broadcast_to(b, (len(matrices), *b.shape[-2:])), trial], axis=2)
    with np.errstate(all="ignore"):
        try:
            # With rows of equal weight, a unit row is its own pivot and keeps its value exactly.
            x = np.linalg.solve(matrices * (1 / sums), loads * (1 / sums))
        except np.linalg.LinAlgError:
            return np.zeros_like(loads[..., :-1]), np.zeros(len(matrices), bool)
        reach = magnitudes @ abs(x) + abs(loads)
        stable = (abs(matrices @ x - loads) <= STABLE * reach).all(axis=(1, 2))
        regular = (reach[..., -1:] < SUSPECT * trial).all(axis=(1, 2))
    return np.where((stable & regular)[:, None, None], x[..., :-1], 0), stable & regular
