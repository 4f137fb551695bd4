"""The 2 × 2 thermal block with quadratic elements in NGSolve."""

import morfunc as mf
from morfunc.adapters import ngsolve as adapter

# isort: split
from ngsolve import H1, BilinearForm, IfPos, LinearForm, dx, grad, x, y
from ngsolve.meshes import MakeStructured2DMesh


def model(resolution=160):
    """The resolution should be even; the default gives 103,041 unknowns."""
    mesh = MakeStructured2DMesh(quads=False, nx=resolution, ny=resolution)
    space = H1(mesh, order=2, dirichlet=".*")
    u, v = space.TnT()

    def stiffness(conductivity):
        # The lowest rule has points on the edges, where the conductivity jumps.
        form = BilinearForm(conductivity * grad(u) * grad(v) * dx(bonus_intorder=2))
        return adapter.operator(form, inverse="sparsecholesky")

    right, top = IfPos(x - 0.5, 1, 0), IfPos(y - 0.5, 1, 0)
    blocks = [row * column for row in (1 - top, top) for column in (1 - right, right)]
    k = mf.Parameter("diffusion", 0.1, 1, size=4)
    load = adapter.vector(LinearForm(v * dx))
    return mf.StationaryModel(
        mf.affine(k, map(stiffness, blocks)),
        load,
        outputs=load,
        product=stiffness(1),
        coercivity=k.min(),
    )
