"""On the same matrices and basis, solutions, outputs and bounds agree with pyMOR's to 1e-8."""

import numpy as np
import peer
import pytest
from pymor.reductors.coercive import CoerciveRBReductor

import morfunc as mf


@pytest.mark.parametrize(
    ("blocks", "resolution", "degree", "size"),
    [((2, 2), 20, 1, 1), ((2, 2), 16, 2, 9), ((3, 2), 100, 1, 32)],
)
def test_agreement_with_pymor(blocks, resolution, degree, size):
    fom = mf.problems.thermal_block(blocks, resolution, degree)
    rom = mf.greedy(fom, fom.parameters.grid(3), size=size)
    model, product, coercivity = peer.thermal_block(fom)
    basis = model.solution_space.from_numpy(rom.basis.to_numpy())
    theirs = CoerciveRBReductor(model, basis, product, coercivity).reduce()

    samples = fom.parameters.random(200, seed=1)
    ours = mf.sweep(rom, samples, solutions=True)
    for i, row in enumerate(samples.to_numpy()):
        mu = model.parameters.parse(row)
        expected = theirs.compute(solution=True, output=True, solution_error_estimate=True, mu=mu)
        pairs = [
            (ours.solutions[i].to_numpy(), expected["solution"].to_numpy()),
            (rom.solve(row).to_numpy(), expected["solution"].to_numpy()),
            (ours.outputs[i], expected["output"].ravel()),
            (ours.estimates[i], expected["solution_error_estimate"]),
            (rom.estimate(row), expected["solution_error_estimate"]),
        ]
        if i < 3:
            pairs.append((fom.solve(row).to_numpy(), model.solve(mu).to_numpy()))
        for mine, other in pairs:
            assert np.linalg.norm(mine - other) <= 1e-8 * np.linalg.norm(other)
