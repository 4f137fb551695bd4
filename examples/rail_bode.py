"""Reduce the steel rail for all inputs by balanced truncation, and draw its response and error.

The model, E x' = A x + B u and y = C x, is from the Oberwolfach benchmark collection.
"""

import argparse
import sys

import matplotlib.pyplot as plt
import numpy as np

import morfunc as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("stem", help="the path of rail_5177_c60.A, without the .A")
parser.add_argument("--picture", default="rail_bode.png")
options = parser.parse_args()

try:
    a, b, c, e = (mf.io.read_matrix(f"{options.stem}.{name}") for name in "ABCE")
except mf.MorfuncError as problem:
    sys.exit(str(problem))

rail = mf.systems.LinearSystem(a, b, c, E=e)
rom = mf.systems.balanced_truncation(rail, size=20)
print(rail, rom, sep="\n")

frequencies = np.geomspace(1e-7, 1e2, 60)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mf.plot.bode(rail, frequencies, ax=left, label=f"rail, {rail.size:,} states")
mf.plot.bode(rom, ax=left, label=f"reduced, {rom.size} states", linestyle="--")
mf.plot.bode(rail - rom, ax=left, label="error", bound=rom.error_bound)
mf.plot.hankel_values(rom, ax=right)
figure.savefig(options.picture)
print(f"wrote {options.picture}")
