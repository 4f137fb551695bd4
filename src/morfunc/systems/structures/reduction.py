"""Reducing a structure by its modes: `modal_truncation` and `craig_bampton`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from morfunc._base.checks import EPS, Array, as_indices, warn
from morfunc.errors import AbilityError, InputError, SolverError
from morfunc.linalg.orthogonal import orthonormalize
from morfunc.models.history import History
from morfunc.operators.base import apply
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.structures.body import Body, as_frame, body_of
from morfunc.systems.structures.congruence import congruent
from morfunc.systems.structures.damping import rayleigh
from morfunc.systems.structures.eigenpairs import lowest
from morfunc.systems.structures.rounding import has_losses
from morfunc.systems.structures.vibration import as_size, upright, warn_if_fewer
from morfunc.vectors.array import Vectors, concat, entries_of, wrap

__all__ = ["craig_bampton", "modal_truncation", "rayleigh"]

#: Eigenvalues that agree to this are one multiple frequency, which rounding has parted.
_EQUAL = 1e-6
#: A static displacement counts down to this share of the whole, in the norm of the strain energy.
_STATIC = 1e-10
#: Conjugate gradients take two or three steps, and some dozens if K is all but singular.
_STEPS = 200
#: A residual vector whose mass is below this, at the energy of the first mode left out, has none.
_MASSLESS = 1e-13


def modal_truncation(
    frame: SecondOrderSystem, size: int, *, static: bool = True, mu: Any = None
) -> SecondOrderSystem:
    """Reduce a structure to its lowest modes Φ, and what they miss of its static response.

    The basis is Φ, and then the residual vectors ``K⁻¹ (B - M Φ Φᴴ B)``: at most one for each
    input. With them the static response is exact; for a free body, that is its deformation while
    the load accelerates it (inertia relief). The reduced `M` and `K` are diagonal, with rising
    frequencies, so ``truncate(k)`` with ``k ≤ size`` leaves the lowest `k` modes alone.
    If inputs move supports, the last coordinates are those motions.

    Parameters
    ----------
    frame
        A structure as for `modes`. Its damping may be any, and is projected.
    size
        How many modes. If that splits a multiple frequency, the result depends on an arbitrary
        choice among its shapes, and a warning says so.
    static
        Whether to add the residual vectors. They need all rigid motions to be among the modes.
    mu
        Where the basis is computed, by default at the centre of the parameters. The result keeps
        the parameters, but is exact only there.

    Examples
    --------
    >>> import numpy as np
    >>> from morfunc.systems import SecondOrderSystem, modal_truncation
    >>> k = 2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1)
    >>> chain = SecondOrderSystem(np.eye(9), None, k, np.eye(9)[0], np.eye(9)[0])
    >>> small = modal_truncation(chain, 2)
    >>> small.size, small.output(), chain.output()
    (3, array([[0.9]]), array([[0.9]]))
    """
    size = as_size(size, as_frame(frame, "modal_truncation").size, 0 if static else 1)
    body, loads, _, lifts = _loaded_body(frame, mu, "modal_truncation")
    values, x = lowest(body, size + 1)
    if static and len(values) > size and values[size] == 0:
        raise InputError(
            f"the structure has more than {size} rigid motions, and a static response needs them "
            "all among the modes; raise size (a free solid has 6), or pass static=False"
        )
    history = _history("modal_truncation", values, size)
    x = upright(x[:size])
    if static:
        x = concat([x, _residual_vectors(body, values, x, loads)])
    if not len(x):
        raise InputError("nothing is left of the structure: it has no mode, and no load moves it")
    rigid = np.eye(len(x), int((values[:size] == 0).sum()))
    return congruent(frame, body, x, rigid, lifts, history)


def craig_bampton(
    frame: SecondOrderSystem, interface: ArrayLike, size: int, *, mu: Any = None
) -> SecondOrderSystem:
    """Reduce a component to the displacements of its interface, and some modes of its interior.

    With `b` for the interface and `i` for the rest, the basis is ``[[I, 0], [-Kᵢᵢ⁻¹ Kᵢᵦ, Φ]]``,
    where Φ are the lowest modes with the interface held (Craig and Bampton, 1968). The static
    response to loads on the interface is exact, a free body keeps its rigid motions, and the
    frequencies are upper bounds of the true ones. If inputs move supports, the residual vectors of
    the interior and those motions come last.

    Parameters
    ----------
    frame
        A structure as for `modes`, with matrices.
    interface
        Indices of unknowns, or a mask. They are the first reduced coordinates, in this order. Held
        at zero, they must leave the interior no rigid motion.
    size
        How many modes follow them; 0 gives Guyan's static condensation. As in `modal_truncation`,
        a size that splits a multiple frequency gets a warning.
    mu
        As in `modal_truncation`.

    Examples
    --------
    >>> import numpy as np
    >>> from morfunc.systems import SecondOrderSystem, craig_bampton
    >>> k = np.array([[2, -2, 0], [-2, 4, -2], [0, -2, 2]])
    >>> bar = SecondOrderSystem(np.eye(3), None, k, [1, 0, 0], [0, 0, 1])
    >>> craig_bampton(bar, [0, 2], 0).matrices()[2]
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    indices = as_indices(interface, as_frame(frame, "craig_bampton").size, "unknowns")
    size = as_size(size, frame.size - len(np.unique(indices)), 0, "the interior")
    body, _, pulls, lifts = _loaded_body(frame, mu, "craig_bampton")
    if not body.has_matrices:
        raise AbilityError(
            "craig_bampton needs the matrices K and M, which these operators do not show; export "
            "them, or use modal_truncation"
        )
    ends = _positions(indices, body.free)
    interior = body.part(~np.isin(np.arange(body.size), ends))
    solve = interior.solver(0.0)
    values, shapes = lowest(interior, size + 1, (0.0, solve)) if solve else (np.zeros(1), None)
    if solve is None or shapes is None or not values.all():
        lowest(body, 1)  # This raises if the fault is with K itself.
        raise InputError(
            "the interface does not hold the interior, which can still move without strain; add "
            "unknowns to it, such as all directions of three nodes that are not in a line"
        )
    history = _history("craig_bampton", values, size)
    units = np.zeros((body.size, len(ends)))
    units[ends, np.arange(len(ends))] = 1
    moved = wrap(body.space, units)
    static = moved - interior.embed(solve(interior.restrict(apply(body.k.operator, moved))))
    shapes = upright(shapes[:size])
    if len(pulls):
        shapes = concat(
            [shapes, _residual_vectors(interior, values, shapes, interior.restrict(pulls))]
        )
    x = concat([static, interior.embed(shapes)])
    if not len(x):
        raise InputError("nothing is left of the structure: give it an interface, or some modes")
    rigid = np.pad(_rigid_combinations(body, static), ((0, len(x) - len(ends)), (0, 0)))
    return congruent(frame, body, x, rigid, lifts, history)


class _Loaded(NamedTuple):
    body: Body
    #: The forces of each input on the body, and those that come through the supports.
    loads: Vectors
    pulls: Vectors
    #: Vectors of the whole space that span the motions of the supports, and are zero elsewhere.
    lifts: Vectors


def _loaded_body(frame: SecondOrderSystem, mu: Any, purpose: str) -> _Loaded:
    """Return the body at `mu` or at the centre, with what the inputs do to it."""
    centre = frame.parameters.grid(1)[0] if mu is None and frame.parameters else mu
    body, loads = body_of(frame, centre, purpose)
    own = body.restrict(loads)
    still = _Loaded(body, own, own[:0], loads[:0])
    if body.free.all() or not entries_of(loads)[~body.free].any():
        return still
    # A force on a penalty row moves nothing, but a prescribed displacement does.
    held = loads - body.embed(own)
    if not (moving := _moves_supports(frame, centre, held, body.embed(own))).any():
        return still
    if not body.has_matrices:
        warn(
            "B loads rows that are supports, which stay at zero in the reduced structure; set "
            "those rows of B to zero. To move supports, export the matrices"
        )
        return still
    k = frame.matrices(centre)[2]
    pivots = np.where(k.diagonal() != 0, k.diagonal().real, np.inf)
    motions = held.data * moving / pivots[:, None]
    pulls = body.restrict(wrap(body.whole, -(k.real if has_losses(k) else k) @ motions))
    weights = scipy.sparse.diags_array(np.where(np.isinf(pivots), 1, abs(pivots)), format="csr")
    lifts = orthonormalize(wrap(body.whole, motions[:, moving]), product=weights, rtol=_STATIC)
    return _Loaded(body, own + pulls, pulls[moving], lifts * (1 / lifts.amax()[1]))


def _moves_supports(frame: SecondOrderSystem, mu: Any, held: Vectors, free: Vectors) -> Array:
    """Compare the work of both parts of the loads, each against the stiffness that it meets."""
    works = []
    for loads in (held, free):
        stiffness = abs(loads.pairwise_inner(apply(frame.K, loads, frame.parameters.parse(mu))))
        works.append(loads.norm() ** 4 / np.where(stiffness > 0, stiffness, np.inf))
    return np.asarray(works[0] > _STATIC * works[1])


def _history(method: str, values: Array, size: int) -> History:
    """Warn of a size that does not suit the `values`, which go one past it if they can."""
    warn_if_fewer(len(values), size)
    if 0 < size < len(values) and values[size] - values[size - 1] <= _EQUAL * values[size]:
        below = int((values < (1 - _EQUAL) * values[size]).sum())
        warn(
            f"size={size} splits the multiple frequency {values[size] ** 0.5:.6g} rad/s, so the "
            f"result keeps an arbitrary part of its shapes; pass size={below}, or more than {size}"
        )
    return History(method, "size" if len(values) >= size else "rank")


def _residual_vectors(body: Body, values: Array, shapes: Vectors, loads: Vectors) -> Vectors:
    """Return what the modes miss of the static response, as vectors that make K and M diagonal."""
    k, m, size = body.k.operator, body.m.operator, len(shapes)
    if size == body.size:
        return shapes[:0]
    inertia, forces = apply(m, shapes), shapes.inner(loads)
    reference = max(values.max(initial=0), body.scale * (not values.any()))
    covered = (abs(forces) ** 2).T @ (1 / np.where(values[:size] > 0, values[:size], reference))
    x = _deflection(body, shapes, inertia, loads - inertia @ forces, covered)
    x = x[body.k(x) > _STATIC**2 * covered]
    for _ in range(2):  # Nearly equal loads leave differences that are mostly round-off.
        x = orthonormalize(x - shapes @ inertia.inner(x), product=k, rtol=_STATIC)
    if not len(x):
        return x
    masses, turn = np.linalg.eigh(x.gramian(m))
    masses = np.where(masses * reference > _MASSLESS, masses, 1 / reference)
    return upright(x @ (turn / np.sqrt(masses))[:, ::-1])


def _deflection(body: Body, shapes: Vectors, inertia: Vectors, b: Vectors, known: Array) -> Vectors:
    """Solve ``K x = b`` apart from the modes, by conjugate gradients with the shifted factors.

    `known` is the strain energy that each load has in the modes, which sets the accuracy.
    """
    solve = body.shifted[1]
    x = direction = b * 0.0
    former, energy = np.ones(len(b)), known
    for _ in range(_STEPS):
        b = b - inertia @ shapes.inner(b)
        z = solve(b)
        z = z - shapes @ inertia.inner(z)
        error = abs(z.pairwise_inner(b))
        if not (active := error > EPS * _STATIC * energy).any():
            return x
        direction = z + direction * (active * error / former)
        image = apply(body.k.operator, direction)
        length = active * error / np.where(active, direction.pairwise_inner(image).real, 1)
        x, b = x + direction * length, b - image * length
        former, energy = np.where(active, error, 1), energy + length * error
    raise SolverError(
        "the static response has not converged, as K is all but singular apart from the modes; "
        "raise size, or pass static=False"
    )


def _positions(indices: Array, free: Array) -> Array:
    """Check the interface, and return where its unknowns lie among the free ones."""
    unique, counts = np.unique(indices, return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"the interface names unknown {unique[counts.argmax()]} more than once; list each "
            "once, or pass a mask of booleans"
        )
    if not free[indices].all():
        raise InputError(
            f"unknown {indices[~free[indices]][0]} of the interface is held by a unit row or a "
            "penalty; leave it out, or export the structure without that support"
        )
    return np.asarray(np.cumsum(free)[indices] - 1)


def _rigid_combinations(body: Body, static: Vectors) -> Array:
    """Return the displacements of the interface that strain nothing, as columns."""
    if not len(static):
        return np.zeros((0, 0))
    # In these units every entry of the condensed stiffness has the same rounding error.
    errors = body.k.round_off(static)
    units = 1 / np.sqrt(np.where(errors > 0, errors, 1))
    condensed = static.gramian(body.k.operator) * units * units[:, None]
    values, directions = scipy.linalg.eigh((condensed + condensed.conj().T) / 2)
    directions = directions * units[:, None]
    motions, floor = static @ directions, EPS * abs(values).max()
    rigid = abs(values) <= body.k.round_off(motions) + floor
    if (doubtful := values <= body.k.noise(motions) + floor).sum() > rigid.sum():
        # With lost digits, or a negative energy, only the modes of the whole body can tell.
        rigid = np.arange(len(values)) < (lowest(body, doubtful.sum())[0] == 0).sum()
    return np.asarray(directions[:, rigid])
