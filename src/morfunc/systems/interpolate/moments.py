"""Reduction by projection, on given bases or on those that interpolate the transfer function."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from morfunc._base.checks import Array, as_count, as_finite, as_floats, describe, warn
from morfunc.errors import InputError, InputTypeError, SolverError
from morfunc.models.history import History
from morfunc.systems.base import S, as_system, fixed, form_of, projected
from morfunc.systems.equations.form import Form
from morfunc.systems.equations.pencil import PoleError
from morfunc.systems.equations.weights import ODD, Weights, has_energy, typical_rate, weights_of
from morfunc.systems.interpolate.krylov import Bases, Basis, Point, at_each, graded
from morfunc.systems.interpolate.proper import unstable_poles, with_true_feedthrough
from morfunc.vectors.array import Vectors, VectorsLike, owned

#: The reduced response must equal the full one to this fraction of the entries around it ...
_MATCH = 1e-6
#: ... or to this fraction of what it would be if no terms cancelled.
_NOISE = 1e-11
#: Up to this size, the poles of the full system are computed before a warning speaks of them.
_CHECKED = 300


def project(plant: S, basis: VectorsLike, test_basis: VectorsLike | None = None) -> S:
    """Return the system for the states ``x = V z``, with its equations multiplied by ``Wᴴ``.

    Its parts are ``Wᴴ E V``, ``Wᴴ A V``, ``Wᴴ B``, ``C V`` and `D`, and likewise for a second-order
    system. Parameters stay. With ``W = V``, a symmetric or passive system stays so.

    Parameters
    ----------
    basis
        `V`: independent vectors, as the columns of an array or in the space of the states.
    test_basis
        `W`: equally many. By default it is `V`.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, project
    >>> plant = LinearSystem([[-1, 0], [0, -100]], [1, 1], [1, 1])
    >>> project(plant, [1, 0]).transfer(0).real.ravel()
    array([1.])
    """
    space = as_system(plant, "project").space
    trial = owned(basis, space, "the basis")
    test = None if test_basis is None else owned(test_basis, space, "the test basis")
    if test is not None and len(test) != len(trial):
        raise InputError(
            f"the test basis must have {len(trial)} vectors, like the basis, got {len(test)}"
        )
    for name, given in (("basis", trial), ("test basis", test)):
        if given is not None and not _independent(given):
            raise InputError(
                f"the {len(given)} vectors of the {name} are linearly dependent, which would make "
                "the reduced system singular; morfunc.linalg.orthonormalize drops the spare ones"
            )
    return projected(plant, trial, test)


def _independent(v: Vectors) -> bool:
    """Tell whether vectors are independent as they are, or with all their rows of one size."""
    if len(Basis(v.space, None).add(v)) == len(v):
        return True
    if not isinstance(v.data, np.ndarray):
        return False
    sizes = abs(v.data).max(axis=1, keepdims=True)
    even = owned(v.data / np.where(sizes > 0, sizes, 1))
    return len(Basis(even.space, None).add(even)) == len(v)


def moment_matching(
    plant: S,
    points: ArrayLike,
    *,
    moments: int = 1,
    directions: ArrayLike | None = None,
    one_sided: bool | None = None,
    mu: Any = None,
) -> S:
    """Return a small system whose transfer function agrees with that of `plant` at some points.

    The basis spans ``(s E - A)⁻¹ B`` and its first ``moments - 1`` derivatives at each point, and
    comes from the rational Arnoldi method. That takes one factorization a point, and gives at most
    `inputs` states for each point and moment. `E` may be singular, of any index. With index 1 and
    no parameters, ``G(∞)`` is kept too; the share of the states that follows the input at once is
    then not in the basis.

    Parameters
    ----------
    points
        Values of `s`, such as ``1j * ω``; in discrete time, of `z`. A real system gets their
        conjugates too, and stays real. At ``numpy.inf`` the moments are the Markov parameters.
    moments
        How many Taylor coefficients agree at each point: 1 for the value alone.
    directions
        Of shape ``(len(points), inputs)``. Only ``G(s) @ direction`` is then matched, with one
        state for each point and moment.
    one_sided
        `True` tests the equations with the basis itself, which keeps a symmetric or passive system
        so, and stable. `False` tests them with the like basis from `C`, which matches twice the
        moments, but may lose stability. By default it is one-sided for symmetric or dissipative
        matrices and for operators that show none, and else two-sided; if that result is unstable
        and the other is not, the other is taken.
    mu
        The parameter at which the systems agree. The result keeps all parameters.

    Examples
    --------
    >>> import numpy as np
    >>> from morfunc.systems import LinearSystem, moment_matching
    >>> plant = LinearSystem(-np.diag(np.arange(1.0, 51)), np.ones(50), np.ones(50))
    >>> small = moment_matching(plant, [0, 5j])
    >>> small.size, np.allclose(small.transfer([0, 5j]), plant.transfer([0, 5j]))
    (3, True)
    """
    full = fixed(plant, mu, "moment_matching")
    count = as_count(moments, "moments", minimum=1)
    if not (one_sided is None or isinstance(one_sided, bool | np.bool_)):
        raise InputTypeError(f"one_sided must be True, False or None, got {describe(one_sided)}")
    requests = _requests(points, directions, full.shape[1], form_of(full).real)
    keeps_energy = has_energy(form_of(full))
    if not plant.parameters:
        plant = full = with_true_feedthrough(plant)
    form = form_of(full)
    moduli = [abs(s) for s in requests if 0 < abs(s) < np.inf]
    rate = ODD * float(np.exp(np.log(moduli).mean())) if moduli else typical_rate(form)
    plan = _Plan(form, requests, count, directions is None and one_sided is not None, rate)

    first = keeps_energy or form.pencil.matrices is None
    unstable = []
    for sided in [one_sided] if one_sided is not None else [first, not first]:
        for trial, test, samples in plan.projections(sided, one_sided is None):
            reduced = projected(plant, *(graded(form.pencil, trial, test) if trial else [trial]))
            small = form_of(fixed(reduced, mu, "moment_matching"))
            if (missed := _missed(small, samples)) is None:
                reduced = reduced.with_(history=History("moment_matching"))
                if (sided and keeps_energy) or (pole := _spurious_pole(small, form)) is None:
                    return reduced
                unstable.append((reduced, pole))
                break
    for reduced, pole in unstable[:1]:
        warn(
            f"the reduced system interpolates, but has the unstable pole {pole:.4g}. For a stable "
            "system, take other points, or irka or balanced_truncation, which keep stability"
        )
        return reduced
    raise SolverError(
        f"the projected system is singular at s = {missed:.9g}, or nearly, so it does not "
        "interpolate there; move that point a little, use fewer points or moments"
        + ("" if one_sided is None else ", or leave out one_sided")
    )


def _requests(points: ArrayLike, directions: Any, inputs: int, real: bool) -> dict[complex, Array]:
    """Return the directions, as columns, at each distinct point. One stands for its conjugate."""
    s = np.atleast_1d(as_floats(points, "points")).astype(complex)
    if s.ndim != 1 or not len(s) or (np.isnan(s) & ~np.isinf(s)).any():
        raise InputError(f"points must be one or more numbers, without NaN; got {describe(s)}")
    s[np.isinf(s)] = np.inf
    if directions is None:
        blocks = np.broadcast_to(np.eye(inputs), (len(s), inputs, inputs))
    else:
        blocks = np.atleast_2d(as_finite(directions, "directions"))[..., None]
        if blocks.shape != (len(s), inputs, 1) or not blocks.any(axis=1).all():
            raise InputError(
                f"directions must have shape {(len(s), inputs)}, with a row that is not zero for "
                f"each point, got shape {blocks.shape[:-1]}"
            )
    found: dict[complex, Array] = {}
    for point, block in zip(s.tolist(), blocks, strict=True):
        if real and point.imag < 0:
            point, block = point.conjugate(), block.conj()
        if real and not point.imag and block.imag.any():
            block = np.hstack([block.real, block.imag])
        again = point in found and directions is not None
        found[point] = np.hstack([found[point], block]) if again else block
    return found


class _Sample(NamedTuple):
    """What the full system gives at one point."""

    s: complex
    directions: Array
    values: Array
    noise: Array
    trial: list[Vectors]
    test: list[Vectors]


class _Plan:
    """Builds the bases. With `whole`, a test basis serves all outputs, however many they are."""

    def __init__(
        self, form: Form, requests: dict[complex, Array], moments: int, whole: bool, rate: float
    ) -> None:
        self._form, self._requests, self._moments = form, requests, moments
        self._whole, self._rate, self._weights = whole, rate, weights_of(form, rate)

    def projections(
        self, one_sided: bool, lenient: bool
    ) -> Iterator[tuple[Vectors, Vectors | None, list[_Sample]]]:
        """Yield trial and test vectors. With `lenient`, a last resort follows two-sided ones."""
        pencil, points = self._form.pencil, list(self._requests)
        samples = at_each(pencil, lambda s: self._sample(s, one_sided), points)
        bases = Bases(*(Basis(pencil.space, weights) for weights in self._weights))
        # Moment by moment, so that a truncation still serves all points.
        trial = list(zip_longest(*(sample.trial for sample in samples)))
        test = list(zip_longest(*(sample.test for sample in samples)))
        _fill(bases.trial, trial[: self._moments], None)
        needed = len(bases.trial)
        if one_sided:
            yield bases.trial.vectors, None, samples
            return
        _fill(bases.test, test[: self._moments], None if self._whole else needed)
        _fill(bases.trial, trial[self._moments :], len(bases.test))
        _fill(bases.test, test[self._moments :], len(bases.trial))
        bases.even_out(pencil, self._rate)
        if len(bases.test) == len(bases.trial):
            yield bases.trial.vectors, bases.test.vectors, samples
        if lenient:
            # The two spaces may be orthogonal in part. Least squares need no second one.
            bases = Bases(bases.trial, Basis(pencil.space, self._weights.test))
            bases.even_out(pencil, self._rate)
            yield bases.trial.vectors[: len(bases.test)], bases.test.vectors, samples

    def _sample(self, s: complex, one_sided: bool) -> _Sample:
        form, where = _seen_from(self._form, s)
        right, count, weights = self._requests[s], self._moments, self._weights
        # A complex symmetric system, as with hysteretic damping, stays so only in a real basis.
        pencil = self._form.pencil
        real = self._form.real or (one_sided and pencil.symmetric and not pencil.hermitian)
        try:
            point = Point(form, where, real)
        except PoleError:
            if where == s:
                raise
            raise InputError(
                "moments at infinity need a regular E, or mass; take a large point instead"
            ) from None
        x = point.states(right)
        values, test, depth = form.observed(x, where), [], count
        if not one_sided:
            outputs, width = values.shape
            left = np.eye(outputs) if self._whole or outputs <= width else values
            # The side with fewer vectors goes on to higher moments.
            total = count * max(width, left.shape[1])
            depth = -(-total // width)
            test = point.moments(point.duals(left), -(-total // left.shape[1]), weights.test, left)
        trial = point.moments(x, depth, weights.trial)
        blocks = ([point.spanning(block) for block in side] for side in (trial, test))
        return _Sample(s, right, values, _NOISE * _reach(form, where, x, weights), *blocks)


def _fill(basis: Basis, levels: list[tuple[Vectors | None, ...]], limit: int | None) -> None:
    for level in levels:
        for block in level:
            if block is not None:
                basis.add(block, limit)


def _seen_from(form: Form, s: complex) -> tuple[Form, complex]:
    """Return a form and a finite point. In the variable ``1 / s``, infinity is zero."""
    if np.isfinite(s):
        return form, s
    return form.with_(left=form.left[::-1], outputs=form.outputs[::-1]), 0.0


def _reach(form: Form, s: complex, x: Vectors, weights: Weights) -> Array:
    """Return the Cauchy-Schwarz bounds of the outputs of some states."""
    product = Basis(x.space, weights.trial).product
    dual = None if product is None else product.power(-1)
    return np.outer(sum(abs(s) ** k * c.norm(dual) for k, c in enumerate(form.c)), x.norm(product))


def _missed(small: Form, samples: list[_Sample]) -> complex | None:
    """Return a point at which the reduced system does not interpolate, if there is one."""
    for sample in samples if small.pencil.space.dim else []:
        form, s = _seen_from(small, sample.s)
        try:
            values = form.observed(form.pencil.solver(s).solve(form.b), s) @ sample.directions
        except SolverError:
            return sample.s
        sizes = abs(sample.values)
        peers = np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
        if not (abs(values - sample.values) <= _MATCH * peers + sample.noise).all():
            return sample.s
    return None


def _spurious_pole(small: Form, full: Form) -> complex | None:
    """Return an unstable pole of the reduced system, unless the full one is known to have one."""
    if not len(poles := unstable_poles(small)):
        return None
    known = full.pencil.matrices is not None and full.pencil.space.dim <= _CHECKED
    return None if known and len(unstable_poles(full)) else complex(poles[0])
