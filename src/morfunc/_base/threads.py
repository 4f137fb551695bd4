"""Using every core on chunks of work, with BLAS held to one thread meanwhile.

NumPy and SciPy each bring a pool of BLAS threads. On small matrices the two pools fight for the
cores and lose to a single thread, so the work is split a level higher instead.

No generator may yield to a user from inside a block of this module: it would hold BLAS and the
threads for as long as anything, such as a traceback, refers to it.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

from morfunc._base.blas import one_blas_thread

T = TypeVar("T")
R = TypeVar("R")

#: Reading this many numbers takes milliseconds, which repays waking a thread on a virtual machine.
_ENTRIES_PER_THREAD = 2**21
#: For square matrices up to this size, threads inside BLAS cost more than they gain.
_SERIAL = 600


class _Thread(threading.local):
    #: Whether this is one of several workers, which between them use the cores already.
    worker = False
    #: Inside `serial_blas`, how many threads this one may use.
    allowed = 1
    #: Inside `keeping_threads`, its pools by their size.
    pools: dict[int, ThreadPoolExecutor] | None = None


_THREAD = _Thread()

# The threads of the parent do not exist in a fork, and its calls are not the child's.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_THREAD).clear())


@contextmanager
def one_core(*, process_wide: bool = True) -> Iterator[None]:
    """Keep what this thread computes on one core. See `one_blas_thread` for the argument."""
    before, _THREAD.worker = _THREAD.worker, True
    try:
        with one_blas_thread(process_wide=process_wide):
            yield
    finally:
        _THREAD.worker = before


@contextmanager
def keeping_threads() -> Iterator[None]:
    """Keep the threads that are started inside until the outermost such block ends.

    Starting one while another works takes a millisecond, which a loop should not pay each time.
    """
    if _THREAD.pools is not None:
        yield
        return
    try:
        _THREAD.pools = {}
        yield
    finally:
        pools, _THREAD.pools = _THREAD.pools or {}, None
        for pool in pools.values():
            pool.shutdown(cancel_futures=True)


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads the caller may use in its place.

    That is as many as BLAS had, so ``OMP_NUM_THREADS`` and threadpoolctl govern morfunc too.
    """
    before = _THREAD.allowed
    with one_blas_thread() as had, keeping_threads():
        try:
            _THREAD.allowed = max(had, before)
            yield _THREAD.allowed
        finally:
            _THREAD.allowed = before


def small_blas(size: int) -> AbstractContextManager[object]:
    """Hold BLAS to one thread for small matrices, on which NumPy's and SciPy's threads collide."""
    return serial_blas() if size <= _SERIAL else nullcontext()


def allowed_threads() -> int:
    """Return how many threads a library that has its own may use, if called from this one."""
    if _THREAD.worker:
        return 1
    with serial_blas() as threads:
        return threads


def _allowed() -> int:
    # No thread can be started once the interpreter has begun to exit.
    alone = _THREAD.worker or _THREAD.pools is None or not threading.main_thread().is_alive()
    return 1 if alone else _THREAD.allowed


def _submit(function: Callable[[T], R], item: T) -> Future[R]:
    pools, count = _THREAD.pools, _THREAD.allowed
    assert pools is not None
    if count not in pools:
        pools[count] = ThreadPoolExecutor(count, "morfunc")
    return pools[count].submit(on_one_core, function, item)


def on_one_core(function: Callable[..., R], *arguments: object) -> R:
    """Do a task for another thread of this process, which is inside `serial_blas`."""
    with one_core(process_wide=False):
        return function(*arguments)


@contextmanager
def on_threads(function: Callable[[T], R], items: Sequence[T]) -> Iterator[Iterator[R]]:
    """Map a function that spends its time in NumPy over the items, in order, on all cores."""
    if len(items) <= 1 or _THREAD.worker:
        yield map(function, items)
        return
    pending: deque[Future[R]] = deque()

    def results(threads: int) -> Iterator[R]:
        if len(items) <= threads:
            # If this thread slept instead, it might wake on another core, with a cold cache.
            pending.extend(_submit(function, item) for item in items[1:])
            yield on_one_core(function, items[0])
        else:
            # Unlike `pool.map`, this starts only a few tasks ahead, which bounds memory.
            for item in items:
                pending.append(_submit(function, item))
                if len(pending) >= 4 * threads:
                    yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    with serial_blas() as threads:
        try:
            yield results(threads) if _allowed() > 1 else map(function, items)
        finally:
            wait([future for future in pending if not future.cancel()])


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return all results of `on_threads`."""
    with on_threads(function, items) as results:
        return list(results)


def in_parts(function: Callable[[slice], R], length: int, entries: int) -> list[R]:
    """Call a function on slices that cover `length`, for a pass over `entries` numbers.

    Inside `serial_blas` a large pass is shared among threads. Outside, BLAS does that itself.
    """
    parts = min(length, entries // _ENTRIES_PER_THREAD)
    if parts <= 1 or (parts := min(parts, _allowed())) == 1:
        return [function(slice(0, length))]
    first, *rest = chunks(length, -(-length // parts))
    others = [_submit(function, part) for part in rest]
    results = [function(first)]
    # A part that no thread has begun, as they are busy or slow to wake, is done here.
    for part, future in zip(rest, others, strict=True):
        results.append(function(part) if future.cancel() else future.result())
    return results


def chunks(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
