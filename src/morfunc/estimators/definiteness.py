"""Spectral facts about Hermitian operators that coercivity bounds rest on.

For matrices they are proved, by a Cholesky factorization. An operator that can only be applied
admits no such proof; it is examined on a Krylov space, which finds extreme eigenvalues first.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array
from morfunc.errors import CertificationError
from morfunc.linalg.orthogonal import extend, orthonormalize
from morfunc.operators.affine import weighted_sum
from morfunc.operators.base import apply, inverse
from morfunc.operators.composed import AdjointOperator
from morfunc.operators.matrix import MatrixOperator, explicit
from morfunc.operators.structure import hermitian_part as hermitian_matrix
from morfunc.protocols import Operator
from morfunc.solvers.direct import is_definite
from morfunc.vectors.array import Vectors, concat
from morfunc.vectors.panels import Panels

#: Rounding gives a semidefinite matrix eigenvalues down to about -1e-16 of its diagonal.
_SHIFT = 1e-12
#: What counts as zero in a projected matrix, whose entries come from iterative solves.
_ZERO = 1e-8
#: Enough Lanczos steps to get an extreme eigenvalue to 0.1 % of the spectrum's width.
_STEPS = 40
#: A Ritz value lies inside the spectrum, so a bound has to step back from it.
_MARGIN = 0.99


def hermitian_part(operator: Operator, probes: Vectors) -> Operator | None:
    """Return ``(A + Aᴴ) / 2``, or `None` if that is zero."""
    matrix = explicit(operator)
    if matrix is not None:
        part = hermitian_matrix(matrix.matrix)
        return MatrixOperator._of(part, matrix.solver) if abs(part).sum() else None
    basis = orthonormalize(concat([probes, apply(operator, probes)]))
    projected = basis.inner(apply(operator, basis))
    if _negligible(projected + projected.conj().T, projected):
        return None
    if _negligible(projected - projected.conj().T, projected):
        return operator
    return weighted_sum(np.array([0.5, 0.5]), [operator, AdjointOperator(operator)])


def is_semidefinite(term: Operator, energy: Operator, probes: Vectors) -> bool:
    """Tell whether a Hermitian term of a positive definite `energy` is positive semidefinite."""
    matrix = explicit(term)
    if matrix is None:
        return bool(_ritz_values(term, energy, probes).min(initial=0) >= -_ZERO)
    diagonal = matrix.matrix.diagonal().real
    unused = abs(matrix.matrix) @ np.ones(len(diagonal)) == 0
    shift = scipy.sparse.diags_array(np.where(unused, 1, _SHIFT * diagonal), format="csr")
    return bool((diagonal[~unused] > 0).all()) and is_definite(matrix.matrix + shift)


def smallest_ratio(energy: Operator, product: Operator, probes: Vectors) -> float:
    """Return a close lower bound of ``<v, energy v> / <v, product v>``."""
    bound = _MARGIN / _ritz_values(product, energy, probes).max()
    a, p = explicit(energy), explicit(product)
    while a is not None and p is not None and not is_definite(a.matrix - bound * p.matrix):
        bound /= 2
    return float(bound)


def _ritz_values(operator: Operator, energy: Operator, probes: Vectors) -> Array:
    """Approximate the extreme eigenvalues of ``energy⁻¹ operator`` from inside."""
    solve = inverse(energy)
    basis, images = Panels(energy.source), Panels(energy.source)
    candidate = probes @ np.ones(len(probes))
    while len(basis) < _STEPS and len(new := extend(basis, candidate, energy, _ZERO)[0]):
        image = apply(operator, new)
        basis.append(new)
        images.append(image)
        candidate = solve(image)
    projected = basis.inner(images.joined())
    if not len(basis) or abs(projected - projected.conj().T).max() > _ZERO * max(
        1, abs(projected).max()
    ):
        raise CertificationError("a matrix-free term is not symmetric, or nothing can probe it")
    return np.linalg.eigvalsh(projected)


def _negligible(part: Array, whole: Array) -> bool:
    return bool(abs(part).max(initial=0) <= _ZERO * abs(whole).max(initial=0))
