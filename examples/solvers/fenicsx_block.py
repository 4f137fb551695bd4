"""The 4 × 3 thermal block with quadratic elements in FEniCSx, on all ranks of an MPI job."""

import numpy as np

import morfunc as mf
from morfunc.adapters import fenicsx

# isort: split
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI


def square(resolution, degree):
    """Return a space on the unit square, and zero values on its boundary."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, resolution, resolution)
    space = getattr(fem, "functionspace", fem.FunctionSpace)(domain, ("Lagrange", degree))
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.ones(x.shape[1], bool))
    return space, [
        fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 1, facets))
    ]


def model(resolution=300):
    """The resolution should be a multiple of 12; the default gives 361,201 unknowns."""
    space, bcs = square(resolution, 2)
    cells = np.arange(space.mesh.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(space.mesh, 2, cells).T
    blocks = mesh.meshtags(space.mesh, 2, cells, (3 * y // 1 * 4 + 4 * x // 1).astype(np.int32))
    dx = ufl.Measure("dx", domain=space.mesh, subdomain_data=blocks)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    laplace = ufl.inner(ufl.grad(u), ufl.grad(v))

    k = mf.Parameter("diffusion", 0.1, 1, size=12)
    load = fenicsx.vector(v * ufl.dx, bcs)
    return mf.StationaryModel(
        mf.affine(k, [fenicsx.operator(laplace * dx(q), bcs) for q in range(12)]),
        load,
        outputs=load,
        product=fenicsx.operator(laplace * ufl.dx, bcs),
        coercivity=k.min(),
    )
