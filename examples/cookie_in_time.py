"""Certify and reduce the time-dependent "cookie" problem of the MOR Wiki, by POD-greedy.

The benchmark is by S. Rave and J. Saak (BSD 2-Clause): E x' = (A0 + Σ k_q A_q) x + B u, y = C x.
Here the input u is 1, from a cold start.
"""

import argparse
import sys

import numpy as np

import morfunc as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="the path of cookie_ABCE.mat")

try:
    m = mf.io.read_matrices(parser.parse_args().file)
    k = mf.Parameter("k", 1e-6, 1e2, size=4, scale="log")
    model = mf.InstationaryModel(
        -mf.affine([1, *k], [m[f"A{q}"] for q in range(5)]),
        m["B"],
        initial=None,
        end_time=1,
        stepper=mf.ImplicitEuler(50),
        mass=m["E"],
        outputs=m["C"],
    )
    fom = mf.certify(model)
except mf.MorfuncError as problem:
    sys.exit(str(problem))

rom = mf.greedy(fom, fom.parameters.sobol(128), size=100, modes=10)
print(f"{fom.space.dim:,} unknowns reduced to {rom.size}: {rom.history}")

fresh = fom.parameters.random(20, seed=1)
errors, sizes = np.zeros((2, len(fresh)))
for i, mu in enumerate(fresh):
    u = fom.solve(mu)
    errors[i] = np.linalg.norm((u - rom.reconstruct(rom.solve(mu))).norm(fom.product))
    sizes[i] = np.linalg.norm(u.norm(fom.product))
ratios = mf.sweep(rom, fresh).estimates / errors
print(f"at {len(fresh)} fresh parameters, the relative error is {(errors / sizes).max():.1e};")
print(f"the bound is {ratios.min():.1f} to {ratios.max():.1f} times the error", end=", ")
print(f"and below it {np.sum(ratios < 1)} times")
