"""Compile the deal.II or the DUNE example, for the Python that runs this."""

import argparse
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = {"dealii": "libdeal.ii-dev", "dune": "libdune-functions-dev libsuitesparse-dev"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("solver", choices=PACKAGES)
solver = parser.parse_args().solver
advice = f"run `apt-get install cmake make g++ {PACKAGES[solver]}` and `pip install pybind11`"
if not shutil.which("cmake") or not find_spec("pybind11"):
    sys.exit(f"CMake or pybind11 is missing; {advice}")

source = Path(__file__).resolve().parent / solver
pybind11 = subprocess.check_output([sys.executable, "-m", "pybind11", "--cmakedir"], text=True)
settings = [
    "-DCMAKE_BUILD_TYPE=Release",
    f"-DPython_EXECUTABLE={sys.executable}",
    f"-Dpybind11_DIR={pybind11.strip()}",
]
for step in (["-S", source, "-B", source / "build", *settings], ["--build", source / "build"]):
    if subprocess.call(["cmake", *step]):
        sys.exit(f"The build failed; if something was not found, {advice}")
