"""Writing a small first-order system as one of second order."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from morfunc._base.checks import Array
from morfunc.errors import InputError
from morfunc.systems.balance.lyapunov import Small
from morfunc.systems.base import S
from morfunc.systems.equations.weights import ODD
from morfunc.vectors.array import Vectors, wrap
from morfunc.vectors.block_space import BlockSpace

#: A change of coordinates may lose this many of the 16 digits.
_CONDITION = 1e8
#: Inputs whose directions differ by less than this are dependent.
_DEPENDENT = 1e-13


def as_structure(frame: S, system: Small, d: Array, states: Vectors) -> S:
    """Return a second-order system with half the states, and the same transfer function.

    Any ``q = T z`` with ``T b = 0`` has ``q' = T a z``, so ``(q, q')`` is a state if ``[T; T a]``
    is regular. `T` is taken near the dominant displacements among the `states`, which are
    ``(x, x')`` of the `frame`. The basis holds the displacements that belong to `q` at rest.
    """
    if d.any():
        raise InputError(
            "irka cannot keep the feedthrough of a load on a massless unknown in second-order "
            "form; reduce frame.first_order(), or use moment_matching"
        )
    both = BlockSpace([frame.space] * 2)
    x, (a, b, c) = both.split(wrap(both, states.data))[0], system
    if len(a) % 2:
        # A state that no input reaches and no output sees makes the number even.
        a = scipy.linalg.block_diag(a, -ODD * abs(np.linalg.eigvals(a)).max())
        padding = np.eye(len(x), len(a))
        b, c, x = padding.T @ b, c @ padding, x @ padding
    size, lengths = len(a) // 2, np.linalg.norm(b, axis=0)
    if not size:
        raise InputError("no input of this structure reaches an output, so irka has nothing to fit")
    free = scipy.linalg.null_space((b / np.where(lengths > 0, lengths, 1)).conj().T, _DEPENDENT)
    if free.shape[1] < size:
        raise InputError(
            f"irka needs a displacement for each of the {len(a) - free.shape[1]} independent "
            f"inputs of a structure, but got {size}; raise size, or reduce frame.first_order()"
        )
    gramian = (x @ free).gramian()
    dominant = np.linalg.eigh(gramian if np.iscomplexobj(a) else gramian.real)[1][
        :, : -size - 1 : -1
    ]
    rng = np.random.default_rng(0)
    # Almost every choice is regular, so a little chance mends one that is not.
    for chance in (0, 1e-2, 1, 1, 1):
        t = (free @ (dominant + chance * rng.standard_normal(dominant.shape))).conj().T
        change = np.vstack([t, t @ a])
        if np.linalg.cond(change / np.linalg.norm(change, axis=1, keepdims=True)) < _CONDITION:
            break
    else:
        raise InputError(
            f"the best system with {2 * size} poles has no second-order form; take another size, "
            "or reduce frame.first_order()"
        )
    back = np.linalg.inv(change)
    forces, outputs = -t @ a @ a @ back, c @ back
    return frame.with_(
        M=np.eye(size),
        D=forces[:, size:],
        K=forces[:, :size],
        B=t @ a @ b,
        C=outputs[:, :size],
        Cv=outputs[:, size:],
        basis=x @ back[:, :size],
    )
