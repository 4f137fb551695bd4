"""Reduce the 3-D Burgers problem, and draw its error against basis size and interpolation points.

It follows section 5.2 of the pyMOR paper by Milk, Rave and Schindler, on a coarser grid.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import morfunc as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=30, help="along each short side; default 30")
parser.add_argument("--picture", default="burgers.png", help="the file to write")
arguments = parser.parse_args()

n = arguments.cells
fom = mf.problems.burgers(shape=(2 * n, n, n), steps=round(2.5 * n))
data = mf.snapshots(fom, fom.parameters.grid(10), compress=1e-7)
sizes, points = [5, 10, 20, 30, 40, 60, 80], [25, 50, 75, 100, 300]
roms = [mf.pod(mf.deim(fom, data, size=m, method="greedy"), data, size=80) for m in points]


def error(rom, mu, u):
    """The relative error, largest in time and L² in space."""
    try:
        reduced = rom.solve(mu)
    except mf.SolverError:  # Too few points for the basis can make the reduced model unstable.
        return np.inf
    return (u - rom.reconstruct(reduced)).norm().max() / u.norm().max()


errors = np.zeros((len(points), len(sizes)))
for mu in fom.parameters.random(10, seed=1):
    u = fom.solve(mu)
    found = [[error(rom.truncate(min(s, rom.size)), mu, u) for s in sizes] for rom in roms]
    errors = np.maximum(errors, found)

print(f"{fom.space.dim:,} cells; largest error at 10 random parameters")
print("vectors   " + "".join(f"{size:>9}" for size in sizes))
figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
for m, row in zip(points, errors, strict=True):
    print(f"{m:>3} points" + "".join(f"{value:>9.1e}" for value in row))
    axes.semilogy(sizes, np.where(row < 1, row, np.nan), "o-", label=f"{m} points")
axes.set(xlabel="basis vectors", ylabel="relative L∞-L² error")
axes.set_title(f"Burgers, {2 * n} × {n} × {n} cells (errors above 1 are left out)")
axes.legend()
figure.savefig(arguments.picture, dpi=120)
print(f"wrote {arguments.picture}")
