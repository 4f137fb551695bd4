"""Reduce a model of any of five solvers by any of four methods, and print the error analysis."""

import argparse
import importlib
import sys
import time

import morfunc as mf

MODULES = {
    "fenicsx": "fenicsx_block",
    "dealii": "dealii_square",
    "dune": "dune_reservoir",
    "ngsolve": "ngsolve_block",
}


def naive(fom, size):
    return mf.project(fom, mf.snapshots(fom, fom.parameters.random(size)).vectors)


def pod(fom, size):
    return mf.pod(fom, fom.parameters.sobol(3 * size), size=size)


def greedy(fom, size):
    return mf.greedy(fom, fom.parameters.sobol(1024), size=size)


def adaptive(fom, size):
    return mf.adaptive_greedy(fom, size=size)


METHODS = {method.__name__: method for method in (naive, pod, greedy, adaptive)}


def build(solver, /, **options):
    if solver == "builtin":
        return mf.problems.thermal_block(**options)
    return importlib.import_module(f"solvers.{MODULES[solver]}").model(**options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", choices=["builtin", *MODULES])
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("--size", type=int, default=10, help="of the basis; default 10")
    parser.add_argument("--tests", type=int, default=10, help="random parameters; default 10")
    parser.add_argument("--resolution", type=int, help="cells along a side")
    parser.add_argument("--files", nargs="+", help="for dune: one or three SPE10 files")
    given = vars(parser.parse_args())
    if given["files"] and given["solver"] != "dune":
        parser.error("only dune reads --files")

    fom = build(given["solver"], **{k: given[k] for k in ("resolution", "files") if given[k]})
    start = time.perf_counter()
    rom = METHODS[given["method"]](fom, given["size"])
    seconds = time.perf_counter() - start
    analysis = mf.error_analysis(rom, fom, fom.parameters.random(given["tests"], seed=1))
    # Under MPI, every rank has the same result, and the first prints it.
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        print(f"{fom!r}\n{rom!r}, built in {seconds:.1f} s\n{analysis}")


if __name__ == "__main__":
    try:
        main()
    except mf.MorfuncError as problem:
        sys.exit(str(problem))
