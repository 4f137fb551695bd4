"""Single-phase flow through [0, 2] × [0, 5] × [0, 1], by dune/flow.cpp.

Fluid enters at y = 0, and the pressure is zero at y = 5. The blockade scales the permeability of
a slab at y = 2.5 that leaves a gap for x < 0.4, and the sink lies just before it. The output is the
mean pressure at the inlet.
"""

from pathlib import Path

import numpy as np
from solvers import spe10

import morfunc as mf
from morfunc.adapters import dune

native = dune.load("dune_flow", Path(__file__).parent / "dune" / "build")

LENGTHS = (2, 5, 1)


def model(resolution=24, files=(), solver="umfpack"):
    """With SPE10 files, their cells are the mesh, and the resolution does not count."""
    field = (
        spe10.read(*files)
        if files
        else spe10.synthetic((resolution // 4 + 1, 3 * resolution, resolution))
    )
    shape = field.shape[2::-1]
    _, y, x = np.indices(field.shape[:3]) + 0.5
    x, y, h = x * 2 / shape[0], y * 5 / shape[1], 5 / shape[1]
    slab = (abs(y - 2.5) <= max(0.05, h)) & (x > 0.4)
    well = (abs(y - 2) <= max(0.1, h)) & (abs(x - 1.5) <= max(0.1, 2 / shape[0]))

    flow = native.Flow(shape, LENGTHS)
    blockade = mf.Parameter("blockade", 1e-4, 1, scale="log")
    terms = [flow.stiffness(field * part[..., None]) for part in (~slab, slab)]
    operator = mf.affine([1, blockade], [dune.operator(term, solver=solver) for term in terms])
    inflow = dune.vectors(flow.load(0 * x, 0.5))
    drain = dune.vectors(flow.load(well / (well.mean() * np.prod(LENGTHS)), 0))
    return mf.StationaryModel(
        operator,
        mf.affine([1, -mf.Parameter("sink", 0, 1)], [inflow, drain]),
        outputs=inflow,
        product=operator.assemble(1e-4),
        coercivity=1,
    )
