"""Balanced truncation, IRKA, responses and the H∞ norm against pyMOR; and growth with the size.

It reads the rail and `iss` from the folder that MORFUNC_DATA names, or from shared/data beside the
clone. Name parts on the command line to run only those.
"""

import functools
import multiprocessing
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import peer
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from report import check, duration, finish, header, race, ratio, timed

from morfunc import systems

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / "tests"), str(ROOT / "tests/systems")]
from plants import dense, from_file, plate  # noqa: E402

DATA = Path(os.environ.get("MORFUNC_DATA", ROOT.parent / "shared/data"))


def fresh(plant):
    """Return the same system without its caches."""
    return systems.LinearSystem(*plant.matrices()[:4], plant.E and plant.matrices()[4])


def fastest(run, methods, tolerances, accurate):
    """Return the quickest method with the loosest tolerance that is accurate, and a call of it."""
    times = {}
    for method in methods:
        for tolerance in tolerances:
            seconds, result = timed(functools.partial(run, method, tolerance))
            if accurate(result):
                times[method, tolerance] = seconds
                break
    setting = min(times, key=times.get)
    return setting, functools.partial(run, *setting)


def balancing(name, plant, size, target):
    """Both must have the Hankel values that are kept to five digits."""
    exact = systems.hankel_values(plant)[:size]

    def accurate(values):
        return len(values) >= size and np.allclose(values[:size], exact, rtol=1e-5, atol=0)

    def by_pymor(shifts, tolerance):
        solver = ADILyapunovSolver(adi_tol=tolerance, adi_shifts=f"{shifts}_shifts")
        model = peer.system(
            plant, matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=solver)
        )
        BTReductor(model).reduce(size, projection="sr")
        return model.hsv()

    def ours():
        return systems.balanced_truncation(fresh(plant), size=size).history.singular_values

    tolerances = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
    setting, rival = fastest(by_pymor, ["projection", "wachspress"], tolerances, accurate)
    check(f"  accurate; pyMOR takes {setting}", "", accurate(ours()))
    ratio(name, *race(rival, ours, rounds=3), target)


def truncation():
    balancing("balanced truncation, rail, order 20", from_file(DATA, "rail"), 20, 6)
    balancing("the same, unsymmetric, 29,929 unknowns, order 10", plate(173, 30), 10, 3)


def irka():
    """pyMOR gets the loosest tolerance at which its H2 error is within 1 % of its final one."""
    rail = from_file(DATA, "rail")
    norm = systems.h2_norm(rail)

    def by_pymor(criterion, tolerance):
        return IRKAReductor(peer.system(rail)).reduce(10, tol=tolerance, conv_crit=criterion)

    def error(rom):
        rom = systems.LinearSystem(*rom.to_matrices()) if isinstance(rom, LTIModel) else rom
        return systems.h2_norm(rail - rom) / norm

    final, mine = error(by_pymor("sigma", 1e-4)), error(systems.irka(rail, 10))
    tolerances = (1e-1, 1e-2, 1e-3, 1e-4)
    setting, rival = fastest(by_pymor, ["sigma"], tolerances, lambda r: error(r) <= 1.01 * final)
    text = f"pyMOR {final:.5f}, morfunc {mine:.5f}"
    check(f"  H2 errors; pyMOR takes {setting}", text, mine <= 1.001 * final)
    ratio("IRKA, rail, order 10", *race(rival, lambda: systems.irka(fresh(rail), 10), rounds=3), 5)


def responses():
    iss = from_file(DATA, "iss")
    iss = systems.LinearSystem(*map(dense, iss.matrices()[:3]))
    small = systems.balanced_truncation(from_file(DATA, "rail"), size=20)
    for name, plant, w in (
        ("response, order 20, 10,000 frequencies", small, np.geomspace(1e-6, 1e2, 10_000)),
        ("response of iss, dense, 1,000 frequencies", iss, np.geomspace(1e-2, 1e3, 1000)),
    ):
        pair = (
            lambda plant=plant, w=w: peer.system(plant).transfer_function.freq_resp(w),
            lambda plant=plant, w=w: fresh(plant).transfer(1j * w),
        )
        exact, mine = (function() for function in pair)
        gap = (abs(exact - mine).max(axis=(1, 2)) / abs(exact).max(axis=(1, 2))).max()
        check("  largest difference at one frequency", f"{gap:.1e}", gap < 1e-9)
        ratio(name, *race(*pair, rounds=3), 25)
    pair = (lambda: peer.system(iss).hinf_norm(), lambda: systems.hinf_norm(fresh(iss)))
    gap = abs(pair[0]() / pair[1]() - 1)
    check("  difference of the norms", f"{gap:.1e}", gap < 1e-9)
    ratio("H∞ norm of iss; pyMOR with Slycot", *race(*pair), 1)


def peak():
    """Return this process's most resident memory in GB; `ru_maxrss` would count its parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def measured(method, cells):
    plant = plate(cells, 30)
    before = peak()
    return timed(lambda: getattr(systems, method)(plant, size=10))[0], peak() - before


def growth():
    """Each size runs in a new process. A 2-D factorization itself grows as n^1.5."""
    context = multiprocessing.get_context("spawn")
    for method in ("balanced_truncation", "irka"):
        rows = []
        for cells in (141, 447):
            with ProcessPoolExecutor(1, context) as pool:
                rows.append(pool.submit(measured, method, cells).result())
        (t0, m0), (t1, m1) = rows
        text = f"{duration(t0)} to {duration(t1)}, {m0:.2f} to {m1:.2f} GB"
        check(f"{method}, 20,000 to 200,000", text, t1 < 20 * t0 and m1 < 20 * m0)


if __name__ == "__main__":
    header("pymor", "slycot")
    peer.fastest_solvers()
    for part in (truncation, irka, responses, growth):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
    finish()
