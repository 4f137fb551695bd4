"""On the same matrices and basis, solutions, outputs and bounds agree with pyMOR's to 1e-8.

A bound here also has a term for round-off, so it may be larger, by 1e-11 of the solution at most.
"""

import operator
import re
from pathlib import Path

import numpy as np
import peer
import pymor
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
        ]
        if i < 3:
            pairs.append((fom.solve(row).to_numpy(), model.solve(mu).to_numpy()))
        for mine, other in pairs:
            assert np.linalg.norm(mine - other) <= 1e-8 * np.linalg.norm(other)
        bound, norm = expected["solution_error_estimate"].item(), expected["solution"].norm().item()
        for mine in (ours.estimates[i], rom.estimate(row)):
            assert -1e-8 * bound <= mine - bound <= 1e-8 * bound + 1e-11 * norm


def test_the_names_in_the_table_of_the_manual_exist_in_both_libraries():
    folder, page = Path(pymor.__file__).parent, Path(__file__).parents[1] / "docs/pymor.md"
    source = "".join(path.read_text("utf-8") for path in folder.rglob("*.py"))
    defined = set(re.findall(r"(?:def|class) (\w+)", source))
    rows = [line.split("|")[1:3] for line in page.read_text("utf-8").splitlines() if "| `" in line]
    assert len(rows) > 25
    for theirs, ours in rows:
        assert {
            part for name in re.findall(r"`([\w.]+)", theirs) for part in name.split(".")
        } <= defined
        for name in re.findall(r"`mf\.([\w.]+)", ours):
            assert operator.attrgetter(name)(mf).__doc__
