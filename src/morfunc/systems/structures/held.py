"""Finding the unknowns of a structure that its supports hold at zero.

An export keeps them as unit rows or as penalty rows. Either kind would give modes that the
structure does not have, often the lowest ones.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array, Matrix, warn
from morfunc.formulation.rows import NEGLIGIBLE, matrix_terms
from morfunc.operators.base import apply, expand
from morfunc.operators.structure import coupling, off_diagonal
from morfunc.protocols import Operator
from morfunc.systems.equations.explicit import prescribed
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.vectors.array import Vectors, entries_of

#: The feedback below which a row that has the same diagonal entry in K and M is a penalty row.
_WEAK = 1e-7
#: Beside a neighbour's diagonal, the entries of a penalty row are of this size or more, while
#: those that round-off leaves in a diagonal matrix are not.
_ORDINARY = 1e-3


def held_rows(frame: SecondOrderSystem, k: Matrix, m: Matrix, loaded: Array) -> Array:
    """Return the mask of the boundary rows. `k` and `m` are the CSR arrays at one parameter."""
    if frame.history is not None:
        return leading_rows(frame)  # The uncoupled rows of a reduced system are its modes.
    # The terms show which rows are coupled at any parameter.
    springs = [k, *(term for _, term in matrix_terms(frame.K))]
    others = [m, *(term for part in (frame.M, frame.D) if part for _, term in matrix_terms(part))]
    (sprung, read), (coupled, felt) = coupling(springs), coupling(others)
    stiffness, mass = k.diagonal().real, m.diagonal().real
    unused = ~(sprung | read | coupled | felt) & (stiffness == 0) & (mass == 0)
    if not (sprung | coupled).any():
        return np.asarray(unused)

    alone = ~sprung & (stiffness > 0)
    plain = (stiffness == mass) | (stiffness == 1) | (mass == 0) | felt
    sure = alone & (read | (~coupled & plain))
    # Any other uncoupled row may be an oscillator of its own, as it is if an input drives it.
    likely = alone & ~sure & ~loaded & (~coupled | ((stiffness == 1) & sprung.any()))
    if likely.any() and (coupled[likely].any() or not _alike(stiffness[likely] / mass[likely])):
        warn(
            f"{likely.sum()} unknowns, the first of them {likely.argmax()}, have no stiffness to "
            "any other and no load, so they are taken for supports and held at zero; if they can "
            "vibrate, give them a load in B"
        )
    return np.asarray(unused | sure | likely | _penalty_rows(k, stiffness, mass))


def leading_rows(frame: SecondOrderSystem) -> Array:
    """Return the mask of the unknowns that only the inputs move, and that others follow."""
    springs, masses = ([m for _, m in matrix_terms(part)] for part in (frame.K, frame.M))
    shown = len(springs) + len(masses) == len(expand(frame.K)) + len(expand(frame.M))
    return (
        prescribed(springs, masses) if shown and springs and masses else np.zeros(frame.size, bool)
    )


def _alike(ratios: Array) -> bool:
    return len(ratios) > 1 and bool(np.allclose(ratios, ratios[0], atol=0))


def _penalty_rows(k: Matrix, stiffness: Array, mass: Array) -> Array:
    inverse = scipy.sparse.diags_array(1 / np.where(stiffness > 0, stiffness, np.inf))
    relative, ones = abs(off_diagonal(k)) @ inverse, np.ones(len(stiffness))
    # The sum of kᵢⱼ kⱼᵢ / (kᵢᵢ kⱼⱼ) over a row depends on no unit.
    feedback = relative.multiply(relative.T) @ ones
    twins = np.isclose(stiffness, mass, rtol=_WEAK, atol=0)
    weak = (feedback > 0) & (feedback <= np.where(twins, _WEAK, NEGLIGIBLE))
    found = weak & (relative @ ones >= _ORDINARY)
    # Within a clamped region, all the neighbours of a penalty row are such rows too.
    return np.asarray(weak & (found | (2 * stiffness >= stiffness[found].min(initial=np.inf))))


def probed_rows(k: Operator, m: Operator, probes: Vectors) -> Array:
    """Return the mask of the unit rows of operators that show no matrix, from random signs."""
    signs, alone = entries_of(probes), []
    for operator in (k, m):
        ratios = entries_of(apply(operator, probes)) * signs
        alone.append((abs(ratios - ratios[:, :1]) <= NEGLIGIBLE * abs(ratios)).all(axis=1))
        alone[-1] &= (ratios[:, 0] != 0) | (operator is m)
    found: Array = alone[0] & alone[1]
    return found & ~found.all()
