"""The passive fit that is nearest to the data, for given poles.

Passivity says that ``Re uᴴ G(iω) v ≤ 1`` for all ω and all unit vectors; for an impedance, that
``-Re vᴴ G(iω) v ≤ 0``. Each of these is linear in the residues, so the problem is convex. It is
solved by cutting planes: add the conditions that are violated most, and find the least change that
meets all so far. A grid finds violations cheaply, and the exact test has the last word.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.optimize

from morfunc._base.checks import Array
from morfunc.errors import SolverError
from morfunc.learn.rational.fitted import rms
from morfunc.learn.rational.passivity import SLACK, as_scattering
from morfunc.learn.rational.poles import Fit, fractions
from morfunc.learn.rational.states import Modes, as_modes
from morfunc.systems import LinearSystem, peak_gain

#: Rounds of cuts, and exact tests. What violation the cuts leave is taken off all frequencies.
_ROUNDS, _TESTS = 150, 40
#: A violation below this share of the RMS error is cheaper to take off than to cut.
_SMALL = 0.05
#: The weight of all frequencies, over the error. Without any, each cut would make new violations
#: outside the band.
_OUTSIDE = 0.1


def made_passive(fit: Fit, shape: tuple[int, int], kind: str) -> Modes:
    """Change the residues and the constant of a fit as little as passivity allows."""
    poles, scattering = fit.poles, kind == "scattering"
    grid, heaviest = _grid(fit), float(fit.data.weights.max())
    size = rms(fit.data.weights[:, None] * fit.data.values) / heaviest
    columns = _columns(grid, poles)
    weight = _OUTSIDE * max(fit.error, 1e-6)
    q, metric = np.linalg.qr(np.vstack([fit.r, weight * columns.real, weight * columns.imag]))
    unmix = scipy.linalg.solve_triangular(metric, np.eye(len(metric)))
    # The pull is towards the nearest passive values, as the fit's own may be huge out there.
    excess, left, right = _excess((columns @ fit.coefficients).reshape(-1, *shape), scattering)
    surplus = (left * np.maximum(excess, 0)[:, None]) @ right.conj().swapaxes(1, 2)
    surplus = weight * surplus.reshape(len(grid), -1)
    pull = q[len(metric) :].T @ np.vstack([surplus.real, surplus.imag])
    start = coefficients = fit.coefficients - unmix @ pull
    cuts, bounds, rounds, cost = np.zeros((0, start.size)), np.zeros(0), 0, 0.0
    for _ in range(_TESTS):
        while True:
            excess, left, right = _excess((columns @ coefficients).reshape(-1, *shape), scattering)
            worst = excess[:, 0]
            small = max(_SMALL * max(fit.error * size, cost), SLACK * size)
            if worst.max() <= small or (rounds := rounds + 1) > _ROUNDS:
                break
            padded = np.pad(excess, ((1, 1), (0, 0)), constant_values=-np.inf)
            at, which = np.nonzero((excess > 0) & (excess > padded[:-2]) & (excess >= padded[2:]))
            entries = left[at, :, which].conj()[:, :, None] * right[at, :, which][:, None]
            entries = entries.reshape(len(at), -1)
            new = ((columns[at] @ unmix)[:, :, None] * entries[:, None]).real.reshape(len(at), -1)
            room = scattering - ((columns[at] @ start) * entries).real.sum(axis=1)
            norms = np.linalg.norm(new, axis=1)
            cuts, bounds = np.vstack([cuts, new / norms[:, None]]), np.r_[bounds, room / norms]
            change, active = _shortest(cuts, bounds)
            # Cuts that have just gone slack often return, so the latest ones stay.
            active[-4 * len(at) :] = True
            cuts, bounds = cuts[active], bounds[active]
            coefficients = start + unmix @ change.reshape(start.shape)
            cost = float(np.linalg.norm(change)) / fit.data.values.size**0.5 / heaviest
        # A little more than the grid shows, for the peaks between its points.
        shift, safe = max(worst.max(), 0) + small / 2, coefficients.copy()
        if scattering:
            safe /= 1 + shift
        else:
            safe[-1] += shift * np.eye(shape[0]).ravel()
        modes = as_modes(poles, safe, shape)
        gain, frequency = peak_gain(as_scattering(LinearSystem(*modes.matrices()), kind))
        if gain <= 1 + SLACK / 2:
            return modes
        grid = np.union1d(grid, frequency * (1 + np.array([-1e-2, -1e-3, 0, 1e-3, 1e-2])))
        columns = _columns(grid, poles)
    raise SolverError("the fit could not be made passive; try another size, or passive=False")


def with_spare_poles(fit: Fit, pairs: int) -> Fit:
    """Add damped pairs on each open side of the band, with which a fit can turn passive there."""
    lowest, steps = abs(fit.data.s).min(), (np.arange(pairs) + 0.5) / pairs
    above = (1j - 1 / pairs) / steps
    below = lowest * (1j * steps - 1 / pairs) if lowest else []
    return fit.moved(np.r_[fit.poles, above, below])


def _grid(fit: Fit) -> Array:
    """Return frequencies from 0 to infinity, which resolve each resonance."""
    poles, band = fit.poles[:, None], abs(fit.data.s)
    near = poles.imag + poles.real * np.tan(np.linspace(-1.45, 1.45, 25))
    radii = np.r_[abs(fit.poles), band[band > 0].min(), 1]
    wide = np.geomspace(radii.min() / 100, radii.max() * 100, 400)
    return np.unique(np.r_[0, abs(near).ravel(), wide, np.linspace(0, 1.5, 200), np.inf])


def _columns(grid: Array, poles: Array) -> Array:
    """Return `fractions` on a grid whose last frequency is infinity."""
    finite = fractions(1j * grid[:-1], poles)
    return np.vstack([finite, np.eye(finite.shape[1])[-1]])


def _excess(values: Array, scattering: bool) -> tuple[Array, Array, Array]:
    """Return by how much each ``Re uᴴ G v`` is too large, worst first, and the columns u and v."""
    if scattering:
        left, gains, right = np.linalg.svd(values, full_matrices=False)
        return gains - 1, left, right.conj().swapaxes(1, 2)
    losses, vectors = np.linalg.eigh((values + values.conj().swapaxes(1, 2)) / 2)
    return -losses, -vectors, vectors


def _shortest(cuts: Array, bounds: Array) -> tuple[Array, Array]:
    """Return the shortest `x` with ``cuts @ x ≤ bounds``, and which of the cuts hold it.

    Its dual is a least-squares problem in positive numbers (Lawson and Hanson, 1974).
    """
    scale = -bounds.min()
    if scale <= 0:
        return np.zeros(cuts.shape[1]), np.zeros(len(cuts), bool)
    # The triangle has the same solution and is smaller. The ridge tells equal cuts apart.
    matrix = np.vstack([cuts.T, -bounds / scale, 1e-7 * np.eye(len(cuts))])
    target = np.arange(len(matrix)) == cuts.shape[1]
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, target]), mode="r"))[:-1]
    weights = scipy.optimize.nnls(triangle[:, :-1], triangle[:, -1], maxiter=30 * len(cuts))[0]
    return -scale * (weights @ cuts) / (1 + weights @ bounds / scale), weights > 0
