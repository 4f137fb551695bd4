"""Each workload against itself, at ten times the unknowns and at ten times the parameters.

Every case has a process of its own. Its memory is what the work allocates, or adds to the resident
size as Linux reports it, whichever is more. A case may grow by twice the factor that its
mathematics needs, since larger data falls out of the caches.
"""

import multiprocessing
import re
import statistics
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import report

import morfunc as mf


def block(unknowns):
    return mf.problems.thermal_block((3, 2), round(100 * unknowns**0.5))


def greedy(unknowns, parameters):
    fom = block(unknowns)
    training, options = fom.parameters.random(4096 * parameters), {"coercivity": fom.coercivity}
    return lambda: mf.greedy(fom.with_(product=fom.product.matrix, **options), training, size=32)


def sweep(unknowns, parameters):
    rom = greedy(unknowns, 1)()
    samples = rom.parameters.random(100_000 * parameters)
    return lambda: mf.sweep(rom, samples)


def solve(unknowns, parameters):
    rom = greedy(unknowns, 1)()
    values = rom.parameters.random(20_000 * parameters).to_numpy().tolist()
    return lambda: all(map(rom.solve, values))


def vectors(unknowns, count):
    """Return an H¹ product, and vectors whose singular values fall from 1 to about 1e-14."""
    product = mf.problems.thermal_block((1, 1), round(224 * unknowns**0.5)).product
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((count, 256)) * np.logspace(0, -14, 256)
    return product, mf.vectors((mixing @ rng.standard_normal((256, product.source.dim))).T)


def pod_of_10(unknowns, parameters):
    product, x = vectors(unknowns, 256 * parameters)
    return lambda: mf.linalg.pod(x, size=10, product=product)


def pod_of_all(unknowns, parameters):
    x = vectors(unknowns, 256 * parameters)[1]
    return lambda: mf.linalg.pod(x, rtol=1e-12)


def orthonormalize(unknowns, parameters):
    product = vectors(unknowns, 0)[0]
    x = mf.vectors(
        np.random.default_rng(0).standard_normal((128 * parameters, product.source.dim)).T
    )
    return lambda: mf.linalg.orthonormalize(x, product=product)


def ei_greedy(unknowns, parameters):
    x = vectors(unknowns, 256 * parameters)[1]
    return lambda: mf.linalg.ei_greedy(x, size=100)


def burgers_build(unknowns, parameters):
    # A shorter time keeps the same number of steps stable on the finer grid.
    fom = mf.problems.burgers(np.round(np.multiply((120, 60), unknowns**0.5)).astype(int), 100)
    fom = fom.with_(end_time=0.3 if unknowns == 1 else 0.09)

    def build():
        data = mf.snapshots(fom, fom.parameters.grid(5 * parameters))
        return mf.pod(mf.deim(fom, data, size=120, method="greedy"), data, size=50)

    return build


def burgers_solve(unknowns, parameters):
    rom = burgers_build(unknowns, 1)()
    samples = rom.parameters.random(100 * parameters)
    return lambda: all(map(rom.solve, samples))


#: The factors that the time needs for the unknowns, and for the parameters or vectors. A sparse
#: factorization in 2-D grows as the power 1.5; making n vectors orthogonal, as n².
NEEDED = {
    greedy: (32, 10),
    sweep: (1, 10),
    solve: (1, 10),
    pod_of_10: (10, 10),
    pod_of_all: (10, 10),
    orthonormalize: (10, 100),
    ei_greedy: (10, 10),
    burgers_build: (10, 10),
    burgers_solve: (1, 10),
}
#: Memory, in MB, below which its growth says nothing.
SMALL = 100


def resident(name):
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def measure(case, unknowns, parameters):
    work = case(unknowns, parameters)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, times = resident("VmRSS"), []
    tracemalloc.start()
    work()
    memory = max(resident("VmHWM") - before, tracemalloc.get_traced_memory()[1] / 1e6)
    tracemalloc.stop()
    while sum(times) < 4:
        times.append(report.timed(work)[0])
    return statistics.median(times), memory


if __name__ == "__main__":
    report.header()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for case, needs in NEEDED.items():
            if sys.argv[1:] and case.__name__ not in sys.argv:
                continue
            seconds, memory = fresh.apply(measure, (case, 1, 1))
            print(f"{case.__name__:<46} {report.duration(seconds)}, {memory:,.0f} MB")
            for name, factors, need in zip(
                ("unknowns", "parameters"), ((10, 1), (1, 10)), needs, strict=True
            ):
                longer, more = fresh.apply(measure, (case, *factors))
                text = f"{longer / seconds:.1f}× the time (needs {need}×), {more:,.0f} MB"
                met = longer <= 2 * need * seconds and more <= 20 * max(memory, SMALL)
                report.check(f"  ten times the {name}", text, met)
    report.finish()
