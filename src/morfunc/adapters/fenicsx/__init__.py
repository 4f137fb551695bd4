"""FEniCSx (DOLFINx 0.11, and 0.5): forms become operators of `morfunc.adapters.petsc`."""

from morfunc.errors import MissingPackageError

try:
    from mpi4py import MPI  # noqa: F401  (it has to start MPI before PETSc does)

    import dolfinx.fem.petsc  # noqa: F401  # isort: skip
except ImportError as error:
    raise MissingPackageError(
        "this adapter needs FEniCSx with PETSc: run `conda install -c conda-forge fenics-dolfinx` "
        "or `apt-get install python3-dolfinx`"
    ) from error

from morfunc.adapters.fenicsx.forms import functions, operator, space, vector, vectors
from morfunc.adapters.fenicsx.nonlinear import NonlinearForm

__all__ = ["NonlinearForm", "functions", "operator", "space", "vector", "vectors"]
