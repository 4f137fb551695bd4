from functools import partial

import numpy as np
import pytest
from support import close

import morfunc as mf


@pytest.mark.parametrize("shape", [(12,), (12, 6), (12, 6, 4)])
def test_it_is_the_scheme_that_it_states(shape):
    lengths, lam, exponent, steps = [2, 1, 1], 0.8, 1.7, 25
    widths = [length / n for length, n in zip(lengths, shape, strict=False)]
    axes = [(np.arange(n) + 0.5) * h for n, h in zip(shape, widths, strict=True)]
    u = (1 + np.prod(np.sin(2 * np.pi * np.array(np.meshgrid(*axes, indexing="ij"))), axis=0)) / 2
    for _ in range(steps):
        f, net = np.sign(u) * abs(u) ** exponent, 0
        for axis, h in enumerate(widths):
            for side in (1, -1):
                outside, f_outside = (np.roll(x, -side, axis) for x in (u, f))
                net += (side * (f + f_outside) / 2 + (u - outside) / (2 * lam)) / h
        u = u - 0.3 / steps * net
    close(mf.problems.burgers(shape, steps, lam=lam).solve(exponent, keep=-1), u.reshape(-1, 1))


def test_the_pipeline_reduces_it_in_three_dimensions():
    fom = mf.problems.burgers(shape=(16, 8, 8), steps=20)
    data = mf.snapshots(fom, fom.parameters.grid(10), compress=1e-7)
    reduce = mf.pipeline(
        partial(mf.deim, training=data, size=100, method="greedy"),
        partial(mf.pod, training=data, size=40),
    )
    rom = reduce(fom)
    assert not rom.certified
    for mu in fom.parameters.random(3):
        u = fom.solve(mu)
        assert (u - rom.reconstruct(rom.solve(mu))).norm().max() < 1e-4 * u.norm().max()


def test_too_few_steps_are_reported():
    with pytest.raises(mf.SolverError, match=r"step \d+ of 30.*more steps"):
        mf.problems.burgers(shape=(2000,), steps=30).solve(2)
