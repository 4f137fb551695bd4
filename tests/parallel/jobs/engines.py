"""Use the pool that the first argument names, with the fault that the second names."""

import contextlib
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import pooled

import morfunc as mf


@contextlib.contextmanager
def cluster():
    from ipyparallel import Cluster

    local = {"controller_ip": "127.0.0.1", "controller_location": "127.0.0.1"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(n=2, profile_dir=folder, log_level=40, **local) as client,
    ):
        yield client.executor()


def futures():
    from mpi4py import MPI
    from mpi4py.futures import MPIPoolExecutor

    assert MPI.COMM_WORLD.size == 3
    return MPIPoolExecutor()


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


if __name__ == "__main__":
    with globals()[sys.argv[1]]() as pool:
        pooled.warm(pool)
        if "healthy" in sys.argv:
            pooled.check_greedy(pool)
            pooled.check_workers(pool)
            pooled.check_error(pool)
            print("passed", flush=True)
        if "killed" in sys.argv:
            mf.snapshots(pooled.Box("killed"), [[1, 1], [5, 1], *[[1, 1]] * 9999], pool=pool)
        if "interrupted" in sys.argv:
            print("ready", flush=True)
            mf.snapshots(pooled.Box(seconds=600), [[1, 1]] * 20, pool=pool)
