"""A job of two ranks in which rank 1 fails in the way that the arguments name."""

import os
import signal
import sys
import time

import numpy as np
from mpi4py import MPI

import morfunc as mf

WORLD = MPI.COMM_WORLD
style, fault = sys.argv[1:]


def strike():
    if WORLD.rank == 1:
        if fault == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        elif fault == "exit":
            sys.exit(0)
        elif fault == "interrupted":
            print("ready", flush=True)
            time.sleep(600)
        raise ZeroDivisionError("the cause")


def function(u, mu):
    if fault != "script":
        strike()
    if fault == "before_halo":
        WORLD.sendrecv(None, 1 - WORLD.rank)
    return u


def factory():
    if fault == "script":
        strike()
    local = mf.NonlinearOperator(function, 2, stencil=np.arange(2))
    return mf.parallel.distribute(mf.StationaryModel(local, [1, 1]))


assert WORLD.size == 2
mf.parallel._team._GRACE = 1.0
mf.parallel.DistributedSpace(1)
if style == "pool":
    mf.parallel.pool().submit(strike).result()
else:
    (mf.parallel.drive(factory) if style == "driven" else factory()).solve()
print("went on")
