"""Checks that run in environments of their own: `python run.py nox -s <session>`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.reuse_venv = "yes"

SOLVER_TESTS = ["tests/adapters", "tests/test_manual.py"]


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


def on_two_cores(session, *arguments, pins=()):
    session.install("-e", ".[testing,plot,io]", "pytest-xdist", *pins)
    options = ["-q", "-n", "2", "--dist", "worksteal", *arguments, *session.posargs]
    session.run("pytest", *options, env={"OPENBLAS_THREAD_TIMEOUT": "4"})


@nox.session
def tests(session):
    """Run the tests, the docstrings' examples and the code in the manual."""
    on_two_cores(session)


@nox.session
def slow(session):
    """Run the overfitting example, and the law kit on broken adapters and large spaces."""
    on_two_cores(session, "-m", "slow")


@nox.session
def oldest(session):
    """Run the tests with the oldest NumPy and SciPy that are supported."""
    on_two_cores(session, pins=["numpy==1.26.*", "scipy==1.12.*"])


@nox.session
def crosscheck(session):
    """Compare solutions and bounds with pyMOR's."""
    session.install("-e", ".[testing,bench]")
    session.run("pytest", "-q", "benchmarks/crosscheck.py")


@nox.session
def mpi(session):
    """Run real MPI jobs, an MPIPoolExecutor and an ipyparallel cluster."""
    session.install("-e", ".[testing,mpi]", "mpich", "ipyparallel")
    if session.posargs:
        session.run("python", *session.posargs)
    else:
        session.run("pytest", "-q", "tests/parallel", "tests/test_manual.py", "-m", "mpi")


def python_312():
    """Find the oldest Python that FEniCSx has wheels for; pyenv may have it without offering it."""
    if sys.version_info >= (3, 12):
        return sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    return str(min(pyenv.glob("versions/3.12*/bin/python"), default="3.12"))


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


@nox.session(python=python_312())
def fenicsx(session):
    """Test the FEniCSx and PETSc adapters, on one and two ranks."""
    # A third party's wheel with PETSc and MPICH: good for tests, but no dependency of morfunc.
    session.install("-e", ".[testing]", "dolfinx-solver-real==0.11.*")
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
    """Run the named benchmarks, or all of them. Keep the machine idle meanwhile."""
    session.install("-e", ".[bench]")
    for name in session.posargs or ["reduced_basis", "linalg", "spaces", "nonlinear", "burgers"]:
        session.run("python", f"benchmarks/{name}.py")
