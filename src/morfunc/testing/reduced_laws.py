"""The laws of reduced models, estimates and batches. The docstring of each states its law."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from morfunc._base.checks import supports
from morfunc.errors import AbilityError, CertificationError, SolverError
from morfunc.models.batch import OneByOne, batch_of, estimates_of
from morfunc.models.judging import is_judged_by_outputs
from morfunc.models.online import with_estimates
from morfunc.models.reduced import count_lifts, in_space
from morfunc.models.statement import WrapsModel, product_of
from morfunc.parameters.samples import Samples, as_batch
from morfunc.protocols import OutputEstimator, Reduced, SupportsEstimate, SupportsOutput
from morfunc.reduction.sweep import sweep
from morfunc.testing.harness import result_of, small
from morfunc.testing.law import Case, agree, expect, largest, laws, skip, skipped_on
from morfunc.testing.model_trial import SOLVED, ModelTrial, having
from morfunc.vectors.array import entries_of, vectors
from morfunc.vectors.numpy_space import NumpySpace

#: What each estimate is about. It may be nothing but the round-off of that.
_ABOUT = {"estimates": "solutions", "output_estimates": "outputs"}


@skipped_on(AbilityError)
def _truncated(s: ModelTrial, case: Case) -> tuple[Any, int]:
    """Draw a size that leaves room for the liftings, and return that model and the size."""
    rom = having(s.model, Reduced)
    size = case.choose(range(max(count_lifts(rom), 1), rom.size) or [rom.size], "size")
    return rom.truncate(size), size


def reconstruction(s: ModelTrial, case: Case) -> None:
    """reconstruct is linear, and maps the unit vectors to the basis, of which there are `size`."""
    rom = having(s.model, Reduced)
    expect(rom.size == rom.space.dim, f"size is {rom.size}, with {rom.space.dim} coefficients")
    with skipped_on(*[AbilityError] * (rom.basis is None)):
        units = entries_of(rom.reconstruct(vectors(np.eye(rom.size))))
    c = small(case, "c", (rom.size, 2), np.iscomplexobj(units))
    agree("reconstruct(c)", entries_of(rom.reconstruct(vectors(c))), units @ c, SOLVED)
    if rom.basis is not None:
        agree("the basis", entries_of(rom.basis), units, SOLVED)


def estimator(s: ModelTrial, case: Case) -> None:
    """An estimator treats each sample as it would alone, keeps u, and survives truncate(size)."""
    rom, points = having(s.model, WrapsModel), s.points(case)
    if rom.estimator is None:
        skip("the model has no estimator")
    solutions = [s.solve(mu) for mu in points]
    u, whole = np.hstack(solutions), rom.estimator.truncate(rom.size)
    for name in sorted(estimates_of(rom, points[0], outputs=supports(whole, OutputEstimator))):
        with skipped_on(CertificationError):
            found = with_estimates({}, rom.estimator, u, points, {name})[name]
        agree("u after the call", u, np.hstack(solutions), 0)
        pairs = zip(solutions, map(as_batch, points), strict=True)
        alone = np.concatenate([with_estimates({}, whole, *pair, {name})[name] for pair in pairs])
        agree(f"the {name} of the batch", found, alone, SOLVED, largest(alone) + largest(u))


def _singly(model: Any, points: Samples) -> dict[str, Any]:
    """Return all that `evaluate` may be asked for, from the methods for one parameter."""
    wanted = {"solutions", "outputs", *estimates_of(model, points[0], outputs=True)}
    with skipped_on(CertificationError):
        return OneByOne(model).evaluate(points, wanted)


def estimates(s: ModelTrial, case: Case) -> None:
    """estimate gives one number, and estimate_output one per output; none is negative or NaN."""
    found = _singly(s.model, as_batch(s.mu(case)))
    for name in sorted(found.keys() & _ABOUT.keys()) or skip("the model gives no estimate"):
        shape = (1,) if name == "estimates" else found["outputs"].shape
        expect(found[name].shape == shape and (found[name] >= 0).all(), f"{name}: {found[name][0]}")


def truncation(s: ModelTrial, case: Case) -> None:
    """truncate gives a working model on the first basis vectors, and leaves this one as it is."""
    before = s.solve(mu := s.mu(case))
    cut, size = _truncated(s, case)
    expect(cut.size == size, f"the size is {cut.size}")
    if s.model.basis is not None:
        agree("the basis", entries_of(cut.basis), entries_of(s.model.basis)[:, :size], SOLVED)
    for what, model in [("afterwards", s.model), ("on all", s.model.truncate(s.model.size))]:
        agree(f"the solution {what}", ModelTrial(model).solve(mu), before, SOLVED)
    with skipped_on(SolverError):  # A model on fewer vectors may be singular or unstable.
        result_of("solve", _singly(cut, as_batch(mu))["solutions"], NumpySpace(size), len(before.T))


def error_bounds(s: ModelTrial, case: Case) -> None:
    """The estimates of a certified model, and of its truncations, are above the true errors."""
    if s.full is None or not having(s.model, SupportsEstimate).certified:
        skip("it takes a certified model, and full=")
    rom: Any = _truncated(s, case)[0] if case.choose([False, True]) else having(s.model, Reduced)
    found = _singly(rom, point := as_batch(s.mu(case)))
    true = OneByOne(s.full).evaluate(point, {"solutions", "outputs"})
    if is_judged_by_outputs(rom):
        y = true["outputs"]
        error, size = np.linalg.norm(y - found["outputs"]), np.linalg.norm(y)
    else:
        with skipped_on(AbilityError):
            u, v = true["solutions"], in_space(rom.reconstruct(found["solutions"]), s.full.space)
        error, size = (np.linalg.norm(x.norm(product_of(s.full))) for x in (u - v, u))
    if rom.certified:
        expect(error <= found["estimates"] + SOLVED * size, f"{found['estimates']} < {error}")
    if rom.certified and (bounds := found.get("output_estimates")) is not None:
        errors, slack = abs(true["outputs"] - found["outputs"]), SOLVED * largest(true["outputs"])
        expect((errors <= bounds + slack).all(), f"outputs are off by {errors}, not {bounds}")


def _compare(found: Mapping[str, Any], single: Mapping[str, Any], names: Iterable[str]) -> None:
    expected = {**single, "solutions": entries_of(u := single["solutions"])}
    for name in names:
        value = result_of(name, found[name], u.space, None) if name == "solutions" else found[name]
        scale = max(largest(expected[name]), largest(expected[_ABOUT.get(name, name)]))
        agree(f"the {name}", value, expected[name], SOLVED, scale)


def batch_equals_single(s: ModelTrial, case: Case) -> None:
    """evaluate, for any `wanted` and `total`, and a sweep give the results of single calls."""
    model, points, batch = s.model, s.points(case), batch_of(s.model)
    single = _singly(model, few := points[: batch.batch_size])
    names = [name for name in single if name != "outputs" or supports(model, SupportsOutput)]
    subsets = [{*c} for n in range(len(names)) for c in itertools.combinations(names, n + 1)]
    for wanted, total in itertools.product(subsets, (len(few), 10**6, None) * (batch is model)):
        _compare(batch.evaluate(few, *case.note("wanted, total", (wanted, total))), single, wanted)
    swept = vars(sweep(model, points, solutions=True, progress=False))
    _compare(swept, _singly(model, points), [name for name in names if swept[name] is not None])


REDUCED_LAWS = laws(ModelTrial, globals())
