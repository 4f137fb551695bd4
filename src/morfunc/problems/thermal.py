"""The thermal block: heat conduction in a square of several materials."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morfunc._base.checks import Array, as_count, describe
from morfunc.errors import InputError
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import affine
from morfunc.operators.structure import hermitian_part, with_unit_rows
from morfunc.parameters.expressions import Parameter


def thermal_block(
    blocks: Sequence[int] = (2, 2), resolution: int = 100, degree: int = 1
) -> StationaryModel:
    """Return ``-div(k grad u) = 1`` on the unit square, with ``u = 0`` on its boundary.

    The conductivity `k` is constant on each block. The parameter ``"diffusion"`` holds its values,
    each in [0.1, 1], row by row from the origin, with x running fastest. The output is the mean
    temperature, the product is that of H¹₀, ``∫ grad u · grad v``, and the coercivity bound is
    the smallest conductivity.

    Parameters
    ----------
    blocks
        How many blocks lie along x and along y.
    resolution
        How many cells lie along each side. They are spread so that none straddles two blocks.
    degree
        1 for linear elements on four triangles per cell, which gives ``n² + (n + 1)²`` unknowns;
        2 for quadratic elements on two, which gives ``(2n + 1)²``. The boundary is included.

    Examples
    --------
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(1, 1), resolution=16, degree=2)
    >>> fom.output(1.0).round(5)
    array([0.03514])
    """
    import skfem
    from skfem.models import laplace, unit_load

    if not np.iterable(blocks) or len(blocks) != 2:
        raise InputError(f"blocks must be two counts, such as (3, 2), got {describe(blocks)}")
    nx, ny = (as_count(count, "a number of blocks", minimum=1) for count in blocks)
    as_count(resolution, f"the resolution for {nx} × {ny} blocks", minimum=max(nx, ny))
    if degree not in (1, 2):
        raise InputError(f"degree must be 1 or 2, got {describe(degree)}")

    cells = skfem.MeshQuad.init_tensor(_lines(nx, resolution), _lines(ny, resolution))
    mesh = cells.to_meshtri(style="x") if degree == 1 else cells.to_meshtri()
    element = skfem.ElementTriP1() if degree == 1 else skfem.ElementTriP2()
    # This quadrature is exact for both forms.
    basis = skfem.Basis(mesh, element, intorder=2)
    boundary = np.zeros(basis.N, bool)
    boundary[basis.get_dofs().all()] = True
    x, y = mesh.p[:, mesh.t].mean(axis=1)
    block_of = (y * ny).astype(int) * nx + (x * nx).astype(int)

    terms = []
    for block in range(nx * ny):
        part = basis.with_elements(np.flatnonzero(block_of == block))
        stiffness = hermitian_part(laplace.assemble(part))
        # Each block keeps its own share of the boundary's diagonal, so no constant term is needed.
        terms.append(with_unit_rows(stiffness, boundary, stiffness.diagonal()))
    load = np.where(boundary, 0, unit_load.assemble(basis))
    k = Parameter("diffusion", 0.1, 1, size=nx * ny)
    product = sum(terms[1:], terms[0])
    model = StationaryModel(
        affine(k, terms), load, outputs=load[None], product=product, coercivity=k.min()
    )
    return model._as_proven()


def _lines(blocks: int, cells: int) -> Array:
    """Return ``cells + 1`` points of [0, 1], as even as they can be with every block's edge."""
    edges = np.linspace(0, 1, blocks + 1)
    return np.interp(np.arange(cells + 1), np.round(edges * cells), edges)
