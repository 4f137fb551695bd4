"""The measurements of `error_analysis` at one parameter."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Mapping

import numpy as np

from morfunc._base.checks import Array, describe, supports
from morfunc._base.record import Record, cached, record
from morfunc.errors import CertificationError, InputError, SolverError
from morfunc.models.batch import OneByOne, batch_of
from morfunc.models.reduced import in_space
from morfunc.models.statement import equations_of
from morfunc.operators.fixed import jacobian
from morfunc.parameters.samples import Mu, as_batch
from morfunc.protocols import Model, Operator, Reduced, SupportsOutput
from morfunc.vectors.array import Vectors, as_vectors, owned, vectors

Norms = Mapping[str, Operator | None]


@record
class Truncations(Record):
    """They share one basis, on a worker too."""

    rom: Reduced
    sizes: tuple[int, ...]

    def __attrs_post_init__(self) -> None:
        _ = self.roms  # A size that does not fit is an error before any solve.

    @cached
    def roms(self) -> list[Reduced]:
        return [self.rom.truncate(size) for size in self.sizes]


def compare_states(
    truncations: Truncations, fom: Model, norms: Norms, estimated: set[str], mu: Mu
) -> tuple[float, list[dict[str, float]]]:
    """Return the time of the full solve, and a row of the table for each size."""
    batch, roms, start = batch_of(fom), truncations.roms, time.perf_counter()
    # A black box solves anew for its outputs, which is no part of the time of a solve.
    full = batch.evaluate(
        as_batch(mu), {"solutions", *["outputs"] * (not isinstance(batch, OneByOne))}, 1
    )
    seconds, u = time.perf_counter() - start, full["solutions"]
    if "outputs" not in full and supports(fom, SupportsOutput):
        full = batch.evaluate(as_batch(mu), {"outputs"}, 1)
    rows, size = [], _norm(u, norms["errors"])
    for rom in roms:
        row = dict.fromkeys([*norms, *estimated & {"estimates"}, "conditions"], np.inf)
        try:
            row |= _measure(rom, mu, u, full.get("outputs", np.zeros(0)), norms, estimated)
        except SolverError:
            row["times"] = 0.0
        row["relative_errors"] = _ratio(row["errors"], size, 0)
        if "estimates" in row:
            row["effectivities"] = _ratio(row["estimates"], row["errors"], 1)
        rows.append(row)
    return seconds, rows


def compare_outputs(
    truncations: Truncations, fom: Model, norms: Norms, estimated: set[str], mu: Mu
) -> tuple[float, list[dict[str, float]]]:
    """Do what `compare_states` does, for a model that is judged by its outputs."""

    def timed(model: Model) -> tuple[Array, float]:
        start = time.perf_counter()
        found = batch_of(model).evaluate(as_batch(mu), {"outputs"}, 1)["outputs"]
        return found, time.perf_counter() - start

    (full, seconds), rows = timed(fom), []
    for rom in truncations.roms:
        row = dict.fromkeys(["errors", "output_errors", *estimated], np.inf)
        row |= {"times": 0.0, "conditions": np.nan}
        # A truncation may have a pole at one of the points, or have lost its bound.
        with contextlib.suppress(SolverError, CertificationError):
            outputs, row["times"] = timed(rom)
            if outputs.shape != full.shape:
                raise InputError(f"{rom!r} is not a reduction of {describe(fom)}")
            errors = abs(outputs - full).ravel()
            row |= {"errors": np.hypot.reduce(errors), "output_errors": errors.max(initial=0)}
            found = batch_of(rom).evaluate(as_batch(mu), estimated, 1)
            row |= {name: found[name].max(initial=0) for name in estimated}
        row["relative_errors"] = _ratio(row["errors"], np.hypot.reduce(abs(full).ravel()), 0)
        if "estimates" in row:
            row["effectivities"] = _ratio(row["estimates"], row["errors"], 1)
        rows.append(row)
    return seconds, rows


def _measure(
    rom: Reduced, mu: Mu, u: Vectors, outputs: Array, norms: Norms, estimated: set[str]
) -> dict[str, float]:
    # This also lays the model out, which is no part of the time of a solve.
    reduced = owned(rom.solve(mu), rom.space, "the reduced solution")
    start = time.perf_counter()
    rom.solve(mu)
    row = {"times": time.perf_counter() - start, "conditions": _condition(rom, reduced, mu)}
    error = u - in_space(as_vectors(rom.reconstruct(reduced)), u.space)
    row |= {name: _norm(error, product) for name, product in norms.items()}
    found = batch_of(rom).evaluate(as_batch(mu), {"outputs", *estimated}, 1)
    if "estimates" in estimated:
        row["estimates"] = found["estimates"][0]
    if outputs.size and found["outputs"].size:
        row["output_errors"] = abs(outputs - found["outputs"]).max()
        if "output_estimates" in estimated:
            row["output_estimates"] = found["output_estimates"].max()
    return row


def _condition(rom: Reduced, u: Vectors, mu: Mu) -> float:
    if (parts := equations_of(rom)) is None:
        return np.nan
    operator = jacobian(parts["operator"], u[-1], parts.at_states(as_batch(mu))[-1])
    operator = parts.stated.interior(operator)
    matrix = operator.apply(vectors(np.eye(operator.source.dim))).data
    return float(np.linalg.cond(matrix)) if matrix.size else 1.0


def _norm(u: Vectors, product: Operator | None) -> float:
    return float(np.hypot.reduce(u.norm(product)))


def _ratio(a: float, b: float, both_zero: float) -> float:
    return a / b if 0 < b < np.inf else both_zero if a == b == 0 else np.inf
