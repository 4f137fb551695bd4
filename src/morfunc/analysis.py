"""`error_analysis`: how good a reduced model is, for each size of its basis."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Protocol

import numpy as np

from morfunc._base.checks import Array, as_count, describe, read_only, supports
from morfunc._base.pools import running
from morfunc._base.progress import ProgressOption, reporting
from morfunc._base.record import Record, record
from morfunc.comparison import Truncations, compare_outputs, compare_states
from morfunc.errors import InputError, InputTypeError
from morfunc.models.batch import estimates_of, require_own
from morfunc.models.judging import is_judged_by_outputs
from morfunc.models.parts import as_products
from morfunc.models.reduced import count_lifts
from morfunc.models.statement import equations_of, product_of
from morfunc.parameters.samples import Samples, flat_slices
from morfunc.parameters.space import as_parameter_space
from morfunc.protocols import Model, Reduced
from morfunc.reduction.snapshots import Training, training_samples

#: How many sizes are looked at by default.
_SIZES = 10
#: The columns of the table that follow the errors, in order.
_COLUMNS = [
    "relative_errors",
    "estimates",
    "effectivities",
    "output_errors",
    "output_estimates",
    "conditions",
    "times",
]


class _ShowsProducts(Protocol):
    products: Mapping[str, Any]


class _AtPoints(Protocol):
    s: Array


@record
class ErrorAnalysis(Record):
    """The result of `error_analysis`. Printing it gives a table with one row per size.

    Its arrays have the shape ``(len(sizes), len(samples))``. The norm of a trajectory is
    ``sqrt(Σₙ ‖uₙ‖²)``. Where a reduced model could not be solved, its errors are inf. The error of
    a system with inputs and outputs is the Euclidean norm of that of all its outputs.

    Attributes
    ----------
    samples : Samples
        The parameters.
    sizes : ndarray
        The sizes of the basis.
    full_time : float
        The median time of a full solve, in seconds.
    """

    samples: Samples
    sizes: Array
    full_time: float
    _arrays: tuple[tuple[str, Array], ...]

    def to_dict(self) -> dict[str, Array]:
        """Return all arrays by name: those below, and ``"errors h1"`` and the like per product."""
        return dict(self._arrays)

    @property
    def errors(self) -> Array:
        """The errors in the full model's product."""
        return self.to_dict()["errors"]

    @property
    def relative_errors(self) -> Array:
        """The same, over the norms of the full solutions."""
        return self.to_dict()["relative_errors"]

    @property
    def estimates(self) -> Array | None:
        """The estimates, if the model has them; bounds if it is certified."""
        return self.to_dict().get("estimates")

    @property
    def effectivities(self) -> Array | None:
        """The bounds over the errors; 1 where both are zero."""
        return self.to_dict().get("effectivities")

    @property
    def output_errors(self) -> Array | None:
        """The largest error among the outputs, if there are any."""
        return self.to_dict().get("output_errors")

    @property
    def output_estimates(self) -> Array | None:
        """The largest bound among the outputs, if there are any."""
        return self.to_dict().get("output_estimates")

    @property
    def conditions(self) -> Array:
        """The condition numbers of the reduced operator, or of its Jacobian, at the last state.

        They are NaN for a model that does not show such an operator.
        """
        return self.to_dict()["conditions"]

    @property
    def times(self) -> Array:
        """The seconds of a reduced solve."""
        return self.to_dict()["times"]

    def to_numpy(self) -> Array:
        """Return the printed table, as a structured array: the worst over the samples."""
        columns = {"size": self.sizes}
        for name, array in self._arrays:
            if name == "effectivities":
                columns["least effectivities"] = array.min(axis=1)
            columns[name] = np.median(array, axis=1) if name == "times" else array.max(axis=1)
        dtype = [(name, column.dtype) for name, column in columns.items()]
        return np.array(list(zip(*columns.values(), strict=True)), dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.to_numpy()

    def __repr__(self) -> str:
        table = self.to_numpy()
        columns = [
            [*f" {name}".replace("_", " ").rsplit(" ", 1), *(f"{x:.3g}" for x in table[name])]
            for name in table.dtype.names or ()
        ]
        padded = [[cell.strip().rjust(max(map(len, c))) for cell in c] for c in columns]
        title = (
            f"The largest over {len(self.samples)} parameters. Times are medians in seconds; "
            f"a full solve takes {self.full_time:.3g}."
        )
        return "\n".join([title, *(" ".join(row).rstrip() for row in zip(*padded, strict=True))])


def error_analysis(
    rom: Reduced,
    fom: Model,
    samples: Training,
    *,
    sizes: Iterable[int] | None = None,
    products: Mapping[str, Any] | None = None,
    progress: ProgressOption = None,
    pool: Executor | None = None,
) -> ErrorAnalysis:
    """Compare truncations of a reduced model with the full one, holding one solution at a time.

    Parameters
    ----------
    rom, fom
        Any `Reduced` model, with its basis, and the model that it stands for.
    samples
        The parameters; best ones that it was not trained on.
    sizes
        The sizes of the basis; by default ten, up to the whole.
    products
        Further inner products to measure in, by name; by default ``fom.products``.
    progress, pool
        As in `snapshots`.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 2), resolution=8)
    >>> rom = mf.greedy(fom, fom.parameters.grid(3), size=6)
    >>> analysis = mf.error_analysis(rom, fom, fom.parameters.random(5), sizes=[2, 6])
    >>> analysis.errors.shape, bool(analysis.effectivities.min() >= 1)
    ((2, 5), True)
    """
    by_outputs = is_judged_by_outputs(rom)
    if not supports(rom, Reduced) or (rom.basis is None and not by_outputs):
        raise InputTypeError(
            f"expected first a ReducedModel with its basis, or what morfunc.protocols.Reduced "
            f"describes, got {describe(rom)}"
        )
    require_own(rom, "truncate")
    points = training_samples(fom, samples)
    layouts = [flat_slices(as_parameter_space(m.parameters)) for m in (rom, fom)]
    alike = _has_points(rom, fom) if by_outputs else _has_space(rom, fom)
    if not alike or layouts[0] != layouts[1]:
        raise InputError(f"{rom!r} is not a reduction of {describe(fom)}")
    if sizes is None:
        sizes = np.linspace(count_lifts(rom), rom.size, _SIZES + 1)[1:].round().astype(int)
        sizes = sizes.clip(min(rom.size, 1) * (equations_of(rom) is None)).tolist()
    if not np.iterable(sizes) or not (chosen := sorted({as_count(n, "a size") for n in sizes})):
        raise InputError(f"sizes must list one or more sizes, got {describe(sizes)}")
    own = fom.products if supports(fom, _ShowsProducts) else None
    named = as_products(own if products is None else products, fom.space)
    norms = {"errors": product_of(fom)} | {f"errors {name}": product for name, product in named}
    estimated = estimates_of(rom, points[0], outputs=True)
    compare = compare_outputs if by_outputs else compare_states
    task = functools.partial(compare, Truncations(rom, tuple(chosen)), fom, norms, estimated)
    results = []
    with (
        reporting(progress, "error_analysis", len(points)) as report,
        running(task, points, pool) as compared,
    ):
        for result in compared:
            results.append(result)
            report(len(results))
    table = list(zip(*(rows for _, rows in results), strict=True))
    measured = {name for rows in table for row in rows for name in row}
    arrays = (
        (name, read_only(np.array([[row.get(name, np.inf) for row in rows] for rows in table])))
        for name in [*norms, *_COLUMNS]
        if name in measured
    )
    full_time = float(np.median([seconds for seconds, _ in results]))
    return ErrorAnalysis(points, read_only(np.array(chosen)), full_time, tuple(arrays))


def _has_points(rom: Reduced, fom: Model) -> bool:
    """Tell whether two systems are looked at for the same points of their transfer functions."""
    points = (model.s.tolist() if supports(model, _AtPoints) else None for model in (rom, fom))
    return is_judged_by_outputs(fom) and next(points) == next(points)


def _has_space(rom: Reduced, fom: Model) -> bool:
    return rom.basis is not None and rom.basis.space.dim == fom.space.dim
