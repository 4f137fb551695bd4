"""Certify and reduce a model that arrives as matrices: the MOR Wiki's thermal block ("cookies").

The benchmark is by S. Rave and J. Saak (BSD 2-Clause). Its file holds A0 to A4, B and C of the
steady problem 0 = (A0 + Σ k_q A_q) x + B, y = C x. A0 has Dirichlet rows whose columns are kept.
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
    operator = -mf.affine([1, *k], [m[f"A{q}"] for q in range(5)])
    fom = mf.certify(mf.StationaryModel(operator, m["B"], outputs=m["C"]))
except mf.MorfuncError as problem:
    sys.exit(str(problem))

rom = mf.greedy(fom, fom.parameters.sobol(4096), rtol=1e-5)
print(f"{fom.space.dim:,} unknowns reduced to {rom.size}")
for mu in ([1, 1, 1, 1], [1e-6, 1e-2, 1, 100]):
    print(f"k = {mu}: y = {rom.output(mu).round(8)} ± {rom.estimate_output(mu).max():.0e}")

fresh = fom.parameters.random(100, seed=1)
result = mf.sweep(rom, fresh, solutions=True)
errors = (mf.snapshots(fom, fresh).vectors - rom.reconstruct(result.solutions)).norm(fom.product)
ratios = result.estimates / errors
print(f"at {len(fresh)} fresh parameters, the largest error is {errors.max():.1e};")
print(f"the bound is {ratios.min():.4f} to {ratios.max():.1f} times the error", end=", ")
print(f"and below it {np.sum(ratios < 1)} times")
