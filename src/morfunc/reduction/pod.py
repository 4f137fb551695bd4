"""`pod`: projection onto the leading singular vectors of some snapshots."""

from __future__ import annotations

from concurrent.futures import Executor

from morfunc._base.checks import warn
from morfunc._base.progress import ProgressOption, watched
from morfunc.formulation.fields import ADVICE, fields_of
from morfunc.linalg.orthogonal import RANK_TOLERANCE
from morfunc.linalg.precision import precision_of, rounding_of
from morfunc.linalg.svd import Truncation, decompose
from morfunc.models.history import History
from morfunc.models.reduced import ReducedModel
from morfunc.protocols import Model
from morfunc.reduction.projection import Projection
from morfunc.reduction.snapshots import Training, snapshots

#: A field is at risk if the singular values are cut off within this factor of its norm.
_COARSE = 1e3


def pod(
    model: Model,
    training: Training,
    *,
    size: int | None = None,
    rtol: float | None = None,
    energy: float | None = None,
    progress: ProgressOption = None,
    pool: Executor | None = None,
) -> ReducedModel:
    """Reduce a model with the basis that fits its snapshots best in the ℓ² sense.

    It takes one full solve per training parameter, and needs no error bound. Without a limit, it
    goes on to the numerical rank of the snapshots, which is lower if they were single precision.

    Parameters
    ----------
    model
        A stationary, time-dependent or reduced model, or any that is `Projectable`.
    training
        Parameters, or `Snapshots` to spare the solves.
    size
        The most basis vectors to take.
    rtol
        Leave out the modes whose singular value is below `rtol` times the largest.
    energy
        Take the fewest modes that hold this fraction of the sum of all squared singular values.
    progress, pool
        As in `snapshots`.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 2), resolution=8)
    >>> mf.pod(fom, fom.parameters.grid(2), size=5)
    <ReducedModel: size 5, 'diffusion' (size 4), certified>
    """
    truncation = Truncation.checked(size, rtol, None, energy)
    with watched(progress):
        projection = Projection(model)
        truncation = truncation._replace(size=projection.room(projection.fitting(size)))
        data = snapshots(model, training, progress=progress, pool=pool)
    form = projection.form
    if form.assumed and data.compress is None:
        length = len(data.vectors) // len(data)
        for i, mu in enumerate(data.samples):
            form.confirm(data.vectors[i * length : (i + 1) * length], mu)
    noise = rounding_of(data.vectors, form.product, precision_of(data.vectors))
    truncation = truncation._replace(noise=noise)
    result, left_out = decompose(projection.homogeneous(data.vectors), truncation, form.product)
    values = result.singular_values
    reason = "rank"
    if len(values) == truncation.size:
        reason = "size"
    elif left_out.max(initial=0) > max(RANK_TOLERANCE * values.max(initial=0), noise / 2):
        if truncation.loss and left_out.max() > truncation.rtol * values.max(initial=0):
            reason = "energy"
        elif rtol:
            reason = "rtol"
    if reason != "size" and (fields := fields_of(form)) is not None:
        share = fields.weakest_share(form, data.vectors)
        if share < min(max(truncation.rtol, truncation.loss**0.5), _COARSE**-2) * _COARSE:
            warn(f"the modes may miss a field of {share:.0e} times the solution, since {ADVICE}")
    projection.append(result.modes, result.modes)
    return projection.reduced(
        projection.after_lifts(result.modes), History("pod", reason, singular_values=values)
    )
