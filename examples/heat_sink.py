"""From a Gmsh file and a PDE to a certified model, in SI units and with all defaults.

A silicon chip under a heat sink, 4 cm wide, gives off 10 W per cm³. The fins are of anything from
steel to copper, the air at 20 °C is still or blown, and the base is clamped to a wall. The output
is the chip's mean temperature in kelvin.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import morfunc as mf
from morfunc.discretize import Diffusion, Integral, finite_elements, read_mesh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--picture", default="heat_sink.png", help="the file to write")
picture = parser.parse_args().picture

mesh = read_mesh(Path(__file__).with_suffix(".msh"))  # It is drawn in centimetres.
fins = mf.Parameter("conductivity", 15, 400, scale="log")  # W / (m K)
cooling = mf.Parameter("cooling", 5, 500, scale="log")  # W / (m² K)
problem = Diffusion(
    mesh.with_(points=mesh.points / 100),
    diffusion={"chip": 150, "base": 200, "fins": fins},
    source={"chip": 1e7},
    robin={"air": cooling},
    neumann={"air": 293.15 * cooling},
    dirichlet={"clamp": mf.Parameter("wall", 283.15, 323.15)},
    outputs=[Integral({"chip": 1}, mean=True)],
)
fom = mf.certify(finite_elements(problem, degree=2))
rom = mf.adaptive_greedy(fom)
analysis = mf.error_analysis(rom, fom, fom.parameters.random(30), products={})
print(fom, rom, analysis, sep="\n")

mu = {"conductivity": 200, "cooling": 100, "wall": 300}
print(f"chip temperature {rom.output(mu)[0]:.6f} K ± {rom.estimate_output(mu)[0]:.0e} K")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained", width_ratios=[4, 3, 3])
mf.plot.field(rom.reconstruct(rom.solve(mu)), fom, ax=axes[0], cmap="inferno")
axes[0].set_title("temperature in K, from the reduced model")
mf.plot.convergence(analysis, ax=axes[1]).set_title("at 30 fresh parameters")
mf.plot.training_set(rom, ax=axes[2])
figure.savefig(picture, dpi=90)
print(f"wrote {picture}")
