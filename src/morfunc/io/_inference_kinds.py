"""The types of node for `morfunc.learn.inference`, as part of the table in `_schema`."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse

from morfunc._base.checks import Array
from morfunc.errors import FileFormatError
from morfunc.io._kinds import Kind, Size, Writer, numbers
from morfunc.learn.inference.model import InferredModel
from morfunc.learn.inference.runs import Runs
from morfunc.learn.inference.signals import Delayed, Sampled
from morfunc.learn.inference.stepping import Substeps
from morfunc.learn.inference.terms import Terms
from morfunc.operators.quadratic import QuadraticOperator


def _write_quadratic(operator: QuadraticOperator, writer: Writer) -> dict[str, object]:
    """A sparse tensor is stored by its parts, since no file backs a size of ``n²``."""
    tensor, dim = operator.tensor, operator.source.dim
    if isinstance(tensor, np.ndarray):
        return {"dim": dim, "data": tensor, "indices": None, "indptr": None}
    return {"dim": dim, "data": tensor.data, "indices": tensor.indices, "indptr": tensor.indptr}


def _quadratic(
    dim: int, data: Array, indices: Array | None, indptr: Array | None
) -> QuadraticOperator:
    if indices is None or indptr is None:
        return QuadraticOperator(data)
    if (indptr[1:] < indptr[:-1]).any():
        raise FileFormatError("corrupt: the rows of a sparse tensor are out of order")
    matrix = scipy.sparse.csr_array((data, indices, indptr), (len(indptr) - 1, dim**2), copy=True)
    matrix.check_format(full_check=True)
    return QuadraticOperator(matrix)


_REALS, _INDICES = numbers(1, "f"), numbers(1, "iu")

INFERENCE_KINDS: dict[str, Kind] = {
    "quadratic": Kind(
        QuadraticOperator,
        {"tensor": None, "dim": Size, "data": numbers(None)}
        | {"indices": _INDICES | None, "indptr": _INDICES | None},
        _quadratic,
        _write_quadratic,
    ),
    "substeps": Kind(Substeps, {"points": _REALS}),
    "delayed input": Kind(Delayed),
    "sampled input": Kind(Sampled, {"points": _REALS, "values": numbers(1)}),
    "inferred terms": Kind(Terms, {"levels": numbers(1), "spreads": _REALS}),
    "inference data": Kind(
        Runs,
        {"times": _REALS, "states": numbers(3), "inputs": numbers(4)}
        | {"missed": numbers(2, "f"), "squares": numbers(2, "f")},
    ),
    "inferred": Kind(
        InferredModel,
        {"validation_errors": Annotated[np.ndarray, lambda errors: errors.ndim == 1]}
        | {"places": _INDICES, "horizon": Size, "weights": numbers(2), "centre": numbers(1)},
    ),
}
