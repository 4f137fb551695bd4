"""Snapshots on two worker processes against one."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import report

import morfunc as mf

if __name__ == "__main__":
    report.header()
    block = mf.problems.thermal_block(blocks=(8, 8), resolution=120)
    burgers = mf.problems.burgers((60, 30, 30), 75)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(2, context) as two:
        for name, fom, count, options in [
            ("64 thermal blocks", block, 64, {}),
            ("8 compressed Burgers trajectories", burgers, 8, {"compress": 1e-7}),
        ]:
            take = partial(mf.snapshots, fom, fom.parameters.random(count), **options)
            slow, fast = report.race(partial(take, pool=one), partial(take, pool=two))
            text = f"one {slow:.2f} s, two {fast:.2f} s   {slow / fast:.2f}×  (target 1.7×)"
            report.check(f"{name}, {fom.space.dim:,} unknowns", text, slow >= 1.7 * fast)
    report.finish()
