"""Table 1 of the paper: morfunc's time stepping against a direct loop over the same kernel.

Rank 0 drives, as in the paper, and each rank has one thread. The two take turns, three steps at a
time, through one whole trajectory each. Like the direct loop, morfunc hands out no state between;
a second row shows what it costs to get every one.
"""

import os
import subprocess
import sys
import time

import numpy as np
import report

import morfunc as mf
from morfunc.parallel._loop import the_loop

SHAPE, STEPS, TURN, MU = (240, 120, 120), 300, 3, 1.5


def model():
    from mpi4py import MPI

    return mf.problems.burgers(SHAPE, STEPS, comm=MPI.COMM_WORLD)


class Direct:
    """What a solver would do by itself: exchange two layers, and call the kernel of a step."""

    def __init__(self):
        fom = model()
        self.kernel, self.comm = fom.operator._evaluate, fom.space.comm
        self.u = fom.initial.apply([1]).data.copy()
        self.mu, self.dt = fom.parameters.parse(MU), fom.end_time / STEPS
        self.beside = np.empty((2, SHAPE[1] * SHAPE[2]))

    def advance(self):
        start = time.perf_counter()
        comm, (below, above) = self.comm, self.beside
        down, up = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        for _ in range(TURN):
            comm.Sendrecv(self.u[-len(below) :], up, recvbuf=below, source=down)
            comm.Sendrecv(self.u[: len(above)], down, recvbuf=above, source=up)
            self.u = self.kernel(self.u, self.beside.reshape(-1, 1), self.mu, -self.dt)
        comm.Barrier()
        return time.perf_counter() - start


def compare(stride):
    states = mf.parallel.drive(model).stream(MU, keep=slice(None, None, stride))
    loop, last = the_loop(), [next(states)]
    direct = loop.call(Direct)

    def ours():
        for _ in range(TURN // stride):
            last[0] = next(states)

    def turns():
        """Direct, ours, ours, direct. The direct loop times itself, without the command to it."""
        before = loop.call(Direct.advance, direct).value
        between = report.timed(ours)[0] + report.timed(ours)[0]
        return before + loop.call(Direct.advance, direct).value, between

    theirs, mine = np.transpose([turns() for _ in range(STEPS // TURN // 2)])
    excess = 100 * np.median(mine / theirs - 1)
    same = np.allclose(last[0].data.value, direct.value.u, rtol=0, atol=1e-13)
    text = f"direct {theirs.sum():.1f} s, morfunc {excess:+.1f} %"
    if stride == 1:
        report.check("  handing out every state", text, same)
    else:
        name = f"{np.prod(SHAPE):,} cells, {loop.team.size} rank(s)"
        report.check(name, f"{text}  (target 3 %)", same and excess <= 3)


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(TURN)
        compare(1)
        report.finish()
    report.header("mpi4py")
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    jobs = (["mpiexec", "-n", ranks, sys.executable, __file__, "job"] for ranks in "12")
    sys.exit(max([subprocess.call(job, env=environment) for job in jobs]))
