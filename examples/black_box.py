"""From an external program and its VTU files to a saved surrogate.

The program is black_box_solver.py. It takes two numbers and writes a file.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import morfunc as mf
from morfunc.learn import surrogate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--file", default="fin.npz", help="the file to write")
file = parser.parse_args().file

program = [sys.executable, "-S", str(Path(__file__).parent / "black_box_solver.py")]
space = mf.ParameterSpace([mf.Parameter("h", 10, 100, scale="log"), mf.Parameter("k", 150, 400)])

# If the runs have been made already, read their files.
samples = space.sobol(12)
with tempfile.TemporaryDirectory() as folder:
    for i, (h, k) in enumerate(samples.to_numpy()):
        subprocess.run([*program, str(h), str(k), f"{folder}/run_{i}.vtu"], check=True)
    fields = mf.io.read_fields(f"{folder}/run_*.vtu", "temperature")
first = surrogate(mf.Snapshots(samples, fields.vectors))
print(f"from 12 files: validation errors up to {first.validation_errors.max():.1e}")

# Or let the surrogate run the program where it needs to. With folder=, the runs would be kept.
command, dim = [*program, "{h}", "{k}", "fin.vtu"], fields.vectors.space.dim
box = mf.io.CommandModel(command, space, dim, result="fin.vtu", field="temperature")
mf.save(surrogate(box, rtol=1e-2), file)

rom, mu = mf.load(file), {"h": 40, "k": 200}
error = (rom.reconstruct(rom.solve(mu)) - box.solve(mu)).amax()[1][0]
print(f"wrote {file}: {rom}")
print(f"at {mu}, it is off by {error:.1e} K")
