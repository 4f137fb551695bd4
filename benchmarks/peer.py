"""Handing morfunc's matrices to pyMOR, the peer in benchmarks and cross-checks."""

import numpy as np
from pymor.analyticalproblems.burgers import burgers_problem_2d
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import RectGrid, discretize_instationary_fv
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional

set_log_levels({"pymor": "ERROR"})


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
    coercivity = GenericParameterFunctional(lambda mu: mu["diffusion"].min(), {"diffusion": size})
    return model, operator(fom.product), coercivity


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
