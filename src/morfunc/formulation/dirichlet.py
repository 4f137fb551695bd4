"""`Dirichlet`: unknowns whose values are given."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from morfunc._base.checks import describe, read_only
from morfunc._base.record import Record, record
from morfunc.errors import InputTypeError
from morfunc.operators.convert import as_operator
from morfunc.parameters.coefficients import split
from morfunc.parameters.expressions import as_expression, is_coefficient
from morfunc.protocols import Operator


@record
class Dirichlet(Record):
    """Given values for some unknowns, to pass to a model as ``dirichlet=``.

    The model's equations for these unknowns are ignored, so its matrices may be as they were
    assembled, or have unit rows; their columns must be kept. Reductions lift the values, so that
    they are exact in every reconstructed solution. A solver's space needs `from_numpy`.

    Parameters
    ----------
    dofs
        Distinct indices, or a mask.
    values
        A number or a coefficient for all of them; or a vector or an affine sum of vectors, with an
        entry for each of the `dofs` or for each unknown. Coefficients may hold `morfunc.time`.

    Examples
    --------
    >>> import morfunc as mf
    >>> rod = [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    >>> ends = mf.Dirichlet([0, 2], mf.affine([1, mf.Parameter("g", 0, 9)], [[1, 0], [0, 1]]))
    >>> mf.StationaryModel(rod, None, dirichlet=ends).solve(5).to_numpy().ravel()
    array([1., 3., 5.])
    """

    dofs: NDArray[np.intp]
    values: Operator

    def __init__(self, dofs: ArrayLike, values: Any = 0) -> None:
        given = np.atleast_1d(dofs)
        # As a file gives them: in one row or column, and as floats.
        given = given.ravel() if given.size in given.shape else given
        indices = np.flatnonzero(given) if given.dtype == bool else given
        if indices.dtype.kind == "f" and (abs(indices) < 2**53).all() and not (indices % 1).any():
            indices = indices.astype(np.intp)
        if given.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise InputTypeError(
                f"Dirichlet dofs must be indices or a mask, got {given.dtype} in {describe(dofs)}"
            )
        if is_coefficient(values):
            factor, rest = split(as_expression(values, "a Dirichlet value"))
            values = rest * np.full(len(indices), factor)
        self._set(
            dofs=read_only(indices.astype(np.intp)),
            values=as_operator(values, "the Dirichlet values"),
        )


@record
class FoundDirichlet(Dirichlet):
    """The values of a reduced model whose full model has boundary rows, and no `dirichlet`."""

    __init__ = Dirichlet.__init__
