"""`Response`: a system at some points `s`, as a model of its parameters."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import Array
from morfunc._base.record import Record, record
from morfunc.estimators.residual import column_norms
from morfunc.models.batch import joined
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.protocols import Reduced, VectorSpace
from morfunc.systems.equations.response import STACKED
from morfunc.vectors.array import Vectors, VectorsLike

#: The pairs of a point and a parameter in one batch of a small system.
_BATCH = 2**14


class Responding(Reduced, Protocol):
    """What a `Response` needs of a system."""

    @property
    def certified(self) -> bool: ...
    def transfer(self, s: ArrayLike, mu: Any = None) -> Array: ...
    def estimate_transfer(self, s: ArrayLike, mu: Any = None) -> Array: ...
    def states(self, s: ArrayLike, mu: Any = None) -> Vectors: ...


@record
class Response(Record):
    """A model whose outputs are ``system.transfer(s, mu)``; see ``system.response``."""

    system: Responding
    s: Array

    #: The error of a system is that of its outputs, whatever its states do.
    judged_by_outputs = True
    #: A batch is spread over the cores already.
    thread_safe = False

    @property
    def space(self) -> VectorSpace[Any]:
        return self.system.space

    @property
    def parameters(self) -> ParameterSpace:
        return self.system.parameters

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def basis(self) -> Vectors | None:
        return self.system.basis

    @property
    def certified(self) -> bool:
        return self.system.certified

    @property
    def batch_size(self) -> int:
        return _BATCH // max(len(self.s), 1) + 1 if self.size <= STACKED else 1

    def solve(self, mu: Any = None) -> Vectors:
        """Return the states: for one point after another, a vector for each input."""
        return self.system.states(self.s, mu)

    def output(self, mu: Any = None) -> Array:
        """Return the transfer function, of shape ``(len(s), outputs, inputs)``."""
        return self.system.transfer(self.s, self.parameters.parse(mu))

    def estimate_output(self, mu: Any = None) -> Array:
        """Return the estimate of the error of each entry of `output`."""
        return self.system.estimate_transfer(self.s, self.parameters.parse(mu))

    def estimate(self, mu: Any = None) -> float:
        """Return the root of the sum of the squares of `estimate_output`."""
        return float(column_norms(self.estimate_output(mu).ravel()))

    def evaluate(
        self, samples: Samples, wanted: Collection[str], total: int | None = None, /
    ) -> dict[str, Any]:
        """Do the same for many parameters at once; see `morfunc.protocols.SupportsBatch`."""
        found: dict[str, Any] = {}
        if "solutions" in wanted:
            found["solutions"] = joined(self.space, [self.solve(mu) for mu in samples])
        if "outputs" in wanted:
            found["outputs"] = self.system.transfer(self.s, samples)
        if "estimates" in wanted or "output_estimates" in wanted:
            found["output_estimates"] = errors = self.system.estimate_transfer(self.s, samples)
            entries = errors.reshape(len(samples), np.prod(errors.shape[1:]))
            found["estimates"] = column_norms(entries.T)
        return found

    def reconstruct(self, x: VectorsLike) -> Vectors:
        """Return the states of the full system that some states stand for."""
        return self.system.reconstruct(x)  # type: ignore[arg-type]

    def truncate(self, size: int) -> Response:
        """Return the response of the system of the first `size` states."""
        return self.with_(system=self.system.truncate(size))

    def __repr__(self) -> str:
        return f"<Response at {len(self.s):,} points of {self.system!r}>"
