"""Checks that run in environments of their own: `python run.py nox -s <session>`."""

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.reuse_venv = "yes"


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


@nox.session
def tests(session):
    """Run the tests, the docstrings' examples and the code in the manual."""
    session.install("-e", ".[testing,plot,io]")
    session.run("pytest", "-q", *session.posargs)


@nox.session
def slow(session):
    """Run the tests that take a minute or more."""
    session.install("-e", ".[testing,plot,io]")
    session.run("pytest", "-q", "-m", "slow")


@nox.session
def oldest(session):
    """Run the tests with the oldest NumPy and SciPy that are supported."""
    session.install("-e", ".[testing,plot,io]", "numpy==1.26.*", "scipy==1.12.*")
    session.run("pytest", "-q", *session.posargs)


@nox.session
def crosscheck(session):
    """Compare solutions and bounds with pyMOR's."""
    session.install("-e", ".[testing,bench]")
    session.run("pytest", "-q", "benchmarks/crosscheck.py")


@nox.session
def bench(session):
    """Run the named benchmarks, or all of them. Keep the machine idle meanwhile."""
    session.install("-e", ".[bench]")
    for name in session.posargs or ["reduced_basis", "linalg", "spaces", "nonlinear", "burgers"]:
        session.run("python", f"benchmarks/{name}.py")
