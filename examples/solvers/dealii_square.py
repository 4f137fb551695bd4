"""The elastic square of dealii/elasticity.cpp, with Lamé parameters in [1, 10]."""

from pathlib import Path

import numpy as np

import morfunc as mf
from morfunc.adapters import dealii

native = dealii.load("dealii_elasticity", Path(__file__).parent / "dealii" / "build")


def model(resolution=180, solver="umfpack"):
    """The default resolution gives 65,522 unknowns."""
    problem = native.Elasticity(resolution)
    lame = [mf.Parameter(name, 1, 10) for name in ("lambda", "mu")]
    terms = [dealii.operator(problem.stiffness(*unit), solver=solver) for unit in np.eye(2)]
    load = dealii.vectors(problem.load())
    return mf.StationaryModel(
        mf.affine(lame, terms),
        load,
        outputs=load,
        product=dealii.operator(problem.stiffness(1, 1)),
        coercivity=np.minimum(*lame),
    )
