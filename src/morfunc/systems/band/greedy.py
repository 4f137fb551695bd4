"""`frequency_greedy`: one reduced system for a band of frequencies and a space of parameters."""

from __future__ import annotations

import numpy as np

from morfunc._base.checks import as_count, as_tolerance, describe, warn
from morfunc._base.progress import ProgressOption, reporting
from morfunc.errors import AbilityError, InputError
from morfunc.models.history import History
from morfunc.operators.base import is_constant
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace
from morfunc.reduction.snapshots import Training, training_samples
from morfunc.systems.band.frequencies import Band
from morfunc.systems.band.search import BandSearch
from morfunc.systems.base import S, System, as_system, form_of
from morfunc.systems.equations.stack import groups_of, stack_of

_DEFAULT_RTOL = 1e-4
#: The default training set has this many points, and the corners if they are no more.
_SAMPLES = 64
#: The poles of a plant are computed up to this size, to see if it is unstable itself.
_DENSE = 300


def frequency_greedy(
    plant: S,
    band: tuple[float, float],
    training: Training | None = None,
    *,
    size: int | None = None,
    rtol: float | None = None,
    progress: ProgressOption = None,
) -> S:
    """Return one reduced system for a band of frequencies and for all parameters.

    Each step finds the frequency, the parameter and the entry of the transfer function where an
    estimate of the error is largest, and factorizes the plant only there. The state and the adjoint
    state join the basis of a Galerkin projection, which keeps a system real, symmetric and of its
    order. The estimate is the product of their residuals over a stability constant; the result
    offers it as ``estimate_transfer``.

    Once `rtol` is met, a POD trims the system to the fewest states that still meet it. The estimate
    is then the distance from the untrimmed system, which the result keeps, plus that of the latter.

    It is a bound, and the result is ``certified``, in continuous time if

    - `E` is Hermitian, and `morfunc.certify` can show that ``-A`` is coercive; or
    - `M`, `D` and `K` are Hermitian, and it can show that of `D` and of `K`.

    Otherwise it is an indicator, and ``history.criterion`` says so. Then the result can also be
    unstable, which warns unless the plant is seen to be so. If the solves show that the estimate
    says nothing, as for a circuit of higher index, the search goes on with true errors, which cost
    a solve at each point; the criterion is then ``"error"``. If the estimate was a bound, it stays
    one, and a warning says that it is far above `rtol`.

    Parameters
    ----------
    plant
        A `LinearSystem` or `SecondOrderSystem` that is affine in its parameters.
    band
        ``(low, high)`` in rad/s; `low` may be zero.
    training
        The parameters; by default the corners and 64 quasi-random ones.
    size
        The most states, before trimming too.
    rtol
        Stop when, at each parameter, the Frobenius norm of the estimate is at most `rtol` times the
        peak of ``‖G(iω)‖₂`` over the band at that parameter. This is checked on random frequencies
        and at the reduced resonances, and confirmed on fresh ones with fresh parameters from the
        box around `training`. Frequencies within 0.1 % of an undamped resonance do not count. The
        default is 1e-4, unless `size` is given.
    progress
        As in `morfunc.snapshots`.

    Examples
    --------
    >>> import numpy as np
    >>> import morfunc as mf
    >>> k = mf.Parameter("k", 1, 10)
    >>> rod = np.eye(50, k=1) + np.eye(50, k=-1) - 2 * np.eye(50)
    >>> plant = mf.systems.LinearSystem(mf.affine([k], [rod]), np.eye(50)[0], np.eye(50)[9])
    >>> rom = mf.systems.frequency_greedy(plant, (0, 1), rtol=1e-3)
    >>> error = abs(rom.transfer(0.1j, 3) - plant.transfer(0.1j, 3))
    >>> rom.certified, bool(error <= rom.estimate_transfer(0.1j, 3) <= 1e-3)
    (True, True)
    """
    form = form_of(as_system(plant, "frequency_greedy"))
    frequencies = Band.of(band, form.dt)
    for term in (term for group in groups_of(form) for term in group):
        if not is_constant(term.operator):
            raise AbilityError(
                f"frequency_greedy needs parts that are affine in the parameters, but "
                f"{describe(term.operator)} is not; write it with morfunc.affine"
            )
    most = plant.size if size is None else min(as_count(size, "size", minimum=1), plant.size)
    goal = (_DEFAULT_RTOL if size is None else 0) if rtol is None else as_tolerance(rtol, "rtol")
    samples = _default(plant.parameters) if training is None else training_samples(plant, training)
    if not plant.size:
        raise InputError("frequency_greedy needs a system with at least one state")
    with reporting(progress, "frequency_greedy", size) as report:
        search = BandSearch(plant, frequencies, samples if plant.parameters else samples[:1])
        if search.basis.lifts >= most and most < plant.size:
            raise InputError(
                f"size must exceed {search.basis.lifts}, since that many states carry the inputs "
                f"on boundary rows; got {size}"
            )
        rom = search.run(most, goal, report)
    _warn_of_doubts(plant, rom, search, goal)
    return rom  # type: ignore[return-value]


def _warn_of_doubts(plant: System, rom: System, search: BandSearch, goal: float) -> None:
    history = rom.history or History()
    if goal and history.reason != "rtol":
        remedy = "allow a larger size"
        if history.reason == "rank":
            remedy = "round-off allows no less, so ask for less, or narrow the band or the ranges"
        warn(
            f"frequency_greedy ends at size {rom.size} with a relative "
            f"{history.criterion} of {history.errors[-1]:.2e}, short of rtol = {goal:g}; {remedy}"
        )
    elif rom.certified and history.criterion == "error":
        warn(
            f"frequency_greedy meets rtol = {goal:g} by true errors at sampled points, since its "
            "bound stalled at over a million times those. estimate_transfer is still a bound, but "
            "far above rtol; narrow the ranges of the parameters for a sharper one"
        )
    if rom.certified or not (stack := stack_of(form_of(rom))) or search.is_stable(stack):
        return
    whole = stack_of(form_of(plant)) if plant.size <= _DENSE else None
    if whole is None or search.is_stable(whole):
        warn(
            "the result of frequency_greedy has unstable poles"
            f"{'' if whole is None else ', though the plant has none'}. It holds in the band, but "
            "do not simulate it; balanced_truncation keeps a stable system stable"
        )


def _default(space: ParameterSpace) -> Samples:
    if not space:
        return space.grid(1)
    corners = [space.grid(2)] if 2**space.dimension <= _SAMPLES else []
    return space.samples(np.vstack([space.grid(1), *corners, space.sobol(_SAMPLES)]))
