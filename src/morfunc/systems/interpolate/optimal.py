"""`irka`: the reduced system that is locally best in the H2 norm."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg

from morfunc._base.checks import EPS, Array, as_count, as_tolerance, describe
from morfunc._base.progress import ProgressOption, reporting
from morfunc._base.threads import serial_blas
from morfunc.errors import AbilityError, InputError, SolverError
from morfunc.models.history import History
from morfunc.operators.base import apply
from morfunc.operators.convert import as_operator
from morfunc.systems.balance.deflation import NotConverged
from morfunc.systems.balance.lyapunov import Balance, Small, balances
from morfunc.systems.base import S, System, as_system, fixed, form_of
from morfunc.systems.equations.descriptor import Descriptor
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.weights import ODD, typical_rate
from morfunc.systems.interpolate.descent import Candidate, descend, in_schur_form
from morfunc.systems.interpolate.displacements import as_structure
from morfunc.systems.interpolate.surrogate import Surrogate, balanced_bases, continuous, slow_bases
from morfunc.systems.linear import LinearSystem
from morfunc.vectors.array import Vectors, concat

#: By default the conditions are aimed at to the first tolerance, and accepted at the second.
_AIM, _ACCEPTED = 1e-9, 1e-6
#: The most steps on the surrogate, from one start. They take no solve with the full system.
_STEPS = 1000
#: The first surrogate of a large system has this many states for each one wanted, and some more.
_STATES, _SPARE = 3, 20
#: Its Gramians may lack this fraction of the last Hankel value that is kept.
_LACKING = 0.5
#: The defect that a first surrogate is worth, and a Hankel value that the roughest Gramians show.
_ROUGH = 1e-3
#: After so many checks on the full system that fail to halve a small defect, it is round-off.
_PATIENCE = 2


def irka(
    plant: S,
    size: int,
    *,
    rtol: float | None = None,
    start: System | None = None,
    max_iterations: int = 30,
    mu: Any = None,
    progress: ProgressOption = None,
) -> S:
    """Return a system of `size` states whose H2 error is locally the least.

    If the result has the transfer function ``H(s) = Σ lᵢ rᵢᴴ / (s - λᵢ) + D``, then at each mirror
    image ``s = -conj(λᵢ)`` of a pole, in discrete time at ``1 / conj(λᵢ)``,

        G(s) rᵢ = H(s) rᵢ,    lᵢᴴ G(s) = lᵢᴴ H(s),    lᵢᴴ G'(s) rᵢ = lᵢᴴ H'(s) rᵢ.

    The iterative rational Krylov algorithm (Gugercin, Antoulas and Beattie, 2008) seeks these
    conditions. Here it starts from rough balanced truncations, and runs with a line search on a
    surrogate, which each iteration updates with one factorization for each real pole or pair.

    The system must be of index 0 or 1. Unstable poles and integrators are split off and kept, as
    the first states, and the conditions are those of the rest. A system that needs fewer than
    `size` states, to round-off, gets fewer. A second-order system must be stable. It gets `size`
    displacements, so twice as many poles; the optimum is not symmetric, and has a `Cv`.

    Parameters
    ----------
    rtol
        The relative defect that is left in the conditions. By default it is 1e-9, or up to 1e-6
        where round-off allows no less.
    start
        A system of this `size` to improve, in place of the usual starts.
    max_iterations
        How many times the full system may be solved at the points.
    mu
        The parameter, if the system has any. The result has none.

    Raises
    ------
    SolverError
        If the conditions are not met.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, h2_norm, irka
    >>> plant = LinearSystem([[0, 1], [-25, -5000]], [0, 1], [5000, 10000])
    >>> round(h2_norm(plant - irka(plant, 1)) / h2_norm(plant), 4)
    0.0985
    """
    plant, size = fixed(plant, mu, "irka"), as_count(size, "size", minimum=1)
    as_count(max_iterations, "max_iterations", minimum=1)
    if rtol is not None and not 0 < as_tolerance(rtol, "rtol") < 1:
        raise InputError(f"rtol must lie between 0 and 1, got {rtol}")
    given = form_of(plant)
    form, order = given.first_order, size * (len(given.left) - 1)
    if form.pencil.matrices is not None:
        form = Descriptor(form, "irka").proper
    with serial_blas():
        balance = _rough_balance(given, order)
    kept = None if balance is None or balance.stable else balance
    count = 0 if kept is None else _unstable_count(kept, given, size)
    if kept is not None:
        # With these inputs the unstable states stay at rest.
        loads = form.b - apply(form.left[1], kept.unstable_states) @ kept.unstable.b
        form, order = form.with_(inputs=as_operator(loads)), order - count
    starts = [] if start is None else [_given_start(start, form, order, count)]
    aim, accepted, defects = rtol or _AIM, rtol or _ACCEPTED, list[float]()
    with reporting(progress, "irka", None) as report, serial_blas():
        search = _search(given, form, balance, starts, order, aim)
        for defect, system, states in islice(search, max_iterations):
            if defect <= min(defects, default=np.inf):
                small, basis = system, states
            defects.append(defect)
            report(len(defects), defect)
            before = min(defects[:-_PATIENCE], default=np.inf)
            stalled = before / 2 < min(defects) <= max(accepted, _ACCEPTED)
            if defect <= aim or stalled:
                break
    if min(defects) > accepted:
        raise _failure(defects, accepted, stalled=stalled)
    reason = "rtol" if len(small.a) == order else "rank"
    history = History("irka", reason, "defect", np.full(len(defects), size), np.array(defects))
    if len(given.left) > 2:
        return as_structure(plant, small, form.d, basis).with_(history=history)
    a, b, c = small
    if form.dt is not None:
        e = (np.eye(len(a)) - a) / 2
        a, b = np.linalg.solve(e, e + a), np.linalg.solve(e, b)
    if kept is not None:
        a = scipy.linalg.block_diag(kept.unstable.a, a).reshape(2 * [count + len(a)])
        b, c = np.vstack([kept.unstable.b, b]), np.hstack([kept.unstable.c, c])
        basis = concat([kept.unstable_states, basis])
    return plant.with_(A=a, B=b, C=c, D=form.d, E=None, basis=basis, history=history)


def _rough_balance(form: Form, order: int) -> Balance | None:
    """Return Gramians that are good enough for a start, if they are to be had."""
    try:
        for balance in balances(form, "irka"):
            values = np.r_[balance.values, np.zeros(order)]
            shown = values[order - 1] > _ROUGH * values[0]
            if balance.exact or shown or balance.missing <= _LACKING * values[order - 1]:
                break
    except (NotConverged, AbilityError):
        return None
    return balance


def _unstable_count(balance: Balance, form: Form, size: int) -> int:
    if len(form.left) > 2:
        poles = np.linalg.eigvals(balance.unstable.a)
        raise InputError(
            f"irka needs a stable system to keep the second order, but this one has a pole at "
            f"{max(poles, key=np.real):.6g}; reduce its first_order(), or use modal_truncation"
        )
    return balance.kept_within(size)


def _balanced(system: Small) -> Small:
    balance = next(balances(form_of(LinearSystem(*system)), "irka"))
    if not balance.stable or not balance.rank:
        raise SolverError(
            "irka found no start, as the Gramians do not converge and a projection is not stable. "
            "If the system is damped and stable, pass start=; if not, use moment_matching"
        )
    return balance.balanced(balance.rank)[0]


def _given_start(start: System, form: Form, order: int, unstable: int) -> Small:
    first = form_of(as_system(start, "start=")).first_order
    like = not start.parameters and start.shape == form.d.shape and first.dt == form.dt
    if like and first.pencil.space.dim == order + unstable and (first.real or not form.real):
        balance = next(balances(first, "irka"))
        if balance.rank == order:
            return _in_continuous_time(balance.balanced(order)[0], form.dt)
    raise InputError(
        f"start must be a minimal system with {order} stable poles, {unstable} others and no "
        "parameters, and with the inputs, outputs and dt of the plant, and real if that is; got "
        f"{describe(start)}"
    )


def _in_continuous_time(system: Small, dt: float | None) -> Small:
    if dt is None:
        return system
    (a, b, c), one = system, np.eye(len(system.a))
    return Small(np.linalg.solve(a + one, a - one), np.linalg.solve(a + one, b), c)


def _usual_starts(system: Small, order: int) -> list[Small]:
    """Return two choices of balanced states: by Hankel value, and by their share of the H2 norm.

    The first alone would miss a fast pole with a small gain but much energy.
    """
    (a, b, c), count = system, len(system.a)
    # State i has the Hankel value |bᵢ|² / -2 aᵢᵢ, and its share is that times |bᵢ|².
    squares = (abs(b) ** 2).sum(axis=1)
    shares = squares**2 / np.maximum(-a.diagonal().real, EPS * abs(a).max(axis=1))
    choices = {(*range(min(order, count)),), (*np.sort(np.argsort(-shares)[:order]).tolist(),)}
    return [Small(a[np.ix_(i, i)], b[[*i]], c[:, [*i]]) for i in sorted(choices)]


def _search(
    given: Form, form: Form, balance: Balance | None, starts: list[Small], order: int, aim: float
) -> Iterator[tuple[float, Small, Vectors]]:
    """Alternate between the surrogate and the full system. Yield defects, systems and bases."""
    count, rtol = _STATES * order + _SPARE if order else 0, _ROUGH
    if balance is None:
        source = given if len(given.left) > 2 else form
        surrogate = Surrogate(continuous(form), partial(slow_bases, source, count))
        target = surrogate.system(typical_rate(given))
    else:
        count = min(count, balance.rank)
        if balance.exact and order:
            count, rtol = balance.rank, aim / 10
        surrogate = Surrogate(continuous(form), partial(balanced_bases, form, balance, count))
        target, basis = balance.balanced(count)
        target = _typed(_in_continuous_time(target, form.dt), form.real)
        if not count or (count <= order and balance.exact and Candidate(target).stable):
            yield 0.0, target, balance.lifted(basis)
            return
    if not starts or len(target.a) < order:
        starts = _usual_starts(_balanced(target) if form.dt or balance is None else target, order)
    candidates = [_stabilized(_typed(start, form.real)) for start in starts]
    while True:
        target = in_schur_form(_typed(target, form.real))
        fits = [descend(target, one, max(rtol, _ACCEPTED), _STEPS) for one in candidates]
        best = descend(target, min(fits, key=lambda fit: fit.value).candidate, rtol, _STEPS)
        defect, basis = surrogate.ask(best.candidate)
        yield defect, best.candidate.system, basis
        rate = ODD * float(np.exp(np.log(abs(best.candidate.tangents[0])).mean()))
        target, candidates = surrogate.system(rate), [best.candidate]
        # The surrogate is not worth more digits than the next check can confirm.
        rtol = max(aim / 10, _ROUGH * min(defect, 1) ** 1.5)


def _typed(system: Small, real: bool) -> Small:
    return Small(*(x.real if real else x.astype(complex) for x in system))


def _failure(defects: list[float], accepted: float, *, stalled: bool) -> SolverError:
    if stalled:
        cause = "round-off allows no less; raise rtol"
    else:
        cause = "the poles are still moving; raise max_iterations or rtol, or take another size"
    return SolverError(
        f"irka did not converge: after {len(defects)} iterations the interpolation conditions are "
        f"missed by {min(defects):.1e}, which is more than {accepted:.1e}, as {cause}"
    )


def _stabilized(start: Small) -> Candidate:
    """Damp each state a little if a cut between equal Hankel values has left a pole on the axis."""
    a: Array = start.a
    rates, damping = abs(a).max(axis=1), 1e-12
    rates = np.where(rates > 0, rates, rates.max() or 1.0)
    while not (found := Candidate(start._replace(a=a))).stable:
        a, damping = start.a - damping * np.diag(rates), 100 * damping
    return found
