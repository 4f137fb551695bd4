"""`finite_elements`: from the description of a PDE to a model."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import scipy.sparse

from morfunc._base.checks import as_tolerance, describe, warn
from morfunc._base.progress import ProgressOption, reporting
from morfunc.discretize.data import pieces_of
from morfunc.discretize.descriptions import Diffusion, Elasticity, Integral
from morfunc.discretize.elements import Elements, Terms, total
from morfunc.discretize.system import System, not_affine, taken, total_work
from morfunc.errors import InputError, InputTypeError
from morfunc.formulation.dirichlet import Dirichlet
from morfunc.models.instationary import InstationaryModel
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import affine
from morfunc.operators.product import as_product
from morfunc.parameters.expressions import ONE, time
from morfunc.parameters.space import gather
from morfunc.protocols import Stepper

_PRODUCTS = ("l2", "h1", "energy")


def finite_elements(
    problem: Diffusion | Elasticity,
    *,
    degree: int = 1,
    stepper: Stepper | None = None,
    product: Literal["l2", "h1", "energy"] = "h1",
    reference: Any = None,
    length: float | None = None,
    progress: ProgressOption = None,
) -> Any:
    """Discretize a problem with continuous Lagrange elements.

    Solutions hold the values at all nodes, ``model.geometry.points``. Zero Dirichlet values
    become unit rows and columns, also of the products, if all data is affine. Otherwise they
    become the model's `dirichlet`, which reductions lift.

    Parameters
    ----------
    problem
        The PDE.
    degree
        1 or 2.
    stepper
        For a problem with an `end_time`, such as ``ImplicitEuler(100)``.
    product
        What errors are measured in: L², H¹, or the symmetric part of the operator without
        advection.
    reference
        The `mu` of the energy product; by default the centre of the parameter space, at time 0.
    length
        H¹ weighs its two parts as ``∫ u v + length² grad u · grad v``, so that the unit of length
        does not matter. By default this is the longest side of the mesh's bounding box. Below 1
        the sum is divided by ``length²``, so it is never less than the plain ``products["h1"]``.
    progress
        As in `morfunc.snapshots`. It counts cells and facets, once for each term that has them.

    Returns
    -------
    StationaryModel or InstationaryModel
        It has no coercivity bound yet; `morfunc.certify` derives one.

    Examples
    --------
    >>> from morfunc.discretize import Diffusion, Mesh, Point, finite_elements
    >>> problem = Diffusion(Mesh.box(2), source=8, dirichlet=1, outputs=[Point(0.25)])
    >>> finite_elements(problem, degree=2).output().round(12)
    array([1.75])
    """
    _require_options(problem, degree, stepper, product)
    if length is not None and not as_tolerance(length, "length"):
        raise InputError("length must be positive, got 0")
    elastic = isinstance(problem, Elasticity)
    geometry = Elements(problem.mesh, degree, problem.mesh.dimension if elastic else 1)
    _warn_of_shared_names(problem)
    with reporting(progress, "finite_elements", total_work(problem)) as report:
        system = System(problem, geometry, report)
    products = system.products(reference)
    chosen = system.scaled_h1(length, products["h1"]) if product == "h1" else products[product]
    parts: dict[str, Terms] = {
        "operator": total([system.symmetric, system.skew]),
        "rhs": system.loads,
        "outputs": system.outputs,
    }
    given = system.given
    options: dict[str, Any] = {}
    fixed = np.flatnonzero(system.fixed)
    if stepper is not None:
        parts |= {"mass": system.mass, "initial": system.initial(problem.initial, "initial")}
        options = {"end_time": problem.end_time, "stepper": stepper}
    # A Gramian of the shape functions is definite, so no factorization has to prove it.
    definite = product == "l2" or (product == "h1" and system.h1_is_definite(length))
    if stepper is not None and isinstance(problem, Elasticity):
        definite = product == "l2"  # The others weigh the velocity by the density.
        parts, given = _first_order(parts, given, system.initial(problem.velocity, "velocity"))
        fixed = np.concatenate([fixed, len(system.fixed) + fixed])
        chosen, products = system.with_velocity(chosen, products, product == "l2")
    named = {name: taken(matrix, f"the product {name!r}") for name, matrix in products.items()}
    own = taken(chosen, "the product")
    if definite:
        own = as_product(own, own.source, "known")
    return (StationaryModel if stepper is None else InstationaryModel)(
        **{name: _summed(terms) for name, terms in parts.items()},
        **options,
        product=own,
        dirichlet=Dirichlet(fixed, _summed(given)) if system.lifted else None,
        products=named,
        geometry=geometry,
    )


def parts_in_time(problem: Diffusion | Elasticity, degree: int) -> dict[str, Any]:
    """Return the parts of an `InstationaryModel`, with the nodes numbered as in `finite_elements`.

    The problem need have no `end_time`. The mass of a body belongs to the second derivative.
    """
    _require_degree(degree)
    elastic = isinstance(problem, Elasticity)
    geometry = Elements(problem.mesh, degree, problem.mesh.dimension if elastic else 1)
    _warn_of_shared_names(problem)
    system = System(problem.with_(end_time=1.0), geometry, lambda *_: None)
    parts = {
        "operator": total([system.symmetric, system.skew]),
        "mass": system.mass,
        "rhs": system.loads,
        "outputs": system.outputs,
        "initial": system.initial(problem.initial, "initial"),
    }
    given = _summed(system.given)
    dirichlet = Dirichlet(system.fixed, 0 if given is None else given)
    found = {name: _summed(terms) for name, terms in parts.items()}
    return found | {"dirichlet": dirichlet if system.fixed.any() else None}


def _require_degree(degree: Any) -> None:
    if degree not in (1, 2):
        raise InputError(f"degree must be 1 or 2, got {describe(degree)}")


def _require_options(problem: Any, degree: Any, stepper: Any, product: Any) -> None:
    if not isinstance(problem, Diffusion | Elasticity):
        raise InputTypeError(f"expected Diffusion or Elasticity, got {describe(problem)}")
    _require_degree(degree)
    if product not in _PRODUCTS:
        raise InputError(f"product must be one of {_PRODUCTS}, got {describe(product)}")
    if (problem.end_time is None) != (stepper is None):
        raise InputError("a time-dependent problem needs both its end_time= and a stepper=")
    if problem.end_time is None and (problem.initial or getattr(problem, "velocity", None)):
        raise InputError("a problem with an initial value needs an end_time=")
    if stepper is not None and isinstance(problem, Elasticity) and (names := not_affine(problem)):
        raise InputError(f"the data of a vibrating body must be affine, unlike {names}")


def _warn_of_shared_names(problem: Diffusion | Elasticity) -> None:
    shared = problem.mesh.regions.keys() & problem.mesh.boundaries.keys()
    weights = [o.weight for o in problem.outputs if isinstance(o, Integral) and o.over is None]
    for name in sorted(shared & {piece.where for w in weights for piece in pieces_of(w)}):
        warn(
            f"{name!r} names both a region and a boundary, and the Integral is taken over the "
            "region; say which is meant with over='region' or over='boundary'"
        )


def _first_order(
    parts: dict[str, Terms], given: Terms, velocity: Terms
) -> tuple[dict[str, Terms], Terms]:
    """Write ``M u'' + K u = f`` as ``K u' - K v = 0`` and ``M v' + K u = f``.

    The mass is then the energy and the operator is skew, so every Galerkin projection is stable.
    """
    if time in gather([*given, *parts["operator"]]):
        raise InputError("in a vibrating body, only source and neumann may depend on time")

    def placed(terms: Terms, pattern: list[Any]) -> Terms:
        kron = scipy.sparse.kron if np.ndim(pattern) == 2 else np.kron
        return {c: kron(np.array(pattern, float), term) for c, term in terms.items()}

    stiffness = parts["operator"]
    return {
        "operator": placed(stiffness, [[0, -1], [1, 0]]),
        "mass": total(
            [placed(stiffness, [[1, 0], [0, 0]]), placed(parts["mass"], [[0, 0], [0, 1]])]
        ),
        "rhs": placed(parts["rhs"], [0, 1]),
        "outputs": placed(parts["outputs"], [1, 0]),
        "initial": total([placed(parts["initial"], [1, 0]), placed(velocity, [0, 1])]),
    }, placed(given, [1, 0])


def _summed(terms: Terms) -> Any:
    terms = {c: taken(term, "a term") for c, term in terms.items()}
    if list(terms) == [ONE]:
        return terms[ONE]
    return affine(terms.keys(), terms.values()) if terms else None
