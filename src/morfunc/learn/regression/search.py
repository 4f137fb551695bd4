"""Sampling a black box where its surrogate is worst, until that is good enough."""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from morfunc._base.checks import Array, supports, warn
from morfunc._base.files import PathLike
from morfunc._base.fingerprint import fingerprint
from morfunc._base.pools import Pool, job_on, running
from morfunc._base.progress import ProgressOption, reporting
from morfunc.errors import InputError
from morfunc.learn.regression.fit import Settings, fit
from morfunc.learn.regression.inputs import checked
from morfunc.learn.regression.kernels import KernelRegression
from morfunc.learn.regression.model import Surrogate
from morfunc.models.batch import batch_of
from morfunc.parameters.samples import Mu, Samples, as_batch
from morfunc.parameters.space import ParameterSpace, as_parameter_space, from_unit_cube
from morfunc.protocols import Model, SupportsOutput
from morfunc.reduction.snapshot_cache import SnapshotCache
from morfunc.reduction.snapshots import Snapshots
from morfunc.vectors.array import Vectors, concat, owned, vectors, wrap
from morfunc.vectors.numpy_space import NumpySpace

#: The first samples for each parameter and one more, and the share that each round adds. Neither
#: depends on the pool, so that a later run asks for the same samples and finds them in the folder.
_FIRST, _GROWTH, _MIN_ROUND = 4, 0.25, 4
_CANDIDATES = 4096
#: Candidates fill a box that is wider by this share on each side, and are moved onto its faces.
_OVERHANG = 0.1
#: An axis along which little changes still gets this share of the finest resolution.
_LEAST_WEIGHT = 0.1


class Search(NamedTuple):
    rtol: float
    max_samples: int
    folder: PathLike | None
    key: str | None
    progress: ProgressOption
    pool: Executor | None


class _NamesOutputs(Protocol):
    outputs: object


class Solutions:
    """All that a model has computed so far: in memory, and in a folder if there is one."""

    def __init__(self, model: Model, folder: PathLike | None, key: str | None) -> None:
        self.model, self.space = model, as_parameter_space(model.parameters)
        self.rows: list[tuple[Mu, Vectors, Array]] = []
        self.caches: list[SnapshotCache] = []
        if folder is not None:
            # The solutions are those that `snapshots` keeps. Their digest may ignore the outputs.
            self.caches.append(SnapshotCache(folder, key, model, None, [model.space]))
            if supports(model, SupportsOutput):
                file = model.outputs if supports(model, _NamesOutputs) else None
                name = "outputs-" + fingerprint([file if isinstance(file, str) else None])[:8]
                inner = Path(folder, name)
                self.caches.append(SnapshotCache(inner, key, self.model, 0.0, [NumpySpace(1)] * 2))

    def add(self, samples: Samples, pool: Pool) -> None:
        kept = [[cache.read(mu) for cache in self.caches] for mu in samples]
        missing = [i for i, parts in enumerate(kept) if not (parts and all(parts))]
        task = functools.partial(_solve, supports(self.model, SupportsOutput))
        with running(task, samples[missing], pool, kept=[self.model]) as solved:
            for i, mu in enumerate(samples):
                if i in missing:
                    container, y = next(solved)
                    u = wrap(self.model.space, container)
                    flat = [vectors(y.reshape(1, -1)), vectors(np.array([y.shape]))]
                    for cache, parts in zip(self.caches, ([u], flat), strict=False):
                        cache.write(mu, parts)
                else:
                    u, *rest = (part for parts in kept[i] for part in parts or ())
                    y = rest[0].data.reshape(rest[1].data[0].astype(int)) if rest else np.zeros(0)
                self.rows.append((mu, u, y))

    def snapshots(self) -> Snapshots:
        mus, solutions, _ = zip(*self.rows, strict=True)
        counts = np.array([len(u) for u in solutions])
        return Snapshots(self.space.samples(mus), concat(solutions), counts)


def _solve(outputs: bool, model: Model, mu: Mu) -> tuple[object, Array]:
    """Return a bare container, since a space that comes back from a worker is a copy."""
    found = batch_of(model).evaluate(as_batch(mu), {"solutions", *["outputs"] * outputs}, None)
    u = owned(found["solutions"], model.space, f"the solution at mu = {mu}")
    return u.data, np.asarray(found["outputs"][0]) if outputs else np.zeros(0)


def search(model: Model, settings: Settings, options: Search) -> Surrogate:
    """Solve, fit and validate in rounds."""
    store, rom = Solutions(model, options.folder, options.key), None
    varying = int((store.space.high > store.space.low).sum())
    if not varying:
        raise InputError("the model has no parameter with a range, so there is nothing to sample")
    samples = store.space.sobol(min(_FIRST * (varying + 1), options.max_samples))
    try:
        with reporting(options.progress, "surrogate", None) as report, job_on(options.pool) as job:
            while True:
                store.add(samples, job)
                data = store.snapshots()
                found = fit(data, *checked(data, [y for _, _, y in store.rows], settings))
                rom, errors = found.rom, np.maximum(found.misfits, found.rom.validation_errors)
                report(len(data), float(errors.max()))
                if errors.max() <= options.rtol:
                    return _stopped(rom, "rtol")
                room = options.max_samples - len(data)
                count = min(max(int(_GROWTH * len(data)), _MIN_ROUND), room)
                if not count or _too_small(rom, settings, options.rtol):
                    limit = f"size={rom.size}" if count else f"max_samples={len(data)}"
                    warn(
                        f"the surrogate has stopped at {limit} with an error of "
                        f"{errors.max():.1e}, above rtol={options.rtol:g}; raise that limit, or "
                        "rtol if the solver is no more accurate"
                    )
                    return _stopped(rom, "size")
                samples = _next_samples(rom, data.samples, errors, count)
    except BaseException as error:
        if store.rows:
            vars(error)["snapshots"] = store.snapshots()
            error.add_note("The solutions so far are this exception's `snapshots`.")
        if rom is not None:
            vars(error)["rom"] = _stopped(rom, "interrupt")
            error.add_note("The surrogate so far is this exception's `rom`.")
        raise


def _stopped(rom: Surrogate, reason: str) -> Surrogate:
    return rom.with_(history=rom.history.with_(reason=reason))


def _too_small(rom: Surrogate, settings: Settings, rtol: float) -> bool:
    """Tell whether the basis alone misses the tolerance, which no further sample can mend."""
    missed = rom.validation.missed
    return rom.size == settings.size and bool(missed[-1] > rtol * missed[0])


def _next_samples(rom: Surrogate, samples: Samples, errors: Array, count: int) -> Samples:
    """Pick candidates that are far from all samples, and next to one with a large error."""
    candidates = _candidates(rom.parameters, len(samples))
    region, regression = rom.model.region, rom.model.coefficients.regression
    x, known = region.coordinates(candidates), region.coordinates(samples)
    if isinstance(regression, KernelRegression):
        weights = (regression.kernel.widths.min() / regression.kernel.widths).clip(_LEAST_WEIGHT)
        x, known = x * weights, known * weights
    table = cdist(x, known)
    # Errors grow at least like the square of the distance.
    distances, need, chosen = table.min(axis=1), np.sqrt(errors[table.argmin(axis=1)]), []
    for _ in range(count):
        chosen.append(best := int((distances * need).argmax()))
        distances = np.minimum(distances, np.linalg.norm(x - x[best], axis=1))
    return candidates[chosen]


def _candidates(space: ParameterSpace, seed: int) -> Samples:
    unit = np.random.default_rng(seed).uniform(
        -_OVERHANG, 1 + _OVERHANG, (_CANDIDATES, space.dimension)
    )
    return from_unit_cube(space, unit.clip(0, 1))
