"""Reduce a stationary nonlinear problem with deim and pod, and solve it by reduced Newton steps.

-Δu + a (exp(b u) - 1) / b = 100 sin(2πx) sin(2πy) on the unit square, with u = 0 on its boundary,
by finite differences.
"""

import time
from functools import partial

import numpy as np
import scipy.sparse

import morfunc as mf

n = 60
line = (n + 1) ** 2 * scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
wave = np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
reaction = mf.NonlinearOperator(
    lambda u, mu: mu["a"] * np.expm1(mu["b"] * u) / mu["b"],
    n * n,
    parameters=[mf.Parameter("a", 0.01, 10), mf.Parameter("b", 0.01, 10)],
    jacobian=lambda u, mu: mu["a"] * np.exp(mu["b"] * u),
    stencil=np.arange(n * n),
)
fom = mf.StationaryModel(scipy.sparse.kronsum(line, line) + reaction, 100 * np.kron(wave, wave))

data = mf.snapshots(fom, fom.parameters.grid(8))
fresh = fom.parameters.random(10, seed=1)


def solve_all(model):
    start = time.perf_counter()
    return mf.snapshots(model, fresh).vectors, (time.perf_counter() - start) / len(fresh)


exact, seconds = solve_all(fom)
print(f"{fom.space.dim:,} unknowns, {seconds * 1e3:.1f} ms a solve")
for size in (4, 8, 16):
    reduce = mf.pipeline(
        partial(mf.deim, training=data, size=size + size // 2),
        partial(mf.pod, training=data, size=size),
    )
    rom = reduce(fom)
    reduced, seconds = solve_all(rom)
    error = ((exact - rom.reconstruct(reduced)).norm() / exact.norm()).max()
    print(f"{rom.size:>2} vectors: error {error:.1e}, {seconds * 1e3:.1f} ms a solve")
