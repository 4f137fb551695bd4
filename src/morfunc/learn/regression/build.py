"""Surrogates: a POD, and a regression from parameters to its coefficients."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

from morfunc._base.checks import as_count, as_tolerance, describe, supports, warn
from morfunc._base.files import PathLike
from morfunc._base.progress import ProgressOption, reporting
from morfunc.errors import InputError, InputTypeError
from morfunc.learn.regression.fit import Method, Settings, fit
from morfunc.learn.regression.foreign import Regressor
from morfunc.learn.regression.inputs import checked
from morfunc.learn.regression.model import Surrogate
from morfunc.learn.regression.search import Search, search
from morfunc.models.statement import product_of
from morfunc.protocols import Model, SupportsTimes
from morfunc.reduction.snapshots import Snapshots
from morfunc.reduction.sweep import sweep

#: The limits of a search that is given none. Each sample may be a long run of a program.
_RTOL, _MAX_SAMPLES = 1e-3, 500
#: A warning is due if this relative error is passed by this share of the snapshots. A few may
#: just be near zero.
_LOST, _MANY = 1.5, 0.1


def surrogate(
    data: Snapshots | Model,
    *,
    size: int | None = None,
    rtol: float | None = None,
    product: Any = None,
    regressor: Any = None,
    outputs: Any = None,
    times: Any = None,
    max_samples: int | None = None,
    folder: PathLike | None = None,
    key: str | None = None,
    progress: ProgressOption = None,
    pool: Executor | None = None,
) -> Surrogate:
    """Learn a reduced model from solutions alone: ``u(mu) ≈ Σ cᵢ(mu) vᵢ``.

    The ``vᵢ`` are POD modes. By default ``c(mu) = p(mu) + Σ wⱼ k(mu, muⱼ)`` passes through the
    snapshots' coefficients. Cross-validation chooses the kernel `k`, its width along each
    parameter, the level of noise, and whether `p` is constant or linear. Parameters count on their
    own scales, so declare ``scale="log"`` where that suits. The model warns outside the data.

    Parameters
    ----------
    data
        `Snapshots`: for each parameter one vector, or a trajectory at common times. Or a model,
        which is then solved in rounds, at new samples where the errors are largest. After Ctrl-C
        or a failed solve, the exception has the `snapshots` and the `rom` so far.
    size
        The most modes to keep. By default, all that are more than rounding.
    rtol
        For snapshots: leave out singular values below `rtol` times the largest of the data less
        its mean. For a model: stop when every validation error is below `rtol`, relative both to
        the solution and to its variation over the parameters; outputs too. By default 1e-3.
    product
        The inner product of the modes and the errors; a model's own, or else Euclidean.
    regressor
        ``"kernel"``, the default. ``"gaussian"``, a Gaussian process, which smooths noise and
        gives `spread(mu)` and `output_spread(mu)`. Or any object with ``fit(X, y)`` and
        ``predict(X)``: copies of it get the parameters in the unit cube, and standardized `y`.
        Name it in ``external=`` to save and load; it is then fitted again.
    outputs
        With snapshots: an array of shape ``(count, p)`` or ``(count, p, len(times))``, or a model
        to ask for them.
    times
        The times of each trajectory; by default the model's, or 0, 1, 2, ...
    max_samples
        The most solves of a model; by default 500.
    folder, key, progress, pool
        As in `snapshots`. A search that is run again finds its solutions in the folder.

    Returns
    -------
    ReducedModel
        Not certified. Its `validation_errors`, of shape ``(count,)``, are the relative errors of
        the snapshots, each predicted by a basis and a fit that have seen neither it nor its
        repeats. `output_validation_errors` has the shape ``(count, p)``.

    Examples
    --------
    >>> import numpy as np
    >>> import morfunc as mf
    >>> samples = mf.ParameterSpace(mf.Parameter("k", 1, 2)).grid(12)
    >>> x = np.linspace(0, 1, 50)[:, None]
    >>> rom = mf.learn.surrogate(mf.Snapshots(samples, np.sin(x * samples.to_numpy().T)))
    >>> np.allclose(rom.reconstruct(rom.solve(1.5)), np.sin(1.5 * x), atol=1e-5)
    True
    >>> bool(rom.validation_errors.max() < 1e-4)
    True
    """
    size = None if size is None else as_count(size, "size")
    settings = Settings(size, as_tolerance(rtol, "rtol"), product, _method(regressor), times)
    if isinstance(data, Snapshots):
        if any(option is not None for option in (max_samples, folder, key)):
            raise InputError("max_samples, folder and key are for a model, not for its snapshots")
        if supports(outputs, Model):
            outputs = sweep(outputs, data, estimates=False, progress=progress, pool=pool).outputs
        with reporting(progress, "surrogate", 1) as report:
            found = fit(data, *checked(data, outputs, settings))
            report(1)
        if found.useless:
            warn(
                "the surrogate predicts left-out snapshots hardly better than their mean does; add "
                "snapshots, and check their order and whether a parameter needs scale='log'"
            )
        elif (lost := (found.rom.validation_errors > _LOST).mean()) > _MANY:
            warn(
                f"{lost:.0%} of the left-out snapshots are predicted with errors larger than "
                "themselves. If their sizes differ by decades, learn them divided by their norms, "
                "and the logarithm of the norm as an output; else add snapshots"
            )
        return found.rom
    if not supports(data, Model):
        raise InputTypeError(
            f"expected mf.Snapshots(space.samples(parameters), vectors) or a model, got "
            f"{describe(data)}"
        )
    if outputs is not None:
        raise InputError("outputs= goes with snapshots; a model gives its own, through `output`")
    settings = settings._replace(
        rtol=0.0,
        product=product_of(data) if product is None else product,
        times=data.times if times is None and supports(data, SupportsTimes) else times,
    )
    limit = as_count(_MAX_SAMPLES if max_samples is None else max_samples, "max_samples", 3)
    tolerance = _RTOL if rtol is None else float(rtol)
    return search(data, settings, Search(tolerance, limit, folder, key, progress, pool))


def _method(regressor: Any) -> Method:
    if regressor is None or isinstance(regressor, str):
        if regressor not in (None, "kernel", "gaussian"):
            raise InputError(f"regressor must be 'kernel' or 'gaussian', got {regressor!r}")
        return "gaussian" if regressor == "gaussian" else "kernel"
    if isinstance(regressor, type) or not supports(regressor, Regressor):
        raise InputTypeError(
            f"regressor must be an object with `fit` and `predict`, got {describe(regressor)}"
        )
    return regressor
