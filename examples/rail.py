"""Reduce the cooling of a steel rail, E x' = A x + B u, y = C x, for a family of inputs.

The model is from the Oberwolfach benchmark collection. Here each of its seven inputs has an
amplitude of its own, and all rise to it at a common rate.
"""

import argparse
import sys

import numpy as np

import morfunc as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("stem", help="the path of rail_5177_c60.A, without the .A")
stem = parser.parse_args().stem

try:
    a, b, c, e = (mf.io.read_matrix(f"{stem}.{name}") for name in "ABCE")
except mf.MorfuncError as problem:
    sys.exit(str(problem))

amplitude = mf.Parameter("amplitude", -1, 1, size=b.shape[1])
rate = mf.Parameter("rate", 1e-3, 1e-1, scale="log")
inputs = mf.affine(amplitude, np.eye(b.shape[1])) * (1 - np.exp(-rate * mf.time))
model = mf.InstationaryModel(
    -a, b @ inputs, initial=None, end_time=4500, stepper=mf.ImplicitEuler(100), mass=e, outputs=c
)
fom = mf.certify(model)
rom = mf.greedy(fom, fom.parameters.sobol(128), rtol=1e-4, modes=5)
print(f"{fom.space.dim:,} unknowns reduced to {rom.size}: {rom.history}")

fresh = fom.parameters.random(10, seed=1)
exact, reduced = (mf.sweep(m, fresh).outputs for m in (fom, rom))
print(f"at {len(fresh)} fresh inputs, the outputs differ by", end=" ")
print(f"{abs(exact - reduced).max() / abs(exact).max():.1e} of the largest")
