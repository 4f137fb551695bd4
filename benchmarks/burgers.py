"""The paper's 3-D Burgers experiments: the reduction pipeline, and one solve at full size.

Each runs in a process of its own, whose peak resident memory is reported.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import report

import morfunc as mf


def offline():
    fom = mf.problems.burgers(shape=(120, 60, 60), steps=150)
    data = mf.snapshots(fom, fom.parameters.grid(10), compress=1e-7)
    reduce = mf.pipeline(
        partial(mf.deim, training=data, size=300, method="greedy"),
        partial(mf.pod, training=data, size=80),
    )
    return fom, reduce(fom)


def pipeline():
    seconds, (fom, rom) = report.timed(offline)
    memory, fresh, errors = report.peak(), fom.parameters.random(10), []
    online = report.race(lambda: [rom.solve(mu) for mu in fresh], rounds=15)[0] / len(fresh)
    for mu in fresh:
        u = fom.solve(mu)
        errors.append((u - rom.reconstruct(rom.solve(mu))).norm().max() / u.norm().max())
    return [
        ("120 × 60 × 60 cells, offline", seconds, 300, "s"),
        ("  memory", memory, 6, "GB"),
        ("  largest error at 10 random parameters", max(errors), 1e-3, "relative"),
        ("  one reduced solve", online * 1e3, 15, "ms"),
    ]


def full_size():
    fom = mf.problems.burgers(shape=(480, 240, 240), steps=600)
    seconds, u = report.timed(lambda: fom.solve(1.5, keep=-1))
    return [
        ("480 × 240 × 240 cells, 600 steps", seconds, 600, "s"),
        ("  memory", report.peak(), 3, "GB"),
        ("  change of the mean", abs(u.to_numpy().mean() - 0.5), 1e-12, "absolute"),
    ]


if __name__ == "__main__":
    report.header()
    for job in (pipeline, full_size):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            for name, value, target, unit in process.submit(job).result():
                report.check(name, f"{value:.3g} {unit}  (target {target:g})", value <= target)
    report.finish()
