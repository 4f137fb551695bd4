"""Handing morfunc's matrices to pyMOR, the peer in benchmarks and cross-checks."""

import functools

import numpy as np
import scipy.sparse
from pymor.analyticalproblems.burgers import burgers_problem_2d
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.bindings.scipy import ScipyLinearSolver, ScipyLUSolveSolver, ScipySpSolveSolver
from pymor.core.defaults import set_defaults
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import (
    RectGrid,
    discretize_instationary_fv,
    discretize_stationary_cg,
)
from pymor.models.basic import StationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional

import morfunc as mf

set_log_levels({"pymor": "ERROR"})


def fastest_solvers():
    """Spare pyMOR's solvers their checks, and give SuperLU the ordering for symmetric matrices."""
    settings = (
        (ScipyLinearSolver, "check_finite", False),
        (ScipyLUSolveSolver, "check_cond", False),
        (ScipySpSolveSolver, "permc_spec", "MMD_AT_PLUS_A"),
    )
    set_defaults({f"{c.__module__}.{c.__name__}.{key}": x for c, key, x in settings})


def operator(matrix_operator):
    # CSC is the format in which pyMOR keeps and reuses a factorization.
    return NumpyMatrixOperator(matrix_operator.matrix.tocsc())


def thermal_block(fom):
    """Return pyMOR's model, product and coercivity bound for the same matrices."""
    size = fom.parameters.dimension
    thetas = [ProjectionParameterFunctional("diffusion", size, q) for q in range(size)]
    model = StationaryModel(
        LincombOperator([operator(term) for term in fom.operator.terms], thetas),
        NumpyMatrixOperator(fom.rhs.apply([1]).to_numpy()),
        output_functional=NumpyMatrixOperator(fom.outputs.matrix.copy()),
    )
    return model, operator(fom.product), _smallest_diffusion(size)


def own_thermal_block(blocks, resolution):
    """Return the same three for pyMOR's own discretization, whose boundary rows are unit rows."""
    model, _ = discretize_stationary_cg(thermal_block_problem(blocks), diameter=1 / resolution)
    return model, model.h1_0_semi_product, _smallest_diffusion(blocks[0] * blocks[1])


def from_thermal_block(model, product):
    """Return morfunc's model of the matrices of `own_thermal_block`, copied as they are."""
    k = mf.Parameter("diffusion", 0.1, 1, size=model.parameters["diffusion"])
    thetas = [c if isinstance(c, float) else k[c.index] for c in model.operator.coefficients]
    return mf.StationaryModel(
        mf.affine(thetas, [term.matrix.copy() for term in model.operator.operators]),
        model.rhs.matrix.copy(),
        product=product.matrix.copy(),
        coercivity=functools.reduce(np.minimum, thetas[1:]),
    )


def _smallest_diffusion(size):
    return GenericParameterFunctional(lambda mu: mu["diffusion"].min(), {"diffusion": size})


def burgers(fom):
    """Return pyMOR's own 2-D discretization, from our initial value, and our index of its cells."""
    nx, ny = fom.geometry.shape
    model, _ = discretize_instationary_fv(
        burgers_problem_2d(),
        diameter=2**0.5 / ny,
        grid_type=RectGrid,
        num_flux="lax_friedrichs",
        lxf_lambda=1.0,
        nt=fom.stepper.steps,
    )
    order = np.arange(nx * ny).reshape(nx, ny).T.ravel()
    initial = model.solution_space.from_numpy(fom.initial.apply([1]).dofs(order))
    return model.with_(initial_data=initial), order


def system(plant, **options):
    """Return pyMOR's system of the same matrices."""
    a, b, c, _, e = plant.matrices()
    a, e = (m.tocsc() if scipy.sparse.issparse(m) else m for m in (a, e))
    b, c = (m.toarray() if scipy.sparse.issparse(m) else m for m in (b, c))
    return LTIModel.from_matrices(a, b, c, E=None if plant.E is None else e, **options)
