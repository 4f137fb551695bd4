"""`pool`: the ranks that serve the event loop, as an executor."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from morfunc.parallel._loop import Loop, enter, the_loop


def pool() -> Executor:
    """Return, on rank 0, an executor whose workers are the other ranks.

    As with `drive`, they never return from the first call, and the two can be used in turn. Tasks
    go through ``mpi4py.futures``, and may be closures. On a single rank they run at once.

    Examples
    --------
    >>> import morfunc as mf
    >>> mf.parallel.pool().submit(lambda x: 2 * x, 21).result()
    42
    """
    enter(None)
    return _shared()


@functools.cache
def _shared() -> _LoopExecutor:
    return _LoopExecutor(the_loop())


class _LoopExecutor(Executor):
    """The ranks change to mpi4py's workers with the first task, and back with the next command."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._exit = loop, contextlib.ExitStack()
        self._executor: Any = None
        loop.recall = self.shutdown

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        import cloudpickle

        task = functools.partial(fn, *args, **kwargs)
        if self._loop.team.size == 1:
            return _finished(task)
        if self._executor is None:
            # Rank 0 leaves this command at once; the others only when they are recalled.
            self._executor, self._exit = self._loop.call(_work, agrees=True).value
        return self._executor.submit(_perform, cloudpickle.dumps(task))  # type: ignore[no-any-return]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Finish the tasks. The executor can be used again afterwards."""
        if self._executor is not None:
            executor, self._executor = self._executor, None
            executor.shutdown(cancel_futures=cancel_futures)
            self._exit.close()


def _work() -> tuple[Any, contextlib.ExitStack]:
    from mpi4py.futures import MPICommExecutor

    with contextlib.ExitStack() as stack:
        # Without pkl5, an MPI before version 4 cannot send more than 2 GiB.
        executor = MPICommExecutor(the_loop().team.comm, use_pkl5=True)
        return stack.enter_context(executor), stack.pop_all()


def _perform(task: bytes) -> Any:
    return pickle.loads(task)()


def _finished(task: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    try:
        future.set_result(task())
    except Exception as error:
        future.set_exception(error)
    return future
