"""Using every core on chunks of work, with BLAS held to one thread meanwhile.

NumPy and SciPy each bring a pool of BLAS threads. On small matrices the two pools fight for the
cores and lose to a single thread, so the work is split a level higher instead.
"""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: Reading this many numbers takes milliseconds, which repays waking a thread on a virtual machine.
_ENTRIES_PER_THREAD = 2**21


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _Limit:
    """The thread limit is global, so overlapping users share it and the last one lifts it."""

    lock = threading.Lock()
    users = 0
    threads = 1
    limiter: Any = None


class _Thread(threading.local):
    #: Whether this is one of several workers, which between them use the cores already.
    worker = False


_THREAD = _Thread()


def limit_blas(threads: int) -> None:
    """Lower the number of BLAS threads for good."""
    for library in _blas().lib_controllers:
        library.set_num_threads(min(threads, library.num_threads))


@contextmanager
def one_core() -> Iterator[None]:
    """Keep what this thread computes on one core."""
    before, _THREAD.worker = _THREAD.worker, True
    try:
        with serial_blas():
            yield
    finally:
        _THREAD.worker = before


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads the caller may use in its place.

    That is as many as BLAS had, so ``OMP_NUM_THREADS`` and threadpoolctl govern morfunc too.
    """
    with _Limit.lock:
        if not _Limit.users:
            allowed = [library.num_threads for library in _blas().lib_controllers]
            _Limit.threads = min(allowed, default=os.cpu_count() or 1)
            _Limit.limiter = _blas().limit(limits=1)
        _Limit.users += 1
    try:
        yield _Limit.threads
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.limiter.restore_original_limits()


@functools.cache
def _workers(count: int) -> ThreadPoolExecutor:
    """The threads are kept, since starting one while another works takes a millisecond."""
    return ThreadPoolExecutor(count, "morfunc", lambda: setattr(_THREAD, "worker", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Map a function that spends its time in NumPy over the items, in order, on all cores."""
    if len(items) <= 1 or _THREAD.worker:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    with serial_blas() as threads:
        if threads == 1 or not threading.main_thread().is_alive():
            yield from map(function, items)
            return
        try:
            # Unlike `pool.map`, this starts only a few tasks ahead, which bounds memory.
            for item in items:
                pending.append(_workers(threads).submit(function, item))
                if len(pending) >= 4 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])


def in_parts(function: Callable[[slice], R], length: int, entries: int) -> list[R]:
    """Call a function on slices that cover `length`, for a pass over `entries` numbers.

    Inside `serial_blas` a large pass is shared among threads. Outside, BLAS does that itself.
    """
    parts = min(_Limit.threads, length, entries // _ENTRIES_PER_THREAD) if _Limit.users else 1
    if parts <= 1 or _THREAD.worker or not threading.main_thread().is_alive():
        return [function(slice(0, length))]
    first, *rest = chunks(length, -(-length // parts))
    others = [_workers(_Limit.threads).submit(function, part) for part in rest]
    results = [function(first)]
    # A part that no thread has begun, as they are busy or slow to wake, is done here.
    for part, future in zip(rest, others, strict=True):
        results.append(function(part) if future.cancel() else future.result())
    return results


def chunks(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
