"""A training set that is too small makes a greedy search overfit; adaptive_greedy avoids that.

This is the 4 × 3 thermal block of the pyMOR paper, trained on {0.1, 1}¹². Where four blocks meet,
the solution has a singularity whose strength depends on their ratios, and the corners of the
parameter space show only a few of these. A coarse mesh must be graded to resolve that; on a
uniform one, the corners span all solutions.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import morfunc as mf
from morfunc.discretize import Diffusion, Mesh, finite_elements

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--picture", default="overfitting.png", help="the file to write")
picture = parser.parse_args().picture

near = np.array([1e-4, 1e-3, 1e-2, 0.1])
block = np.concatenate([[0], near, [0.5], 1 - near[::-1]])
mesh = Mesh.box(
    [np.append(np.add.outer(np.arange(n), block) / n, 1) for n in (4, 3)],
    regions={str(q): lambda x, y, q=q: 3 * y // 1 * 4 + 4 * x // 1 == q for q in range(12)},
)
k = mf.Parameter("diffusion", 0.1, 1, size=12)
problem = Diffusion(mesh, diffusion=dict(zip(mesh.regions, k, strict=True)), source=1, dirichlet=0)
fom = mf.certify(finite_elements(problem, product="energy", reference=np.ones(12)))

roms = {
    "4,096 corners": mf.greedy(fom, fom.parameters.grid(2), size=140),
    "adaptive": mf.adaptive_greedy(fom, size=140, validation=256),
}
fresh, results = fom.parameters.random(100, seed=1), {}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, (name, rom) in zip(axes, roms.items(), strict=True):
    analysis = mf.error_analysis(rom, fom, fresh, sizes=range(10, rom.size + 1, 10))
    promised, found = results[name] = rom.history.errors[-1], analysis.errors[-1].max()
    print(
        f"{name}: bound {promised:.1e} on the training set, error {found:.1e} at fresh parameters"
    )
    ax.semilogy(analysis.sizes, analysis.errors.max(axis=1), "k", label="error, fresh parameters")
    mf.plot.convergence(rom, ax=ax).set_title(name)
print(f"the adaptive training set has {len(roms['adaptive'].history.training):,} points")
figure.savefig(picture, dpi=110)
print(f"wrote {picture}")
