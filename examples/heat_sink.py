"""From a Gmsh file and a PDE to a certified model: a chip under a heat sink.

The fins conduct well or badly, the air cools them more or less, and the base is clamped to a wall
of a given temperature. The output is the chip's mean temperature above that of the air.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import morfunc as mf
from morfunc.discretize import Diffusion, Integral, finite_elements, read_mesh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--picture", default="heat_sink.png", help="the file to write")
picture = parser.parse_args().picture

problem = Diffusion(
    read_mesh(Path(__file__).with_suffix(".msh")),
    diffusion={"chip": 0.5, "base": 1, "fins": mf.Parameter("conductivity", 0.1, 10)},
    source={"chip": 1},
    robin={"air": mf.Parameter("cooling", 0.01, 10)},
    dirichlet={"clamp": mf.Parameter("wall", 0, 0.5)},
    outputs=[Integral({"chip": 1}, mean=True)],
)
fom = mf.certify(finite_elements(problem, degree=2), method="scm")
rom = mf.adaptive_greedy(fom, size=30, dual=True)
analysis = mf.error_analysis(rom, fom, fom.parameters.random(30), products={})
print(fom, rom, analysis, sep="\n")

mu = {"conductivity": 3, "cooling": 0.1, "wall": 0.2}
print(f"chip temperature {rom.output(mu)[0]:.10f} ± {rom.estimate_output(mu)[0]:.0e}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained", width_ratios=[4, 3, 3])
mf.plot.field(rom.reconstruct(rom.solve(mu)), fom, ax=axes[0], cmap="inferno")
axes[0].set_title("temperature, from the reduced model")
mf.plot.convergence(analysis, ax=axes[1]).set_title("at 30 fresh parameters")
mf.plot.training_set(rom, ax=axes[2])
figure.savefig(picture, dpi=90)
print(f"wrote {picture}")
