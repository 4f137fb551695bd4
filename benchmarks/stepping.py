"""Table 1 of the paper: morfunc's time stepping against a direct loop over the same kernel.

Rank 0 drives, as in the paper, and each rank has one thread. The two take turns, five steps at a
time, through one whole trajectory each.
"""

import os
import subprocess
import sys

import numpy as np
import report

import morfunc as mf
from morfunc.parallel._loop import the_loop

SHAPE, STEPS, TURN, MU = (240, 120, 120), 300, 5, 1.5


def model():
    from mpi4py import MPI

    return mf.problems.burgers(SHAPE, STEPS, comm=MPI.COMM_WORLD)


class Direct:
    """What a solver would do by itself: exchange two layers, and update in place."""

    def __init__(self):
        fom = model()
        self.kernel, self.comm = fom.operator._evaluate, fom.space.comm
        self.u = fom.initial.apply([1]).data.copy()
        self.mu, self.dt = fom.parameters.parse(MU), fom.end_time / STEPS
        self.beside = np.empty((2, SHAPE[1] * SHAPE[2]))

    def advance(self):
        comm, u, (below, above) = self.comm, self.u, self.beside
        down, up = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        for _ in range(TURN):
            comm.Sendrecv(u[-len(below) :], up, recvbuf=below, source=down)
            comm.Sendrecv(u[: len(above)], down, recvbuf=above, source=up)
            k = self.kernel(u, self.beside.reshape(-1, 1), self.mu)
            k *= self.dt
            u -= k
        comm.Barrier()


def compare():
    states, loop = mf.parallel.drive(model).stream(MU), the_loop()
    direct, last = loop.call(Direct), [next(states)]

    def ours():
        for _ in range(TURN):
            last[0] = next(states)

    seconds, excess = report.overhead(
        lambda: loop.call(Direct.advance, direct), ours, rounds=STEPS // TURN // 2
    )
    same = np.allclose(last[0].data.value, direct.value.u, rtol=0, atol=1e-13)
    text = f"direct {seconds / TURN * STEPS:.1f} s, morfunc {excess:+.1f} %  (target 3 %)"
    report.check(f"{np.prod(SHAPE):,} cells, {loop.team.size} rank(s)", text, same and excess <= 3)
    report.finish()


if __name__ == "__main__":
    if sys.argv[1:]:
        compare()
    report.header("mpi4py")
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    jobs = (["mpiexec", "-n", ranks, sys.executable, __file__, "job"] for ranks in "12")
    sys.exit(max([subprocess.call(job, env=environment) for job in jobs]))
