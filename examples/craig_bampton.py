"""Build a Craig-Bampton model from exported matrices, and compare its frequencies with theirs.

The file holds the stiffness K and the mass M, with seconds as the unit of time.
"""

import argparse
import sys

import numpy as np

import morfunc as mf
from morfunc import systems

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="with matrices named K and M, such as ansys_beam.mat")
parser.add_argument("--interface", type=int, nargs="+", help="rows, from 0; default the last 12")
parser.add_argument("--size", type=int, default=20, help="fixed-interface modes; default 20")
given = parser.parse_args()

try:
    k, m = (mf.io.read_matrix(given.file, name) for name in "KM")
    interface = given.interface or np.arange(k.shape[0])[-12:]
    # A force on the first unknown of the interface, and its displacement.
    force = np.arange(k.shape[0]) == interface[0]
    frame = systems.SecondOrderSystem(m, None, k, 1.0 * force, 1.0 * force)
    component = systems.craig_bampton(frame, interface, given.size)
    count = min(10, component.size)
    full, reduced = (systems.modes(f, count).frequencies / (2 * np.pi) for f in (frame, component))
except mf.MorfuncError as problem:
    sys.exit(str(problem))

print(
    f"{frame.size:,} unknowns reduced to {len(interface)} of the interface and {given.size} modes"
)
print(f"{'full, Hz':>14} {'reduced, Hz':>14} {'error':>9}")
for exact, found in zip(full, reduced, strict=False):
    print(f"{exact:14.5f} {found:14.5f} {found / exact - 1 if exact else found:9.1e}")
