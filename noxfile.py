"""Checks that run in environments of their own: `python run.py nox -s <session>`."""

import os
import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.reuse_venv = "yes"
nox.options.error_on_missing_interpreters = True
# Compiling every module of every package would take half of each installation.
os.environ.setdefault("PIP_COMPILE", "0")

ROOT = Path(__file__).resolve().parent
SOLVER_TESTS = ["tests/adapters", "tests/test_api.py", "tests/test_manual.py"]
BENCHMARKS = ["reduced_basis", "linalg", "nonlinear", "spaces", "scaling", "workers", "burgers"]
BENCHMARKS += ["reading", "solids", "assembly", "newton", "scm", "systems", "dmd", "fitting"]
BENCHMARKS += ["surrogates"]


def python(version):
    """Find a Python; pyenv may have it without offering it."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    return str(min(pyenv.glob(f"versions/{version}.*/bin/python"), default=version))


@nox.session
def lint(session):
    """Run ruff on all code."""
    session.install("ruff==0.17.*")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session):
    """Run strict mypy on the source, and check how it judges adapters from outside."""
    # NumPy's annotations change between its releases, and with them what mypy has to say.
    session.install("-e", ".[testing,plot,io]", "mypy==2.5.*", "numpy==2.4.*")
    session.run("mypy")
    session.run("pytest", "-q", "tests/typing_check.py")


def on_two_cores(session, *arguments, pins=(), profile="seeded", fast=True):
    extras = "testing,plot,io,fast" if fast else "testing,plot,io"
    session.install("-e", f".[{extras}]", "pytest-xdist", *pins)
    options = ["-q", "-n", "2", "--dist", "worksteal", *arguments, *session.posargs]
    variables = {"OPENBLAS_THREAD_TIMEOUT": "4", "HYPOTHESIS_PROFILE": profile}
    session.run("pytest", *options, env=variables)


@nox.session
def tests(session):
    """Run the tests, the docstrings' examples and the code in the manual."""
    on_two_cores(session)


@nox.session
def slow(session):
    """Run the long examples and property tests, most of the law kit, and the damaged files."""
    on_two_cores(session, "-m", "slow")


@nox.session(python=python("3.11"))
def oldest(session):
    """Run the tests on Python 3.11, with the oldest required packages and without `fast`."""
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = [pin.replace(">=", "==") for pin in required]
    on_two_cores(session, pins=pins, profile="brief", fast=False)


@nox.session(python=python("3.13"))
def newest(session):
    """Run the tests on Python 3.13, with the newest packages."""
    on_two_cores(session, profile="brief")


def outside(session, requirement):
    """Install without extras, and run the README's code in an empty folder."""
    session.install(requirement)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    code += "assert 'site-packages' in mf.__file__\n"
    code += "mf.save(rom, 'rom.npz')\nassert mf.load('rom.npz').estimate(mu) == rom.estimate(mu)\n"
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        Path("readme.py").write_text(code, "utf-8")
        session.run("python", "-I", "-W", "error", "readme.py")


@nox.session(python=python("3.11"), reuse_venv=False)
def wheel(session):
    """Build a wheel from the source distribution, and use it outside the checkout."""
    session.install("build")
    with tempfile.TemporaryDirectory() as folder:
        session.run("python", "-m", "build", "--outdir", folder, silent=True)
        outside(session, *map(str, Path(folder).glob("*.whl")))


@nox.session(python=python("3.13"), reuse_venv=False)
def git(session):
    """Install the last commit from a git URL, and use it outside the checkout."""
    outside(session, f"git+{ROOT.as_uri()}")


@nox.session(reuse_venv=False)
def clone(session):
    """Run the README's two commands in a fresh clone; of the tests, those of the README."""
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        session.run("git", "clone", "--quiet", ROOT, ".", external=True)
        session.run("python", "run.py", "example")
        session.run("python", "run.py", "test", "tests/test_manual.py", "-k", "README")


@nox.session
def reference(session):
    """Build the API reference from the docstrings, into build/reference."""
    session.install("-e", ".[testing]", "sphinx>=8")
    session.run("sphinx-build", "-q", "-W", "-E", "docs/reference", "build/reference")


@nox.session
def crosscheck(session):
    """Compare solutions, bounds and systems with those of pyMOR and python-control."""
    session.install("-e", ".[testing,bench]")
    session.run("pytest", "-q", *sorted(Path("benchmarks").glob("crosscheck*.py")))


@nox.session
def mpi(session):
    """Run real MPI jobs, an MPIPoolExecutor and an ipyparallel cluster."""
    session.install("-e", ".[testing,mpi]", "mpich", "ipyparallel")
    if session.posargs:
        session.run("python", *session.posargs)
    else:
        session.run("pytest", "-q", "tests/parallel", "tests/test_manual.py", "-m", "mpi")


def apt(*packages):
    """Install Debian packages, unless they are there. That takes root, or sudo."""
    if shutil.which("dpkg-query"):
        query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ", *packages]
        found = subprocess.run(query, capture_output=True, text=True).stdout.split()
        if found == ["installed"] * len(packages):
            return
        get = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        get = get if os.geteuid() == 0 else ["sudo", *get]
        subprocess.run([*get, "update"], check=True)
        install = [*get, "install", "-y", "--no-install-recommends", *packages]
        subprocess.run(install, check=True, stdout=subprocess.DEVNULL)


def inside(session, marker):
    """Run a solver's tests, or else the script that follows `--`."""
    if session.posargs:
        session.run("python", *session.posargs)
    else:
        session.run("pytest", "-q", *SOLVER_TESTS, "-m", marker)


@nox.session(python="3.12", venv_backend="micromamba", venv_params=["--channel", "conda-forge"])
def fenicsx(session):
    """Test the FEniCSx and PETSc adapters, on one and two ranks."""
    session.conda_install("fenics-dolfinx=0.11", "mpich", "petsc4py", channel="conda-forge")
    session.install("-e", ".[testing]")
    inside(session, "fenicsx")


@nox.session(venv_backend="none")
def fenicsx_debian(session):
    """Test them with Debian 12's FEniCSx 0.5, on one rank."""
    apt("python3-dolfinx", "python3-venv", "python3-dev", "gcc")
    home = Path(".nox/fenicsx_debian")
    session.run("/usr/bin/python3", "-m", "venv", "--system-site-packages", home)
    python = home / "bin/python"
    session.run(python, "-m", "pip", "install", "-q", "-e", ".[testing]", "numpy<2")
    # Its form compiler warns about its own use of NumPy.
    options = ["-m", "fenicsx and not current", "-W", "default", "--disable-warnings"]
    session.run(python, "-m", "pytest", "-q", *SOLVER_TESTS, *options)


@nox.session
def dealii(session):
    """Build the deal.II example, and test its adapter."""
    apt("libdeal.ii-dev", "cmake", "make", "g++")
    session.install("-e", ".[testing]", "pybind11")
    session.run("python", "examples/solvers/build.py", "dealii")
    inside(session, "dealii")


@nox.session
def dune(session):
    """Build the DUNE example, and test its adapter."""
    modules = ("common", "grid", "istl", "localfunctions", "functions")
    apt(*(f"libdune-{name}-dev" for name in modules), "libsuitesparse-dev", "cmake", "make", "g++")
    session.install("-e", ".[testing]", "pybind11")
    session.run("python", "examples/solvers/build.py", "dune")
    inside(session, "dune")


@nox.session
def ngsolve(session):
    """Test the NGSolve adapter."""
    session.install("-e", ".[testing,ngsolve]")
    inside(session, "ngsolve")


@nox.session
def bench(session):
    """Run the named benchmarks, or all but the longest. Keep the machine idle meanwhile."""
    session.install("-e", ".[bench,fast,io,mpi]", "mpich")
    for name in session.posargs or BENCHMARKS:
        session.run("python", f"benchmarks/{name}.py")
