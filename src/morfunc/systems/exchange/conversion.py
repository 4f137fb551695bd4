"""Making systems from models, PDEs and the objects of other libraries, and handing them back."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from morfunc._base.checks import describe, supports
from morfunc.errors import InputError, InputTypeError, MissingPackageError
from morfunc.formulation.dirichlet import FoundDirichlet
from morfunc.formulation.record import Formulation
from morfunc.models.instationary import InstationaryModel
from morfunc.models.statement import equations_of
from morfunc.operators.base import annotate_failure
from morfunc.solvers.steppers import ImplicitEuler
from morfunc.systems.base import System, fixed, form_of
from morfunc.systems.equations.explicit import count_of_states, explicit
from morfunc.systems.equations.form import multiple, zero
from morfunc.systems.exchange.companion import Matrices, from_polynomials, from_roots
from morfunc.systems.exchange.from_models import driven, warn_of_initial_value
from morfunc.systems.linear import LinearSystem
from morfunc.systems.second_order import SecondOrderSystem

#: The most states of a dense system that is handed over; it takes 200 MB, and some seconds ...
_LARGEST = 5000
#: ... and the most entries of the matrix from those to all states, algebraic ones included.
_ENTRIES = 5 * 10**7


class _StateSpace(Protocol):
    A: Any
    B: Any
    C: Any
    D: Any
    dt: Any


class _Quotient(Protocol):
    num: Any
    den: Any
    dt: Any


class _Factored(Protocol):
    zeros: Any
    poles: Any
    gain: Any
    dt: Any


class _HasBasis(Protocol):
    basis: Any


def convert(
    source: Any, *, inputs: Any = None, outputs: Any = None, degree: int | None = None
) -> Any:
    """Return a model, a PDE, or a system of another library as a system. Parameters stay.

    A model ``mass u' + operator u = Σ fₖ(t) bₖ`` gets one input for each distinct *signal* `fₖ`, in
    the order in which they first appear in the right-hand side and then in the Dirichlet values.
    Sums are multiplied out, and the signal of a term is the product of its factors that hold
    `morfunc.time`. So ``293 + 3 * k * np.sin(time)`` has the signals 1 and ``sin(t)``, and all
    constant terms share the signal 1.

    The states are the model's unknowns, numbered alike. Those with given values stay, without
    mass, so they add no poles. An initial value is left out with a warning; simulating the signals
    from ``initial=model.solve(mu, keep=0)`` gives the model's outputs, free of its stepper's error.

    Parameters
    ----------
    source
        A linear `InstationaryModel`, also a reduced one; a `Diffusion` or `Elasticity` problem,
        with or without `end_time`; a `StateSpace`, `TransferFunction` or `ZerosPolesGain` of
        ``scipy.signal``; or one of the first two of python-control. ``dt=True`` counts as 1.
    inputs
        For a model or a problem, loads of shape ``(unknowns, inputs)`` in place of its own. Its
        Dirichlet values are then zero.
    outputs
        For a model or a problem, rows of shape ``(outputs, unknowns)`` in place of its own.
    degree
        For a problem, that of the elements: 1, the default, or 2.

    Returns
    -------
    LinearSystem or SecondOrderSystem
        `Elasticity` gives the second, without damping. It is symmetric unless a Dirichlet value is
        an input. A body without loads or outputs gets one that is zero, which suits `modes`.

    Examples
    --------
    >>> import morfunc as mf
    >>> from morfunc.discretize import Diffusion, Mesh, Point
    >>> ends = {"left": 10, "right": 2 * mf.time}
    >>> rod = mf.systems.convert(Diffusion(Mesh.box(4), dirichlet=ends, outputs=[Point(0.5)]))
    >>> rod.output().round(9)
    array([[5., 1.]])
    """
    options = {"inputs": inputs, "outputs": outputs, "degree": degree}
    if isinstance(source, System):
        _refuse_options(source, options)
        return source
    if (found := _foreign_matrices(source)) is not None:
        _refuse_options(source, options)
        return LinearSystem(*found, dt=float(source.dt) if source.dt else None)
    if (statement := equations_of(source)) is None:
        return _from_problem(source, inputs, outputs, degree)
    _refuse_options(source, {"degree": degree})
    if statement.stated.times is None:
        raise InputError(
            "a stationary model has no mass, so it does not say how it changes with time; convert "
            "an InstationaryModel, or the Diffusion or Elasticity problem itself"
        )
    lifted = isinstance(statement.dirichlet, FoundDirichlet)
    plant = _first_order(statement.stated, inputs, outputs, found=lifted, stepped=True)
    return plant.with_(basis=source.basis) if supports(source, _HasBasis) else plant


def _refuse_options(source: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}= has no meaning for {describe(source)}; leave it out")


def _foreign_matrices(source: Any) -> Matrices | None:
    """Recognize the systems of SciPy and of python-control by their members."""
    if supports(source, _StateSpace):
        return Matrices(*map(np.asarray, (source.A, source.B, source.C, source.D)))
    if supports(source, _Factored):
        return from_roots(source.zeros, source.poles, source.gain)
    if not supports(source, _Quotient):
        return None
    if not isinstance(source.den, np.ndarray) or source.den.dtype == object:
        return from_polynomials(source.num, source.den)
    rows = np.atleast_2d(source.num)
    return from_polynomials([[row] for row in rows], [[source.den]] * len(rows))


def _first_order(
    stated: Formulation, inputs: Any, outputs: Any, *, found: bool = False, stepped: bool = False
) -> LinearSystem:
    mass, operator, loads = driven(_observed(stated, outputs), inputs, found=found, stepped=stepped)
    outputs = stated.parts.get("outputs") if outputs is None else outputs
    if loads is None:
        raise InputError("the model has no loads that could be its inputs; pass inputs=")
    if outputs is None:
        raise InputError("the model has no outputs, which a system needs; pass outputs=")
    return LinearSystem(multiple(-1, operator), loads, outputs, E=mass)


def _observed(stated: Formulation, outputs: Any) -> Formulation:
    """Drop outputs that are replaced, so that they need not be linear."""
    kept = {name: p for name, p in stated.parts.items() if name != "outputs" or outputs is None}
    return stated.with_(parts=kept)


def _from_problem(problem: Any, inputs: Any, outputs: Any, degree: int | None) -> System:
    # The toolkit loads on first use.
    from morfunc.discretize.descriptions import Diffusion, Elasticity
    from morfunc.discretize.fem import parts_in_time

    if not isinstance(problem, Diffusion | Elasticity):
        raise InputTypeError(
            "convert takes an InstationaryModel, a Diffusion or Elasticity problem, or a system of "
            f"scipy.signal or python-control, got {describe(problem)}; "
            "pass matrices to LinearSystem"
        )
    parts = parts_in_time(problem, 1 if degree is None else degree)
    stated = InstationaryModel(**parts, end_time=1, stepper=ImplicitEuler(1)).parts.stated
    if isinstance(problem, Diffusion):
        return _first_order(stated, inputs, outputs)
    if problem.velocity:
        warn_of_initial_value()
    (mass, stiffness, loads), n = driven(stated, inputs), stated.space.dim
    outputs = stated.parts.get("outputs", zero(1, n)) if outputs is None else outputs
    return SecondOrderSystem(mass, None, stiffness, loads or zero(n, 1), outputs)


def to_scipy(plant: System, mu: Any = None) -> Any:
    """Return a system at one parameter as a ``scipy.signal.StateSpace``.

    That is dense and has no `E`, so algebraic states are eliminated, and the others are ``E x``. A
    structure comes in first order. A system of over 5,000 states is refused; reduce it first.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, to_scipy
    >>> to_scipy(LinearSystem([[-2]], [[4]], [[1]], E=[[2]])).A
    array([[-1.]])
    """
    import scipy.signal  # It is slow to load.

    matrices, dt = _standard(plant, mu, "to_scipy")
    return scipy.signal.StateSpace(*matrices, **({} if dt is None else {"dt": dt}))


def to_control(plant: System, mu: Any = None) -> Any:
    """Return a real system at one parameter as a ``control.StateSpace``; see `to_scipy`.

    Examples
    --------
    >>> from morfunc.systems import LinearSystem, to_control
    >>> to_control(LinearSystem([[-2]], [[4]], [[1]])).dcgain()  # doctest: +SKIP
    2.0
    """
    try:
        import control  # type: ignore[import-not-found,import-untyped,unused-ignore]
    except ImportError as error:
        raise MissingPackageError(
            "to_control needs python-control; install it with `pip install control`"
        ) from error
    matrices, dt = _standard(plant, mu, "to_control")
    if any(np.iscomplexobj(matrix) for matrix in matrices):
        raise InputError("python-control takes only real systems; to_scipy takes this complex one")
    return control.StateSpace(*matrices, dt or 0, remove_useless_states=False)


def _standard(plant: System, mu: Any, purpose: str) -> tuple[Matrices, float | None]:
    form = form_of(fixed(plant, mu, purpose))
    states = count_of_states(form.matrices(purpose))
    if states > _LARGEST or states * plant.size > _ENTRIES:
        raise InputError(
            f"{purpose} gives dense matrices, which are too large for {states:,} states of "
            f"{plant.size:,} unknowns; reduce the system first, for example by balanced_truncation"
        )
    with annotate_failure(plant.parameters.parse(mu)):
        return Matrices(*map(np.array, explicit(form, purpose)[:4])), form.dt
